"""Everything that can be read, checked and decided before the long work starts."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from corrcal.errors import CalibrationWarning, InputError
from corrcal.io.beams import load_beams
from corrcal.io.catalogs import load_catalog
from corrcal.io.flags import ExternalFlags
from corrcal.io.gains import FEED_SHARE, GainTable
from corrcal.io.maps import load_map, load_spectrum
from corrcal.io.observation import Observation
from corrcal.model.beam import Beam
from corrcal.model.diffuse import DEFAULT_SPECTRUM, AngularSpectrum, DiffuseMap
from corrcal.model.field import SkyModel
from corrcal.model.groups import Groups, find_groups
from corrcal.model.horizon import Horizon
from corrcal.model.sources import EMPTY_CATALOG
from corrcal.pipeline.options import Options
from corrcal.pipeline.selection import select_antennas, select_indices, select_polarizations

_SAMPLES_PER_CHUNK = 2_000_000
_CHUNK_CHANNELS = 16, 256  # the fewest that give a delay to the cold start, and the most worth holding


class Chunk(NamedTuple):
    """One time and a range of channels, as positions in the plan's selection."""

    time: int
    start: int
    stop: int

    @property
    def key(self) -> str:
        return f"time{self.time}-channels{self.start}-{self.stop}"


@dataclass(frozen=True, eq=False)
class Settings:
    """The options that a chunk needs once the files behind the others have been read."""

    noise: str
    antenna_threshold: float
    max_evaluations: int


