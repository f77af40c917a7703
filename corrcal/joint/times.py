"""Many integrations as one steady spectrum, and a slow drift of each antenna's amplitude, phase and delay."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from corrcal.joint.spectra import Grid, filled, projected, zeroed
from corrcal.model.delays import DelayFitter, unit
from corrcal.model.windows import quantile

_CHANGING = 60e-9  # out to this delay, the sky and the errors that it causes differ between times
_JUMP = 7.0  # times the usual change from one time to the next


class Steady(NamedTuple):
    mean: np.ndarray  # (N_ant, N_freq), NaN where no time has data
    counts: np.ndarray


def changing(grid: Grid) -> np.ndarray:
    """The basis of what may differ between times."""
    return grid.slow_basis(_CHANGING)[:, : max(len(grid.slots) // 3, 1)]


def ramps(grid: Grid, gains: np.ndarray) -> np.ndarray:
    """(N_ant, N_freq) phases of the cables' delays. NaN marks a flag in `gains`."""
    fitter = DelayFitter(grid.offsets)
    found = (fitter.ramp(unit(zeroed(row))) for row in gains)
    return np.array([0 * grid.offsets if ramp is None else ramp - ramp.mean() for ramp in found])


def logarithms(grid: Grid, gains: np.ndarray) -> np.ndarray:
    """Phases are unwrapped along their delay and a smooth fit, which noise cannot make slip."""
    gains = gains * np.exp(-1j * (ramp := ramps(grid, gains)))
    guide = np.angle(projected(unit(zeroed(gains)) + 0 * gains, changing(grid)))
    return np.asarray(np.log(gains * np.exp(-1j * guide)) + 1j * (np.unwrap(guide) + ramp))


def inpainted(departures: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """(N_ant, N_freq) with the gaps filled as errors of that precision suggest; zero without any data."""
    gaps, out = np.isnan(departures), zeroed(departures)
    for antenna in np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1)):
        out[antenna] = filled(departures[antenna], precision)
    return out


