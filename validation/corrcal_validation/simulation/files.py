"""Writing a simulated observation, its true gains and visibilities, and its catalogue."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.sky.catalogs import load_catalog
from corrcal.io.solutions.gains import new_uvcal, write_uvcal
from corrcal.io.visibilities.files import ascii_only, write_uvh5
from corrcal.sky.sources import EMPTY_CATALOG
from corrcal.support.atomic import write_text
from corrcal.support.locks import locked_file
from corrcal_validation.simulation.chord_files import write_chord
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.effects import PLUGIN_KEYS
from corrcal_validation.simulation.end_to_end import simulate
from corrcal_validation.simulation.limits import FILE_SETTINGS
from corrcal_validation.simulation.observations import catalog_text
from corrcal_validation.simulation.products import POLARIZATIONS
from corrcal_validation.simulation.truth import SIMULATED, Truth, catalog_mark, companions


def true_uvcal(truth: Truth) -> Any:
    """Return the true gains, with dead antennas flagged. Feeds that leak add the terms Jxy = gx dx and Jyx = gy dy."""
    gains = truth.gains.copy()
    if truth.feed_leakage is not None and truth.feed_leakage.any():
        gains = np.concatenate([gains, gains * truth.feed_leakage[:, :, None]], axis=-1)
    observation = truth.observation
    times = np.arange(len(observation.times))
    channels = np.arange(len(observation.frequencies))
    terms = list(POLARIZATIONS) if gains.shape[-1] == len(POLARIZATIONS) else observation.polarizations
    uvcal = new_uvcal(observation, times, channels, terms, "sum")
    uvcal.gain_array = gains
    uvcal.flag_array = np.broadcast_to(~truth.alive[:, None, None, None], gains.shape).copy()
    return uvcal


def write_simulation(simulation: Simulation, output: Path, overwrite: bool) -> list[Path]:
    """Write an observation, its true gains, its true visibilities and its catalogue, and return the four paths."""
    if output.suffix not in (".uvh5", ".h5"):
        raise InputError(f"the output {output} must end in .uvh5, or in .h5 for CHORD's format")
    paths = [output, *companions(output)]
    with ExitStack() as locks:
        for path in paths:
            locks.enter_context(locked_file(path, overwrite))
        _write(simulation, *paths)
    return paths


def _write(simulation: Simulation, output: Path, gain_file: Path, sky_file: Path, catalog_file: Path) -> None:
    """The four files share one history, by which `read_truth` knows a set that an interrupted run has mixed."""
    truth = simulate(simulation)
    gains = true_uvcal(truth)
    sky = truth.uvdata.copy()
    sky.data_array = truth.as_rows(truth.vis, truth.cross_vis)
    sky.vis_units = "Jy"
    sky.pol_convention = "sum"
    sky.flag_array[sky.ant_1_array == sky.ant_2_array] = True
    names = {
        key: Path(value).name for key in (*FILE_SETTINGS, *PLUGIN_KEYS) if (value := getattr(simulation, key, None))
    }
    known = EMPTY_CATALOG if truth.catalog is None else load_catalog(truth.catalog, float(truth.frequencies.mean()))
    catalog = catalog_text(known)
    history = f"{SIMULATED}{simulation.but(**names).model_dump_json()}. {catalog_mark(catalog)}\n"
    truth.uvdata.history = gains.history = sky.history = ascii_only(history)
    write_uvcal(gains, gain_file)
    write_uvh5(sky, sky_file)
    write_text(catalog_file, catalog)
    if output.suffix == ".h5":
        write_chord(truth.uvdata, simulation.tilt_deg, output)
    else:
        write_uvh5(truth.uvdata, output)
