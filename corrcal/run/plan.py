"""Everything that can be read, checked and decided before the long work starts."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from corrcal.errors import InputError, warn
from corrcal.io.beams import load_beams
from corrcal.io.catalogs import load_catalog
from corrcal.io.flags import ExternalFlags
from corrcal.io.gains import FEED_SHARE, GainTable
from corrcal.io.maps import load_map, load_spectrum
from corrcal.io.observation import Observation
from corrcal.judge import setting
from corrcal.model.diffuse import DEFAULT_SPECTRUM, AngularSpectrum, DiffuseMap
from corrcal.model.field import SkyModel
from corrcal.model.groups import Groups, find_groups
from corrcal.model.sources import EMPTY_CATALOG
from corrcal.run.chunk import Chunk, Work
from corrcal.run.options import Options
from corrcal.run.samples import Source
from corrcal.run.selection import Selection, select_antennas, select_indices, select_polarizations

_SAMPLES_PER_CHUNK = 2_000_000
_CHUNK_CHANNELS = 16, 256  # the fewest that give a delay to the cold start, and the most worth holding


@dataclass(frozen=True, eq=False)
class Plan:
    observation: Observation
    work: Work
    chunks: list[Chunk]  # they depend on the data and options alone, so that results do not depend on the workers
    excluded: list[int]
    reference: int | None
    pol_convention: str
    heights: str  # "absorb" or "keep"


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


def _chunks(selection: Selection, n_baselines: int, most: int | None) -> list[Chunk]:
    n, most = len(selection.channels), most or int(np.clip(_SAMPLES_PER_CHUNK // n_baselines, *_CHUNK_CHANNELS))
    edges = np.linspace(0, n, -(-n // most) + 1).round().astype(int).tolist()
    return [Chunk(time, *span) for time in range(len(selection.times)) for span in pairwise(edges)]


def _on_best_plane(positions: np.ndarray) -> np.ndarray:
    plane = np.column_stack([np.ones(len(positions)), positions[:, :2]])
    return np.column_stack([positions[:, :2], plane @ np.linalg.lstsq(plane, positions[:, 2])[0]])


def _initial_gains(source: object, observation: Observation, polarizations: list[int]) -> GainTable | None:
    if source is None:
        return None
    table = GainTable(source, observation.numbers, observation.names, observation.frequencies)
    if not set(polarizations) & set(table.polarizations):
        raise InputError("the initial gains are for other polarisations than the data")
    return table


def make_plan(observation: Observation, options: Options) -> Plan:
    selection = times, channels, polarizations = Selection(
        select_indices(options.times, len(observation.times), "times"),
        select_indices(options.channels, len(observation.frequencies), "channels"),
        select_polarizations(options.polarizations, observation),
    )
    excluded = select_antennas(options.exclude_antennas, observation, "--exclude-antennas")
    reference = select_antennas(options.reference_antenna, observation, "--reference-antenna", must_have_data=True)
    if len(reference) > 1 or set(reference) & set(excluded):
        raise InputError("--reference-antenna takes one antenna, which must not be excluded")
    has_autos = bool(observation.measured.diagonal().any())
    setting.check_noise(options.noise, has_autos, len(observation.times), len(observation.frequencies))
    groups, was_cut = _groups(observation, options, excluded), options.min_baseline or options.max_baseline or excluded
    warn(*setting.check_redundancy(groups, options.catalog is not None, bool(was_cut)))

    convention, heights = options.pol_convention or observation.pol_convention or "sum", options.heights
    if heights == "auto":  # HERA's analysis averages redundant baselines as they are, with no w-term
        heights = "absorb" if observation.telescope.name.strip().upper() == "HERA" else "keep"
    frequencies = observation.frequencies[channels]
    flags = None if options.flags is None else ExternalFlags(options.flags, observation, times, channels)
    work = Work(
        # Without the telescope, a worker that reads uvh5 need not import pyuvdata.
        source=Source(replace(observation, telescope=None), groups, flags, options.noise),
        selection=selection,
        initial_gains=_initial_gains(options.initial_gains, observation, polarizations),
        beams=load_beams(
            options.beam, observation.dish_diameter, frequencies, polarizations, observation.x_orientation
        ),
        sky=_sky(options, float(np.median(observation.frequencies)), convention),
        phased_positions=_on_best_plane(observation.positions) if heights == "absorb" else observation.positions,
        antenna_threshold=options.antenna_threshold,
        max_evaluations=options.max_evaluations,
    )
    warn(*setting.check_sky(work.sky.catalog, [observation.horizon(time) for time in times]))
    chunks = _chunks(selection, len(groups.ant1), options.chunk_channels)
    return Plan(observation, work, chunks, excluded, reference[0] if reference else None, convention, heights)