class Inpainter(NamedTuple):
    """What is known of one time's departure from the steady log gains."""

    precision: np.ndarray  # of an antenna's
    modes: np.ndarray  # (3, N_ant) in which all antennas depart together, as they do in the overall phase

    def split(self, departures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The antennas' own, with their gaps filled; and what they share, which an absent antenna would have too."""
        present, shared = ~np.isnan(departures).all(axis=1), np.zeros(departures.shape, complex)
        shapes = np.vstack([self.modes, np.full(len(present), 1j)])
        fit = np.linalg.pinv((shapes[:, present].conj() @ shapes[:, present].T).real, 1e-6, hermitian=True)
        for _ in range(4 if np.isnan(departures[present]).any() else 1):
            own = inpainted(departures - shared, self.precision)
            shared += (more := shapes.T @ fit @ (shapes.conj() @ own).real)
        return own - more * present[:, None], shared


def steady(grid: Grid, read: Callable[[int], np.ndarray], n_times: int, inpainter: Inpainter | None = None) -> Steady:
    """The mean of the (N_ant, N_freq) logarithms that `read` gives for each time.

    Each time's smooth departure is taken out first, or a channel that one time lacks would stand out. Log gains come
    with an `inpainter`, which does that more finely.
    """
    basis, mean = changing(grid), None
    for _ in range(4 if n_times > 1 else 1):
        total, counts, level, seen, common = np.zeros(()), np.zeros((), int), np.zeros(()), np.zeros(()), np.zeros(())
        for logs in map(read, range(n_times)):
            known, departures = ~np.isnan(logs), logs if mean is None else logs - mean
            # A time that has little of the band says nothing sure of its own shape.
            weight, counts = known.mean(axis=1, keepdims=True) ** 8, counts + known
            if mean is None or inpainter is None:
                offset = projected(departures, basis)
                total = total + zeroed(departures - offset)
            else:  # whole turns of phase must not pass for a slope
                drifted = zeroed(drift_terms(grid, departures)) @ drift_shapes(grid)
                own, shared = inpainter.split(departures - drifted)
                offset, common = own + drifted, common + shared / n_times
            level, seen = level + weight * offset, seen + weight
        change = np.where(counts > 0, total / np.maximum(counts, 1) + level / np.maximum(seen, 1e-300) + common, np.nan)
        mean = change if mean is None else mean + change
    assert mean is not None
    return Steady(mean, counts)


def drift_shapes(grid: Grid) -> np.ndarray:
    """(3, N_freq) log gains of an amplitude, a phase and a delay, each with an rms of 1."""
    slope = grid.offsets - grid.offsets.mean()
    return np.array([1 + 0 * slope, 1j + 0 * slope, 1j * slope / (slope.std() or 1)])


def drift_terms(grid: Grid, departures: np.ndarray) -> np.ndarray:
    """(N_ant, 3) fits of those shapes; NaN for an antenna without data."""
    known, shapes = ~np.isnan(departures), drift_shapes(grid)
    normal = np.einsum("pf,qf,af->apq", shapes.conj(), shapes, known, optimize=True).real + 1e-6 * np.eye(3)
    terms = np.linalg.solve(normal, (zeroed(departures) @ shapes.conj().T).real[..., None])[..., 0]
    return np.where(known.any(axis=1, keepdims=True), terms, np.nan)


def _smoother(seconds: np.ndarray, scale: float) -> np.ndarray:
    """The matrix of a local straight line, with Gaussian weights."""
    apart = np.subtract.outer(seconds, seconds) / scale
    weights = np.exp(-2 * apart**2)
    sums = [(weights * apart**power).sum(axis=1, keepdims=True) for power in range(3)]
    weights *= sums[2] + 1e-12 - apart * sums[1]
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


class Drift(NamedTuple):
    terms: np.ndarray  # (N_times, N_ant, 3)
    noise: np.ndarray  # (N_times, N_ant) the share of one time's variance that they keep
    jumped: np.ndarray  # (N_ant,) whether it changes faster than the time scale, and so is followed


def follow(terms: np.ndarray, seconds: np.ndarray, scale: float, least: np.ndarray) -> Drift:
    """Smooths each antenna's terms between its jumps. `least` (N_ant,) is the scatter that noise alone gives them."""
    terms, n = terms.copy(), terms.shape[1]
    # The overall phase and delay are arbitrary, and are the reference antenna's.
    centre = np.angle(np.nansum(np.exp(1j * terms[..., 1]), axis=1, keepdims=True))
    terms[..., 1] = np.angle(np.exp(1j * (terms[..., 1] - centre)))
    terms[..., 1:] -= quantile(terms[..., 1:].swapaxes(1, 2))[:, None]
    present = [np.flatnonzero(~np.isnan(terms[:, antenna, 0])) for antenna in range(n)]
    for antenna, times in enumerate(present):
        terms[times, antenna, 1] = np.unwrap(terms[times, antenna, 1])
    changes = [np.diff(terms[times, antenna], axis=0) for antenna, times in enumerate(present)]
    usual = np.median(np.abs(np.vstack(changes)), axis=0) if any(map(len, changes)) else np.zeros(3)
    noise, jumped, smoothers = np.ones(terms.shape[:2]), np.zeros(n, bool), {}
    for antenna, times in enumerate(present):
        limit = _JUMP * np.maximum(usual, least[antenna])
        breaks = np.flatnonzero((np.abs(changes[antenna]) > limit).any(axis=1)) + 1
        jumped[antenna] = len(breaks) > 0
        for start, stop in pairwise([0, *breaks, len(times)]):
            if stop > start:
                own = times[start:stop]
                if (key := own.tobytes()) not in smoothers:
                    smoothers = {key: _smoother(seconds[own], scale)}
                smooth = smoothers[key] @ terms[own, antenna]
                if (np.abs(smooth - terms[own, antenna]) > limit).any():
                    jumped[antenna] = True
                else:
                    terms[own, antenna], noise[own, antenna] = smooth, (smoothers[key] ** 2).sum(axis=1)
    return Drift(zeroed(terms), noise, jumped)


def delay_power(grid: Grid, gains: np.ndarray, late: float) -> np.ndarray:
    """(N_ant, N_delays) of one time's gains about their own delays, over each one's peak, in order of delay.

    `late` is the sign of the echoes' delays.
    """
    logs = logarithms(grid, gains * np.exp(-1j * ramps(grid, gains)))
    smooth = projected(logs, changing(grid))
    # The reference antenna's echoes are in every phase. The array's mean phase is the one that makes its echoes late.
    rough = zeroed(logs - smooth)
    rough -= 1j * rough.imag.sum(axis=0) / np.maximum((~np.isnan(logs)).sum(axis=0), 1) * ~np.isnan(logs)
    shared = grid.transform(rough.real.sum(axis=0) / np.maximum((~np.isnan(logs)).sum(axis=0), 1))
    rough += 1j * np.fft.ifft(shared * np.sign(late * grid.delays))[grid.slots].imag
    power = grid.periodogram(np.exp(smooth + rough), 12.0)
    power = np.where(np.isnan(logs).all(axis=1, keepdims=True), np.nan, power / power.max(axis=1, keepdims=True))
    return np.asarray(np.fft.fftshift(power, axes=1))
