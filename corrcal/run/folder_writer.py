"""Writing a gain file for each input as soon as it is final, and keeping those of an earlier run that are up to date.

Each file records the inputs that its gains rest on, and the earlier gains whose phases it continues.
A later run keeps the file only if both are unchanged, so it ends as a fresh run would.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.solutions.gains import new_uvcal, read_solutions
from corrcal.io.solutions.outputs import OutputFiles
from corrcal.io.solutions.overview import overview
from corrcal.io.visibilities.observation import Part
from corrcal.records.anchor import Anchor
from corrcal.records.partition import Span
from corrcal.records.reasons import Reason
from corrcal.run.plan import Plan
from corrcal.run.selection import Selection
from corrcal.run.store import WorkStore
from corrcal.run.writers import Collector, Writer, anchor_after
from corrcal.support.timing import stage
from corrcal.terms.interface import REWRITTEN, Window

_FILES_HELD = 2  # a file may hold many windows, and is then read once


def output_of(folder: Path, source: str | Path, suffix: str) -> Path:
    """Return the path of the file in this folder that belongs to one input."""
    return folder / f"{Path(source).stem}{suffix}"


def check_names(paths: list[Path]) -> None:
    """Refuse inputs that would share one output."""
    for name, count in Counter(path.stem for path in paths).most_common(1):
        if count > 1:
            raise InputError(f"{count} inputs are named {name}, and would share one output: rename or drop some")


@dataclass(eq=False)
class Output:
    """An output holds the gains of one input file, and names the files that they are written to."""

    files: OutputFiles
    part: Part
    grid: Selection
    windows: list[range]  # that hold its times
    pools: range  # all that its gains rest on: those of its spans, and their neighbours

    @cached_property
    def made_from(self) -> dict[str, Any]:
        """What the files that were there before this run rest on. It is empty unless they are intact."""
        return dict(self.files.record().get("made_from", {})) if self.files.are_intact([self.part]) else {}


def outputs_of(plan: Plan, folder: Path, suffix: str) -> list[Output]:
    """Return an output for each input that holds selected data, in order of time."""
    partition = plan.data.partition
    _, channels, polarizations = plan.data.selection
    places = defaultdict(list)
    for span in partition.spans:
        for window in span.windows:
            for time in partition.times(window):
                for number in plan.observation.parts_at([time]):
                    places[number].append((time, window, span))
    outputs = []
    for number, in_part in places.items():
        part = plan.observation.parts[number]
        times, windows, spans = zip(*in_part, strict=True)
        feeds = [polarization for polarization in polarizations if polarization in part.polarizations]
        grid = Selection(np.array(times), channels[part.channels[channels] >= 0], feeds)
        pools = partition.with_neighbours(range(spans[0].pools.start, spans[-1].pools.stop))
        if feeds and len(grid.channels):
            outputs.append(
                Output(
                    OutputFiles(output_of(folder, part.name, suffix)), part, grid, list(dict.fromkeys(windows)), pools
                )
            )
    return outputs


def _digest_of(anchor: Anchor) -> str:
    if anchor.gains is None:
        return ""
    content = b"".join(array.tobytes() for array in (anchor.gains, *chain(*anchor.of_terms.values())))
    return f"{anchor.reference}-{hashlib.sha256(content).hexdigest()[:20]}"


class FolderWriter(Writer):
    """`request` has the command and settings for the record. With `overwrite`, edited files are not kept."""

    def __init__(
        self, plan: Plan, outputs: list[Output], store: WorkStore, request: Mapping[str, Any], overwrite: bool
    ) -> None:
        self._plan = plan
        self._outputs = outputs
        self._store = store
        self._request = request
        self._overwrite = overwrite
        self._in_window: dict[range, list[Output]] = defaultdict(list)
        for output in outputs:
            for window in output.windows:
                self._in_window[window].append(output)
        self._being_made: dict[Output, tuple[Collector, str]] = {}  # with the digest of the anchor that each continues
        self._read = lru_cache(_FILES_HELD)(read_solutions)
        self.finished: dict[Output, bool] = {}  # the outputs that are in the folder, and whether each was there before
        self.troubles: dict[Output, str] = {}  # why an output is missing, or flagged in part

    def _in_span(self, span: Span) -> list[Output]:
        return list(dict.fromkeys(output for window in span.windows for output in self._in_window[window]))

    def _has_same_inputs(self, output: Output) -> bool:
        made_from = output.made_from
        return bool(made_from.get("whole")) and made_from["inputs"] == self._store.inputs.digest(output.pools)

    def expects(self, span: Span) -> bool:
        return not all(map(self._has_same_inputs, self._in_span(span)))

    def needs(self, span: Span, anchor: Anchor) -> bool:
        after = _digest_of(anchor)
        for output in self._in_span(span):
            if output.windows[0] not in span.windows:
                continue
            if self._has_same_inputs(output) and output.made_from["after"] == after:
                self.finished[output] = True
            else:
                self._being_made[output] = Collector(self._plan, output.grid), after
        return any(output in self._being_made for output in self._in_span(span))

    def add(self, result: Window) -> None:
        for output in self._in_window[result.pools]:
            if output in self._being_made:
                self._being_made[output][0].add(result)
                if result.pools == output.windows[-1]:
                    with stage(f"Writing {output.files.gains.name}"):
                        self._write(output, *self._being_made.pop(output))

    def _write(self, output: Output, collector: Collector, after: str) -> None:
        """Write an output, unless none of its data could be read or they have changed since."""
        if collector.losses:
            self._store.spare(output.pools)
        if output.part.name in self._store.inputs.changed(output.grid.times):
            self.troubles[output] = REWRITTEN.message
            return
        made_from = {
            "inputs": self._store.inputs.digest(output.pools),
            "after": after,
            "whole": not collector.losses,
            "references": collector.references,
        }
        solutions = collector.finish({**self._request, "made_from": made_from})
        if not (solutions.quality.reason == Reason.FAILED).all():
            metadata = new_uvcal(self._plan.observation, *output.grid, self._plan.conventions.pol_convention)
            scratch = self._store.pieces.folder
            output.files.write(metadata, solutions, [output.part], scratch, self._overwrite, overview(solutions))
            self.finished[output] = False
        for failure in solutions.record["failures"].values():
            self.troubles.setdefault(output, failure["message"])

    def anchor_after(self, span: Span, anchor: Anchor) -> Anchor:
        data = self._plan.data
        for window in span.windows:
            outputs = self._in_window[window]
            if outputs:
                grid = data.selection._replace(times=data.partition.times(window))
                solutions = data.empty(grid.labels(self._plan.observation))
                for output in outputs:
                    solutions.take_from(self._read(output.files.gains))
                reference = outputs[0].made_from["references"][outputs[0].windows.index(window)]
                anchor = anchor_after(solutions, reference, anchor)
        return anchor

    def first_pool_needed(self, span: Span) -> int:
        return min([super().first_pool_needed(span), *(output.pools.start for output in self._being_made)])
