"""What is refused, or warned of, when gains are applied."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.judge.setting import check_sign_is_open

_OFF_CENTRE = 0.01  # of a channel: more than rounding. Half a channel turns a 200 ns delay by 0.06 rad in 100 kHz


def check_coverage(covered: np.ndarray, offsets: np.ndarray, survive: bool) -> Iterator[str]:
    """`covered` says which of the data's times have gains, and `offsets` how far its channels are from theirs."""
    if not covered.any():
        raise InputError("the gains and the data have no times in common")
    if not survive:
        raise InputError("nothing would be left: the gains are flagged or absent wherever the data are not flagged")
    if not covered.all():
        yield f"{(~covered).sum()} of {len(covered)} times have no gains, and are flagged"
    if n_off := int((offsets > _OFF_CENTRE).sum()):
        yield f"{n_off} of {len(offsets)} channels take the gain of a nearby frequency, whose delays are not corrected"


def about_polarization(flags_cross_hands: bool, drops_leakage: bool, are_ours: bool) -> Iterator[str]:
    """Yield what is left uncalibrated. `are_ours` says whether the gains were solved with --cross-hands."""
    if flags_cross_hands:
        yield (
            "with these gains the phase between feeds is unknown, so the cross-hands are flagged. "
            "To keep them, calibrate with --cross-hands"
        )
    if drops_leakage:
        cause = "the data lack some of the four products" if are_ours else "they do not come from --feed-leakage"
        yield f"the gains have off-diagonal Jones terms, which are not applied since {cause}. Only the diagonal is"


def check_meaning(units: str, gain_scale: str | None) -> Iterator[str]:
    if units == gain_scale:
        yield f"the data were in {units} already: check that they have not been calibrated before"


def check_sign(is_chord: bool, asked: str, stored: str | None) -> Iterator[str]:
    """`asked` is the value of --fringe-sign, and `stored` the sign with which the gains were solved."""
    if asked not in ("auto", "standard", "conjugate"):
        raise InputError(f"--fringe-sign must be one of auto|standard|conjugate, not {asked!r}")
    check_sign_is_open(is_chord, asked)
    if stored and asked not in ("auto", stored):
        raise InputError(f"the gains were solved with the fringe sign {stored}: calibrate again with the other")
    if is_chord and not stored and asked == "auto":
        yield "the gains do not record the sign of the fringes, which is assumed conjugate: --fringe-sign sets it"


def about_a_set_of_gains(records: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """Warn of gain files that would leave one night's data unlike each other. `records` are their companions'."""
    relative = [name for name, record in records.items() if not record["in_jansky"]]
    if 0 < len(relative) < len(records):
        yield (
            f"{len(relative)} of the {len(records)} gain files are not in Jy, such as {relative[0]}. Their data stay "
            "in arbitrary units, so do not average them with the others: those files' warnings give the cause"
        )
    names = list(records)
    unlike = [name for name in names if records[name]["options"] != records[names[0]]["options"]]
    if unlike:
        yield (
            f"{unlike[0]} was made with other options than {names[0]}. Both are applied: calibrate them together, "
            "unless the difference is meant"
        )
