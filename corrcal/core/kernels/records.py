"""What goes into the compiled solve of many channels, and what comes out. The first axis of each array is its rows."""

from typing import NamedTuple

import numpy as np


class SkySlab(NamedTuple):
    """The skies of some channels, in the compact form from which a kernel writes out each one's coefficients.

    ρ is the number of basis vectors in a group, L that of diffuse modes, M that of point sources, and K that of the
    shapes of one extended source.
    """

    frequencies: np.ndarray  # (N_rows,)
    turns: np.ndarray  # (N_tiles, M, WIDTH) each group's fringe of each source, in turns for each hertz
    source_shapes: np.ndarray  # (N_rows, ρ, M) each source's flux, and how it varies within a group
    diffuse_variance: np.ndarray  # (N_rows, N_groups)
    modes: np.ndarray  # (N_rows, ρ, L) for a diffuse sky of unit variance
    mean: np.ndarray  # (N_rows, N_groups, ρ), or without rows if the mean is zero
    extended: np.ndarray  # (N_rows, N_groups, K)
    extended_shape: np.ndarray  # (N_rows, ρ)


class Controls(NamedTuple):
    """How to solve. `solve` explains the settings."""

    amplitude_priors: np.ndarray  # (N_rows,) widths, which are infinite for no prior
    phase_priors: np.ndarray
    tolerance: float
    max_evaluations: int  # with none, the gains stay as they are
    has_mean: bool
    fixes_phases: bool
    positions: np.ndarray  # (N_ant, 2) east and north, for the error bars of the slopes
    coordinates: np.ndarray  # (0 or 2, N_ant) the same about their mean, if position errors make their phases soft


class Solves(NamedTuple):
    """The result of each row's solve."""

    gains: np.ndarray  # (N_rows, N_ant)
    solved: np.ndarray  # (N_rows, N_ant) whether the antenna has any unflagged baseline
    converged: np.ndarray
    n_evaluations: np.ndarray
    nll: np.ndarray


class Assessments(NamedTuple):
    """Each row's goodness of fit and error bars.

    χ² counts real degrees of freedom. Errors are one standard deviation, and infinite where nothing constrains a gain.
    """

    baseline_chi2: np.ndarray  # (N_rows, N_bl)
    antenna_chi2: np.ndarray  # (N_rows, N_ant) summed over each antenna's baselines
    antenna_dof: np.ndarray  # (N_rows, N_ant) its expected value
    antenna_signal: np.ndarray  # (N_rows, N_ant) squared signal-to-noise of the fitted visibilities
    gain_error: np.ndarray  # (N_rows, 2, N_ant) of ln|g| and phase, less the overall amplitude and the free directions
    is_free: np.ndarray  # (N_rows, N_ant) whether the antenna's amplitude or phase can change alone at no cost
    amplitude_error: np.ndarray  # of the mean of ln|g|
    slope_covariance: np.ndarray  # (N_rows, 2, 2) of the phase slope east and north, in (rad/m)²
    n_free: np.ndarray  # (N_rows, 2) amplitude and phase directions that redundancy leaves free
    n_flat: np.ndarray  # those of them that the sky model leaves free too, the overall phase included
    power: np.ndarray  # the mean of |d|²/σ²
    n_samples: np.ndarray


def no_solves(starts: np.ndarray) -> Solves:
    """Return the record of rows that are not solved yet, and have these (N_rows, N_ant) gains."""
    n_rows = len(starts)
    return Solves(
        starts.copy(), np.zeros(starts.shape, bool), np.zeros(n_rows, bool), np.zeros(n_rows, int), np.zeros(n_rows)
    )


def no_assessments(n_rows: int, n_antennas: int, n_baselines: int) -> Assessments:
    """Return the record of rows of which nothing is known."""
    slope_covariance = np.zeros((n_rows, 2, 2))
    slope_covariance[:, 0, 0] = slope_covariance[:, 1, 1] = np.inf
    return Assessments(
        baseline_chi2=np.zeros((n_rows, n_baselines), np.float32),
        antenna_chi2=np.zeros((n_rows, n_antennas)),
        antenna_dof=np.zeros((n_rows, n_antennas)),
        antenna_signal=np.zeros((n_rows, n_antennas)),
        gain_error=np.full((n_rows, 2, n_antennas), np.inf),
        is_free=np.ones((n_rows, n_antennas), bool),
        amplitude_error=np.full(n_rows, np.inf),
        slope_covariance=slope_covariance,
        n_free=np.zeros((n_rows, 2), int),
        n_flat=np.zeros(n_rows, int),
        power=np.zeros(n_rows),
        n_samples=np.zeros(n_rows, int),
    )
