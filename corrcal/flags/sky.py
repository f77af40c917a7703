"""Whether the sky model fixes the pointing and the flux scale."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal.array.units import ARCMINUTE, SPEED_OF_LIGHT
from corrcal.array.windows import known_median
from corrcal.flags.record import Verdict
from corrcal.flags.solves import LATTICE_PHASES
from corrcal.flags.statistics import CLEAR_DIFFERENCE, CLEAR_SKY, least_correlation
from corrcal.flags.wording import agreeing, band_of, counted
from corrcal.records.calibration import GainQuality, Solutions
from corrcal.records.findings import Finding, Severity
from corrcal.records.fits import SkyCheck
from corrcal.records.reasons import Reason

_DOUBTFUL = 0.3, 0.65  # the range of the least correlation: a true sky gives over 0.6, even with a shallow catalogue
_FEWEST_GROUPS = 15  # to judge what is left once a source has taken three of them
_TESTABLE = 1.4  # the correlation must fall short of what is possible by this factor, to refute the sky
_TURN_GAIN = 1 / 3  # of the unexplained power: errors of a catalogue let a turn of the sky explain up to a fifth
_POOR_POINTING = 0.1  # of the array's resolution, which is 0.6 rad of phase on the longest baseline


class Refutation(NamedTuple):
    """What shows that the data are not of the known sky, and what the user should check."""

    code: str
    evidence: str
    advice: str


def _checked(checks: np.ndarray, n_groups: int) -> tuple[SkyCheck, float]:
    """Return the median check, and the correlation below which a match may be chance."""
    check = SkyCheck(*map(known_median, checks.T))
    return check, float(np.clip(least_correlation(n_groups), *_DOUBTFUL))


def about_one_source(solutions: Solutions, n_groups: int) -> Iterator[Finding]:
    """Yield a warning if a wrong sky model would have fitted the data as well as the right one."""
    solved = solutions.quality.solved
    check, doubtful = _checked(solutions.evidence.sky_check[solved], n_groups)
    if n_groups < _FEWEST_GROUPS and np.isfinite(solutions.quality.sky_correlation[solved]).any():
        yield Finding(
            "few_groups",
            Severity.UNCONSTRAINED,
            f"{counted(n_groups, 'redundant group')} {agreeing(n_groups, 'is', 'are')} too few to test the sky model, "
            "so a wrong clock or catalogue would shift the pointing unnoticed. Check both yourself",
        )
    elif check.remainder < doubtful:
        yield Finding(
            "one_source",
            Severity.UNCONSTRAINED,
            "only the brightest source ties the sky model to the data, so a wrong clock or catalogue would shift the "
            "pointing unnoticed. Make sure, with corrcal inspect, that it is the source in your field",
        )


def _refutation(correlation: float, checks: np.ndarray, n_groups: int) -> Refutation | None:
    check, doubtful = _checked(checks, n_groups)
    unconfirmed = n_groups >= _FEWEST_GROUPS and check.remainder < min(doubtful, check.possible / _TESTABLE)
    unconfirmed &= check.possible > doubtful
    mirrored, direct = (
        (check.mirrored_whole, correlation) if np.isnan(check.mirrored) else (check.mirrored, check.remainder)
    )
    advice = "Check the clock (the file's times, in UTC), the catalogue's field, frame and units, the beam"
    if mirrored > max(direct + CLEAR_DIFFERENCE, CLEAR_SKY):
        return Refutation(
            "conjugated",
            "the data are probably conjugated, since the catalogue fits their conjugate better",
            "Check the correlator's convention, and that the antenna positions are not mirrored",
        )
    if correlation < doubtful:
        return Refutation(
            "sky_mismatch",
            f"the calibrated data correlate with the sky model at only {correlation:.2f}",
            f"{advice} and any initial gains, and look for interference",
        )
    if unconfirmed:
        return Refutation(
            "sky_unconfirmed",
            f"apart from its brightest source, the sky model correlates with the data at only {check.remainder:.2f}",
            f"{advice}, and look for interference",
        )
    if n_groups >= _FEWEST_GROUPS and check.turn_gain > _TURN_GAIN and check.turn:
        direction = "later" if check.turn > 0 else "earlier"
        return Refutation(
            "wrong_clock",
            f"the catalogue fits far better about {abs(check.turn) / 60:.0f} minutes {direction}",
            "Check the clock (the file's times, in UTC) and where the dishes point",
        )
    return None


def _refutation_at(
    solutions: Solutions, time: int, solves: np.ndarray, n_groups: int
) -> tuple[float, Refutation | None]:
    """Return the median correlation of the marked solves at one time, and why they refute the sky if they do."""
    correlation = known_median(solutions.quality.sky_correlation[:, time][solves[:, time]])
    return correlation, _refutation(correlation, solutions.evidence.sky_check[:, time][solves[:, time]], n_groups)


def _refuting_times(solutions: Solutions, n_groups: int) -> tuple[dict[int, Refutation], int]:
    """Return the times that refute a sky model which other times confirm, with the causes; and how many were tested."""
    tested = solutions.quality.solved & ~solutions.evidence.held
    verdicts = [_refutation_at(solutions, time, tested, n_groups) for time in range(tested.shape[1])]
    unexplained = np.array([1 - correlation**2 for correlation, _ in verdicts])
    usual = known_median(unexplained[[cause is None for _, cause in verdicts]])
    # A run may be near the limit throughout, so a time must also leave twice as much unexplained as the others.
    causes = {time: cause for time, (_, cause) in enumerate(verdicts) if cause and unexplained[time] > 2 * usual}
    return causes, int(np.isfinite(unexplained).sum())


def refuted_times(solutions: Solutions, n_groups: int) -> Verdict:
    """Mark the times that refute a sky model which most other times confirm, as one file with a wrong clock does."""
    causes, n_tested = _refuting_times(solutions, n_groups)
    refutes = np.isin(np.arange(len(solutions.quality.times)), list(causes)) & (len(causes) <= n_tested / 2)
    return Verdict(~solutions.evidence.held & refutes[:, None], Reason.SKY_MISMATCH)


def refutation(solutions: Solutions, n_groups: int) -> Refutation | None:
    """Say why the unflagged data do not show the known sky, at all times or at some. Return None if they do."""
    quality = solutions.quality
    correlation = known_median(quality.sky_correlation[quality.solved])
    if cause := _refutation(correlation, solutions.evidence.sky_check[quality.solved], n_groups):
        return cause
    causes, n_tested = _refuting_times(solutions, n_groups)
    if not causes:
        return None
    first = min(causes)
    when = f"at {len(causes)} of {n_tested} times, first at JD {quality.times[first]:.5f}"
    return causes[first]._replace(evidence=f"{when}, {causes[first].evidence}")


def about_a_refutation(
    cause: Refutation, in_jansky: bool, has_model: bool, has_open_fringe_sign: bool, by_day: bool
) -> Finding:
    """Return the one warning about gains that do not show the known sky, with every cause that this run may have."""
    sentences = [cause.evidence]
    if in_jansky:
        sentences.append("The gains are kept, but their pointing and flux scale may be wrong")
    else:
        sentences.append("The pointing may be wrong and the flux scale is unreliable, so the gains do not claim Jy")
    if has_model:
        sentences.append("The model visibilities do not match the data: check their sidereal times, feeds and sign")
    sentences.append(cause.advice)
    if has_open_fringe_sign:
        sentences.append(
            "If the file's tilt is stale or its fringes have the other sign, set --pointing or --fringe-sign"
        )
    if by_day:
        sentences.append("The Sun is up, and may outshine the catalogue")
    return Finding(cause.code, Severity.WRONG, ". ".join(sentences))


def about_refuted_times(solutions: Solutions, n_groups: int) -> Iterator[Finding]:
    """Tell of the times that `refuted_times` marked."""
    quality = solutions.quality
    mismatched = (quality.reason == Reason.SKY_MISMATCH).any(axis=0)
    none_left = ~(quality.solved & ~solutions.evidence.held).any(axis=(0, 2))
    suspects = np.flatnonzero(mismatched.any(axis=(0, 2)) & none_left).tolist()
    causes = {time: _refutation_at(solutions, time, mismatched, n_groups)[1] for time in suspects}
    refuted = [(time, cause) for time, cause in causes.items() if cause]
    if refuted:
        first, cause = refuted[0]
        yield Finding(
            "refuted_times",
            Severity.MISSING,
            f"{len(refuted)} of {len(quality.times)} times {agreeing(len(refuted), 'is', 'are')} flagged for not "
            f"showing the known sky. At JD {quality.times[first]:.5f}, {cause.evidence}. {cause.advice}",
        )


def scale_is_fixed(solutions: Solutions, knows_diffuse_power: bool, given_in_jansky: bool, refuted: bool) -> np.ndarray:
    """Return (N_freq, N_times, N_feeds) marks where sources, a map, a table or the user's gains set the flux scale."""
    has_sources = np.isfinite(solutions.quality.sky_correlation)
    return np.where(has_sources, not refuted, knows_diffuse_power | (solutions.evidence.held & given_in_jansky))


