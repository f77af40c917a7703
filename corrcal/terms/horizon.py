"""Weights that say what the sky looks like: no power beyond the horizon, and nearly redundant within it.

Each group's mean, and each baseline's departure from it, has a covariance across the band. That is its noise, plus its
own power spread evenly in delay out to the horizon. The second part has few modes, so it is applied through those.
"""

import numpy as np

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.array.windows import quantile
from corrcal.core.kernels.jit import kernel

BUFFER = 50e-9  # seconds past the horizon, for the spectra of the sky and the beam
_WIDTH_STEP = 1.08  # baselines whose horizons agree to this factor share one basis
_NOISY = 0.1  # of a channel's usual weight: a sample that has less is left out
_FAINTEST_MODE = 0.01  # of the noise
_SIGNAL_DELAYS = 150e-9, 400e-9  # seconds past the horizon, between which the steady signal is measured


class _Whitening:
    """Divides (N_freq, N_times, N_rows) samples of unit noise by a power of their covariance."""

    def __init__(self, frequencies: np.ndarray, lengths: np.ndarray, shape: np.ndarray, whitened: np.ndarray) -> None:
        """`shape` is the root of the noise's weight across the band. A missing sample is zero in `whitened`."""
        known = whitened.reshape(len(frequencies), -1).T != 0
        power = np.maximum((np.abs(whitened) ** 2).mean(axis=0).ravel() - 1, 0)
        steps = np.tile(np.ceil(np.log(lengths / SPEED_OF_LIGHT + BUFFER) / np.log(_WIDTH_STEP)), whitened.shape[1])
        self._blocks = []  # some rows, their modes, and the variance of each
        self._predictors = []  # for each of those blocks, what its modes are in every channel
        self.n_modes = 0.0  # that the sky takes from the noise, in all the rows
        for step in np.unique(steps[known.any(axis=1)]):
            alike = np.flatnonzero((steps == step) & known.any(axis=1))
            kernel = np.sinc(2 * _WIDTH_STEP**step * np.subtract.outer(frequencies, frequencies))
            values, vectors = np.linalg.eigh(kernel * power[alike].mean())
            basis = vectors[:, values > _FAINTEST_MODE] * np.sqrt(values[values > _FAINTEST_MODE])
            _, firsts, pattern = np.unique(np.packbits(known[alike], axis=1), True, True, axis=0)
            for number, first in enumerate(alike[firsts]):
                modes, sizes, mixing = np.linalg.svd(basis * (known[first] * shape)[:, None], full_matrices=False)
                self._blocks.append((alike[pattern == number], modes.astype("f4"), (1 + sizes**2).astype("f4")))
                self._predictors.append((basis @ mixing.T * sizes / (1 + sizes**2)).astype("f4"))
                self.n_modes += np.sum(pattern == number) * np.sum(1 - (1 + sizes**2) ** -2.0)
        self._by_block = np.concatenate([*(rows for rows, _, _ in self._blocks), np.flatnonzero(~known.any(axis=1))])
        self._back = np.argsort(self._by_block)

    def predicted(self, whitened: np.ndarray) -> np.ndarray:
        """Return the likeliest values within the horizon in every channel, before the noise's shape is applied."""
        flat = whitened.reshape(len(whitened), -1)
        values = np.zeros(flat.shape, np.complex64)
        for (rows, modes, _), predictor in zip(self._blocks, self._predictors, strict=True):
            values[:, rows] = predictor @ (modes.T @ flat[:, rows])
        return values.reshape(whitened.shape)

    def __call__(self, whitened: np.ndarray, power: float) -> np.ndarray:
        left = whitened.reshape(len(whitened), -1).astype(np.complex64, copy=False).take(self._by_block, axis=1)
        start = 0
        for rows, modes, variance in self._blocks:
            columns = left[:, start : start + len(rows)].view(np.float32)
            columns -= modes * (1 - variance**-power) @ (modes.T @ columns)
            start += len(rows)
        return left.take(self._back, axis=1).reshape(whitened.shape)


