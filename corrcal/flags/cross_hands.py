"""When the cross-hands can be calibrated, and what to say when they cannot."""

from collections.abc import Iterator, Sequence

import numpy as np

from corrcal.array.excess import chance_correlation
from corrcal.array.groups import Groups
from corrcal.errors import InputError
from corrcal.flags.record import Flags, Verdict
from corrcal.flags.statistics import CLEAR_SKY, FALSE_ALARMS, SIGMAS, is_outlier, the_worst
from corrcal.flags.wording import OFTEN, counted
from corrcal.records.calibration import Quality
from corrcal.records.findings import Finding, Severity
from corrcal.records.products import CROSS_HANDS, LINEAR_FEEDS
from corrcal.records.reasons import Reason

SEEN = -np.log(FALSE_ALARMS)  # the squared significance of xy · conj(yx) about a channel that noise does not reach
_LARGEST_ERROR = 0.25  # radians, which mix a quarter of Stokes U into V
_LARGEST_LEAKAGE_ERROR = 0.1  # real feeds leak no more than this, so a larger error says nothing
_APART = 0.7  # rms radians over the antennas: two feeds that differ by more point at different peaks of the sky
_ALIKE = 3.0  # the most by which the data and the prediction may differ in size. Beyond it, they match by accident


def lacking_products(selected: Sequence[int], in_each_file: Sequence[Sequence[int]]) -> str:
    """Say why the data cannot give the phase between the feeds, if they cannot. Products have pyuvdata's numbers."""
    held = {product for products in in_each_file for product in products}
    if not held & set(LINEAR_FEEDS):
        return "needs linear feeds, and these are circular. Leave it out to calibrate the parallel hands"
    if not held.issuperset([*LINEAR_FEEDS, *CROSS_HANDS]):
        names = [
            name for name, number in zip(("xx", "yy", "xy", "yx"), range(-5, -9, -1), strict=True) if number in held
        ]
        return (
            f"needs both cross-hands and both parallel hands, and the data hold only {', '.join(names)}: "
            "give the files of the other products too, or leave that option out"
        )
    return (
        "" if set(selected) == set(LINEAR_FEEDS) else "needs both feeds: leave out --polarizations, or name xx and yy"
    )


def check_whole_file(name: str, products: Sequence[int]) -> None:
    """Refuse to give a gain file of its own to an input that has only some of the four products."""
    if not {*products} >= {*LINEAR_FEEDS, *CROSS_HANDS}:
        raise InputError(
            f"{name} lacks some of the four products, so a gain file for it alone could not calibrate cross-hands: "
            "name one gain file as the output, and not a folder"
        )


def impossible_samples(vis: np.ndarray, weight: np.ndarray, parallel_power: np.ndarray, groups: Groups) -> np.ndarray:
    """Return marks on the (N_freq, 2, N_bl) calibrated cross-hands that are far brighter than the parallel hands.

    `weight` holds their inverse variances, and `parallel_power` is the (N_freq, N_groups) |XX · YY|.
    """
    expected = (parallel_power + parallel_power.mean(axis=1, keepdims=True))[:, None, groups.index]
    power = weight * (vis.real**2 + vis.imag**2)
    return is_outlier(power, 1 + weight * expected) | np.isnan(power)


