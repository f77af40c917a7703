"""What is done with a term's solution: it is stored, told of, undone in the data, and drawn."""

from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from corrcal.array.groups import Groups
from corrcal.records.anchor import Anchor
from corrcal.records.arrays import Arrays, Labels
from corrcal.records.calibration import Solutions
from corrcal.records.findings import Finding

_Solution = TypeVar("_Solution", bound="TermSolution")


class GainFile(Protocol):
    """A gain file, as some data see it. Times and channels index the data's, and `own_time` indexes the file's."""

    labels: Labels
    keywords: Mapping[str, Any]
    history: str
    jones_terms: Sequence[int]  # that it holds, by the data's numbers for them
    covered: np.ndarray  # whether each time has gains
    nearest_times: list[int]  # each time's own time
    spanned: list[Any]  # all the own times that each time covers
    own_channels: np.ndarray  # for each channel, or -1
    own_antennas: np.ndarray  # for each antenna, or -1
    cross_hand_sign: int  # −1 if just one of its feeds points the opposite way to the data's

    def jones(self, own_time: int, channels: np.ndarray, term: int) -> np.ndarray:
        """Return one (N_freq, N_ant) Jones term, with zero where it is flagged or absent."""

    def own_jones(self, term: int) -> int:
        """Return the file's number for one of the data's Jones terms. They differ if its feeds are turned."""

    def is_unflagged(self, own_time: int, channels: np.ndarray, term: int) -> np.ndarray:
        """Return where that term is known, since an off-diagonal one may truly be zero."""

    def for_the_data(self, values: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Return values on the file's (N_ant, N_freq) as the data's (N_freq, N_ant), with zero for none."""

    def solution(self, kind: type[_Solution]) -> _Solution | None:
        """Return a term's solution on the file's axes, if its quality file or record has one."""


@dataclass
class Integration:
    """Some baselines and channels of one time, which the corrections change in place."""

    time: int
    channels: np.ndarray
    first: np.ndarray  # each row's antennas, as indices
    second: np.ndarray
    polarizations: list[int]
    data: np.ndarray  # (N_rows, N_freq, N_pol)
    flags: np.ndarray
    counts: Counter[str]  # of the samples, under the first cause that flags each

    def flag(self, plane: int, mask: Any, cause: str) -> None:
        """Flag samples of one product. `cause` completes the words "so many samples"."""
        if np.any(mask):
            self.counts[cause] += int(np.count_nonzero(mask & ~self.flags[..., plane]))
            self.flags[..., plane] |= mask


class Correction:
    """Undoes one term in the data of one file."""

    calibrates: Container[int] = ()  # the products that it can leave unflagged
    history = ""  # what the calibrated data are to say of it
    needs_whole_integrations = False  # or else it may be given only some of a time's baselines

    def correct(self, integration: Integration) -> None:
        """Undo the term, and flag all that this leaves uncalibrated."""

    def warnings(self, counts: Counter[str]) -> Iterator[str]:
        """Yield what the user should know, once the whole file is corrected."""
        yield from ()


class Sentence(NamedTuple):
    """One sentence of the verdict that heads a night's page and ends its summary."""

    text: str
    is_a_doubt: bool  # whether the night then needs a look


class Page(NamedTuple):
    """What `corrcal plot` draws."""

    uvcal: Any
    solutions: Solutions | None  # from the quality file, if there is one
    time: int
    names: Mapping[int, str]  # of the Jones terms, such as "ee"


# (frequencies, groups, (N_freq, N_bl) calibrated samples, (N_freq, N_ant) autocorrelations) -> those samples, with NaN
# for a flag, as they were before a term mixed the baselines
Unmixing = Callable[[np.ndarray, Groups, np.ndarray, np.ndarray], np.ndarray]
Row = Callable[[Any], None]  # draws one row of that page on a matplotlib figure


@dataclass(eq=False)
class TermSolution(Arrays):
    """A term's arrays. Those that are stored become datasets of the quality file, and attributes of `Quality`.

    The class methods are called for every term of the chain, since a gain file may come without a quality file.
    """

    always: ClassVar[tuple[str, ...]] = ()  # the arrays that users get in full even if the term was not fitted
    lists: ClassVar[Mapping[str, type]] = {}  # its fields that are lists of records, with the class of those

    def gather(self, part: Self, is_typical: bool) -> None:
        """Take in what has no axis of time, from a window of this output. `is_typical` prefers it to earlier ones."""

    def anchor_after(self, solutions: Solutions, reference: int, anchor: Anchor) -> Anchor:
        """Return the anchor with what this term's next window continues."""
        return anchor

    def unmixing(self, polarization: int) -> Unmixing | None:
        """Return what a later term's fit must do to one feed's calibrated data, if this term mixes baselines."""
        return None

    def findings(self, solutions: Solutions) -> Iterator[Finding]:
        """Yield the warnings about a finished output."""
        yield from ()

    def record(self) -> dict[str, Any]:
        """Return what it adds to that output's record."""
        return {}

    def add_to_gain_file(self, uvcal: Any) -> None:
        """Put in a `UVCal` whatever other programs, or `apply`, need of it."""

    @classmethod
    def history(cls, solutions: Solutions) -> str:
        """Return what a gain file's history says of this term."""
        return ""

    def figures(self, solutions: Solutions) -> Any:
        """Return the few numbers that a summary needs of one output."""

    @classmethod
    def summary(cls, figures: list[Any]) -> list[str]:
        """Return the summary's lines, from the `figures` of one output or of all those of a night."""
        return []

    @classmethod
    def verdict(cls, figures: list[Any]) -> Sentence | None:
        """Return what a night's verdict must say of this term, from the same."""
        return None

    @classmethod
    def if_absent(cls, solutions: Solutions) -> list[str]:
        """Return the summary's lines about an output for which this term was not fitted."""
        return []

    @classmethod
    def correction(cls, gains: GainFile, polarizations: list[int]) -> Correction | None:
        """Return what undoes this term in data that have these products."""
        return None

    @classmethod
    def borrowed_correction(cls, theirs: GainFile, ours: GainFile, polarizations: list[int]) -> Correction | None:
        """Return what undoes another night's term in data that `ours` calibrate, or None if `theirs` lack it."""
        return cls.correction(theirs, polarizations)

    @classmethod
    def rows(cls, page: Page) -> list[Row]:
        """Return what draws each of its rows of `corrcal plot`."""
        return []
