"""What workers do for each unit: solve its chunks, judge them beside their neighbours, and write its files."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrcal.io import draco
from corrcal.io.checkpoint import from_arrays, to_arrays
from corrcal.io.gains import filled_uvcal, last_gains, new_uvcal, write_uvcal
from corrcal.io.quality import companion_path, write_quality
from corrcal.model.overview import overview
from corrcal.model.quality import Reason, Solutions, empty_solutions
from corrcal.run import assembly
from corrcal.run.assembly import Verdict
from corrcal.run.chunk import Chunk
from corrcal.run.night.units import Unit, output_of
from corrcal.run.plan import Plan
from corrcal.run.tasks import paste, solve_batch
from corrcal.support.atomic import atomic_path
from corrcal.support.store import Store
from corrcal.support.workers import Execution, Failure

HERE = Execution(workers=1)  # a job starts no workers of its own


class Night(NamedTuple):
    """What all jobs share."""

    plan: Plan
    folder: Path
    run: dict[str, Any]  # the command and settings, for the record

    def of(self, unit: Unit) -> Plan:
        return self.plan.during(unit.times, alone=True)


class View(NamedTuple):
    """Some of a unit's times, with their solved chunks."""

    unit: Unit
    store: Store
    places: range


class Past(NamedTuple):
    """What a unit continues: the reference antenna, and the last gains or the files that hold them."""

    reference: int | None = None
    gains: np.ndarray | list[Path] | None = None

    def last_gains(self, plan: Plan) -> np.ndarray | None:
        if not isinstance(self.gains, list):
            return self.gains
        observation, (_, channels, polarizations) = plan.observation, plan.output
        return last_gains(self.gains, observation.frequencies[channels], polarizations, len(observation.numbers))


def solve(unit: Unit, store: Store, chunks: list[Chunk], night: Night) -> dict[str, Failure]:
    failures = {}
    for chunk, result in zip(chunks, solve_batch(night.of(unit).work, chunks), strict=True):
        if isinstance(result, Failure):
            failures[chunk.key] = result
        else:
            store[chunk.key] = to_arrays(result)
    return failures


def _gathered(night: Night, views: list[View]) -> Solutions:
    """A chunk that its store lacks has failed."""
    observation, selection = night.plan.observation, night.plan.work.selection
    times = np.concatenate([night.of(view.unit).work.selection.times[view.places] for view in views])
    selection = selection._replace(times=times)
    whole = empty_solutions(*selection.axes(observation))
    for time, (view, place) in enumerate((one, at) for one in views for at in one.places):
        for band in night.plan.bands:
            chunk, key = Chunk(time, *band), Chunk(place, *band).key
            if view.store.has(key):
                paste(
                    whole, chunk, from_arrays(view.store[key], empty_solutions(*chunk.of(selection).axes(observation)))
                )
            else:
                whole.quality.reason[:, chunk.start : chunk.stop, time] = Reason.FAILED
    return whole


def judge(
    unit: Unit, views: list[View], failures: dict[str, Failure], past: Past, night: Night
) -> tuple[Solutions, Verdict]:
    """A unit's per-channel solutions, as final as they are without --smooth."""
    plan = night.of(unit)
    solutions, messages = assembly.judged(plan, _gathered(night, views))
    known = plan.reference if past.reference is None else past.reference
    reference = assembly.reference_antenna(plan, solutions) if known is None else known
    own = np.repeat([view.unit.name == unit.name for view in views], [len(view.places) for view in views])
    solutions = solutions.taken(np.flatnonzero(own), 1)
    assembly.set_phases(plan, solutions, reference, past.last_gains(plan))
    refuted = (solutions.quality.reason == Reason.SKY_MISMATCH).any()
    return assembly.scaled(plan, solutions, reference, messages * bool(refuted), failures)


def _part_of(plan: Plan, number: int, solutions: Solutions) -> tuple[Any, Solutions] | None:
    """The metadata and the solutions on one file's own times, channels and feeds, if any of those were selected."""
    observation, part, (times, channels, polarizations) = plan.observation, plan.observation.parts[number], plan.output
    at_time = [any(segment.part == number for segment in observation.segments[time]) for time in times]
    kept = part.channels[channels] >= 0, np.array(at_time), np.isin(polarizations, part.polarizations)
    for axis, marks in enumerate(kept):
        if not marks.any():
            return None
        solutions = solutions if marks.all() else solutions.taken(np.flatnonzero(marks), axis)
    feeds = solutions.quality.polarizations.tolist()
    return new_uvcal(observation, times[kept[1]], channels[kept[0]], feeds, plan.pol_convention), solutions


def write(unit: Unit, solutions: Solutions, verdict: Verdict, chain: dict[str, Any], night: Night) -> None:
    """`chain` says what the gains rest on. A unit of which nothing could be read gets no file."""
    plan = night.of(unit)
    if (solutions.quality.reason == Reason.FAILED).all():
        return
    solutions = assembly.finished(plan, solutions, verdict, night.run, HERE)[0]
    content = hashlib.sha256(np.ascontiguousarray(solutions.gains).data).hexdigest()[:20]
    whole = chain["whole"] and not solutions.quality.run["failures"]
    feeds = solutions.quality.polarizations[solutions.quality.solved.max(axis=(0, 1))].tolist()
    chain = {**chain, "whole": whole, "gains": content, "solved_feeds": feeds}
    solutions = replace(solutions, quality=replace(solutions.quality, run={**solutions.quality.run, "night": chain}))
    for number in unit.parts:
        if found := _part_of(plan, number, solutions):
            (metadata, own), part = found, plan.observation.parts[number]
            # Earlier gains go before their companion is replaced, so that no crash can leave an unmatched pair.
            with atomic_path(output := output_of(night.folder, part.name)) as temporary:
                write_uvcal(filled_uvcal(metadata, own), temporary)
                output.unlink(missing_ok=True)
                if draco.can_hold([part]):
                    draco.write_gain_data([part], own, draco.draco_path(output))
                write_quality(own.quality, companion_path(output), overview(own))


def finish(
    unit: Unit, views: list[View], failures: dict[str, Failure], past: Past, chain: dict[str, Any], night: Night
) -> None:
    write(unit, *judge(unit, views, failures, past, night), chain, night)
