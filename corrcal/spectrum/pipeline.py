"""The analysis from end to end: the only place that puts its steps in order."""

import numpy as np
import pandas as pd

from corrcal.errors import InputError
from corrcal.records.spectra import Spectra
from corrcal.spectrum import probes
from corrcal.spectrum.cylindrical import cylindrical_average
from corrcal.spectrum.delay_spectra import to_delay, without_foregrounds
from corrcal.spectrum.fringe_rates import keep_main_lobe, notch_zero_fringe_rate
from corrcal.spectrum.inpainting import inpaint
from corrcal.spectrum.redundant import average_redundant
from corrcal.spectrum.settings import Settings
from corrcal.spectrum.spherical import DelaySpectra, pair_weights, spherical_average
from corrcal.spectrum.stacking import Stacked, Sums
from corrcal.spectrum.survey import Survey, matched


def filtered_in_time(stacked: Stacked, survey: Survey, settings: Settings) -> Stacked:
    """Return the stack after the filters in fringe rate that the settings ask for."""
    if settings.notch:
        stacked = notch_zero_fringe_rate(stacked, survey)
    return keep_main_lobe(stacked, survey) if settings.fringe_rate_filter else stacked


class Analysis:
    """Takes in calibrated spectra, and gives the power of all so far. It is normalised for a signal of this `shape`."""

    def __init__(self, survey: Survey, shape: probes.Shape = np.ones_like) -> None:
        self.survey = survey
        self.sums = Sums(survey)
        self.shape = shape
        self._rng = np.random.default_rng(22)
        self.signal_probes = probes.draw_signal_probes(survey, shape, self._rng)
        self.excess = probes.excess_by_chance(self.signal_probes, survey, shape)
        self._last_half: dict[tuple[int, int], int] = {}  # by step of sidereal time and feed: the nights take turns

    def add(self, spectra: Spectra) -> None:
        """Average one time's redundant baselines, inpaint their gaps, and add them to the stack."""
        survey = self.survey
        place = survey.bins.place_of(spectra.lst)
        if place is None:
            raise InputError(
                "the nights of a stack must repeat the first one's sidereal times, and this one does not: "
                "simulate them together with `each_night`"
            )
        feed = survey.polarizations.index(spectra.polarization)
        half = self._last_half[place.step, feed] = 1 - self._last_half.get((place.step, feed), 1)
        groups, is_reversed = (of_groups[spectra.groups] for of_groups in matched(survey.vectors, spectra.vectors))
        vis = np.where(is_reversed[:, None], spectra.vis.conj(), spectra.vis)
        vis *= np.exp(-2j * np.pi * place.late * survey.fringe_rates)[groups]
        # This much of the signal at the bin's own time is in an integration that lies to one side of it.
        coherence = np.exp(-survey.decorrelation * place.late**2)
        for average in average_redundant(groups[groups >= 0], vis[groups >= 0], spectra.variance[groups >= 0]):
            group = average.group
            streams = probes.with_probes(average, coherence[group] * self.signal_probes[place.bin, group], self._rng)
            streams = inpaint(streams, average, survey.frequencies, survey.horizons[group])
            self.sums.add((place.bin, feed, group), half, streams, average.weight)

    def in_delay(self, settings: Settings) -> DelaySpectra:
        """Return the stack in delay, after these filters and without its foregrounds."""
        survey = self.survey
        stacked = filtered_in_time(self.sums.mean(), survey, settings)
        values = to_delay(without_foregrounds(stacked.streams, survey), survey)
        return DelaySpectra(survey, values, pair_weights(values, stacked.weights), self.shape, self.excess)

    def _with_the_wedge(self, spectra: DelaySpectra) -> DelaySpectra:
        """Return the spectra with the foregrounds back, in the delays from which subtracting them took most signal."""
        survey = self.survey
        whole = to_delay(filtered_in_time(self.sums.mean(), survey, survey.settings).streams, survey)
        after, before = (
            (np.abs(one[..., probes.SIGNAL, :]) ** 2).sum(axis=(0, 1, 3)) for one in (spectra.values, whole)
        )
        np.copyto(whole, spectra.values, where=(after > before / 2)[:, None])
        return spectra._replace(values=whole)

    def power(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the spherical and the cylindrical power spectrum. Refuse data that leave neither."""
        if not self.survey.is_beyond.any():
            raise InputError(
                "there is no power spectrum: the channels are too wide to reach a delay beyond the horizon and its "
                "buffer. Lower --horizon-buffer-ns, or use narrower channels"
            )
        spectra = self.in_delay(self.survey.settings)
        if not spectra.weights.any():
            raise InputError(
                "there is no power spectrum: no baseline has two neighbouring times in which over half of the band is "
                "unflagged. Choose a cleaner range of --channels"
            )
        spherical = spherical_average(spectra)
        if not len(spherical):
            raise InputError(
                "there is no power spectrum: the filters leave under 5% of the signal at every k. A notch needs the "
                "sky to fringe, so give more hours of sidereal time or leave it out. A narrow band needs widening"
            )
        return spherical, cylindrical_average(self._with_the_wedge(spectra))
