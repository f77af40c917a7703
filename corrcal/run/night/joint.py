"""The joint solve of a span of units. Its integrations wait on disk, and each job holds a few."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from corrcal.model.quality import Reason, Solutions, empty_solutions
from corrcal.run import assembly
from corrcal.run.assembly import Verdict
from corrcal.run.night import jobs
from corrcal.run.night.jobs import HERE, Night, Past, View
from corrcal.run.night.units import Unit
from corrcal.run.pieces import Cut, Piece, Tally, cuts, free_delays, levelled, refit_all
from corrcal.run.smoothing import Fitted, with_smooth_gains
from corrcal.run.spans import average, fit_span
from corrcal.support.crew import Crew, Job
from corrcal.support.store import Store
from corrcal.support.workers import Failure

_JUDGED = "judged"


class Member(NamedTuple):
    """A unit, with all that `jobs.finish` would need of it."""

    unit: Unit
    store: Store
    views: list[View]
    failures: dict[str, Failure]


class _Refits(NamedTuple):
    """One unit's, in one cut."""

    times: np.ndarray  # places in the unit
    keys: list[str]
    shifts: list[np.ndarray]


class _Refitted(NamedTuple):
    member: Member
    verdict: Verdict
    refits: list[_Refits]  # for each cut
    lost: dict[str, Failure]


class _OnDisk(Sequence[np.ndarray]):
    """One array of each refit, prepared as it is read. A refit that failed gives NaN."""

    def __init__(self, places: list[tuple[Store, str]], name: str, prepare: Callable[[Any], Any], like: Any) -> None:
        self._places, self._name, self._prepare, self._like = places, name, prepare, like

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, place: Any) -> Any:
        store, key = self._places[place]
        return self._prepare(store.array(key, self._name) if store.has(key) else np.full(self._like, np.nan))


def _judge(member: Member, past: Past, night: Night) -> tuple[Verdict, np.ndarray, np.ndarray]:
    """Also returns which gains were ever solved, and the last of them."""
    solutions, verdict = jobs.judge(member.unit, member.views, member.failures, past, night)
    member.store[_JUDGED] = {name: array for name, (array, _) in solutions.arrays().items()}
    good = solutions.quality.reason == Reason.SOLVED
    last, before = _nearest_gains(solutions, last=True), past.last_gains(night.plan)
    return verdict, good.max(axis=2), last if before is None else np.where(last.any(axis=0), last, before)


def _nearest_gains(solutions: Solutions, last: bool) -> np.ndarray:
    """(N_ant, N_freq, N_feeds) of each channel's first or last solve, with zero for a flag."""
    solved, good = solutions.quality.solved, solutions.quality.reason == Reason.SOLVED
    times = (solved.shape[1] - 1 - solved[:, ::-1].argmax(axis=1) if last else solved.argmax(axis=1))[None, :, None]
    return np.asarray((np.take_along_axis(solutions.gains, times, 2) * np.take_along_axis(good, times, 2))[:, :, 0])


def _judged(member: Member, night: Night) -> Solutions:
    solutions = empty_solutions(*night.of(member.unit).work.selection.axes(night.plan.observation))
    for name, (array, _) in solutions.arrays().items():
        array[...] = member.store.array(_JUDGED, name)
    return solutions


@np.errstate(invalid="ignore", divide="ignore")
def _refit(member: Member, span_cuts: list[Cut], night: Night) -> tuple[list[_Refits], dict[str, Failure]]:
    solutions, work, found, lost = _judged(member, night), night.of(member.unit).work, {}, dict[str, Failure]()
    for number in np.argsort([cut.band.channels[0] for cut in span_cuts], kind="stable"):  # feeds share their reading
        piece = Piece.of(solutions, span_cuts[number], np.arange(len(solutions.quality.times)))
        lost |= refit_all(work, solutions, [piece], HERE, member.store)
        found[number] = _Refits(piece.times, piece.keys, piece.shifts)
    return [found[number] for number in range(len(span_cuts))], lost


