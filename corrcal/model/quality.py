"""What is known of each gain: its error bars, its fit, and the reason for any flag."""

from dataclasses import dataclass, field, fields, replace
from enum import IntEnum, IntFlag
from functools import cache
from typing import Any

import numpy as np


class Reason(IntEnum):
    """Why a gain is flagged. The numbers are part of the file format."""

    SOLVED = 0
    NO_DATA = 1
    EXCLUDED = 2
    DEAD = 3
    NON_REDUNDANT = 4
    WEAK_SIGNAL = 5
    UNCONSTRAINED = 6
    UNCONVERGED = 7
    INTERFERENCE = 8
    BAD_FIT = 9
    FAILED = 10
    SKY_MISMATCH = 11
    AMPLITUDE_JUMP = 12
    NOT_SMOOTH = 13
    CROSS_WIRED = 14

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


GIVEN_FLAGS = Reason.NO_DATA, Reason.EXCLUDED  # which came with the data or the options, and are no verdict of ours
# The rules that --keep can switch off. Under any other reason there is no gain to keep.
OVERRULABLE = (
    Reason.DEAD,
    Reason.NON_REDUNDANT,
    Reason.WEAK_SIGNAL,
    Reason.UNCONSTRAINED,
    Reason.UNCONVERGED,
    Reason.INTERFERENCE,
    Reason.BAD_FIT,
    Reason.SKY_MISMATCH,
    Reason.AMPLITUDE_JUMP,
    Reason.CROSS_WIRED,
)
Rules = frozenset[Reason]


class JointStatus(IntEnum):
    """How the joint solve of a channel and time ended. The numbers are part of the file format."""

    NOT_RUN = 0
    CONVERGED = 1
    UNCONVERGED = 2
    NOT_SMOOTHED = 3  # too few channels or antennas, so the per-channel gains were only averaged in time


class Remark(IntFlag):
    """What a later stage saw in a gain, and a warning must tell."""

    STEP_IN_FREQUENCY = 1
    JUMP_IN_TIME = 2
    CHANGE_IN_INTERVAL = 4
    ABSURD_GAIN = 8


_JOINT_BY_FEED = "reflection_delay", "reflection_amplitude", "autos_set_aside", "delay_power"
JOINT_FIELDS = *_JOINT_BY_FEED, "delays"  # of `Quality`, which have no axis of time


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
    """Arrays by gain are (N_ant, N_freq, N_times, N_feeds), like a UVCal's; those by solve lack the first axis.

    docs/outputs.md defines each one.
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
        """Radians: the rms shift of the sky that the slopes' errors allow."""
        return np.sqrt(np.trace(self.pointing_covariance, axis1=-2, axis2=-1))

    @property
    def solved(self) -> np.ndarray:
        """For each solve, whether any of its gains is unflagged."""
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
    sky_check: np.ndarray = _per_solve(np.float32, np.nan, 6)  # a `SkyCheck`, in a few channels of each block
    feed_ratio: np.ndarray = _of_cross_hands(np.complex64, 0, True)  # the g_y / g_x that calibrates the cross-hands
    slope_variance: np.ndarray = _of_cross_hands(np.float32, np.inf, False)  # of the slopes in that ratio
    cross_phase_variance: np.ndarray = _of_cross_hands(np.float32, np.inf, False, 2)  # as in a `PhaseFit`
    cross_agreement: np.ndarray = _of_cross_hands(np.float32, 0, False, 3)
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
        """Every array by name, with its axis of channels. Those of times and feeds follow it."""
        found = {"gains": (self.gains, 1)}
        records: tuple[Any, ...] = self.quality, self.evidence
        for record in records:
            for name, kind in _array_fields(record.__class__).items():
                if "needs" not in kind or getattr(record, name).size:
                    found[name] = getattr(record, name), int(kind["per_gain"])
        return found

    def taken(self, places: np.ndarray, axis: int) -> "Solutions":
        """Those channels (axis 0), times (axis 1) or feeds (axis 2), in that order."""
        name, quality = ("frequencies", "times", "polarizations")[axis], self.quality
        found: dict[str, Any] = {key: array.take(places, first + axis) for key, (array, first) in self.arrays().items()}
        evidence = Evidence(**{item.name: found.pop(item.name) for item in fields(Evidence) if item.name in found})
        gains, found[name] = found.pop("gains"), getattr(quality, name)[places]
        if name == "polarizations" and len(quality.delays):
            found |= {key: getattr(quality, key)[..., places] for key in _JOINT_BY_FEED}
        return Solutions(gains, replace(quality, **found), evidence, self.overruled)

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
        return np.asarray(self.evidence.remarks & np.uint8(remark) != 0)

    @property
    def is_pointed(self) -> np.ndarray:
        """For each solve, whether the known sky or the user's gains fix its phase slopes."""
        return np.asarray(self.evidence.held | np.isfinite(self.quality.sky_correlation))

    def with_reasons(self, reason: np.ndarray) -> "Solutions":
        return replace(self, quality=replace(self.quality, reason=reason))

    def flagging(self, where: np.ndarray, why: Reason) -> "Solutions":
        """`where` marks gains or whole solves. A gain that is flagged already keeps its reason."""
        if why in self.overruled:
            return self
        reason = self.quality.reason
        return self.with_reasons(np.where(where & (reason == Reason.SOLVED), np.uint8(why), reason))


def known_median(values: np.ndarray) -> float:
    """NaN, which marks no data, is left out."""
    values = values[~np.isnan(values)]
    return float(np.median(values)) if values.size else np.nan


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
