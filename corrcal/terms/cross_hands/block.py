"""Measuring, in each channel of a block, how the second feed's gains must change to calibrate the cross-hands."""

import numpy as np
from scipy.sparse import csr_array

from corrcal.array.continuation import all_free_phases, free_part
from corrcal.array.delays import unit
from corrcal.array.groups import Groups
from corrcal.flags.cross_hands import impossible_samples
from corrcal.records.calibration import Solutions
from corrcal.records.samples import CrossSamples, ExpectedCrossHands, Samples
from corrcal.terms.cross_hands.model import on_groups, slope_patterns
from corrcal.terms.cross_hands.phase import INDEPENDENT_GROUPS, fit_phase
from corrcal.terms.cross_hands.redundancy import Calibrated, RedundancyFit, fit_redundancy
from corrcal.terms.cross_hands.solution import Solution
from corrcal.terms.cross_hands.steps import signature

_POWER_STEPS = 4
_LEAST_SLOPE_ERROR = 1e-3  # radians, even where XX and YY are exactly alike


def _parallel_means(gains: np.ndarray, parallel: list[Samples], groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N_freq, 2, N_groups) averages of xx and conj(yy), and the (N_freq, N_groups) weights of a product."""
    channels = np.arange(len(gains))
    (xx, of_xx), (yy, of_yy) = (
        groups.means(gains[:, feed], samples.vis, samples.variance, channels) for feed, samples in enumerate(parallel)
    )
    return np.stack([xx, yy.conj()], axis=1), of_xx * of_yy / np.maximum(of_xx + of_yy, 1e-300)


def _slopes_from_likeness(means: np.ndarray, weight: np.ndarray, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N_freq, N_ant) phase factors that make yy most like xx, and the (N_freq,) variance of their slopes.

    XX conj(YY) of baseline (a, b) has the phase ψ_b − ψ_a, however large the slopes are.
    So exp(iψ) is the leading eigenvector of the matrix of those products, which a few multiplications find.
    """
    n_antennas = len(groups.positions)
    # A baseline counts by its signal-to-noise. With the square of that, a few short groups would set the slopes.
    products = means[:, 0] * means[:, 1]
    products = unit(products) * np.sqrt(np.abs(products) * weight / groups.sizes)
    # Sorting the pairs into rows once lets every channel reuse one sparse matrix.
    pairs = np.concatenate([groups.ant2, groups.ant1]), np.concatenate([groups.ant1, groups.ant2])
    sources = np.concatenate([groups.index, groups.index + len(groups.sizes)])
    matrix = csr_array((sources + 1.0, pairs), (n_antennas, n_antennas))
    sources = matrix.data.astype(int) - 1
    turns = np.ones((len(means), n_antennas), complex)
    free = all_free_phases(groups)
    for channel in np.flatnonzero(products.any(axis=1)):
        matrix.data = np.concatenate([products[channel], products[channel].conj()])[sources]
        vector = np.zeros(n_antennas, complex)
        vector[groups.ant1[groups.edges[np.abs(products[channel]).argmax()]]] = 1
        for _ in range(_POWER_STEPS):
            vector = unit(matrix @ vector)
        turns[channel] = np.exp(1j * free_part(free, vector, np.bool_(False)))
    left = products * on_groups(turns, groups)
    sizes = np.abs(left).sum(axis=1)
    unlikeness = 2 * (1 - left.real.sum(axis=1) / np.maximum(sizes, 1e-300))  # the variance of the phases that are left
    return turns, unlikeness / (2 * INDEPENDENT_GROUPS) + _LEAST_SLOPE_ERROR**2


def _calibrated(cross: CrossSamples, gains: np.ndarray, means: np.ndarray, groups: Groups) -> Calibrated:
    """Divide the cross-hands by (N_freq, 2, N_ant) gains, which are zero where they are flagged."""
    products = gains[:, 0, [groups.ant1, groups.ant2]] * gains[:, 1, [groups.ant2, groups.ant1]].conj()
    weight = (products.real**2 + products.imag**2) / cross.variance
    vis = np.stack([cross.vis[:, 0], cross.vis[:, 1].conj()], axis=1) / np.where(weight > 0, products, np.inf)
    weight *= ~impossible_samples(vis, weight, np.abs(means[:, 0] * means[:, 1]), groups)
    return Calibrated(np.where(weight > 0, vis, 0), weight, means)


