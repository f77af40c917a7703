"""Record a release: its interface, and a small file of each kind that it stores.

    python tests/release/pin.py CHECKOUT tests/release/COMMIT

Run it with that release installed, the `hera` extra included.
"""

import inspect
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

from typer.main import get_command

BIN = Path(sys.executable).parent
COMMANDS = {"corrcal": "corrcal.cli.main", "corrcal-experiments": "corrcal_experiments.cli"}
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


def _arguments(thing):
    if isinstance(thing, type) and issubclass(thing, BaseException):
        return {"bases": [base.__name__ for base in thing.__mro__[1:-2]]}
    parameters = inspect.signature(thing).parameters.values()
    found = {"arguments": [[one.name, one.kind.name, str(one.default)] for one in parameters]}
    return {**found, "attributes": [item.name for item in fields(thing)]} if is_dataclass(thing) else found


def _flags(command):
    """Each spelling's default, and the positional arguments by their place."""
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    options = {name: one for one in command.params if one not in arguments for name in one.opts}
    return {
        name: "required" if one.required else str(one.default)
        for name, one in {**{f"argument {place}": one for place, one in enumerate(arguments, 1)}, **options}.items()
    }


def interface(checkout):
    packages = map(import_module, ("corrcal", "corrcal_experiments"))
    flags = {}
    for program, module in COMMANDS.items():
        root = get_command(import_module(module).app)
        flags |= {program: _flags(root), **{f"{program} {name}": _flags(one) for name, one in root.commands.items()}}
    rules = subprocess.run(["make", "-pn", "help"], cwd=checkout, capture_output=True, text=True, check=True).stdout
    return {
        "names": {f"{one.__name__}.{name}": _arguments(getattr(one, name)) for one in packages for name in one.__all__},
        "flags": flags,
        "targets": sorted(re.search(r"^\.PHONY: (.*)", rules, re.MULTILINE)[1].split()),
    }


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
    with subprocess.Popen([BIN / "corrcal", *CALIBRATE, "--output", "killed.calh5"], cwd=folder) as process:
        while len(list(folder.glob("killed.calh5.partial/time*.npz"))) < 4 and process.poll() is None:
            time.sleep(0.001)
        process.kill()
    (folder / "sweep.toml").write_text(SWEEP)
    run("corrcal-experiments", "sweep", "sweep.toml", "--output", "sweep", "--workers", "1")
    run("corrcal-experiments", "run", "all", "--output", "suites")
    # Figures can be drawn again, and one suite's trials show that a run carries on.
    for path in [*folder.rglob("*.p[nd][gf]"), *folder.rglob(".lock")]:
        path.unlink()
    for trials in folder.glob("suites/*/trials"):
        if trials.parent.name != "appendix":
            shutil.rmtree(trials)


if __name__ == "__main__":
    checkout, output = map(Path, sys.argv[1:])
    output.mkdir(exist_ok=True)
    (output / "interface.json").write_text(json.dumps(interface(checkout), indent=1) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        _store_files(Path(scratch))
        shutil.make_archive(str(output / "stored"), "zip", scratch)
