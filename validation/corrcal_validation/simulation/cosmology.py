"""The scales of the 21 cm line, in the Planck 2018 cosmology."""

import numpy as np

from corrcal.model.units import SPEED_OF_LIGHT

REST_FREQUENCY = 1_420_405_751.77


def distances(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Comoving Mpc/h in a radian across the line of sight, and in a hertz along it."""
    from astropy.cosmology import Planck18

    redshift = REST_FREQUENCY / frequencies - 1
    across = Planck18.comoving_transverse_distance(redshift).to_value("Mpc")
    along = SPEED_OF_LIGHT / 1e3 * (1 + redshift) ** 2 / Planck18.H(redshift).to_value("km/(s Mpc)") / REST_FREQUENCY
    return across * Planck18.h, along * Planck18.h
