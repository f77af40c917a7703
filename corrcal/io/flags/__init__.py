"""The user's own flags: UVFlag files, and HERA's lists of bad feeds, frequencies and times."""
