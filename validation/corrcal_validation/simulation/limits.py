"""Refusing a simulation that cannot be made, before any work."""

from pathlib import Path

import numpy as np
import psutil

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.errors import InputError
from corrcal.io.sky.beams import load_beams
from corrcal.spectrum import cosmology
from corrcal_validation import hera_extra
from corrcal_validation.simulation import site
from corrcal_validation.simulation.coupling import HERA_BAND
from corrcal_validation.simulation.description import ANALYTIC_BEAMS, NEED_CROSS_HANDS, Simulation
from corrcal_validation.simulation.field_beams import read_field_file
from corrcal_validation.simulation.flags import draw_flags
from corrcal_validation.simulation.layouts import is_named, load_layout
from corrcal_validation.simulation.scene import real_files
from corrcal_validation.simulation.signal_21cm import signal_of
from corrcal_validation.simulation.solve_keys import FILE_KEYS

NEED_HERA_SIM = (
    "reflection", "common_reflection", "subreflections", "false_ripple", "coupling", "crosstalk", "interference",
)  # fmt: skip
SHAPE_THE_COUPLING = (
    "coupling_response", "coupling_ringing_ns", "coupling_anisotropy", "coupling_scatter", "coupling_order",
    "coupling_cross_feed", "radiated_noise",
)  # fmt: skip
FEWEST_ALIVE = 4
_FEWEST_WITH_EDGES = 8
FILE_SETTINGS = ("layout", "beam", "sky_map", "sky_catalog", "flag_file", "signal_file", *FILE_KEYS)
# Measured on whole trials: the libraries, and the copies of each sample that simulating, solving and judging hold.
_BASE_BYTES, _BYTES_PER_SAMPLE = 0.7e9, 300
_BYTES_PER_PIXEL = 60
_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def file_settings(simulation: Simulation) -> dict[str, str]:
    """Return the settings that name a file, with their paths."""
    named = {key: value for key in FILE_SETTINGS if (value := getattr(simulation, key, None))}
    built_in = {"layout": is_named(simulation.layout), "beam": simulation.beam in ANALYTIC_BEAMS}
    return {key: value for key, value in named.items() if not built_in.get(key)}


def memory_limit() -> int:
    """Return the bytes of memory that this machine, or its container, has."""
    texts = [path.read_text().strip() for path in map(Path, _CGROUP_LIMITS) if path.is_file()]
    return min([psutil.virtual_memory().total, *(int(text) for text in texts if text.isdigit())])


def memory_needed(simulation: Simulation) -> float:
    """Return about how many bytes one process needs to simulate, solve and measure one night."""
    n = len(load_layout(simulation.layout, simulation.spacing).positions)
    samples = n * (n + 1) / 2 * simulation.channels * simulation.times * (simulation.products or simulation.feeds)
    top = simulation.frequency_mhz * 1e6 + simulation.channels * simulation.channel_width
    voxels = 192 * (simulation.dish * top / SPEED_OF_LIGHT) ** 2 * simulation.channels if simulation.has_signal else 0
    pixels = 12 * (simulation.diffuse_nside or 0) ** 2
    return _BASE_BYTES + _BYTES_PER_SAMPLE * samples + 4 * voxels + _BYTES_PER_PIXEL * pixels


