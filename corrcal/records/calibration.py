"""A calibration as it passes between steps: the gains, what is known of each, and every term's solution."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar, cast

import numpy as np

from corrcal.records.arrays import BY_GAIN, BY_SOLVE, GRID, Arrays, Labels, Places, array, index_of
from corrcal.records.reasons import Reason, Remark, Rules

_Record = TypeVar("_Record", bound=Arrays)


@dataclass(eq=False, kw_only=True)
class GainQuality(Arrays):
    """The gains' flags, errors and fit. `corrcal.Quality` says what each array means."""

    antenna_numbers: np.ndarray
    frequencies: np.ndarray
    times: np.ndarray
    polarizations: np.ndarray
    reason: np.ndarray = array(np.uint8, Reason.NO_DATA, *BY_GAIN)
    antenna_chi2: np.ndarray = array(np.float32, np.nan, *BY_GAIN)
    amplitude_error: np.ndarray = array(np.float32, np.nan, *BY_GAIN)
    phase_error: np.ndarray = array(np.float32, np.nan, *BY_GAIN)
    chi2: np.ndarray = array(np.float32, np.nan, *BY_SOLVE)
    degrees_of_freedom: np.ndarray = array(np.float32, 0, *BY_SOLVE)
    overall_amplitude_error: np.ndarray = array(np.float32, np.nan, *BY_SOLVE)
    pointing_covariance: np.ndarray = array(np.float32, np.nan, *BY_SOLVE, 2, 2)
    n_degeneracies: np.ndarray = array(np.int32, 0, *BY_SOLVE, 2)
    n_free_directions: np.ndarray = array(np.int32, 0, *BY_SOLVE)
    sky_correlation: np.ndarray = array(np.float32, np.nan, *BY_SOLVE)
    n_outliers: np.ndarray = array(np.int32, 0, *BY_SOLVE)
    noise_from_differences: np.ndarray = array(np.bool_, False, *BY_SOLVE)
    converged: np.ndarray = array(np.bool_, False, *BY_SOLVE)
    n_evaluations: np.ndarray = array(np.int32, 0, *BY_SOLVE)
    nonredundancy: np.ndarray = array(np.float32, np.nan, *BY_SOLVE)

    @property
    def labels(self) -> Labels:
        return Labels(self.antenna_numbers, self.frequencies, self.times, self.polarizations)

    @property
    def pointing_error(self) -> np.ndarray:
        """The rms shift of the sky that the slopes' errors allow in each solve, in radians."""
        return np.sqrt(np.trace(self.pointing_covariance, axis1=-2, axis2=-1))

    @property
    def solved(self) -> np.ndarray:
        """Whether any gain of each solve is unflagged."""
        return np.asarray((self.reason == Reason.SOLVED).any(axis=0))

    def taken(self, places: np.ndarray, axis: str) -> Self:
        name = Labels._fields[GRID.index(axis)]
        return replace(super().taken(places, axis), **{name: getattr(self, name)[places]})


@dataclass(eq=False)
class Evidence(Arrays):
    """What the blocks measured, for the rules that need their neighbours too. It lasts only as long as the run."""

    significance: np.ndarray = array(np.float32, np.nan, *BY_GAIN)  # the antenna's squared signal over its own scatter
    suspicion: np.ndarray = array(np.float32, np.nan, *BY_GAIN)  # its χ² over the most that a healthy one has
    remarks: np.ndarray = array(np.uint8, 0, *BY_GAIN)  # the bits of `Remark`
    exchanged_with: np.ndarray = array(np.int16, -1, *BY_GAIN)  # the index of the antenna in whose place it fits
    held: np.ndarray = array(np.bool_, False, *BY_SOLVE)  # whether the solve started from the user's gains
    brightness: np.ndarray = array(np.float64, 0, *BY_SOLVE, 2)  # a typical sample's power, and that over its noise
    power: np.ndarray = array(np.float32, np.nan, *BY_SOLVE)  # mean of |d|²/σ²
    system_flux: np.ndarray = array(np.float64, np.nan, *BY_SOLVE)  # a typical calibrated autocorrelation
    sky_ratio: np.ndarray = array(np.float32, np.nan, *BY_SOLVE)  # how much of the known sky the calibrated data hold
    n_groups: np.ndarray = array(np.float32, np.nan, *BY_SOLVE)  # on which the data were compared with the known sky
    sky_check: np.ndarray = array(np.float32, np.nan, *BY_SOLVE, 6)  # a `SkyCheck`, in a few channels of each block


@dataclass(eq=False)
class Solutions:
    """The solutions of one block, or of a whole run, on the axes of their `quality`."""

    gains: np.ndarray  # (N_ant, N_freq, N_times, N_feeds)
    quality: GainQuality
    evidence: Evidence
    terms: dict[type, Any] = field(default_factory=dict)  # each term's own solution, by its class
    overruled: Rules = frozenset()  # the reasons for which nothing is to be flagged
    record: dict[str, Any] = field(default_factory=dict)  # of a finished output: its settings, warnings and failures

    @classmethod
    def empty(cls, labels: Labels, terms: Iterable[Arrays] = (), overruled: Rules = frozenset()) -> "Solutions":
        """Return solutions as they stand where there are no data, with the empty solutions of these `terms`."""
        quality = GainQuality.empty(labels, (), **labels._asdict())
        by_class: dict[type, Any] = {type(term): term for term in terms}
        return cls(np.ones(quality.reason.shape, complex), quality, Evidence.empty(labels), by_class, overruled)

    def of(self, kind: type[_Record]) -> _Record:
        """Return the solution of one term."""
        return cast(_Record, self.terms[kind])

    def with_term(self, solution: Arrays) -> "Solutions":
        """Return a copy in which this takes the place of its term's solution."""
        return replace(self, terms={**self.terms, type(solution): solution})

    def with_reasons(self, reason: np.ndarray) -> "Solutions":
        """Return a copy with these (N_ant, N_freq, N_times, N_feeds) reasons for its flags."""
        return replace(self, quality=replace(self.quality, reason=reason))

    def arrays(self) -> dict[str, np.ndarray]:
        """Return every array by name."""
        records = self.quality, self.evidence, *self.terms.values()
        return {"gains": self.gains} | {name: values for record in records for name, values in record.arrays().items()}

    def taken(self, places: np.ndarray, axis: str) -> "Solutions":
        """Return a copy with these indices of one axis, in that order."""
        return replace(
            self,
            gains=self.gains.take(places, GRID.index(axis)),
            quality=self.quality.taken(places, axis),
            evidence=self.evidence.taken(places, axis),
            terms={kind: solution.taken(places, axis) for kind, solution in self.terms.items()},
        )

    def put(self, part: "Solutions", places: Places) -> None:
        """Copy in solutions that cover these places."""
        self.gains[index_of(BY_GAIN, self.gains.shape, places)] = part.gains
        self.quality.put(part.quality, places)
        self.evidence.put(part.evidence, places)
        for kind in self.terms.keys() & part.terms.keys():
            self.terms[kind].put(part.terms[kind], places)

    def take_from(self, other: "Solutions") -> None:
        """Copy in whatever other solutions hold of these antennas, channels, times and feeds."""
        places = other.quality.labels.places_in(self.quality.labels)
        for axis, indices in places.items():
            other = other.taken(np.flatnonzero(indices >= 0), axis)
        self.put(other, {axis: indices[indices >= 0] for axis, indices in places.items()})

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
