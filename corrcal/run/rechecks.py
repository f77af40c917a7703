"""Each integration of a solution interval, read again and judged by itself."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from corrcal.judge.interference import screen
from corrcal.judge.steadiness import unsteady
from corrcal.model.fringes import height_phases
from corrcal.model.quality import Reason, Solutions
from corrcal.run.chunk import Chunk, Work
from corrcal.run.samples import read_samples
from corrcal.run.tasks import workers_worth_starting
from corrcal.support.workers import Execution, Failure, run_tasks

_CHEAPER = 10  # than a solve


class Recheck(NamedTuple):
    chunk: Chunk
    gains: np.ndarray  # (N_ant, N_freq, N_feeds)
    reason: np.ndarray


def _recheck(work: Work, task: Recheck) -> np.ndarray:
    (time,), channels, polarizations = task.chunk.of(work.selection)
    groups, reason = work.source.groups, task.reason.copy()
    heights = height_phases(work.phased_positions, work.source.observation.frequencies[channels])
    for feed, polarization in enumerate(polarizations):
        own = reason[..., feed].T
        with np.errstate(all="ignore"):
            samples, bright, _ = screen(read_samples(work.source, time, channels, polarization), groups)
            gains = np.where(own == Reason.SOLVED, task.gains[..., feed].T / heights, np.nan)
            own[unsteady(samples, gains, groups) & (own == Reason.SOLVED)] = Reason.NOT_SMOOTH
        own[bright[:, None] & (own == Reason.SOLVED)] = Reason.INTERFERENCE
    return reason


def recheck(
    work: Work, solutions: Solutions, chunks: list[Chunk], execution: Execution
) -> tuple[Solutions, dict[str, Failure]]:
    """`work` selects every time. An interval's gain says nothing of interference, or of a jump, in one of them."""
    work, reason, failures = replace(work, source=replace(work.source, pools={})), solutions.quality.reason.copy(), {}
    places = {f"recheck-{chunk.key}": (chunk, np.s_[:, chunk.start : chunk.stop, chunk.time]) for chunk in chunks}
    tasks = {
        key: Recheck(chunk, solutions.gains[at], solutions.quality.reason[at]) for key, (chunk, at) in places.items()
    }
    workers = workers_worth_starting(work, reason[0].size // _CHEAPER, execution.workers)
    for key, result in run_tasks(_recheck, work, tasks, workers, execution.scheduler):
        if isinstance(result, Failure):
            failures[key], result = result, Reason.FAILED
        reason[places[key][1]] = result
    return replace(
        solutions.with_reasons(reason), gains=np.where(reason == Reason.SOLVED, solutions.gains, 1)
    ), failures
