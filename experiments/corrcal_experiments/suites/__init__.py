"""One module for each figure; each defines `SUITE`."""
