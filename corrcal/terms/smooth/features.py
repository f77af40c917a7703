"""Sharp features in the logarithm of a gain or an autocorrelation: reflections, steps and single channels.

A feature adds a few shapes to the covariance of its row. It is added only if that lowers the row's cost by more than
chance could. The amplitudes of all features are then fitted together, with everything else that the covariance allows.
"""

from typing import NamedTuple

import numpy as np

from corrcal.terms.smooth.grid import Grid
from corrcal.terms.smooth.weights import times_hermitian

SIGNIFICANT = 20.0  # the least fall in χ² for a feature that may lie anywhere: chance gives one in a million rows
_EXPECTED = 12.0  # the same for a given shape, or a reflection in an autocorrelation, where a false one costs little
_MOST_FEATURES = 16
_OVERSAMPLING = 2
# A reflection's amplitude and phase may change by this much across the band: at first, and once its delay is refined.
_FIRST_SPREAD = 0.3
_SPREAD = 0.03
_STEP_ENDS = 3  # channels at each end of the band, where a step is no different from single channels
_LOOSE = 3.0  # times a feature's first estimate is its prior rms, so that the prior hardly shrinks it


class Feature(NamedTuple):
    kind: str  # "given", "step", "spike" or "reflection"
    place: float  # the number of a given shape, a channel, or a delay in seconds
    values: np.ndarray  # (N_freq,) complex. In a real row, a reflection's real part is what shows.


def reflection_of(grid: Grid, feature: Feature) -> tuple[float, float]:
    """Return a reflection's amplitude, and its delay in seconds."""
    envelope = feature.values * np.exp(-2j * np.pi * feature.place * grid.offsets)
    turn = np.angle(np.vdot(envelope[:-1], envelope[1:] * (np.diff(grid.slots) == 1)))
    return float(np.abs(envelope).mean()), feature.place + float(turn) / (2 * np.pi * grid.spacing)


def _reflection_shapes(grid: Grid, delay: float, spread: float) -> np.ndarray:
    """Return a wave times the first terms of a Taylor series across the band."""
    envelopes = np.vander(spread * grid.places, 4, increasing=True).T / np.array([[1], [1], [2], [6]])
    return np.asarray(envelopes * np.exp(2j * np.pi * delay * grid.offsets))


class Precision(NamedTuple):
    """A precision Q, with the information t†Qt that it gives on each trial shape t."""

    matrix: np.ndarray
    information: dict[str, np.ndarray]

    @classmethod
    def of(cls, grid: Grid, matrix: np.ndarray) -> "Precision":
        # A step's information is the sum over a corner of the matrix, which grows by a row and a column at a time.
        borders = 2 * np.triu(matrix.real).sum(axis=1) - matrix.diagonal().real
        of_steps = np.abs(np.cumsum(borders[::-1])[::-1])
        of_waves = grid.sensitivity(matrix, _OVERSAMPLING)
        return cls(matrix, {"reflection": of_waves, "step": of_steps, "spike": matrix.diagonal().real})


