"""What HERA's pipeline does to per-channel gains: reflections from the autocorrelations, and `smooth_cal`."""

import tempfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.io.offline import offline
from corrcal.io.solutions.gains import read_uvcal
from corrcal_validation import gaps, hera_extra
from corrcal_validation.methods.arrays import Problem

STEADY = 6e5  # seconds: a time scale that averages a whole night
# With less than this its filter has no basis in time. The result is averaged, so the times can be repeated and spread.
_FEWEST_TIMES = 4
_SHORTEST_SPAN = 0.02  # days
FEW_TERMS = 6
TERMS_AT_ONCE = 24  # its time grows as the square of the terms in one run
_MAIN_LOBE = 3.7  # of the window, in units of 1/bandwidth: no reflection is sought inside it
_PADDING = 8  # bands of zeros on each side: with 2, deep data leak three times more, and 16 gains nothing
_INTERFERENCE_DELAY = 300e-9  # out to which HERA filters the array's mean autocorrelation
_INTERFERENCE_SIGMAS = 4.0
_FM_RADIO = 100e6  # HERA smooths the two sides of this frequency apart


def without_edges(problem: Problem, width_mhz: float) -> Problem:
    """Return the problem with this width flagged at each end of the band, as HERA flags its receivers' roll-off."""
    frequencies = problem.data.frequencies
    is_inside = np.minimum(frequencies - frequencies.min(), frequencies.max() - frequencies) >= 1e6 * width_mhz
    return problem._replace(good=problem.good & is_inside[:, None])


def _span(problem: Problem) -> np.ndarray:
    """Mark the channels from the first that is not flagged to the last. No fit should reach beyond them."""
    has_data = np.asarray(problem.good.any(axis=(0, 2)))
    return np.asarray(np.maximum.accumulate(has_data) & np.maximum.accumulate(has_data[::-1])[::-1])


def without_interference(problem: Problem) -> Problem:
    """Return the problem with more flags, where the array's mean autocorrelation stands above its smooth part."""
    hera_extra.require("calibrating with hera_cal")
    from hera_filters.dspec import dpss_operator

    frequencies = problem.data.frequencies
    basis = dpss_operator(frequencies, [0], [_INTERFERENCE_DELAY], eigenval_cutoff=[1e-9])[0].real
    good = problem.good.copy()
    for autos, of_time in zip(problem.data.autos, good, strict=True):
        alive = of_time.mean(axis=0) > of_time.mean(axis=0).max() / 2
        mean = np.log(autos[:, alive]).mean(axis=1) if alive.any() else np.full(len(frequencies), np.nan)
        usable = np.isfinite(mean) & of_time.any(axis=1)
        while usable.sum() > 1.5 * basis.shape[1]:
            residual = np.where(usable, mean - basis @ np.linalg.lstsq(basis[usable], mean[usable])[0], 0)
            if residual.max() < _INTERFERENCE_SIGMAS * 1.4826 * np.median(np.abs(residual[usable])):
                break
            usable[residual.argmax()] = of_time[residual.argmax()] = False
    return problem._replace(good=good)


def _inpainted_autos(problem: Problem) -> np.ndarray:
    """Return the autocorrelations in the `_span`, with values in their gaps, each from its own power in delay."""
    logs = np.log(np.where(problem.good, problem.data.autos, np.nan))[:, _span(problem)]
    places = np.linspace(-1, 1, logs.shape[1])
    for antenna in np.flatnonzero(np.isnan(logs).any(axis=(0, 1)) & problem.good.any(axis=(0, 1))):
        times = np.flatnonzero((~np.isnan(logs[..., antenna])).sum(axis=1) > 3)
        rows = logs[times, :, antenna]
        trends = np.array(
            [np.polyval(np.polyfit(places[~np.isnan(row)], row[~np.isnan(row)], 2), places) for row in rows]
        )
        first_power = 1 / (1 + (np.fft.fftfreq(len(places)) * len(places) / 3) ** 4)
        # The window hardly holds the filling at the band's ends, and hera_cal's CLEAN never ends on wild values.
        logs[times, :, antenna] = (trends + gaps.filled(rows - trends, first_power)).clip(
            np.nanmin(rows) - 1, np.nanmax(rows) + 1
        )
    return np.asarray(np.exp(logs))


def _run(autos: Any, terms: int, shortest: float, longest: float, each_time: bool) -> np.ndarray:
    """Return the gains that `auto_reflection_run` fits between these delays in nanoseconds.

    They are (N_times, N_freq, N_ant), with only one time unless they are fitted at `each_time`.
    """
    from hera_cal.reflections import auto_reflection_run

    site = dict.fromkeys(("HERA", "hera", autos.telescope.name), autos.telescope.location)
    with tempfile.TemporaryDirectory() as folder, offline(site), redirect_stdout(None):
        data = str(Path(folder, "autos.uvh5"))
        output = str(Path(folder, "reflections.calfits"))
        autos.write_uvh5(data, fix_autos=True)
        auto_reflection_run(
            [data],
            [(shortest, longest)] * terms,
            output,
            time_avg=autos.Ntimes > 1 and not each_time,
            compress_tavg_calfits=True,
            window="blackmanharris",
            zeropad=_PADDING * autos.Nfreqs,
            min_dly=shortest,
            tol=1e-9,
            Nphs=100,
            fthin=1,
            opt_maxiter=75 * (terms <= FEW_TERMS),
            opt_method="Nelder-Mead",
            opt_tol=1e-5,
            write_each_calfits=False,
        )
        uvcal = read_uvcal(output)
    numbers = np.unique(autos.ant_1_array)
    gains = np.ones((autos.Ntimes if each_time else 1, autos.Nfreqs, len(numbers)), complex)
    gains[..., np.searchsorted(numbers, uvcal.ant_array)] = uvcal.gain_array[:, :, : len(gains), 0].T
    return np.where(np.isfinite(gains), gains, 1)


