"""Step 5, which is optional: remove what does not fringe, such as crosstalk."""

import numpy as np

from corrcal.errors import InputError
from corrcal_validation.analysis.stacking import Stacked

FEWEST_TIMES = 4
_HALF_WIDTH = 0.025e-3  # hertz of fringe rate, as in HERA's analysis
_FAINTEST_MODE = 1e-3  # of those that fill the notch, by the share of its power that lies inside


def notch_zero_fringe_rate(stacked: Stacked, seconds: np.ndarray) -> Stacked:
    """Return the stack less its fit by the slowest modes in time.

    The even and the odd times are filtered apart, so that their noise stays independent.
    """
    from hera_filters.dspec import dpss_operator

    if len(seconds) < FEWEST_TIMES:
        raise InputError(
            f"a notch at zero fringe rate needs at least {FEWEST_TIMES} 'times', and the data have {len(seconds)}: "
            "simulate more, or leave the notch out"
        )
    streams = stacked.streams.copy()
    for times in (slice(0, None, 2), slice(1, None, 2)):
        modes = dpss_operator(seconds[times], [0], [_HALF_WIDTH], eigenval_cutoff=[_FAINTEST_MODE])[0].real
        if not modes.size:  # in a short observation, the notch holds only the mean
            modes = np.ones((len(modes), 1))
        for feed, group in np.ndindex(stacked.weights.shape[1:]):
            roots = np.sqrt(stacked.weights[times, feed, group])
            fit = modes @ np.linalg.pinv(modes * roots[:, None]) * roots
            streams[times, feed, group] -= np.tensordot(fit, streams[times, feed, group], 1)
    return Stacked(streams, stacked.weights)
