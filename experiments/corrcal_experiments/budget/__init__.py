"""Error budgets: what each fault adds to the power spectrum, and how much of it can be tolerated."""
