"""Reading and writing gain files and their quality files."""
