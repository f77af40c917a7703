"""Every rule that flags, down-weights or warns, each with its thresholds."""
