"""The method `true_gains`: what no calibration can better."""

from typing import Any

from corrcal_validation.methods import Method
from corrcal_validation.simulation.files import true_uvcal
from corrcal_validation.simulation.truth import Truth

TRUE_GAINS = "true_gains"


def true_gains(truth: Truth) -> Method:
    """Return a method that gives the true gains, and flags every dead antenna and every sample with interference."""

    def calibrate(uvdata: Any, catalog: Any, beam: Any) -> Any:
        uvcal = true_uvcal(truth)
        if truth.spoiled is not None:
            uvcal.flag_array |= truth.spoiled.T[..., None]
        return uvcal

    return calibrate
