"""What a method makes of some data, whether it gave gains or a function that corrects them."""

from typing import Any

import numpy as np

import corrcal
from corrcal.errors import InputError
from corrcal.io.offline import offline
from corrcal.io.visibilities.joining import open_observation
from corrcal_validation.metrics.calibrated import gains_of, on_baselines, short_baselines
from corrcal_validation.simulation.truth import Truth, all_visibilities


def is_function(result: Any) -> bool:
    """Return whether a method gave a function in place of gains."""
    return callable(result)


def _divided(uvcal: Any, truth: Truth, uvdata: Any) -> Any:
    """Divide the parallel hands by their gains, in place. It does not use `corrcal.apply`, and so can check that."""
    gains = gains_of(uvcal, truth)
    times = np.unique(uvdata.time_array, return_inverse=True)[1]
    first, second = np.searchsorted(truth.observation.numbers, [uvdata.ant_1_array, uvdata.ant_2_array])
    parallel = ..., slice(gains.values.shape[3])
    uvdata.data_array[parallel] /= gains.values[times, :, first] * gains.values[times, :, second].conj()
    uvdata.flag_array[parallel] |= gains.flagged[times, :, first] | gains.flagged[times, :, second]
    uvdata.flag_array[..., gains.values.shape[3] :] = True
    uvdata.vis_units = "Jy"
    uvdata.pol_convention = "sum"
    return uvdata


def checked_like(corrected: Any, uvdata: Any, who: str) -> Any:
    """Return what a user's function made of a UVData, with a feed holding half of Stokes I. Refuse anything else."""
    if not isinstance(corrected, type(uvdata)):
        raise InputError(f"{who} must return a UVData, not {type(corrected).__name__}")
    labels = {"times": "time_array", "channels": "freq_array", "products": "polarization_array"}
    for words, name in labels.items():
        if not np.array_equal(np.sort(getattr(corrected, name)), np.sort(getattr(uvdata, name))):
            raise InputError(f"{who} must return all the data's {words} and baselines: flag what it cannot correct")
    if not np.isfinite(corrected.data_array[~corrected.flag_array]).all():
        raise InputError(f"{who} returned samples that are not finite, and are not flagged: it must flag them")
    if corrected.pol_convention == "avg":
        corrected.data_array = corrected.data_array / 2
        corrected.pol_convention = "sum"
    return corrected


def corrected(result: Any, truth: Truth, uvdata: Any) -> Any:
    """Return a calibrated copy of data that are like the truth's. `result` is what a method returned."""
    with offline():
        if is_function(result):
            return checked_like(result(uvdata.copy()), uvdata, "a method's function")
        if "COUPLING" in (getattr(result, "extra_keywords", None) or {}):  # CorrCal's gains came with more
            return checked_like(corrcal.apply(uvdata, result), uvdata, "corrcal.apply")
        return _divided(result, truth, uvdata.copy())


def corrected_visibilities(result: Any, truth: Truth, uvdata: Any) -> np.ndarray:
    """Return their parallel hands, shaped like `truth.vis`, with NaN for a flag."""
    vis = all_visibilities(open_observation([corrected(result, truth, uvdata)]), truth.groups)
    return np.where(vis == 0, np.nan, vis)


def without_noise(result: Any, truth: Truth) -> tuple[np.ndarray, float]:
    """Return the corrected noise-free data of live antennas on the sky's flux scale, and their own scale.

    That is a median over the short baselines, because one wild gain would raise a mean.
    """
    vis = corrected_visibilities(result, truth, truth.noise_free)
    vis[:, :, ~on_baselines(truth.alive[None, None], truth.groups)[0, 0]] = np.nan
    rows = short_baselines(truth.groups)
    ratios = np.abs(vis[:, :, rows] / truth.sky[:, :, rows])
    if not np.isfinite(ratios).any():
        raise InputError("every short baseline is flagged, so there is nothing to measure: check the method")
    scale = float(np.nanmedian(ratios))
    return vis / scale, scale
