"""What every task needs: the data, the known sky and the chain of terms. It is sent to each worker once."""

from dataclasses import dataclass, field, replace

import numpy as np

from corrcal.array.groups import Groups
from corrcal.flags import wiring
from corrcal.io.solutions.gain_tables import GainTable
from corrcal.io.solutions.gains import FEED_SHARE
from corrcal.io.visibilities.models import ModelVisibilities
from corrcal.io.visibilities.product_ratios import log_ratios
from corrcal.io.visibilities.samples import SampleReader
from corrcal.records.arrays import Labels
from corrcal.records.calibration import Solutions
from corrcal.records.partition import Partition
from corrcal.records.reasons import Reason, Rules
from corrcal.records.samples import CrossSamples, ExpectedCrossHands, Samples
from corrcal.run.selection import Selection
from corrcal.sky.beam import Beam
from corrcal.sky.field import SkyModel
from corrcal.sky.fringes import height_phases
from corrcal.sky.horizon import Horizon
from corrcal.terms.interface import Term


@dataclass(eq=False)
class RunData:
    """The terms see this as their `Data`, which says what the methods return."""

    reader: SampleReader
    selection: Selection
    partition: Partition
    terms: list[Term]
    groups: Groups
    sky: SkyModel
    beams: list[Beam]
    cross_beam: Beam | None
    overruled: Rules
    given_gains: GainTable | None
    model: ModelVisibilities | None
    phased_positions: np.ndarray  # (N_ant, 3) the positions whose heights' phases stay in the calibrated data
    _cross_wired: dict[int, np.ndarray] = field(default_factory=dict)  # each part's marks, once a task has found them

    def __post_init__(self) -> None:
        self.frequencies = self.reader.observation.frequencies[self.selection.channels]
        self.dates = self.reader.observation.times

    def empty(self, labels: Labels) -> Solutions:
        """Return solutions without data, which have room for every term."""
        return Solutions.empty(labels, [term.empty(labels) for term in self.terms], self.overruled)

    def empty_pools(self, pools: range, channels: slice = slice(None)) -> Solutions:
        """The same for some pools, and for a slice of the selected channels."""
        grid = self.selection._replace(times=self.partition.middles(pools), channels=self.selection.channels[channels])
        return self.empty(grid.labels(self.reader.observation))

    def horizon(self, time: int) -> Horizon:
        return self.reader.observation.horizon(time)

    def heights(self, channels: np.ndarray) -> np.ndarray:
        return height_phases(self.phased_positions, self.frequencies[channels])

    def read(self, time: int, channels: np.ndarray, feed: int, groups: Groups) -> Samples:
        reader = replace(self.reader, groups=groups)
        return reader.read(time, self.selection.channels[channels], self.selection.polarizations[feed])

    def read_cross_hands(self, time: int, channels: np.ndarray, parallel: list[Samples]) -> CrossSamples:
        return self.reader.read_cross_hands(time, self.selection.channels[channels], parallel)

    def cross_wired(self, time: int) -> np.ndarray:
        observation = self.reader.observation
        if Reason.CROSS_WIRED in self.overruled:
            return np.zeros(len(observation.numbers), bool)
        part = observation.parts_at([time])[0]
        if part not in self._cross_wired:
            ratios = log_ratios(observation, self.groups, part, self.selection.channels)
            self._cross_wired[part] = wiring.cross_wired(ratios, self.groups)
        return self._cross_wired[part]

    def initial_gains(self, time: int, channels: np.ndarray, feed: int) -> np.ndarray | None:
        table = self.given_gains
        if table is None:
            return None
        share = FEED_SHARE[table.pol_convention] / self.sky.feed_share if table.pol_convention else 1.0
        where = self.selection.channels[channels], self.selection.polarizations[feed]
        return np.asarray(table.at(time, *where) * np.sqrt(share))

    def modelled(self, horizon: Horizon, channels: np.ndarray, feed: int) -> np.ndarray | None:
        if self.model is None:
            return None
        return self.model.at(horizon, self.frequencies[channels], self.selection.polarizations[feed])

    def modelled_cross_hands(self, horizon: Horizon, channels: np.ndarray) -> ExpectedCrossHands | None:
        if self.model is None or not self.model.has_cross_hands:
            return None
        return self.model.cross_hands_at(horizon, self.frequencies[channels])
