"""Which sign of the fringes shows the known sky."""

import numpy as np

from corrcal.array.windows import known_median
from corrcal.flags.statistics import FALSE_ALARMS, least_correlation
from corrcal.records.calibration import GainQuality


def preference(one: GainQuality, other: GainQuality, n_groups: int) -> tuple[float, float] | None:
    """Return the two trials' median correlations with the known sky if they differ beyond doubt, or else None.

    One bright source fits either sign, so what counts is the share of the power that is left unexplained.
    """
    solved = one.solved | other.solved
    first, second = (known_median(quality.sky_correlation[solved].astype(float)) for quality in (one, other))
    left = np.log(np.maximum(1 - np.maximum([first, second], 0) ** 2, 1e-7))
    is_seen = max(first, second) > least_correlation(n_groups)
    decisive = is_seen and n_groups * np.ptp(left) > -np.log(FALSE_ALARMS)
    return (first, second) if decisive else None
