"""What is known of each gain: its error bars, its fit, and the reason for any flag."""

from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np

from corrcal.records.reasons import Reason, Remark, Rules


class JointStatus(IntEnum):
    """How the joint solve of a channel and time ended. The numbers are part of the file format."""

    NOT_RUN = 0
    CONVERGED = 1
    UNCONVERGED = 2
    NOT_SMOOTHED = 3  # too few channels or antennas, so the per-channel gains were only averaged in time


_JOINT_BY_FEED = "reflection_delay", "reflection_amplitude", "autos_set_aside", "delay_power"
JOINT_FIELDS = *_JOINT_BY_FEED, "delays"  # of `Quality`, which have no axis of time


SIGNATURE_GROUPS = 9  # the groups of a hexagon that are up to two spacings long


def _per_gain(dtype: type, empty: float) -> Any:
    return field(metadata={"dtype": dtype, "empty": empty, "per_gain": True, "extra": ()})


def _per_solve(dtype: type, empty: float, *extra: int) -> Any:
    return field(metadata={"dtype": dtype, "empty": empty, "per_gain": False, "extra": extra})


class Products(IntEnum):
    """How much a run solves. Each step includes those before it."""

    PARALLEL_HANDS = 0
    CROSS_HANDS = 1  # the phase between the feeds
    FEED_LEAKAGE = 2


def _of_cross_hands(
    dtype: type, empty: float, per_gain: bool, *extra: int, needs: Products = Products.CROSS_HANDS
) -> Any:
    """Declare an array that has no axis of feeds, and that stays empty unless the run solves what it `needs`."""
    metadata = {"dtype": dtype, "empty": empty, "per_gain": per_gain, "extra": extra, "needs": needs}
    return field(default_factory=lambda: np.zeros((0,) * (per_gain + 2 + len(extra)), dtype), metadata=metadata)


@cache
def _array_fields(record: Any) -> dict[str, Any]:
    return {item.name: item.metadata for item in fields(record) if item.metadata}


