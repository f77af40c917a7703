"""Solving a run's chunks on the workers, and joining them."""

from functools import partial
from itertools import repeat

from corrcal.io.checkpoint import from_arrays, to_arrays
from corrcal.model.quality import Reason, Solutions, empty_solutions
from corrcal.run.batches import batches, follows
from corrcal.run.chunk import Chunk, Work, solve_chunk
from corrcal.support.store import Store
from corrcal.support.workers import Execution, Failure, attempt, run_tasks

_OVERHEAD = 2000  # baselines that cost as much as the fixed work of a solve
_SMALL_JOB = 2_000_000  # samples that one process solves in less time than others take to start


def paste(whole: Solutions, chunk: Chunk, piece: Solutions) -> None:
    where = slice(chunk.start, chunk.stop), slice(chunk.time, chunk.time + 1)
    for (array, axis), (part, _) in zip(whole.arrays().values(), piece.arrays().values(), strict=True):
        array[*[slice(None)] * axis, *where] = part


def workers_worth_starting(work: Work, n_solves: int, asked: int | None) -> int | None:
    if asked is not None:
        return asked
    return 1 if n_solves * (len(work.source.groups.ant1) + _OVERHEAD) < _SMALL_JOB else None


def solve_batch(work: Work, chunks: list[Chunk]) -> list[Solutions | Failure]:
    results = list[Solutions | Failure]()
    for before, chunk in zip([None, *chunks], chunks, strict=False):
        last = results[-1] if before and follows(work, chunk, before) else None
        solve = partial(solve_chunk, before=last) if isinstance(last, Solutions) else solve_chunk
        results.append(attempt(solve, work, chunk))
    return results


def solve_chunks(
    work: Work, chunks: list[Chunk], execution: Execution, store: Store | None = None
) -> tuple[Solutions, dict[str, Failure]]:
    """All the chunks, and those that failed. What `store` holds is not solved again, and what is solved goes there."""
    observation, missing, failures = work.source.observation, [], {}
    whole = empty_solutions(*work.selection.axes(observation))
    for chunk in chunks:
        if store is not None and chunk.key in store:
            paste(
                whole,
                chunk,
                from_arrays(store[chunk.key], empty_solutions(*chunk.of(work.selection).axes(observation))),
            )
        else:
            missing.append(chunk)

    n_solves = sum(chunk.stop - chunk.start for chunk in missing) * len(work.selection.polarizations)
    workers = workers_worth_starting(work, n_solves, execution.workers)
    stored = set(chunks).difference(missing)
    tasks = {batch[0].key: batch for batch in batches(work, chunks, stored.__contains__)}
    execution.progress(done := len(chunks) - sum(map(len, tasks.values())), len(chunks))
    for key, results in run_tasks(solve_batch, work, tasks, workers, execution.scheduler):
        for chunk, result in zip(
            tasks[key], repeat(results) if isinstance(results, Failure) else results, strict=False
        ):
            if isinstance(result, Failure):
                failures[chunk.key] = result
                whole.quality.reason[:, chunk.start : chunk.stop, chunk.time] = Reason.FAILED
            else:
                if store is not None:
                    store[chunk.key] = to_arrays(result)
                paste(whole, chunk, result)
        execution.progress(done := done + len(tasks[key]), len(chunks))
    return whole, failures
