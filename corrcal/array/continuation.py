"""Choosing each solution's free phases so that it continues its neighbours in time and frequency.

Each step needs the one before, so this is compiled. Arrays are (N_times, N_freq, N_ant).
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from corrcal.array.degeneracies import degeneracies
from corrcal.array.groups import Groups
from corrcal.core.kernels.algebra import eigen, turn_by, unit
from corrcal.core.kernels.degeneracies import add_scaled, assign, dot
from corrcal.core.kernels.jit import borrowed, helper, inlined, inner_loop, kernel

_MEMORY = 0.9  # of the running estimate of each antenna's turn from one channel to the next
_ALIGNED = 0.8  # the coherence of a solution with its prediction, below which their slopes may differ by a wrap
_SEARCH_STEP = 0.8  # radians at the core's edge between the slopes that are tried; a fit then refines the best
_MOST_SLOPES, _AT_ONCE = 300, 32  # the compiled loop is quickest on a multiple of the second
_ADJACENT = 1.5  # channel spacings


class FreePhases(NamedTuple):
    """The phases that may be added to a solution. Without `directions`, only the overall phase may."""

    directions: np.ndarray  # (p, N_ant) orthonormal
    lattice: np.ndarray  # (2, N_ant) the antennas' places east and north in the nearest redundant array
    is_core: np.ndarray  # (N_ant,) the antennas near the middle, whose phases wrap last
    slopes: np.ndarray  # (S,) radians a metre that the search tries, in each of the two
    turns: np.ndarray  # (2, 2, N_ant, S) cos and sin of the angle that takes each out of an antenna's phase
    latest: np.ndarray  # (N_ant,) the phases that were found last, which the next solution often needs too
    # The least-squares fits of the last two sets of antennas, which most solutions share:
    masks: np.ndarray  # (2, N_ant)
    inverses: np.ndarray  # (2, p, p)


def overall_phase(n_antennas: int) -> FreePhases:
    """Return the freedom to add one phase to all antennas, and no slopes."""
    return FreePhases(
        directions=np.zeros((0, n_antennas)),
        lattice=np.zeros((0, n_antennas)),
        is_core=np.zeros(n_antennas, bool),
        slopes=np.zeros(0),
        turns=np.zeros((0, 0, 0, 0), np.float32),
        latest=np.zeros(n_antennas),
        masks=np.zeros((2, n_antennas), bool),
        inverses=np.zeros((2, 0, 0)),
    )


@lru_cache(1)
def _all_free_phases(groups: Groups) -> FreePhases:
    directions = np.ascontiguousarray(degeneracies(groups)[1])
    lattice = directions.T @ (directions @ (groups.positions[:, :2] - groups.positions[:, :2].mean(axis=0)))
    radius = np.linalg.norm(lattice - np.median(lattice, axis=0), axis=1)
    is_core = radius <= np.percentile(radius, 75)
    limit = 1.2 * 2 * np.pi / groups.lengths.min()
    n_slopes = min(2 * limit * radius[is_core].max() / _SEARCH_STEP, _MOST_SLOPES)
    slopes = np.linspace(-limit, limit, _AT_ONCE * int(n_slopes // _AT_ONCE + 1), endpoint=False)
    lattice = np.ascontiguousarray(lattice.T)
    angles = -lattice[..., None] * slopes
    return overall_phase(len(radius))._replace(
        directions=directions,
        lattice=lattice,
        is_core=is_core,
        slopes=slopes,
        turns=np.array([np.cos(angles), np.sin(angles)], np.float32),
    )


def all_free_phases(groups: Groups) -> FreePhases:
    """Return every phase that redundancy leaves free."""
    free = _all_free_phases(groups)
    n_free = len(free.directions)
    return free._replace(latest=free.latest.copy(), masks=free.masks.copy(), inverses=np.zeros((2, n_free, n_free)))


@inlined
def _angle(value: complex) -> float:
    return math.atan2(value.imag, value.real)


@inner_loop
def _add_product(
    real: np.ndarray, imag: np.ndarray, x: np.float32, y: np.float32, cosines: np.ndarray, sines: np.ndarray
) -> None:
    for j in range(len(real)):
        real[j] += x * cosines[j] - y * sines[j]
    for j in range(len(imag)):
        imag[j] += x * sines[j] + y * cosines[j]


@helper
def _search_slope(free: FreePhases, ratio: np.ndarray, phases: np.ndarray) -> None:
    """Fill `phases` with the slope on the grid at which the core's ratios add up best."""
    n_slopes = len(free.slopes)
    cosines, sines = free.turns[0], free.turns[1]
    real, imag = np.empty(n_slopes, np.float32), np.empty(n_slopes, np.float32)
    best, east, north = -1.0, 0, 0
    for i in range(n_slopes):
        for j in range(n_slopes):
            real[j] = imag[j] = 0
        for antenna in range(len(ratio)):
            if free.is_core[antenna] and ratio[antenna] != 0:
                turned = ratio[antenna] * complex(cosines[0, antenna, i], sines[0, antenna, i])
                x, y = np.float32(turned.real), np.float32(turned.imag)
                _add_product(real, imag, x, y, cosines[1, antenna], sines[1, antenna])
        for j in range(n_slopes):
            if real[j] ** 2 + imag[j] ** 2 > best:
                best, east, north = real[j] ** 2 + imag[j] ** 2, i, j
    add_scaled(phases, free.slopes[east], free.lattice[0])
    add_scaled(phases, free.slopes[north], free.lattice[1])


