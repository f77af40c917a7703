"""Counts, lists, shares and places in words, so that every message gives them alike."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from corrcal.records.reasons import Reason

if TYPE_CHECKING:
    import numpy as np

    from corrcal.records.calibration import GainQuality

OFTEN = 0.05  # the share of the solves beyond which a flag is worth a warning
_MOST_NAMED = 12


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 file" or "3 files"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def agreeing(count: int, singular: str, plural: str) -> str:
    """Return the form of a verb or a pronoun that agrees with this count."""
    return singular if count == 1 else plural


def listed(items: Iterable[object], most: int = _MOST_NAMED) -> str:
    """Return "a", "a and b" or "a, b and c". Beyond `most` items, the list ends as in "a, b and 5 more"."""
    names = [str(item) for item in items]
    if len(names) > most:
        names[most:] = [f"{len(names) - most} more"]
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def named_antennas(numbers: "np.ndarray") -> str:
    """Return "antenna 7" or "antennas 7 and 9", from the antennas' numbers."""
    return f"{agreeing(len(numbers), 'antenna', 'antennas')} {listed(numbers)}"


def percentage(share: float) -> str:
    """Return a share between 0 and 1 as a percentage, which reads as zero only if the share is zero."""
    text = f"{share:.1%}"
    return "under 0.1%" if share and text == "0.0%" else text


def band_of(quality: "GainQuality", marks: "np.ndarray") -> str:
    """Return the range of frequencies of the solves in the (N_freq, N_times, N_feeds) `marks`, in MHz."""
    megahertz = quality.frequencies[marks.any(axis=(1, 2))] / 1e6
    if len(megahertz) == 1:
        return f"at {megahertz[0]:.1f} MHz"
    return f"between {megahertz.min():.1f} and {megahertz.max():.1f} MHz"


def times_of(quality: "GainQuality", marks: "np.ndarray") -> str:
    """Return the range of times of the solves in the (N_freq, N_times, N_feeds) `marks`, as Julian dates."""
    dates = quality.times[marks.any(axis=(0, 2))]
    if len(dates) == 1:
        return f"at JD {dates[0]:.5f}"
    return f"from JD {dates.min():.5f} to {dates.max():.5f}"


def flagged_shares(counts: "np.ndarray") -> str:
    """Say what share is flagged for each reason, from the count that has each `Reason`."""
    shares = counts / counts.sum()
    reasons = [reason for reason in Reason if reason != Reason.SOLVED and counts[reason]]
    reasons.sort(key=lambda reason: -counts[reason])
    return ", ".join(f"{percentage(shares[reason])} {reason.label}" for reason in reasons) or "none"
