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
    """A sum of calibrated nights, which gives the spherical power spectrum of all that have been added.

    It keeps only sums at each sidereal time, so a hundred nights take the memory of one. ``spherical_power`` describes
    the analysis and its limits.

    Parameters
    ----------
    first : Truth
        Any one of the nights, which gives the array, the channels and the sidereal times that they share. It is not
        added to the stack. It needs at least 16 channels, all below 1,420 MHz, and two times.
    signal_index : float, optional
        The estimate is normalised for a signal whose P(k) is proportional to k to this power. Give the simulation's.

    Examples
    --------
    >>> from corrcal_validation import Simulation, Stack, each_night, true_gains
    >>> simulation = Simulation(layout="hex:7", channels=64, bandwidth_mhz=25.0, times=2, diffuse_peak=0.0)
    >>> stack = None
    >>> errors = []
    >>> for night in each_night(simulation, nights=4):
    ...     stack = stack or Stack(night)
    ...     calibrate = true_gains(night)  # or any other method
    ...     stack.add(calibrate(night.uvdata, night.catalog, night.beam), night)
    ...     errors.append(stack.power().error.median())
    >>> bool(errors[3] < errors[0] / 2)  # the noise integrates down
    True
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
        """Calibrate a night's noisy data, average its redundant baselines, inpaint its gaps, and add it to the stack.

        Parameters
        ----------
        uvcal : pyuvdata.UVCal
            A method's gains, for each of the night's antennas, channels, times and feeds.
        truth : Truth
            One or more nights, with the channels and sidereal times of the first.

        Examples
        --------
        >>> from corrcal_validation import Stack, simulate, true_gains
        >>> night = simulate(layout="hex:7", channels=32, times=2, diffuse_peak=0.0)
        >>> stack = Stack(night)
        >>> stack.add(true_gains(night)(night.uvdata, night.catalog, night.beam), night)
        >>> bool(stack.mean().weights.all())
        True
        """
        survey = self.survey
        if not np.array_equal(truth.frequencies, self._frequencies):
            raise InputError("this night's channels differ from the first one's: give it a stack of its own")
        for integration in apply_gains(uvcal, truth, survey):
            for average in average_redundant(integration):
                streams = probes.with_probes(average, self._signal_probes[integration.time, average.group], self._rng)
                streams = inpaint(streams, average, survey.frequencies, survey.horizons[average.group])
                self._sums.add(integration.time, integration.feed, average.group, streams, average.weight)

    def mean(self) -> Stacked:
        """Return the visibilities averaged over nights and redundant baselines, beside their probes.

        Returns
        -------
        Stacked
            A named tuple. Its ``streams`` are in Jy, and are shaped (N_times, N_feeds, N_groups, 65, N_freq). The 65
            are the data, 32 probes of the signal and 32 of the noise. Its ``weights`` are inverse variances in 1/Jy²,
            shaped (N_times, N_feeds, N_groups), and are zero where there are no data.

        Examples
        --------
        >>> from corrcal_validation import Stack, simulate
        >>> night = simulate(layout="hex:7", channels=32, times=2, diffuse_peak=0.0)
        >>> Stack(night).mean().streams.shape
        (2, 1, 9, 65, 32)
        """
        return self._sums.mean()

    def power(self, notch: bool = False, signal_power: float = 0.0) -> pd.DataFrame:
        """Return the spherical power spectrum of the nights so far. More nights may be added afterwards.

        Parameters
        ----------
        notch : bool, optional
            Whether to remove what does not change with time, such as crosstalk. That needs four times.
        signal_power : float, optional
            The simulation's P(k) at 0.2 h/Mpc, in mK² (Mpc/h)³. It sets only ``signal`` and ``sample_error``.

        Returns
        -------
        pandas.DataFrame
            A row for each shell, with the columns that ``spherical_power`` describes.

        Examples
        --------
        >>> from corrcal_validation import Stack, simulate, true_gains
        >>> night = simulate(layout="hex:7", channels=32, times=2, diffuse_peak=0.0)
        >>> stack = Stack(night)
        >>> stack.add(true_gains(night)(night.uvdata, night.catalog, night.beam), night)
        >>> list(stack.power().columns)
        ['k', 'measured', 'error', 'signal', 'sample_error']
        """
        stacked = self.mean()
        if notch:
            stacked = notch_zero_fringe_rate(stacked, self.survey.seconds)
        spectra = to_delay(without_foregrounds(stacked.streams, self.survey), self.survey)
        return spherical_average(spectra, stacked.weights, self.excess, self.survey, signal_power, self._signal_index)


def spherical_power(
    uvcal: Any, truth: Truth, notch: bool = False, signal_power: float = 0.0, signal_index: float = 0.0
) -> pd.DataFrame:
    """Measure Δ²(k) = k³P(k)/2π² beyond the horizon, from noisy data and a method's gains.

    The gains are applied without any alignment, so an error in the flux scale stays in the result. Redundant baselines
    under 31 m are averaged, their gaps are inpainted, and the nights are stacked. The smooth foregrounds are then
    subtracted, and each even time is multiplied in delay by the next, whose noise is independent. The products are
    averaged in shells of k that start 150 ns beyond each baseline's horizon.

    Probes of the signal and of the noise pass through those steps beside the data. They give the share of the signal
    that is lost, which is corrected, and both errors.

    Parameters
    ----------
    uvcal : pyuvdata.UVCal
        A method's gains, for each of the data's antennas, channels, times and feeds.
    truth : Truth
        The simulated observation, which may hold several nights. It needs at least 16 channels, all below 1,420 MHz,
        and two sidereal times.
    notch : bool, optional
        Whether to remove fringe rates under 0.025 mHz, which takes out crosstalk and much of the coupling. That needs
        four times, and an observation long enough for the sky to fringe.
    signal_power : float, optional
        The simulation's P(k) at 0.2 h/Mpc, in mK² (Mpc/h)³. Nothing that is measured depends on it.
    signal_index : float, optional
        The simulation's power of k in P(k). Gaps mix neighbouring k, so the normalisation assumes it too: with 10%
        flagged, taking a signal of index −2 as white is wrong by up to a quarter.

    Returns
    -------
    pandas.DataFrame
        A row for each shell that keeps at least 5% of the signal.

        - ``k`` is the shell's mean wavenumber in h/Mpc.
        - ``measured`` is Δ² in mK², which noise can make negative.
        - ``error`` is its standard deviation over draws of the noise, with the gains held fixed.
        - ``signal`` is the true Δ², and ``sample_error`` is the standard deviation of one sky's signal about it.

    Notes
    -----
    The normalisation does not restore what a calibrator absorbs, which ``signal_kept`` measures. The error leaves out
    the gains' own noise, so gains that are free in each channel scatter the result by more than it says. The probes
    assume a Gaussian beam of the true one's area. The whole band is transformed at once, and k follows from the
    distances of its middle.

    Examples
    --------
    >>> from corrcal_validation import simulate, spherical_power, true_gains
    >>> settings = {"layout": "hex:7", "channels": 64, "bandwidth_mhz": 25.0, "times": 2, "diffuse_peak": 0.0}
    >>> truth = simulate(**settings, signal_power=1e8)
    >>> uvcal = true_gains(truth)(truth.uvdata, truth.catalog, truth.beam)
    >>> table = spherical_power(uvcal, truth, signal_power=1e8)
    >>> bool(0.5 < (table.measured / table.signal).median() < 2)
    True
    """
    stack = Stack(truth, signal_index)
    stack.add(uvcal, truth)
    return stack.power(notch, signal_power)
