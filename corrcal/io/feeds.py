"""The names that users give to antennas and to single feeds."""

import re

import numpy as np

from corrcal.errors import InputError
from corrcal.io.visibilities.observation import Observation

_FEED = re.compile(r"(.+?)[\s:_-]?j?([enxyrl])\2?", re.IGNORECASE)
_BY_LETTER = {"x": -5, "y": -6, "r": -1, "l": -2}


def antenna_number(name: str, observation: Observation) -> int | None:
    """Return the number of the antenna that has this number or name, or None. A number wins over a name like it."""
    telescope = observation.telescope
    if name.isdecimal() and int(name) in telescope.antenna_numbers:
        return int(name)
    names = [str(listed).strip() for listed in telescope.antenna_names]
    return int(telescope.antenna_numbers[names.index(name)]) if name in names else None


def _polarization(letter: str, observation: Observation) -> int:
    if letter in _BY_LETTER:
        return _BY_LETTER[letter]
    if observation.x_orientation is None:
        raise InputError(f"the data do not say which way their feeds point, so name the feed x or y, not {letter}")
    return _BY_LETTER["x" if letter == observation.x_orientation[0].lower() else "y"]


def named_inputs(name: str, observation: Observation) -> np.ndarray | None:
    """Return (N_ant, N_feeds) marks on an antenna, such as 3 or HH3, or on one feed, such as 3e, 3x or 3Jee.

    The feeds are the observation's parallel hands. The result is None if the telescope has no such antenna.
    """
    feeds = np.ones(len(observation.polarizations), bool)
    number = antenna_number(name, observation)
    match = _FEED.fullmatch(name)
    if number is None and match:
        number = antenna_number(match[1], observation)
        if number is not None:
            polarization = _polarization(match[2].lower(), observation)
            is_linear = np.array([polarization, *observation.polarizations]) <= _BY_LETTER["x"]
            if is_linear[0] not in is_linear[1:]:
                raise InputError(
                    f"'{name}' names a kind of feed that the data do not have: use x or y for linear feeds, and "
                    "r or l for circular ones"
                )
            feeds = np.equal(observation.polarizations, polarization)
    return None if number is None else np.outer(observation.numbers == number, feeds)
