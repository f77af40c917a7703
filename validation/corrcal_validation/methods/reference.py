"""The method `true_gains`: what no calibration can better."""

from typing import Any

from corrcal_validation.methods import Method
from corrcal_validation.simulation.files import true_uvcal
from corrcal_validation.simulation.truth import Truth

TRUE_GAINS = "true_gains"


def true_gains(truth: Truth) -> Method:
    """Return a method that gives the true gains, which is the reference that no calibration can better.

    It flags every dead antenna, and every channel and time that is flagged in the data or holds interference.

    Parameters
    ----------
    truth : Truth
        The simulated observation.

    Returns
    -------
    callable
        A method ``(uvdata, catalog, beam)`` that ignores its arguments and returns a UVCal. Its gains are shaped
        (N_ant, N_freq, N_times, N_feeds). If the feeds leak, it also has the terms Jxy = gx dx and Jyx = gy dy.

    Examples
    --------
    >>> from corrcal_validation import simulate, true_gains
    >>> truth = simulate(layout="hex:7", channels=4, dead_antennas=1, diffuse_peak=0.0)
    >>> uvcal = true_gains(truth)(truth.uvdata, truth.catalog, truth.beam)
    >>> int(uvcal.flag_array.all(axis=(1, 2, 3)).sum())  # the antennas that are wholly flagged
    1
    """

    def calibrate(uvdata: Any, catalog: Any, beam: Any) -> Any:
        uvcal = true_uvcal(truth)
        if truth.spoiled is not None:
            uvcal.flag_array |= truth.spoiled.T[..., None]
        return uvcal

    return calibrate
