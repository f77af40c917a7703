"""The phase between the feeds in each channel, from the averages of the redundant groups.

Turning the second feed's gains by φ multiplies xy by exp(iφ), and yx by exp(−iφ).
Without Stokes V, and with a real beam, xy equals yx. Their *difference* should then vanish, which fixes φ up to π.
A prediction of the cross-hands says what both the difference and the *sum* should be, and so can fix the π as well.
The cost is the χ² of both, each weighted by how well the data are found to follow the prediction.

The array's mean leakage and its gradients add to the cross-hands too, so they are fitted along with φ. They follow
Stokes I from group to group, and a polarised sky does not. Identical feeds share their leakage, so its mean is free.
Their part in the difference looks like Stokes V, and can be measured.
Their part in the sum looks like Stokes U, and only a model that includes the sky's polarisation can tell them apart.
"""

from typing import NamedTuple

import numpy as np

from corrcal.array.groups import Groups
from corrcal.records.samples import ExpectedCrossHands
from corrcal.sky.modelled import usual_power
from corrcal.terms.cross_hands.model import slope_patterns
from corrcal.terms.cross_hands.redundancy import RedundancyFit

# A few sources make most of the polarised sky, so the groups are far from independent in how they mislead a fit.
INDEPENDENT_GROUPS = 4
_TRIAL_PHASES = np.linspace(-np.pi, np.pi, 48, endpoint=False)
_NEWTON_STEPS = 3
_SHARED_LEAKAGE = 0.5  # the rms of a prior that matters only where the data say nothing
_ROUNDS = 3  # of fitting the phase, and weighing the data anew


class PhaseFit(NamedTuple):
    phase: np.ndarray  # (N_freq,) radians by which to turn the second feed
    variance: np.ndarray  # (N_freq, 2) its part from noise, and the part from leakage and sky that channels share
    agreement: np.ndarray  # (N_freq, 3) weighted sums of data × prediction, of data², and of prediction²
    leakage: np.ndarray  # (N_freq, 2, N_ant) what to add to u and w, once the second feed has been turned


class _Quadratic(NamedTuple):
    """One χ², as a function of θ = (cos φ, sin φ, 1), with the leakage's modes at their best."""

    cost: np.ndarray  # (N_freq, 3, 3) so that χ² is θᵀ cost θ
    of_the_prior: np.ndarray  # (N_freq, 3, 3) the part of that which the prior on the modes gives
    modes: np.ndarray  # (N_freq, N_modes, 3) so that their best amplitudes are modes θ


def _marginalised(columns: np.ndarray, modes: np.ndarray, weight: np.ndarray) -> _Quadratic:
    """The residual is θ times the (N_freq, 3, N_groups) `columns`, less some `modes` with amplitudes of variance ½."""
    both = np.concatenate([columns, modes], axis=1)
    normal = ((both.conj() * weight[:, None]) @ both.swapaxes(1, 2)).real
    best = np.linalg.solve(normal[:, 3:, 3:] + np.eye(modes.shape[1]), normal[:, 3:, :3])
    return _Quadratic(normal[:, :3, :3] - normal[:, :3, 3:] @ best, best.swapaxes(1, 2) @ best, best)


