"""Simulated observations, ways to calibrate them, and measures of the result."""

from importlib import import_module
from typing import Any

# Loaded on first use, so that `--help` is quick.
_HOMES = {
    "Simulation": "simulation.description",
    "simulate": "simulation.end_to_end",
    "each_night": "simulation.end_to_end",
    "Truth": "simulation.truth",
    "read_truth": "simulation.truth",
    "band_metrics": "metrics.band",
    "redundant_chi2_per_dof": "metrics.band",
    "cross_hand_metrics": "metrics.cross_hands",
    "leakage": "metrics.leaks",
    "signal_kept": "metrics.leaks",
    "power_spectrum": "metrics.power_spectra",
    "spherical_power": "analysis.pipeline",
    "Stack": "analysis.pipeline",
    "true_gains": "methods.reference",
    "check_method": "metrics.checks",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'corrcal_validation' has no attribute {name!r}")
    return getattr(import_module(f"corrcal_validation.{_HOMES[name]}"), name)
