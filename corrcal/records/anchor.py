"""What the solutions of later times continue, so that they run on through a whole night."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np


def nearest_gains(gains: np.ndarray, last: bool) -> np.ndarray:
    """Return each channel's first or last solve, from (N_ant, N_freq, N_times, N_feeds) with zero for a flag."""
    in_order = gains[:, :, ::-1] if last else gains
    nearest = np.asarray(in_order.any(axis=0)).argmax(axis=1)
    return np.take_along_axis(in_order, nearest[None, :, None], axis=2)[:, :, 0]


class Anchor(NamedTuple):
    """The latest phases, and whatever else a term carries from one window to the next."""

    reference: int | None = None  # the index of the antenna with zero phase
    gains: np.ndarray | None = None  # (N_ant, N_freq, N_feeds) each channel's latest solve, with zero for a flag
    of_terms: Mapping[type, Any] = MappingProxyType({})  # a tuple of arrays, by the class of the term's solution

    def after(self, gains: np.ndarray, reference: int) -> "Anchor":
        """Return the anchor that follows these (N_ant, N_freq, N_times, N_feeds) gains, which are zero if flagged."""
        if not gains.any():
            return self
        latest = nearest_gains(gains, last=True)
        if self.gains is not None:
            latest = np.where(latest.any(axis=0), latest, self.gains)
        return self._replace(reference=reference, gains=latest)
