"""The analysis from end to end: the only place that puts its steps in order."""

from typing import Any

import numpy as np
import pandas as pd

from corrcal.errors import InputError
from corrcal_validation.analysis import probes
from corrcal_validation.analysis.calibration import apply_gains
from corrcal_validation.analysis.delay_spectra import to_delay, without_foregrounds
from corrcal_validation.analysis.inpainting import inpaint
from corrcal_validation.analysis.notch import notch_zero_fringe_rate
from corrcal_validation.analysis.redundant import average_redundant
from corrcal_validation.analysis.spherical import spherical_average
from corrcal_validation.analysis.stacking import Stacked, Sums
from corrcal_validation.analysis.survey import survey_of
from corrcal_validation.simulation.truth import Truth


class Stack:
    """Takes calibrated nights one at a time, and gives the power spectrum of all so far.

    `first` is any one of the nights, which says what they have in common. Memory does not grow with their number.
    The estimate is normalised for a signal whose P(k) is proportional to k^`signal_index`.
    """

    def __init__(self, first: Truth, signal_index: float = 0.0) -> None:
        self._signal_index = signal_index
        self.survey = survey_of(first)
        self._frequencies = first.frequencies
        self._rng = np.random.default_rng(22)
        self._signal_probes = probes.draw_signal_probes(self.survey, signal_index, self._rng)
        self.excess = probes.excess_by_chance(self._signal_probes, self.survey, signal_index)
        self._sums = Sums(self.survey, probes.N_STREAMS)

    def add(self, uvcal: Any, truth: Truth) -> None:
        """Apply a method's gains to the noisy data in `truth`, and add them to the stack."""
        survey = self.survey
        if not np.array_equal(truth.frequencies, self._frequencies):
            raise InputError("the nights of a stack must have the same channels")
        for integration in apply_gains(uvcal, truth, survey):
            for average in average_redundant(integration):
                streams = probes.with_probes(average, self._signal_probes[integration.time, average.group], self._rng)
                streams = inpaint(streams, average, survey.frequencies, survey.horizons[average.group])
                self._sums.add(integration.time, integration.feed, average.group, streams, average.weight)

    def mean(self) -> Stacked:
        """Return the stacked visibilities, beside their probes."""
        return self._sums.mean()

    def power(self, notch: bool = False, signal_power: float = 0.0) -> pd.DataFrame:
        """Return the table that `spherical_power` describes, for the nights so far."""
        stacked = self.mean()
        if notch:
            stacked = notch_zero_fringe_rate(stacked, self.survey.seconds)
        spectra = to_delay(without_foregrounds(stacked.streams, self.survey), self.survey)
        return spherical_average(spectra, stacked.weights, self.excess, self.survey, signal_power, self._signal_index)


def spherical_power(
    uvcal: Any, truth: Truth, notch: bool = False, signal_power: float = 0.0, signal_index: float = 0.0
) -> pd.DataFrame:
    """Return Δ²(k) beyond the horizon, as measured from the noisy data of `truth` with a method's gains.

    The data may hold several nights, and `notch` removes zero fringe rate.
    There is a row for each `k` in h/Mpc, with these columns in mK²: `measured`, its `error` from the noise, the true
    `signal`, and the `sample_error` by which one sky's signal differs from that.
    The last two are for `signal_power` and `signal_index`, which are those of the simulation. Gaps mix neighbouring k,
    so the normalisation assumes that index too. Nothing that is measured depends on the power.
    """
    stack = Stack(truth, signal_index)
    stack.add(uvcal, truth)
    return stack.power(notch, signal_power)