def about_what_is_free(solutions: Solutions, lacks_flux_scale: bool) -> Iterator[Finding]:
    """Yield one warning about the pointing and the flux scale, if nothing fixes one or both of them."""
    solved = solutions.quality.solved
    if np.isnan(solutions.quality.sky_correlation[solved]).all():
        follows = "follow the initial gains" if solutions.evidence.held[solved].all() else "are only kept smooth"
        scale = "Also, the flux scale is unreliable, so the gains do not claim Jy. " if lacks_flux_scale else ""
        yield Finding(
            "pointing_free",
            Severity.UNCONSTRAINED,
            "with no sources in the model, the overall phase and the two phase slopes across the array (the pointing) "
            f"are free, and {follows}. {scale}To tie the gains to the sky, give --catalog or --model",
        )
    elif lacks_flux_scale:
        yield Finding(
            "flux_scale_free",
            Severity.UNCONSTRAINED,
            "the flux scale is unreliable, since nothing that fits the data fixes it. The gains do not claim Jy. "
            "Give a catalogue, a map, a model or initial gains in Jy",
        )


def about_the_pointing(quality: GainQuality, groups: Groups, knows_fluxes: bool) -> Iterator[Finding]:
    """Yield warnings if the array falls into parts, or if the field hardly fixes the pointing.

    `knows_fluxes` says whether the catalogue is used as expected visibilities, as --flux-error asks.
    """
    solved = quality.solved
    has_sky = np.isfinite(quality.sky_correlation[solved]).any()
    n_extra = quality.n_free_directions - (1 if has_sky else LATTICE_PHASES)
    split = solved & (quality.n_degeneracies.sum(axis=-1) > 1 + LATTICE_PHASES) & (n_extra > 0)
    if split.any():
        yield Finding(
            "array_split",
            Severity.UNCONSTRAINED,
            f"in {counted(int(split.sum()), 'solve')}, {band_of(quality, split)}, the layout or the flags split the "
            f"array. That leaves more directions free than in a filled lattice, by up to {n_extra[solved].max()}. The "
            "calibrated data are redundant, but those phases are arbitrary, so do not rely on them",
        )
    resolution = SPEED_OF_LIGHT / np.median(quality.frequencies) / groups.lengths.max()
    pointing = known_median(quality.pointing_error[solved])
    if has_sky and pointing > _POOR_POINTING * resolution:
        size = f"{pointing / ARCMINUTE:.1f} arcmin" if np.isfinite(pointing) else "unbounded"
        remedies = "a deeper catalogue" if knows_fluxes else "--flux-error, a deeper catalogue"
        yield Finding(
            "pointing_poor",
            Severity.UNCONSTRAINED,
            f"this field leaves the pointing poorly constrained. Its error is {size}, against a resolution of "
            f"{resolution / ARCMINUTE:.0f} arcmin. Try {remedies}, a diffuse map, "
            "or --initial-gains from a better field",
        )
