"""CorrCal as a `Method`."""

import warnings
from typing import Any

import corrcal
from corrcal_validation.methods import Method


def with_options(**options: Any) -> Method:
    """Return a method that calls `corrcal.calibrate` with these options, and hides its warnings."""

    def calibrate(uvdata: Any, catalog: Any, beam: Any) -> Any:
        chosen = {key: value for key, value in options.items() if key != "flux_error" or catalog is not None}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", corrcal.CalibrationWarning)
            return corrcal.calibrate(uvdata, beam, catalog, **chosen)

    return calibrate