@dataclass(frozen=True, eq=False)
class Plan:
    observation: Observation
    groups: Groups
    times: np.ndarray  # indices into the observation's grid
    channels: np.ndarray
    polarizations: list[int]
    excluded: list[int]
    reference: int | None
    pol_convention: str
    absorbs_heights: bool
    sky: SkyModel
    beams: list[Beam]  # one for each polarisation
    flags: ExternalFlags | None
    initial_gains: GainTable | None
    settings: Settings
    chunk_channels: int

    @property
    def frequencies(self) -> np.ndarray:
        return self.observation.frequencies[self.channels]

    @property
    def chunks(self) -> list[Chunk]:
        """They depend on the data and options alone, so that results do not depend on the workers."""
        n = len(self.channels)
        edges = np.linspace(0, n, -(-n // self.chunk_channels) + 1).round().astype(int).tolist()
        return [Chunk(time, *edges[i : i + 2]) for time in range(len(self.times)) for i in range(len(edges) - 1)]

    @property
    def phased_positions(self) -> np.ndarray:
        """The positions whose heights' phases stay in the calibrated data: the antennas', or their best plane's."""
        positions = self.observation.positions
        if not self.absorbs_heights:
            return positions
        plane = np.column_stack([np.ones(len(positions)), positions[:, :2]])
        return np.column_stack([positions[:, :2], plane @ np.linalg.lstsq(plane, positions[:, 2])[0]])

    @property
    def heights_note(self) -> str:
        fate = "absorbed into the gains" if self.absorbs_heights else "kept in the calibrated data"
        return f"Heights: the phases of uneven ground are {fate}"

    def horizon(self, time: int) -> Horizon:
        observation, index = self.observation, self.times[time]
        return Horizon(observation.times[index], *observation.site, observation.lsts[index])


def warn(message: str) -> None:
    warnings.warn(message, CalibrationWarning, stacklevel=2)


def _groups(observation: Observation, options: Options, excluded: list[int]) -> Groups:
    used = np.triu(observation.measured, 1)
    used[excluded] = used[:, excluded] = False
    if not used.any():
        raise InputError("no baselines are left once the excluded antennas are removed")
    ant1, ant2 = np.nonzero(used)
    groups = find_groups(observation.positions, ant1, ant2, options.redundancy_tolerance)
    within = (groups.lengths >= (options.min_baseline or 0)) & (groups.lengths <= (options.max_baseline or np.inf))
    return groups.select(within & (groups.sizes >= options.min_group_size))


def _sky(options: Options, frequency: float, pol_convention: str) -> SkyModel:
    diffuse: DiffuseMap | AngularSpectrum = DEFAULT_SPECTRUM
    if options.diffuse_map is not None:
        diffuse = load_map(options.diffuse_map, frequency)
    elif options.diffuse_spectrum is not None:
        diffuse = load_spectrum(options.diffuse_spectrum, frequency)
    catalog = EMPTY_CATALOG if options.catalog is None else load_catalog(options.catalog, frequency)
    return SkyModel(
        catalog, diffuse, options.n_sources, options.n_modes, options.flux_error, FEED_SHARE[pol_convention]
    )


def make_plan(observation: Observation, options: Options) -> Plan:
    times = select_indices(options.times, len(observation.times), "times")
    channels = select_indices(options.channels, len(observation.frequencies), "channels")
    polarizations = select_polarizations(options.polarizations, observation)
    excluded = select_antennas(options.exclude_antennas, observation, "--exclude-antennas")
    reference = select_antennas(options.reference_antenna, observation, "--reference-antenna", must_have_data=True)
    if len(reference) > 1 or set(reference) & set(excluded):
        raise InputError("--reference-antenna takes one antenna, which must not be excluded")
    if not observation.measured.diagonal().any():
        if options.noise == "autos":
            raise InputError("--noise autos needs autocorrelations, and the data have none")
        if len(observation.times) < 2 and len(observation.frequencies) < 3:
            raise InputError("the noise cannot be estimated: that takes autocorrelations, two times or three channels")

    groups = _groups(observation, options, excluded)
    n_antennas = len(np.union1d(groups.ant1, groups.ant2))
    if len(groups.ant1) - len(groups.sizes) < max(n_antennas - 3, 1) / 2:
        found = f"the antenna positions give {len(groups.sizes)} distinct baselines among {len(groups.ant1)}"
        remedy = "If the array is redundant, its antenna positions are wrong, or need a wider --redundancy-tolerance"
        if options.min_baseline or options.max_baseline or excluded:
            found, remedy = f"after the cuts, {found}", "Keep more baselines"
        if options.catalog is None:
            raise InputError(f"{found}, too little redundancy to calibrate without --catalog. {remedy}")
        warn(f"{found}, so the catalogue must carry the solve. {remedy}")

    convention = options.pol_convention or observation.pol_convention or "sum"
    initial = None
    if options.initial_gains is not None:
        initial = GainTable(options.initial_gains, observation.numbers, observation.names, observation.frequencies)
        if not set(polarizations) & set(initial.polarizations):
            raise InputError("the initial gains are for other polarisations than the data")
    frequencies, is_hera = observation.frequencies[channels], observation.telescope.name.strip().upper() == "HERA"
    plan = Plan(
        observation=observation,
        groups=groups,
        times=times,
        channels=channels,
        polarizations=polarizations,
        excluded=excluded,
        reference=reference[0] if reference else None,
        pol_convention=convention,
        # HERA's analysis averages redundant baselines as they are, with no w-term.
        absorbs_heights=options.heights == "absorb" or (options.heights == "auto" and is_hera),
        beams=load_beams(
            options.beam, observation.dish_diameter, frequencies, polarizations, observation.x_orientation
        ),
        sky=_sky(options, float(np.median(observation.frequencies)), convention),
        flags=None if options.flags is None else ExternalFlags(options.flags, observation, times, channels),
        initial_gains=initial,
        settings=Settings(options.noise, options.antenna_threshold, options.max_evaluations),
        chunk_channels=options.chunk_channels or int(np.clip(_SAMPLES_PER_CHUNK // len(groups.ant1), *_CHUNK_CHANNELS)),
    )
    horizons = [plan.horizon(time) for time in range(len(times))]
    if n_daytime := sum(horizon.sun_altitude() > 0 for horizon in horizons):
        warn(f"the Sun is up in {n_daytime} of {len(times)} times, and the sky model does not hold it")
    if len(plan.sky.catalog) and not len(plan.sky.catalog.at(horizons[0].directions(plan.sky.catalog.directions))):
        warn("no source of the catalogue is above the horizon at the first time")
    return plan
