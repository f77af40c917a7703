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


def _refutation_at(solutions: Solutions, time: int, solves: np.ndarray, n_groups: int) -> tuple[float, str | None]:
    """Return the median correlation of the marked solves at one time, and why they refute the sky if they do."""
    correlation = known_median(solutions.quality.sky_correlation[:, time][solves[:, time]])
    return correlation, _refutation(correlation, solutions.evidence.sky_check[:, time][solves[:, time]], n_groups)


def _refuting_times(solutions: Solutions, n_groups: int) -> tuple[dict[int, str], int]:
    """Return the times that refute a sky model which other times confirm, with the causes; and how many were tested."""
    tested = solutions.quality.solved & ~solutions.evidence.held
    verdicts = [_refutation_at(solutions, time, tested, n_groups) for time in range(tested.shape[1])]
    unexplained = np.array([1 - correlation**2 for correlation, _ in verdicts])
    usual = known_median(unexplained[[cause is None for _, cause in verdicts]])
    causes = {
        time: cause for time, (_, cause) in enumerate(verdicts) if cause and unexplained[time] > _WORSE_TIME * usual
    }
    return causes, int(np.isfinite(unexplained).sum())


def without_refuted_times(solutions: Solutions, n_groups: int) -> Solutions:
    """Flag the times that refute a sky model which most other times confirm, as one file with a wrong clock does."""
    causes, n_tested = _refuting_times(solutions, n_groups)
    if len(causes) > n_tested / 2:
        return solutions
    refutes = np.isin(np.arange(len(solutions.quality.times)), list(causes))
    return solutions.flagging(~solutions.evidence.held & refutes[:, None], Reason.SKY_MISMATCH)


def refutation(solutions: Solutions, n_groups: int) -> str | None:
    """Say why the unflagged data do not show the known sky, at all times or at some. Return None if they do."""
    quality = solutions.quality
    correlation = known_median(quality.sky_correlation[quality.solved])
    if cause := _refutation(correlation, solutions.evidence.sky_check[quality.solved], n_groups):
        return cause
    causes, n_tested = _refuting_times(solutions, n_groups)
    if not causes:
        return None
    first = min(causes)
    return f"at {len(causes)} of {n_tested} times, as at JD {quality.times[first]:.5f}, {causes[first]}"


def other_causes_of_a_refutation(has_open_fringe_sign: bool, by_day: bool) -> Iterator[str]:
    if has_open_fringe_sign:
        yield "the file's tilt may be stale, or the sign of its fringes wrong: see --pointing and --fringe-sign"
    if by_day:
        yield "the Sun is up, and may outshine the catalogue by more than its model can remove"


def about_refuted_times(solutions: Solutions, n_groups: int) -> Iterator[str]:
    """Tell of the times that `without_refuted_times` flagged."""
    quality = solutions.quality
    mismatched = (quality.reason == Reason.SKY_MISMATCH).any(axis=0)
    none_left = ~(quality.solved & ~solutions.evidence.held).any(axis=(0, 2))
    suspects = np.flatnonzero(mismatched.any(axis=(0, 2)) & none_left).tolist()
    causes = {time: _refutation_at(solutions, time, mismatched, n_groups)[1] for time in suspects}
    refuted = [time for time in suspects if causes[time]]
    if refuted:
        first = refuted[0]
        date = quality.times[first]
        yield f"{len(refuted)} of {len(quality.times)} times are flagged; at JD {date:.5f}, {causes[first]}"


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
