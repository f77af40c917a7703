"""Turning the lists that users type into indices."""

import re
from typing import Any, NamedTuple

import numpy as np

from corrcal.errors import InputError
from corrcal.io.feeds import antenna_number, named_inputs
from corrcal.io.visibilities.observation import Observation, polarization_name
from corrcal.records.arrays import Labels
from corrcal.records.products import LINEAR_FEEDS
from corrcal.records.reasons import OVERRULABLE, Rules
from corrcal.run.options import Options, settings_of
from corrcal.terms import of_every_term
from corrcal.terms.interface import Products, Term


class Selection(NamedTuple):
    """The part of an observation's grid that is solved."""

    times: np.ndarray  # indices
    channels: np.ndarray
    polarizations: list[int]

    def labels(self, observation: Observation) -> Labels:
        frequencies = observation.frequencies[self.channels]
        return Labels(observation.numbers, frequencies, observation.times[self.times], np.array(self.polarizations))


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return list(value) if np.iterable(value) else [value]


def select_indices(value: Any, count: int, what: str) -> np.ndarray:
    """Return sorted indices from numbers, slices and text such as "0:10,15". None selects them all."""
    everything = np.arange(count)
    if value is None:
        return everything
    chosen = np.zeros(count, bool)
    for item in _items(value):
        try:
            if isinstance(item, str):
                item = slice(*(int(end) if end else None for end in item.split(":"))) if ":" in item else int(item)
            chosen[item] = True
        except (ValueError, TypeError):
            raise InputError(f"--{what} takes indices and ranges such as 0:10,15, not '{item}'") from None
        except (IndexError, OverflowError):
            raise InputError(f"--{what} names {item}, but the data have {what} 0 to {count - 1}") from None
    if not chosen.any():
        raise InputError(f"--{what} selects nothing: the data have {what} 0 to {count - 1}")
    return everything[chosen]


def select_inputs(value: Any, observation: Observation) -> np.ndarray:
    """Return (N_ant, N_feeds) marks on what --exclude-antennas names. From Python, a feed may be (3, "Jee")."""
    marked = np.zeros((len(observation.numbers), len(observation.polarizations)), bool)
    is_one_feed = isinstance(value, tuple) and len(value) == 2 and str(value[1]).startswith("J")
    for item in [] if value is None else [value] if is_one_feed else _items(value):
        name = ":".join(map(str, item)) if isinstance(item, tuple | list) else str(item)
        named = named_inputs(name, observation)
        if named is None:
            raise InputError(f"--exclude-antennas names antenna '{name}', which the telescope does not have")
        marked |= named
    return marked


def select_reference(value: Any, observation: Observation, excluded: np.ndarray) -> int | None:
    """Return the index of the reference antenna, if one is asked for. `excluded` marks antennas."""
    names = [] if value is None else [str(item) for item in _items(value)]
    if not names:
        return None
    number = antenna_number(names[0], observation)
    if number is None:
        raise InputError(f"--reference-antenna names antenna '{names[0]}', which the telescope does not have")
    if number not in observation.numbers:
        raise InputError(f"--reference-antenna names antenna '{names[0]}', which has no data")
    index = int(np.searchsorted(observation.numbers, number))
    if len(names) > 1 or excluded[index]:
        raise InputError("--reference-antenna takes one antenna, which must not be excluded")
    return index


def select_rules(value: Any) -> Rules:
    """Return the reasons that --keep names. Their words may be joined by spaces, hyphens or underscores."""
    known = {reason.name.replace("_", "").lower(): reason for reason in OVERRULABLE}
    chosen = set()
    for item in [] if value is None else value.split(",") if isinstance(value, str) else _items(value):
        name = re.sub(r"[\s_-]", "", str(getattr(item, "name", item)).lower())
        if name and name not in known:
            names = ", ".join(reason.name.lower().replace("_", "-") for reason in OVERRULABLE)
            raise InputError(f"--keep cannot switch off '{item}': it takes {names}")
        chosen |= {known[name]} if name else set()
    return frozenset(chosen)


def select_polarizations(value: Any, observation: Observation) -> list[int]:
    """Return pyuvdata's numbers of the parallel hands that --polarizations names. None selects them all."""
    if value is None:
        return observation.polarizations
    spellings = {
        spelling: number
        for number in observation.polarizations
        for spelling in (
            str(number),
            polarization_name(number, None),
            polarization_name(number, observation.x_orientation),
        )
    }
    wanted = [str(item).lower() for item in _items(value)]
    if not wanted or not set(wanted) <= spellings.keys():
        names = ", ".join(name for name in spellings if name.isalpha())
        raise InputError(
            f"--polarizations asks for '{','.join(wanted)}', but the parallel hands in the data are {names}"
        )
    return [number for number in observation.polarizations if number in map(spellings.get, wanted)]


def select_terms(observation: Observation, options: Options, has_output_for_each: bool) -> list[Term]:
    """Return the terms that the options and the data call for, in the order of the chain."""
    selected = select_polarizations(options.polarizations, observation)
    products = Products(selected, {part.name: part.polarizations for part in observation.parts}, has_output_for_each)
    kinds = zip(of_every_term("Term"), of_every_term("Settings"), strict=True)
    return [term for kind, settings in kinds if (term := kind.for_run(settings_of(options, settings), products))]


def select_grid(observation: Observation, options: Options, reads_cross_hands: bool) -> Selection:
    """Return the times, channels and feeds that the options select."""
    times = select_indices(options.times, len(observation.times), "times")
    channels = select_indices(options.channels, len(observation.frequencies), "channels")
    frequencies = observation.frequencies[channels]
    if not frequencies.min() > 0:
        lowest = channels[frequencies.argmin()]
        raise InputError(f"channel {lowest} has no positive frequency: leave it out with --channels")
    polarizations = select_polarizations(options.polarizations, observation)
    if reads_cross_hands:
        polarizations = list(LINEAR_FEEDS)  # in this order, whatever the file's
    return Selection(times, channels, polarizations)
