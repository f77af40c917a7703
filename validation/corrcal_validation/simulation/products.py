"""Four products, held as a correlator holds them: feed p of antenna a is input 2a + p.

Visibilities fill the upper triangle of the inputs' matrix. So what acts on each input alone, such as a gain or noise,
needs no code of its own for the cross-hands.
"""

import numpy as np

from corrcal_validation.simulation.chain import Chain
from corrcal_validation.simulation.instrument import draw_noise

POLARIZATIONS = -5, -6, -7, -8  # pyuvdata's numbers for xx, yy, xy and yx
_FIRST_FEED, _SECOND_FEED = np.array([[0, 1, 0, 1], [0, 1, 1, 0]])
_LEAKAGE_PERIOD = 200e6  # hertz in which the varying part of a leakage turns once
_VARYING_SHARE = 0.1  # of its mean square


def between(vis: np.ndarray, ant1: np.ndarray, ant2: np.ndarray) -> np.ndarray:
    """Return (..., N_bl, 4) xx, yy, xy and yx of baselines in either direction, from the (..., N_pairs) triangle."""
    n_inputs = int(np.sqrt(2 * vis.shape[-1]))
    first, second = np.triu_indices(n_inputs)
    pair = np.zeros((n_inputs, n_inputs), int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    input1 = 2 * ant1[:, None] + _FIRST_FEED
    input2 = 2 * ant2[:, None] + _SECOND_FEED
    chosen = vis[..., pair[input1, input2]]
    return np.where(input1 > input2, chosen.conj(), chosen)


def as_data_array(by_chain: list[np.ndarray], n_antennas: int) -> np.ndarray:
    """Return a UVData's array from (N_times, N_freq, N_pairs) triangles: one for each feed, or one of all inputs."""
    baselines = np.triu_indices(n_antennas)
    has_cross_hands = by_chain[0].shape[-1] > len(baselines[0])
    data = between(by_chain[0], *baselines) if has_cross_hands else np.stack(by_chain, axis=-1)
    return data.swapaxes(1, 2).reshape(-1, data.shape[1], data.shape[3])


def from_data_array(data: np.ndarray, n_antennas: int) -> list[np.ndarray]:
    """Return the triangles that `as_data_array` would turn into these data."""
    ant1, ant2 = np.triu_indices(n_antennas)
    data = data.reshape(-1, len(ant1), *data.shape[1:]).swapaxes(1, 2)
    if data.shape[3] < len(POLARIZATIONS):
        return list(np.moveaxis(data, 3, 0))
    square = np.zeros((*data.shape[:2], 2 * n_antennas, 2 * n_antennas), complex)
    square[..., 2 * ant1[:, None] + _FIRST_FEED, 2 * ant2[:, None] + _SECOND_FEED] = data
    return [square[..., *np.triu_indices(2 * n_antennas)]]


def interleaved(x: Chain, y: Chain) -> Chain:
    """Return the chains of both feeds as one, with a row for each input."""
    return Chain(*(np.stack(both, axis=1).reshape(-1, *both[0].shape[1:]) for both in zip(x, y, strict=True)))


def draw_leakage(rms: float, n_antennas: int, frequencies: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return each feed's (N_ant, N_freq, 2) complex leakage, whose mean square is rms² in every channel."""
    steady, varying = draw_noise(rng, (2, n_antennas, 1, 2))
    turns = np.exp(2j * np.pi * frequencies[:, None] / _LEAKAGE_PERIOD)
    return np.asarray(rms * (np.sqrt(1 - _VARYING_SHARE) * steady + np.sqrt(_VARYING_SHARE) * varying * turns))


def leaked(vis: np.ndarray, leakage: np.ndarray) -> np.ndarray:
    """Return D₁ V D₂ᴴ with D = [[1, dx], [dy, 1]], for an (N_freq, N_pairs) triangle and (N_ant, N_freq, 2) leakage."""
    n_inputs = 2 * len(leakage)
    first, second = np.triu_indices(n_inputs)
    other_feed = np.arange(n_inputs) ^ 1
    shares = leakage.swapaxes(0, 1).reshape(len(vis), n_inputs)
    square = np.empty((len(vis), n_inputs, n_inputs), complex)
    square[:, second, first] = vis.conj()
    square[:, first, second] = vis
    square += shares[:, :, None] * square[:, other_feed]
    square += shares[:, None].conj() * square[:, :, other_feed]
    return square[:, first, second]
