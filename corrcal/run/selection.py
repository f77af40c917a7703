"""Turning the lists that users type into indices."""

from typing import Any, NamedTuple

import numpy as np

from corrcal.errors import InputError
from corrcal.io.observation import Observation, polarization_name
from corrcal.run.options import Options


class Selection(NamedTuple):
    """The part of an observation's grid that is solved."""

    times: np.ndarray  # indices
    channels: np.ndarray
    polarizations: list[int]

    def axes(self, observation: Observation) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the antenna numbers, frequencies, times and polarisations of its gains."""
        frequencies = observation.frequencies[self.channels]
        return observation.numbers, frequencies, observation.times[self.times], np.array(self.polarizations)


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


def select_antennas(value: Any, observation: Observation, option: str, must_have_data: bool = False) -> list[int]:
    """Return the indices of antennas that are given by number or name. A number wins over a name like it."""
    telescope = observation.telescope
    known = {
        str(name).strip(): number
        for name, number in zip(telescope.antenna_names, telescope.antenna_numbers, strict=True)
    }
    known.update({str(number): number for number in telescope.antenna_numbers})
    chosen = []
    for item in [] if value is None else _items(value):
        if str(item) not in known:
            raise InputError(f"{option} names antenna '{item}', which the telescope does not have")
        indices = np.flatnonzero(observation.numbers == known[str(item)]).tolist()
        if must_have_data and not indices:
            raise InputError(f"{option} names antenna '{item}', which has no data")
        chosen += indices
    return chosen


def select_polarizations(value: Any, observation: Observation) -> list[int]:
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


def select_grid(observation: Observation, options: Options) -> Selection:
    times = select_indices(options.times, len(observation.times), "times")
    channels = select_indices(options.channels, len(observation.frequencies), "channels")
    frequencies = observation.frequencies[channels]
    if not frequencies.min() > 0:
        lowest = channels[frequencies.argmin()]
        raise InputError(f"channel {lowest} has no positive frequency: leave it out with --channels")
    return Selection(times, channels, select_polarizations(options.polarizations, observation))
