"""One module for each figure, which defines `SUITE`, beside what they share."""
