"""The sky that one feed sees at one time, across a band."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from corrcal.array.excess import excess_power, least_excess
from corrcal.array.groups import Groups
from corrcal.core.kernels.records import SkySlab
from corrcal.sky import sun
from corrcal.sky.beam import Beam, hemisphere
from corrcal.sky.diffuse import DEFAULT_SPECTRUM, AngularSpectrum, DiffuseMap
from corrcal.sky.expansion import needed_terms, shared_expansion
from corrcal.sky.fringes import fringe_sums, fringes, rough_fringe_sums
from corrcal.sky.horizon import Horizon
from corrcal.sky.mapped import confirmed_share, mapped_visibilities
from corrcal.sky.sources import COUNTS_FREQUENCY, EMPTY_CATALOG, Catalog, uncatalogued_power

DEFAULT_N_SOURCES = 20
_N_TEMPLATE = 300  # sources whose summed visibilities guide the cold start
MANY_GROUPS = 500
_NODE_SPACING = 0.04  # in ln ν, between the frequencies at which smooth quantities are computed
_NEGLIGIBLE_POWER = 1e-6  # the faintest sources with this share of the power count as unknown


@dataclass(frozen=True, eq=False)
class SkyModel:
    """What is known of the sky, and how much of it to use."""

    catalog: Catalog = EMPTY_CATALOG
    diffuse: DiffuseMap | AngularSpectrum = DEFAULT_SPECTRUM
    n_sources: int = DEFAULT_N_SOURCES
    n_modes: int | None = None  # the most terms of the expansion, each of which has a diffuse mode
    flux_error: float | None = None  # with this, fluxes are known to that fraction and become the mean
    feed_share: float = 0.5  # of Stokes I in one feed's visibility

    @property
    def knows_diffuse_power(self) -> bool:
        """Whether the user gave a map or a spectrum. The default spectrum is only a guess."""
        return isinstance(self.diffuse, DiffuseMap) or not self.diffuse.is_default

    @property
    def turns_with_the_sky(self) -> bool:
        """Whether it knows of anything in a particular direction, so that its visibilities change with time."""
        return bool(len(self.catalog)) or isinstance(self.diffuse, DiffuseMap)


def rank_sources(catalog: Catalog, beam: Beam, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the catalogue's rows from the brightest apparent source down, and their (N_freq, N) apparent Jy."""
    apparent = catalog.apparent(beam, frequencies)
    order = np.argsort(-(apparent**2).sum(axis=0), kind="stable")
    return order, apparent[:, order]


@lru_cache(4)  # all times share it
def _squared_beam(beam: Beam, frequencies: tuple[float, ...]) -> np.ndarray:
    """Return the (N_freq, N) squared power times solid angle, in the directions of `hemisphere`."""
    directions, areas = hemisphere()
    return np.asarray(beam.power(directions, np.array(frequencies)) ** 2 * areas)


