"""CorrCal as a `Method`."""

import warnings
from typing import Any

import corrcal
from corrcal_validation.methods import Method


def with_options(**options: Any) -> Method:
    def calibrate(uvdata: Any, catalog: Any, beam: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", corrcal.CalibrationWarning)
            return corrcal.calibrate(uvdata, beam, catalog, **options)

    return calibrate
