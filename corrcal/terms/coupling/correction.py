"""Taking the coupling and the crosstalk out of data that have been divided by their gains."""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from corrcal.array.groups import Groups
from corrcal.records.matching import SAME_TIME, nearest
from corrcal.records.products import FEEDS_OF_CROSS_HANDS
from corrcal.terms.coupling.model import CouplingModel, unmixed
from corrcal.terms.solution import Correction, GainFile, Integration

KEYWORD = "COUPLING"  # marks gains whose coupling is in their quality file
_MOST_MISSING = 0.5  # of an integration's baselines: with fewer, the correction is too incomplete to go unremarked


def decoupled(
    models: list[CouplingModel], frequencies: np.ndarray, groups: Groups, vis: np.ndarray, autos: np.ndarray
) -> np.ndarray:
    """Return one feed's (N_freq, N_bl) calibrated samples without the coupling of its models. NaN marks a flag."""
    matrices = np.full((*autos.shape, autos.shape[1]), np.nan, complex)
    matrices[:, groups.ant1, groups.ant2], matrices[:, groups.ant2, groups.ant1] = vis, vis.conj()
    np.einsum("faa->fa", matrices)[:] = autos
    for model in models:
        inside = model.channels(frequencies) >= 0
        if inside.any():
            cleaner = model.without_additions(frequencies[inside], matrices[inside])
            inverse = model.inverse(frequencies[inside])
            matrices[inside] = np.where(
                np.isnan(cleaner), np.nan, unmixed(cleaner, inverse, inverse, model.separations)
            )
    return matrices[:, groups.ant1, groups.ant2]


class Missing(Correction):
    """Stands in for a coupling that was solved, but that did not come with the gains."""

    def warnings(self, counts: Counter[str]) -> Iterator[str]:
        yield (
            "these gains were solved with --coupling, but their quality file, which holds it, is not beside them. "
            "Coupling and crosstalk stay in the data. To remove them, apply the gain file as CorrCal wrote it"
        )


class Decoupling(Correction):
    """The autocorrelations stay as they are, so that they still give the noise."""

    history = "Mutual coupling and crosstalk are removed from the cross-correlations, where they were solved."
    needs_whole_integrations = True

    def __init__(self, gains: GainFile, models: list[CouplingModel], corrects_gains: bool = False) -> None:
        """With `corrects_gains`, the data's own gains still hold the coupling that these models took from theirs."""
        self._corrects_gains = corrects_gains
        self._n_samples = self._n_outside = 0  # unflagged ones, and those of them that no model covers
        self._gains = gains
        self._models = models
        self._lacks_data = False
        self._inverse = lru_cache(4)(self._inverse_of)

    @staticmethod
    def _inverse_of(model: CouplingModel, frequencies: bytes) -> np.ndarray:
        return model.inverse(np.frombuffer(frequencies))

    def _at_this_time(self, integration: Integration) -> list[CouplingModel]:
        date = self._gains.labels.times[self._gains.nearest_times[integration.time]]
        distances = [np.abs(np.clip(date, *model.span) - date) for model in self._models]
        # The gains of another span were not corrected for these models.
        return [model for model, days in zip(self._models, distances, strict=True) if days < SAME_TIME]

    def _matrices(self, integration: Integration, product: int, places: np.ndarray, n: int) -> np.ndarray:
        """Return one product as (N_freq, N_ant, N_ant), with NaN for a flag. `places` has each row's two antennas."""
        matrices = np.full((len(integration.channels), n + 1, n + 1), np.nan, complex)  # the last is for strangers
        mirrored = {feeds[::-1]: number for number, feeds in FEEDS_OF_CROSS_HANDS.items()}
        other = mirrored.get(FEEDS_OF_CROSS_HANDS.get(product, (0, 0)), product)
        for number, ends, sign in ((other, places[::-1], -1), (product, places, 1)):
            if number in integration.polarizations:
                plane = integration.polarizations.index(number)
                vis = np.where(integration.flags[..., plane], np.nan, integration.data[..., plane]).T
                matrices[:, *ends] = vis if sign > 0 else vis.conj()
        return matrices[:, :n, :n]

    def _correct_band(
        self, integration: Integration, left: CouplingModel, right: CouplingModel, product: int
    ) -> np.ndarray:
        """Return the (N_rows, N_freq) change of one product, whose two feeds have these models."""
        gains = self._gains
        own_channels = gains.own_channels[integration.channels]
        frequencies = gains.labels.frequencies[own_channels]
        inside = own_channels >= 0
        for model in (left, right):
            inside &= model.channels(frequencies) >= 0
        change = np.zeros(integration.data.shape[:2], complex)
        if not inside.any():
            return change
        of_data = np.where(gains.own_antennas >= 0, gains.labels.antenna_numbers[gains.own_antennas], -1)
        places = nearest(left.antenna_numbers, of_data, 0)[np.array([integration.first, integration.second])]
        before = self._matrices(integration, product, places, len(left.distances))[inside]
        cleaner = before
        if self._corrects_gains:
            first, second = (np.exp(model.absorbed[model.channels(frequencies[inside])]) for model in (left, right))
            cleaner = before / (first[:, :, None] * second[:, None].conj())
        if left is right:
            self._lacks_data |= bool(np.isfinite(before).any() and np.isnan(np.einsum("faa->fa", before)).all())
            cleaner = left.without_additions(frequencies[inside], cleaner)
        self._lacks_data |= len(integration.first) < _MOST_MISSING * len(left.distances) ** 2 / 2
        inverses = (self._inverse(model, frequencies[inside].tobytes()) for model in (left, right))
        after = unmixed(cleaner, next(inverses), next(inverses), left.separations)
        is_ours = (places >= 0).all(axis=0) & (places[0] != places[1])
        change[:, inside] = np.where(np.isnan(cleaner), 0, after - before)[:, *places].T * is_ours[:, None]
        return change

    @np.errstate(all="ignore")  # NaN marks the flags
    def correct(self, integration: Integration) -> None:
        if (integration.first == integration.second).all():
            return
        models = self._at_this_time(integration)
        change = np.zeros(integration.data.shape, complex)
        for plane, product in enumerate(integration.polarizations):
            first, second = (self._gains.own_jones(feed) for feed in FEEDS_OF_CROSS_HANDS.get(product, (product,) * 2))
            for left in (model for model in models if model.polarization == first):
                for right in (model for model in models if model.polarization == second):
                    change[..., plane] += self._correct_band(integration, left, right, product)
        integration.data += change
        if self._corrects_gains:
            is_cross = ~integration.flags & (integration.first != integration.second)[:, None, None]
            self._n_samples += int(is_cross.sum())
            self._n_outside += int((is_cross & (change == 0)).sum())

    def warnings(self, counts: Counter[str]) -> Iterator[str]:
        if self._n_outside:
            yield (
                f"the other night's coupling does not cover {self._n_outside / self._n_samples:.1%} of the unflagged "
                "samples, which keep theirs. Give a night that has these antennas, feeds and channels"
            )
        if self._lacks_data:
            yield (
                "these data lack their autocorrelations or most of their baselines, so the coupling is removed only in "
                "part. Apply the gains to the whole file, and select from it afterwards"
            )
