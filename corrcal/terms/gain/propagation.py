"""Growing a phase solution through the array, one antenna at a time and all channels at once.

Each antenna takes the phase at which its baselines to the antennas already placed agree best with their
groups' running means. Nothing is ever unwrapped, so delays of any size do no harm.
"""

import math
from typing import NamedTuple

import numpy as np

from corrcal.array.delays import DelayFitter, best_delay
from corrcal.array.groups import Groups
from corrcal.core.kernels.algebra import median, squared, turn_by, unit
from corrcal.core.kernels.jit import bare_kernel, borrowed, helper, kernel

_NON_REDUNDANCY = 0.02  # share of the sky's power by which a baseline may differ from its group at this stage
_SMOOTHNESS = 8.0  # 1/rad²: the pull of neighbouring channels, where a delay describes them
_SURE = 100.0  # 1/rad²: evidence enough to fix a phase
_CORRUPT = 1e30  # a squared visibility in units of the sky, beyond which single precision would overflow


class Weighted(NamedTuple):
    """The samples in units of the sky, in single precision and with the channels last."""

    vis: np.ndarray  # (N_bl, N_freq) times their weight
    weight: np.ndarray  # (N_bl, N_freq)
    link: np.ndarray  # (N_ant, N_ant): link[a, b] is the baseline from a to b if it has data, and else −1
    group: np.ndarray  # (N_bl,)
    power: np.ndarray  # (N_groups, N_freq) that the sky is expected to have


class Phases(NamedTuple):
    """The phases found so far, and the running means of the groups that they give, as `sums` over `precision`."""

    phasors: np.ndarray  # (N_ant, N_freq)
    placed: np.ndarray  # (N_ant,)
    sums: np.ndarray  # (N_groups, N_freq)
    precision: np.ndarray
    least_evidence: np.ndarray  # (1,) in 1/rad², of any antenna in its typical channel

    @property
    def is_weak(self) -> bool:
        return bool(self.least_evidence[0] < _SURE / 10)


@bare_kernel
def _weigh(
    ant1: np.ndarray, ant2: np.ndarray, vis: np.ndarray, variance: np.ndarray, inverse: np.ndarray, out: Weighted
) -> None:
    for k in range(len(ant1)):
        first, second, power = inverse[ant1[k]], inverse[ant2[k]], out.power[out.group[k]]
        weighted_vis, weights = out.vis[k], out.weight[k]
        n_sound = 0
        for f in range(len(vis)):
            scale = first[f] * second[f]
            real, imag, noise = vis[f, k].real * scale, vis[f, k].imag * scale, variance[f, k] * scale**2
            is_sound = (real**2 + imag**2 < _CORRUPT) & (noise > 1 / _CORRUPT) & (noise < _CORRUPT)
            weight = 1 / (noise + _NON_REDUNDANCY * power[f])
            weighted_vis[f] = complex(real * weight, imag * weight) if is_sound else 0j
            weights[f] = weight if is_sound else 0.0
            n_sound += is_sound
        if n_sound:
            out.link[ant1[k], ant2[k]] = k


def weighted(
    groups: Groups, vis: np.ndarray, variance: np.ndarray, amplitudes: np.ndarray, power: np.ndarray
) -> Weighted:
    """Divide (N_freq, N_bl) samples by (N_freq, N_ant) gain `amplitudes`. The sky's `power` is (N_freq, N_groups)."""
    n_antennas = len(groups.positions)
    out = Weighted(
        vis=np.empty(vis.shape[::-1], np.complex64),
        weight=np.empty(vis.shape[::-1], np.float32),
        link=np.full((n_antennas, n_antennas), -1, np.int32),
        group=groups.index,
        power=np.ascontiguousarray(power.T, np.float32),
    )
    _weigh(groups.ant1, groups.ant2, vis, variance, np.ascontiguousarray(1 / amplitudes.T), out)
    return out


def no_phases(data: Weighted) -> Phases:
    """Return the state before any antenna is placed, in which each group's mean has only its prior."""
    n_antennas = len(data.link)
    return Phases(
        phasors=np.zeros((n_antennas, data.vis.shape[1]), np.complex64),
        placed=np.zeros(n_antennas, bool),
        sums=np.zeros(data.power.shape, np.complex64),
        precision=1 / data.power,
        least_evidence=np.full(1, np.inf),
    )


