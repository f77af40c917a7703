"""Recording in a gain file where the phase between the feeds was solved.

A `UVCal` has flags for each feed's gains, but none for the phase between them, so the marks go in a keyword.
They are stored with their own frequencies and times, and so stay right when a user selects part of the gains.
"""

import base64
import zlib
from typing import Any, NamedTuple

import numpy as np

from corrcal.errors import InputError
from corrcal.records.matching import SAME_FREQUENCY, SAME_TIME, nearest

MARKS_KEYWORD = "XHANDS"
FORMAT_VERSION = 1
_TICKS_IN_A_DAY = 86400e4  # times are kept to a tenth of a millisecond


def encoded_marks(frequencies: np.ndarray, times: np.ndarray, solved: np.ndarray) -> str:
    """Return the keyword's text for (N_freq, N_times) marks, at frequencies in hertz and times as Julian dates."""
    # The steps between labels are nearly all the same, so they compress to almost nothing.
    steps = [np.diff(np.rint(labels), prepend=0) for labels in (frequencies, times * _TICKS_IN_A_DAY)]
    content = np.concatenate(steps).astype("<i8").tobytes() + np.packbits(solved).tobytes()
    return f"{FORMAT_VERSION}:{len(frequencies)}:{len(times)}:{base64.b64encode(zlib.compress(content)).decode()}"


def _decoded(text: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    version, _, payload = text.partition(":")
    if version.isdecimal() and int(version) > FORMAT_VERSION:
        raise InputError(f"the gains' keyword {MARKS_KEYWORD} has format version {version}: upgrade CorrCal to read it")
    try:
        *sizes, packed = payload.split(":")
        n_channels, n_times = map(int, sizes)
        content = zlib.decompress(base64.b64decode(packed))
        steps = np.frombuffer(content, "<i8", n_channels + n_times)
        bits = np.unpackbits(np.frombuffer(content, "u1", offset=steps.nbytes))
        solved = bits[: n_channels * n_times].reshape(n_channels, n_times).astype(bool)
    except (ValueError, zlib.error):
        raise InputError(
            f"the gains' keyword {MARKS_KEYWORD}, which says where the cross-hands are calibrated, is damaged: "
            "calibrate again, or remove it to calibrate the parallel hands alone"
        ) from None
    return steps[:n_channels].cumsum(), steps[n_channels:].cumsum() / _TICKS_IN_A_DAY, solved


class Marks(NamedTuple):
    """What the keyword says of each of a gain file's (N_freq, N_times) solves."""

    solved: np.ndarray  # whether the gains calibrate the cross-hands
    recorded: np.ndarray  # whether it says anything. When pyuvdata joins files, it keeps only the first one's keyword.


def marks_at(text: str, frequencies: np.ndarray, times: np.ndarray) -> Marks:
    """Return what the keyword's text says of these channels and times."""
    their_frequencies, their_times, solved = _decoded(str(text))
    channels = nearest(their_frequencies, frequencies, 1 + SAME_FREQUENCY * frequencies)
    places = nearest(their_times, times, SAME_TIME)
    recorded = np.outer(channels >= 0, places >= 0)
    return Marks(solved[np.ix_(channels, places)] & recorded, recorded)


def marks_of(uvcal: Any) -> Marks | None:
    """Return the marks of a `UVCal`, or None if it has none."""
    text = (uvcal.extra_keywords or {}).get(MARKS_KEYWORD)
    if text is None or uvcal.wide_band:
        return None
    times = uvcal.time_array if uvcal.time_range is None else uvcal.time_range.mean(axis=1)
    return marks_at(text, uvcal.freq_array, times)
