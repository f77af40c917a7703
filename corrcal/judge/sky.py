"""Whether the sky model fixes the pointing and the flux scale."""

from collections.abc import Iterator

import numpy as np

from corrcal.model.excess import chance_correlation
from corrcal.model.fits import SkyCheck
from corrcal.model.groups import Groups
from corrcal.model.quality import Quality, Reason, Solutions, known_median
from corrcal.model.units import ARCMINUTE, SPEED_OF_LIGHT

_OVER_CHANCE = 1.8  # times the correlation that an unrelated sky typically reaches; the luckiest reach 1.6
_DOUBTFUL = 0.3, 0.65  # that limit's range: a true sky gives over 0.6 on any array, even with a shallow catalogue
_CLEARLY_BETTER = 0.15  # in correlation: by so much the conjugate must fit better, to be blamed
_SURE = 0.75  # and it must fit this well, which a wrong sky does not once its brightest source is left out
_FEWEST_GROUPS = 15  # to judge what is left once a source has taken three of them
_TESTABLE = 1.4  # the correlation must fall short of what is possible by this factor, to refute the sky
_TURN_GAIN = 1 / 3  # of the unexplained power: errors of a catalogue let a turn of the sky explain up to a fifth
_LEAST_TURN = 400.0  # seconds: a turn of under two degrees cannot be told from dishes that point so far off
_WORSE_TIME = 2.0  # times the other times' unexplained power: less may be a run that is near the limit throughout
_POOR_POINTING = 0.1  # of the array's resolution, which is 0.6 rad of phase on the longest baseline
_LATTICE_DEGENERACIES = 4  # an amplitude, a phase and two slopes
_FREE_WITH_SKY, _FREE_WITHOUT = 1, 3  # the overall phase; and the slopes


def _checked(checks: np.ndarray, n_groups: int) -> tuple[SkyCheck, float]:
    """The median check, and the correlation below which a match may be chance."""
    check = SkyCheck(*map(known_median, checks.T))
    return check, float(np.clip(_OVER_CHANCE * chance_correlation(n_groups), *_DOUBTFUL))


def about_one_source(solutions: Solutions, n_groups: int) -> Iterator[str]:
    solved = solutions.quality.solved
    check, doubtful = _checked(solutions.evidence.sky_check[solved], n_groups)
    if n_groups < _FEWEST_GROUPS and np.isfinite(solutions.quality.sky_correlation[solved]).any():
        yield (
            f"{n_groups} redundant groups are too few to test the sky model: a wrong clock or catalogue would shift "
            "the pointing unnoticed"
        )
    elif check.remainder < doubtful:
        yield (
            "only the brightest source ties the sky model to the data, and any bright source would fit as well: a "
            "wrong clock or catalogue would shift the pointing unnoticed, so make sure that it is the one in the field"
        )


def _refutation(correlation: float, checks: np.ndarray, n_groups: int) -> str | None:
    check, doubtful = _checked(checks, n_groups)
    unconfirmed = n_groups >= _FEWEST_GROUPS and check.remainder < min(doubtful, check.possible / _TESTABLE)
    unconfirmed &= check.possible > doubtful
    mirrored, direct = (
        (check.mirrored_whole, correlation) if np.isnan(check.mirrored) else (check.mirrored, check.remainder)
    )
    causes = "check the clock (the file's times, in UTC), the catalogue (its field, frame and units), the beam"
    if mirrored > max(direct + _CLEARLY_BETTER, _SURE):
        return (
            "the catalogue fits the conjugate of the data better than the data: they are probably conjugated "
            "(or the antenna positions mirrored), and the pointing is not to be trusted"
        )
    if correlation < doubtful:
        return (
            f"the calibrated data correlate with the sky model at only {correlation:.2f}, so the pointing and flux "
            f"scale may be wrong: {causes}, any initial gains, and interference"
        )
    if unconfirmed:
        return (
            f"apart from its brightest source, the sky model correlates with the data at only {check.remainder:.2f}, "
            f"so the pointing and flux scale may be wrong: {causes}, and interference"
        )
    if n_groups >= _FEWEST_GROUPS and check.turn_gain > _TURN_GAIN and abs(check.turn) > _LEAST_TURN:
        return (
            f"the catalogue fits far better about {abs(check.turn) / 60:.0f} minutes "
            f"{'later' if check.turn > 0 else 'earlier'}, so the pointing and flux scale may be wrong: check the clock "
            "(the file's times, in UTC) and where the dishes point"
        )
    return None


