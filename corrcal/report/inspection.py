"""What a calibration would do, before it solves anything."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from corrcal.io.gains import heights_note
from corrcal.io.observation import polarization_name
from corrcal.model.beam import Beam
from corrcal.model.degeneracies import degeneracies
from corrcal.model.diffuse import DiffuseMap
from corrcal.model.field import SkyModel, rank_sources
from corrcal.model.horizon import Horizon
from corrcal.model.pointing import in_words
from corrcal.run.options import Options
from corrcal.run.plan import make_plan, observation_of

_SIGNS = {"auto": "the data will decide, given a catalogue; without one, the conjugate of pyuvdata's"}
# Measured peaks, in bytes
_LIBRARIES, _PER_SAMPLE, _PER_GAIN = 350e6, 130, 100


def _sources(sky: SkyModel, beam: Beam, horizon: Horizon, frequencies: np.ndarray) -> list[str]:
    catalog = sky.catalog
    if not len(catalog):
        return ["Sources: none, so the phase slopes stay free"]
    directions = horizon.visible(catalog.directions)
    visible, frequency = catalog.at(directions), np.median(frequencies, keepdims=True)
    order, apparent = rank_sources(visible, beam, frequency)
    chosen = order[: sky.n_sources]
    lines = [f"Sources: {len(chosen)} in the covariance, of {len(visible)} above the horizon at the first time"]
    rows = zip(
        catalog.directions[directions[:, 2] > 0][chosen],
        visible.directions[chosen, 2],
        visible[chosen].spectra(frequency)[0],
        apparent[0],
        strict=False,
    )
    for (x, y, z), up, flux, seen in rows:
        lines.append(
            f"  RA {np.degrees(np.arctan2(y, x)) % 360:7.3f}°  Dec {np.degrees(np.arcsin(z)):+7.3f}°  "
            f"{np.degrees(np.arccos(min(up, 1))):5.1f}° off axis  {flux:9.2f} Jy  apparent {seen:7.2f} Jy"
        )
    return lines


def describe(paths: list[Path], options: Options) -> list[str]:
    whole = observation_of(paths, options)
    # The array can be described without knowing its dishes.
    no_beam = options.beam is None and whole.dish_diameter is None
    plan = make_plan(whole, replace(options, beam="airy:1") if no_beam else options)
    observation = plan.observation
    setup = plan.setup
    times, channels, polarizations = setup.selection
    groups = setup.fitting.groups
    frequencies = observation.frequencies[channels] / 1e6
    amplitudes, phases = degeneracies(groups)
    feeds = ", ".join(polarization_name(number, observation.x_orientation) for number in polarizations)
    lsts = observation.lsts[times] * 12 / np.pi
    shared = groups.sizes[groups.index] > 1
    scatter = np.sqrt((groups.offsets[shared, :2] ** 2).mean() / 2) if shared.any() else 0.0
    blocks = setup.partition.blocks(range(len(setup.partition.pools)))
    first = blocks[0]
    samples = setup.reader.read(times[0], channels[first.start : first.stop], polarizations[0])
    noise = "interleaved differences" if samples.from_differences else "autocorrelations"
    diffuse = setup.fitting.sky.diffuse
    spectrum = (
        "the map" if isinstance(diffuse, DiffuseMap) else "the default spectrum" if diffuse.is_default else "the table"
    )
    worker = _LIBRARIES + _PER_SAMPLE * (first.stop - first.start) * len(groups.ant1)
    client = _LIBRARIES + _PER_GAIN * len(observation.numbers) * len(frequencies) * len(lsts) * len(polarizations)
    return [
        f"Array: {observation.telescope.name}, {len(observation.numbers)} antennas with data, "
        f"{plan.excluded.all(axis=1).sum()} "
        "excluded",
        f"Data: {len(lsts)} times (LST {lsts[0]:.3f} to {lsts[-1]:.3f} h), {len(frequencies)} channels "
        f"({frequencies.min():.3f} to {frequencies.max():.3f} MHz), feeds {feeds}",
        f"Groups: {len(groups.ant1)} baselines in {len(groups.sizes)} redundant groups, {groups.lengths.min():.1f} to "
        f"{groups.lengths.max():.1f} m; the largest has {groups.sizes.max()}, and {(groups.sizes == 1).sum()} have one",
        f"Position scatter: {100 * scatter:.1f} cm",
        heights_note(plan.conventions.heights),
        f"Degeneracies of redundancy: {len(amplitudes)} in amplitude and {len(phases)} in phase (a filled lattice has "
        "1 and 3)",
        f"Noise: from {'the weights' if setup.reader.has_weights else noise}",
        f"Pointing: {in_words(observation.pointing)}",
        *([f"Fringe sign: {_SIGNS.get(options.fringe_sign, options.fringe_sign)}"] if observation.chord_parts else []),
        "Beam: unknown, since the file gives no dish size: name one with --beam"
        if no_beam
        else f"Beam: {setup.beams[0]}",
        f"Diffuse power: from {spectrum}",
        *(line for name, lines in plan.understood.items() for line in [f"{name}:", *(f"  {one}" for one in lines)]),
        *(
            []
            if no_beam
            else _sources(setup.fitting.sky, setup.beams[0], observation.horizon(times[0]), 1e6 * frequencies)
        ),
        f"Memory: about {worker / 1e9:.2f} GB for each worker and {client / 1e9:.2f} GB for the gains; "
        f"{len(blocks)} blocks",
    ]