class Field:
    """The sky's model in every channel of a band. `tolerance` is the relative accuracy needed within groups.

    Its arrays have the channels on their first axis, and are in Jy or Jy² as one feed sees them.
    The brightest sources get columns of their own, and all else adds an unknown power to each group.
    With known fluxes, the catalogue and any map give the mean, and their variance shrinks by the squared `flux_error`.
    Without any variance this would be sky-based calibration, and with a very large one redundant calibration.

    In its methods, `means` are (N_channels, N_groups) calibrated group averages, and `precision` is their inverse
    variance. An *excess* is what `excess_power` gives: for each channel, the factors on the power that is not known.
    """

    def __init__(
        self, sky: SkyModel, beam: Beam, horizon: Horizon, groups: Groups, frequencies: np.ndarray, tolerance: float
    ) -> None:
        self._sky = sky
        self._beam = beam
        self.groups = groups
        self.frequencies = frequencies
        self._pole = horizon.pole
        low, high = frequencies.min(), frequencies.max()
        self._nodes = np.geomspace(low, high, 1 + int(np.ceil(np.log(high / low) / _NODE_SPACING)))

        catalog = sky.catalog.at(horizon.visible(sky.catalog.directions))
        order, at_nodes = rank_sources(catalog, beam, self._nodes)
        self._catalog = catalog[order]
        self._bright = self._catalog[: max(_N_TEMPLATE, sky.n_sources)]
        self._bright_flux = sky.feed_share * self._bright.apparent(beam, frequencies)
        power = (sky.feed_share * at_nodes) ** 2
        self._map: DiffuseMap | None = None
        if isinstance(sky.diffuse, DiffuseMap):
            self._map = sky.diffuse.at(horizon.visible(sky.diffuse.directions))
        self._mapped = groups.lengths < (self._map.longest_baseline(high) if self._map else 0)

        directions = hemisphere()[0]
        squared_beam = _squared_beam(beam, tuple(self._nodes)) * (directions @ horizon.zenith > 0)
        self.unknown_power = self._unknown_power(power, squared_beam.sum(axis=1))
        self._spread = self._bright_flux * (sky.flux_error or 1.0)  # each bright source's standard deviation
        # A bright source far from the zenith needs more terms than the beam alone would suggest.
        share = power[-1, : len(self._bright)] / (power[-1].sum() + np.median(self.unknown_power[frequencies.argmax()]))
        weights = np.concatenate([squared_beam[-1] / squared_beam[-1].sum(), share])
        places = np.concatenate([directions, self._bright.directions])
        # Alone, the Sun cannot fix the pointing: it may be too faint to see, and any other source would fit as well.
        self._sun = horizon.sun if horizon.sun_altitude() > 0 and self.fixes_phases else None
        if self._sun is not None:
            places = np.vstack([places, self._sun])
            weights = np.append(weights, weights.sum())
        terms = needed_terms(groups, high, places, weights, tolerance)
        # Sources must not get terms that the modes lack.
        self.expansion = shared_expansion(groups, tuple(terms[: sky.n_modes]))
        moments = self._between_nodes(self.expansion.moments(directions, squared_beam))
        self._modes = self.expansion.modes(moments, frequencies)

    def _between_nodes(self, values: np.ndarray) -> np.ndarray:
        """Interpolate values that have the nodes on their first axis to every channel."""
        if len(self._nodes) == 1:
            return np.repeat(values, len(self.frequencies), axis=0)
        return make_interp_spline(np.log(self._nodes), values, k=min(3, len(values) - 1))(np.log(self.frequencies))

    def _unknown_power(self, power: np.ndarray, beam_area: np.ndarray) -> np.ndarray:
        """Return the (N_freq, N_groups) variance of all that is neither among the bright sources nor in the mean.

        `power` is each source's squared apparent flux, and `beam_area` the integral of the squared beam, at each node.
        """
        sky = self._sky
        lengths = self.groups.projected
        nodes = self._nodes
        if self._map:
            beams = (self._beam.power(self._map.directions, np.array([node]))[0] for node in nodes)
            diffuse = np.array([self._map.variance(lengths, *pair) for pair in zip(nodes, beams, strict=True)])
        else:
            assert isinstance(sky.diffuse, AngularSpectrum)
            diffuse = np.array([sky.diffuse.variance(lengths, *pair) for pair in zip(nodes, beam_area, strict=True)])
        share_unknown = 1.0 if sky.flux_error is None else sky.flux_error**2
        if self._map:
            self._power_of_the_map = self._mapped * np.exp(self._between_nodes(np.log(sky.feed_share**2 * diffuse)))
        diffuse *= np.where(self._mapped, share_unknown, 1.0)

        # The catalogue is taken as complete down to its faintest source in the main beam.
        central = self._catalog[self._catalog.directions[:, 2] > 1 - 2 * beam_area.max() / np.pi]
        limit = central.spectra(np.array([COUNTS_FREQUENCY])).min(initial=np.inf)
        faint = uncatalogued_power(limit, beam_area.mean(), nodes) * beam_area
        smooth = sky.feed_share**2 * (diffuse + faint[:, None])

        remaining = np.cumsum(power.sum(axis=0)[::-1])[::-1]
        self._n_known = max(int((remaining > _NEGLIGIBLE_POWER * power.sum()).sum()), len(self._bright))
        listed = power[:, len(self._bright) : self._n_known].sum(axis=1, keepdims=True)
        faintest = power[:, self._n_known :].sum(axis=1, keepdims=True)
        return np.exp(self._between_nodes(np.log(smooth + share_unknown * listed + faintest + 1e-30)))

    @property
    def is_large(self) -> bool:
        """Whether the algebra on groups is most of the work, so that shortcuts in it pay."""
        return len(self.groups.sizes) > MANY_GROUPS

    @property
    def fixes_phases(self) -> bool:
        """Whether anything in the model says where things are on the sky."""
        return self.has_mean or bool(len(self._bright) and self._sky.n_sources)

    @property
    def fixes_scale(self) -> bool:
        """Whether anything in the model says how bright the sky is."""
        return self.fixes_phases or self._sky.knows_diffuse_power

    @property
    def has_mean(self) -> bool:
        """Whether any fluxes are known, so that the visibilities have an expected value."""
        return self._sky.flux_error is not None and bool(len(self._bright) or self._mapped.any())

    @cached_property
    def parts_of_the_mean(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The (N_freq, N_groups, ρ) visibilities of the catalogue, and those of the map if it is used.

        The catalogue is summed in every channel, so a deep one makes known fluxes costly.
        """
        known = self._catalog[: self._n_known]
        sources = np.empty((len(self.frequencies), len(self.groups.sizes), len(self.expansion.terms)), complex)
        for channel, frequency in enumerate(self.frequencies):
            flux = self._sky.feed_share * known.apparent(self._beam, np.array([frequency]))[0]
            sources[channel] = self.expansion.visibilities(known.directions, flux, frequency)
        if not (self._map and self._mapped.any()):
            return sources, None
        mapped = np.zeros_like(sources)
        mapped[:, self._mapped] = mapped_visibilities(
            self._map, self._beam, self.expansion, self._mapped, self.frequencies
        )
        return sources, self._sky.feed_share * mapped

    @cached_property
    def mean(self) -> np.ndarray | None:
        """The (N_freq, N_groups, ρ) expected visibilities, if fluxes are known."""
        if self._sky.flux_error is None:
            return None
        sources, mapped = self.parts_of_the_mean
        return sources if mapped is None else sources + mapped

    @property
    def can_test_the_map(self) -> bool:
        """Whether the mean has both a map and sources, against which the map's share can be measured."""
        return self.has_mean and bool(len(self._bright)) and self.parts_of_the_mean[1] is not None

    def map_share(
        self, channels: np.ndarray, means: np.ndarray, precision: np.ndarray, excess: np.ndarray
    ) -> np.ndarray:
        """Return the share of the map's visibilities that these channels' group averages bear out."""
        sources, mapped = self.parts_of_the_mean
        assert mapped is not None and self._sky.flux_error is not None
        weight = precision / (1 + precision * self.unknown(channels, excess))
        means = self.without_sun(channels, means, precision)
        return confirmed_share(weight, means, sources[channels, :, 0], mapped[channels, :, 0], self._sky.flux_error)

    def uncached(self) -> dict[str, Any]:
        """Return the attributes from which a field with another mean can be made."""
        return {name: value for name, value in vars(self).items() if not hasattr(type(self), name)}

    def with_map_share(self, share: np.ndarray) -> "Field":
        """Return a field whose mean has only this (N_freq,) share of the map, and which takes the rest as unknown."""
        sources, mapped = self.parts_of_the_mean
        assert mapped is not None
        field = object.__new__(Field)
        vars(field).update(self.uncached(), parts_of_the_mean=(sources, share[:, None, None] * mapped))
        field.unknown_power = self.unknown_power + (1 - share[:, None] ** 2) * self._power_of_the_map
        return field

    @cached_property
    def template(self) -> np.ndarray:
        """The (N_freq, N_groups) visibilities of the known sky, or of its brightest sources."""
        if self.mean is not None:
            return self.mean[:, :, 0]
        sums = rough_fringe_sums(self.groups.vectors, self._bright.directions)  # it only guides and checks the solve
        return np.array(list(map(sums, self.frequencies, self._bright_flux[:, None])))[:, :, 0]

    def testable(self, channels: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Return the `precision` of these channels' group averages, with zero where the template says nothing."""
        return precision

    def brightest(self, channel: int) -> np.ndarray:
        """Return the (N_groups,) part of one channel's template that is due to the brightest source."""
        flux = self._bright_flux[[channel], :1]
        frequency = self.frequencies[channel]
        return fringe_sums(self.groups.vectors, self._bright.directions[:1], frequency, flux)[:, 0]

    def turned(self, channel: int, angles: np.ndarray) -> np.ndarray:
        """Return the (N_angles, N_groups) change of the template if the sky had turned further through the beam.

        The `angles` are in radians of the Earth's rotation. Only the apparent fluxes change, and not the fringes.
        """
        frequency = self.frequencies[[channel]]
        sources = self._bright
        rotations = Rotation.from_rotvec(np.outer(angles, self._pole)).as_matrix()
        moved = np.vstack([sources.directions @ rotation for rotation in rotations])
        response = self._beam.power(moved, frequency).reshape(len(angles), -1)
        flux = self._sky.feed_share * sources.spectra(frequency) * response
        return fringe_sums(self.groups.vectors, sources.directions, frequency[0], flux - self._bright_flux[channel]).T

    def unknown(self, channels: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """Return the expected |V − template|² of these channels, whose `excess` is given."""
        flux_variance = (self._spread[channels] ** 2).sum(axis=1, keepdims=True) if self.has_mean else 0.0
        return np.asarray(self._split(excess)[0] * self.unknown_power[channels] + flux_variance)

    @cached_property
    def power(self) -> np.ndarray:
        """The (N_freq, N_groups) expected |V|²."""
        power = self.unknown_power + (self._spread**2).sum(axis=1, keepdims=True)
        return np.asarray(power + np.abs(self.template) ** 2 if self.has_mean else power)

    @property
    def has_sun(self) -> bool:
        """Whether the Sun is up and is modelled, which needs a known sky beside it."""
        return self._sun is not None

    @cached_property
    def sun(self) -> list[np.ndarray]:
        """Each channel's (N_groups, K) shapes of the Sun's visibilities. The first is an even disc's, if any."""
        if self._sun is None:
            return [np.zeros((len(self.groups.sizes), 0))] * len(self.frequencies)
        share = self._sky.feed_share
        responses = self._beam.power(self._sun[None], self.frequencies)[:, 0]
        sky_rms = np.sqrt(np.median(self.power, axis=1)) / share
        shapes = partial(sun.shapes, self.groups.vectors, self._sun)
        return [share * columns for columns in map(shapes, self.frequencies, responses, sky_rms)]

    def without_sun(self, channels: np.ndarray, means: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Return these channels' group averages, on any flux scale, less what the Sun explains beside the known sky."""
        return self._fit_sun(channels, means, precision)[0] if self.has_sun else means

    def _fit_sun(self, channels: np.ndarray, means: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return these channels' group averages less the Sun, and the Sun's size in each channel."""
        weights = precision / (1 + precision * self.power[channels])
        shapes = [self.sun[channel] for channel in channels]
        sunless, sizes = zip(*map(sun.fit, shapes, self.template[channels], means, weights), strict=True)
        return np.array(sunless), np.array(sizes)

    def _split(self, excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors on the unknown sky's power, and those on the Sun's amplitude."""
        if excess.shape[1] > len(self.groups.sizes):
            return excess[:, :-1], excess[:, -1]
        return excess, np.ones(len(excess))

    @property
    def fits_level(self) -> bool:
        """Whether the data set the level of the unknown sky, or of the Sun."""
        return self._fits_sky or self.has_sun

    @property
    def _fits_sky(self) -> bool:
        """Whether the data set the level of the unknown sky, by comparison with the known sky.

        Without known fluxes, a map or a spectrum that the user gave is used as it is.
        """
        return self.has_mean or (self.fixes_phases and not self._sky.knows_diffuse_power)

    def no_excess(self) -> np.ndarray:
        """Return an excess of every channel that leaves the model as it is."""
        return np.ones((len(self.frequencies), len(self.groups.sizes) + self.has_sun if self.fits_level else 1))

    def excess_power(self, channels: np.ndarray, means: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Return the factors on some channels' unknown power, from their group averages and inverse variances.

        By day, a last column scales the Sun. A prior far wider than the Sun proves to be would bias the flux scale.
        """
        if not self.has_sun:
            return self._excess_of_the_sky(channels, means, precision)
        sunless, sizes = self._fit_sun(channels, means, precision)
        excess = self._excess_of_the_sky(channels, sunless, precision) if self._fits_sky else np.ones(means.shape)
        return np.column_stack([excess, sizes])

    def _excess_of_the_sky(self, channels: np.ndarray, means: np.ndarray, precision: np.ndarray) -> np.ndarray:
        known = self.template[channels]
        flux_variance = (self._sky.flux_error or 0) ** 2 * (self._bright_flux[channels] ** 2).sum(axis=1, keepdims=True)
        excess = excess_power(means, precision, known, self.unknown_power[channels], flux_variance)
        if not flux_variance.any():
            return excess
        for place in np.flatnonzero(flux_variance[:, 0] > np.median(excess * self.unknown_power[channels], axis=1)):
            channel = channels[place]
            sources = self._bright.directions[: self._sky.n_sources]
            shapes = np.hstack([fringes(self.groups.vectors, sources, self.frequencies[channel]), self.sun[channel]])
            least = least_excess(means[place], precision[place], known[place], self.unknown_power[channel], shapes)
            excess[place] = np.maximum(excess[place], least)
        return excess

    def _sun_columns(self, channels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the Sun's shapes at these sizes, with zeros where a channel has fewer than the others."""
        n_shapes = max(self.sun[channel].shape[1] for channel in channels)
        columns = np.zeros((len(channels), len(self.groups.sizes), n_shapes), complex)
        for row, channel, size in zip(columns, channels, sizes, strict=True):
            row[:, : self.sun[channel].shape[1]] = size * self.sun[channel]
        return columns

    def slab(self, channels: np.ndarray, excess: np.ndarray) -> SkySlab:
        """Return the skies of these channels, whose `excess` is given, as the solver takes them."""
        columns, others = np.split(self._spread[channels], [self._sky.n_sources], axis=1)
        on_the_unknown, on_the_sun = self._split(excess)
        return self.expansion.slab(
            self.frequencies[channels],
            self._bright.directions[: columns.shape[1]],
            columns,
            on_the_unknown * self.unknown_power[channels] + (others**2).sum(axis=1, keepdims=True),
            self._modes[channels],
            None if self.mean is None else self.mean[channels],
            None if self._sun is None else (self._sun, self._sun_columns(channels, on_the_sun)),
        )


_latest: dict[tuple[object, ...], Field] = {}


def shared_field(
    sky: SkyModel, beam: Beam, horizon: Horizon, groups: Groups, frequencies: np.ndarray, tolerance: float
) -> Field:
    """Return a `Field`, or the last one if it would be the same.

    Two feeds with one beam share theirs, and so do all times if nothing in the model turns with the sky.
    """
    when = horizon if sky.turns_with_the_sky else horizon.zenith.round(9).tobytes()
    key = sky, beam, when, groups, frequencies.tobytes(), tolerance
    field = _latest.get(key) or Field(sky, beam, horizon, groups, frequencies, tolerance)
    _latest.clear()
    _latest[key] = field
    return field
