"""The sign of the fringes in CHORD's files, which their format leaves open."""

from collections.abc import Iterator
from dataclasses import replace

from corrcal.errors import warn
from corrcal.judge.signs import preference
from corrcal.model.quality import Quality
from corrcal.run.chunk import Chunk, solve_chunk
from corrcal.run.plan import Plan
from corrcal.support.workers import Failure, attempt

SIGNS = {False: "standard", True: "conjugate"}
_CHANNELS, _TIMES = 8, 20
_PLACES = 0.5, 0.25, 0.75, 0.1, 0.9  # in the band and in time; the next is tried while the data do not decide


def _with_sign(plan: Plan, conjugated: bool, why: str = "") -> Plan:
    source = replace(plan.work.source, observation=plan.work.source.observation.with_fringe_sign(conjugated))
    return replace(
        plan,
        observation=plan.observation.with_fringe_sign(conjugated),
        work=replace(plan.work, source=source),
        fringes={"fringe_sign": SIGNS[conjugated], "fringe_sign_reason": why},
    )


def _probes(plan: Plan) -> Iterator[tuple[Plan, Chunk]]:
    """From the start on, so that later files change nothing."""
    times = plan.output.times
    for some in (plan.during(times[first : first + _TIMES], alone=True) for first in range(0, len(times), _TIMES)):
        chunks = []
        for place in _PLACES:
            start, stop = plan.bands[int(place * len(plan.bands))]
            start += int(place * max(stop - start - _CHANNELS, 0))
            chunks.append(Chunk(int(place * len(some.work.selection.times)), start, min(start + _CHANNELS, stop)))
        yield from ((some, chunk) for chunk in dict.fromkeys(chunks))


def _probe(plan: Plan, conjugated: bool, chunk: Chunk) -> Quality | None:
    # The user's gains suit one sign only, and would hold the other's solve where they are.
    found = attempt(solve_chunk, replace(_with_sign(plan, conjugated).work, initial_gains=None), chunk)
    return None if isinstance(found, Failure) else found.quality


def with_fringe_sign(plan: Plan, asked: str) -> Plan:
    """`asked` is the value of --fringe-sign. A few channels are solved with each sign, to see which shows the sky."""
    if not plan.observation.chord_parts:
        return plan
    if asked != "auto":
        return _with_sign(plan, asked == SIGNS[True], "as asked")
    cause, n_compared = "no trial could be solved" if len(plan.work.sky.catalog) else "there is no catalogue", 0
    for some, chunk in _probes(plan) if len(plan.work.sky.catalog) else ():
        standard, conjugate = (_probe(some, conjugated, chunk) for conjugated in SIGNS)
        if not (standard and conjugate and (standard.solved | conjugate.solved).any()):
            continue
        if found := preference(standard, conjugate, len(plan.work.source.groups.sizes)):
            why = f"as the data show: they correlate with the catalogue at {max(found):.3f}, against {min(found):.3f}"
            return _with_sign(plan, found[1] > found[0], why)
        cause, n_compared = "the catalogue fits both about as well", n_compared + 1
        if n_compared == len(_PLACES):
            break
    warn(message := f"the sign of the fringes is assumed to be conjugate, since {cause}: --fringe-sign sets it")
    return replace(_with_sign(plan, True, "assumed"), warnings=[*plan.warnings, message])
