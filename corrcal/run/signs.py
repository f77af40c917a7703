"""Finding the sign of the fringes, in files whose format leaves it open."""

from collections.abc import Iterator
from dataclasses import replace

from corrcal.errors import warn
from corrcal.flags.signs import preference
from corrcal.records.calibration import GainQuality
from corrcal.records.findings import Finding, Severity
from corrcal.records.partition import Block, Partition
from corrcal.run.blocks import solve
from corrcal.run.plan import Plan
from corrcal.support.tasks import Failure, attempt

_CHANNELS = 8  # in one trial
_TIMES = 20  # trials begin among so many first times, so that later files change nothing
_PLACES = 0.5, 0.25, 0.75, 0.1, 0.9  # in the band and in time; the next is tried while the data do not decide


def _with_sign(plan: Plan, sign: str, reason: str = "") -> Plan:
    conjugated = sign == "conjugate"
    reader = replace(plan.data.reader, observation=plan.data.reader.observation.with_fringe_sign(conjugated))
    return replace(
        plan,
        observation=plan.observation.with_fringe_sign(conjugated),
        data=replace(plan.data, reader=reader),
        conventions=plan.conventions._replace(fringes={"fringe_sign": sign, "fringe_sign_reason": reason}),
    )


def _trial_blocks(partition: Partition) -> Iterator[Block]:
    bands = [band for bands in partition.bands for band in bands]
    for first in range(0, len(partition.pools), _TIMES):
        n_pools = min(_TIMES, len(partition.pools) - first)
        blocks = []
        for place in _PLACES:
            start, stop = bands[int(place * len(bands))]
            start += int(place * max(stop - start - _CHANNELS, 0))
            blocks.append(Block(first + int(place * n_pools), start, min(start + _CHANNELS, stop)))
        yield from dict.fromkeys(blocks)


def _trial(plan: Plan, sign: str, block: Block) -> GainQuality | None:
    # The user's gains suit one sign only, and would hold the other's solve where they are.
    terms = [term for term in plan.data.terms if not term.reads_cross_hands]
    data = replace(_with_sign(plan, sign).data, given_gains=None, terms=terms)
    result = attempt(solve, data, block)
    return None if isinstance(result, Failure) else result.quality


def _assumed(plan: Plan, cause: str) -> Plan:
    message = (
        f"the sign of the fringes is assumed to be conjugate, as in kotekan's own fringe stopping, since {cause}. "
        "If you know the sign, give it with --fringe-sign"
    )
    finding = Finding("fringe_sign_assumed", Severity.UNCONSTRAINED, message)
    warn(finding)
    return replace(_with_sign(plan, "conjugate", "assumed"), findings=[*plan.findings, finding])


def with_fringe_sign(plan: Plan) -> Plan:
    """Return the plan with the sign that was asked for, or else with the one under which the data show the sky."""
    if not plan.observation.has_open_fringe_sign:
        return plan
    if plan.options.fringe_sign != "auto":
        return _with_sign(plan, plan.options.fringe_sign, "as asked")
    if not len(plan.data.sky.catalog):
        return _assumed(plan, "there is no catalogue")
    n_compared = 0
    for block in _trial_blocks(plan.data.partition):
        standard = _trial(plan, "standard", block)
        conjugate = _trial(plan, "conjugate", block)
        if not (standard and conjugate and (standard.solved | conjugate.solved).any()):
            continue
        if scores := preference(standard, conjugate, len(plan.data.groups.sizes)):
            why = f"as the data show: they correlate with the catalogue at {max(scores):.3f}, against {min(scores):.3f}"
            return _with_sign(plan, "conjugate" if scores[1] > scores[0] else "standard", why)
        n_compared += 1
        if n_compared == len(_PLACES):
            break
    return _assumed(plan, "the catalogue fits both about as well" if n_compared else "no trial could be solved")
