"""Running the two commands, in this process or as a user would."""

import subprocess
import sys
import time
from pathlib import Path

from typer.testing import CliRunner

from corrcal.cli.main import app as corrcal_app
from corrcal.io.offline import offline
from corrcal_experiments.cli import app as experiments_app
from corrcal_validation.simulation.observations import catalog_text

BIN = Path(sys.executable).parent


def _invoke(app, words, status):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def corrcal(*words, status=0):
    return _invoke(corrcal_app, words, status)


def experiments(*words, status=0):
    return _invoke(experiments_app, words, status)


def refusal(command, *words):
    """The one line with which a command fails."""
    (line,) = (line for line in command(*words, status=1).stderr.splitlines() if not line.startswith("warning"))
    return line


def start(program, *words, **options):
    return subprocess.Popen([BIN / program, *map(str, words)], text=True, stderr=subprocess.PIPE, **options)


def wait_until(condition, *processes):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline and all(process.poll() is None for process in processes)
        time.sleep(0.01)


def save(truth, folder):
    """Write an observation and its catalogue, and return the words that name them to `corrcal`."""
    with offline():
        truth.uvdata.write_uvh5(folder / "data.uvh5", clobber=True)
    (folder / "catalog.csv").write_text(catalog_text(truth.catalog))
    return [folder / "data.uvh5", "--catalog", folder / "catalog.csv"]
