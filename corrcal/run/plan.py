"""Everything that can be read, checked and decided before the long work starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrcal.array.groups import Groups, find_groups
from corrcal.array.pointing import dish_frame
from corrcal.errors import InputError, warn
from corrcal.flags import inputs as checks
from corrcal.io.flags.combined import ExternalFlags, is_flag_file
from corrcal.io.pointing import parse_pointing
from corrcal.io.sky.beams import load_beams, load_cross_beam
from corrcal.io.sky.known_sky import SkyFiles, read_sky
from corrcal.io.solutions.gain_tables import GainTable
from corrcal.io.solutions.gains import FEED_SHARE, usual_heights
from corrcal.io.visibilities.joining import open_observation
from corrcal.io.visibilities.models import STATE_THE_CONVENTION, UNSTATED_CONVENTION, ModelVisibilities
from corrcal.io.visibilities.observation import Observation
from corrcal.io.visibilities.raw_samples import read_raw_samples
from corrcal.io.visibilities.samples import SampleReader
from corrcal.records.findings import Finding, most_serious_first
from corrcal.run.data import RunData
from corrcal.run.options import DEFAULT_MODEL_ERROR, SEVERAL_FILES, Options
from corrcal.run.partition import make_partition
from corrcal.run.selection import Selection, select_grid, select_inputs, select_reference, select_rules, select_terms
from corrcal.sky.diffuse import DiffuseMap
from corrcal.sky.field import SkyModel
from corrcal.sky.fringes import on_best_plane
from corrcal.support.file_lists import expand


class Conventions(NamedTuple):
    """What the gains mean, which their record must say."""

    pol_convention: str
    heights: str  # "absorb" or "keep"
    fringes: dict[str, str]  # their sign and the reason for it, where the files do not state it


@dataclass(frozen=True, eq=False)
class Plan:
    """All that is decided before the solve. The workers get only its `data`."""

    options: Options
    observation: Observation
    data: RunData
    excluded: np.ndarray  # (N_ant, N_feeds) marks on the selected feeds that the user left out
    reference: int | None  # the index of the antenna that was asked for
    conventions: Conventions
    understood: dict[str, list[str]]  # how each file of the sky was read
    findings: list[Finding]


def observation_of(
    sources: Sequence[Any], options: Options, scratch: Path | None = None, skipped: dict[str, str] | None = None
) -> Observation:
    """Open the inputs as `open_observation` does, with the pointing that the options give."""
    for source in filter(is_flag_file, sources if options.flags is not None else ()):
        raise InputError(
            f"{source} holds flags, but was given as data: repeat --flags for each file, or put a pattern in quotes"
        )
    pointing = None if options.pointing is None else parse_pointing(options.pointing)
    return open_observation(sources, scratch, pointing, skipped)


def _groups(observation: Observation, options: Options, excluded: np.ndarray) -> Groups:
    used = np.triu(observation.measured, 1)
    used[excluded] = used[:, excluded] = False
    if not used.any():
        raise InputError("no baselines are left once the excluded antennas are removed: exclude fewer")
    ant1, ant2 = np.nonzero(used)
    groups = find_groups(observation.positions, ant1, ant2, options.redundancy_tolerance)
    within = (groups.lengths >= (options.min_baseline or 0)) & (groups.lengths <= (options.max_baseline or np.inf))
    return groups.select(within & (groups.sizes >= options.min_group_size)).facing(observation.pointing)


def _check_not_averaged(observation: Observation, groups: Groups, selection: Selection) -> None:
    times, channels, polarizations = selection
    nsample = read_raw_samples(observation, groups, times[0], channels, polarizations[0]).nsample
    baselines = observation.positions[groups.ant2] - observation.positions[groups.ant1]
    per_baseline = np.broadcast_to(nsample, (len(channels), len(baselines))).max(axis=0)
    checks.check_not_averaged(observation.telescope.get_enu_antpos(), baselines, per_baseline)


def _conventions(observation: Observation, options: Options) -> Conventions:
    heights = usual_heights(observation.telescope.name) if options.heights == "auto" else options.heights
    return Conventions(options.pol_convention or observation.pol_convention or "sum", heights, {})


def _initial_gains(source: object, observation: Observation, polarizations: list[int]) -> GainTable | None:
    if source is None:
        return None
    table = GainTable(source, observation.axes)
    if not {*table.jones_terms} & {*polarizations}:
        raise InputError("the initial gains are for other polarisations than the data: check --initial-gains")
    return table


def _flags(options: Options, observation: Observation, selection: Selection) -> ExternalFlags | None:
    sources = expand(options.flags, SEVERAL_FILES["flags"], "--flags")
    inputs = select_inputs(options.exclude_antennas, observation) | observation.turned
    if not sources and not inputs.any():
        return None
    flags = ExternalFlags(sources, observation, inputs)
    flags.check_coverage(observation, selection.times, selection.channels)
    return flags


def _model(
    options: Options, observation: Observation, groups: Groups, conventions: Conventions
) -> ModelVisibilities | None:
    if options.model is None:
        return None
    sources = expand(options.model, SEVERAL_FILES["model"], "--model")
    absorbs_heights = conventions.heights == "absorb"
    model = ModelVisibilities(sources, observation, groups, absorbs_heights, conventions.pol_convention)
    joins_other_skies = options.catalog is not None or options.diffuse_map is not None
    if model.units != "Jy" and joins_other_skies:
        raise InputError(
            f"the model's units are '{model.units}', not Jy, so it cannot join a catalogue or a map: "
            "give the model alone, or one in Jy"
        )
    if joins_other_skies and not (model.states_convention or options.pol_convention):
        raise InputError(f"{UNSTATED_CONVENTION}, so it cannot join a catalogue or a map: {STATE_THE_CONVENTION}")
    return model


def _findings_about_the_sky(data: RunData, observation: Observation) -> list[Finding]:
    sky = data.sky
    horizons = [observation.horizon(time) for time in data.selection.times]
    frequencies = observation.frequencies[data.selection.channels]
    findings = [*checks.check_sky(sky.catalog, horizons)]
    findings += checks.check_sun(data.beams[0], horizons, float(frequencies.min()))
    if isinstance(sky.diffuse, DiffuseMap):
        findings += checks.check_map(sky.diffuse, data.beams[0], horizons, float(np.median(frequencies)))
    return findings


def make_plan(observation: Observation, options: Options, has_output_for_each: bool = False) -> Plan:
    """Check the options against the data, read the sky, and divide the work. Warnings are given as well as kept."""
    terms = select_terms(observation, options, has_output_for_each)
    reads_cross_hands = any(term.reads_cross_hands for term in terms)
    selection = select_grid(observation, options, reads_cross_hands)
    times, channels, polarizations = selection
    about_angles = checks.check_feed_angles(observation.numbers, observation.turned)
    flags = _flags(options, observation, selection)
    feeds = [observation.polarizations.index(polarization) for polarization in polarizations]
    excluded = flags.inputs[:, feeds] if flags else np.zeros((len(observation.numbers), len(feeds)), bool)
    reference = select_reference(options.reference_antenna, observation, np.asarray(excluded.any(axis=1)))
    overruled = select_rules(options.keep)
    has_autos = bool(observation.measured.diagonal().any())
    checks.check_sign_is_open(observation.has_open_fringe_sign, options.fringe_sign)
    checks.check_noise(options.noise, has_autos, len(observation.times), len(observation.frequencies))
    groups = _groups(observation, options, np.asarray(excluded.all(axis=1)))
    if groups.sizes.max() == 1:
        _check_not_averaged(observation, groups, selection)
    was_thinned = bool(options.min_baseline or options.max_baseline or excluded.any())
    findings = checks.check_redundancy(groups, options.catalog is not None or options.model is not None, was_thinned)
    findings += about_angles
    findings += [*observation.findings, *(flags.findings if flags else [])]

    conventions = _conventions(observation, options)
    sky_files = SkyFiles(*(getattr(options, name) for name in SkyFiles._fields))
    catalog, diffuse, notes = read_sky(sky_files, observation, times[0])
    model = _model(options, observation, groups, conventions)
    flux_error = options.flux_error
    if model:
        notes["Model"] = model.check_coverage(observation, *selection)
        flux_error = flux_error or DEFAULT_MODEL_ERROR
        if model.units == "Jy" and not (model.states_convention or options.pol_convention):
            model.units = "Jy of an unknown convention"
            notes["Model"].doubt(
                "model_convention", f"{UNSTATED_CONVENTION}. The gains do not claim Jy: {STATE_THE_CONVENTION}"
            )
    feed_share = FEED_SHARE[conventions.pol_convention]
    sky = SkyModel(catalog, diffuse, options.n_sources, options.n_modes, flux_error, feed_share)
    positions = on_best_plane(observation.positions) if conventions.heights == "absorb" else observation.positions
    frequencies = observation.frequencies[channels]
    data = RunData(
        # Without the telescope, a worker that reads uvh5 need not import pyuvdata.
        reader=SampleReader(replace(observation, telescope=None), groups, flags, options.noise),
        selection=selection,
        partition=make_partition(observation, selection, groups, terms, options.chunk_channels),
        terms=terms,
        groups=groups,
        sky=sky,
        overruled=overruled,
        given_gains=_initial_gains(options.initial_gains, observation, polarizations),
        beams=load_beams(options.beam, observation.usual_aperture, frequencies, polarizations, observation.orientation),
        phased_positions=positions @ dish_frame(observation.pointing).T,
        model=model,
        cross_beam=load_cross_beam(options.beam, observation.usual_aperture, frequencies, observation.orientation)
        if reads_cross_hands and options.catalog is not None
        else None,
    )
    data.reader.check_overlaps(times, channels, polarizations)
    findings += [finding for note in notes.values() for finding in note.findings]
    findings += _findings_about_the_sky(data, observation)
    findings = most_serious_first(findings)
    warn(*findings)
    understood = {name: note.understood for name, note in notes.items()}
    return Plan(options, observation, data, excluded, reference, conventions, understood, findings)