class RowFit:
    """A row with the precision Q, and the shapes that have been added to its covariance.

    With them its precision is Q − Σ z z†, and only the few vectors z are formed.
    """

    def __init__(self, grid: Grid, row: np.ndarray, precision: Precision, given: np.ndarray | None = None) -> None:
        """`row` is zero where Q is. `given` are (n, N_freq) shapes that are tried beside the usual features."""
        self._grid = grid
        self._precision = precision.matrix
        self._given = np.zeros((0, len(row))) if given is None else given
        self._is_real = np.isrealobj(row)
        self._removed = np.zeros((0, len(row)), np.result_type(row, precision.matrix))
        self._row = row
        self._weighted_row = self.weighted(row)
        of_given = (self.weighted(self._given) * self._given.conj()).real.sum(axis=1)
        self._at_first = {"given": of_given, **precision.information}
        self._information = dict(self._at_first)
        self._found: list[tuple[str, float, np.ndarray]] = []

    def weighted(self, rows: np.ndarray) -> np.ndarray:
        """Return these rows times the present precision."""
        return np.asarray(times_hermitian(rows, self._precision) - (rows @ self._removed.conj().T) @ self._removed)

    def _products(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return t†r for every trial shape t, and each of these rows r."""
        return {
            "given": rows @ self._given.conj().T,
            "reflection": self._grid.transform(rows, _OVERSAMPLING),
            "step": np.cumsum(rows[..., ::-1], axis=-1)[..., ::-1],
            "spike": rows,
        }

    def add(self, shapes: np.ndarray) -> None:
        """Add (n, N_freq) shapes to the covariance, each with an amplitude of unit variance."""
        if self._is_real and np.iscomplexobj(shapes):
            shapes = np.vstack([shapes.real, shapes.imag])
        weighted = self.weighted(shapes)
        values, vectors = np.linalg.eigh(shapes.conj() @ weighted.T)
        removed = (vectors / np.sqrt(1 + np.maximum(values, 0))).T @ weighted
        self._removed = np.vstack([self._removed, removed])
        self._weighted_row = self._weighted_row - (removed.conj() @ self._row) @ removed
        for kind, products in self._products(removed).items():
            left = self._information[kind] - (products.real**2 + products.imag**2).sum(axis=0)
            self._information[kind] = np.maximum(left, 1e-6 * self._at_first[kind])  # rounding must leave some

    def subtract(self, values: np.ndarray) -> None:
        """Take out of the row a part that is known by other means."""
        if values.any():
            self._row = self._row - values
            self._weighted_row = self.weighted(self._row)

    def keep_features(self, earlier: "RowFit") -> None:
        """Add the reflections and steps that an earlier fit of this row found."""
        for (kind, place, shapes), feature in zip(earlier._found, earlier.features(), strict=True):  # noqa: SLF001
            if kind == "reflection":
                amplitude, place = reflection_of(self._grid, feature)
                if amplitude**2 * self._at_first[kind].max() < 1:  # others have taken its place
                    continue
                shapes = _LOOSE * amplitude * _reflection_shapes(self._grid, place, _SPREAD)
            if kind != "spike":
                self._found.append((kind, place, shapes))
        if self._found:
            self.add(np.vstack([shapes for _, _, shapes in self._found]))

    def in_channels(self) -> tuple[np.ndarray, np.ndarray]:
        """Return Qr, and its expected variance."""
        return self._weighted_row, self._information["spike"]

    def power(self) -> np.ndarray:
        """Return the power that is left at each delay, over the power that is expected."""
        waves = self._grid.transform(self._weighted_row)
        return np.abs(waves) ** 2 / self._information["reflection"][::_OVERSAMPLING]

    def _shapes(self, kind: str, index: int) -> tuple[float, np.ndarray]:
        grid = self._grid
        channels = np.arange(len(grid.slots))
        if kind == "reflection":
            delay = float(np.fft.fftfreq(len(self._information[kind]), grid.spacing)[index])
            delay = abs(delay) if self._is_real else delay
            return delay, _reflection_shapes(grid, delay, _FIRST_SPREAD)
        if kind == "given":
            return index, self._given[index : index + 1]
        return index, 1.0 * np.array([channels >= index if kind == "step" else channels == index])

    def find_features(self, shortest_delay: float) -> None:
        """Add the most significant feature until none is left. No reflection is sought at a shorter delay."""
        delays = np.fft.fftfreq(len(self._information["reflection"]), self._grid.spacing)
        known = self._precision.diagonal() != 0
        n_before = np.cumsum(known) - known
        may_step = known & (n_before >= _STEP_ENDS) & (n_before <= known.sum() - _STEP_ENDS)
        # A real amplitude passes a given χ² by chance more often than a complex one.
        limit = SIGNIFICANT * (2 if self._is_real else 1)
        worth = {
            "given": 1 / _EXPECTED,
            "reflection": (np.abs(delays) >= shortest_delay) / (_EXPECTED if self._is_real else SIGNIFICANT),
            "step": may_step / limit,
            "spike": known / limit,
        }
        while len(self._found) < _MOST_FEATURES:
            scores = self._products(self._weighted_row)
            merits = {
                kind: worth[kind] * np.abs(scores[kind]) ** 2 / (self._information[kind] + 1e-300) for kind in scores
            }
            kind = max(merits, key=lambda kind: merits[kind].max(initial=0))
            if not merits[kind].max(initial=0) > 1:
                break
            index = int(merits[kind].argmax())
            place, shapes = self._shapes(kind, index)
            shapes = shapes * _LOOSE * abs(scores[kind][index]) / self._information[kind][index]
            self.add(shapes)
            self._found.append((kind, place, shapes))

    def features(self) -> list[Feature]:
        weighted = self._weighted_row
        return [Feature(kind, place, (shapes.conj() @ weighted) @ shapes) for kind, place, shapes in self._found]

    def variance(self, prior: np.ndarray, at_first: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """Return each channel's posterior variance of a part of the row.

        That part has the covariance `prior`, and also these added shapes and every feature but the spikes.
        `at_first` is its variance before any shape was added, which rows share if they share Q.
        """
        shapes = np.vstack([shapes, *(shapes for kind, _, shapes in self._found if kind != "spike")])
        weighted = self.weighted(shapes)
        left = shapes - 2 * times_hermitian(weighted, prior) - (weighted @ shapes.conj().T) @ shapes
        of_removed = (np.abs(times_hermitian(self._removed, prior)) ** 2).sum(axis=0)
        return np.maximum(at_first + of_removed + (left * shapes.conj()).real.sum(axis=0), 0)


def total(grid: Grid, features: list[Feature], *kinds: str) -> np.ndarray:
    """Return the sum of the features of these kinds."""
    return sum((feature.values for feature in features if feature.kind in kinds), np.zeros(len(grid.slots), complex))
