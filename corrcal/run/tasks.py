"""Solving a run's chunks on the workers, and joining them."""

from collections.abc import Mapping

from corrcal.io.checkpoint import from_arrays, to_arrays
from corrcal.model.quality import PER_GAIN, PER_SOLVE, Reason, Solutions, empty_solutions
from corrcal.run.chunk import Chunk, Work, solve_chunk
from corrcal.support.store import Store
from corrcal.support.workers import Execution, Failure, run_tasks

_OVERHEAD = 2000  # baselines that cost as much as the fixed work of a solve
_SMALL_JOB = 2_000_000  # samples that one process solves in less time than others take to start


def _paste(whole: Solutions, number: int, chunk: Chunk, piece: Solutions) -> None:
    where, n_feeds = (slice(chunk.start, chunk.stop), slice(chunk.time, chunk.time + 1)), len(piece.matches)
    whole.gains[:, *where], whole.held[where] = piece.gains, piece.held
    whole.matches[number * n_feeds : (number + 1) * n_feeds] = piece.matches
    for name in PER_GAIN:
        getattr(whole.quality, name)[:, *where] = getattr(piece.quality, name)
    for name in PER_SOLVE:
        getattr(whole.quality, name)[where] = getattr(piece.quality, name)


def _workers_worth_starting(work: Work, tasks: Mapping[str, Chunk]) -> int | None:
    n_solves = sum(chunk.stop - chunk.start for chunk in tasks.values()) * len(work.selection.polarizations)
    return 1 if n_solves * (len(work.source.groups.ant1) + _OVERHEAD) < _SMALL_JOB else None


def solve_chunks(
    work: Work, chunks: list[Chunk], execution: Execution, store: Store | None = None
) -> tuple[Solutions, dict[str, Failure]]:
    """All the chunks, and those that failed. What `store` holds is not solved again, and what is solved goes there."""
    observation, tasks, failures = work.source.observation, {}, {}
    n_feeds, numbers = len(work.selection.polarizations), {chunk.key: number for number, chunk in enumerate(chunks)}
    whole = empty_solutions(*work.selection.axes(observation), n_starts=len(chunks) * n_feeds)
    for number, chunk in enumerate(chunks):
        if store is not None and chunk.key in store:
            empty = empty_solutions(*chunk.of(work.selection).axes(observation), n_starts=n_feeds)
            _paste(whole, number, chunk, from_arrays(store[chunk.key], empty))
        else:
            tasks[chunk.key] = chunk

    workers = _workers_worth_starting(work, tasks) if execution.workers is None else execution.workers
    execution.progress(n_stored := len(chunks) - len(tasks), len(chunks))
    for done, (key, result) in enumerate(run_tasks(solve_chunk, work, tasks, workers, execution.scheduler), 1):
        chunk = tasks[key]
        if isinstance(result, Failure):
            failures[key] = result
            whole.quality.reason[:, chunk.start : chunk.stop, chunk.time] = Reason.FAILED
        else:
            if store is not None:
                store[key] = to_arrays(result)
            _paste(whole, numbers[key], chunk, result)
        execution.progress(n_stored + done, len(chunks))
    return whole, failures
