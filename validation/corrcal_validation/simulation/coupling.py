"""Mutual coupling: each antenna gets a share X of every other one's voltage."""

import numpy as np

from corrcal.io.offline import offline
from corrcal_validation import hera_extra
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.instrument import draw_noise

HERA_BAND = 45e6, 250e6  # hertz, in which its feeds' reflection was measured
_ECHO_SPACING, _ECHO_DECAYS = 5.0, 4  # ns between a response's echoes, and the e-foldings over which they go on


def isotropic_coupling(positions: np.ndarray, frequencies: np.ndarray, reflection: float) -> np.ndarray:
    """Return the (N_freq, N_ant, N_ant) share X = iΓ λ/(4πb) exp(2πi b/λ) of another's voltage that each antenna gets.

    Γ is the feeds' `reflection`, and b their distance. Towards each other the antennas are taken as isotropic, because
    an analytic beam says nothing true of the horizon.
    """
    hera_extra.require("simulating coupling")
    from hera_sim.sigchain import MutualCoupling
    from pyuvdata import UniformBeam

    with offline():
        both_feeds = MutualCoupling.build_coupling_matrix(
            freqs=frequencies / 1e9,
            array_layout=dict(enumerate(positions)),
            uvbeam=UniformBeam(),
            reflection=np.full(len(frequencies), reflection),
            omega_p=np.full(len(frequencies), 4 * np.pi),
        )
    return np.array(both_feeds[0, :, ::2, ::2])


def _hera_response(frequencies: np.ndarray) -> np.ndarray:
    """Return the (N_freq,) reflection coefficient of HERA's Phase II feeds, over its rms in this band."""
    from hera_sim.interpolators import Reflection

    reflection = Reflection("HERA_H4C_REFLECTIONS.npz")(frequencies / 1e9)
    return np.asarray(reflection / np.sqrt(np.mean(np.abs(reflection) ** 2)))


def _ringing(decay_ns: float, frequencies: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Return (N_freq, ...) random responses of unit mean power, whose echoes die away. No decay makes them flat."""
    lags = np.arange(0, max(_ECHO_DECAYS * decay_ns, _ECHO_SPACING), _ECHO_SPACING)
    sizes = np.exp(-lags / (decay_ns or 1))
    echoes = sizes / np.linalg.norm(sizes) * np.exp(2j * np.pi * np.outer(frequencies, lags / 1e9))
    return np.tensordot(echoes, draw_noise(rng, (len(lags), *shape)), 1)


def _responses(simulation: Simulation, frequencies: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Return the (N_freq, N_ant, N_ant) factors on each pair's coupling. They are the same in both directions."""
    for_shared, for_own = rng.spawn(2)
    responses = np.ones((len(frequencies), 1, 1), complex)
    if simulation.coupling_ringing_ns:
        responses = _ringing(simulation.coupling_ringing_ns, frequencies, (1, 1), for_shared)
        responses /= np.sqrt(np.mean(np.abs(responses) ** 2))
    if simulation.coupling_scatter:
        own = _ringing(simulation.coupling_ringing_ns, frequencies, (n, n), for_own)
        responses = responses + simulation.coupling_scatter * (own + own.swapaxes(1, 2)) / np.sqrt(2)
    return responses * (_hera_response(frequencies)[:, None, None] if simulation.coupling_response == "hera" else 1)


def _patterns(simulation: Simulation, positions: np.ndarray) -> np.ndarray:
    """Return the (N_ant, N_feeds, N_ant, N_feeds) factors that the direction between two feeds gives. x points east."""
    east, north = (positions[None, :, :2] - positions[:, None, :2]).transpose(2, 0, 1)
    angle = np.arctan2(north, east)
    along_x, along_y = (1 - simulation.coupling_anisotropy * share**2 for share in (np.cos(angle), np.sin(angle)))
    across = simulation.coupling_cross_feed * np.sin(2 * angle)
    feeds = slice(simulation.inputs_per_antenna)
    return np.array([[along_x, across], [across, along_y]])[feeds, feeds].transpose(2, 0, 3, 1)


def coupling_matrix(
    simulation: Simulation, positions: np.ndarray, frequencies: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the (N_freq, N_inputs, N_inputs) X, in which the feeds of an antenna are next to each other."""
    between_dishes = isotropic_coupling(positions, frequencies, simulation.coupling)
    between_dishes *= _responses(simulation, frequencies, len(positions), rng)
    n_inputs = simulation.inputs_per_antenna * len(positions)
    return (between_dishes[:, :, None, :, None] * _patterns(simulation, positions)).reshape(-1, n_inputs, n_inputs)


def coupled(vis: np.ndarray, matrix: np.ndarray, order: int = 1) -> np.ndarray:
    """Return the sum of Xʲ V X†ᵏ over j + k ≤ `order`, for (N_times, N_freq, N_pairs) of the upper triangle.

    The first order is hera_sim's V + XV + (XV)†.
    """
    first, second = np.triu_indices(matrix.shape[1])
    out = vis.astype(complex)
    square = np.empty(matrix.shape, complex)
    for integration in out:
        square[:, second, first], square[:, first, second] = integration.conj(), integration
        from_the_left = of_this_order = square
        for step in range(order):
            from_the_left = matrix @ from_the_left
            of_this_order = (matrix @ of_this_order if step else from_the_left) + from_the_left.conj().swapaxes(1, 2)
            integration += of_this_order[:, first, second]
    return out
