"""Faults of cabling: an antenna whose two feeds are exchanged, and two antennas whose inputs are.

A cross-wired antenna has the sky in its cross-hands. Its parallel hands can be redundant and still wrong, so χ² does
not find it.
"""

from collections.abc import Iterator

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.windows import quantile
from corrcal.flags.statistics import PEER, SIGMAS
from corrcal.flags.wording import agreeing, listed, named_antennas
from corrcal.records.calibration import Solutions
from corrcal.records.findings import Finding, Severity
from corrcal.records.reasons import Reason, Remark

_CROSSED = np.log(1.3)  # the cross-hands' power over the parallel hands': 0.2 to 0.8 if sound, and about 1 if dead
_ABSURD = 10.0  # times the array's calibrated autocorrelation: the gain is then a third of what it should be
_FAR_BETTER = 0.3  # of its misfit in its own place is left to an antenna in the place where it really stands


def cross_wired(log_ratios: np.ndarray, groups: Groups) -> np.ndarray:
    """Return (N_ant,) marks from the samples' (N, N_bl) ln |xy · yx| / |xx · yy|, with NaN for a flag.

    The gains cancel in that ratio.
    """
    n_antennas = len(groups.positions)
    if not len(log_ratios):
        return np.zeros(n_antennas, bool)
    by_pair = np.full((n_antennas, n_antennas), np.nan)
    by_pair[groups.ant1, groups.ant2] = by_pair[groups.ant2, groups.ant1] = quantile(log_ratios.T)
    ratio = quantile(by_pair)
    counts = np.isfinite(log_ratios).sum(axis=0)
    n_samples = np.bincount(groups.ant1, counts, n_antennas) + np.bincount(groups.ant2, counts, n_antennas)
    # Unless sound antennas have weak cross-hands, exchanging the feeds changes too little to be seen.
    can_tell = quantile(ratio, 1 - PEER) < -_CROSSED
    by_chance = SIGMAS * np.sqrt(2 / np.maximum(n_samples, 1))  # the error of the median of that logarithm, in noise
    return np.asarray(can_tell & (ratio > np.maximum(_CROSSED, by_chance)))


def absurd_gains(calibrated_autos: np.ndarray) -> np.ndarray:
    """Return (N_freq, N_ant) marks on the gains that are far too small for their own autocorrelations."""
    return np.asarray(calibrated_autos > _ABSURD * quantile(calibrated_autos)[:, None])


def exchanged(misfit: np.ndarray) -> list[tuple[int, int]]:
    """Return the pairs of antennas that each fit far better in the other's place.

    `misfit[a, b]` is the χ² per sample of antenna a's data in the place of antenna b.
    """
    best = misfit.argmin(axis=1)
    places = np.arange(len(misfit))
    has_moved = misfit[places, best] < _FAR_BETTER * misfit.diagonal()
    return [(a, b) for a, b in enumerate(best.tolist()) if a < b and best[b] == a and has_moved[a] and has_moved[b]]


def about_the_wiring(solutions: Solutions) -> Iterator[Finding]:
    """Yield warnings that name the antennas which are cross wired, may be so, or are exchanged with another."""
    quality = solutions.quality
    numbers = quality.antenna_numbers
    crossed = (quality.reason == Reason.CROSS_WIRED).any(axis=(1, 2, 3))
    if crossed.any():
        yield Finding(
            "cross_wired",
            Severity.MISSING,
            f"the sky is in the cross-hands of {named_antennas(numbers[crossed])}, so "
            f"{agreeing(crossed.sum(), 'its', 'their')} two feeds are exchanged. The gains are flagged as cross wired. "
            "Correct the cabling or the file's labels",
        )
    solved = quality.reason == Reason.SOLVED
    n_absurd = (solved & solutions.has_remark(Remark.ABSURD_GAIN)).sum(axis=(1, 2))
    absurd = (2 * n_absurd > solved.sum(axis=(1, 2))).any(axis=1)
    if absurd.any():
        yield Finding(
            "absurd_gains",
            Severity.WRONG,
            f"the gains of {named_antennas(numbers[absurd])} are far too small for the autocorrelations, as if "
            f"{agreeing(absurd.sum(), 'it', 'they')} were cross wired or very noisy. The gains are not flagged. "
            "Check the cabling, or use --exclude-antennas",
        )
    partners = solutions.evidence.exchanged_with
    pairs = []
    for antenna in np.flatnonzero((partners >= 0).any(axis=(1, 2, 3))):
        partner = np.bincount(partners[antenna][partners[antenna] >= 0]).argmax()
        if antenna < partner:
            pairs.append(named_antennas(numbers[[antenna, partner]]))
    if pairs:
        others = f" So are those of {listed(pairs[1:])}." if len(pairs) > 1 else ""
        yield Finding(
            "inputs_exchanged",
            Severity.MISSING,
            f"the inputs of {pairs[0]} are probably exchanged, since each fits in the other's place.{others} "
            "They are flagged. Correct the cabling or the file's antenna numbers",
        )
