"""Taking a method's result on simulated nights through the analysis that `corrcal spectrum` runs on files."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from corrcal.errors import InputError
from corrcal.io.visibilities.joining import open_observation
from corrcal.io.visibilities.spectra import SpectrumReader
from corrcal.spectrum.pipeline import Analysis
from corrcal.spectrum.probes import N_STREAMS, Shape
from corrcal.spectrum.settings import Settings
from corrcal.spectrum.spherical import spherical_average
from corrcal.spectrum.stacking import Stacked
from corrcal.spectrum.survey import survey_of
from corrcal_validation.metrics.corrected import corrected
from corrcal_validation.metrics.leaks import measured_channels
from corrcal_validation.simulation.signal_21cm import power_law
from corrcal_validation.simulation.truth import Truth

_COLUMNS = ["k", "measured", "error", "signal", "sample_error"]


class Stack:
    """A sum of calibrated nights, which gives the spherical power spectrum of all that have been added.

    It keeps only sums at each sidereal time, so a hundred nights take the memory of one. ``spherical_power`` describes
    the analysis and its limits.

    Parameters
    ----------
    first : Truth
        Any one of the nights, which gives the array, the channels and the sidereal times that they share. It is not
        added to the stack. It needs at least 16 channels, all below 1,420 MHz, and two times.
    signal_index : float or callable, optional
        The estimate is normalised for a signal whose P(k) is proportional to k to this power, or to this function of k.
        Give the simulation's.
    **options
        ``max_baseline`` and ``horizon_buffer_ns``, as ``corrcal.spectrum`` takes them.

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

    def __init__(self, first: Truth, signal_index: float | Shape = 0.0, **options: Any) -> None:
        self._frequencies = first.frequencies
        self.channels = np.arange(len(first.frequencies))[measured_channels(first)]
        settings = Settings(**options)
        footprint = SpectrumReader.of(first.observation, self.channels, settings.max_baseline).footprint
        self.survey = survey_of([footprint], first.beam_area[self.channels], settings)
        shape = signal_index if callable(signal_index) else partial(power_law, index=signal_index)
        self.analysis = Analysis(self.survey, shape)

    def add(self, uvcal: Any, truth: Truth) -> None:
        """Calibrate a night's noisy data, average its redundant baselines, inpaint its gaps, and add it to the stack.

        Parameters
        ----------
        uvcal : pyuvdata.UVCal or callable
            What a method returned: its gains, or a function that corrects a UVData.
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
        if not np.array_equal(truth.frequencies, self._frequencies):
            raise InputError("this night's channels differ from the first one's: give it a stack of its own")
        observation = open_observation([corrected(uvcal, truth, truth.uvdata)])
        reader = SpectrumReader.of(observation, self.channels, self.survey.settings.max_baseline)
        for spectra in reader.spectra("autos", "sum"):
            self.analysis.add(spectra)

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
        streams, weights = self.analysis.sums.mean()
        return Stacked(streams[:, :, :, :N_STREAMS], weights)

    def power(self, notch: bool = False, signal_power: float = 0.0, fringe_rate_filter: bool = False) -> pd.DataFrame:
        """Return the spherical power spectrum of the nights so far. More nights may be added afterwards.

        Parameters
        ----------
        notch : bool, optional
            Whether to remove what does not change with time, such as crosstalk. That needs four times.
        signal_power : float, optional
            The simulation's P(k) at 0.2 h/Mpc, in mK² (Mpc/h)³. It sets only ``signal`` and ``sample_error``.
        fringe_rate_filter : bool, optional
            Whether to keep only the fringe rates of the beam's main lobe. That needs hours of data to be sharp.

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
        table = spherical_average(self.analysis.in_delay(Settings(notch=notch, fringe_rate_filter=fringe_rate_filter)))
        table[["signal", "sample_error"]] *= signal_power
        return table[_COLUMNS]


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
    uvcal : pyuvdata.UVCal or callable
        What a method returned: its gains, or a function that corrects a UVData.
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
