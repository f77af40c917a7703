"""Everything that can be read, checked and decided before the long work starts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError, warn
from corrcal.io.angular_spectra import load_spectrum
from corrcal.io.beams import load_beams
from corrcal.io.catalogs import read_catalog
from corrcal.io.flags import ExternalFlags
from corrcal.io.gain_tables import GainTable
from corrcal.io.gains import FEED_SHARE
from corrcal.io.maps import read_map
from corrcal.io.observation import Observation, open_observation
from corrcal.io.pointing import parse_pointing
from corrcal.io.statements import Notes
from corrcal.io.visibilities import read_block
from corrcal.judge import setting
from corrcal.model.diffuse import DEFAULT_SPECTRUM, AngularSpectrum, DiffuseMap
from corrcal.model.field import SkyModel
from corrcal.model.groups import Groups, find_groups
from corrcal.model.pointing import dish_frame
from corrcal.model.sources import EMPTY_CATALOG
from corrcal.run.batches import band_edges
from corrcal.run.chunk import Chunk, Work
from corrcal.run.intervals import Intervals, plan_intervals
from corrcal.run.options import Options
from corrcal.run.samples import Source
from corrcal.run.selection import Selection, select_antennas, select_indices, select_polarizations
from corrcal.run.smoothing import Smoothing

_SAMPLES_PER_CHUNK = 2_000_000
_CHUNK_CHANNELS = 16, 256  # the fewest that give a delay to the cold start, and the most worth holding


@dataclass(frozen=True, eq=False)
class Plan:
    observation: Observation
    work: Work
    bands: list[tuple[int, int]]  # they depend on the data and options alone, so that results do not on the workers
    excluded: list[int]
    reference: int | None
    pol_convention: str
    heights: str  # "absorb" or "keep"
    understood: dict[str, list[str]]  # how each file of the sky was read
    warnings: list[str]
    solution_interval: float | None
    smoothing: Smoothing | None
    intervals: Intervals | None = None  # with them, the work's times are the middles of their pools
    fringes: dict[str, str] = field(default_factory=dict)  # for the record: their sign, where the files do not state it

    @property
    def chunks(self) -> list[Chunk]:
        return [Chunk(time, *band) for time in range(len(self.work.selection.times)) for band in self.bands]

    def during(self, times: np.ndarray, alone: bool = False) -> "Plan":
        """For these of the observation's times. If they stand `alone`, no other is read for the noise either."""
        work, intervals, pools, among = self.work, None, {}, range(times[0], times[-1] + 1) if alone else None
        if self.solution_interval:
            top, shortest = (
                self.observation.frequencies[work.selection.channels].max(),
                work.source.groups.lengths.min(),
            )
            intervals = plan_intervals(self.observation, times, self.solution_interval, top, shortest)
            times, pools = intervals.middles, dict(zip(intervals.middles.tolist(), intervals.pools, strict=True))
        source, selection = replace(work.source, pools=pools, among=among), work.selection._replace(times=times)
        return replace(self, work=replace(work, source=source, selection=selection), intervals=intervals)

    @property
    def output(self) -> Selection:
        """The grid of the gains that are written."""
        return self.work.selection._replace(times=self.intervals.times) if self.intervals else self.work.selection


def observation_of(
    sources: Sequence[Any], options: Options, scratch: Path | None = None, skipped: dict[str, str] | None = None
) -> Observation:
    pointing = None if options.pointing is None else parse_pointing(options.pointing)
    return open_observation(sources, scratch, pointing, skipped)


def _groups(observation: Observation, options: Options, excluded: list[int]) -> Groups:
    used = np.triu(observation.measured, 1)
    used[excluded] = used[:, excluded] = False
    if not used.any():
        raise InputError("no baselines are left once the excluded antennas are removed")
    ant1, ant2 = np.nonzero(used)
    groups = find_groups(observation.positions, ant1, ant2, options.redundancy_tolerance)
    within = (groups.lengths >= (options.min_baseline or 0)) & (groups.lengths <= (options.max_baseline or np.inf))
    return groups.select(within & (groups.sizes >= options.min_group_size)).facing(observation.pointing)


def _sky(
    options: Options, observation: Observation, time: int, pol_convention: str
) -> tuple[SkyModel, dict[str, Notes]]:
    """The model, and how each of its files was understood."""
    frequency, catalog, notes = float(np.median(observation.frequencies)), EMPTY_CATALOG, {}
    diffuse: DiffuseMap | AngularSpectrum = DEFAULT_SPECTRUM
    if options.catalog is not None:
        centre = observation.horizon(time).directions(np.eye(3))[:, 2]
        catalog, notes["Catalogue"] = read_catalog(options.catalog, frequency, options.catalog_as, centre)
    if options.diffuse_map is not None:
        diffuse, notes["Map"] = read_map(options.diffuse_map, frequency, options.map_as)
    elif options.diffuse_spectrum is not None:
        diffuse = load_spectrum(options.diffuse_spectrum, frequency)
    share = FEED_SHARE[pol_convention]
    return SkyModel(catalog, diffuse, options.n_sources, options.n_modes, options.flux_error, share), notes


