"""Correlation calibration of redundant radio arrays."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from corrcal.errors import CalibrationWarning, InputError

if TYPE_CHECKING:
    from corrcal.core.covariance import SkyCovariance
    from corrcal.core.likelihood import nll
    from corrcal.core.solver import Solution, solve
    from corrcal.io.solutions.quality import read_quality
    from corrcal.run.api import calibrate
    from corrcal.run.apply import apply

__version__ = "0.2.0"
__all__ = [
    "CalibrationWarning",
    "InputError",
    "SkyCovariance",
    "Solution",
    "apply",
    "calibrate",
    "nll",
    "read_quality",
    "solve",
]

# Loaded on first use, so that `--help` waits for neither numba nor pyuvdata.
_HOMES = {
    "SkyCovariance": "core.covariance",
    "Solution": "core.solver",
    "apply": "run.apply",
    "calibrate": "run.api",
    "nll": "core.likelihood",
    "read_quality": "io.quality",
    "solve": "core.solver",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'corrcal' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"corrcal.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
