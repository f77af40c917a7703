"""What a calibration would do, before it solves anything."""

from pathlib import Path

import numpy as np

from corrcal.array.degeneracies import degeneracies
from corrcal.array.pointing import in_words
from corrcal.flags.wording import agreeing, counted
from corrcal.io.solutions.gains import heights_note
from corrcal.io.visibilities.observation import polarization_name
from corrcal.run.options import Options
from corrcal.run.plan import Plan, make_plan, observation_of
from corrcal.sky.beam import Beam
from corrcal.sky.diffuse import DiffuseMap
from corrcal.sky.field import SkyModel, rank_sources
from corrcal.sky.horizon import Horizon

_SIGNS = {"auto": "the data will decide, given a catalogue; without one, the conjugate of pyuvdata's"}
# Measured peaks, in bytes
_LIBRARIES = 350e6
_PER_SAMPLE = 130
_PER_GAIN = 100


def _sources(sky: SkyModel, beam: Beam, horizon: Horizon, frequencies: np.ndarray) -> list[str]:
    catalog = sky.catalog
    if not len(catalog):
        return ["Sources: none, so the phase slopes (the pointing) stay free"]
    directions = horizon.visible(catalog.directions)
    visible = catalog.at(directions)
    frequency = np.median(frequencies, keepdims=True)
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


def _array_and_data(plan: Plan) -> list[str]:
    observation = plan.observation
    times, channels, polarizations = plan.data.selection
    groups = plan.data.groups
    megahertz = observation.frequencies[channels] / 1e6
    hours = observation.lsts[times] * 12 / np.pi
    feeds = ", ".join(polarization_name(number, observation.x_orientation) for number in polarizations)
    n_excluded = plan.excluded.all(axis=1).sum()
    n_lone = (groups.sizes == 1).sum()
    shared = groups.sizes[groups.index] > 1
    scatter = np.sqrt((groups.offsets[shared, :2] ** 2).mean() / 2) if shared.any() else 0.0
    amplitudes, phases = degeneracies(groups)
    return [
        f"Array: {observation.telescope.name}, {len(observation.numbers)} antennas with data, {n_excluded} excluded",
        f"Data: {counted(len(times), 'time')} (LST {hours[0]:.3f} to {hours[-1]:.3f} h), "
        f"{counted(len(channels), 'channel')} ({megahertz.min():.3f} to {megahertz.max():.3f} MHz), "
        f"{agreeing(len(polarizations), 'feed', 'feeds')} {feeds}",
        f"Groups: {counted(len(groups.ant1), 'baseline')} in {counted(len(groups.sizes), 'redundant group')}, "
        f"{groups.lengths.min():.1f} to {groups.lengths.max():.1f} m long; the largest group has {groups.sizes.max()}, "
        f"and {n_lone} {agreeing(n_lone, 'has', 'have')} only one",
        f"Position scatter: {100 * scatter:.1f} cm",
        heights_note(plan.conventions.heights),
        f"Degeneracies of redundancy: {len(amplitudes)} in amplitude and {len(phases)} in phase (a filled lattice has "
        "1 and 3)",
    ]


def _source_of_the_noise(plan: Plan) -> str:
    """Read the first block, to see where its noise comes from."""
    data = plan.data
    times, channels, polarizations = data.selection
    first = data.partition.blocks(range(1))[0]
    samples = data.reader.read(times[0], channels[first.start : first.stop], polarizations[0])
    if data.reader.has_weights:
        return "the weights"
    return "interleaved differences" if samples.from_differences else "autocorrelations"


def _source_of_the_diffuse_power(sky: SkyModel) -> str:
    if isinstance(sky.diffuse, DiffuseMap):
        return "the map"
    return "the default spectrum" if sky.diffuse.is_default else "the table"


def _memory(plan: Plan) -> str:
    data = plan.data
    times, channels, polarizations = data.selection
    blocks = data.partition.blocks(range(len(data.partition.pools)))
    worker = _LIBRARIES + _PER_SAMPLE * (blocks[0].stop - blocks[0].start) * len(data.groups.ant1)
    gains = _LIBRARIES + _PER_GAIN * len(plan.observation.numbers) * len(channels) * len(times) * len(polarizations)
    return (
        f"Memory: about {worker / 1e9:.2f} GB for each worker and {gains / 1e9:.2f} GB for the gains; "
        f"{counted(len(blocks), 'block')} to solve"
    )


def describe(paths: list[Path], options: Options) -> list[str]:
    """Return the lines that `corrcal inspect` prints about these visibility files. Nothing is solved."""
    observation = observation_of(paths, options)
    # The array can be described without knowing its dishes.
    has_beam = options.beam is not None or observation.usual_aperture is not None
    plan = make_plan(observation, options if has_beam else options.model_copy(update={"beam": "airy:1"}))
    sky = plan.data.sky
    beam = plan.data.beams[0]
    lines = _array_and_data(plan)
    lines.append(f"Noise: from {_source_of_the_noise(plan)}")
    lines.append(f"Pointing: {in_words(observation.pointing)}")
    if observation.has_open_fringe_sign:
        lines.append(f"Fringe sign: {_SIGNS.get(options.fringe_sign, options.fringe_sign)}")
    lines.append(
        f"Beam: {beam}" if has_beam else "Beam: unknown, since the file gives no dish size: name one with --beam"
    )
    lines.append(f"Diffuse power: from {_source_of_the_diffuse_power(sky)}")
    for name, statements in plan.understood.items():
        lines += [f"{name}:", *(f"  {statement}" for statement in statements)]
    if has_beam:
        times, channels, _ = plan.data.selection
        lines += _sources(sky, beam, observation.horizon(times[0]), observation.frequencies[channels])
    lines.append(_memory(plan))
    return lines
