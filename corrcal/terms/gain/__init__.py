"""The cold start, each channel's solve, and the phases that the data leave free."""
