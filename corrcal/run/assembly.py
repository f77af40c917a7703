"""From a run's solved chunks to its final gains: the last judgements, the phase reference and the warnings."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import corrcal
from corrcal.errors import InputError, warn
from corrcal.joint.reference import choose_reference, fix_phases
from corrcal.judge import antennas, concerns, error_bars, interference, setting, sky, steadiness
from corrcal.judge.neighbours import against_neighbours
from corrcal.model.pointing import azimuth_and_elevation
from corrcal.model.quality import Reason, Solutions
from corrcal.run.chunk import Chunk
from corrcal.run.intervals import at_every_time
from corrcal.run.plan import Plan
from corrcal.run.rechecks import recheck
from corrcal.run.smoothing import smooth
from corrcal.support.store import Store
from corrcal.support.workers import Execution, Failure


class Verdict(NamedTuple):
    """What was decided of the per-channel gains."""

    reference: int
    in_jansky: bool
    refuted: list[str]  # why the data do not show the known sky, if they do not
    messages: list[str]
    failures: dict[str, Failure]


def judged(plan: Plan, solutions: Solutions) -> tuple[Solutions, list[str]]:
    """With the flags that need the neighbouring channels and times in view; and warnings."""
    reason, n_groups = solutions.quality.reason.copy(), len(plan.work.source.groups.sizes)
    reason[plan.excluded] = Reason.EXCLUDED
    solutions = antennas.across_chunks(interference.across_chunks(solutions.with_reasons(reason)))
    solutions = error_bars.with_nonredundancy(against_neighbours(solutions, n_groups))
    return sky.without_refuted_times(solutions, n_groups)


def reference_antenna(plan: Plan, solutions: Solutions) -> int:
    good, asked = solutions.quality.reason == Reason.SOLVED, plan.reference
    return asked if asked is not None and good[asked].any() else choose_reference(plan.work.source.groups, good)


def set_phases(
    plan: Plan, solutions: Solutions, reference: int, before: np.ndarray | None = None, keep_slopes: bool = False
) -> None:
    """Sets the free phases, and flagged gains to 1, in place. They continue the (N_ant, N_freq, N_feeds) `before`."""
    quality, gains, groups = solutions.quality, solutions.gains, plan.work.source.groups
    good = quality.reason == Reason.SOLVED
    pinned = solutions.evidence.held | np.isfinite(quality.sky_correlation) | keep_slopes
    for feed in range(gains.shape[3]):
        arrays = gains[..., feed].T, good[..., feed].T, pinned[..., feed].T
        fix_phases(*arrays, groups, quality.frequencies, reference, None if before is None else before[..., feed].T)
    gains[~good] = 1.0


def scaled(
    plan: Plan, solutions: Solutions, reference: int, messages: list[str], failures: Mapping[str, Failure]
) -> tuple[Solutions, Verdict]:
    """With the errors of the flux scale."""
    work, n_groups = plan.work, len(plan.work.source.groups.sizes)
    refuted = [why] if (why := sky.refutation(solutions, n_groups)) else []
    given_in_jansky = bool(work.initial_gains and work.initial_gains.gain_scale == "Jy")
    by_day = setting.is_daytime([plan.observation.horizon(time) for time in work.selection.times])
    fixed = sky.scale_is_fixed(solutions, work.sky.knows_diffuse_power and not by_day, given_in_jansky, bool(refuted))
    if refuted and plan.observation.chord_parts:
        refuted.append(
            "the file's tilt may be stale, or the sign of its fringes wrong: see --pointing and --fringe-sign"
        )
    if refuted and by_day:
        refuted.append("the Sun is up, and may outshine the catalogue by more than its model can remove")
    solutions, of_solved = (
        error_bars.with_sky_errors(solutions, work.sky, n_groups, fixed),
        fixed[solutions.quality.solved],
    )
    return solutions, Verdict(reference, bool(len(of_solved) and of_solved.all()), refuted, messages, dict(failures))


def _warnings(plan: Plan, solutions: Solutions, verdict: Verdict) -> Iterator[str]:
    work, groups = plan.work, plan.work.source.groups
    causes = {key: failure.message for key, failure in verdict.failures.items()}
    if not solutions.quality.solved.any():
        yield concerns.why_nothing_was_solved(solutions.quality, causes)
        return
    yield from concerns.about_the_reference(plan.observation.numbers, plan.reference, verdict.reference)
    yield from concerns.about_failures(causes, len(plan.chunks))
    yield from concerns.about_the_fit(solutions.quality)
    yield from concerns.about_initial_gains(solutions) if work.initial_gains else ()
    yield from verdict.messages
    yield from verdict.refuted or sky.about_one_source(solutions, len(groups.sizes))
    yield from sky.about_what_is_free(solutions, verdict.in_jansky)
    yield from sky.about_the_pointing(solutions.quality, groups, work.sky.flux_error is not None)


def finished(
    plan: Plan, solutions: Solutions, verdict: Verdict, run: Mapping[str, Any], execution: Execution
) -> tuple[Solutions, list[str]]:
    """At every time, and with their record; and the warnings that the plan lacked."""
    work, failures, messages = plan.work, verdict.failures, list(_warnings(plan, solutions, verdict))
    if plan.intervals:
        solutions = at_every_time(solutions, plan.intervals, plan.observation, plan.smoothing is not None)
        before = solutions.quality.reason
        chunks = [Chunk(time, *band) for time in range(len(plan.output.times)) for band in plan.bands]
        solutions, lost = recheck(replace(work, selection=plan.output), solutions, chunks, execution)
        failures = failures | lost
        messages += steadiness.about_intervals(before, solutions.quality)
    record = {
        **run,
        "version": corrcal.__version__,
        "reference_antenna": int(plan.observation.numbers[verdict.reference]),
        "heights": plan.heights,
        **plan.fringes,
        **(
            {"pointing": azimuth_and_elevation(plan.observation.pointing)}
            if work.source.groups.tilted or plan.fringes
            else {}
        ),
        **({"noise": "weights"} if work.source.has_weights else {}),
        "in_jansky": verdict.in_jansky,
        "warnings": [*plan.warnings, *messages],
        "failures": {key: failure._asdict() for key, failure in failures.items()},
    }
    return replace(solutions, quality=replace(solutions.quality, run=record)), messages


def _check_some_are_solved(solutions: Solutions, failures: Mapping[str, Failure]) -> None:
    if not solutions.quality.solved.any():
        causes = {key: failure.message for key, failure in failures.items()}
        error = InputError(concerns.why_nothing_was_solved(solutions.quality, causes))
        for failure in list(failures.values())[:1]:
            error.add_note(failure.details)
        raise error


def assemble(
    plan: Plan,
    solutions: Solutions,
    failures: Mapping[str, Failure],
    run: Mapping[str, Any],
    execution: Execution,
    store: Store | None = None,
) -> Solutions:
    """`run` has the command and settings for the record. The joint solve uses the workers and the store."""
    solutions, messages = judged(plan, solutions)
    _check_some_are_solved(solutions, failures)
    set_phases(plan, solutions, reference := reference_antenna(plan, solutions))
    solutions, verdict = scaled(plan, solutions, reference, messages, failures)
    if plan.smoothing:
        solutions, more, lost = smooth(plan.work, plan.smoothing, solutions, execution, store)
        _check_some_are_solved(solutions, failures := verdict.failures | lost)
        set_phases(
            plan, solutions, reference := reference_antenna(replace(plan, reference=reference), solutions), None, True
        )
        verdict = verdict._replace(reference=reference, messages=messages + more, failures=failures)
    solutions, messages = finished(plan, solutions, verdict, run, execution)
    warn(*messages)
    return solutions
