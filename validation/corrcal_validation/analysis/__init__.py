"""What follows calibration: `corrcal.spectrum`'s analysis of simulated nights, and what it does to their signal."""
