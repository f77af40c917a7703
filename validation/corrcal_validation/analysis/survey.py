"""What the analysis needs to know of an observation, which is the same on every night."""

from dataclasses import dataclass

import numpy as np

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.errors import InputError
from corrcal_validation.metrics.calibrated import short_baselines
from corrcal_validation.metrics.delays import delays_of
from corrcal_validation.metrics.leaks import measured_channels
from corrcal_validation.simulation import cosmology
from corrcal_validation.simulation.site import SIDEREAL_DAY
from corrcal_validation.simulation.truth import Truth

FEWEST_CHANNELS = 16
_DAY = 86400 * SIDEREAL_DAY  # seconds
_SAME_TIME = 0.004  # seconds, which is under the shortest cadence and far over the rounding of a Julian date


@dataclass(frozen=True, eq=False)
class Survey:
    """The channels, sidereal times and groups of short baselines that are analysed."""

    band: slice  # of the data's channels
    frequencies: np.ndarray
    start: float  # the Julian date of the first sidereal time
    seconds: np.ndarray  # (N_times,) sidereal times after that one, in ordinary seconds
    n_feeds: int
    groups: np.ndarray  # (N_groups,) their numbers among all the array's groups
    vectors: np.ndarray  # (N_groups, 3) baselines in metres, east, north and up
    dish: float  # diameter in metres
    beam_area: np.ndarray  # (N_freq,) Ω_pp
    pointing: np.ndarray  # (3,) the beam's centre
    spin: np.ndarray  # (3,) the Earth's angular velocity in radians a second

    @property
    def lengths(self) -> np.ndarray:
        return np.asarray(np.linalg.norm(self.vectors, axis=1))

    @property
    def horizons(self) -> np.ndarray:
        """The greatest delay in seconds that the sky can have on each group, between the far rims of its dishes."""
        return (self.lengths + self.dish) / SPEED_OF_LIGHT

    @property
    def k(self) -> np.ndarray:
        """The (N_groups, N_delays) wavenumber in h/Mpc, in the order of `delays_of`."""
        delays = delays_of(self.frequencies)
        return np.asarray(np.hypot(*cosmology.wavenumbers(self.frequencies.mean(), self.lengths[:, None], delays)))

    @property
    def units(self) -> np.ndarray:
        """Each channel's factor from Jy to mK (Mpc/h)^(3/2)."""
        return cosmology.to_cosmological_units(self.frequencies, self.beam_area)

    @property
    def fringes(self) -> np.ndarray:
        """The (N_times, N_groups, N_freq) phase factor of a point that drifts through the beam's centre."""
        metres_a_second = self.vectors @ np.cross(self.pointing, self.spin)
        rates = np.outer(metres_a_second, self.frequencies / SPEED_OF_LIGHT)
        return np.exp(2j * np.pi * self.seconds[:, None, None] * rates)

    def places_of(self, times: np.ndarray) -> np.ndarray:
        """Return the index in `seconds` of each of these Julian dates."""
        distances = np.abs(np.subtract.outer(_sidereal_seconds(times, self.start), self.seconds))
        if distances.min(axis=1).max() > _SAME_TIME:
            raise InputError(
                "the nights of a stack must repeat the first one's sidereal times, and this one does not: "
                "simulate them together with `each_night`"
            )
        return np.asarray(distances.argmin(axis=1))


def _sidereal_seconds(times: np.ndarray, start: float) -> np.ndarray:
    return ((times - start) * 86400 + _SAME_TIME) % _DAY - _SAME_TIME


def why_not_analysed(frequencies: np.ndarray, n_times: int) -> str:
    """Return what keeps such data from giving a spherical power spectrum, or nothing if they can give one."""
    if len(frequencies) < FEWEST_CHANNELS:
        return f"it needs at least {FEWEST_CHANNELS} channels, and there are {len(frequencies)}"
    if frequencies.max() >= cosmology.REST_FREQUENCY:
        return "it needs a band below the 21 cm line, at 1,420 MHz"
    return "it multiplies two independent times, so 'times' must be at least 2" if n_times < 2 else ""


def survey_of(truth: Truth) -> Survey:
    """Return what the analysis needs of an observation. Refuse one that can give no spherical power spectrum."""
    observation = truth.observation
    band = measured_channels(truth)
    seconds = np.sort(_sidereal_seconds(observation.times, observation.times[0]))
    seconds = seconds[np.diff(seconds, prepend=-np.inf) > _SAME_TIME]
    cause = why_not_analysed(truth.frequencies[band], len(seconds))
    if cause:
        raise InputError(f"there is no spherical power spectrum: {cause}")
    groups = np.unique(truth.groups.index[short_baselines(truth.groups)])
    latitude = observation.telescope.location.lat.rad
    return Survey(
        band=band,
        frequencies=truth.frequencies[band],
        start=observation.times[0],
        seconds=seconds,
        n_feeds=len(observation.polarizations),
        groups=groups,
        vectors=truth.groups.vectors[groups],
        dish=observation.dish_diameter or 0.0,
        beam_area=truth.beam_area[band],
        pointing=observation.pointing,
        spin=2 * np.pi / _DAY * np.array([0, np.cos(latitude), np.sin(latitude)]),
    )