def _look_for_overlaps(source: Source, selection: Selection) -> None:
    """Reading refuses files that contradict each other: meet that now, at the first time of each set of files."""
    observation = source.observation
    sets = {tuple(sorted({one.part for one in observation.segments[time]})): time for time in selection.times[::-1]}
    for parts, time in sets.items():
        held = np.sum([observation.parts[part].channels[selection.channels] >= 0 for part in parts], axis=0)
        if len(shared := selection.channels[held > 1]):
            for polarization in selection.polarizations:
                read_block(observation, source.groups, time, shared[len(shared) // 2 :][:4], polarization)


def _bands(observation: Observation, channels: np.ndarray, n_baselines: int, most: int | None) -> list[tuple[int, int]]:
    most, edges = most or int(np.clip(_SAMPLES_PER_CHUNK // n_baselines, *_CHUNK_CHANNELS)), [0]
    for start, stop in pairwise(band_edges(observation, channels)):
        edges += np.linspace(start, stop, -((start - stop) // most) + 1).round().astype(int).tolist()[1:]
    return list(pairwise(edges))


def _on_best_plane(positions: np.ndarray) -> np.ndarray:
    plane = np.column_stack([np.ones(len(positions)), positions[:, :2]])
    return np.column_stack([positions[:, :2], plane @ np.linalg.lstsq(plane, positions[:, 2])[0]])


def _initial_gains(source: object, observation: Observation, polarizations: list[int]) -> GainTable | None:
    if source is None:
        return None
    table = GainTable(source, observation.axes)
    if not table.planes.keys() & polarizations:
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
    setting.check_sign_is_open(bool(observation.chord_parts), options.fringe_sign)
    setting.check_noise(options.noise, has_autos, len(observation.times), len(observation.frequencies))
    groups, was_cut = _groups(observation, options, excluded), options.min_baseline or options.max_baseline or excluded
    messages = setting.check_redundancy(groups, options.catalog is not None, bool(was_cut))

    convention, heights = options.pol_convention or observation.pol_convention or "sum", options.heights
    if heights == "auto":  # HERA's analysis averages redundant baselines as they are, with no w-term
        heights = "absorb" if observation.telescope.name.strip().upper() == "HERA" else "keep"
    frequencies = observation.frequencies[channels]
    if not frequencies.min() > 0:
        raise InputError(
            f"channel {channels[frequencies.argmin()]} has no positive frequency: leave it out with --channels"
        )
    flags = None if options.flags is None else ExternalFlags(options.flags, observation.axes, times, channels)
    smoothing = Smoothing(options.time_scale, options.ignore_autos) if options.smooth else None
    sky, notes = _sky(options, observation, times[0], convention)
    phased = _on_best_plane(observation.positions) if heights == "absorb" else observation.positions
    horizons = [observation.horizon(time) for time in times]
    work = Work(
        # Without the telescope, a worker that reads uvh5 need not import pyuvdata.
        source=Source(replace(observation, telescope=None), groups, flags, options.noise),
        selection=selection,
        initial_gains=_initial_gains(options.initial_gains, observation, polarizations),
        beams=load_beams(options.beam, observation.dish_diameter, frequencies, polarizations, observation.feed_angle),
        sky=sky,
        phased_positions=phased @ dish_frame(observation.pointing).T,
        antenna_threshold=options.antenna_threshold,
        max_evaluations=options.max_evaluations,
    )
    _look_for_overlaps(work.source, selection)
    messages += [message for one in notes.values() for message in one.warnings]
    messages += setting.check_sky(sky.catalog, horizons)
    messages += setting.check_sun(work.beams[0], horizons, float(frequencies.min()))
    if isinstance(sky.diffuse, DiffuseMap):
        messages += setting.check_map(sky.diffuse, work.beams[0], horizons, float(np.median(frequencies)))
    warn(*messages)
    bands = _bands(observation, channels, len(groups.ant1), options.chunk_channels)
    understood = {key: one.understood for key, one in notes.items()}
    return Plan(
        observation,
        work,
        bands,
        excluded,
        next(iter(reference), None),
        convention,
        heights,
        understood,
        messages,
        options.solution_interval,
        smoothing,
    ).during(times)
