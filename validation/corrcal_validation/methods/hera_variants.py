"""hera_cal's other solvers: `skycal`, which HERA's pipeline runs, and `nucal` (Cox et al. 2024)."""

import numpy as np

from corrcal.array.degeneracies import idealised
from corrcal.io.offline import offline
from corrcal_validation.methods import hera
from corrcal_validation.methods.arrays import Problem, long_baselines


def skycal(problem: Problem) -> np.ndarray:
    """Return (N_times, N_freq, N_ant) gains that are fitted to the catalogue's visibilities on the longer baselines."""
    data = hera.filled(problem)
    container, _ = hera.redcal_input(data.groups, data.vis, data.autos, data.frequencies)
    from hera_cal.skycal import sky_calibrate

    keys = hera.keys_of(data.groups)[0]
    long = long_baselines(data.groups)[data.groups.index]
    with offline():
        gains = sky_calibrate(
            container,
            hera.container(keys, problem.model),
            bls=[key for key, used in zip(keys, long, strict=True) if used],
            dt=1.0,  # these two only scale the weights
            df=1.0,
            max_divergent_chan_frac=1.0,
        )[0]
    return hera.gain_array(gains, data.autos.shape[-1])


def nucal(problem: Problem, gains: np.ndarray) -> np.ndarray:
    """Return absolutely calibrated (N_times, N_freq, N_ant) gains with their amplitude and slopes refitted."""
    data = hera.filled(problem)
    groups = idealised(data.groups)
    _, reds = hera.keys_of(data.groups)
    from hera_cal import nucal as spectral

    alive = np.union1d(groups.ant1, groups.ant2).tolist()
    averages, weights = hera.group_averages(data, gains)
    weights *= problem.good.any(axis=2, keepdims=True)
    with offline():
        radial = spectral.RadialRedundancy(
            {antenna: groups.positions[antenna] for antenna in alive}, reds=reds, pols=["ee"]
        )
        keys = [red[0] for red in reds]
        vis = hera.container(keys, averages / np.abs(averages).mean())
        weight = hera.container(keys, weights / weights.mean())
        vis.freqs = data.frequencies
        corrections = spectral.SpectrallyRedundantCalibrator(radial).post_redcal_nucal(
            vis,
            weight,
            cal_flags={(antenna, "Jee"): np.zeros(averages.shape[:2], bool) for antenna in alive},
            spatial_estimate_only=True,
            alpha=1e-12,
        )[0]
    # It fits V = exp(+iΛ·(x₂ − x₁)) × model, and so returns the conjugates of the gains.
    return gains * hera.gain_array(corrections, gains.shape[-1]).conj()
