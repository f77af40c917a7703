"""The sky of one feed at one time, when model visibilities say what each group should see."""

from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from corrcal.core.kernels.records import SkySlab
from corrcal.sky.field import Field

_SIMILAR_GROUPS = 7  # next to each other in length, whose power is averaged
_FEWEST_GROUPS = 4  # one more than fix an amplitude and two slopes, so that the model is put to some test


def covers(expected: np.ndarray) -> np.ndarray:
    """Return the channels in which (N_freq, N_groups) model visibilities have enough groups to calibrate against."""
    return np.asarray((~np.isnan(expected)).sum(axis=1) >= min(_FEWEST_GROUPS, expected.shape[1]))


def usual_power(expected: np.ndarray) -> np.ndarray:
    """Return the mean |V|² of the groups of about each one's length, or of all if none of those is modelled."""
    is_known = ~np.isnan(expected)
    power = np.nan_to_num(np.abs(expected) ** 2)
    nearby, share = (uniform_filter1d(values, _SIMILAR_GROUPS, mode="reflect") for values in (power, 1.0 * is_known))
    overall = power.sum(axis=1, keepdims=True) / np.maximum(is_known.sum(axis=1, keepdims=True), 1)
    has_neighbours = share > 0.5 / _SIMILAR_GROUPS
    return np.where(has_neighbours, nearby / np.where(has_neighbours, share, 1), overall).clip(1e-30)


class ModelledField(Field):
    """A `field` whose mean is the (N_freq, N_groups) `expected` visibilities, wherever those are not NaN.

    They are trusted to the sky's `flux_error`. A catalogue's bright sources keep their own terms in the covariance,
    and the catalogue and map stand in for what the model lacks.
    """

    def __init__(self, field: Field, expected: np.ndarray) -> None:
        vars(self).update(field.uncached())
        assert self._sky.flux_error is not None
        self._without_model = field
        self._expected = expected
        self._power_of_the_model = usual_power(expected)
        elsewhere = field.unknown_power if field.has_mean else self._power_of_the_model
        model_variance = self._sky.flux_error**2 * self._power_of_the_model
        self.unknown_power = np.where(np.isnan(expected), elsewhere, model_variance)

    @property
    def has_mean(self) -> bool:
        return True

    @property
    def can_test_the_map(self) -> bool:
        return False

    @cached_property
    def mean(self) -> np.ndarray:
        mean = self._without_model.mean
        assert mean is not None
        mean = mean.copy()
        mean[:, :, 0] = np.where(np.isnan(self._expected), mean[:, :, 0], self._expected)
        return mean

    def testable(self, channels: np.ndarray, precision: np.ndarray) -> np.ndarray:
        return precision if self._without_model.has_mean else precision * ~np.isnan(self._expected[channels])

    def slab(self, channels: np.ndarray, excess: np.ndarray) -> SkySlab:
        """Return the skies of these channels, as `Field.slab` does.

        The model does not say how a visibility changes with a baseline's offset, so that keeps its full variance.
        """
        slab = super().slab(channels, excess)
        shortfall = np.median(self._power_of_the_model[channels] / slab.diffuse_variance, axis=1)
        slab.modes[:, 1:] *= np.sqrt(np.maximum(shortfall, 1))[:, None, None]
        return slab
