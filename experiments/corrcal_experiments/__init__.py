"""The paper's suites, parameter sweeps and benchmarks."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from corrcal_experiments.sweeps.run import sweep

__all__ = ["sweep"]


def __getattr__(name: str) -> Any:
    if name != "sweep":
        raise AttributeError(f"module 'corrcal_experiments' has no attribute {name!r}")
    from corrcal_experiments.sweeps.run import sweep  # not at the top, so that `--help` is quick

    return sweep
