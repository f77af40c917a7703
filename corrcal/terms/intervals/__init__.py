"""Solution intervals."""
