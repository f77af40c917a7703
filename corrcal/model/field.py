"""The sky that one feed sees at one time, across a band."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

from corrcal.core.covariance import SkyCovariance
from corrcal.model import sun
from corrcal.model.beam import Beam, hemisphere
from corrcal.model.diffuse import DEFAULT_SPECTRUM, AngularSpectrum, DiffuseMap
from corrcal.model.excess import excess_power, least_excess
from corrcal.model.expansion import Expansion, needed_terms
from corrcal.model.fringes import fringe_sums, fringes, rough_fringe_sums
from corrcal.model.groups import Groups
from corrcal.model.horizon import Horizon
from corrcal.model.mapped import mapped_visibilities
from corrcal.model.sources import COUNTS_FREQUENCY, EMPTY_CATALOG, Catalog, uncatalogued_power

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
        """The default spectrum is only a guess."""
        return isinstance(self.diffuse, DiffuseMap) or not self.diffuse.is_default


def rank_sources(catalog: Catalog, beam: Beam, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row numbers from the brightest apparent source down, and the (N_freq, N) apparent fluxes in that order."""
    apparent = catalog.apparent(beam, frequencies)
    order = np.argsort(-(apparent**2).sum(axis=0), kind="stable")
    return order, apparent[:, order]


class Field:
    """Builds each channel's covariance. `tolerance` is the relative accuracy needed within groups."""

    def __init__(
        self, sky: SkyModel, beam: Beam, horizon: Horizon, groups: Groups, frequencies: np.ndarray, tolerance: float
    ) -> None:
        self._sky, self._beam, self.groups, self.frequencies = sky, beam, groups, frequencies
        self._pole = horizon.pole
        low, high = frequencies.min(), frequencies.max()
        self._nodes = np.geomspace(low, high, 1 + int(np.ceil(np.log(high / low) / _NODE_SPACING)))

        catalog = sky.catalog.at(horizon.visible(sky.catalog.directions))
        order, at_nodes = rank_sources(catalog, beam, self._nodes)
        self._catalog = catalog[order]
        self._bright = self._catalog[: max(_N_TEMPLATE, sky.n_sources)]
        self._bright_flux = sky.feed_share * self._bright.apparent(beam, frequencies)
        power = (sky.feed_share * at_nodes) ** 2
        self._map = (
            sky.diffuse.at(horizon.visible(sky.diffuse.directions)) if isinstance(sky.diffuse, DiffuseMap) else None
        )
        self._mapped = groups.lengths < (self._map.longest_baseline(high) if self._map else 0)

        directions, areas = hemisphere()
        squared_beam = beam.power(directions, self._nodes) ** 2 * areas * (directions @ horizon.zenith > 0)
        self._unknown = self._unknown_power(power, squared_beam.sum(axis=1))
        self._spread = self._bright_flux * (sky.flux_error or 1.0)  # each bright source's standard deviation
        # A bright source far from the zenith needs more terms than the beam alone would suggest.
        share = power[-1, : len(self._bright)] / (power[-1].sum() + np.median(self._unknown[frequencies.argmax()]))
        weights = np.concatenate([squared_beam[-1] / squared_beam[-1].sum(), share])
        places = np.concatenate([directions, self._bright.directions])
        # Alone, the Sun cannot fix the pointing: it may be too faint to see, and any other source would fit as well.
        self._sun = horizon.sun if horizon.sun_altitude() > 0 and self.fixes_phases else None
        if self._sun is not None:
            places, weights = np.vstack([places, self._sun]), np.append(weights, weights.sum())
        terms = needed_terms(groups, high, places, weights, tolerance)
        self.expansion = Expansion(groups, terms[: sky.n_modes])  # sources must not get terms that the modes lack
        self._moments = self._between_nodes(self.expansion.moments(directions, squared_beam))
        self._means: dict[int, np.ndarray] = {}
        self._templates: dict[int, np.ndarray] = {}
        self._bright_sums = (
            rough_fringe_sums(groups.vectors, self._bright.directions)
            if self.is_large
            else partial(fringe_sums, groups.vectors, self._bright.directions)
        )
        self._suns: dict[int, np.ndarray] = {}

    def _between_nodes(self, values: np.ndarray) -> np.ndarray:
        if len(self._nodes) == 1:
            return np.repeat(values, len(self.frequencies), axis=0)
        return make_interp_spline(np.log(self._nodes), values, k=min(3, len(values) - 1))(np.log(self.frequencies))

    def _unknown_power(self, power: np.ndarray, beam_area: np.ndarray) -> np.ndarray:
        """(N_freq, N_groups) variance of all that is neither among the bright sources nor in the mean."""
        sky, lengths, nodes = self._sky, self.groups.projected, self._nodes
        if self._map:
            beams = (self._beam.power(self._map.directions, np.array([node]))[0] for node in nodes)
            diffuse = np.array([self._map.variance(lengths, *pair) for pair in zip(nodes, beams, strict=True)])
        else:
            assert isinstance(sky.diffuse, AngularSpectrum)
            diffuse = np.array([sky.diffuse.variance(lengths, *pair) for pair in zip(nodes, beam_area, strict=True)])
        distrust = 1.0 if sky.flux_error is None else sky.flux_error**2
        diffuse *= np.where(self._mapped, distrust, 1.0)

        # The catalogue is taken as complete down to its faintest source in the main beam.
        central = self._catalog[self._catalog.directions[:, 2] > 1 - 2 * beam_area.max() / np.pi]
        limit = central.spectra(np.array([COUNTS_FREQUENCY])).min(initial=np.inf)
        faint = uncatalogued_power(limit, beam_area.mean(), nodes) * beam_area
        smooth = sky.feed_share**2 * (diffuse + faint[:, None])

        remaining = np.cumsum(power.sum(axis=0)[::-1])[::-1]
        self._n_known = max(int((remaining > _NEGLIGIBLE_POWER * power.sum()).sum()), len(self._bright))
        listed, rest = (
            part.sum(axis=1, keepdims=True) for part in np.split(power, [len(self._bright), self._n_known], axis=1)[1:]
        )
        return np.exp(self._between_nodes(np.log(smooth + distrust * listed + rest + 1e-30)))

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
        return self._sky.flux_error is not None and bool(len(self._bright) or self._mapped.any())

    @cached_property
    def _of_the_map(self) -> np.ndarray:
        assert self._map
        return mapped_visibilities(self._map, self._beam, self.expansion, self._mapped, self.frequencies)

    def _mean(self, channel: int) -> np.ndarray | None:
        if self._sky.flux_error is not None and channel not in self._means:
            at, known = self.frequencies[[channel]], self._catalog[: self._n_known]
            mean = self.expansion.visibilities(known.directions, known.apparent(self._beam, at)[0], at[0])
            if self._mapped.any():
                mean[self._mapped] += self._of_the_map[channel]
            self._means[channel] = self._sky.feed_share * mean
        return self._means.get(channel)

    def template(self, channel: int) -> np.ndarray:
        """(N_groups,) visibilities of the known sky, or of its brightest sources."""
        if (mean := self._mean(channel)) is not None:
            return mean[:, 0]
        if channel not in self._templates:
            flux, frequency = self._bright_flux[[channel]], self.frequencies[channel]
            self._templates[channel] = self._bright_sums(frequency, flux)[:, 0]
        return self._templates[channel]

    def brightest(self, channel: int) -> np.ndarray:
        """(N_groups,) the brightest source's part of the template."""
        flux, frequency = self._bright_flux[[channel], :1], self.frequencies[channel]
        return fringe_sums(self.groups.vectors, self._bright.directions[:1], frequency, flux)[:, 0]

    def turned(self, channel: int, angles: np.ndarray) -> np.ndarray:
        """(N_angles, N_groups) change of the template if the beam met the sky so many radians of its turn later."""
        at, sources = self.frequencies[[channel]], self._bright
        moved = np.vstack(
            [sources.directions @ turn for turn in Rotation.from_rotvec(np.outer(angles, self._pole)).as_matrix()]
        )
        flux = self._sky.feed_share * sources.spectra(at) * self._beam.power(moved, at).reshape(len(angles), -1)
        return fringe_sums(self.groups.vectors, sources.directions, at[0], flux - self._bright_flux[channel]).T

    def unknown(self, channel: int, excess: np.ndarray | float = 1.0) -> np.ndarray:
        """(N_groups,) expected |V − template|²."""
        return self._split(excess)[0] * self._unknown[channel] + self.has_mean * (self._spread[channel] ** 2).sum()

    def power(self, channel: int) -> np.ndarray:
        """(N_groups,) expected |V|²."""
        power = self._unknown[channel] + (self._spread[channel] ** 2).sum()
        return power + np.abs(self.template(channel)) ** 2 if self.has_mean else power

    @property
    def has_sun(self) -> bool:
        return self._sun is not None

    def sun(self, channel: int) -> np.ndarray:
        """(N_groups, K) shapes of the Sun's visibilities, of which the first is an even disc's; none at night."""
        if self._sun is None:
            return np.zeros((len(self.groups.sizes), 0))
        if channel not in self._suns:
            at, rest = self.frequencies[[channel]], np.sqrt(np.median(self.power(channel))) / self._sky.feed_share
            response = self._beam.power(self._sun[None], at).item()
            self._suns[channel] = self._sky.feed_share * sun.shapes(
                self.groups.vectors, self._sun, at[0], response, rest
            )
        return self._suns[channel]

    def without_sun(self, channel: int, means: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Group averages on any flux scale, less what the Sun explains of them beside the known sky."""
        return self._fit_sun(channel, means, precision)[0] if self.has_sun else means

    def _fit_sun(self, channel: int, means: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, float]:
        weight = precision / (1 + precision * self.power(channel))
        return sun.fit(self.sun(channel), self.template(channel), means, weight)

    def _split(self, excess: np.ndarray | float) -> tuple[np.ndarray | float, float]:
        """The factors on the unknown sky's power and on the Sun's amplitude, from what `excess_power` gave."""
        if isinstance(excess, np.ndarray) and len(excess) > len(self.groups.sizes):
            return excess[:-1], float(excess[-1])
        return excess, 1.0

    @property
    def fits_level(self) -> bool:
        return self._fits_sky or self.has_sun

    @property
    def _fits_sky(self) -> bool:
        """Whether the data, against the known sky, set the level of the rest. A map or table otherwise stands."""
        return self.has_mean or (self.fixes_phases and not self._sky.knows_diffuse_power)

    def excess_power(self, channels: np.ndarray, means: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """Factors on some channels' unknown power, from their group averages and inverse variances.

        By day, a last column scales the Sun. A prior far wider than the Sun proves to be would bias the flux scale.
        """
        if not self.has_sun:
            return self._excess_of_the_sky(channels, means, precision)
        rest, sizes = zip(*map(self._fit_sun, channels, means, precision), strict=True)
        excess = (
            self._excess_of_the_sky(channels, np.array(rest), precision) if self._fits_sky else np.ones(means.shape)
        )
        return np.column_stack([excess, sizes])

    def _excess_of_the_sky(self, channels: np.ndarray, means: np.ndarray, precision: np.ndarray) -> np.ndarray:
        known = np.array([self.template(channel) for channel in channels])
        doubt = (self._sky.flux_error or 0) ** 2 * (self._bright_flux[channels] ** 2).sum(axis=1, keepdims=True)
        excess = excess_power(means, precision, known, self._unknown[channels], doubt)
        for place in np.flatnonzero(doubt[:, 0] > np.median(excess * self._unknown[channels], axis=1)):
            channel, sources = channels[place], self._bright.directions[: self._sky.n_sources]
            shapes = np.hstack([fringes(self.groups.vectors, sources, self.frequencies[channel]), self.sun(channel)])
            least = least_excess(means[place], precision[place], known[place], self._unknown[channel], shapes)
            excess[place] = np.maximum(excess[place], least)
        return excess

    def covariance(self, channel: int, excess: np.ndarray | float = 1.0) -> SkyCovariance:
        frequency, (columns, others) = self.frequencies[channel], np.split(self._spread[channel], [self._sky.n_sources])
        excess, size = self._split(excess)
        return self.expansion.covariance(
            frequency,
            self._bright.directions[: len(columns)],
            columns,
            excess * self._unknown[channel] + others @ others,
            self.expansion.modes(self._moments[channel], frequency),
            self._mean(channel),
            None if self._sun is None else (self._sun, size * self.sun(channel)),
        )
