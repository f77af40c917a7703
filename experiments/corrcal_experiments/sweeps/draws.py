"""Settings that each trial draws for itself, as the table [random] of a sweep file gives them."""

import math
import zlib
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

_DIGITS = 3  # of a drawn number, so that it can be typed again from the table of trials
_NEEDS = {"reflection_drift": "reflection"}  # a key that is absent whenever the other is, since it acts on that


class Draw(BaseModel):
    """How one key is drawn: evenly from a `range` or from some `values`, in a share of the trials."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    range: tuple[int | float, int | float] | None = None
    log: bool = False  # whether the range is even in the logarithm
    values: list[Any] | None = Field(default=None, min_length=1)
    chance: float = Field(default=1.0, ge=0, le=1)

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.range is None) == (self.values is None):
            raise ValueError("give either range = [LOW, HIGH] or values = [...]")
        if self.range and self.range[0] > self.range[1]:
            raise ValueError("the lower end of the range comes first")
        if self.log and not (self.range and self.range[0] > 0):
            raise ValueError("log needs a range above zero")
        return self

    @property
    def extremes(self) -> list[Any]:
        """The values, or the two ends of the range."""
        return self.values or list(self.range or ())

    def value(self, place: float) -> Any:
        """Return the value at this place from 0 to 1. A range between whole numbers gives a whole number."""
        if self.values:
            return self.values[int(place * len(self.values))]
        low, high = self.extremes
        is_whole = isinstance(low, int) and isinstance(high, int)
        top = high + is_whole
        value = low * (top / low) ** place if self.log else low + place * (top - low)
        return math.floor(value) if is_whole else min(max(float(f"{value:.{_DIGITS}g}"), low), high)


def drawn(draws: Mapping[str, Draw], base: Mapping[str, Any], seed: int, trial: int) -> dict[str, Any]:
    """Return the keys that are present in this trial, with their values. The others keep those of the `base`.

    Each key has its own random numbers, so adding one changes no other.
    """
    settings = {}
    for key, draw in draws.items():
        presence, place = np.random.default_rng([seed, 22, trial, zlib.crc32(key.encode())]).random(2).tolist()
        if presence < draw.chance:
            settings[key] = draw.value(place)
    given = {**base, **settings}
    return {key: value for key, value in settings.items() if key not in _NEEDS or given.get(_NEEDS[key])}