def more_reflections(problem: Problem, terms: int, each_time: bool = False) -> Iterator[np.ndarray]:
    """Yield (N_times, N_freq, N_ant) reflections from the autocorrelations, again and again with so many more terms.

    They are fitted to the mean of the times. A fit at `each_time` is noisier, but follows reflections that drift.
    A few terms are for cables, and are refined. Many also follow the dish, and refining those makes them worse.
    """
    hera_extra.require("calibrating with hera_cal")
    span = _span(problem)
    frequencies = problem.data.frequencies[span]
    shortest = max(150.0 if terms <= FEW_TERMS else 75.0, _MAIN_LOBE * 1e9 / np.ptp(frequencies))
    longest = 0.5e9 / abs(frequencies[1] - frequencies[0])
    with offline():
        autos = problem.uvdata.select(ant_str="auto", inplace=False)
        autos.select(polarizations=[problem.polarization], freq_chans=np.flatnonzero(span))
    antennas = np.unique(autos.ant_1_array, return_inverse=True)[1]
    times = np.unique(autos.time_array, return_inverse=True)[1]
    powers = _inpainted_autos(problem)[times, :, antennas]
    autos.flag_array[..., 0] = np.isnan(powers)
    gains = np.ones(problem.good.shape, complex)
    while True:
        if terms and longest >= 2 * shortest:
            autos.data_array[..., 0] = np.nan_to_num(powers, nan=1.0) / np.abs(gains[:, span][times, :, antennas]) ** 2
            gains = gains.copy()
            gains[:, span] *= _run(autos, terms, shortest, longest, each_time)
        yield gains


def fit_reflections(problem: Problem, terms: int, each_time: bool = False) -> np.ndarray:
    """Return (N_times, N_freq, N_ant) reflections with about this many terms."""
    n_runs = max(-(-terms // TERMS_AT_ONCE), 1)
    runs = more_reflections(problem, -(-terms // n_runs), each_time)
    return [next(runs) for _ in range(n_runs)][-1]


def smooth(
    problem: Problem,
    gains: np.ndarray,
    scale_mhz: float,
    reflections: np.ndarray | float = 1.0,
    seconds: float = STEADY,
) -> np.ndarray:
    """Return the gains after `smooth_cal`'s DPSS filter, with the reflections divided out and then put back.

    A scale of zero leaves the channels as they are. Flags get no weight.
    The result is averaged over the times, unless there are enough of them to follow a shorter time scale.
    """
    hera_extra.require("calibrating with hera_cal")
    from hera_cal import smooth_cal

    frequencies = problem.data.frequencies
    times = problem.data.times
    good = problem.good & np.isfinite(gains)
    without_reflections = np.where(good, gains / reflections, 1)
    if len(times) < _FEWEST_TIMES or np.ptp(times) < _SHORTEST_SPAN:
        without_reflections, good = (
            np.repeat(array, -(-_FEWEST_TIMES // len(array)), axis=0) for array in (without_reflections, good)
        )
        times = times[0] + np.linspace(0, _SHORTEST_SPAN, len(without_reflections))
        seconds = STEADY
    antennas = np.flatnonzero(good.any(axis=(0, 1))).tolist()
    has_both_sides = len(np.unique(frequencies[good.any(axis=(0, 2))] > _FM_RADIO)) == 2
    has_gap = not good[:, np.abs(frequencies - _FM_RADIO).argmin()].any()
    sides = [frequencies < _FM_RADIO, frequencies >= _FM_RADIO] if has_both_sides and has_gap else [frequencies > 0]
    smoothed = np.full(gains.shape, np.nan, complex)
    with offline():
        values, flags = (
            {(antenna, "Jee"): array[..., antenna] for antenna in antennas} for array in (without_reflections, ~good)
        )
        smooth_cal.rephase_to_refant(values, smooth_cal.pick_reference_antenna(values, flags, frequencies))
        for side in (side & _span(problem) for side in sides):
            info: dict[str, Any] = {}
            weights = np.zeros(0)
            for antenna in antennas:
                before = weights
                weights = good[:, side, antenna].astype(float)
                filtered = values[antenna, "Jee"][:, side]
                if scale_mhz and weights.any():
                    cached = info if np.array_equal(weights, before) else {}
                    filtered, info = smooth_cal.time_freq_2D_filter(
                        filtered,
                        weights,
                        frequencies[side],
                        times,
                        freq_scale=scale_mhz,
                        time_scale=seconds,
                        method="DPSS",
                        eigenval_cutoff=1e-12,
                        skip_flagged_edges=False,
                        dpss_vectors=cached.get("dpss_vectors"),
                        cached_input=cached.get("cached_input", {}),
                    )
                    filtered = filtered.mean(axis=0) if seconds >= STEADY else filtered
                else:
                    filtered = np.ma.average(filtered, axis=0, weights=weights).filled(np.nan)
                smoothed[:, side, antenna] = filtered
    return smoothed * reflections