def _root_weights(weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Describe (N_freq, N_times, N_bl) weights as one spectrum times a factor for each row.

    Return the roots of those weights, which are zero for a sample that is left out, and of that spectrum.
    """
    rows = np.where(weight > 0, weight, np.nan).reshape(len(weight), -1).T
    spectrum = np.nan_to_num(quantile((rows / quantile(rows)[:, None]).T))
    model = np.outer(np.nan_to_num(quantile(rows / np.where(spectrum > 0, spectrum, np.nan))), spectrum)
    return np.sqrt(model * (rows > _NOISY * model)).T.reshape(weight.shape).astype("f4", order="C"), np.sqrt(spectrum)


class BeyondHorizon:
    """What lies beyond the horizon in each baseline by itself. Samples are (N_freq, N_times, N_bl)."""

    def __init__(self, frequencies: np.ndarray, lengths: np.ndarray, vis: np.ndarray, weight: np.ndarray) -> None:
        self.root_weight, shape = _root_weights(weight)
        self._whitening = _Whitening(frequencies, lengths, shape, vis * self.root_weight)
        self._shape = shape
        self.degrees_of_freedom = np.count_nonzero(self.root_weight) - self._whitening.n_modes

    def residuals(self, vis: np.ndarray) -> np.ndarray:
        """Return what lies beyond the horizon, in units of the noise."""
        return self._whitening(vis * self.root_weight, 1)

    def within(self, vis: np.ndarray) -> np.ndarray:
        """Return the samples less what lies beyond the horizon. Those without weight stay as they are."""
        return np.asarray(vis - self.residuals(vis) / np.where(self.root_weight > 0, self.root_weight, np.inf))

    def inpainted(self, vis: np.ndarray) -> np.ndarray:
        """Return the samples with each one that has no weight replaced by what lies within the horizon there."""
        level = (self.root_weight / np.where(self._shape > 0, self._shape, np.inf)[:, None, None]).max(axis=0)
        filled = self._whitening.predicted(vis * self.root_weight) / np.where(level > 0, level, np.inf)
        return np.where(self.root_weight > 0, vis, filled)

    def chi2(self, vis: np.ndarray) -> float:
        """Return the χ²/DoF of what lies beyond the horizon."""
        return float((np.abs(self.residuals(vis)) ** 2).sum(dtype=float) / max(self.degrees_of_freedom, 1))


@kernel
def _split(vis: np.ndarray, scale: np.ndarray, share: np.ndarray, groups: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Add each group's Σ share · scale · vis to `means`, and return scale · vis less each baseline's share of that."""
    departures = np.empty(vis.shape, np.complex64)
    for row in np.ndindex(vis.shape[:2]):
        left, of_groups, shares = departures[row], means[row], share[row]
        for baseline, group in enumerate(groups):
            left[baseline] = vis[row][baseline] * scale[row][baseline]
            of_groups[group] += left[baseline] * shares[baseline]
        for baseline, group in enumerate(groups):
            left[baseline] -= of_groups[group] * shares[baseline]
    return departures


@kernel
def _join(departures: np.ndarray, scale: np.ndarray, share: np.ndarray, groups: np.ndarray, means: np.ndarray) -> None:
    """Apply the adjoint of `_split`, in place."""
    for row in np.ndindex(departures.shape[:2]):
        left, of_groups, shares = departures[row], means[row], share[row]
        for baseline, group in enumerate(groups):
            of_groups[group] -= left[baseline] * shares[baseline]
        for baseline, group in enumerate(groups):
            left[baseline] = (left[baseline] + of_groups[group] * shares[baseline]) * scale[row][baseline]


def _signal_power(frequencies: np.ndarray, lengths: np.ndarray, steady: np.ndarray) -> np.ndarray:
    """Return the power just beyond each horizon, over the noise's, in the (N_freq, N_groups) steady means.

    The 21 cm signal is redundant, and is steady for a while. So are the coupled autocorrelations, but those are real.
    The imaginary part therefore shows how much of the real part the coupling must leave alone.
    """
    window = np.hanning(len(frequencies) + 2)[1:-1, None] * (steady != 0)
    past = np.arange(*_SIGNAL_DELAYS, 0.5 / np.ptp(frequencies))
    centred = window * steady.imag * np.exp(2j * np.pi * np.outer(frequencies, lengths / SPEED_OF_LIGHT))
    power = np.abs(np.exp(2j * np.pi * np.outer(past, frequencies)) @ centred) ** 2
    return np.asarray(2 * power.mean(axis=0) / np.maximum((window**2).sum(axis=0), 1e-30))


class RedundantWeights:
    """The inverse covariance of samples like `vis`."""

    def __init__(
        self, frequencies: np.ndarray, lengths: np.ndarray, groups: np.ndarray, vis: np.ndarray, weight: np.ndarray
    ) -> None:
        self._root_weight, shape = _root_weights(weight)
        _, firsts, self._groups = np.unique(groups, True, True)
        self._shape_of_means = *vis.shape[:2], len(firsts)
        self._share = self._root_weight
        of_means = np.sqrt(self._split(np.ones_like(vis))[0].real)
        self._share = self._root_weight / np.where(of_means > 0, of_means, np.inf).take(self._groups, axis=2)
        means, departures = self._split(vis)
        self._of_means = _Whitening(frequencies, lengths[firsts], shape, means)
        self._steady = of_means / np.maximum(np.linalg.norm(of_means, axis=1, keepdims=True), 1e-30)
        steady = (self._steady * self._of_means(means, 1)).sum(axis=1)
        # It is divided out twice: lost signal makes an upper limit false, and leftover coupling only makes it weak.
        self._of_signal = 1 - np.maximum(_signal_power(frequencies, lengths[firsts], steady), 1).astype("f4") ** -2
        # A baseline that is alone in its group has no departure, but is not missing.
        departures = np.where((departures == 0) & (self._root_weight > 0), 1e-9, departures)
        self._of_departures = _Whitening(frequencies, lengths, shape, departures)

    def _split(self, vis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the groups' means and the baselines' departures, in units of their noise."""
        means = np.zeros(self._shape_of_means, np.complex64)
        return means, _split(np.ascontiguousarray(vis, "c8"), self._root_weight, self._share, self._groups, means)

    def __call__(self, vis: np.ndarray) -> np.ndarray:
        """The means are divided twice, so that the fit gains nothing by making the sky itself fainter."""
        means, departures = self._split(vis)
        departures = self._of_departures(departures, 1)
        means = self._of_means(means, 1)
        means -= self._steady * (self._of_signal * (self._steady * means).sum(axis=1, keepdims=True))
        _join(departures, self._root_weight, self._share, self._groups, self._of_means(means, 1))
        return departures

    def each_alone(self, vis: np.ndarray) -> np.ndarray:
        """Return the weight of each baseline's departure, as if it were the only one in its group to change."""
        return np.asarray(self._of_departures(vis * self._root_weight, 1) * (1 - self._share**2) * self._root_weight)
