"""Calibration of a whole observation."""
