"""Random skies as in the paper's section 5.1, centred on the zenith. Directions are east-north-up."""

from dataclasses import dataclass

import numpy as np

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.io.sky.maps import healpix_map
from corrcal.sky.diffuse import DEFAULT_SPECTRUM, AngularSpectrum, DiffuseMap
from corrcal.sky.sources import DEFAULT_SPECTRAL_INDEX, Catalog, source_counts
from corrcal.sky.sun import quiet_flux
from corrcal_validation.simulation import site
from corrcal_validation.simulation.description import Simulation, SkySettings

FIELDS = ("quiet", "average", "bright")
PATCH = np.radians(30)  # side of the square that holds the sources
_FAINTEST = 0.1
_BRIGHTEST = {"quiet": 1.0, "average": 100.0, "bright": 100.0}
_MIN_NSIDE = 128
_MAX_NSIDE = 1024
_SUN = np.radians(0.3)
_ALIASING = 0.45  # wavelengths of baseline for each unit of nside


@dataclass(frozen=True, eq=False)
class Sky:
    sources: Catalog
    diffuse: DiffuseMap
    spectrum: AngularSpectrum  # that the diffuse map was drawn from

    def components(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (N, 3) directions and (N_freq, N) Stokes I in Jy of the sources and pixels together."""
        pixels = np.array([self.diffuse.flux(frequency) for frequency in frequencies])
        return np.vstack([self.sources.directions, self.diffuse.directions]), np.hstack(
            [self.sources.spectra(frequencies), pixels]
        )


def draw_fluxes(rng: np.random.Generator, faintest: float, brightest: float, area: float) -> np.ndarray:
    """Draw a Poisson number of fluxes in Jy from the counts of Franzen et al. (2019), for `area` steradians."""
    edges = np.geomspace(faintest, brightest, 2001)
    cumulative = np.append(0, np.cumsum(source_counts(np.sqrt(edges[1:] * edges[:-1])) * np.diff(edges)))
    return np.interp(rng.uniform(0, cumulative[-1], rng.poisson(cumulative[-1] * area)), cumulative, edges)


def draw_sources(rng: np.random.Generator, field: str, bright_within: float | None = None) -> Catalog:
    """Draw the sources of a quiet, average or bright field.

    The bright field's extra source is uniform in flux. It lies anywhere in the patch, or within `bright_within` radians
    of the zenith.
    """
    flux = draw_fluxes(rng, _FAINTEST, _BRIGHTEST[field], PATCH * 2 * np.sin(PATCH / 2))
    if field == "bright":
        flux = np.append(flux, rng.uniform(1e3, 1e4))
    along = rng.uniform(-PATCH / 2, PATCH / 2, len(flux))
    north = rng.uniform(-1, 1, len(flux)) * np.sin(PATCH / 2)
    east = np.sqrt(1 - north**2) * np.sin(along)
    if field == "bright" and bright_within is not None:
        offset = np.sin(bright_within) * np.sqrt(rng.uniform()) * np.exp(2j * np.pi * rng.uniform())
        east[-1], north[-1] = offset.real, offset.imag
    directions = np.stack([east, north, np.sqrt(1 - east**2 - north**2)], axis=1)
    return Catalog(directions, flux, np.full(len(flux), 150e6), np.full(len(flux), DEFAULT_SPECTRAL_INDEX))


def draw_field(rng: np.random.Generator, settings: SkySettings) -> Catalog:
    """Draw the sources that these settings describe, without those that are too faint."""
    within = None if settings.bright_within_deg is None else np.radians(settings.bright_within_deg)
    sources = draw_sources(rng, settings.field, within)
    return sources[sources.flux > settings.faintest_source]


def resolution_for(longest_baseline: float, frequency: float, finest: int = _MAX_NSIDE) -> int:
    """Return the smallest HEALPix nside, from 128 to `finest`, that does not alias on this baseline in metres."""
    wavelengths = longest_baseline * frequency / SPEED_OF_LIGHT
    return min(2 ** int(np.ceil(np.log2(max(wavelengths / _ALIASING, _MIN_NSIDE)))), finest)


def aliases(length: float, frequency: float, nside: int = _MAX_NSIDE) -> bool:
    """Return whether a map's pixels alias on a baseline of `length` metres, at a frequency in hertz."""
    return length * frequency / SPEED_OF_LIGHT > _ALIASING * nside


def resolved(lengths: np.ndarray, frequency: float, nside: int) -> np.ndarray:
    """Return the share of a map's visibility that is kept, on baselines of these lengths in metres.

    A map has no structure finer than its pixels, so what it gives on long baselines is the grid's and not the sky's.
    The share falls from 1 to 0 over the last fifth of the length at which the pixels alias.
    """
    wavelengths = lengths * frequency / SPEED_OF_LIGHT
    if not aliases(lengths.max(), frequency, nside):
        return np.ones(lengths.shape)
    return np.sin(np.pi / 2 * np.clip(5 * (1 - wavelengths / (_ALIASING * nside)), 0, 1)) ** 2


def gaussian_map(rng: np.random.Generator, spectrum: np.ndarray, nside: int) -> np.ndarray:
    """Draw a HEALPix map with this C_ℓ. healpy's synfast would draw from numpy's global generator."""
    import healpy

    ell, m = healpy.Alm.getlm(len(spectrum) - 1)
    alm = rng.normal(size=2 * len(ell)).view(complex)
    return np.array(healpy.alm2map(np.where(m == 0, alm.real, alm / np.sqrt(2)) * np.sqrt(spectrum[ell]), nside))


def draw_diffuse(
    rng: np.random.Generator, nside: int, index: float = -2.0, peak: float = 500.0, radius: float | None = None
) -> tuple[DiffuseMap, AngularSpectrum]:
    """Draw a Gaussian field with C_ℓ ∝ (1 + ℓ)^index, and return its map and its spectrum.

    It is raised to be non-negative, and scaled to `peak` kelvin at 150 MHz. With a `radius` in radians, it fades to
    zero that far from the zenith, which keeps a fine map affordable.
    """
    import healpy

    ell = np.arange(3 * nside)
    spectrum = (1.0 + ell) ** index
    values = gaussian_map(rng, spectrum, nside)
    scale = peak / np.ptp(values)
    pixels = healpy.query_strip(nside, 0, radius or np.pi / 2 - 1e-6)
    directions = np.transpose(healpy.pix2vec(nside, pixels))
    temperature = scale * (values[pixels] - values.min())
    if radius:
        temperature *= np.sin(np.pi / 2 * np.clip((1 - np.arccos(directions[:, 2]) / radius) / 0.25, 0, 1)) ** 2
    return DiffuseMap(directions, temperature, 150e6, nside, pixels), AngularSpectrum(
        ell[1:], scale**2 * spectrum[1:], 150e6
    )


def draw_patch(simulation: Simulation, longest: float, rng: np.random.Generator) -> Sky:
    """Draw the paper's sky about the zenith, finely enough for a `longest` baseline in metres.

    A coarse map covers the whole sky, and fades out underfoot so that the sky may turn. A fine one is only a patch.
    """
    for_sources, for_diffuse = rng.spawn(2)
    frequencies = site.frequencies_of(simulation)
    radius = taper_radius(simulation.dish, frequencies[0])
    finest_patch, finest_whole = simulation.FINEST_NSIDES
    nside = simulation.diffuse_nside or resolution_for(
        longest, frequencies[-1], finest_patch if radius else finest_whole
    )
    if simulation.diffuse_nside or nside == _MIN_NSIDE or not radius:
        radius = np.pi
    if not simulation.diffuse_peak:
        nside = 1
    diffuse, spectrum = draw_diffuse(for_diffuse, nside, simulation.diffuse_index, simulation.diffuse_peak, radius)
    return Sky(draw_field(for_sources, simulation), diffuse, spectrum)


def draw_galaxy(rng: np.random.Generator, nside: int = 128) -> DiffuseMap:
    """Draw a whole sky in ICRS, like the GSM's cold patches, with a plane that is eleven times as bright."""
    import healpy

    ell = np.maximum(np.arange(3 * nside), 10)
    typical = DEFAULT_SPECTRUM
    slope = np.diff(np.log(typical.power))[0] / np.diff(np.log(typical.ell))[0]
    field = gaussian_map(rng, typical.power[-1] * (ell / typical.ell[-1]) ** slope, nside)
    plane = 1 + 10 * np.exp(-((healpy.pix2vec(nside, np.arange(len(field)))[2] / 0.1) ** 2))
    return healpix_map(np.maximum(200 + field, 0) * plane, "K", typical.frequency, "galactic")


def draw_sun(rng: np.random.Generator, frequency: float) -> Catalog:
    """Draw the Sun at the zenith: a disc of one to two times the quiet flux, with three spots of up to a tenth each."""
    spots = _SUN * np.sqrt(rng.uniform(size=3)) * np.exp(2j * np.pi * rng.uniform(size=3))
    square = _SUN * np.add.outer(np.linspace(-1, 1, 21), 1j * np.linspace(-1, 1, 21))
    disc = square[np.abs(square) <= _SUN]
    points = np.append(disc, spots)
    shares = np.append(np.full(len(disc), 1 / len(disc)), rng.uniform(0, 0.1, 3))
    flux = quiet_flux(frequency) * rng.uniform(1, 2) * shares
    directions = np.column_stack([points.real, points.imag, np.sqrt(1 - np.abs(points) ** 2)])
    return Catalog(directions, flux, np.full(len(flux), frequency), np.full(len(flux), 0.6))


def taper_radius(diameter: float, frequency: float) -> float | None:
    """Return the radians at which a tapered map ends: past the dish's second sidelobe, and at least 23°.

    It is None if that nearly reaches the horizon.
    """
    radius = max(np.radians(23), 2.8 * SPEED_OF_LIGHT / frequency / diameter)
    return radius if radius < 1.4 else None
