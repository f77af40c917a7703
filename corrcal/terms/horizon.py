"""Weights that say what the sky looks like: no power beyond the horizon, and nearly redundant within it.

Each group's mean, and each baseline's departure from it, has a covariance across the band. That is its noise, plus its
own power spread evenly in delay out to the horizon. The second part has few modes, so it is applied through those.
"""

import numpy as np
from scipy.sparse import csr_array

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal.array.windows import quantile

BUFFER = 50e-9  # seconds past the horizon, for the spectra of the sky and the beam
_WIDTH_STEP = 1.08  # baselines whose horizons agree to this factor share one basis
_NOISY = 0.1  # of a channel's usual weight: a sample that has less is left out
_FAINTEST_MODE = 0.01  # of the noise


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

    def predicted(self, whitened: np.ndarray) -> np.ndarray:
        """Return the likeliest values within the horizon in every channel, before the noise's shape is applied."""
        flat = whitened.reshape(len(whitened), -1)
        values = np.zeros(flat.shape, np.complex64)
        for (rows, modes, _), predictor in zip(self._blocks, self._predictors, strict=True):
            values[:, rows] = predictor @ (modes.T @ flat[:, rows])
        return values.reshape(whitened.shape)

    def __call__(self, whitened: np.ndarray, power: float) -> np.ndarray:
        left = np.array(whitened.reshape(len(whitened), -1), np.complex64)
        for rows, modes, variance in self._blocks:
            columns = left.take(rows, axis=1).view(np.float32)
            left[:, rows] = (columns - modes * (1 - variance**-power) @ (modes.T @ columns)).view(np.complex64)
        return left.reshape(whitened.shape)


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


class RedundantWeights:
    """The inverse covariance of samples like `vis`."""

    def __init__(
        self, frequencies: np.ndarray, lengths: np.ndarray, groups: np.ndarray, vis: np.ndarray, weight: np.ndarray
    ) -> None:
        self._root_weight, shape = _root_weights(weight)
        _, firsts, self._groups = np.unique(groups, True, True)
        self._members = csr_array((np.ones(len(groups), np.float32), (self._groups, np.arange(len(groups)))))
        total = np.sqrt(self._summed(self._root_weight**2))[..., self._groups]
        self._share = self._root_weight / np.where(total > 0, total, np.inf)
        means, departures = self._split(vis * self._root_weight)
        self._of_means = _Whitening(frequencies, lengths[firsts], shape, means)
        # A baseline that is alone in its group has no departure, but is not missing.
        departures = np.where((departures == 0) & (self._root_weight > 0), 1e-9, departures)
        self._of_departures = _Whitening(frequencies, lengths, shape, departures)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        return np.reshape((self._members @ values.reshape(-1, values.shape[2]).T).T, (*values.shape[:2], -1))

    def _split(self, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = self._summed(whitened * self._share)
        return means, whitened - self._share * means.take(self._groups, axis=2)

    def __call__(self, vis: np.ndarray) -> np.ndarray:
        """The means are divided twice, so that the fit gains nothing by making the sky itself fainter."""
        means, departures = self._split(vis * self._root_weight)
        departures = self._of_departures(departures, 1)
        means = self._of_means(means, 2) - self._summed(departures * self._share)
        return np.asarray((departures + self._share * means.take(self._groups, axis=2)) * self._root_weight)

    def each_alone(self, vis: np.ndarray) -> np.ndarray:
        """Return the weight of each baseline's departure, as if it were the only one in its group to change."""
        return np.asarray(self._of_departures(vis * self._root_weight, 1) * (1 - self._share**2) * self._root_weight)
