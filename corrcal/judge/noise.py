"""Which estimate of the noise weights the samples."""

import numpy as np

from corrcal.model.groups import Groups

_USUAL_NSAMPLE = 0.1, 20.0  # correlators write about 1; outside this, nsample may hold weights
_AGREEMENT = 0.6, 2.0  # differences over the radiometer equation; the sky's own change can only raise them


def _is_odd(nsample: np.ndarray) -> bool:
    return not _USUAL_NSAMPLE[0] <= nsample.sum(dtype=float) / np.count_nonzero(nsample) <= _USUAL_NSAMPLE[1]


def needs_differences(mode: str, autos: np.ndarray, nsample: np.ndarray, groups: Groups) -> bool:
    """Whether to measure the noise in the data, because autocorrelations are lacking or nsample is doubtful."""
    if mode == "autos" or not nsample.any():
        return False
    missing = np.isnan(autos)
    lacking = missing.any() and ((nsample > 0) & groups.touching(missing)).any()
    return bool(mode == "differences" or lacking or _is_odd(nsample))


def noise_level(mode: str, autos: np.ndarray, measured: np.ndarray, nsample: np.ndarray) -> tuple[np.ndarray, bool]:
    """Each antenna's factor of the variance, and whether it is the one `measured` from differences."""
    missing, both = np.isnan(autos), np.isfinite(autos + measured)
    if mode == "differences" or missing.all():
        return measured, True
    if not both.any():
        return np.where(missing, np.nanmedian(autos), autos), False
    ratio = np.median(measured[both] / autos[both])
    if _is_odd(nsample) and not _AGREEMENT[0] < ratio < _AGREEMENT[1]:
        return measured, True
    return np.where(missing, measured / ratio, autos), False
