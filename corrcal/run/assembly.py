"""From a run's solved chunks to its final gains: the last judgements, the phase reference and the warnings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import corrcal
from corrcal.errors import InputError, warn
from corrcal.fit.reference import choose_reference, fix_phases
from corrcal.judge import concerns, sky
from corrcal.judge.neighbours import across_band
from corrcal.model.groups import Groups
from corrcal.model.quality import Reason, Solutions
from corrcal.run.plan import Plan
from corrcal.support.workers import Failure


def _judged(solutions: Solutions, excluded: list[int], n_groups: int) -> Solutions:
    reason = solutions.quality.reason.copy()
    reason[excluded] = Reason.EXCLUDED
    return replace(solutions, quality=across_band(replace(solutions.quality, reason=reason), solutions.held, n_groups))


def _referenced(solutions: Solutions, groups: Groups, asked: int | None) -> tuple[Solutions, int]:
    """With the free phases set and flagged gains at 1; and the reference antenna."""
    quality = solutions.quality
    good, pinned = quality.reason == Reason.SOLVED, solutions.held | np.isfinite(quality.sky_correlation)
    reference = asked if asked is not None and good[asked].any() else choose_reference(groups, good)
    gains = np.empty_like(solutions.gains)
    for feed in range(gains.shape[3]):
        arrays = solutions.gains[..., feed].T, good[..., feed].T, pinned[..., feed].T
        gains[..., feed] = fix_phases(*arrays, groups, quality.frequencies, reference).T
    gains[~good] = 1.0
    return replace(solutions, gains=gains), reference


def assemble(plan: Plan, solutions: Solutions, failures: Mapping[str, Failure], run: Mapping[str, Any]) -> Solutions:
    """`run` has the command and settings for the record."""
    work, groups, numbers = plan.work, plan.work.source.groups, plan.observation.numbers
    causes = {key: failure.message for key, failure in failures.items()}
    solutions = _judged(solutions, plan.excluded, len(groups.sizes))
    if not solutions.quality.solved.any():
        error = InputError(concerns.why_nothing_was_solved(solutions.quality, causes))
        for failure in list(failures.values())[:1]:
            error.add_note(failure.details)
        raise error
    solutions, reference = _referenced(solutions, groups, plan.reference)
    warn(*concerns.about_the_reference(numbers, plan.reference, reference))
    messages = [
        *concerns.about_failures(causes, len(plan.chunks)),
        *concerns.about_the_fit(solutions.quality),
        *(concerns.about_initial_gains(solutions) if work.initial_gains else ()),
        *sky.about_the_match(solutions, len(groups.sizes)),
        *sky.about_the_pointing(solutions.quality, groups, work.sky.flux_error is not None),
    ]
    warn(*messages)
    record = {
        **run,
        "version": corrcal.__version__,
        "reference_antenna": int(numbers[reference]),
        "heights": plan.heights,
        "warnings": messages,
        "failures": {key: failure._asdict() for key, failure in failures.items()},
    }
    return replace(solutions, quality=replace(solutions.quality, run=record))