@helper
def _add_baselines(data: Weighted, state: Phases, antenna: int, sign: np.float32) -> None:
    """Add the baselines between an antenna and those placed to the running means, or with `sign` −1 take them out."""
    for other in range(len(data.link)):
        k = max(data.link[antenna, other], data.link[other, antenna])
        if k < 0 or not state.placed[other]:
            continue
        first, second = (antenna, other) if data.link[antenna, other] >= 0 else (other, antenna)
        vis, weight = data.vis[k], data.weight[k]
        sums, precision = state.sums[data.group[k]], state.precision[data.group[k]]
        for f in range(len(vis)):
            undo = state.phasors[second, f] * state.phasors[first, f].conjugate()
            term = vis[f] * undo
            sums[f] += np.complex64(complex(sign * term.real, sign * term.imag))
            precision[f] += sign * weight[f] * (undo.real**2 + undo.imag**2)


@helper
def _evidence(data: Weighted, state: Phases, antenna: int) -> np.ndarray:
    """Return Σ 2 d conj(V) / (σ² + var V) over the antenna's baselines, where V is their group's running mean."""
    evidence = np.zeros(data.vis.shape[1], np.complex128)
    for other in range(len(data.link)):
        k = max(data.link[antenna, other], data.link[other, antenna])
        if k < 0 or not state.placed[other]:
            continue
        direction = np.float32(1 if data.link[antenna, other] >= 0 else -1)
        vis, weight = data.vis[k], data.weight[k]
        sums, precision = state.sums[data.group[k]], state.precision[data.group[k]]
        for f in range(len(vis)):
            match, scale = vis[f] * sums[f].conjugate(), np.float32(2) / (precision[f] + weight[f])
            evidence[f] += complex(scale * match.real, direction * scale * match.imag) * state.phasors[other, f]
    return evidence


@helper
def _add_neighbours(evidence: np.ndarray, typical: float, delays: DelayFitter) -> None:
    """Let the neighbouring channels pull each channel's phase, if a delay describes them."""
    n = len(evidence)
    capped = np.empty(n, np.complex128)  # so that no channel outvotes the rest
    for f in range(n):
        capped[f] = evidence[f] * (2 * typical / max(math.sqrt(squared(evidence[f])), 2 * typical))
    delay = best_delay(delays, capped)
    if math.isnan(delay):
        return
    turns, totals = np.empty(n, np.complex128), np.zeros(n + 1, np.complex128)
    for f in range(n):
        turns[f] = turn_by(2 * np.pi * delay * delays.offsets[f])
    for f in range(n):
        totals[f + 1] = totals[f] + capped[f] * turns[f].conjugate()
    mean = totals[n] * (1 / n)
    width = int(min(max(_SURE / abs(mean), 7), 2 * n)) | 1
    for f in range(n):
        nearby = (totals[min(f + width // 2 + 1, n)] - totals[max(f - width // 2, 0)]) * (1 / width)
        evidence[f] += _SMOOTHNESS * unit(nearby + 0.01 * mean) * turns[f]


@helper
def _estimate(data: Weighted, state: Phases, delays: DelayFitter, antenna: int) -> np.ndarray:
    """Return numbers that have the antenna's phase in each channel, and are zero where nothing bears on it."""
    evidence = _evidence(data, state, antenna)
    sizes, n_sizes = np.empty(len(evidence)), 0
    for value in evidence:
        sizes[n_sizes] = math.sqrt(squared(value))
        n_sizes += sizes[n_sizes] > 0
    if n_sizes:
        typical = median(sizes[:n_sizes])
        state.least_evidence[0] = min(state.least_evidence[0], typical)
        _add_neighbours(evidence, typical, delays)
    return evidence


@kernel
def place(
    data: Weighted,
    state: Phases,
    delays: DelayFitter,
    antennas: np.ndarray,
    fixed: np.ndarray,
    otherwise: np.ndarray,
    estimates: bool,
) -> None:
    """Place each of these antennas in turn, or place it again against all the others.

    An antenna keeps its (N_ant, N_freq) `fixed` phasors where they are not zero.
    If it `estimates`, the others come from the data. Where nothing bears on a phase, it takes the value in `otherwise`.
    """
    data, state, delays = borrowed((data, state, delays))
    for antenna in antennas:
        if state.placed[antenna]:
            state.placed[antenna] = False
            _add_baselines(data, state, antenna, np.float32(-1))
        n_fixed = 0
        for value in fixed[antenna]:
            n_fixed += value != 0
        has_gaps = estimates and n_fixed < fixed.shape[1]
        evidence = _estimate(data, state, delays, antenna) if has_gaps else fixed[antenna]
        for f in range(len(evidence)):
            phasor = unit(evidence[f]) if fixed[antenna, f] == 0 else fixed[antenna, f]
            state.phasors[antenna, f] = phasor if phasor != 0 else otherwise[antenna, f]
        _add_baselines(data, state, antenna, np.float32(1))
        state.placed[antenna] = True
