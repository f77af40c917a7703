"""The order of the rules that judge a window of per-channel solves. Later ones leave out what earlier ones flagged."""

import numpy as np

from corrcal.flags import antennas, interference, neighbours, sky
from corrcal.flags.record import Verdict, flagged
from corrcal.records.calibration import Solutions
from corrcal.records.reasons import Reason


def judged(solutions: Solutions, excluded: np.ndarray, n_groups: int) -> Solutions:
    """Return the solutions with all that is flagged once the whole band and the neighbouring times are in view.

    `excluded` marks the (N_ant, N_feeds) feeds that the user left out. `n_groups` is the number of redundant groups,
    which sets the correlation that a wrong sky reaches by chance.
    """
    of_the_user = Verdict(excluded[:, None, None], Reason.EXCLUDED)
    solutions = flagged(
        solutions, of_the_user, interference.across_blocks(solutions), *antennas.over_the_window(solutions)
    )
    worse, brighter = neighbours.worse_fits(solutions)
    among_bad = neighbours.among_bad_fits(solutions, worse.mask)
    solutions = flagged(solutions, worse, brighter, among_bad, neighbours.outshone(solutions))
    unlike = neighbours.unlike_the_sky(solutions, n_groups)
    solutions = flagged(solutions, unlike, neighbours.without_the_sky(solutions, n_groups))
    solutions = flagged(solutions, neighbours.false_pointings(solutions))
    solutions = flagged(solutions, neighbours.amplitude_jumps(solutions, n_groups))
    solutions = flagged(solutions, neighbours.trimmed_to_fit(solutions.quality.reason))
    return flagged(solutions, sky.refuted_times(solutions, n_groups))
