"""One integration's gains, refitted across the band from their per-channel solutions."""

from typing import NamedTuple

import numpy as np

from corrcal.joint import degenerate, within
from corrcal.joint.baselines import Baselines

_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 5
_DETECTED = 2.0  # times the noise's power
_SETTLED = 0.01  # rms change of the log gains, whose square the next round would correct


class Refitted(NamedTuple):
    logs: np.ndarray  # (N_ant, N_freq) change of the log gains
    errors: np.ndarray  # (N_ant, N_delays)
    mode_errors: np.ndarray  # (3, N_delays)
    misfit: np.ndarray  # (N_freq,)
    nonredundancy: float  # rms share of the signal by which baselines depart from their group


def fit_across_band(data: Baselines, modes: np.ndarray, freedom: np.ndarray, stretch: float) -> Refitted:
    """`freedom` is the prior variance of each antenna's change, and `stretch` widens the horizons."""
    slow, total, scatter = data.grid.slow_basis(degenerate.HELD), np.zeros(()), None
    so_far: np.ndarray | None = None
    for number in range(1, _MOST_ROUNDS + 1):
        scatter = scatter or within.scatter_spectra(data)
        whole = within.inpainted(data, scatter)
        if number > 1:
            scatter = within.scatter_spectra(whole, scatter)
        change = within.gain_changes(whole, scatter, freedom)
        change -= change @ slow @ slow.T  # there the per-channel solve, which knows the positions and the sky, stands
        shared = degenerate.fit_modes(
            within.inpainted(data.corrected(change), scatter), scatter, modes, stretch, so_far
        )
        change += modes.T @ shared.change
        data, total = data.corrected(change), total + change
        so_far = shared.change if so_far is None else so_far + shared.change
        if number >= _FEWEST_ROUNDS and np.std(change) < _SETTLED:
            break
    assert scatter
    counts = [(data.weight[data.rows(kind)] > 0).sum() for kind in data.kinds]
    unequal = np.dot(counts, [np.mean((power - power.min()) * (power > _DETECTED * power.min())) for power in scatter])
    signal = (data.total_weight * np.abs(data.means) ** 2).sum()
    errors = 1 / (within.antenna_information(data, scatter) + 1 / freedom[:, None])
    return Refitted(total, errors, shared.errors, shared.misfit, float(np.sqrt(unequal / signal)))
