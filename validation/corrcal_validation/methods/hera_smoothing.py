"""What HERA's pipeline does to per-channel gains: reflections from the autocorrelations, and `smooth_cal`."""

import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.io.gains import read_uvcal
from corrcal.io.offline import offline
from corrcal_validation import hera_extra
from corrcal_validation.methods.arrays import Problem

_STEADY = 6e5  # seconds: the time scale of HERA's own smoothing
# With less than this its filter has no basis in time. The result is averaged, so the times can be repeated and spread.
_FEWEST_TIMES, _SHORTEST_SPAN = 4, 0.02  # days
_FEW_TERMS = 6
_MAIN_LOBE = 3.7  # of the window, in units of 1/bandwidth: no reflection is sought inside it


def fit_reflections(problem: Problem, terms: int) -> np.ndarray:
    """(N_freq, N_ant) from `auto_reflection_run` on the mean of the autocorrelations.

    A few terms are for cables, and are refined. Many also follow the dish, and refining those makes them worse.
    """
    hera_extra.require("calibrating with hera_cal")
    from hera_cal.reflections import auto_reflection_run

    frequencies, good, few = problem.data.frequencies, problem.good, terms <= _FEW_TERMS
    shortest = max(150.0 if few else 75.0, _MAIN_LOBE * 1e9 / np.ptp(frequencies))
    if not terms or (longest := 0.5e9 / abs(frequencies[1] - frequencies[0])) < 2 * shortest:
        return np.ones(good.shape[1:], complex)
    with offline():
        autos = problem.uvdata.select(ant_str="auto", inplace=False)
        autos.select(polarizations=[problem.polarization])
    numbers, time = np.unique(autos.ant_1_array), np.unique(autos.time_array, return_inverse=True)[1]
    autos.flag_array[..., 0] |= ~good[time, :, np.searchsorted(numbers, autos.ant_1_array)]
    site = dict.fromkeys(("HERA", "hera", autos.telescope.name), autos.telescope.location)
    with tempfile.TemporaryDirectory() as folder, offline(site), redirect_stdout(None):
        data, output = str(Path(folder, "autos.uvh5")), str(Path(folder, "reflections.calfits"))
        autos.write_uvh5(data, fix_autos=True)
        auto_reflection_run(
            [data],
            [(shortest, longest)] * terms,
            output,
            time_avg=len(good) > 1,
            compress_tavg_calfits=True,
            window="blackmanharris",
            zeropad=2 * len(frequencies),
            min_dly=shortest,
            tol=1e-9,
            Nphs=100,
            fthin=1,
            opt_maxiter=75 * few,
            opt_method="Nelder-Mead",
            opt_tol=1e-5,
            write_each_calfits=False,
        )
        uvcal = read_uvcal(output)
    found = np.ones((len(frequencies), len(numbers)), complex)
    found[:, np.searchsorted(numbers, uvcal.ant_array)] = uvcal.gain_array[:, :, 0, 0].T
    return np.where(np.isfinite(found), found, 1)


def smooth(problem: Problem, gains: np.ndarray, scale_mhz: float, reflections: np.ndarray | float = 1.0) -> np.ndarray:
    """`smooth_cal`'s DPSS filter and a mean over time, with the reflections divided out and then put back.

    A scale of zero leaves the channels as they are.
    """
    hera_extra.require("calibrating with hera_cal")
    from hera_cal import smooth_cal

    data, good = problem.data, problem.good & np.isfinite(gains)
    rest, times = np.where(good, gains / reflections, 1), data.times
    if len(times) < _FEWEST_TIMES or np.ptp(times) < _SHORTEST_SPAN:
        rest, good = (np.repeat(one, -(-_FEWEST_TIMES // len(one)), axis=0) for one in (rest, good))
        times = times[0] + np.linspace(0, _SHORTEST_SPAN, len(rest))
    antennas = np.flatnonzero(good.any(axis=(0, 1))).tolist()
    out, before = np.full(gains.shape, np.nan, complex), np.zeros(0)
    info: dict[str, Any] = {}
    with offline():
        values, flags = ({(one, "Jee"): array[..., one] for one in antennas} for array in (rest, ~good))
        smooth_cal.rephase_to_refant(values, smooth_cal.pick_reference_antenna(values, flags, data.frequencies))
        for antenna in antennas:
            weights = good[..., antenna].astype(float)
            if not scale_mhz:
                out[..., antenna] = (values[antenna, "Jee"] * weights).sum(axis=0) / weights.sum(axis=0)
                continue
            known = info if np.array_equal(weights, before) else {}
            filtered, info = smooth_cal.time_freq_2D_filter(
                values[antenna, "Jee"],
                weights,
                data.frequencies,
                times,
                freq_scale=scale_mhz,
                time_scale=_STEADY,
                method="DPSS",
                skip_flagged_edges=False,
                dpss_vectors=known.get("dpss_vectors"),
                cached_input=known.get("cached_input", {}),
            )
            out[..., antenna], before = np.mean(filtered, axis=0), weights
    return out * reflections
