"""Dividing a span into the sub-bands and the few times at which the coupling is fitted."""

import numpy as np

from corrcal.array.delays import WIDE_GAP

N_TIMES = 12  # into which a span is averaged
FEWEST_TIMES = 6  # two courses in time are left out when the sign is found, and some times are held out
SHORTEST_SPAN = 1200.0  # seconds. With one sky, the fit could not tell coupling from the 21 cm signal.
NARROWEST = 15e6  # hertz, which resolve the longest echoes in a dish
FEWEST_CHANNELS = 32
FEWEST_ANTENNAS = 7
_WIDEST = 64e6  # hertz: the cost of a channel grows with the width
_MOST_SAMPLES = 6e7  # in the matrices of one fit, which takes about 100 bytes for each


def sub_bands(frequencies: np.ndarray, usable: np.ndarray, n_antennas: int) -> list[np.ndarray]:
    """Return the channels of each sub-band, in order of frequency. They run from one usable channel to another."""
    order = np.argsort(frequencies, kind="stable")
    places = np.flatnonzero(usable[order])
    after_gaps = np.flatnonzero(np.diff(frequencies[order[places]]) > WIDE_GAP) + 1
    bands = []
    for side in np.split(places, after_gaps) if len(places) else ():
        channels = order[side[0] : side[-1] + 1]
        for_speed = min(int(np.ptp(frequencies[channels]) / _WIDEST) + 1, len(channels) // FEWEST_CHANNELS)
        for_memory = int(len(channels) * n_antennas**2 * N_TIMES / _MOST_SAMPLES) + 1
        bands += np.array_split(channels, min(max(for_speed, for_memory), len(channels)))
    return bands


def is_wide_enough(frequencies: np.ndarray) -> bool:
    return len(frequencies) >= FEWEST_CHANNELS and np.ptp(frequencies) >= NARROWEST
