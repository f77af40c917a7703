"""The columns of a table of trials that were solved from near the truth."""

import numpy as np
import pandas as pd

from corrcal.array.units import ARCMINUTE
from corrcal_validation.methods.near_truth import Solved
from corrcal_validation.metrics import statistics
from corrcal_validation.metrics.alignment import Aligned, align, without


def aligned_with_truth(solved: Solved) -> Aligned:
    """Return a trial's solved gains after the paper's absolute calibration against the true ones."""
    return align(solved.gains, solved.trial.true_gains, solved.trial.groups, solved.trial.world.frequency)


def calibration_errors(solved: Solved, aligned: Aligned) -> np.ndarray:
    """Return the (N_solves, N_bl) calibrated visibilities less the noisy ones before any gains, in Jy."""
    trial = solved.trial
    groups = solved.trial.groups
    ratio = trial.true_gains / aligned.gains
    return (ratio[:, groups.ant1] * ratio[:, groups.ant2].conj() - 1) * (trial.true_vis + trial.noise)


def _columns(solved: Solved) -> dict[str, np.ndarray]:
    trial = solved.trial
    aligned = aligned_with_truth(solved)
    groups = trial.groups
    truth = trial.true_gains
    rows = np.arange(len(solved.gains))
    phase = np.angle(truth / aligned.gains)
    offsets = (groups.positions - trial.world.groups.positions)[:, :2]
    scatter_dof = statistics.redundant_dof(groups)
    return {
        "trial": np.full(len(rows), trial.number),
        "noise_draw": rows // trial.scenario.starts,
        "start": rows % trial.scenario.starts,
        "converged": solved.converged,
        "n_evaluations": solved.n_evaluations,
        "nll": solved.nll,
        "gain_error": np.sqrt((np.abs(aligned.gains / truth - 1) ** 2).mean(axis=1)),
        "amplitude_error": (np.abs(truth) - np.abs(aligned.gains)).std(axis=1),
        "phase_error": phase.std(axis=1),
        "phase_error_less_offsets": without(
            phase, np.column_stack([np.ones(len(truth)), groups.positions[:, :2], offsets])
        ).std(axis=1),
        "flux_scale": aligned.scale,
        "pointing_east_arcmin": aligned.pointing[:, 0] / ARCMINUTE,
        "pointing_north_arcmin": aligned.pointing[:, 1] / ARCMINUTE,
        "pointing_error_arcmin": np.hypot(*aligned.pointing.T) / ARCMINUTE,
        "chi2_per_dof": statistics.chi2(calibration_errors(solved, aligned) + trial.noise, trial.sigma**2)
        / statistics.calibrated_dof(groups),
        "noise_chi2_per_dof": statistics.chi2(trial.noise, trial.sigma**2) / (2 * len(groups.ant1)),
        "redundant_chi2_per_dof": statistics.redundant_chi2(groups, solved.gains, trial.vis, trial.variance)
        / (scatter_dof if scatter_dof > 0 else np.nan),
    }


def metrics(solutions: list[Solved]) -> pd.DataFrame:
    """Return a row for each solve, converged or not. docs/sweeps.md defines the columns."""
    pieces = [_columns(solved) for solved in solutions]
    return pd.DataFrame({name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]})
