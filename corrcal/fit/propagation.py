"""Growing a phase solution through the array, one antenna at a time and all channels at once.

Each antenna takes the phase at which its baselines to the antennas already placed agree best with their
groups' running means. Nothing is ever unwrapped, so delays of any size do no harm.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from corrcal.model.delays import DelayFitter, unit
from corrcal.model.groups import Groups

_NON_REDUNDANCY = 0.02  # share of the sky's power by which a baseline may differ from its group at this stage
_SMOOTHNESS = 8.0  # 1/rad²: the pull of neighbouring channels, where a delay describes them
_SURE = 100.0  # 1/rad²: evidence enough to fix a phase


class Propagation:
    """Running means of each group's visibility, and the phases found so far. Arrays end in the channel axis.

    `vis` and `variance` are (N_bl, N_freq) in units of the sky, whose expected `power` is (N_groups, N_freq).
    """

    def __init__(
        self, groups: Groups, vis: np.ndarray, variance: np.ndarray, power: np.ndarray, delays: DelayFitter
    ) -> None:
        n = len(groups.positions)
        self.groups, self.power, self.delays = groups, power, delays
        self._weight = 1 / (variance + _NON_REDUNDANCY * power[groups.index])
        self._weighted = vis * self._weight
        self.precision, self.sums = 1 / power, np.zeros(power.shape, vis.dtype)
        self.phasors = np.zeros((n, vis.shape[1]), vis.dtype)
        self.placed, self.weak = np.zeros(n, bool), False
        used = np.flatnonzero(self._weight.any(axis=1))
        # link[a, b] is the baseline from a to b, or -1
        self.link = np.full((n, n), -1, np.int32)
        self.link[groups.ant1[used], groups.ant2[used]] = used

    def _links(self, antenna: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Baselines to placed antennas, their groups and those antennas' phasors: outward, then inward."""
        sides = []
        for row in (self.link[antenna], self.link[:, antenna]):
            others = np.flatnonzero((row >= 0) & self.placed)
            sides.append((row[others], self.groups.index[row[others]], self.phasors[others]))
        return sides

    def place(self, antenna: int, phasor: np.ndarray, sign: int = 1) -> None:
        """Add an antenna's baselines to the running means, or with `sign` −1 take them out."""
        self.phasors[antenna], self.placed[antenna] = phasor, sign > 0
        for inward, (baselines, group, other) in enumerate(self._links(antenna)):
            undo = (
                other.conj() * (sign * self.phasors[antenna])
                if inward
                else other * (sign * self.phasors[antenna].conj())
            )
            self.sums[group] += self._weighted[baselines] * undo
            self.precision[group] += sign * self._weight[baselines] * (undo != 0)

    def remove(self, antenna: int) -> None:
        self.place(antenna, self.phasors[antenna], -1)

    def estimate(self, antenna: int) -> np.ndarray:
        """The antenna's phasor in each channel, zero where nothing bears on it."""
        evidence = np.zeros(self.phasors.shape[1], complex)
        for inward, (baselines, group, other) in enumerate(self._links(antenna)):
            # 2 d conj(V) / (σ² + var V), with V = sums/precision and var V = 1/precision
            match = (
                self._weighted[baselines] * self.sums[group].conj() / (self.precision[group] + self._weight[baselines])
            )
            evidence += 2 * ((match.conj() if inward else match) * other).sum(axis=0)
        size = np.abs(evidence)
        if not size.any():
            return evidence
        typical = np.median(size[size > 0])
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
