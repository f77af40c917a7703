"""A band of a full-size file of CHORD's pathfinder, beside the time to read it."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from corrcal_experiments.benchmarks import Row
from corrcal_experiments.benchmarks.timing import best_time
from corrcal_validation.methods import ours
from corrcal_validation.simulation.chord_files import write_chord
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.end_to_end import simulate

_BAND = Simulation(layout="chord:64", channels=32, times=20, feeds=2, sefd_jy=6000.0, dead_antennas=10)
_CHANNELS = 6145


def _read(path: Path) -> None:
    import h5py

    with h5py.File(path, "r") as file:
        for name in ("vis", "vis_weight"):
            file[name][()]


def chord_rows() -> Iterator[Row]:
    truth = simulate(_BAND, diffuse_peak=0.0, field="bright", bright_within_deg=1.5, catalog_depth=0.5)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "vis.h5")
        write_chord(truth.uvdata, _BAND.tilt_deg, path)
        reading = best_time(partial(_read, path))
        for name, interval in (("each integration", None), ("one interval", 200.0)):
            method = ours.with_options(flux_error=0.1, fringe_sign="conjugate", solution_interval=interval)
            seconds = best_time(partial(method, path, truth.catalog, truth.beam), 0)
            note = f"{seconds * _CHANNELS / _BAND.channels / (_BAND.times * _BAND.cadence_s):.1f} cores keep up"
            yield Row(
                f"The pathfinder, 32 channels × 20 times × 2 feeds, {name}", seconds, "s", "reading", reading, note=note
            )