def refutation(solutions: Solutions, n_groups: int) -> str | None:
    """Why the data do not show the known sky, if they do not."""
    solved = solutions.quality.solved
    correlation = known_median(solutions.quality.sky_correlation[solved])
    return _refutation(correlation, solutions.evidence.sky_check[solved], n_groups)


def without_refuted_times(solutions: Solutions, n_groups: int) -> tuple[Solutions, list[str]]:
    """Flag the times that refute a sky model which the other times confirm, as one file with a wrong clock does."""
    quality, checks = solutions.quality, solutions.evidence.sky_check
    judged = quality.solved & ~solutions.evidence.held
    times = range(len(quality.times))
    correlation = np.array([known_median(quality.sky_correlation[:, at][judged[:, at]]) for at in times])
    why = [_refutation(correlation[at], checks[:, at][judged[:, at]], n_groups) for at in times]
    refuted, unexplained = np.array([bool(one) for one in why]), 1 - correlation**2
    refuted &= unexplained > _WORSE_TIME * known_median(unexplained[~refuted])
    if not refuted.any() or refuted.sum() > np.isfinite(correlation).sum() / 2:
        return solutions, []
    first = int(refuted.argmax())
    message = f"{refuted.sum()} of {len(times)} times are flagged; at JD {quality.times[first]:.5f}, {why[first]}"
    return solutions.flagging(judged & refuted[:, None], Reason.SKY_MISMATCH), [message]


def scale_is_fixed(solutions: Solutions, knows_diffuse_power: bool, given_in_jansky: bool, refuted: bool) -> np.ndarray:
    """For each solve, whether sources, a map or table, or the user's gains set its flux scale."""
    has_sources = np.isfinite(solutions.quality.sky_correlation)
    return np.where(has_sources, not refuted, knows_diffuse_power | (solutions.evidence.held & given_in_jansky))


def about_what_is_free(solutions: Solutions, in_jansky: bool) -> Iterator[str]:
    solved = solutions.quality.solved
    if np.isnan(solutions.quality.sky_correlation[solved]).all():
        source = "the initial gains" if solutions.evidence.held[solved].all() else "smoothness alone"
        yield (
            "with no sources in the model, the overall phase and the two phase slopes across the array (the pointing) "
            f"are free and follow {source}"
        )
    if not in_jansky:
        yield "the flux scale is unreliable, since nothing that fits the data fixes it: the gains do not claim Jy"


def about_the_pointing(quality: Quality, groups: Groups, knows_fluxes: bool) -> Iterator[str]:
    solved = quality.solved
    has_sky, free = np.isfinite(quality.sky_correlation[solved]).any(), quality.n_free_directions[solved]
    expected = _FREE_WITH_SKY if has_sky else _FREE_WITHOUT
    split = quality.n_degeneracies[solved].sum(axis=1) > _LATTICE_DEGENERACIES
    if n_extra := int((split & (free > expected)).sum()):
        yield f"in {n_extra} solves the layout or the flags leave up to {free.max() - expected} more directions free"
    resolution = SPEED_OF_LIGHT / np.median(quality.frequencies) / groups.lengths.max()
    pointing = known_median(quality.pointing_error[solved])
    if has_sky and pointing > _POOR_POINTING * resolution:
        size = f"{pointing / ARCMINUTE:.1f} arcmin" if np.isfinite(pointing) else "unbounded"
        yield (
            f"this field leaves the pointing poorly constrained: its error is {size}, against a resolution of "
            f"{resolution / ARCMINUTE:.0f} arcmin. "
            + ("A deeper catalogue or a diffuse map may help" if knows_fluxes else "--flux-error may help")
        )
