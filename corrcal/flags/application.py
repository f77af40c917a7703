"""What is refused, or warned of, when gains are applied."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.flags.inputs import check_sign_is_open
from corrcal.flags.wording import agreeing

_OFF_CENTRE = 0.01  # of a channel: more than rounding. Half a channel turns a 200 ns delay by 0.06 rad in 100 kHz


def check_coverage(covered: np.ndarray, offsets: np.ndarray, survive: bool) -> Iterator[str]:
    """Refuse gains that would leave no data, and yield warnings about those that cover the data only in part.

    `covered` marks the (N_times,) times that have gains. `offsets` holds the (N_freq,) distances of the data's
    channels from the gains', in channels. `survive` says whether any sample stays unflagged.
    """
    if not covered.any():
        raise InputError(
            "the gains and the data have no times in common: give the gains that were solved for this file"
        )
    if not survive:
        raise InputError(
            "nothing would be left, since the gains are flagged or absent wherever the data are not flagged: "
            "look at the gains with corrcal plot"
        )
    n_bare = int((~covered).sum())
    if n_bare:
        yield (
            f"{n_bare} of {len(covered)} times {agreeing(n_bare, 'has', 'have')} no gains, so those data are flagged. "
            "To keep them, calibrate all the times"
        )
    n_off = int((offsets > _OFF_CENTRE).sum())
    if n_off:
        yield (
            f"{n_off} of {len(offsets)} channels {agreeing(n_off, 'takes', 'take')} the gain of a nearby frequency, so "
            "cable delays leave an error in phase. To avoid it, solve the gains on the data's own channels"
        )


def check_meaning(units: str, gain_scale: str | None) -> Iterator[str]:
    """Yield a warning if the data already have the units that the gains would give them."""
    if units == gain_scale:
        yield (
            f"the data were in {units} already. The gains are applied all the same. "
            "Check that the data have not been calibrated before"
        )


def check_sign(is_open: bool, asked: str, stored: str | None) -> Iterator[str]:
    """Refuse a sign of the fringes that the gains contradict, and yield a warning if the sign has to be assumed.

    `asked` is the value of --fringe-sign, and `stored` is the sign with which the gains were solved.
    """
    if asked not in ("auto", "standard", "conjugate"):
        raise InputError(f"--fringe-sign must be one of auto|standard|conjugate, not {asked!r}")
    check_sign_is_open(is_open, asked)
    if stored and asked not in ("auto", stored):
        raise InputError(
            f"the gains were solved with the fringe sign {stored}, not {asked}: leave out --fringe-sign, or "
            "calibrate again with it"
        )
    if is_open and not stored and asked == "auto":
        yield (
            "the gains do not record the sign of the fringes, so it is assumed to be conjugate. "
            "If it is not, give --fringe-sign standard"
        )


def about_a_set_of_gains(records: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """Warn of gain files that would leave one night's data unlike each other. `records` are their companions'."""
    relative = [name for name, record in records.items() if not record["in_jansky"]]
    if 0 < len(relative) < len(records):
        yield (
            f"{len(relative)} of the {len(records)} gain files {agreeing(len(relative), 'is', 'are')} not in Jy, such "
            f"as {relative[0]}, whose warnings give the cause. Those data stay in arbitrary units. "
            "Do not average them with the others"
        )
    names = list(records)
    unlike = [name for name in names if records[name]["options"] != records[names[0]]["options"]]
    if unlike:
        yield (
            f"{unlike[0]} was made with other options than {names[0]}. Both are applied. Unless you meant that, "
            "calibrate the files together"
        )
