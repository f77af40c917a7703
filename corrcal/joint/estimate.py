"""The cross-correlations' estimate of the steady log gains, and the model that is fitted to it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from corrcal.joint.spectra import Grid

_WILD, _SPIKE = 5.0, 25.0  # times the usual antenna's misfit, and times an antenna's own in one channel


@dataclass(frozen=True, eq=False)
class Estimate:
    """From the cross-correlations. Each channel's overall phase is arbitrary."""

    grid: Grid
    logs: np.ndarray  # (N_ant, N_freq), NaN where unknown
    errors: np.ndarray  # (N_ant, N_delays)
    extra: np.ndarray  # (N_ant, N_freq) variance beyond that, in channels that have less data
    modes: np.ndarray  # (3, N_ant)
    mode_errors: np.ndarray  # (3, N_delays)
    doubt: float  # by which the errors may be worse than expected
    weights: np.ndarray | float = 1.0  # of each log gain in the modes

    @cached_property
    def _solvers(self) -> np.ndarray:
        known, shapes = self.weights * ~np.isnan(self.logs), np.vstack([self.modes, np.full(len(self.logs), 1j)])
        normal = np.einsum("pa,qa,af->fpq", shapes.conj(), shapes, known, optimize=True).real
        return np.asarray(np.linalg.pinv(normal, 1e-6, hermitian=True))

    def split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The differences between antennas, which are zero where unknown, and the (3, N_freq) modes."""
        known, shapes = ~np.isnan(self.logs), np.vstack([self.modes, np.full(len(values), 1j)])
        shared = np.einsum(
            "fpq,qf->pf", self._solvers, (shapes.conj() @ np.where(known, self.weights * values, 0)).real
        )
        return np.where(known, values - shapes.T @ shared, 0), shared[:3]

    def robust(self, model: np.ndarray) -> "Estimate":
        """With little weight on what lies far from `model`, so that one wild antenna does not spoil the others."""
        estimate = replace(self, weights=1.0)
        for _ in range(3):
            power = np.abs(estimate.split(self.logs - model)[0]) ** 2
            own = power.mean(axis=1, keepdims=True) + 1e-300
            usual = np.median(own)
            estimate = replace(
                self, weights=np.minimum(_WILD * usual / own, 1) * np.where(power > _SPIKE * own, 1e-3, 1)
            )
        return estimate


@dataclass(frozen=True, eq=False)
class Model:
    """Its parts are (N_ant, N_freq)."""

    dilution: np.ndarray  # factors on the early and the late echoes
    dish: np.ndarray
    cables: np.ndarray  # the faint reflections and the lines
    sharp: np.ndarray  # features that only the cross-correlations show
    smooth: np.ndarray
    trusted: np.ndarray  # (N_ant,) whose autocorrelation is used

    @property
    def total(self) -> np.ndarray:
        return self.dish + self.cables + self.sharp + self.smooth