def outlying_samples(chi2: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Return marks on the (N_freq, 2, N_bl) samples whose χ² is far above the `typical` one of their channel."""
    return the_worst(is_outlier(chi2, typical), chi2, axis=(1, 2))


def why_untied(slopes: np.ndarray, quality: Quality) -> np.ndarray:
    """Return the (N_freq, N_times) reasons why the feeds' slopes cannot be tied, from their differences in radians.

    Feeds that the sky points may be too far apart to meet half way.
    Without the sky, flags may have left more phases free than the array's own slopes, and those would stay untied.
    """
    are_pointed = np.isfinite(quality.sky_correlation).all(axis=2)
    are_apart = are_pointed & (np.linalg.norm(slopes, axis=0) > _APART)
    is_loose = ~are_pointed & (quality.n_degeneracies[..., 1] > len(slopes) + 1).any(axis=2)
    verdicts = Verdict(are_apart, Reason.SKY_MISMATCH), Verdict(is_loose, Reason.UNCONSTRAINED)
    return Flags.none(is_loose.shape).add(*verdicts).reason


def reasons(has_data: np.ndarray, is_seen: np.ndarray, error: np.ndarray, untied: np.ndarray) -> np.ndarray:
    """Return the (N_freq, N_times) reasons for flagging the cross-hands.

    `is_seen` marks channels, `error` is that of the phase in radians, and `untied` comes from `why_untied`.
    """
    is_weak = ~(is_seen[:, None] & (error <= _LARGEST_ERROR))
    verdicts = [Verdict(~has_data, Reason.NO_DATA), Verdict(is_weak & (untied == Reason.SOLVED), Reason.WEAK_SIGNAL)]
    return Flags(untied).add(*verdicts).reason


def is_the_same_sky(overlap: np.ndarray, powers: np.ndarray, n_samples: np.ndarray) -> np.ndarray:
    """Return where two sets of cross-hands differ by little more than one phase, beyond any chance.

    `overlap` is the sum of one times the conjugate of the other, over `n_samples` of unit noise. `powers` has each
    one's summed power, less the noise's, on its first axis. Faraday rotation and interference fail this test.
    """
    is_above_noise = np.abs(overlap) ** 2 > SEEN * (n_samples + np.maximum(powers, 0).sum(axis=0) / 2)
    return np.asarray(is_above_noise & (np.abs(overlap) > CLEAR_SKY * powers.max(axis=0)))


def is_leakage_known(variance: np.ndarray) -> np.ndarray:
    """Return marks on the feed leakages whose variance, an array of any shape, is small enough to say something."""
    return np.asarray(variance <= _LARGEST_LEAKAGE_ERROR**2)


def confirms_the_sign(agreement: np.ndarray, n_groups: int) -> np.ndarray:
    """Return whether a prediction of the cross-hands is like the data, beyond any chance.

    The last axis of `agreement` holds weighted sums of data × prediction, data² less its noise, and prediction².
    Sky that the prediction lacks is alike in neighbouring channels, so more channels do not lessen its part.
    """
    product, data, prediction = np.moveaxis(agreement, -1, 0)
    is_above_noise = product > SIGMAS * np.sqrt(prediction / 2)
    is_above_chance = product > chance_correlation(n_groups) * np.sqrt(np.maximum(data, 0) * prediction)
    return np.asarray(
        is_above_noise & is_above_chance & (prediction / _ALIKE < product) & (product < _ALIKE * prediction)
    )


def about_the_cross_hands(quality: Quality, has_prediction: bool) -> Iterator[Finding]:
    """Yield the warnings about a run that was asked to calibrate the cross-hands."""
    reason = quality.cross_reason[quality.solved.all(axis=2)]
    kept = "The cross-hands stay flagged there, and the parallel hands are calibrated as usual"
    n_weak = np.count_nonzero(reason == Reason.WEAK_SIGNAL)
    n_apart = np.count_nonzero(reason == Reason.SKY_MISMATCH)
    n_loose = np.count_nonzero(reason == Reason.UNCONSTRAINED)
    if (reason == Reason.NO_DATA).all():
        yield Finding(
            "cross_hands_absent",
            Severity.MISSING,
            "no channel has both feeds solved and unflagged cross-hands. The cross-hands stay flagged, and the "
            "parallel hands are calibrated as usual. Check the flags of all four products",
        )
    if n_weak > OFTEN * len(reason):
        yield Finding(
            "cross_hands_weak",
            Severity.MISSING,
            f"the cross-hands are too weak to give the phase between the feeds in {n_weak} of {len(reason)} solves. "
            f"{kept}. A field with a polarised source would help, and so may --solution-interval",
        )
    if n_apart > OFTEN * len(reason):
        yield Finding(
            "feeds_apart",
            Severity.MISSING,
            f"in {n_apart} of {len(reason)} solves the known sky points the two feeds apart, or contradicts the sign "
            f"of the cross-hands. {kept}. Check the catalogue and the beam, and look for a jump in the gains",
        )
    if n_loose > OFTEN * len(reason):
        yield Finding(
            "feeds_loose",
            Severity.MISSING,
            f"flagged antennas leave more phases free than the feeds' slopes in {n_loose} of {len(reason)} solves. "
            f"{kept}. Name those antennas in --exclude-antennas, or give --catalog",
        )
    is_unknown = (quality.cross_reason == Reason.SOLVED) & ~quality.sign_is_known
    if has_prediction and is_unknown.any():
        yield Finding(
            "sign_of_u_unknown",
            Severity.WRONG,
            f"in {counted(is_unknown.sum(), 'solve')}, the cross-hands do not resemble those that the beam or the "
            "model predicts. They are calibrated with the likelier sign of Stokes U, which is recorded as unknown. "
            "Check it against a source of known polarisation",
        )


def sign_in_a_word(quality: Quality) -> str:
    """Say whether the sign of Stokes U is "known" in all the calibrated cross-hands, "partly known" or "unknown"."""
    is_known = quality.sign_is_known[quality.cross_reason == Reason.SOLVED]
    if not is_known.any():
        return "unknown"
    return "known" if is_known.all() else "partly known"


def about_other_tools(writes_for_draco: bool) -> Iterator[Finding]:
    """Yield the warning that goes with every gain file that holds leakage."""
    in_draco = (
        " The file for draco has no place for it, and holds the diagonal gains alone." if writes_for_draco else ""
    )
    yield Finding(
        "leakage_off_diagonal",
        Severity.NOTE,
        "the feeds' leakage is stored as off-diagonal Jones terms, which uvcalibrate and hera_cal do not apply."
        f"{in_draco} Use corrcal apply to correct it",
    )