# Users' programs receive this record and may assign to it, so it is not frozen. Our own steps make copies.
@dataclass(eq=False)
class Quality:
    """The error bars and goodness of fit of some gains, and the reason for each flag.

    `calibrate` returns this record with ``return_quality=True``, and `read_quality` reads it from a quality file.
    A *solve* is one channel, time and feed. An array *by gain* has the shape (N_ant, N_freq, N_times, N_feeds), like
    a UVCal's gains. An array *by solve* lacks the first of those axes.
    Errors are one standard deviation. Infinity means unconstrained, and NaN means no data.

    Attributes
    ----------
    antenna_numbers : array of int, shape (N_ant,)
        The antennas, in the order of the gains.
    frequencies : array of float, shape (N_freq,)
        The channels' centres, in Hz.
    times : array of float, shape (N_times,)
        The times, as Julian dates.
    polarizations : array of int, shape (N_feeds,)
        pyuvdata's number for each feed, such as −5 for x.
    reason : array of int, by gain
        Why the gain is flagged: 0 not flagged, 1 no data, 2 excluded, 3 dead, 4 non redundant, 5 weak signal,
        6 unconstrained, 7 unconverged, 8 interference, 9 bad fit, 10 failed, 11 sky mismatch, 12 amplitude jump,
        13 not smooth, or 14 cross wired.
    antenna_chi2 : array of float, by gain
        χ²/DoF of the antenna's baselines.
    amplitude_error, phase_error : array of float, by gain
        The errors of ``ln|g|`` and of the phase in radians, apart from the degeneracies.
    chi2, degrees_of_freedom : array of float, by solve
        χ²/DoF of the per-channel solve, and its real degrees of freedom.
    overall_amplitude_error : array of float, by solve
        The error of the antennas' mean ``ln|g|``. That of the flux scale is twice this.
    pointing_covariance : array of float, shape (N_freq, N_times, N_feeds, 2, 2)
        The covariance of the pointing, east and north, in rad². It assumes that the known sky is right.
    n_degeneracies : array of int, shape (N_freq, N_times, N_feeds, 2)
        The numbers of amplitudes and of phases that redundancy leaves free.
    n_free_directions : array of int, by solve
        How many of those the known sky leaves free too.
    sky_correlation : array of float, by solve
        The correlation of the calibrated data with the known sky.
    n_outliers : array of int, by solve
        The number of samples that were left out.
    noise_from_differences : array of bool, by solve
        Whether the noise was measured from differences of adjacent samples.
    converged, n_evaluations : array, by solve
        Whether the solver reached a minimum, and how many times it evaluated the likelihood.
    nonredundancy : array of float, by solve
        The rms share of the signal by which a group's baselines differ. The gains' errors include it.
    joint_status : array of int, by solve
        0 without the joint solve, 1 if it converged, 2 if it did not, and 3 if the gains were only averaged in time.
    run : dict
        The version, command, options, inputs, reference antenna, warnings and failures.
    reflection_delay, reflection_amplitude : array of float, shape (N_ant, 8, N_feeds)
        The strongest reflections, in seconds and as a fraction. These and the next three are empty without
        ``smooth``. If there are several bands or spans, they describe one in the middle.
    autos_set_aside : array of bool, shape (N_ant, N_feeds)
        Whether the autocorrelation had a ripple that the cross-correlations contradict, and that was not used.
    delays : array of float, shape (N_delays,)
        The delays of ``delay_power``, in seconds.
    delay_power : array of float, shape (2, N_ant, N_delays, N_feeds)
        The power of the gains against delay, before and after smoothing.
    cross_reason : array of int, shape (N_freq, N_times)
        Why the cross-hands are flagged, or 0. This and the next three are empty unless the cross-hands were solved.
    cross_phase, cross_phase_error : array of float, shape (N_freq, N_times)
        The phase of y less that of x at the reference antenna, and its error, in radians.
    sign_is_known : array of bool, shape (N_freq, N_times)
        Whether the sign of Stokes U is known.
    feed_leakage, feed_leakage_error : array, shape (N_ant, N_freq, N_times, 2)
        Each feed's complex leakage, and its error. They are empty unless the leakage was solved.

    Notes
    -----
    The gains' errors come from twice the inverse Hessian of the nll, and are then widened for the nonredundancy.
    The Hessian is measured among the soft directions, and is Gauss–Newton's approximation for the others. Above 56
    antennas only the diagonal of that approximation is used, which overstates the errors by up to 8%.

    The nonredundancy, and the errors of the flux scale and the pointing, are shared by neighbouring channels and times.
    So are all errors after the joint solve. They do not average down.

    Examples
    --------
    >>> import corrcal
    >>> from corrcal_validation import simulate
    >>> truth = simulate(layout="hex:7", channels=4, diffuse_peak=0.0)
    >>> uvcal, quality = corrcal.calibrate(truth.uvdata, truth.beam, truth.catalog, return_quality=True)
    >>> quality.reason.shape, quality.chi2.shape
    ((7, 4, 1, 1), (4, 1, 1))
    >>> print(((quality.reason != 0) == uvcal.flag_array).all())
    True
    """

    antenna_numbers: np.ndarray
    frequencies: np.ndarray
    times: np.ndarray
    polarizations: np.ndarray
    reason: np.ndarray = _per_gain(np.uint8, Reason.NO_DATA)
    antenna_chi2: np.ndarray = _per_gain(np.float32, np.nan)
    amplitude_error: np.ndarray = _per_gain(np.float32, np.nan)
    phase_error: np.ndarray = _per_gain(np.float32, np.nan)
    chi2: np.ndarray = _per_solve(np.float32, np.nan)
    degrees_of_freedom: np.ndarray = _per_solve(np.float32, 0)
    overall_amplitude_error: np.ndarray = _per_solve(np.float32, np.nan)
    pointing_covariance: np.ndarray = _per_solve(np.float32, np.nan, 2, 2)
    n_degeneracies: np.ndarray = _per_solve(np.int32, 0, 2)
    n_free_directions: np.ndarray = _per_solve(np.int32, 0)
    sky_correlation: np.ndarray = _per_solve(np.float32, np.nan)
    n_outliers: np.ndarray = _per_solve(np.int32, 0)
    noise_from_differences: np.ndarray = _per_solve(np.bool_, False)
    converged: np.ndarray = _per_solve(np.bool_, False)
    n_evaluations: np.ndarray = _per_solve(np.int32, 0)
    nonredundancy: np.ndarray = _per_solve(np.float32, np.nan)
    joint_status: np.ndarray = _per_solve(np.uint8, JointStatus.NOT_RUN)
    run: dict[str, Any] = field(default_factory=dict)  # version, settings, reference antenna, warnings, failures
    # From the joint solve, and empty without it.
    reflection_delay: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0)))
    reflection_amplitude: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0)))
    autos_set_aside: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), bool))
    delays: np.ndarray = field(default_factory=lambda: np.zeros(0))
    delay_power: np.ndarray = field(default_factory=lambda: np.zeros((2, 0, 0, 0), np.float32))
    # From the cross-hands, and empty unless they were asked for.
    cross_reason: np.ndarray = _of_cross_hands(np.uint8, Reason.NO_DATA, False)
    cross_phase: np.ndarray = _of_cross_hands(np.float32, np.nan, False)
    cross_phase_error: np.ndarray = _of_cross_hands(np.float32, np.nan, False)
    sign_is_known: np.ndarray = _of_cross_hands(np.bool_, False, False)
    feed_leakage: np.ndarray = _of_cross_hands(np.complex64, np.nan, True, 2, needs=Products.FEED_LEAKAGE)
    feed_leakage_error: np.ndarray = _of_cross_hands(np.float32, np.nan, True, 2, needs=Products.FEED_LEAKAGE)

    @property
    def pointing_error(self) -> np.ndarray:
        """The rms shift of the sky that the slopes' errors allow in each solve, in radians."""
        return np.sqrt(np.trace(self.pointing_covariance, axis1=-2, axis2=-1))

    @property
    def solved(self) -> np.ndarray:
        """Whether any gain of each solve is unflagged."""
        return np.asarray((self.reason == Reason.SOLVED).any(axis=0))


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the blocks measured, for the verdicts that need their neighbours too. Shapes are as in `Quality`."""

    significance: np.ndarray = _per_gain(np.float32, np.nan)  # the antenna's squared signal over its own scatter
    suspicion: np.ndarray = _per_gain(np.float32, np.nan)  # its χ² over the most that a healthy one has
    remarks: np.ndarray = _per_gain(np.uint8, 0)  # the bits of `Remark`
    exchanged_with: np.ndarray = _per_gain(np.int16, -1)  # the index of the antenna in whose place it fits
    held: np.ndarray = _per_solve(np.bool_, False)  # whether the solve started from the user's gains
    brightness: np.ndarray = _per_solve(np.float64, 0, 2)  # a typical sample's power, and that over its noise
    power: np.ndarray = _per_solve(np.float32, np.nan)  # mean of |d|²/σ²
    system_flux: np.ndarray = _per_solve(np.float64, np.nan)  # a typical calibrated autocorrelation
    sky_ratio: np.ndarray = _per_solve(np.float32, np.nan)  # how much of the known sky the calibrated data hold
    n_groups: np.ndarray = _per_solve(np.float32, np.nan)  # on which the data were compared with the known sky
    sky_check: np.ndarray = _per_solve(np.float32, np.nan, 6)  # a `SkyCheck`, in a few channels of each block
    feed_ratio: np.ndarray = _of_cross_hands(np.complex64, 0, True)  # the g_y / g_x that calibrates the cross-hands
    slope_variance: np.ndarray = _of_cross_hands(np.float32, np.inf, False)  # of the slopes in that ratio
    cross_phase_variance: np.ndarray = _of_cross_hands(np.float32, np.inf, False, 2)  # as in a `PhaseFit`
    cross_agreement: np.ndarray = _of_cross_hands(np.float32, 0, False, 3)
    # The shortest groups' cross-hands after that ratio, and what they show of its change since the time before.
    cross_signature: np.ndarray = _of_cross_hands(np.complex64, 0, False, 2 * SIGNATURE_GROUPS)
    cross_step: np.ndarray = _of_cross_hands(np.complex64, 0, False, 4)
    # The factor by which a feed's leakage enters its gain, when the feed is solved alone.
    absorbed_share: np.ndarray = _of_cross_hands(np.complex64, 0, True, 2, needs=Products.FEED_LEAKAGE)


@dataclass(frozen=True, eq=False)
class Solutions:
    """The gains of one block, or of a whole run, on the axes of their `quality`."""

    gains: np.ndarray
    quality: Quality
    evidence: Evidence
    overruled: Rules = frozenset()  # the reasons for which nothing is to be flagged

    def arrays(self) -> dict[str, tuple[np.ndarray, int]]:
        """Return every array by name, with its axis of channels. The axes of times and feeds follow that one."""
        arrays = {"gains": (self.gains, 1)}
        records: tuple[Any, ...] = self.quality, self.evidence
        for record in records:
            for name, kind in _array_fields(record.__class__).items():
                if "needs" not in kind or getattr(record, name).size:
                    arrays[name] = getattr(record, name), int(kind["per_gain"])
        return arrays

    def taken(self, places: np.ndarray, axis: int) -> "Solutions":
        """Return the channels (axis 0), times (axis 1) or feeds (axis 2) at these indices, in that order."""
        name = ("frequencies", "times", "polarizations")[axis]
        arrays: dict[str, Any] = {
            key: array.take(places, first + axis) for key, (array, first) in self.arrays().items()
        }
        evidence = Evidence(**{item.name: arrays.pop(item.name) for item in fields(Evidence) if item.name in arrays})
        gains = arrays.pop("gains")
        arrays[name] = getattr(self.quality, name)[places]
        if name == "polarizations" and len(self.quality.delays):
            arrays |= {key: getattr(self.quality, key)[..., places] for key in _JOINT_BY_FEED}
        return Solutions(gains, replace(self.quality, **arrays), evidence, self.overruled)

    def paste(self, part: "Solutions", channel: int, time: int) -> None:
        """Copy in the arrays of some channels and times, so that they begin at these indices."""
        n_channels, n_times, _ = part.quality.chi2.shape
        where = slice(channel, channel + n_channels), slice(time, time + n_times)
        for (array, axis), (values, _) in zip(self.arrays().values(), part.arrays().values(), strict=True):
            array[*[slice(None)] * axis, *where] = values

    def unflagged_gains(self) -> np.ndarray:
        """Return the gains, with zero for those that are flagged."""
        return np.where(self.quality.reason == Reason.SOLVED, self.gains, 0)

    def has_remark(self, remark: Remark) -> np.ndarray:
        """Return whether each gain has this remark."""
        return np.asarray(self.evidence.remarks & np.uint8(remark) != 0)

    @property
    def is_pointed(self) -> np.ndarray:
        """For each solve, whether the known sky or the user's gains fix its phase slopes."""
        return np.asarray(self.evidence.held | np.isfinite(self.quality.sky_correlation))

    def with_reasons(self, reason: np.ndarray) -> "Solutions":
        """Return a copy with these (N_ant, N_freq, N_times, N_feeds) reasons for its flags."""
        return replace(self, quality=replace(self.quality, reason=reason))


def empty_solutions(
    numbers: np.ndarray,
    frequencies: np.ndarray,
    times: np.ndarray,
    polarizations: np.ndarray,
    products: Products = Products.PARALLEL_HANDS,
) -> Solutions:
    """Return solutions on these axes as they stand where there are no data, with room for these `products`."""

    def shape(kind: Any) -> tuple[int, ...]:
        antennas = [len(numbers)] if kind["per_gain"] else []
        feeds = [] if "needs" in kind else [len(polarizations)]
        return *antennas, len(frequencies), len(times), *feeds, *kind["extra"]

    def arrays(record: type) -> dict[str, Any]:
        return {
            name: np.full(shape(kind), kind["empty"], kind["dtype"])
            for name, kind in _array_fields(record).items()
            if kind.get("needs", products) <= products
        }

    quality = Quality(numbers, frequencies, times, polarizations, **arrays(Quality))
    return Solutions(np.ones(quality.reason.shape, complex), quality, Evidence(**arrays(Evidence)))
