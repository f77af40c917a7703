"""CorrCal as a `Method`."""

import warnings
from typing import Any

import corrcal
from corrcal.terms.smooth.findings import JointStatus
from corrcal_validation.methods import CONVERGED, Method


def calibrated(uvdata: Any, catalog: Any, beam: Any, **options: Any) -> tuple[Any, Any]:
    """Return the gains and the quality that `corrcal.calibrate` gives with these options, and hide its warnings."""
    chosen = {"catalog": catalog, "beam": beam, **options}
    if all(chosen.get(key) is None for key in ("catalog", "diffuse_map", "model")):
        chosen.pop("flux_error", None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", corrcal.CalibrationWarning)
        uvcal, quality = corrcal.calibrate(uvdata, return_quality=True, **chosen)
    uvcal.extra_keywords[CONVERGED] = not (quality.joint_status == JointStatus.UNCONVERGED).any()
    return uvcal, quality


def with_options(**options: Any) -> Method:
    """Return the method that calibrates with these options."""
    return lambda uvdata, catalog, beam: calibrated(uvdata, catalog, beam, **options)[0]