def processes_that_fit(simulation: Simulation, needed: float) -> int:
    """Return how many processes of `needed` bytes each fit in memory. Refuse the simulation if none does."""
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{Path(simulation.layout).name} with {simulation.channels:,} channels and {simulation.times:,} times "
            f"needs about {needed / 1e9:,.0f} GB of memory, and this machine has {limit / 1e9:.0f} GB: use a smaller "
            "'layout', or fewer 'channels', 'times' or draws"
        )
    return int(limit // needed)


def _check_nights(simulation: Simulation) -> None:
    """Every night sees the first one's sky, so the Sun, which moves among the stars, must be in none."""
    place = site.location_of(simulation)
    for night in range(simulation.nights if simulation.nights > 1 else 0):
        times = site.times_of(simulation, night)
        every_hour = np.linspace(times[0], times[-1], int(24 * np.ptp(times)) + 2)
        if (site.sun(every_hour, place)[2] > 0).any():
            advice = f"use at most {night} 'nights', or fewer 'times'" if night else "choose another 'solar_hour'"
            raise InputError(f"several nights need a sky without the Sun, and it is up in night {night + 1}: {advice}")


def check_feeds(products: int | None, feeds: int | None) -> None:
    """Refuse a number of `feeds` that was given outright, if the number of `products` contradicts it."""
    if products and feeds == 1:
        raise InputError(f"{products} 'products' need two 'feeds', which they imply: leave 'feeds' out")


def _check_polarization(simulation: Simulation) -> None:
    changed = [key for key in NEED_CROSS_HANDS if getattr(simulation, key) != Simulation.model_fields[key].default]
    if changed and not simulation.has_cross_hands:
        raise InputError(f"'{changed[0]}' needs the cross-hands: set 'products' to 4")
    if np.hypot(simulation.polarized_fraction, simulation.circular_fraction) > 1:
        raise InputError(
            "'polarized_fraction' and 'circular_fraction' make the sources more than fully polarised: "
            "the sum of their squares must be at most 1"
        )


def check_settings(simulation: Simulation) -> None:
    """Refuse settings that contradict each other or their files."""
    processes_that_fit(simulation, memory_needed(simulation))
    n = len(load_layout(simulation.layout, simulation.spacing).positions)
    if simulation.dead_antennas > n - FEWEST_ALIVE:
        raise InputError(
            f"'dead_antennas' must leave at least {FEWEST_ALIVE} of the {n} antennas, and it is "
            f"{simulation.dead_antennas}: lower it, or use a larger 'layout'"
        )
    top = simulation.frequency_mhz * 1e6 + (simulation.channels - 1) * simulation.channel_width
    if simulation.has_signal and top >= cosmology.REST_FREQUENCY:
        raise InputError(
            f"'signal_power' needs a band below the 21 cm line at 1,420 MHz, and this reaches {top / 1e6:,.0f} MHz: "
            "lower 'frequency_mhz', or narrow the band"
        )
    if simulation.signal_file and (simulation.signal_power or simulation.signal_index):
        raise InputError("'signal_file' replaces the power law: leave 'signal_power' and 'signal_index' out")
    signal_of(simulation)
    if (
        simulation.coupling_response == "hera"
        and not HERA_BAND[0] <= 1e6 * simulation.frequency_mhz <= top <= HERA_BAND[1]
    ):
        raise InputError("HERA's 'coupling_response' is known from 45 to 250 MHz: move the band, or use \"flat\"")
    _check_nights(simulation)
    _check_polarization(simulation)
    for key in NEED_HERA_SIM:
        if getattr(simulation, key):
            hera_extra.require(f"'{key}'")
    if simulation.reflection_drift and not simulation.reflection:
        raise InputError("'reflection_drift' turns the cables' reflections: give them an amplitude with 'reflection'")
    if simulation.reflection_earliest_ns > simulation.reflection_delay_ns:
        raise InputError("'reflection_earliest_ns' must not exceed 'reflection_delay_ns', which is the longest delay")
    if simulation.band_edges and simulation.channels < _FEWEST_WITH_EDGES:
        raise InputError(f"'band_edges' needs a band of at least {_FEWEST_WITH_EDGES} channels: raise 'channels'")
    if draw_flags(simulation, site.frequencies_of(simulation), np.random.default_rng(0)).all():
        raise InputError("the flags leave no sample: reduce 'flag_gap_mhz', or choose another 'flag_file'")
    if simulation.sky == "real":
        real_files(simulation)
    elif simulation.sky_map or simulation.sky_catalog:
        raise InputError("'sky_map' and 'sky_catalog' need the sky \"real\": set 'sky' to that, or leave them out")
    if simulation.beam not in ANALYTIC_BEAMS:
        if not Path(simulation.beam).exists():
            raise InputError(
                f"'beam' must be \"airy\", \"gaussian\" or an existing file, not '{Path(simulation.beam).name}'; "
                "'dish' sets the diameter"
            )
        if simulation.has_cross_hands:
            read_field_file(simulation.beam)
        load_beams(simulation.beam, None, site.frequencies_of(simulation), [-5, -6][: simulation.feeds], None)
