"""Workers, the store, atomic files, the console and the figures' style. None of it knows of calibration."""
