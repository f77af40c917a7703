"""The sign of the fringes in CHORD's files, which their format leaves open."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from corrcal.errors import warn
from corrcal.judge.signs import preference
from corrcal.model.quality import Quality
from corrcal.run.chunk import Chunk, solve_chunk
from corrcal.run.plan import Plan
from corrcal.support.workers import Failure, attempt

SIGNS = {False: "standard", True: "conjugate"}
_CHANNELS = 8
_PLACES = 0.5, 0.25, 0.75, 0.1, 0.9  # in the band and in time; the next is tried while the data do not decide


def _with_sign(plan: Plan, conjugated: bool, why: str = "") -> Plan:
    source = replace(plan.work.source, observation=plan.work.source.observation.with_fringe_sign(conjugated))
    return replace(
        plan,
        observation=plan.observation.with_fringe_sign(conjugated),
        work=replace(plan.work, source=source),
        fringes={"fringe_sign": SIGNS[conjugated], "fringe_sign_reason": why},
    )


def _probes(plan: Plan) -> Iterator[Chunk]:
    bands, n_times = plan.bands, len(plan.work.selection.times)
    for place in _PLACES:
        start, stop = bands[int(place * len(bands))]
        start += int(place * max(stop - start - _CHANNELS, 0))
        yield Chunk(int(place * n_times), start, min(start + _CHANNELS, stop))


def _probe(plan: Plan, conjugated: bool, chunk: Chunk) -> Quality | None:
    # The user's gains suit one sign only, and would hold the other's solve where they are.
    found = attempt(solve_chunk, replace(_with_sign(plan, conjugated).work, initial_gains=None), chunk)
    return None if isinstance(found, Failure) else found.quality


def with_fringe_sign(plan: Plan, asked: str, times: np.ndarray | None = None) -> Plan:
    """`asked` is --fringe-sign. A few channels, at these `times` or any, are solved with each sign to test it."""
    if not plan.observation.chord_parts:
        return plan
    if asked != "auto":
        return _with_sign(plan, asked == SIGNS[True], "as asked")
    cause = "there is no catalogue"
    if len(plan.work.sky.catalog):
        cause = "the catalogue fits both about as well"
        some = plan if times is None else plan.during(times, alone=True)
        for chunk in dict.fromkeys(_probes(some)):
            standard, conjugate = (_probe(some, conjugated, chunk) for conjugated in SIGNS)
            if (
                standard
                and conjugate
                and (found := preference(standard, conjugate, len(plan.work.source.groups.sizes)))
            ):
                better, worse = max(found), min(found)
                why = f"as the data show: they correlate with the catalogue at {better:.3f}, against {worse:.3f}"
                return _with_sign(plan, better == found[1], why)
    warn(message := f"the sign of the fringes is assumed to be conjugate, since {cause}: --fringe-sign sets it")
    return replace(_with_sign(plan, True, "assumed"), warnings=[*plan.warnings, message])
