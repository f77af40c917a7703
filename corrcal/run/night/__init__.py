"""Many files to a folder of gain files, in memory that does not grow with their number."""
