"""From solved chunks to a UVCal and its quality record."""

import json
from collections.abc import MutableMapping
from dataclasses import replace
from typing import Any

import numpy as np

import corrcal
from corrcal.errors import InputError
from corrcal.io.quality import PER_GAIN, Quality, Reason, empty_arrays
from corrcal.io.store import Store
from corrcal.model.excess import chance_correlation
from corrcal.pipeline.chunk import solve_chunk
from corrcal.pipeline.diagnosis import concerns, dropped_antennas, why_nothing_was_solved
from corrcal.pipeline.plan import Plan, warn
from corrcal.pipeline.reference import choose_reference, fix_phases
from corrcal.pipeline.workers import Failure, Progress, run_tasks

Pieces = Store | MutableMapping[str, dict[str, np.ndarray]]
_OVERHEAD = 2000  # baselines that cost as much as the fixed work of a solve
_SMALL_JOB = 2_000_000  # samples that one process solves in less time than others take to start


def solve_chunks(
    plan: Plan, pieces: Pieces, workers: int | None, scheduler: str | None, progress: Progress | None = None
) -> dict[str, Failure]:
    """Add to `pieces` the chunks that it lacks, and return those that failed."""
    chunks = plan.chunks
    tasks = {chunk.key: chunk for chunk in chunks if chunk.key not in pieces}
    n_solves = sum(chunk.stop - chunk.start for chunk in tasks.values()) * len(plan.polarizations)
    if workers is None and n_solves * (len(plan.groups.ant1) + _OVERHEAD) < _SMALL_JOB:
        workers = 1
    report, failures = progress or (lambda done, total: None), {}
    report(len(chunks) - len(tasks), len(chunks))
    # Without the telescope, a worker that reads uvh5 need not import pyuvdata.
    light = replace(plan, observation=replace(plan.observation, telescope=None))
    results = run_tasks(solve_chunk, light, tasks, workers, scheduler)
    for done, (key, result) in enumerate(results, len(chunks) - len(tasks) + 1):
        if isinstance(result, Failure):
            failures[key] = result
        else:
            pieces[key] = result
        report(done, len(chunks))
    return failures


def _judge_across_band(quality: Quality, held: np.ndarray, n_groups: int) -> None:
    """Flag the solves that only the rest of their band shows to be wrong."""
    reason = quality.reason
    # Where most channels defy redundancy, the few that pass do so by chance.
    n_bad = (reason == Reason.BAD_FIT).any(axis=0).sum(axis=0)
    reason[(reason == Reason.SOLVED) & (n_bad > 0.6 * (quality.n_evaluations > 0).sum(axis=0))] = Reason.BAD_FIT
    # Where the known sky fits most channels well, one that it fits no better than chance points elsewhere.
    correlation, chance = np.ma.masked_invalid(quality.sky_correlation), chance_correlation(n_groups)
    typical = np.ma.median(correlation, axis=0)
    astray = (typical > 0.6) & (correlation < np.minimum(0.5 * typical, 1.2 * chance)) & ~held
    reason[(reason == Reason.SOLVED) & astray.filled(False)] = Reason.SKY_MISMATCH


def assemble(plan: Plan, pieces: Pieces, failures: dict[str, Failure], uvcal: Any, run: dict[str, Any]) -> Quality:
    """Fill `uvcal`, which holds the plan's metadata. `run` has the command and settings for the record."""
    observation, grid = plan.observation, (len(plan.channels), len(plan.times), len(plan.polarizations))
    arrays: dict[str, Any] = empty_arrays(len(observation.numbers), *grid)
    gains, held, matches = np.ones(arrays["reason"].shape, complex), np.zeros(grid, bool), []
    for chunk in plan.chunks:
        where = slice(chunk.start, chunk.stop), chunk.time
        if chunk.key in failures:
            arrays["reason"][:, *where] = Reason.FAILED
            continue
        piece = pieces[chunk.key]
        matches += [scores for scores in piece["match"] if scores.any()]
        for name, array in {"gains": gains, "held": held, **arrays}.items():
            if name in ("gains", *PER_GAIN):
                array[:, *where] = np.moveaxis(piece[name], 0, 2)
            else:
                array[where] = np.moveaxis(piece[name], 0, 1)
    arrays["reason"][plan.excluded] = Reason.EXCLUDED
    quality = Quality(
        observation.numbers, plan.frequencies, observation.times[plan.times], np.array(plan.polarizations), **arrays
    )
    _judge_across_band(quality, held, len(plan.groups.sizes))
    good = quality.reason == Reason.SOLVED
    if not good.any():
        error = InputError(why_nothing_was_solved(quality, failures))
        for failure in list(failures.values())[:1]:
            error.add_note(failure.details)
        raise error

    reference = choose_reference(plan.groups, good) if plan.reference is None else plan.reference
    if not good[reference].any():
        asked, reference = reference, choose_reference(plan.groups, good)
        warn(
            f"antenna {observation.numbers[asked]} was never solved, so {observation.numbers[reference]} is the phase "
            "reference"
        )
    pinned = held | np.isfinite(quality.sky_correlation)
    for feed in range(grid[2]):
        fix_phases(gains[..., feed].T, good[..., feed].T, pinned[..., feed].T, plan.groups, plan.frequencies, reference)
    gains[~good] = 1.0

    messages = concerns(plan, quality, held, np.mean(matches or [(0, 0)], axis=0), failures)
    for message in messages:
        warn(message)
    quality.run = {
        **run,
        "version": corrcal.__version__,
        "reference_antenna": int(observation.numbers[reference]),
        "heights": "absorb" if plan.absorbs_heights else "keep",
        "warnings": messages,
        "failures": {key: failure._asdict() for key, failure in failures.items()},
    }
    uvcal.gain_array, uvcal.flag_array = gains, ~good
    uvcal.quality_array = np.nan_to_num(quality.antenna_chi2).astype(float)
    uvcal.total_quality_array = np.nan_to_num(quality.chi2).astype(float)
    uvcal.ref_antenna_name = observation.names[reference]
    if np.isfinite(quality.sky_correlation).any():
        uvcal.cal_style = "sky"
        uvcal._set_sky()
        uvcal.sky_catalog = str(run["options"].get("catalog") or run["options"].get("diffuse_map"))
    uvcal.history = "\n".join(
        [
            f"Calibrated by CorrCal {corrcal.__version__}.",
            f"Command: {run['command']}",
            f"Options: {json.dumps(run['options'])}",
            f"Phase reference: antenna {observation.numbers[reference]}. The phase between feeds is not calibrated.",
            f"{plan.heights_note}.",
            *(f"Dropped: {line}" for line in dropped_antennas(quality)),
            *(f"Warning: {message}" for message in messages),
            "",
        ]
    )
    return quality
