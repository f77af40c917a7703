"""Which way a file's linear feeds point, and how they match another file's."""

from typing import Any, NamedTuple

import numpy as np

from corrcal.errors import InputError

_SAME_ANGLE = np.radians(10)  # two files may round their angles differently, and the other feed is 90° away
_TURNED = np.radians(5)  # such a feed loses 0.4% of its gain, and takes 9% of the other feed's voltage
_OTHER_FEED = {-5: -6, -6: -5, -7: -8, -8: -7}


class Orientation(NamedTuple):
    """The angles of most antennas' x and y feeds, in radians from the north through the east."""

    x: float
    y: float


def _apart(first: np.ndarray | float, second: np.ndarray | float) -> np.ndarray:
    """Return the angle between feeds' axes. Half a turn changes only a feed's sign, which its gain takes up."""
    return np.abs(np.angle(np.exp(2j * np.subtract(first, second)))) / 2


def _most_usual(angles: np.ndarray) -> float:
    values, counts = np.unique(angles.round(3), return_counts=True)
    central = values[(np.abs(np.angle(np.exp(1j * np.subtract.outer(values, values)))) @ counts).argmin()]
    return float(central)


def _angles(owner: Any, feed: str) -> np.ndarray:
    """Return one feed's angle for each antenna of a pyuvdata telescope or beam, with NaN where it has none."""
    if getattr(owner, "feed_array", None) is None or getattr(owner, "feed_angle", None) is None:
        return np.full(1, np.nan)
    is_that_feed = np.atleast_2d(np.char.lower(np.asarray(owner.feed_array, str)) == feed)
    return np.where(is_that_feed.any(axis=1), (np.atleast_2d(owner.feed_angle) * is_that_feed).sum(axis=1), np.nan)


def orientation_of(owner: Any) -> Orientation | None:
    """Return the orientation of a pyuvdata telescope or beam, or None if it states none for linear feeds."""
    x, y = (angles[np.isfinite(angles)] for angles in (_angles(owner, "x"), _angles(owner, "y")))
    if not len(x) + len(y):
        return None
    # pyuvdata's usual pairs are east and north, in either order.
    return Orientation(_most_usual(x if len(x) else np.pi / 2 - y), _most_usual(y if len(y) else np.pi / 2 - x))


def turned_feeds(telescope: Any, rows: np.ndarray, polarization: int) -> np.ndarray:
    """Mark those of a telescope's antennas, given by their `rows` in its table, whose feed is unlike the others'."""
    angles = _angles(telescope, {-5: "x", -6: "y"}.get(polarization, "none"))
    if not np.isfinite(angles).any():
        return np.zeros(len(rows), bool)
    angles = angles[rows]
    return np.asarray(_apart(angles, _most_usual(2 * np.nan_to_num(angles)) / 2) > _TURNED)


def same_feed(polarization: int, ours: Orientation | None, theirs: Orientation | None, other: str) -> int:
    """Return the number that another file has for the data's `polarization`. `other` names that file in a message.

    Where either file states no orientation, the feeds are matched by name.
    """
    if ours is None or theirs is None or polarization not in _OTHER_FEED:
        return polarization
    apart = _apart(ours.x, theirs.x)
    if _SAME_ANGLE < apart < np.pi / 2 - _SAME_ANGLE:
        raise InputError(
            f"the feeds of {other} are turned by {np.degrees(apart):.0f} degrees from the data's, so they match "
            "neither of its feeds: correct the feed angles in one of the files"
        )
    return polarization if apart <= _SAME_ANGLE else _OTHER_FEED[polarization]


def cross_hand_sign(ours: Orientation | None, theirs: Orientation | None) -> int:
    """Return −1 if just one of another file's feeds points the opposite way to its match, and otherwise 1."""
    if ours is None or theirs is None:
        return 1
    matched = theirs if _apart(ours.x, theirs.x) < np.pi / 4 else theirs[::-1]
    return -1 if np.cos(np.subtract(ours, matched)).prod() < 0 else 1
