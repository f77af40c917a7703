"""Growing a phase solution through the array, one antenna at a time and all channels at once.

Each antenna takes the phase at which its baselines to the antennas already placed agree best with their
groups' running means. Nothing is ever unwrapped, so delays of any size do no harm.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from corrcal.core.kernels.jit import kernel
from corrcal.model.delays import DelayFitter, unit
from corrcal.model.groups import Groups

_NON_REDUNDANCY = 0.02  # share of the sky's power by which a baseline may differ from its group at this stage
_SMOOTHNESS = 8.0  # 1/rad²: the pull of neighbouring channels, where a delay describes them
_SURE = 100.0  # 1/rad²: evidence enough to fix a phase


class _Arrays(NamedTuple):
    link: np.ndarray
    group: np.ndarray
    placed: np.ndarray
    phasors: np.ndarray
    weighted: np.ndarray
    weight: np.ndarray
    sums: np.ndarray
    precision: np.ndarray


@kernel
def _place(state: _Arrays, antenna: int, sign: np.float32) -> None:
    link, group, placed, phasors, weighted, weight, sums, precision = state
    for other in range(len(link)):
        k = max(link[antenna, other], link[other, antenna])
        if k >= 0 and placed[other]:
            first, second = (antenna, other) if link[antenna, other] >= 0 else (other, antenna)
            for f in range(phasors.shape[1]):
                undo = phasors[second, f] * phasors[first, f].conjugate()
                sums[group[k], f] += sign * (weighted[k, f] * undo)
                precision[group[k], f] += sign * weight[k, f] if undo != 0 else np.float32(0)


@kernel
def _match(state: _Arrays, antenna: int, evidence: np.ndarray) -> None:
    """Adds 2 d conj(V) / (σ² + var V), with V = sums/precision and var V = 1/precision."""
    link, group, placed, phasors, weighted, weight, sums, precision = state
    for other in range(len(link)):
        k = max(link[antenna, other], link[other, antenna])
        if k >= 0 and placed[other]:
            turn = 1.0 if link[antenna, other] >= 0 else -1.0
            for f in range(len(evidence)):
                match, scale = (
                    weighted[k, f] * sums[group[k], f].conjugate(),
                    2.0 / (precision[group[k], f] + weight[k, f]),
                )
                evidence[f] += complex(scale * match.real, turn * scale * match.imag) * phasors[other, f]


class Propagation:
    """Running means of each group's visibility, and the phases found so far. Arrays end in the channel axis.

    `vis` and `variance` are (N_bl, N_freq) in units of the sky, whose expected `power` is (N_groups, N_freq).
    """

    def __init__(
        self, groups: Groups, vis: np.ndarray, variance: np.ndarray, power: np.ndarray, delays: DelayFitter
    ) -> None:
        n = len(groups.positions)
        self.groups, self.power, self.delays = groups, (power := np.ascontiguousarray(power)), delays
        self._weight = 1 / (variance + _NON_REDUNDANCY * power[groups.index])
        self._weighted = vis * self._weight
        self.precision, self.sums = 1 / power, np.zeros(power.shape, vis.dtype)
        self.phasors = np.zeros((n, vis.shape[1]), vis.dtype)
        self.placed, self.weak = np.zeros(n, bool), False
        used = np.flatnonzero(self._weight.any(axis=1))
        # link[a, b] is the baseline from a to b, or -1
        self.link = np.full((n, n), -1, np.int32)
        self.link[groups.ant1[used], groups.ant2[used]] = used

    def place(self, antenna: int, phasor: np.ndarray, sign: int = 1) -> None:
        """Add an antenna's baselines to the running means, or with `sign` −1 take them out."""
        self.phasors[antenna], self.placed[antenna] = phasor, sign > 0
        _place(self._arrays(), antenna, np.float32(sign))

    def _arrays(self) -> _Arrays:
        return _Arrays(
            self.link,
            self.groups.index,
            self.placed,
            self.phasors,
            self._weighted,
            self._weight,
            self.sums,
            self.precision,
        )

    def remove(self, antenna: int) -> None:
        self.place(antenna, self.phasors[antenna], -1)

    def estimate(self, antenna: int) -> np.ndarray:
        """The antenna's phasor in each channel, zero where nothing bears on it."""
        evidence = np.zeros(self.phasors.shape[1], complex)
        _match(self._arrays(), antenna, evidence)
        size = np.abs(evidence)
        if not size.any():
            return evidence
        ranked = np.sort(size[size > 0])
        typical = (ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) / 2
        self.weak |= bool(typical < _SURE / 10)
        capped = evidence * (2 * typical / np.maximum(size, 2 * typical))  # so that no channel outvotes the rest
        ramp = self.delays.ramp(capped)
        if ramp is not None:
            turn = np.exp(1j * ramp)
            level = capped * turn.conj()
            width = int(np.clip(_SURE / abs(level.mean()), 7, 2 * len(level))) | 1
            nearby = uniform_filter1d(level, width, mode="constant") + 0.01 * level.mean()
            evidence += _SMOOTHNESS * unit(nearby) * turn
        return unit(evidence)

    def rotate(self, antenna_turns: np.ndarray, group_turns: np.ndarray) -> None:
        """Move along a degeneracy."""
        self.phasors *= antenna_turns
        self.sums *= group_turns

    def expect(self, template: np.ndarray) -> None:
        """From now on, let the known sky's visibilities place antennas too."""
        self.sums += template / self.power
