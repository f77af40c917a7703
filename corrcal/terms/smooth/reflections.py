"""Weighing whether each reflection that an autocorrelation shows is in the gain.

It may be true, it may be false, or it may be a ripple in the gain's amplitude alone.
Weak data cannot tell for one reflection, so the chances are also learned from all that have about its amplitude.
"""

import numpy as np
from scipy.special import softmax

from corrcal.terms.smooth.features import Feature, RowFit

_PRIOR_COUNTS = np.array([9.0, 0.05, 0.05])  # of the three kinds, before any is seen
_ALIKE = 0.7  # the difference in the logarithm of the amplitude, within which reflections are likely to be of one kind
_SURE = 0.98
_INSISTING = 6.0  # standard errors: reflections are diluted only if noise enters after the cables, which is rare


class Reflections:
    """The reflections of every antenna, each with its chances of being true, false, or in the amplitude alone."""

    def __init__(self, features: list[list[Feature]], n_channels: int) -> None:
        numbered = [(antenna, feature) for antenna, of_antenna in enumerate(features) for feature in of_antenna]
        self._features = [feature for _, feature in numbered if feature.kind == "reflection"]
        self._antennas = np.array([antenna for antenna, feature in numbered if feature.kind == "reflection"], int)
        self._values = np.array([feature.values for feature in self._features], complex).reshape(-1, n_channels)
        self._log_likelihoods = np.zeros((len(self._features), 3))
        self._measured = np.zeros((len(self._features), 2))  # each one's own factor, and its inverse variance
        self.factor = 1.0  # by which true reflections exceed those in the autocorrelations
        self._priors = np.tile(_PRIOR_COUNTS / _PRIOR_COUNTS.sum(), (len(self._features), 1))

    def _chances(self, which: np.ndarray | slice) -> np.ndarray:
        return np.asarray(softmax(self._log_likelihoods[which] + np.log(self._priors[which]), axis=1))

    def correction(self, antenna: int, fit: RowFit) -> np.ndarray:
        """Return the expected change of an antenna's log gain, from a fit that takes its reflections as true."""
        numbers = np.flatnonzero(self._antennas == antenna)
        changes = -self.factor * np.stack([self._values[numbers], 1j * self._values[numbers].imag], axis=1)
        weighted_changes = fit.weighted(changes)
        weighted, _ = fit.in_channels()
        correction = np.zeros(len(weighted), complex)
        # A strong false one would make its faint neighbours look false too, so it is taken out first.
        for place in np.argsort(-np.abs(self._values[numbers]).mean(axis=1)):
            scores = 2 * (changes[place].conj() @ weighted).real
            weights = 2 * (changes[place].conj() * weighted_changes[place]).real.sum(axis=1) + 1e-300
            self._log_likelihoods[numbers[place], 1:] = scores - weights / 2
            self._measured[numbers[place]] = self.factor * (1 - scores[0] / weights[0]), weights[0]
            chances = self._chances(numbers[[place]])[0, 1:]
            correction += chances @ changes[place]
            weighted = weighted - chances @ weighted_changes[place]
        return correction

    def learn(self) -> None:
        """Learn the array's factor, and the prior chances at each amplitude."""
        factors, weights = self._measured.T
        if len(factors):
            middle = float(np.quantile(factors, 0.5, weights=weights + 1e-300, method="inverted_cdf"))
            self.factor = middle if middle - 1 > max(_INSISTING / np.sqrt(weights.sum() + 1e-300), 0.02) else 1.0
        sizes = np.log(np.abs(self._values).mean(axis=1))
        centres = np.arange(sizes.min(initial=0), _ALIKE, _ALIKE / 2)
        nearness = np.exp(-((np.subtract.outer(sizes, centres) / _ALIKE) ** 2) / 2)
        for _ in range(30):
            counts = nearness @ (nearness.T @ self._chances(slice(None))) / nearness.sum(axis=1, keepdims=True)
            self._priors = counts + _PRIOR_COUNTS
            self._priors /= self._priors.sum(axis=1, keepdims=True)

    def likely(self, antenna: int) -> list[Feature]:
        """Return an antenna's reflections that are more likely true than not."""
        numbers = np.flatnonzero(self._antennas == antenna)
        return [
            self._features[number]._replace(values=self.factor * self._values[number])
            for number in numbers[self._chances(numbers)[:, 0] > 0.5]
        ]

    def has_a_false_one(self, antenna: int) -> bool:
        return bool((self._chances(self._antennas == antenna)[:, 1] > _SURE).any())
