"""Which sign of the fringes shows the known sky."""

import numpy as np

from corrcal.model.excess import chance_correlation
from corrcal.model.quality import Quality, known_median

_DECISIVE = 15.0  # in log-likelihood: unrelated skies differ by about 3
_OVER_CHANCE = 1.5


def preference(one: Quality, other: Quality, n_groups: int) -> tuple[float, float] | None:
    """Return the two trials' median correlations with the known sky if they differ beyond doubt, or else None.

    One bright source fits either sign, so what counts is the share of the power that is left unexplained.
    """
    solved = one.solved | other.solved
    first, second = (known_median(quality.sky_correlation[solved].astype(float)) for quality in (one, other))
    left = np.log(np.maximum(1 - np.maximum([first, second], 0) ** 2, 1e-7))
    decisive = n_groups * np.ptp(left) > _DECISIVE and max(first, second) > _OVER_CHANCE * chance_correlation(n_groups)
    return (first, second) if decisive else None
