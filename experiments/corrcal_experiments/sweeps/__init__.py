"""Parameter sweeps: their files, runs and summaries."""
