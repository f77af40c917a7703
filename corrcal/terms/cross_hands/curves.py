"""A smooth curve through measurements across a band, and how far to follow each channel's departure from it."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from corrcal.array.windows import quantile

# The curve is a sum of Gaussians of this width. It has no power beyond a delay of about 80 ns, so it carries no
# foregrounds into the window where the 21 cm signal is sought.
_WIDTH = 8e6  # hertz
_LINE = 100.0  # times the curve's size: a constant and a slope are all but free
_OUTLYING = 3.0  # standard deviations, beyond which a departure is real whatever the other channels show
_ROUNDS = 3
_MOST_ELEMENTS = 2_000_000  # in the matrices of the series that are fitted at once
_DELAYS_POOLED = 3.0  # the width of the Gaussian that smooths a spectrum, in half resolutions
_MARGIN = 2.0  # times the noise: such a spectrum's chance peaks stay below this, and so let no noise through


class Curve(NamedTuple):
    """The arrays are (N_series, N_freq, N_times)."""

    smooth: np.ndarray
    variance: np.ndarray  # of the curve
    departure: np.ndarray  # of each measurement from the curve, or zero where there is none
    noise: np.ndarray  # the measurement's variance, which is infinite where there is none
    roughness: float  # the variance of a typical true departure
    outlying: np.ndarray  # the variance that this measurement's departure shows beyond that

    def estimate(self, smooth: bool, follows_outliers: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the best values and their variances: the curve alone, or with the departures that the data show.

        An outlier that is not followed counts as an error.
        """
        if smooth:
            return self.smooth, self.variance + self.roughness + self.outlying
        detail, variance = _significant_detail(self.departure, self.noise + self.outlying, self.roughness)
        variance = variance + self.variance
        if not follows_outliers:
            return self.smooth + detail, variance + self.outlying
        share = self.outlying / (self.outlying + self.noise)
        detail = detail + share * (self.departure - detail)
        # However rough the series is, a value that is close to its own measurement is as good as that.
        at_most = self.noise + np.abs(self.departure - detail) ** 2
        return self.smooth + detail, np.minimum(variance + (1 - share) * self.outlying, at_most)


def _significant_detail(departure: np.ndarray, noise: np.ndarray, roughness: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the part of the departures that is not noise, and its variance.

    This is a Wiener filter in delay. Real structure usually fades towards long delays, and noise does not.
    One factor for all delays would let noise through at the long ones, where a power spectrum can least afford it.
    """
    is_known = np.isfinite(noise)
    if not is_known.any():
        return np.zeros_like(departure), np.zeros(noise.shape)
    n_channels = departure.shape[1]
    trust = np.minimum((np.median(noise[is_known]) + roughness) / (noise + roughness), 1)
    values = trust * departure
    taper = np.hanning(n_channels + 2)[1:-1, None]
    weight = (taper * trust) ** 2
    power = (np.abs(fft.fft(taper * values, 2 * n_channels, axis=1)) ** 2).sum(axis=(0, 2)) / weight.sum()
    power = gaussian_filter1d(power + np.roll(power[::-1], 1), _DELAYS_POOLED, mode="wrap") / 2
    floor = (weight * np.where(is_known, noise, 0)).sum() / weight.sum()
    passed = np.maximum(1 - _MARGIN * floor / np.maximum(power, 1e-300), 0)
    detail = fft.ifft(passed[:, None] * fft.fft(values, 2 * n_channels, axis=1), axis=1)[:, :n_channels]
    signal = np.maximum(power - floor, 0)
    variance = (passed**2 * floor + (1 - passed) ** 2 * signal).mean() + (1 - trust) ** 2 * (passed * signal).mean()
    return detail if np.iscomplexobj(departure) else detail.real, variance


def _bases(frequencies: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N_freq, K) shapes of the steady curve, with amplitudes of unit variance, and a (N_freq, 2) line."""
    offsets = (frequencies - (frequencies.min() + frequencies.max()) / 2) / _WIDTH
    reach = np.ceil(offsets.max()) + 2
    bumps = np.exp(-0.5 * np.subtract.outer(offsets, np.arange(-reach, reach + 1)) ** 2)
    line = np.column_stack([np.ones(len(offsets)), offsets / reach])
    return size * np.hstack([bumps, _LINE * line]), line


def _least_squares(design: np.ndarray, weight: np.ndarray, weighted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N_series, N) fits and their variances, for (N, K) shapes whose amplitudes have unit variance."""
    fits = np.zeros_like(weighted)
    variances = np.zeros(weight.shape)
    at_once = max(_MOST_ELEMENTS // design.size, 1)
    for first in range(0, len(weight), at_once):
        rows = slice(first, first + at_once)
        spread = design @ np.linalg.inv((design.T * weight[rows, None]) @ design + np.eye(design.shape[1]))
        fits[rows] = np.einsum("snk,sk->sn", spread, weighted[rows] @ design)
        variances[rows] = np.einsum("snk,nk->sn", spread, design)
    return fits, variances


def _fit(
    values: np.ndarray, weight: np.ndarray, steady: np.ndarray, drifting: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fits and their variances, shaped like the values. The `drifting` shapes are fitted at each time."""
    n_series, _, n_times = values.shape
    if drifting.any():
        design = np.hstack([np.repeat(steady, n_times, axis=0), np.kron(drifting, np.eye(n_times))])
        fits, variances = _least_squares(design, weight.reshape(n_series, -1), (weight * values).reshape(n_series, -1))
        return fits.reshape(values.shape), variances.reshape(values.shape)
    # Only the sum over the times matters then, which is far less work.
    fits, variances = _least_squares(steady, weight.sum(axis=2), (weight * values).sum(axis=2))
    return np.repeat(fits[..., None], n_times, axis=2), np.repeat(variances[..., None], n_times, axis=2)


def _roughness(departure: np.ndarray, noise: np.ndarray) -> float:
    """Return the variance of the departures beyond their noise, from the better half of the measurements."""
    known = noise[np.isfinite(noise)]
    if not len(known):
        return 0.0
    is_precise = noise <= np.median(known)
    median_of_chi2 = np.log(2) if np.iscomplexobj(departure) else 0.455
    excess = np.abs(departure[is_precise]) ** 2 / median_of_chi2 - noise[is_precise]
    return max(float(quantile(excess)), 0.0)


def fit_curves(
    values: np.ndarray, noise: np.ndarray, frequencies: np.ndarray, size: float, drift: float = 0.0
) -> Curve:
    """Fit a smooth function of frequency to each of several series.

    Parameters
    ----------
    values, noise
        The (N_series, N_freq, N_times) measurements, which may be complex, and their variances. Infinity marks a gap.
    frequencies
        (N_freq,) in hertz.
    size
        The rms by which a curve is expected to differ from a straight line, in the units of the values.
    drift
        The rms by which that line may differ from one time to another.
    """
    steady, line = _bases(frequencies, size)
    drifting = drift * line * (values.shape[2] > 1)
    is_known = np.isfinite(noise) & np.isfinite(values)
    values = np.where(is_known, values, 0)
    noise = np.where(is_known, np.maximum(noise, (1e-5 * size) ** 2), np.inf)  # or the equations would be singular
    real = np.zeros(values.shape)
    for _ in range(_ROUNDS):
        smooth, variance = _fit(values, 1 / (noise + real), steady, drifting)
        departure = (values - smooth) * is_known
        roughness = _roughness(departure, noise)
        outlying = np.maximum(np.abs(departure) ** 2 - _OUTLYING**2 * (noise + roughness), 0)
        real = roughness + outlying
    return Curve(smooth, variance, departure, noise, roughness, outlying)
