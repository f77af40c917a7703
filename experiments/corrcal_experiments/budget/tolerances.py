"""Finding the level at which a fault's worst bias equals the signal, by solving again at other levels.

The search works on the logarithms of the bias over the signal, and of the fault's size over its expected size.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

WIDEST = 1e4  # times the expected size, and its inverse, between which a tolerance is sought
_CLOSE = np.log(1.2)  # a bias that is within this of the signal ends the search, and so does a range this narrow
_LONGEST_STEP = np.log(100.0)
_SLOPES = 0.5, 4.0  # between which a measured power of the size is trusted. At first it is taken as 2.
_INSIDE = 0.15  # of a range, by which a guess stays away from its ends, so that the range shrinks
_MOST_LEVELS = 9
_DIGITS = 3


@dataclass
class Search:
    """The search for one fault's tolerance under one method."""

    clean: Any  # the key's level without the fault
    expected: Any
    allows: Callable[[Any], bool]  # whether a level can be simulated
    ratios: dict[Any, float] = field(default_factory=dict)  # the worst bias over the signal, at each level so far

    def _size(self, level: Any) -> float:
        return float(np.log((level - self.clean) / (self.expected - self.clean)))

    def _level(self, size: float) -> Any:
        change = np.exp(size) * (self.expected - self.clean)
        if isinstance(self.expected, int):
            return type(self.expected)(self.clean + np.sign(change) * max(round(abs(change)), 1))
        return self.clean + float(f"{change:.{_DIGITS}g}")

    def _points(self) -> np.ndarray:
        """Return the (N, 2) logarithms of the sizes and the ratios, from the smallest size up."""
        return np.array(sorted((self._size(level), np.log(max(ratio, 1e-30))) for level, ratio in self.ratios.items()))

    def _range(self) -> np.ndarray | None:
        """Return the two points between which the bias first passes the signal, if it has been seen to."""
        points = self._points()
        first = int(np.argmax(points[:, 1] >= 0))
        return points[first - 1 : first + 1] if first else None

    def _guess(self) -> float:
        """Return the size at which the bias should equal the signal."""
        between = self._range()
        if between is not None:
            (low, below), (high, above) = between
            return float(low + (high - low) * (below / (below - above) if np.isfinite(above) else 0.5))
        points = self._points()
        nearest = points[:2] if points[0, 1] >= 0 else points[:-3:-1]
        slope = 2.0
        if len(nearest) > 1 and np.isfinite(nearest).all():
            run, rise = nearest[1] - nearest[0]
            slope = np.clip(rise / run, *_SLOPES)
        return float(nearest[0, 0] - np.clip(nearest[0, 1] / slope, -_LONGEST_STEP, _LONGEST_STEP))

    def _is_close(self) -> bool:
        points = self._points()
        between = self._range()
        nearest = between if between is not None else points[:1] if points[0, 1] >= 0 else points[-1:]
        return not isinstance(self.expected, int) and bool(np.abs(nearest[:, 1]).min() < _CLOSE)

    def next_level(self) -> Any:
        """Return the level to solve at next, or None if the search is over."""
        between = self._range()
        if self._is_close() or len(self.ratios) >= _MOST_LEVELS:
            return None
        size = np.clip(self._guess(), -np.log(WIDEST), np.log(WIDEST))
        if between is not None:
            low, high = between[:, 0]
            if isinstance(self.expected, int):
                middle = round((self._level(low) + self._level(high)) / 2)
                return None if middle in self.ratios else middle
            if high - low < _CLOSE:
                return None
            size = np.clip(size, low + _INSIDE * (high - low), high - _INSIDE * (high - low))
        allowed = self._points()[-1, 0]
        if not self.allows(self._level(size)):  # go as far as the key does
            for _ in range(16):
                half = (allowed + size) / 2
                allowed, size = (half, size) if self.allows(self._level(half)) else (allowed, half)
            size = allowed
        return None if self._level(size) in self.ratios else self._level(size)

    def result(self) -> tuple[float, str]:
        """Return the tolerance, or NaN, and any remark on it."""
        levels = sorted(self.ratios, key=self._size)
        between = self._range()
        if between is None and not self._is_close():
            if self.ratios[levels[0]] >= 1:
                return np.nan, f"none in range: the bias exceeds the signal even at {levels[0]:g}"
            return np.nan, f"none in range: the bias stays under the signal up to {levels[-1]:g}"
        if between is not None and not self._is_close():
            cause = "the bias jumps past the signal" if np.isfinite(between[1, 1]) else "the calibration fails"
            return float(self._level(between[0, 0])), f"{cause} at {self._level(between[1, 0]):g}"
        return float(self._level(self._guess())), ""
