"""hera_cal's redundant and absolute calibration. Visibilities are (..., N_bl) in the groups' order."""

from typing import Any

import numpy as np

from corrcal.array.groups import Groups
from corrcal.errors import InputError
from corrcal.io.offline import offline
from corrcal_validation import hera_extra
from corrcal_validation.methods.arrays import Feed, Problem, each_feed, long_baselines
from corrcal_validation.simulation.observations import INTEGRATION_TIME

MAX_ITERATIONS = 5000  # omnical's default of 50 stops early, silently
DEFAULT_ITERATIONS = 500  # of `redundantly_calibrate`


def keys_of(groups: Groups) -> tuple[list[tuple[int, int, str]], list[list[tuple[int, int, str]]]]:
    """Return hera_cal's key for each baseline, and the same keys in a list for each group."""
    hera_extra.require("calibrating with hera_cal")
    keys = [(int(a), int(b), "ee") for a, b in zip(groups.ant1, groups.ant2, strict=True)]
    return keys, [keys[start:stop] for start, stop in zip(groups.edges[:-1], groups.edges[1:], strict=True)]


def container(keys: list[Any], values: np.ndarray) -> Any:
    """Return a DataContainer of (N_times, N_freq, N_keys) values, or of (N, N_keys) as one time of N channels."""
    from hera_cal.datacontainer import DataContainer

    return DataContainer({key: np.array(values[..., column], ndmin=2) for column, key in enumerate(keys)})


def gain_array(gains: dict[Any, np.ndarray], n_antennas: int) -> np.ndarray:
    """Return hera_cal's dictionary of gains as (N_times, N_freq, N_ant). An absent antenna gets 1."""
    absent = np.ones(next(iter(gains.values())).shape)
    return np.stack([gains.get((antenna, "Jee"), absent) for antenna in range(n_antennas)], axis=-1)


def omnical(
    groups: Groups, vis: np.ndarray, variance: np.ndarray, start: np.ndarray, start_vis: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Calibrate independent rows redundantly from a guess, and return their gains, convergence and iterations.

    `vis` and `variance` are (N_rows, N_bl), the gains `start` are (N_rows, N_ant), and `start_vis` is (N_rows,
    N_groups).
    """
    keys, reds = keys_of(groups)
    from hera_cal import redcal

    guess = redcal.RedSol(
        reds,
        gains={
            (int(antenna), "Jee"): start[None, :, antenna].copy() for antenna in np.union1d(groups.ant1, groups.ant2)
        },
        vis={red[0]: column[None].copy() for red, column in zip(reds, start_vis.T, strict=True)},
    )
    with offline():
        meta, solution = redcal.RedundantCalibrator(reds).omnical(
            container(keys, vis),
            guess,
            wgts=container(keys, 1 / variance),
            gain=0.4,
            maxiter=MAX_ITERATIONS,
            check_every=10,
            check_after=50,
        )
    return gain_array(solution.gains, start.shape[1])[0], meta["iter"][0] < MAX_ITERATIONS, meta["iter"][0]


def redcal_input(groups: Groups, vis: np.ndarray, autos: np.ndarray, frequencies: np.ndarray) -> tuple[Any, list[Any]]:
    """Return the data and groups as `redundantly_calibrate` takes them. `autos` is (..., N_freq, N_ant)."""
    keys, reds = keys_of(groups)
    autos_keys = [(antenna, antenna, "ee") for antenna in range(autos.shape[-1])]
    data = container(keys + autos_keys, np.concatenate([vis, autos], axis=-1))
    # It reads the cadence from the times. Given only one, it searches all baselines for each, which is slow.
    data.freqs = frequencies
    data.times_by_bl = {key[:2]: np.array([0, INTEGRATION_TIME / 86400]) for key in data}
    data.antpos = dict(enumerate(groups.positions))
    return data, reds


def cold_redcal(data: Any, reds: list[Any], max_iterations: int = DEFAULT_ITERATIONS, **settings: Any) -> np.ndarray:
    """Return (N_times, N_freq, N_ant) gains from `redundantly_calibrate`, which is given the `settings`."""
    from hera_cal import redcal

    with offline():
        solution = redcal.redundantly_calibrate(data, reds, oc_maxiter=max_iterations, max_dims=10, **settings)[1]
    return gain_array(solution.gains, len(data.antpos))


def filled(problem: Problem) -> Feed:
    """Return the data with harmless values in place of flags, which hera_cal's solvers do not take."""
    data = problem.data
    known = np.isfinite(data.variance)
    return data._replace(
        vis=np.where(known, data.vis, np.abs(data.vis[known]).mean()),
        variance=np.where(known, data.variance, 1e6 * data.variance[known].max()),
        autos=np.nan_to_num(data.autos, nan=np.nanmedian(data.autos)),
    )


def group_averages(data: Feed, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's (N_times, N_freq, N_groups) mean calibrated visibility, and its inverse variance."""
    gain = gains[..., data.groups.ant1] * gains[..., data.groups.ant2].conj()
    weight = data.groups.total(np.abs(gain) ** 2 / data.variance)
    return data.groups.total(gain.conj() * data.vis / data.variance) / weight, weight


def abscal(data: Feed, gains: np.ndarray, model: np.ndarray) -> np.ndarray:
    """Return redundant `gains` after hera_cal's absolute calibration, from the averages of the longer groups."""
    groups = data.groups
    used = long_baselines(data.groups)
    _, reds = keys_of(groups)
    from hera_cal import abscal as absolute

    averages, weight = group_averages(data, gains)
    keys = [red[0] for red, kept in zip(reds, used, strict=True) if kept]
    first = groups.edges[:-1]
    expected = container(keys, (groups.total(model) / groups.sizes)[..., used])
    with offline():
        phase_gains = absolute.complex_phase_abscal(container(keys, averages[..., used]), expected, reds, keys, keys)[1]
        turns = gain_array(phase_gains, gains.shape[-1])
        averages /= turns[..., groups.ant1[first]] * turns[..., groups.ant2[first]].conj()
        amplitude = absolute.abs_amp_lincal(
            expected, container(keys, averages[..., used]), container(keys, weight[..., used]), verbose=False
        )
    return gains * turns * np.abs(amplitude["A_Jee"])[..., None]


def solve(problem: Problem) -> np.ndarray:
    """Return (N_times, N_freq, N_ant) gains from a cold redundant calibration, and then an absolute one."""
    data = filled(problem)
    if len(data.frequencies) < 2:
        raise InputError("hera_cal's cold start fits delays, so it needs at least two channels, and the data have one")
    return abscal(data, cold_redcal(*redcal_input(data.groups, data.vis, data.autos, data.frequencies)), problem.model)


def calibrate(uvdata: Any, catalog: Any, beam: Any) -> Any:
    """Return hera_cal's per-channel gains as a UVCal. This is the method `hera_cal`."""
    return each_feed(solve, uvdata, catalog, beam)
