"""Writing a simulated observation, its true gains and its catalogue."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.atomic import atomic_path, check_writable, write_text
from corrcal.io.gains import new_uvcal, write_uvcal
from corrcal.io.observation import open_observation
from corrcal.io.offline import offline
from corrcal.model.units import SPEED_OF_LIGHT
from corrcal.pipeline.plan import warn
from corrcal_validation import hera_extra, hera_simulation
from corrcal_validation.layouts import load_layout
from corrcal_validation.observations import catalog_text
from corrcal_validation.skies import FIELDS, Sky, draw_diffuse, draw_sources, resolution_for, taper_radius

_MAX_DIFFUSE_WAVELENGTHS = 115  # beyond this the map has too many pixels to simulate in every channel


def write_simulation(
    output: Path,
    layout_name: str,
    frequencies: np.ndarray,
    *,
    spacing: float,
    position_error: float,
    field: str,
    diffuse_peak: float,
    seed: int,
    overwrite: bool,
    diameter: float,
    **instrument: Any,
) -> list[Path]:
    """`instrument` goes to `hera_simulation.simulate`. Returns the three files."""
    hera_extra.require("`simulate`")
    if output.suffix != ".uvh5":
        raise InputError(f"the output {output} must end in .uvh5")
    if field not in FIELDS:
        raise InputError(f"--field must be one of {', '.join(FIELDS)}, not '{field}'")
    paths = [output, output.with_suffix(".truth.calh5"), output.with_suffix(".catalog.csv")]
    for path in paths:
        check_writable(path, overwrite)
    for_sources, for_diffuse, for_positions, for_instrument = np.random.default_rng(seed).spawn(4)
    layout = load_layout(layout_name, spacing)
    layout = replace(
        layout,
        positions=layout.positions + position_error * for_positions.normal(size=layout.positions.shape) * [1, 1, 0],
    )

    sky: Any = draw_sources(for_sources, field)
    longest = np.linalg.norm(layout.positions[:, None] - layout.positions, axis=2).max()
    if longest * frequencies.max() / SPEED_OF_LIGHT < _MAX_DIFFUSE_WAVELENGTHS:
        sky = Sky(
            sky,
            *draw_diffuse(
                for_diffuse,
                resolution_for(longest, frequencies.max()),
                peak=diffuse_peak,
                radius=taper_radius(diameter, frequencies.min()),
            ),
        )
    else:
        warn(f"baselines exceed {_MAX_DIFFUSE_WAVELENGTHS} wavelengths, so the sky has point sources only")
    uvdata, gains, catalog = hera_simulation.simulate(
        for_instrument, layout, sky, frequencies, diameter=diameter, **instrument
    )

    observation = open_observation([uvdata])
    truth = new_uvcal(observation, np.arange(uvdata.Ntimes), np.arange(uvdata.Nfreqs), observation.polarizations, "sum")
    truth.gain_array = np.repeat(gains[np.argsort(layout.numbers), :, None], uvdata.Ntimes, axis=2)
    truth.flag_array = np.zeros(truth.gain_array.shape, bool)
    uvdata.history = truth.history = (
        f"Simulated by corrcal-experiments with hera_sim: {Path(layout_name).name}, seed {seed}, {instrument}.\n"
    )
    with offline(), atomic_path(output) as temporary:
        uvdata.write_uvh5(str(temporary), run_check=False)
    write_uvcal(truth, paths[1])
    write_text(paths[2], catalog_text(catalog))
    return paths