def _terms(phase: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return θ, and its first and second derivatives."""
    cosine, sine, zero = np.cos(phase), np.sin(phase), np.zeros(len(phase))
    rows = [cosine, sine, zero + 1], [-sine, cosine, zero], [-cosine, -sine, zero]
    theta, slope, curve = (np.stack(row, axis=1) for row in rows)
    return theta, slope, curve


def _form(left: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("fi,fij,fj->f", left, matrix, right))


def _minimum(cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the phase at which θᵀ cost θ is least, and its second derivative there."""
    trials = _terms(_TRIAL_PHASES)[0]
    phase = _TRIAL_PHASES[((trials @ cost) * trials).sum(axis=2).argmin(axis=1)]
    reach = _TRIAL_PHASES[1] - _TRIAL_PHASES[0]
    for _ in range(_NEWTON_STEPS):
        theta, slope, curve = _terms(phase)
        curvature = np.maximum(2 * _form(slope, cost, slope) + 2 * _form(curve, cost, theta), 1e-12)
        phase = phase - np.clip(2 * _form(slope, cost, theta) / curvature, -reach, reach)
    return phase, curvature


def _excess(residual: np.ndarray, noise: np.ndarray, shape: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the (N_freq, 1) factor on `shape` by which the residuals' power exceeds the noise."""
    emphasis = shape * weight**2
    excess = (emphasis * (np.abs(residual) ** 2 - noise)).sum(axis=1, keepdims=True)
    return np.asarray(np.maximum(excess, 0) / np.maximum((emphasis * shape).sum(axis=1, keepdims=True), 1e-300))


def _shared_part(residual: np.ndarray, noise: np.ndarray, shape: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the (N_freq, N_groups) share of each residual's variance that is sky, and so does not average down.

    All the channels measure it together. One alone would take its own noise for some, or miss a faint Stokes V.
    """
    sky = shape * _excess(*(array.reshape(1, -1) for array in (residual, noise, shape, weight)))
    return np.asarray(sky / (sky + noise))


def _leakage_modes(fit: RedundancyFit, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Return the modes of leakage that redundancy hardly sees: its mean, and gradients of the size of its scatter.

    The results are their (N_freq, N_modes, 2, N_ant) u and w, and what they add to xy, as (N_freq, N_modes, N_groups).
    A complex amplitude n adds n times that to xy, and conj(n) times it to yx.
    """
    patterns = slope_patterns(groups)
    n_antennas = np.maximum(np.isfinite(fit.leakage_variance[:, 0]).sum(axis=1), 1)
    gradients = np.multiply.outer(np.sqrt(2 * fit.scatter / n_antennas), 0.5j * np.stack([patterns, -patterns], axis=1))
    mean = np.full((len(gradients), 1, *gradients.shape[2:]), _SHARED_LEAKAGE)
    modes = np.concatenate([mean, gradients], axis=1)
    leaders = groups.edges[:-1]
    on_baselines = modes[:, :, 0, groups.ant1[leaders]] + modes[:, :, 1, groups.ant2[leaders]]
    return modes, on_baselines * fit.parallel.mean(axis=1, keepdims=True)


def _unlike_stokes_i(values: np.ndarray, stokes_i: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return (N_freq, N_groups) values less all that a real multiple of Stokes I explains, as mean leakage would."""
    overlap, power = (
        (weight * stokes_i.conj() * other).real.sum(axis=1, keepdims=True) for other in (values, stokes_i)
    )
    return np.asarray(values - stokes_i * overlap / np.maximum(power, 1e-300))


def fit_phase(fit: RedundancyFit, groups: Groups, expected: ExpectedCrossHands | None) -> PhaseFit:
    """Fit each channel's phase to the groups' averages in `fit`, and to the `expected` cross-hands if there are any."""
    has_data = np.asarray((fit.precision > 0).all(axis=1))
    noise = (1 / np.where(has_data[:, None], fit.precision, 1)).sum(axis=1)
    xy, yx = fit.means[:, 0], fit.means[:, 1].conj()
    predicted = np.full(fit.means.shape, np.nan, complex) if expected is None else expected.vis
    is_predicted = has_data & np.isfinite(predicted).all(axis=1)
    predicted_xy, predicted_yx = np.where(is_predicted[:, None], predicted, 0).swapaxes(0, 1)
    modes, added = _leakage_modes(fit, groups)
    # Each of these has the difference and then the sum on its first axis.
    columns = np.array(
        [
            np.stack([xy - yx, 1j * (xy + yx), predicted_yx - predicted_xy], axis=1),
            np.stack([xy + yx, 1j * (xy - yx), -predicted_xy - predicted_yx], axis=1),
        ]
    )
    nuisance = np.array([2j * added, 2 * added])
    is_used = np.array([has_data, is_predicted])

    # The sky that a prediction lacks comes through the same complex beam, so it has the same share in the difference.
    # The residuals would understate that share, since a wrong phase can absorb it.
    predicted_power = (np.abs(columns[:, :, 2]) ** 2).sum(axis=2, keepdims=True)
    in_the_difference = predicted_power[0] / np.maximum(predicted_power[1], 1e-300)

    # At first, what is not known is taken to depend on a baseline's length as the parallel hands do.
    stokes_i = fit.parallel.mean(axis=1)
    shape = of_the_sky = usual_power(np.where(has_data, stokes_i, np.nan))
    power = _excess(np.hypot(np.abs(xy), np.abs(yx)), noise, shape, has_data / (noise + shape))
    unexplained = np.array([np.zeros_like(power), 2 * power])
    for _ in range(_ROUNDS):
        weights = is_used / (noise + unexplained * shape)
        parts = list(map(_marginalised, columns, nuisance, weights))
        phase, curvature = _minimum(parts[0].cost + parts[1].cost)
        theta, slope, _ = _terms(phase)
        amplitudes = np.array([np.einsum("fmi,fi->fm", part.modes, theta) for part in parts])
        residuals = np.einsum("hfig,fi->hfg", columns, theta) - np.einsum("hfmg,hfm->hfg", nuisance, amplitudes)
        if is_predicted.any():
            # A catalogue predicts the long baselines far better than the short ones, which see the diffuse sky.
            shape = usual_power(np.where(is_predicted, residuals[1], np.nan))
            weights = is_used / shape
        excesses = [
            _excess(residual, noise, shape, weight) for residual, weight in zip(residuals, weights, strict=True)
        ]
        unexplained = np.maximum.accumulate(excesses)  # the sum is never known better than the difference
        unexplained[0] = np.maximum(unexplained[0], np.minimum(in_the_difference, 1) * unexplained[1])

    from_leakage = np.minimum(2 * _form(slope, parts[0].of_the_prior + parts[1].of_the_prior, slope), curvature)
    # The noise of xy times that of yx adds to the error, except where a prediction takes the place of either.
    weights = is_used / (noise + unexplained * shape)
    noise_squared = 2 * (has_data * (1 - weights[1] / np.maximum(weights[0], 1e-300)) ** 2).sum(axis=1)
    information = weights * np.abs(np.einsum("hfig,fi->hfg", columns, slope)) ** 2
    of_sky = [_shared_part(residual, noise, shape, weight) for residual, weight in zip(residuals, weights, strict=True)]
    of_sky[0] = np.maximum(of_sky[0], 1 - 1 / (1 + np.minimum(in_the_difference, 1) * unexplained[1] * shape / noise))
    share = (information * of_sky).sum(axis=(0, 2)) / np.maximum(information.sum(axis=(0, 2)), 1e-300)
    from_the_sky = share * (curvature - from_leakage)
    own = curvature - from_leakage - from_the_sky + noise_squared
    shared = from_leakage + from_the_sky * np.maximum(has_data.sum(axis=1) / INDEPENDENT_GROUPS, 1)
    variance = np.stack([own, shared], axis=1) / curvature[:, None] ** 2

    measured_sum = np.einsum("fig,fi->fg", columns[1, :, :2], theta[:, :2])
    weight = is_predicted / (noise + 2 * power * of_the_sky)
    left = _excess(_unlike_stokes_i(measured_sum, stokes_i, weight), noise, of_the_sky, weight)
    weight = is_predicted / (noise + left * of_the_sky)
    measured_sum = _unlike_stokes_i(measured_sum, stokes_i, weight)
    predicted_sum = _unlike_stokes_i(predicted_xy + predicted_yx, stokes_i, weight)
    products = (measured_sum * predicted_sum.conj()).real, np.abs(measured_sum) ** 2 - noise, np.abs(predicted_sum) ** 2
    agreement = np.einsum("kfg,fg->fk", products, weight)
    like_stokes_u = amplitudes[1] if expected and expected.is_complete else 0
    leakage = np.einsum("fm,fmha->fha", like_stokes_u + 1j * amplitudes[0], modes)
    return PhaseFit(phase, np.where(has_data.any(axis=1, keepdims=True), variance, np.inf), agreement, leakage)
