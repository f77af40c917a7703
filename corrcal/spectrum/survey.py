"""What the analysis needs to know of an observation, which is the same on every night."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from corrcal.array.units import EARTH_SPIN, SPEED_OF_LIGHT
from corrcal.errors import InputError
from corrcal.records.matching import SAME_FREQUENCY
from corrcal.records.spectra import Footprint
from corrcal.spectrum import cosmology
from corrcal.spectrum.settings import Settings
from corrcal.spectrum.sidereal import Bins, bins_for
from corrcal.spectrum.transform import delays_of

FEWEST_CHANNELS = 16
_SAME_BASELINE = 0.03  # of the shortest one's length, by which two files may disagree on a group
_EVENLY_SPACED = 1e-3  # of a channel's width
_MOST_DECORRELATION = 0.12  # across a pair of bins, which then spans about 300 s on HERA


@dataclass(frozen=True, eq=False)
class Survey:
    """The channels, sidereal times and groups of short baselines that are analysed."""

    settings: Settings
    frequencies: np.ndarray
    bins: Bins
    polarizations: list[int]
    vectors: np.ndarray  # (N_groups, 3) baselines in metres, east, north and up
    dish: float  # diameter in metres
    beam_area: np.ndarray  # (N_freq,) Ω_pp
    pointing: np.ndarray  # (3,) the beam's centre
    spin: np.ndarray  # (3,) the Earth's angular velocity in radians a second

    @property
    def seconds(self) -> np.ndarray:
        """The (N_times,) times of the bins."""
        return self.bins.seconds

    @property
    def lengths(self) -> np.ndarray:
        return np.asarray(np.linalg.norm(self.vectors, axis=1))

    @property
    def horizons(self) -> np.ndarray:
        """The greatest delay in seconds that the sky can have on each group, between the far rims of its dishes."""
        return (self.lengths + self.dish) / SPEED_OF_LIGHT

    @property
    def is_beyond(self) -> np.ndarray:
        """The (N_groups, N_delays) marks of the delays that lie past the horizon and its buffer."""
        nearest = self.lengths[:, None] / SPEED_OF_LIGHT + self.settings.horizon_buffer_ns / 1e9
        return np.asarray(np.abs(delays_of(self.frequencies)) > nearest)

    @cached_property
    def k(self) -> np.ndarray:
        """The (N_groups, N_delays) wavenumber in h/Mpc, in the order of `delays_of`."""
        delays = delays_of(self.frequencies)
        return np.asarray(np.hypot(*cosmology.wavenumbers(self.frequencies.mean(), self.lengths[:, None], delays)))

    @cached_property
    def units(self) -> np.ndarray:
        """Each channel's factor from Jy to mK (Mpc/h)^(3/2)."""
        return cosmology.to_cosmological_units(self.frequencies, self.beam_area)

    @cached_property
    def fringe_rates(self) -> np.ndarray:
        """The (N_groups, N_freq) hertz at which a point fringes as it drifts through the beam's centre."""
        return np.outer(self.vectors @ np.cross(self.pointing, self.spin), self.frequencies / SPEED_OF_LIGHT)

    @property
    def fringes(self) -> np.ndarray:
        """That point's (N_times, N_groups, N_freq) phase factor."""
        return np.exp(2j * np.pi * self.seconds[:, None, None] * self.fringe_rates)

    @cached_property
    def decorrelation(self) -> np.ndarray:
        """Each group's r, for which the signal's correlation over a time t is exp(−r t²) once its fringes are removed.

        The beam is taken as a Gaussian of width σ, with Ω_pp = πσ². Both the sky's drift through it and the baseline's
        turn about its centre lower the correlation.
        """
        squared_width = np.median(self.beam_area) / np.pi
        drift = np.linalg.norm(np.cross(self.pointing, self.spin))
        turn = self.spin @ self.pointing * self.lengths * self.frequencies.mean() / SPEED_OF_LIGHT
        return np.asarray(drift**2 / (4 * squared_width) + np.pi**2 * squared_width * turn**2)


def matched(known: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each vector's index among the `known` ones, or -1, and whether it points the opposite way."""
    distances = np.linalg.norm(vectors[:, None] - np.vstack([known, -known]), axis=2)
    is_reversed, index = np.divmod(distances.argmin(axis=1), len(known))
    tolerance = _SAME_BASELINE * np.linalg.norm(known, axis=1).min()
    return np.where(distances.min(axis=1) < tolerance, index, -1), is_reversed > 0


def why_not_analysed(frequencies: np.ndarray, n_times: int = 2) -> str:
    """Return what keeps such data from giving a spherical power spectrum, or nothing if they can give one."""
    if len(frequencies) < FEWEST_CHANNELS:
        return f"it needs at least {FEWEST_CHANNELS} channels, and there are {len(frequencies)}"
    if frequencies.max() >= cosmology.REST_FREQUENCY:
        return "it needs a band below the 21 cm line, at 1,420 MHz"
    spacings = np.diff(frequencies)
    if np.ptp(spacings) > _EVENLY_SPACED * spacings.max() + 2 * SAME_FREQUENCY * frequencies.max():
        return "it needs evenly spaced channels, so choose one range of them with --channels"
    return "it multiplies two independent times, so 'times' must be at least 2" if n_times < 2 else ""


def survey_of(footprints: list[Footprint], beam_area: np.ndarray, settings: Settings) -> Survey:
    """Return the survey that holds all these data, which have the same channels. Refuse any that give no spectrum."""
    first = footprints[0]
    if cause := why_not_analysed(first.frequencies):
        raise InputError(f"there is no power spectrum: {cause}")
    vectors = first.vectors
    for other in footprints[1:]:
        vectors = np.vstack([vectors, other.vectors[matched(vectors, other.vectors)[0] < 0]])
    dates = [footprint.dates for footprint in footprints]
    lsts = np.concatenate([footprint.lsts for footprint in footprints])
    survey = Survey(
        settings=settings,
        frequencies=first.frequencies,
        bins=bins_for(dates, lsts, longest=0.0),
        polarizations=list(dict.fromkeys(feed for footprint in footprints for feed in footprint.polarizations)),
        vectors=vectors,
        dish=first.dish,
        beam_area=beam_area,
        pointing=first.pointing,
        spin=EARTH_SPIN * np.array([0, np.cos(first.latitude), np.sin(first.latitude)]),
    )
    return replace(survey, bins=bins_for(dates, lsts, np.sqrt(_MOST_DECORRELATION / survey.decorrelation.max())))