@np.errstate(invalid="ignore", divide="ignore")
def _fit(cut: Cut, members: list[Member], refits: list[_Refits], delays: np.ndarray, night: Night) -> Fitted:
    settings = night.plan.smoothing
    assert settings
    owners = [(member, time) for member, own in zip(members, refits, strict=True) for time in own.times]
    places = [(member.store, key) for member, own in zip(members, refits, strict=True) for key in own.keys]
    tally, observation = Tally(cut), night.plan.observation
    for store, key in places:
        if store.has(key):
            tally.add(store[key])
    if not tally.counts.any():
        return None
    middle, time = owners[len(owners) // 2]
    variances = cut.variances(_judged(middle, night).quality, time)
    turn = cut.turn(delays, observation.frequencies[night.plan.output.channels])
    gains = _OnDisk(places, "gains", partial(np.multiply, turn), turn.shape)
    autos = None if settings.ignore_autos else _OnDisk(places, "autos", levelled, turn.shape)
    times = [night.of(one.unit).work.selection.times[own.times] for one, own in zip(members, refits, strict=True)]
    span = tally.span(observation.times[np.concatenate(times)], gains, autos, variances)
    averaged, drifting = average(span, settings.time_scale)
    return drifting, fit_span(None, averaged)


@np.errstate(invalid="ignore", divide="ignore")
def _write(
    member: Member,
    verdict: Verdict,
    fitted: list[tuple[Cut, Fitted]],
    lost: dict[str, Failure],
    chain: dict[str, Any],
    night: Night,
) -> None:
    solutions, plan = _judged(member, night), night.of(member.unit)
    if fitted:
        pieces = [Piece.of(solutions, cut, np.arange(len(solutions.quality.times))) for cut, _ in fitted]
        refit_all(plan.work, solutions, pieces, HERE, member.store, lost)
        # Where the reference is flagged, the per-channel gains have the phases that continue the night's.
        guide = _nearest_gains(solutions, last=False)
        solutions, messages, more = with_smooth_gains(solutions, pieces, [result for _, result in fitted])
        assembly.set_phases(plan, solutions, verdict.reference, guide, keep_slopes=True)
        verdict = verdict._replace(messages=verdict.messages + messages, failures=verdict.failures | lost | more)
    jobs.write(member.unit, solutions, verdict, chain, night)


def _judge_in_turn(
    crew: Crew, members: Iterator[Member], past: Past, failed: Callable[[Unit, Failure], None]
) -> tuple[list[tuple[Member, Verdict]], Any]:
    judged, solved = [], np.False_
    for member in members:
        (result,) = crew.results([partial(_judge, member, past)], 1)
        if isinstance(result, Failure):
            failed(member.unit, result)
            continue
        judged.append((member, result[0]))
        solved = solved | result[1]
        past = Past(result[0].reference, result[2]) if result[1].any() else past
    return judged, solved


def _fits(kept: list[_Refitted], span_cuts: list[Cut], positions: np.ndarray) -> Iterator[Job]:
    members = [one.member._replace(views=[]) for one in kept]
    for number, cut in enumerate(span_cuts):
        same_feed = [place for place, other in enumerate(span_cuts) if other.feed == cut.feed]
        shifts = [shift for one in kept for place in same_feed for shift in one.refits[place].shifts]
        yield partial(_fit, cut, members, [one.refits[number] for one in kept], free_delays(shifts, positions))


def _writes(kept: list[_Refitted], span_cuts: list[Cut], fitted: list[Fitted], chain: dict[str, Any]) -> Iterator[Job]:
    starts = [0] * len(span_cuts)
    for member, verdict, refits, lost in kept:
        own = list[tuple[Cut, Fitted]]()
        for number, (cut, result) in enumerate(zip(span_cuts, fitted, strict=True)):
            places = slice(starts[number], starts[number] + len(refits[number].times))
            starts[number] = places.stop
            if result is not None and not isinstance(result, Failure):
                result = result[0].during(places), result[1]
            own += [(cut, result)] * (places.stop > places.start)
        yield partial(_write, member, verdict, own, lost, chain)


def finish_span(
    crew: Crew,
    night: Night,
    members: Iterator[Member],
    past: Past,
    chain: dict[str, Any],
    failed: Callable[[Unit, Failure], None],
) -> None:
    """Each of the `members` is drawn once its chunks are solved."""
    judged, solved = _judge_in_turn(crew, members, past, failed)
    if not judged:
        return
    positions, kept = night.plan.work.source.groups.positions, list[_Refitted]()
    span_cuts = cuts(solved, night.plan.observation.frequencies[night.plan.output.channels], positions)
    results = crew.results((partial(_refit, member, span_cuts) for member, _ in judged), len(judged))
    for (member, verdict), result in zip(judged, results, strict=True):
        if isinstance(result, Failure):
            failed(member.unit, result)
        else:
            kept.append(_Refitted(member, verdict, *result))
    fitted = crew.results(_fits(kept, span_cuts, positions), len(span_cuts))
    for one, result in zip(kept, crew.results(_writes(kept, span_cuts, fitted, chain), len(kept)), strict=True):
        if isinstance(result, Failure):
            failed(one.member.unit, result)
