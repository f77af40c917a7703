"""Compile and cache the kernels."""

import warnings

import corrcal
from helpers.observing import simulated

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    truth = simulated()
    corrcal.calibrate(truth.uvdata, catalog=truth.catalog, channels="0:2")
