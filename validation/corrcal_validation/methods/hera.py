"""hera_cal's redundant and absolute calibration. Visibilities are (N, N_bl) in the groups' order."""

from typing import Any

import numpy as np

from corrcal.io.offline import offline
from corrcal.model.groups import Groups
from corrcal_validation import hera_extra
from corrcal_validation.methods.arrays import MIN_MODEL_BASELINE, Integration, each_integration
from corrcal_validation.simulation.observations import INTEGRATION_TIME

MAX_ITERATIONS = 5000  # omnical's default of 50 stops early, silently


def _keys(groups: Groups) -> tuple[list[tuple[int, int, str]], list[list[tuple[int, int, str]]]]:
    hera_extra.require("calibrating with hera_cal")
    keys = [(int(a), int(b), "ee") for a, b in zip(groups.ant1, groups.ant2, strict=True)]
    return keys, [keys[start:stop] for start, stop in zip(groups.edges[:-1], groups.edges[1:], strict=True)]


def _container(keys: list[Any], values: np.ndarray) -> Any:
    """One integration, with our leading axis as hera_cal's frequency."""
    from hera_cal.datacontainer import DataContainer

    return DataContainer({key: np.array(column[None]) for key, column in zip(keys, values.T, strict=True)})


def _gain_array(gains: dict[Any, np.ndarray], n_antennas: int) -> np.ndarray:
    absent = np.ones(next(iter(gains.values())).shape)
    return np.transpose([gains.get((antenna, "Jee"), absent)[0] for antenna in range(n_antennas)])


def omnical(
    groups: Groups, vis: np.ndarray, variance: np.ndarray, start: np.ndarray, start_vis: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """hera_cal's redundant calibration of independent rows from a guess: gains, convergence and iterations."""
    keys, reds = _keys(groups)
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
            _container(keys, vis),
            guess,
            wgts=_container(keys, 1 / variance),
            gain=0.4,
            maxiter=MAX_ITERATIONS,
            check_every=10,
            check_after=50,
        )
    return _gain_array(solution.gains, start.shape[1]), meta["iter"][0] < MAX_ITERATIONS, meta["iter"][0]


def redcal_input(groups: Groups, vis: np.ndarray, autos: np.ndarray, frequencies: np.ndarray) -> tuple[Any, list[Any]]:
    """The data and groups of one integration as `redundantly_calibrate` takes them. `autos` is (N_freq, N_ant)."""
    keys, reds = _keys(groups)
    data = _container(keys + [(antenna, antenna, "ee") for antenna in range(autos.shape[1])], np.hstack([vis, autos]))
    # It reads the cadence from the times. Given only one, it searches all baselines for each, which is slow.
    data.freqs, data.times_by_bl = frequencies, {key[:2]: np.array([0, INTEGRATION_TIME / 86400]) for key in data}
    data.antpos = dict(enumerate(groups.positions))
    return data, reds


def cold_redcal(data: Any, reds: list[Any], max_iterations: int = MAX_ITERATIONS) -> tuple[np.ndarray, np.ndarray]:
    """firstcal, logcal and omnical: gains (N_freq, N_ant), and whether each channel converged."""
    from hera_cal import redcal

    with offline():
        meta, solution = redcal.redundantly_calibrate(data, reds, oc_maxiter=max_iterations, max_dims=10)
    return _gain_array(solution.gains, len(data.antpos)), meta["omni_meta"]["iter"][0] < max_iterations


def abscal(
    groups: Groups, gains: np.ndarray, vis: np.ndarray, variance: np.ndarray, model: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """hera_cal's absolute calibration of redundant `gains`, from the averages of the groups marked in `used`."""
    _, reds = _keys(groups)
    from hera_cal import abscal as absolute

    gain = gains[:, groups.ant1] * gains[:, groups.ant2].conj()
    weight = groups.total(np.abs(gain) ** 2 / variance)
    averages = groups.total(gain.conj() * vis / variance) / weight
    keys = [red[0] for red, kept in zip(reds, used, strict=True) if kept]
    expected = _container(keys, (groups.total(model) / groups.sizes)[:, used])
    with offline():
        turns = _gain_array(
            absolute.complex_phase_abscal(_container(keys, averages[:, used]), expected, reds, keys, keys)[1],
            gains.shape[1],
        )
        first = groups.edges[:-1]
        averages /= turns[:, groups.ant1[first]] * turns[:, groups.ant2[first]].conj()
        amplitude = absolute.abs_amp_lincal(
            expected, _container(keys, averages[:, used]), _container(keys, weight[:, used]), verbose=False
        )
    return gains * turns * np.abs(amplitude["A_Jee"]).T


def _solve(data: Integration, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    groups = data.groups
    gains, converged = cold_redcal(*redcal_input(groups, data.vis, data.autos, data.frequencies))
    return abscal(groups, gains, data.vis, data.variance, model, groups.lengths > MIN_MODEL_BASELINE), converged


def calibrate(uvdata: Any, catalog: Any, beam: Any) -> Any:
    """The `Method`: redcal from a cold start, then abscal."""
    return each_integration(_solve, uvdata, catalog, beam)
