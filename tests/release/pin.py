"""Record a release: a small file of each kind that it stores.

    python tests/release/pin.py tests/release/COMMIT

Run it with that release installed, the `hera` extra included.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from pyuvdata import UVData

BIN = Path(sys.executable).parent
CALIBRATE = "calibrate data.uvh5 --catalog data.catalog.csv --flux-error 0.1 --chunk-channels 4 --workers 1".split()  # noqa: SIM905
SWEEP = """format_version = 1

[base]
layout = "hex:7"
trials = 2
position_error = 0.02
flux_error = 0.1

[axes]
snr = [30, 300]
method = ["corrcal", "ideal_positions"]
"""
BAND_SWEEP = """format_version = 1

[base]
layout = "hex:7"
channels = 16
times = 2
diffuse_peak = 0.0
trials = 1

[axes]
method = ["corrcal", "sky_based"]
"""
NIGHT = [f"zen.{number}.uvh5" for number in range(6)]
NIGHT_OPTIONS = CALIBRATE[2:]
CALIBRATE_FOUR = ["calibrate", "four.uvh5", "--catalog", "four.catalog.csv", "--flux-error", "0.1", "--workers", "1"]
FOUR_PRODUCTS = "cross-hands", "feed-leakage"


def _kill_once(folder, words, is_time):
    with subprocess.Popen([BIN / "corrcal", *words], cwd=folder) as process:
        while not is_time() and process.poll() is None:
            time.sleep(0.001)
        process.kill()


def _store_a_night(folder, run):
    """A finished folder of gains, one whose run was killed, and calibrated data."""
    uvdata = UVData.from_file(folder / "data.uvh5")
    for name, moment in zip(NIGHT, np.unique(uvdata.time_array), strict=True):
        uvdata.select(times=moment, inplace=False).write_uvh5(folder / name)
    words = ["calibrate", *NIGHT, *NIGHT_OPTIONS]
    run("corrcal", *words, "--output", "night/")
    run("corrcal", *words, "--smooth", "--output", "smooth-night/")
    _kill_once(folder, [*words, "--output", "killed-night/"], (folder / "killed-night/zen.0.calh5").exists)
    run("corrcal", "apply", *NIGHT[:2], "night/", "--output", "calibrated/")


def _store_chords_gains(run):
    quiet = "--channels 2 --times 1 --diffuse-peak 0 --faintest-source 5 --reflection 0 --interference 0"
    run("corrcal-experiments", "simulate", "--layout", "chord:64", *quiet.split(), "--output", "chord.h5")
    run("corrcal", "calibrate", "chord.h5", "--beam", "airy:6", "--output", "chord.calh5")


def _store_four_products(run):
    """Gains with the phase between the feeds, gains with leakage too, and data that are calibrated with each."""
    small = "--layout hex:7 --channels 8 --times 2 --products 4 --polarized-fraction 0.1 --feed-leakage 0.02"
    quiet = "--diffuse-peak 0 --faintest-source 2 --interference 0"
    run("corrcal-experiments", "simulate", "--output", "four.uvh5", *small.split(), *quiet.split())
    for name in FOUR_PRODUCTS:
        run("corrcal", *CALIBRATE_FOUR, f"--{name}", "--output", f"{name}.calh5")
        run("corrcal", "apply", "four.uvh5", f"{name}.calh5", "--output", f"{name}.uvh5")


def _store_files(folder):
    def run(program, *words):
        subprocess.run([BIN / program, *words], cwd=folder, check=True)

    small = "--layout hex:7 --channels 8 --times 6 --interference 0.05".split()  # noqa: SIM905
    run("corrcal-experiments", "simulate", "--output", "data.uvh5", *small)
    rows = (folder / "data.catalog.csv").read_text().splitlines()
    bright = [row for row in rows[1:] if float(row.split(",")[2]) > 2]
    (folder / "data.catalog.csv").write_text("\n".join([rows[0], *bright, ""]))
    for suffix in ("calh5", "calfits"):
        run("corrcal", *CALIBRATE, "--output", f"gains.{suffix}")
    run("corrcal", *CALIBRATE, "--smooth", "--output", "smooth.calh5")
    _kill_once(
        folder,
        [*CALIBRATE, "--output", "killed.calh5"],
        lambda: len(list(folder.glob("killed.calh5.partial/form*.npz"))) >= 4,
    )
    _store_a_night(folder, run)
    _store_chords_gains(run)
    _store_four_products(run)
    run("corrcal", "apply", "data.uvh5", "gains.calh5", "--average", "--output", "averaged.uvh5")
    for name, text in (("sweep", SWEEP), ("band-sweep", BAND_SWEEP)):
        (folder / f"{name}.toml").write_text(text)
        run("corrcal-experiments", "sweep", f"{name}.toml", "--output", name, "--workers", "1")
    run("corrcal-experiments", "run", "all", "--output", "suites")
    # Figures can be drawn again, and one suite's trials show that a run carries on.
    for path in [*folder.rglob("*.p[nd][gf]"), *folder.rglob(".lock")]:
        path.unlink()
    for trials in folder.glob("suites/*/trials*"):
        if trials.is_dir() and trials.parent.name != "appendix":
            shutil.rmtree(trials)


if __name__ == "__main__":
    output = Path(sys.argv[1])
    output.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        _store_files(Path(scratch))
        shutil.make_archive(str(output / "stored"), "zip", scratch)
