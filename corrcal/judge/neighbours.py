"""Solves that only the rest of their band shows to be wrong."""

from dataclasses import replace

import numpy as np

from corrcal.model.excess import chance_correlation
from corrcal.model.quality import Quality, Reason

_MOSTLY_BAD = 0.6  # where this share of channels defy redundancy, the few that pass do so by chance
_GOOD_CORRELATION = 0.6  # the band's median must reach this before the known sky can judge a channel
_ASTRAY, _OVER_CHANCE = 0.5, 1.2  # a channel under half that median, and hardly above chance, points elsewhere


def across_band(quality: Quality, held: np.ndarray, n_groups: int) -> Quality:
    """`held` marks the solves whose pointing is the user's."""
    reason = quality.reason.copy()
    n_bad, n_tried = (reason == Reason.BAD_FIT).any(axis=0).sum(axis=0), (quality.n_evaluations > 0).sum(axis=0)
    reason[(reason == Reason.SOLVED) & (n_bad > _MOSTLY_BAD * n_tried)] = Reason.BAD_FIT
    correlation = np.ma.masked_invalid(quality.sky_correlation)
    typical = np.ma.median(correlation, axis=0)
    limit = np.minimum(_ASTRAY * typical, _OVER_CHANCE * chance_correlation(n_groups))
    astray = (typical > _GOOD_CORRELATION) & (correlation < limit) & ~held
    reason[(reason == Reason.SOLVED) & astray.filled(False)] = Reason.SKY_MISMATCH
    return replace(quality, reason=reason)
