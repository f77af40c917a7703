"""The cost of a sky's visibilities, beside bare matvis on the same work."""

from functools import partial

import numpy as np

from corrcal.io.offline import offline
from corrcal.sky.sources import Catalog
from corrcal_experiments.benchmarks import Row
from corrcal_experiments.benchmarks.timing import best_time
from corrcal_validation.simulation import site
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.layouts import load_layout
from corrcal_validation.simulation.scene import draw_sky, make_scene, pixels_as_sources

_BASE = Simulation(layout="hex:37", channels=32, bandwidth_mhz=10.0, times=2)
_CASES = {"equal beams": 0.0, "unequal beams": 0.01}


def _matvis(simulation: Simulation) -> float:
    """At its fastest: single precision, ERFA's coordinates, and only what is above the horizon."""
    import matvis
    from astropy.time import Time
    from pyuvdata import AiryBeam

    positions = load_layout(simulation.layout).positions
    frequencies = site.frequencies_of(simulation)
    sources, diffuse = draw_sky(simulation, 2 * np.abs(positions).max(), np.random.default_rng(0))
    assert diffuse
    sky = Catalog(
        *map(np.concatenate, zip(vars(sources).values(), vars(pixels_as_sources(diffuse)).values(), strict=True))
    )
    sky = sky[site.to_local(sky.directions)[:, 2] > 0]
    n_beams = len(positions) if simulation.beam_width_scatter else 1
    arguments = (
        dict(enumerate(positions)),
        sky.spectra(frequencies).T,
        *site.angles(sky.directions),
        frequencies,
        Time(site.times_of(simulation), format="jd"),
        [AiryBeam(diameter=diameter) for diameter in np.linspace(13.8, 14.2, n_beams)],
        site.location(),
    )
    with offline():
        return best_time(lambda: matvis.simulate_vis(*arguments, coord_method="CoordinateRotationERFA"), 0, 1)


def simulation_rows() -> list[Row]:
    make_scene(_BASE.but(channels=1, diffuse_peak=0.0))  # loads the kernels
    rows = []
    for name, scatter in _CASES.items():
        simulation = _BASE.but(beam_width_scatter=scatter)
        seconds = best_time(partial(make_scene, simulation), 0, 1)
        rows.append(
            Row(
                f"Simulate 37 antennas × 32 channels × 2 times, {name}",
                seconds,
                "s",
                "matvis",
                _matvis(simulation),
                1.2,
            )
        )
    return rows


def scaling_rows() -> list[Row]:
    """Equal dishes under a whole sky."""
    base = _BASE.but(sky="whole", times=1)
    small, large, polarised = (
        best_time(partial(make_scene, simulation), 0)
        for simulation in (base, base.but(layout="hex:331"), base.but(products=4))
    )
    return [
        Row("Simulate 331 antennas × 32 channels", large, "s", "37 antennas", small, 4),
        Row("Simulate four products of 37 antennas", polarised, "s", "one product", small, 2),
    ]