@helper
def _fit_phases(free: FreePhases, angles: np.ndarray, used: np.ndarray, slot: int, phases: np.ndarray) -> None:
    """Add to `phases` the free ones that best fit what they leave of the `used` antennas' `angles`."""
    p, n = free.directions.shape
    inverse, n_changed = free.inverses[slot], 0
    for antenna in range(n):
        n_changed += used[antenna] != free.masks[slot, antenna]
        free.masks[slot, antenna] = used[antenna]
    if n_changed:
        normal = np.zeros((p, p))
        for i in range(p):
            for j in range(p):
                inverse[i, j] = 0.0
                for antenna in range(n):
                    normal[i, j] += free.directions[i, antenna] * free.directions[j, antenna] * used[antenna]
        values, vectors = eigen(normal)
        for k in range(p):
            for i in range(p if values[k] > 1e-12 else 0):
                add_scaled(inverse[i], vectors[k, i] / values[k], vectors[k])
    residuals, projections = np.empty(n), np.empty(p)
    for antenna in range(n):
        residual = angles[antenna] - phases[antenna]
        residuals[antenna] = (residual - 2 * np.pi * np.rint(residual / (2 * np.pi))) * used[antenna]
    for i in range(p):
        projections[i] = dot(free.directions[i], residuals)
    for i in range(p):
        add_scaled(phases, dot(inverse[i], projections), free.directions[i])


@kernel
def free_part(free: FreePhases, ratio: np.ndarray, only_overall: bool | np.bool_) -> np.ndarray:
    """Return the (N_ant,) free phases that best explain these phasors, of which those that are zero do not count."""
    n = len(ratio)
    phases, total, n_seen, n_in_core = np.zeros(n), 0j, 0, 0
    for antenna in range(n):
        total += ratio[antenna]
        n_seen += ratio[antenna] != 0
        n_in_core += ratio[antenna] != 0 and free.is_core[antenna]
    has_slopes = len(free.directions) > 0 and not only_overall and n_seen > 0
    if has_slopes:
        if abs(total) < _ALIGNED * n_seen:
            total = 0j
            for antenna in range(n):
                total += ratio[antenna] * turn_by(-free.latest[antenna])
            if abs(total) < _ALIGNED * n_seen:
                _search_slope(free, ratio, phases)
            else:
                add_scaled(phases, 1.0, free.latest)
        total = 0j
        for antenna in range(n):
            if free.is_core[antenna] or not n_in_core:
                total += ratio[antenna] * turn_by(-phases[antenna])
    overall = _angle(total)
    for antenna in range(n):
        phases[antenna] += overall
    if has_slopes:
        angles, used = np.empty(n), np.empty(n, np.bool_)
        for antenna in range(n):
            angles[antenna] = _angle(ratio[antenna])
        for step in range(3):  # the core goes first, and tells on which turn the other antennas lie
            for antenna in range(n):
                used[antenna] = ratio[antenna] != 0 and (step > 0 or free.is_core[antenna])
            _fit_phases(free, angles, used, min(step, 1), phases)
        assign(free.latest, 1.0, phases)
    return phases


