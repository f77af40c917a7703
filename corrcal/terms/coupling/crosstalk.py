"""Finding crosstalk: a steady share of a baseline's autocorrelations, at some long delays.

Removing a free steady term from every baseline would be a notch, and would lose signal. Crosstalk is sparse in delay,
so only the peaks that noise cannot explain are removed. The dishes' echoes give each peak a skirt, which is fitted too.
"""

from typing import NamedTuple

import numpy as np

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.array.windows import quantile
from corrcal.flags.statistics import FALSE_ALARMS
from corrcal.terms.coupling.model import adjoint, peaks, tones
from corrcal.terms.horizon import BeyondHorizon

_EARLIEST = 300e-9  # seconds past the horizon: what comes sooner is left to the coupling
_MOST_PEAKS = 32  # in one baseline: a leak through the air echoes along both of its cables
_OVERSAMPLING = 8
_SKIRT = 150e-9  # seconds to each side of a peak
_SKIRT_POWER = 1e-3  # of the peak's, in each of the skirt's modes at its start: dishes echo a few percent


class Crosstalk(NamedTuple):
    baselines: np.ndarray  # (N,) indices, which may repeat
    delays: np.ndarray  # (N, N_taps) seconds
    shares: np.ndarray  # (N, N_taps)

    def in_baselines(self, offsets: np.ndarray, n_baselines: int) -> np.ndarray:
        """Return the (N_freq, N_bl) share of the autocorrelations."""
        total = np.zeros((n_baselines, len(offsets)), complex)
        np.add.at(total, self.baselines, peaks(offsets, self.delays, self.shares).T)
        return total.T


def find_crosstalk(
    offsets: np.ndarray, lengths: np.ndarray, vis: np.ndarray, autos: np.ndarray, horizon: BeyondHorizon
) -> Crosstalk:
    """Return the crosstalk in (N_freq, N_times, N_bl) samples. `autos` has each one's mean autocorrelation."""
    width = float(np.ptp(offsets))
    spacing = float(np.abs(np.diff(offsets)).min())
    grid = np.arange(-0.5 / spacing, 0.5 / spacing, 1 / width / _OVERSAMPLING)
    transform = tones(offsets, grid).conj().astype(np.complex64)
    allowed = np.abs(grid) > (lengths / SPEED_OF_LIGHT + _EARLIEST)[:, None]
    skirt = np.arange(-np.ceil(_SKIRT * width * 1.5), np.ceil(_SKIRT * width * 1.5) + 1) / (1.5 * width)
    profile = np.where(skirt == 0, 1, _SKIRT_POWER * np.exp(-3 * np.abs(skirt) / _SKIRT))
    columns = autos * horizon.root_weight
    weight = (columns**2).sum(axis=1).T
    total_weight = np.maximum(weight.sum(axis=1, keepdims=True), 1e-30)
    taps = tones(offsets, skirt)
    normal = adjoint(taps) * weight[:, None] @ taps
    found = [Crosstalk(np.zeros(0, int), np.zeros((0, len(skirt))), np.zeros((0, len(skirt)), complex))]
    for _ in range(_MOST_PEAKS):
        vis = vis - autos * found[-1].in_baselines(offsets, len(lengths))[:, None]
        steady = (columns * horizon.residuals(vis)).sum(axis=1).T
        power = np.abs(steady.astype(np.complex64) @ transform) ** 2 / total_weight
        # The sky's own signal, and whatever else is spread over the delays, counts as noise.
        usual = np.fmax(quantile(np.where(allowed, power, np.nan)) / np.log(2), 1)
        heights = (power * allowed).max(axis=1)
        real = np.flatnonzero(heights > -np.log(FALSE_ALARMS / len(offsets)) * usual)
        if not len(real):
            break
        delays = grid[(power * allowed)[real].argmax(axis=1)]
        # The grid's own coarseness needs the taps next to the peak.
        variance = heights[real, None] / total_weight[real] * profile
        centred = steady[real] * tones(offsets, -delays).T
        shares = np.linalg.solve(
            normal[real] + np.eye(len(skirt)) / variance[:, None], (centred @ taps.conj())[..., None]
        )
        found.append(Crosstalk(real, delays[:, None] + skirt, shares[..., 0]))
    return Crosstalk(*map(np.concatenate, zip(*found, strict=True)))
