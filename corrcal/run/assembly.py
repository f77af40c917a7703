"""From a run's solved chunks to its final gains: the last judgements, the phase reference and the warnings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import corrcal
from corrcal.errors import InputError, warn
from corrcal.joint.reference import choose_reference, fix_phases
from corrcal.judge import antennas, concerns, error_bars, interference, setting, sky, steadiness
from corrcal.judge.neighbours import against_neighbours
from corrcal.model.groups import Groups
from corrcal.model.pointing import azimuth_and_elevation
from corrcal.model.quality import Reason, Solutions
from corrcal.run.intervals import at_every_time
from corrcal.run.plan import Plan
from corrcal.run.rechecks import recheck
from corrcal.run.smoothing import smooth
from corrcal.support.store import Store
from corrcal.support.workers import Execution, Failure


def _judged(solutions: Solutions, excluded: list[int], n_groups: int) -> Solutions:
    reason = solutions.quality.reason.copy()
    reason[excluded] = Reason.EXCLUDED
    solutions = antennas.across_chunks(interference.across_chunks(solutions.with_reasons(reason)))
    return error_bars.with_nonredundancy(against_neighbours(solutions, n_groups))


def _referenced(
    solutions: Solutions, groups: Groups, asked: int | None, keep_slopes: bool = False
) -> tuple[Solutions, int]:
    """With the free phases set and flagged gains at 1, in place; and the reference antenna."""
    quality = solutions.quality
    good, pinned = quality.reason == Reason.SOLVED, solutions.evidence.held | np.isfinite(quality.sky_correlation)
    pinned |= keep_slopes
    reference = asked if asked is not None and good[asked].any() else choose_reference(groups, good)
    gains = solutions.gains
    for feed in range(gains.shape[3]):
        fix_phases(gains[..., feed].T, good[..., feed].T, pinned[..., feed].T, groups, quality.frequencies, reference)
    gains[~good] = 1.0
    return solutions, reference


def assemble(
    plan: Plan,
    solutions: Solutions,
    failures: Mapping[str, Failure],
    run: Mapping[str, Any],
    execution: Execution,
    store: Store | None = None,
) -> Solutions:
    """`run` has the command and settings for the record. The joint solve uses the workers and the store."""
    work, groups, numbers = plan.work, plan.work.source.groups, plan.observation.numbers
    causes = {key: failure.message for key, failure in failures.items()}
    solutions = _judged(solutions, plan.excluded, len(groups.sizes))
    if not solutions.quality.solved.any():
        error = InputError(concerns.why_nothing_was_solved(solutions.quality, causes))
        for failure in list(failures.values())[:1]:
            error.add_note(failure.details)
        raise error
    solutions, about_times = sky.without_refuted_times(solutions, len(groups.sizes))
    solutions, reference = _referenced(solutions, groups, plan.reference)
    refutation = sky.refutation(solutions, len(groups.sizes))
    given_in_jansky = bool(work.initial_gains and work.initial_gains.gain_scale == "Jy")
    by_day = setting.is_daytime([plan.observation.horizon(time) for time in work.selection.times])
    has_level = work.sky.knows_diffuse_power and not by_day
    fixed = sky.scale_is_fixed(solutions, has_level, given_in_jansky, refutation is not None)
    solutions = error_bars.with_sky_errors(solutions, work.sky, len(groups.sizes), fixed)
    in_jansky, about_smoothing = bool(fixed[solutions.quality.solved].all()), list[str]()
    if plan.smoothing:
        solutions, about_smoothing, lost = smooth(work, plan.smoothing, solutions, execution, store)
        failures, causes = {**failures, **lost}, causes | {key: failure.message for key, failure in lost.items()}
        if not solutions.quality.solved.any():
            raise InputError(concerns.why_nothing_was_solved(solutions.quality, causes))
        solutions = _referenced(solutions, groups, reference, keep_slopes=True)[0]
    messages = [
        *concerns.about_the_reference(numbers, plan.reference, reference),
        *concerns.about_failures(causes, len(plan.chunks)),
        *concerns.about_the_fit(solutions.quality),
        *(concerns.about_initial_gains(solutions) if work.initial_gains else ()),
        *about_times,
        *about_smoothing,
        *([refutation] if refutation else sky.about_one_source(solutions, len(groups.sizes))),
        *["the Sun is up, and may outshine the catalogue by more than its model can remove"]
        * bool(refutation and by_day),
        *sky.about_what_is_free(solutions, in_jansky),
        *sky.about_the_pointing(solutions.quality, groups, work.sky.flux_error is not None),
    ]
    if plan.intervals:
        solutions = at_every_time(solutions, plan.intervals, plan.observation, plan.smoothing is not None)
        spans, before = [chunk for chunk in plan.chunks if not chunk.time], solutions.quality.reason
        chunks = [chunk._replace(time=time) for time in range(len(plan.output.times)) for chunk in spans]
        solutions, lost = recheck(replace(work, selection=plan.output), solutions, chunks, execution)
        failures = {**failures, **lost}
        messages += steadiness.about_intervals(before, solutions.quality)
    warn(*messages)
    record = {
        **run,
        "version": corrcal.__version__,
        "reference_antenna": int(numbers[reference]),
        "heights": plan.heights,
        **plan.fringes,
        **({"pointing": azimuth_and_elevation(plan.observation.pointing)} if groups.tilted else {}),
        **({"noise": "weights"} if work.source.has_weights else {}),
        "in_jansky": in_jansky,
        "warnings": [*plan.warnings, *messages],
        "failures": {key: failure._asdict() for key, failure in failures.items()},
    }
    return replace(solutions, quality=replace(solutions.quality, run=record))
