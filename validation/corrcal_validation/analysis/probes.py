"""Made-up spectra that pass through every later step beside the data.

Those steps are linear. So what they do to a probe of the signal gives the estimate's normalisation, and what they do to
a probe of the noise gives its error bars, with all the correlations that gaps, filters and the window bring.
"""

import numpy as np
from scipy.linalg import circulant

from corrcal.array.units import SPEED_OF_LIGHT
from corrcal_validation.analysis.delay_spectra import to_delay
from corrcal_validation.analysis.redundant import Average
from corrcal_validation.analysis.survey import Survey
from corrcal_validation.gaps import window
from corrcal_validation.simulation.instrument import draw_noise
from corrcal_validation.simulation.signal_21cm import power_law

N_PROBES = 32  # of each kind. Their 496 pairs give an error bar to about 3%.
# A spectrum travels as this many rows, or streams: the data, the signal's probes and the noise's.
N_STREAMS = 1 + 2 * N_PROBES
DATA = 0
SIGNAL = slice(1, 1 + N_PROBES)
NOISE = slice(1 + N_PROBES, None)


def _coherence(survey: Survey) -> np.ndarray:
    """Return the signal's (N_groups, N_times, N_times) correlation between times, without its fringes.

    The beam is taken as a Gaussian of width σ, with Ω_pp = πσ². Both the sky's drift through it and the baseline's
    turn about its centre lower the correlation.
    """
    squared_width = np.median(survey.beam_area) / np.pi
    drift = np.linalg.norm(np.cross(survey.pointing, survey.spin))
    turn = survey.spin @ survey.pointing * survey.lengths * survey.frequencies.mean() / SPEED_OF_LIGHT
    rates = drift**2 / (4 * squared_width) + np.pi**2 * squared_width * turn**2
    return np.asarray(np.exp(-rates[:, None, None] * np.subtract.outer(survey.seconds, survey.seconds) ** 2))


def draw_signal_probes(survey: Survey, index: float, rng: np.random.Generator) -> np.ndarray:
    """Return (N_times, N_groups, N_probes, N_freq) visibilities in Jy, of signals with P(k) = `power_law(k, index)`."""
    values, vectors = np.linalg.eigh(_coherence(survey))
    roots = vectors * np.sqrt(values.clip(0))[:, None]
    draws = draw_noise(rng, (*values.shape, N_PROBES, len(survey.frequencies)))
    draws = np.fft.ifft(draws * np.sqrt(power_law(survey.k, index))[:, None, None], norm="ortho")
    return np.einsum("gtu,gupf->tgpf", roots, draws, optimize=True) * (survey.fringes / survey.units)[:, :, None]


def excess_by_chance(signal_probes: np.ndarray, survey: Survey, index: float) -> np.ndarray:
    """Return the probes' (N_times, N_groups, N_delays) mean power as they were drawn, over its expectation.

    Dividing by this keeps the luck of their draw out of the normalisation.
    """
    taper = window(len(survey.frequencies))
    kernel = np.abs(np.fft.fft(taper)) ** 2
    expected = power_law(survey.k, index) @ circulant(kernel / kernel.sum())
    drawn = np.abs(to_delay(signal_probes[:, None], survey)[:, 0]) ** 2
    return np.asarray(drawn.mean(axis=2) / expected)


def with_probes(average: Average, signal_probes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the (N_streams, N_freq) data and probes of one average, with zeros where it is flagged."""
    has_data = np.isfinite(average.variance)
    noise = draw_noise(rng, signal_probes.shape) * np.sqrt(np.where(has_data, average.variance, 0))
    return np.vstack([average.vis, signal_probes * has_data, noise])
