"""A whole term in one file: the receivers' own power, which it takes out of the autocorrelations."""

from dataclasses import dataclass

import numpy as np

from corrcal.records.arrays import BY_GAIN, array
from corrcal.support.settings import Panel, option
from corrcal.terms import interface
from corrcal.terms.solution import Correction, TermSolution


class Settings(Panel, title="Toy"):
    receivers: bool = option("Take the receivers' power out of the autocorrelations.", default=False)


class Subtraction(Correction):
    history = "The receivers' power is removed."

    def __init__(self, gains, solution):
        self.gains, self.solution = gains, solution

    def correct(self, integration):
        autos = np.flatnonzero(integration.first == integration.second)
        at_this_time = self.solution.receiver_power[:, :, self.gains.nearest_times[integration.time]]
        for feed, polarization in enumerate(self.gains.labels.polarizations):
            power = self.gains.for_the_data(at_this_time[..., feed], integration.channels).T
            integration.data[autos, :, integration.polarizations.index(polarization)] -= power[integration.first[autos]]


@dataclass(eq=False)
class Solution(TermSolution):
    receiver_power: np.ndarray = array(float, np.nan, *BY_GAIN)

    @classmethod
    def correction(cls, gains, polarizations):
        solution = gains.solution(cls)
        return solution and Subtraction(gains, solution)


class Term(interface.Term):
    solution = Solution

    @classmethod
    def for_run(cls, settings, products):
        return cls(settings) if settings.receivers else None

    def measure(self, data, block, solutions):
        for feed in range(len(data.beams)):
            autos = data.read(block.times[0], block.channels, feed, data.groups).autos.T
            solutions.of(Solution).receiver_power[:, :, 0, feed] = autos / np.abs(solutions.gains[:, :, 0, feed]) ** 2
