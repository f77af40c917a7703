"""The signal chain of one feed: the dish's echoes, then the receiver, the cables and the bandpass.

A later arrival has the phase exp(+2πiντ), as in hera_sim and hera_cal.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from corrcal_validation import hera_extra
from corrcal_validation.simulation.description import ChainSettings
from corrcal_validation.simulation.instrument import draw_gains, draw_noise, for_night

SHORTEST_CABLE, COMMON_CABLE = 200.0, 300.0  # ns
_N_SUBREFLECTIONS = 12
_ECHO_SPACING, _ECHO_DECAYS = 5.0, 12  # ns between the dish's echoes, and the e-foldings over which they go on
_OWN_ECHOES = 0.5  # each dish's own echoes, over those that all share
_BANDPASS = 0.05, 0.03, 0.02  # rms of the Legendre terms of ln g across the band, from the first
_RECEIVER_SCATTER = 0.2  # rms fraction by which the receivers' powers differ
_RIPPLE_DELAYS = 150e-9, 400e-9
_ROLL_OFF = 10e6  # hertz
NOISE_FLOOR = 1e-3  # of a mean autocorrelation, which is added after a filter that rolls off


class Chain(NamedTuple):
    dish: np.ndarray  # (N_ant, N_freq): only the sky passes through it
    after: np.ndarray  # (N_ant, N_freq, N_times): all the rest of the gain
    receiver: np.ndarray  # (N_ant,) power over the sky's
    false_ripple: np.ndarray  # (N_ant, N_freq) factor on the autocorrelation

    @property
    def gains(self) -> np.ndarray:
        return self.dish[..., None] * self.after


def reflections(frequencies: np.ndarray, amplitude: float, delays_ns: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """(N_ant, N_freq) 1 + amplitude × exp(2πiντ + iφ)."""
    if not amplitude:
        return np.ones((len(phases), len(frequencies)), complex)
    hera_extra.require("simulating reflections")
    from hera_sim.sigchain import Reflections

    model = Reflections(amp=np.full(len(phases), amplitude), dly=delays_ns, phs=phases, rng=np.random.default_rng(0))
    return np.array(list(model(frequencies / 1e9, range(len(phases))).values()))


def dish_echoes(settings: ChainSettings, n: int, frequencies: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the (N_ant, N_freq) factors that the echoes inside `n` dishes put on their gains.

    All dishes share one train of echoes, and each adds half as much again of its own. That they decay exponentially
    with delay is an assumption.
    """
    delays = np.arange(_ECHO_SPACING, _ECHO_DECAYS * settings.echo_decay_ns, _ECHO_SPACING)
    draws = draw_noise(rng, (len(delays), n + 1)).T
    amplitudes = settings.echo * np.exp(-delays / settings.echo_decay_ns) * (draws[0] + _OWN_ECHOES * draws[1:])
    return 1 + amplitudes @ np.exp(2j * np.pi * np.outer(delays / 1e9, frequencies))


def _bandpasses(n: int, frequencies: np.ndarray, max_delay: float, rng: np.random.Generator) -> np.ndarray:
    """hera_sim's own are periodic across the band, and HERA's shape vanishes outside 100 to 200 MHz."""
    offsets = frequencies - frequencies.mean()
    terms = np.polynomial.legendre.legvander(offsets / max(offsets.max(), 25e6), len(_BANDPASS))[:, 1:]
    shapes = (draw_noise(rng, (n, len(_BANDPASS))) * _BANDPASS) @ terms.T
    delays = max_delay * rng.uniform(-1, 1, (n, 1))
    return draw_gains(rng, n)[:, None] * np.exp(shapes + 2j * np.pi * delays * offsets)


def into_the_band(frequencies: np.ndarray) -> np.ndarray:
    """Return each channel's distance from the nearer end of the band, over the width of the roll-off there."""
    width = min(_ROLL_OFF, np.ptp(frequencies) / 5) or 1.0
    return np.asarray(np.minimum(frequencies - frequencies[0], frequencies[-1] - frequencies) / width)


def roll_off(frequencies: np.ndarray) -> np.ndarray:
    """Return the amplitude of a filter that falls to nothing in 10 MHz, or a fifth of the band, at each end."""
    return np.asarray(expit(12 * into_the_band(frequencies) - 6))


def draw_chain(
    settings: ChainSettings,
    n: int,
    frequencies: np.ndarray,
    hours: np.ndarray,
    rng: np.random.Generator,
    night: int = 0,
) -> Chain:
    """Draw the chains of `n` antennas. Only the drifts depend on the `night`.

    Each part has its own draws, so that switching one on changes no other.
    """
    for_dish, for_bandpass, for_cables, for_drift, for_receiver, for_turns, for_ripple = rng.spawn(7)
    for_drift = for_night(for_drift, night)
    for_turns = for_night(for_turns, night)

    def cable(amplitude: float, shortest: float = SHORTEST_CABLE, longest: float | None = None) -> np.ndarray:
        delays = for_cables.uniform(shortest, longest or settings.reflection_delay_ns, n)
        return reflections(frequencies, amplitude, delays, for_cables.uniform(-np.pi, np.pi, n))

    steady = _bandpasses(n, frequencies, settings.max_delay_ns / 1e9, for_bandpass)
    reflection = cable(settings.reflection, settings.reflection_earliest_ns)
    steady *= reflection * cable(settings.common_reflection, COMMON_CABLE, COMMON_CABLE)
    for _ in range(_N_SUBREFLECTIONS):
        steady *= cable(settings.subreflections)
    rates = for_drift.normal(size=(2, n, 1))
    per_hour = settings.drift * rates[0] + 2j * np.pi * settings.drift_ns / 1e9 * rates[1] * frequencies
    after = steady[..., None] * np.exp(per_hour[..., None] * (hours - hours.mean()))
    turns = np.exp(1j * settings.reflection_drift * np.outer(for_turns.normal(size=n), hours - hours.mean()))
    after *= 1 + (1 - 1 / reflection)[..., None] * (turns[:, None] - 1)
    cycles = np.outer(for_ripple.uniform(*_RIPPLE_DELAYS, n), frequencies) + for_ripple.uniform(size=(n, 1))
    after *= (1 + 2 * settings.amplitude_ripple * np.cos(2 * np.pi * cycles))[..., None]
    return Chain(
        dish_echoes(settings, n, frequencies, for_dish),
        after * (roll_off(frequencies)[:, None] if settings.band_edges else 1),
        settings.receiver_noise * (1 + _RECEIVER_SCATTER * for_receiver.normal(size=n).clip(-4, 4)),
        np.abs(cable(settings.false_ripple)) ** 2,
    )
