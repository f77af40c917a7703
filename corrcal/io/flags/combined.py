"""All of the user's flags together."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.array.groups import Groups
from corrcal.errors import InputError
from corrcal.io.flags.lists import SUFFIXES, read_flag_list
from corrcal.io.flags.tables import FlagTable
from corrcal.io.visibilities.observation import Observation
from corrcal.records.findings import Finding
from corrcal.records.products import CROSS_HANDS

_MOST_NAMED = 3  # files in one message


def is_flag_file(source: Any) -> bool:
    """Return whether this is the path of a YAML list or a UVFlag file."""
    import h5py

    if not isinstance(source, str | Path):
        return False
    try:
        with h5py.File(source, "r") as file:
            return "Header/mode" in file and "Data/visdata" not in file
    except OSError:
        return Path(source).suffix.lower() in SUFFIXES


class ExternalFlags:
    """The flags of UVFlag files or objects and of YAML lists, and the (N_ant, N_feeds) `inputs` that are left out.

    Times and channels are indices of the observation's grid.
    """

    def __init__(self, sources: list[Any], observation: Observation, inputs: np.ndarray) -> None:
        self.inputs = inputs.copy()
        self.findings: list[Finding] = []
        self._polarizations = observation.polarizations
        self._times = np.zeros(len(observation.times), bool)
        self._channels = np.zeros(len(observation.frequencies), bool)
        self._lists: list[Path] = []
        self._tables: dict[int, list[FlagTable]] = defaultdict(list)  # at each time
        self._has_tables = False
        for source in sources:
            if isinstance(source, Path) and source.suffix.lower() in SUFFIXES:
                listed = read_flag_list(source, observation)
                self._times |= listed.times
                self._channels |= listed.channels
                self.inputs |= listed.inputs
                self.findings += listed.findings
                self._lists.append(source)
            else:
                table = FlagTable(source, observation.axes)
                self._has_tables = True
                for time in table.dates:
                    self._tables[time].append(table)

    def check_coverage(self, observation: Observation, times: np.ndarray, channels: np.ndarray) -> None:
        """Refuse data that no UVFlag covers, if there is any UVFlag. A missing one would let interference through."""
        if not self._has_tables:
            return
        uncovered = [time for time in times if not self._tables[time]]
        if uncovered:
            names = [Path(observation.parts[part].name).name for part in observation.parts_at(uncovered)]
            more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            raise InputError(
                f"the flags lack {len(uncovered)} of the {len(times)} times to be calibrated, in "
                f"{', '.join(names[:_MOST_NAMED])}{more}: give their flags too, or leave them out"
            )
        for time in times:
            covered = np.any([table.columns[channels] >= 0 for table in self._tables[time]], axis=0)
            for part in (observation.parts[number] for number in observation.parts_at([time])):
                n_lacking = int((~covered & (part.channels[channels] >= 0)).sum())
                if n_lacking:
                    raise InputError(
                        f"the flags lack {n_lacking} of the {len(channels)} channels to be calibrated, in "
                        f"{Path(part.name).name}: give flags for those too, or choose others with --channels"
                    )

    def files_at(self, times: Iterable[int]) -> list[Path]:
        """Return the files whose flags apply to any of these times."""
        tables = {table.path for time in times for table in self._tables[time] if table.path}
        return sorted({*tables, *self._lists})

    def mask(self, groups: Groups, time: int, channels: np.ndarray, polarization: int) -> np.ndarray:
        """Return the (N_freq, N_bl) flags of one product. A cross-hand lacks an antenna that lacks either feed."""
        feeds = np.equal(self._polarizations, polarization) | (polarization in CROSS_HANDS)
        left_out = groups.touching(np.asarray(self.inputs[:, feeds].any(axis=1)))
        flagged = (self._channels[channels] | self._times[time])[:, None] | left_out
        for table in self._tables[time]:
            flagged |= table.mask(groups, time, channels, polarization)
        return np.asarray(flagged)