def _absorbed_share(fit: RedundancyFit, phase: np.ndarray, groups: Groups) -> np.ndarray:
    """Return the (N_freq, 2, N_ant) factors by which a feed's leakage d enters its own gain, when solved alone.

    Leakage adds d_a YX to the xx of a baseline whose first antenna is a. The part of that which is proportional to XX
    looks like a change of a's gain. That is all of it if one polarised source outshines the others.
    """
    turn = np.exp(1j * phase)[:, None, None]
    xy, yx = (fit.means * turn).swapaxes(0, 1)
    yx = yx.conj()
    weight = (fit.precision.mean(axis=1) / groups.sizes)[:, None]
    as_first = np.stack([yx, xy], axis=1) * fit.parallel.conj()
    as_second = np.stack([xy, yx], axis=1).conj() * fit.parallel
    shape = len(groups.sizes), len(groups.positions)
    first, second = (csr_array((np.ones(len(end)), (groups.index, end)), shape) for end in (groups.ant1, groups.ant2))

    def by_antenna(values: np.ndarray, baselines: csr_array) -> np.ndarray:
        return np.reshape((weight * values).reshape(-1, shape[0]) @ baselines, (len(phase), 2, -1))

    power = by_antenna(np.abs(fit.parallel) ** 2, first + second)
    return (by_antenna(as_first, first) + by_antenna(as_second, second)) / np.maximum(power, 1e-300)


@np.errstate(all="ignore")  # corrupt data overflow, and what is not finite is not recorded
def measure_cross_hands(
    block: Solutions,
    parallel: list[Samples],
    cross: CrossSamples,
    groups: Groups,
    expected: ExpectedCrossHands | None,
) -> None:
    """Fill in what the block shows of the cross-hands, and its leakage if it has room for that. The gains stay.

    `block` has one time, whose two feeds were solved from the `parallel` samples.
    The leakage is always fitted, since it would otherwise bias the slopes and the phase.
    """
    gains = block.unflagged_gains()[:, :, 0].transpose(1, 2, 0)
    has_both = np.asarray(gains.all(axis=1, keepdims=True))
    gains = gains * has_both
    means, weight = _parallel_means(gains, parallel, groups)
    turns, slope_prior = _slopes_from_likeness(means, weight, groups)
    gains[:, 1] *= turns
    means[:, 1] *= on_groups(turns, groups)

    redundancy = fit_redundancy(_calibrated(cross, gains, means, groups), groups, slope_prior)
    phase = fit_phase(redundancy, groups, expected)
    turns = np.exp(1j * (redundancy.slopes @ slope_patterns(groups) + phase.phase[:, None]))
    ratio = np.nan_to_num(turns * gains[:, 1] / gains[:, 0], nan=0, posinf=0, neginf=0)

    solution = block.of(Solution)
    solution.is_predicted[:] = expected is not None
    solution.feed_ratio[:, :, 0] = ratio.T
    solution.slope_variance[:, 0] = redundancy.slope_variance
    solution.cross_phase_variance[:, 0] = phase.variance
    solution.cross_agreement[:, 0] = phase.agreement
    solution.cross_signature[:, 0] = signature(redundancy, phase.phase, groups)
    if solution.feed_leakage.size:
        leakage = redundancy.leakage * np.exp(1j * phase.phase)[:, None, None] + phase.leakage
        leakage[:, 1] = leakage[:, 1].conj()
        solution.absorbed_share[:, :, 0] = _absorbed_share(redundancy, phase.phase, groups).transpose(2, 0, 1)
        solution.feed_leakage[:, :, 0] = leakage.transpose(2, 0, 1)
        solution.feed_leakage_error[:, :, 0] = np.sqrt(redundancy.leakage_variance).transpose(2, 0, 1)
