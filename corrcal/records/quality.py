"""The record that users get with their gains. It is built at the end of a run, and no step works on it."""

from typing import TYPE_CHECKING, Any

from corrcal.records.calibration import GainQuality


class Quality:
    """The error bars and goodness of fit of some gains, and the reason for each flag.

    `calibrate` returns this record with ``return_quality=True``, and `read_quality` reads it from a quality file.
    A *solve* is one channel, time and feed. An array *by gain* has the shape (N_ant, N_freq, N_times, N_feeds), like
    a UVCal's gains. An array *by solve* lacks the first of those axes.
    Errors are one standard deviation. Infinity means unconstrained, and NaN means no data.

    Attributes
    ----------
    antenna_numbers : array of int, shape (N_ant,)
        The antennas, in the order of the gains.
    frequencies : array of float, shape (N_freq,)
        The channels' centres, in Hz.
    times : array of float, shape (N_times,)
        The times, as Julian dates.
    polarizations : array of int, shape (N_feeds,)
        pyuvdata's number for each feed, such as −5 for x.
    reason : array of int, by gain
        Why the gain is flagged: 0 not flagged, 1 no data, 2 excluded, 3 dead, 4 non redundant, 5 weak signal,
        6 unconstrained, 7 unconverged, 8 interference, 9 bad fit, 10 failed, 11 sky mismatch, 12 amplitude jump,
        13 not smooth, or 14 cross wired.
    antenna_chi2 : array of float, by gain
        χ²/DoF of the antenna's baselines.
    amplitude_error, phase_error : array of float, by gain
        The errors of ``ln|g|`` and of the phase in radians, apart from the degeneracies.
    chi2, degrees_of_freedom : array of float, by solve
        χ²/DoF of the per-channel solve, and its real degrees of freedom.
    overall_amplitude_error : array of float, by solve
        The error of the antennas' mean ``ln|g|``. That of the flux scale is twice this.
    pointing_covariance : array of float, shape (N_freq, N_times, N_feeds, 2, 2)
        The covariance of the pointing, east and north, in rad². It assumes that the known sky is right.
    n_degeneracies : array of int, shape (N_freq, N_times, N_feeds, 2)
        The numbers of amplitudes and of phases that redundancy leaves free.
    n_free_directions : array of int, by solve
        How many of those the known sky leaves free too.
    sky_correlation : array of float, by solve
        The correlation of the calibrated data with the known sky.
    n_outliers : array of int, by solve
        The number of samples that were left out.
    noise_from_differences : array of bool, by solve
        Whether the noise was measured from differences of adjacent samples.
    converged, n_evaluations : array, by solve
        Whether the solver reached a minimum, and how many times it evaluated the likelihood.
    nonredundancy : array of float, by solve
        The rms share of the signal by which a group's baselines differ. The gains' errors include it.
    joint_status : array of int, by solve
        0 without the joint solve, 1 if it converged, 2 if it did not, and 3 if the gains were only averaged in time.
    run : dict
        The version, command, options, inputs, reference antenna, warnings and failures. Its ``findings`` give each
        warning's code and severity.
    reflection_delay, reflection_amplitude : array of float, shape (N_ant, 8, N_feeds)
        The strongest reflections, in seconds and as a fraction. These and the next three are empty without
        ``smooth``. If there are several bands or spans, they describe one in the middle.
    autos_set_aside : array of bool, shape (N_ant, N_feeds)
        Whether the autocorrelation had a ripple that the cross-correlations contradict, and that was not used.
    delays : array of float, shape (N_delays,)
        The delays of ``delay_power``, in seconds.
    delay_power : array of float, shape (2, N_ant, N_delays, N_feeds)
        The power of the gains against delay, before and after smoothing.
    smooth_models : list
        The whole smooth model, with one record for each span, feed and sub-band. See the page on outputs.
    cross_reason : array of int, shape (N_freq, N_times)
        Why the cross-hands are flagged, or 0. This and the next three are empty unless the cross-hands were solved.
    cross_phase, cross_phase_error : array of float, shape (N_freq, N_times)
        The phase of y less that of x at the reference antenna, and its error, in radians.
    sign_is_known : array of bool, shape (N_freq, N_times)
        Whether the sign of Stokes U is known.
    feed_leakage, feed_leakage_error : array, shape (N_ant, N_freq, N_times, 2)
        Each feed's complex leakage, and its error. They are empty unless the leakage was solved.
    coupling_strength, coupling_strength_error : array of float, shape (N_feeds,)
        The rms coupling between the nearest dishes, and the error of one pair's. These and the next two are empty
        without ``coupling``.
    coupling_explained : array of float, shape (N_feeds,)
        The share of the excess power beyond the horizon that the fit explains, in times that it has not seen.
    coupling_models : list
        The coupling and the crosstalk, with one record for each span, feed and sub-band.
    beam_width, beam_width_error : array of float, shape (N_ant, N_feeds)
        The fraction by which each beam is wider than the array's, and its error. These and the next four are empty
        without ``dishes``, and NaN for a dish that was not measured.
    beam_pointing, beam_pointing_error : array of float, shape (N_ant, 2, N_feeds)
        Each beam's tilt to the east and the north, in radians.
    position_offset, position_offset_error : array of float, shape (N_ant, 2)
        The true position less the recorded one, east and north, in metres.
    dishes_explained : array of float, shape (N_feeds,)
        The share of the nonredundancy that those explain in data that they were not fitted to, or NaN if there is none.
    dish_spans : array of float, shape (N_spans,)
        The Julian dates at which the stretches of time begin that they were fitted to.
    excess_chi2 : array of float, shape (N_times, 4, N_feeds)
        The short baselines' χ² over the noise's: within the horizon, just beyond it, in peaks at long delays, and
        evenly at all delays. It is measured at a few times, and only where χ² is high. Elsewhere it is NaN.

    Notes
    -----
    The gains' errors come from twice the inverse Hessian of the nll, and are then widened for the nonredundancy.
    The Hessian is measured among the soft directions, and is Gauss–Newton's approximation for the others. Above 56
    antennas only the diagonal of that approximation is used, which overstates the errors by up to 8%.

    The nonredundancy, and the errors of the flux scale and the pointing, are shared by neighbouring channels and times.
    So are all errors after the joint solve. They do not average down.

    Examples
    --------
    >>> import corrcal
    >>> from corrcal_validation import simulate
    >>> truth = simulate(layout="hex:7", channels=4, diffuse_peak=0.0)
    >>> uvcal, quality = corrcal.calibrate(truth.uvdata, truth.beam, truth.catalog, return_quality=True)
    >>> quality.reason.shape, quality.chi2.shape
    ((7, 4, 1, 1), (4, 1, 1))
    >>> print(((quality.reason != 0) == uvcal.flag_array).all())
    True
    """

    pointing_error: Any = GainQuality.pointing_error
    solved: Any = GainQuality.solved

    def __init__(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def __repr__(self) -> str:
        return "<Quality of {} antennas, {} channels, {} times and {} feeds>".format(*self.reason.shape)

    if TYPE_CHECKING:  # each term adds attributes of its own

        def __getattr__(self, name: str) -> Any: ...
