"""The course of a night: its spans are finished in order, while the workers solve ahead.

Each gain file records what it rests on: the files in view of its span, and the gains that it continues. A later run
keeps those whose record still holds, so it ends as a fresh run would, whatever was stopped or added.
"""

import shutil
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.io.quality import read_record
from corrcal.run.batches import batches
from corrcal.run.files import START_AGAIN
from corrcal.run.night import jobs, joint
from corrcal.run.night.jobs import Night, Past, View
from corrcal.run.night.joint import Member
from corrcal.run.night.units import Unit, digest, find_spans, in_view, output_of
from corrcal.support.crew import Crew, Order
from corrcal.support.hdf5 import opens
from corrcal.support.store import Store
from corrcal.support.workers import Failure, Progress


class Course:
    def __init__(self, night: Night, units: list[Unit], scratch: Path, crew: Crew, keep: bool) -> None:
        """With `keep`, finished files are reused."""
        self._night, self._units, self._scratch, self._crew, self._keep = night, units, scratch, crew, keep
        counts = [len(night.of(unit).work.selection.times) for unit in units]
        self._views = [in_view(counts, number) for number in range(len(units))]
        self._stores, self._failures = dict[int, Store](), dict[int, dict[str, Failure]]()
        self._asked, self._left = set[int](), dict[int, int]()  # units to be solved, and their unfinished batches
        self._last: dict[int, tuple[int, list[Path], dict[str, Any]]] = {}  # each feed's last unit with gains
        self._digests: dict[int, str] = {}
        self.failed: dict[str, Failure] = {}  # by input file
        self.written, self.n_kept = list[Path](), 0

    def outputs(self, unit: Unit) -> list[Path]:
        plan = self._night.plan
        parts, (_, channels, polarizations) = [plan.observation.parts[number] for number in unit.parts], plan.output
        selected = [
            one for one in parts if (one.channels[channels] >= 0).any() and {*one.polarizations} & {*polarizations}
        ]
        return [output_of(self._night.folder, part.name) for part in selected]

    def _needed(self, span: list[int]) -> list[int]:
        return sorted({other for number in span for other, _ in self._views[number]})

    def _inputs(self, span: list[int]) -> str:
        if span[0] not in self._digests:
            self._digests[span[0]] = digest(
                *([self._units[one].name for one in some] for some in (span, self._needed(span)))
            )
        return self._digests[span[0]]

    def _current(self, unit: Unit, span: list[int], **expected: Any) -> list[Path]:
        """Those of the unit's gain files that rest on the present inputs."""
        expected["inputs"] = self._inputs(span)
        records = ((path, read_record(path) or {}) for path in self.outputs(unit) if opens(path))
        return [path for path, record in records if expected.items() <= record.get("night", {}).items()]

    def _stands(self, span: list[int], **expected: Any) -> bool:
        units = [self._units[number] for number in span]
        return self._keep and all(
            self._current(unit, span, whole=True, **expected) == self.outputs(unit) for unit in units
        )

    def _orders(self, number: int) -> Iterator[Order]:
        unit, failures = self._units[number], self._failures.setdefault(number, {})
        store = self._stores[number] = Store(self._scratch / unit.name, self._night.run["settings"], START_AGAIN)
        plan = self._night.of(unit)
        unsolved = batches(plan.work, plan.chunks, lambda chunk: chunk.key in store)
        self._left[number] = len(unsolved)

        def take(batch: list[Any], result: dict[str, Failure] | Failure) -> None:
            failures.update({chunk.key: result for chunk in batch} if isinstance(result, Failure) else result)
            self._left[number] -= 1

        return ((partial(jobs.solve, unit, store, batch), partial(take, batch)) for batch in unsolved)

    def _ahead(self, spans: list[list[int]]) -> Iterator[Order]:
        for span in spans:
            for number in self._needed(span) if not self._stands(span) else ():
                if number not in self._asked:
                    self._asked.add(number)
                    yield from self._orders(number)

    def _member(self, number: int) -> Member:
        """Waits for the chunks in its view."""
        needed = self._needed([number])
        for other in set(needed) - self._asked:
            self._asked.add(other)
            self._crew.spare.appendleft(self._orders(other))
        self._crew.work_until(lambda: not any(self._left[other] for other in needed))
        views = [View(self._units[other], self._stores[other], places) for other, places in self._views[number]]
        return Member(self._units[number], self._stores[number], views, dict(sorted(self._failures[number].items())))

    def _fail(self, unit: Unit, failure: Failure) -> None:
        self.failed.update({self._night.plan.observation.parts[number].name: failure for number in unit.parts})

    def _finish(self, span: list[int], past: Past, after: str) -> None:
        chain: dict[str, Any] = {"inputs": self._inputs(span), "after": after, "whole": True}

        def member(number: int) -> Member:
            found = self._member(number)
            chain["whole"] &= not any(self._failures[other] for other in self._needed([number]))
            return found

        members = map(member, span)
        if self._night.plan.smoothing:
            joint.finish_span(self._crew, self._night, members, past, chain, self._fail)
            return
        for unit, _, views, failures in members:
            (result,) = self._crew.results([partial(jobs.finish, unit, views, failures, past, chain)], 1)
            if isinstance(result, Failure):
                self._fail(unit, result)

    def _remember(self, span: list[int]) -> None:
        for number in span:
            if (paths := self._current(self._units[number], span)) and (record := read_record(paths[0])):
                self._last |= dict.fromkeys(record["night"]["solved_feeds"], (number, paths, record))
            self.written += paths

    def _past(self) -> tuple[Past, str]:
        """What the next span continues, and a digest of that."""
        if not (found := sorted({one[0]: one for one in self._last.values()}.values(), key=lambda one: one[0])):
            return Past(), ""
        reference = int(np.searchsorted(self._night.plan.observation.numbers, found[-1][2]["reference_antenna"]))
        paths, contents = [path for one in found for path in one[1]], [one[2]["night"]["gains"] for one in found]
        return Past(reference, paths), digest(reference, contents)

    def run(self, progress: Progress) -> None:
        spans = find_spans(self._night.plan, self._units)
        uses = Counter(number for span in spans for number in self._needed(span))
        self._crew.spare.append(self._ahead(spans))
        for span in spans:
            progress(span[0], len(self._units))
            past, after = self._past()
            if self._stands(span, after=after):
                self.n_kept += sum(len(self.outputs(self._units[number])) for number in span)
            else:
                self._finish(span, past, after)
            self._remember(span)
            for number in self._needed(span):
                for failure in list(self._failures.get(number, {}).values())[:1]:
                    self._fail(self._units[number], failure)
                uses[number] -= 1
                if not uses[number] and not self._failures.get(number):
                    shutil.rmtree(self._scratch / self._units[number].name, ignore_errors=True)
