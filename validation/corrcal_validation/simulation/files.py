"""Writing a simulated observation, its true gains and its catalogue."""

from pathlib import Path

import numpy as np

from corrcal.errors import InputError
from corrcal.io.gains import new_uvcal, write_uvcal
from corrcal.io.observation import open_observation
from corrcal.io.visibility_files import ascii_only, write_uvh5
from corrcal.support.atomic import check_writable, write_text
from corrcal_validation import hera_extra
from corrcal_validation.simulation import hera_simulation
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.observations import catalog_text
from corrcal_validation.simulation.scene import draw_scene


def write_simulation(simulation: Simulation, output: Path, overwrite: bool) -> list[Path]:
    """Returns the three files."""
    hera_extra.require("`simulate`")
    if output.suffix != ".uvh5":
        raise InputError(f"the output {output} must end in .uvh5")
    paths = [output, output.with_suffix(".truth.calh5"), output.with_suffix(".catalog.csv")]
    for path in paths:
        check_writable(path, overwrite)
    rng = np.random.default_rng(simulation.seed)
    scene = draw_scene(simulation, rng)
    uvdata, gains, catalog = hera_simulation.simulate(simulation, scene, rng.spawn(1)[0])

    observation = open_observation([uvdata])
    truth = new_uvcal(observation, np.arange(uvdata.Ntimes), np.arange(uvdata.Nfreqs), observation.polarizations, "sum")
    truth.gain_array = np.repeat(gains[np.argsort(scene.layout.numbers), :, None], uvdata.Ntimes, axis=2)
    truth.flag_array = np.zeros(truth.gain_array.shape, bool)
    settings = simulation.but(layout=Path(simulation.layout).name).model_dump_json()
    uvdata.history = truth.history = ascii_only(f"Simulated by corrcal-experiments with hera_sim: {settings}.\n")
    write_uvh5(uvdata, output)
    write_uvcal(truth, paths[1])
    write_text(paths[2], catalog_text(catalog))
    return paths