def free_parts(free: FreePhases, ratios: np.ndarray) -> np.ndarray:
    """Return the `free_part` of each row of (N, N_ant) phasors."""
    return np.array([free_part(free, row, False) for row in np.ascontiguousarray(ratios)])


@helper
def _follow(free: FreePhases, phasors: np.ndarray, prediction: np.ndarray, only_overall: bool | np.bool_) -> None:
    """Turn one solution's `phasors` so that they continue the `prediction`. Both are zero for a flag."""
    ratio = np.empty(len(phasors), np.complex128)
    for antenna in range(len(phasors)):
        ratio[antenna] = phasors[antenna] * prediction[antenna].conjugate()
    phases = free_part(free, ratio, only_overall)
    for antenna in range(len(phasors)):
        phasors[antenna] *= turn_by(-phases[antenna])


@helper
def _along_time(free: FreePhases, phasors: np.ndarray, solved: np.ndarray, done: np.ndarray) -> None:
    n_times, n_channels = solved.shape
    for channel in range(n_channels):
        for first, stop, step in ((0, n_times, 1), (n_times - 1, -1, -1)):
            before = -1
            for time in range(first, stop, step):
                if not solved[time, channel]:
                    continue
                if before >= 0 and done[before, channel] and not done[time, channel]:
                    _follow(free, phasors[time, channel], phasors[before, channel], np.bool_(False))
                    done[time, channel] = True
                before = time


@helper
def _along_frequency(
    free: FreePhases, phasors: np.ndarray, solved: np.ndarray, done: np.ndarray, places: np.ndarray, step: int
) -> None:
    """Go through one time's channels, up or down. `places` are their frequencies in units of the least spacing."""
    n_channels, n = phasors.shape
    latest = np.zeros(n, np.complex128)  # each antenna's last phasor
    seen_at = np.zeros(n)  # the place of that
    turn = np.zeros(n, np.complex128)  # its change of phase from one channel to the next
    prediction = np.empty(n, np.complex128)
    has_begun = knows_delays = False
    for channel in range(0 if step > 0 else n_channels - 1, n_channels if step > 0 else -1, step):
        if not (solved[channel] and (has_begun or done[channel])):
            continue
        has_begun = True
        if not done[channel]:
            for antenna in range(n):
                steps = np.rint(abs(places[channel] - seen_at[antenna]))
                change = unit(turn[antenna]) if knows_delays else 1 + 0j
                if steps != 1 and change != 0:
                    change = turn_by(steps * _angle(change))
                prediction[antenna] = latest[antenna] * change
            _follow(free, phasors[channel], prediction, not knows_delays)  # without delays, only the overall phase can
            done[channel] = True
        for antenna in range(n):
            phasor = phasors[channel, antenna]
            if phasor != 0:
                if abs(places[channel] - seen_at[antenna]) < _ADJACENT:
                    turn[antenna] = _MEMORY * turn[antenna] + phasor * latest[antenna].conjugate()
                    knows_delays |= turn[antenna] != 0
                latest[antenna], seen_at[antenna] = phasor, places[channel]


@kernel
def continue_phases(
    free: FreePhases, phasors: np.ndarray, solved: np.ndarray, done: np.ndarray, places: np.ndarray
) -> None:
    """Turn each solution's `phasors` by free phases, so that it continues one that is `done`.

    `solved` and `done` are (N_times, N_freq), and `places` are the frequencies in units of their least spacing.
    A time of which nothing can be continued keeps its first channel as it is.
    """
    free, phasors = borrowed((free, phasors))
    _along_time(free, phasors, solved, done)
    for time in range(len(done)):
        first, n_done, n_solved = -1, 0, 0
        for channel in range(len(places) - 1, -1, -1):
            if solved[time, channel]:
                first, n_done, n_solved = channel, n_done + done[time, channel], n_solved + 1
        if n_done < n_solved:
            done[time, first] |= not n_done
            for step in (1, -1):
                _along_frequency(free, phasors[time], solved[time], done[time], places, step)
            _along_time(free, phasors, solved, done)
