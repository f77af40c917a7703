"""What follows calibration: from noisy data and their gains to a spherical power spectrum of the 21 cm signal.

Each file is one step, and `pipeline` puts them in order.
"""
