"""`--smooth` and `--coupling`, beside hera_cal's redundant solve and beside the whole chain that they replace."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from corrcal_experiments.benchmarks import Row
from corrcal_experiments.benchmarks.calibration import time_hera_cal
from corrcal_experiments.benchmarks.commands import observation
from corrcal_experiments.benchmarks.timing import best_time
from corrcal_validation import Truth, hera_extra, simulate
from corrcal_validation.methods import ours
from corrcal_validation.methods.named import Named

# The antennas, channels and times, and the least speed over that of hera_cal's redundant solve
_SIZES = (61, 256, 4, 4.0), (19, 1024, 2, 0.2)


def smooth_rows() -> Iterator[Row]:
    for n_antennas, n_channels, n_times, speed in _SIZES:
        uvdata = observation(f"hex:{n_antennas}", n_channels, n_times)[0].uvdata
        seconds = best_time(partial(ours.with_options(smooth=True), uvdata, None, None), 0)
        theirs = time_hera_cal(uvdata, 2)[0] if hera_extra.is_installed() else np.nan
        work = f"--smooth, {n_antennas} antennas × {n_channels:,} channels × {n_times} times"
        yield Row(work, seconds, "s", "hera_cal", theirs, 1 / speed)


def _seconds(name: str, truth: Truth) -> float:
    with Named(name).loaded() as method:
        return best_time(partial(method, truth.uvdata, truth.catalog, truth.beam), 0, 1)


def chain_rows() -> Iterator[Row]:
    """On unequal, coupled dishes with echoes. hera_cal runs redcal, abscal, its reflections and its smoothing."""
    if not hera_extra.is_installed():
        yield Row("hera_cal's whole chain", np.nan, "s", "hera_cal", np.nan, note=hera_extra.HOW_TO_INSTALL)
        return
    truth = simulate(
        layout="hex:37",
        frequency_mhz=130.0,
        channels=128,
        bandwidth_mhz=40.0,
        times=12,
        cadence_s=600.0,
        snr=1000.0,
        catalog_depth=1.0,
        echo=0.02,
        coupling=0.6,
        beam_width_scatter=0.01,
    )
    theirs = _seconds("hera_cal_reflections", truth)
    for option, limit in (("smooth", 1), ("coupling", None)):  # the chain removes no coupling
        work = f"--{option} with a catalogue, 37 antennas × 128 channels × 12 times"
        yield Row(work, _seconds(f"corrcal_{option}", truth), "s", "hera_cal's whole chain", theirs, limit)
