"""hera_cal's other solvers: `skycal`, which HERA's pipeline runs, and `nucal` (Cox et al. 2024)."""

import numpy as np

from corrcal.io.offline import offline
from corrcal.model.degeneracies import idealised
from corrcal_validation.methods import hera
from corrcal_validation.methods.arrays import Problem, long_baselines


def skycal(problem: Problem) -> np.ndarray:
    """Against the catalogue's visibilities on the longer baselines."""
    data = hera.filled(problem)
    container, _ = hera.redcal_input(data.groups, data.vis, data.autos, data.frequencies)
    from hera_cal.skycal import sky_calibrate

    keys, long = hera.keys_of(data.groups)[0], long_baselines(data.groups)[data.groups.index]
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
    """Refits the amplitude and slopes of redundant, absolutely calibrated `gains`."""
    data = hera.filled(problem)
    groups, (_, reds) = idealised(data.groups), hera.keys_of(data.groups)
    from hera_cal import nucal as spectral

    alive = np.union1d(groups.ant1, groups.ant2).tolist()
    averages, weights = hera.group_averages(data, gains)
    weights *= problem.good.any(axis=2, keepdims=True)
    with offline():
        radial = spectral.RadialRedundancy({one: groups.positions[one] for one in alive}, reds=reds, pols=["ee"])
        keys = [red[0] for red in reds]
        vis, weight = (
            hera.container(keys, averages / np.abs(averages).mean()),
            hera.container(keys, weights / weights.mean()),
        )
        vis.freqs = data.frequencies
        found = spectral.SpectrallyRedundantCalibrator(radial).post_redcal_nucal(
            vis,
            weight,
            cal_flags={(one, "Jee"): np.zeros(averages.shape[:2], bool) for one in alive},
            spatial_estimate_only=True,
            alpha=1e-12,
        )[0]
    # It fits V = exp(+iΛ·(x₂ − x₁)) × model, and so returns the conjugates of the gains.
    return gains * hera.gain_array(found, gains.shape[-1]).conj()
