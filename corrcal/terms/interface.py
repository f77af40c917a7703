"""What a term provides to a run, and what a run provides to a term.

A run takes every term through these steps. A term overrides only those that it needs.

| Step | What it sees | Where it runs |
|---|---|---|
| `measure` | One block, with its data | On a worker |
| `judge` | One window, with the times on either side | In the driver |
| `fit_window`, or else `fit` | One window, or else all those of a span | In the driver, which lends its workers |
| `check` | One window, once every term is fitted | The same |
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from corrcal.array.groups import Groups
from corrcal.records.anchor import Anchor
from corrcal.records.arrays import Labels
from corrcal.records.calibration import Solutions
from corrcal.records.findings import Finding
from corrcal.records.partition import Partition
from corrcal.records.reasons import Rules
from corrcal.records.samples import CrossSamples, ExpectedCrossHands, Samples
from corrcal.sky.beam import Beam
from corrcal.sky.field import SkyModel
from corrcal.sky.horizon import Horizon
from corrcal.support.store import Store
from corrcal.support.tasks import Failure
from corrcal.terms.solution import TermSolution

REWRITTEN = Failure("the input was rewritten during the run")


class Data(Protocol):
    """The data and the known sky. A time indexes the observation's, and channels and feeds index the selected ones."""

    groups: Groups
    sky: SkyModel
    beams: list[Beam]  # one for each feed
    cross_beam: Beam | None  # the response of xy, if that and a catalogue can predict the cross-hands
    partition: Partition
    overruled: Rules
    frequencies: np.ndarray
    dates: np.ndarray  # the Julian date of each time

    def horizon(self, time: int) -> Horizon:
        """Return the dishes' frame."""

    def heights(self, channels: np.ndarray) -> np.ndarray:
        """Return the (N_freq, N_ant) phase factors of uneven ground, which the fits leave out and the gains include."""

    def read(self, time: int, channels: np.ndarray, feed: int, groups: Groups) -> Samples:
        """Return one feed's samples. The channels must be in increasing order."""

    def read_cross_hands(self, time: int, channels: np.ndarray, parallel: list[Samples]) -> CrossSamples:
        """Return xy and yx, whose noise follows from that of the two `parallel` hands."""

    def cross_wired(self, time: int) -> np.ndarray:
        """Return (N_ant,) marks on the antennas whose feeds are exchanged in the file that holds this time."""

    def initial_gains(self, time: int, channels: np.ndarray, feed: int) -> np.ndarray | None:
        """Return the user's (N_freq, N_ant) gains in this run's convention, with zero for a flag."""

    def modelled(self, horizon: Horizon, channels: np.ndarray, feed: int) -> np.ndarray | None:
        """Return the (N_freq, N_groups) model visibilities, with NaN for none."""

    def modelled_cross_hands(self, horizon: Horizon, channels: np.ndarray) -> ExpectedCrossHands | None:
        """Return the model's xy and yx, if it has them."""


class Work(Protocol):
    """The workers and the store, which the driver lends to a term while it is fitted."""

    data: Data
    pieces: Store  # which --resume finds again

    def run(self, function: Callable[[Data, Any], Any], tasks: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
        """Have the workers call `function(data, task)`, and yield each task's key with its result or `Failure`."""

    def key(self, pool: int, name: str) -> str:
        """Return a key for a piece that is kept for as long as this pool is needed."""

    def set_aside(self, window: "Window") -> "Window":
        """Leave a window's solutions in the store, so that only one's are in memory at once. Return the rest of it."""

    def window(self, pools: range, discard: bool = False) -> Solutions:
        """Return the solutions that were set aside."""

    def is_rewritten(self, pool: int) -> bool:
        """Return whether the data of this pool have changed since the run began."""

    def read_together(self, pool: int) -> Hashable:
        """Return a label that pools share if reading one of them decompresses them all, or else None."""


class Products(NamedTuple):
    """The polarisations of a run, by pyuvdata's numbers."""

    selected: list[int]  # the parallel hands that are to be solved
    in_each_file: Mapping[str, Sequence[int]]
    has_output_for_each: bool  # whether each of those files gets a gain file of its own


@dataclass
class BlockData:
    """One pool and one band of channels, on its way along the chain."""

    times: np.ndarray
    channels: np.ndarray
    horizon: Horizon  # in the middle of the pool
    before: Solutions | None  # the same band at the time before, from which a solve may start
    keeps_samples: bool  # whether a later term needs the next two
    fitted: list[Samples] = field(default_factory=list)  # each feed's, with their noise corrected and outliers flagged
    fitted_times: list[np.ndarray] = field(default_factory=list)  # that went into each of those


class Loss(NamedTuple):
    """A task that failed, and the times that are flagged because of it."""

    name: str
    times: np.ndarray  # the observation's indices of those that it leaves flagged
    failure: Failure


class Window(NamedTuple):
    """The solutions of a few consecutive pools, on their way along the chain."""

    pools: range
    solutions: Solutions
    reference: int  # the index of the antenna with zero phase
    findings: list[Finding]  # those that the solutions themselves do not show
    losses: list[Loss]  # here, and at the other times that these gains rest on
    is_smooth: bool = False  # whether the gains are smooth across the band, and so must stay smooth
    fills_flagged: bool = False  # whether flagged gains hold a model's value, and not 1


class Term:
    """The fit of one term. It is sent to the workers, so it holds little more than its settings."""

    solution: type[TermSolution]
    span_seconds = 0.0  # how long a stretch of time `fit` needs at once, if that is more than a window
    gathers_seconds = 0.0  # how much it would like, if no term needs a span. The windows then stay as they are.
    interval_seconds = 0.0  # for how long integrations are to share one solution
    reads_cross_hands = False
    new_default = ""  # the name of what it does unasked, if an earlier release did not do that with the same options

    def __init__(self, settings: Any) -> None:
        self.settings = settings

    @classmethod
    def for_run(cls, settings: Any, products: Products) -> Self | None:
        """Return the term if these settings and data call for it."""
        return cls(settings)

    def prepare(self) -> None:
        """Do once, before local workers start, what each of them would otherwise do."""

    def empty(self, labels: Labels) -> TermSolution:
        """Return its solution as that stands where there are no data."""
        return self.solution.empty(labels)

    def measure(self, data: Data, block: BlockData, solutions: Solutions) -> None:
        """Fill in what one block's data show. `solutions` have one time, and the earlier terms have filled theirs."""

    def judge(self, data: Data, solutions: Solutions, excluded: np.ndarray) -> Solutions:
        """Return the solutions with what only neighbouring blocks show. `excluded` marks (N_ant, N_feeds) feeds."""
        return solutions

    def fit_window(self, window: Window, anchor: Anchor, work: Work) -> Window:
        """Return a window with this term fitted. `anchor` is what it continues."""
        return window

    def fit(self, windows: Iterable[Window], anchor: Anchor, work: Work) -> Iterator[Window]:
        """Yield each window of a span with this term fitted."""
        for window in windows:
            fitted = self.fit_window(window, anchor, work)
            anchor = fitted.solutions.of(self.solution).anchor_after(fitted.solutions, fitted.reference, anchor)
            yield fitted

    def check(self, window: Window, work: Work) -> Window:
        """Return a window whose final solutions have been compared with the data."""
        return window
