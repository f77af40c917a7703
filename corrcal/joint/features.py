"""Sharp features in the logarithm of a gain or an autocorrelation: reflections, steps and single channels."""

from dataclasses import dataclass, field, replace

import numpy as np

from corrcal.joint.spectra import Grid, without, zeroed

SHORTEST_CABLE = 150e-9  # what comes sooner is the dish, or the bandpass
_OVERSAMPLING = 4
MOST_LINES, _MOST_STEPS, _MOST_ROUNDS = 8, 4, 24
_MOST_ITERATIONS, _SETTLED = 25, 0.05  # the second is a fall in χ²
_RARER = 2.0  # steps and spikes need this much more, since errors are not quite Gaussian
_STRONGEST = 0.95  # a reflection has less than the signal's amplitude
_STEP_ENDS = 3  # channels at each end of the band, where a step is no different from single channels


@dataclass(frozen=True, eq=False)
class Features:
    delays: np.ndarray = field(default_factory=lambda: np.zeros(0))
    amplitudes: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))  # in the middle of the band
    steps: tuple[int, ...] = ()  # the first channel after each
    heights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    spikes: tuple[int, ...] = ()

    def waves(self, grid: Grid) -> np.ndarray:
        return np.exp(2j * np.pi * np.outer(self.delays, grid.offsets))

    def lines(self, grid: Grid) -> np.ndarray:
        """(N_lines, N_freq) ln(1 + a exp(2πiντ)). A sum of waves would lack its square, which aliases."""
        return np.log1p(self.amplitudes[:, None] * self.waves(grid))

    def stairs(self, n: int) -> np.ndarray:
        return np.asarray(np.arange(n) >= np.array(self.steps, int)[:, None], float)

    def values(self, grid: Grid, real: bool = False) -> np.ndarray:
        total = self.lines(grid).sum(axis=0) + self.heights @ self.stairs(len(grid.slots))
        return np.asarray(total.real if real else total)


def _cost(grid: Grid, data: np.ndarray, precision: np.ndarray, found: Features) -> tuple[float, np.ndarray]:
    """χ², and the precision times what is left."""
    left = data - found.values(grid, np.isrealobj(data))
    return float(np.vdot(left, pulls := precision @ left).real), pulls


def _refined(grid: Grid, data: np.ndarray, precision: np.ndarray, found: Features) -> Features:
    """Levenberg and Marquardt's fit of all the parameters together."""
    n, stairs, damping = len(found.delays), found.stairs(len(data)), 1e-9
    cost, pulls = _cost(grid, data, precision, found)
    for _ in range(_MOST_ITERATIONS if n or found.steps else 0):
        waves = found.waves(grid)
        slopes = waves / (1 + found.amplitudes[:, None] * waves)
        turns = 2j * np.pi * grid.offsets * grid.resolution * found.amplitudes[:, None] * slopes
        columns = np.vstack([slopes, 1j * slopes, turns, stairs, 1j * stairs])
        columns = np.ascontiguousarray(columns.real) if np.isrealobj(data) else columns
        normal, gradient = (columns.conj() @ precision @ columns.T).real, (columns.conj() @ pulls).real
        step = np.linalg.solve(normal + np.diag(damping * normal.diagonal() + 1e-30), gradient)
        if step @ gradient < _SETTLED * max(1, 30 * cost / len(data) - 100):
            break
        first, second, shift = step[: 3 * n].reshape(3, n)
        amplitudes = found.amplitudes + first + 1j * second
        trial = replace(
            found,
            delays=found.delays + shift.clip(-0.5, 0.5) * grid.resolution,
            amplitudes=amplitudes / np.maximum(np.abs(amplitudes) / _STRONGEST, 1),
            heights=found.heights + np.array([1, 1j]) @ step[3 * n :].reshape(2, -1),
        )
        if (tried := _cost(grid, data, precision, trial))[0] < cost:
            found, (cost, pulls), damping = trial, tried, damping / 10
        else:
            damping = max(10 * damping, 1e-3)
    return found


def find_features(
    grid: Grid,
    data: np.ndarray,
    precision: np.ndarray,
    threshold: float,
    most: int = MOST_LINES,
    shortest: float = SHORTEST_CABLE,
) -> tuple[Features, np.ndarray]:
    """Adds whichever stands out most, until none has `threshold` times the power that `precision` expects.

    `data` may be real, and NaN marks a gap. Also returns the precision without the gaps and spikes.
    """
    real, found, gaps = np.isrealobj(data), Features(), np.isnan(data)
    precision, data = without(precision, gaps), zeroed(data)
    delays = np.fft.fftfreq(_OVERSAMPLING * len(grid.delays), grid.spacing)
    sought = (delays if real else np.abs(delays)) > max(shortest, 1.5 * grid.resolution)
    if real:  # there a wave and its mirror image cannot be told apart
        sought &= delays < delays.max() - grid.resolution / 2
    scales = None
    for _ in range(_MOST_ROUNDS):
        if scales is None:
            after = precision[::-1, ::-1].real.cumsum(axis=0).cumsum(axis=1).diagonal()[::-1]
            scales = grid.sensitivity(precision, _OVERSAMPLING), after, precision.diagonal().real
        pulls = _cost(grid, data, precision, found)[1]
        sums = grid.transform(pulls, _OVERSAMPLING), pulls[::-1].cumsum()[::-1], pulls
        lines, steps, spikes = (
            np.abs(one) ** 2 / np.where(scale > 0, scale, np.inf) for one, scale in zip(sums, scales, strict=True)
        )
        chance = max(np.median(lines[sought]) / np.log(2), 1) if sought.any() else 1
        apart = np.abs(np.subtract.outer(delays, found.delays)).min(axis=1, initial=np.inf) > 0.15 * grid.resolution
        lines *= sought & apart & (len(found.delays) < most)
        steps[:_STEP_ENDS] = steps[1 - _STEP_ENDS :] = steps[list(found.steps)] = 0
        steps *= len(found.steps) < _MOST_STEPS
        # What each would take off χ², as for complex data.
        gains = np.array([lines.max(), steps.max() / (1 + real), spikes.max() / (1 + real)])
        significant = gains > threshold * np.array([chance, _RARER, _RARER])
        if not significant.any():
            break
        kind = (gains * significant).argmax()
        if kind == 0:
            peak = lines.argmax()
            size = (1 + real) * sums[0][peak] / scales[0][peak]
            size *= np.exp(1j * np.pi * delays[peak] * (grid.n_slots - 1) * grid.spacing) / max(
                abs(size) / _STRONGEST, 1
            )
            found = replace(
                found, delays=np.append(found.delays, delays[peak]), amplitudes=np.append(found.amplitudes, size)
            )
        elif kind == 1:
            found = replace(found, steps=(*found.steps, int(steps.argmax())), heights=np.append(found.heights, 0))
        elif gaps.sum() + len(found.spikes) < len(data) / 2:
            found = replace(found, spikes=(*found.spikes, int(spikes.argmax())))
            precision, scales = without(precision, np.arange(len(data)) == found.spikes[-1]), None
        found = _refined(grid, data, precision, found)
    return found, precision
