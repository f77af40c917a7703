"""Made-up spectra that pass through every later step beside the data.

Those steps are linear. So what they do to a probe of the signal gives the estimate's normalisation, and what they do to
a probe of the noise gives its error bars, with all the correlations that gaps, filters and the window bring.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import circulant

from corrcal.spectrum.delay_spectra import to_delay
from corrcal.spectrum.redundant import Average
from corrcal.spectrum.survey import Survey
from corrcal.spectrum.transform import window

N_PROBES = 32  # of each kind. Their 496 pairs give an error bar to about 3%.
# A spectrum travels as this many rows, or streams: the data, the signal's probes and the noise's.
N_STREAMS = 1 + 2 * N_PROBES
DATA = 0
SIGNAL = slice(1, 1 + N_PROBES)
NOISE = slice(1 + N_PROBES, N_STREAMS)
DIFFERENCE = N_STREAMS  # between two halves of the nights, which a stack adds as one more row

Shape = Callable[[np.ndarray], np.ndarray]  # k in h/Mpc -> the signal's P(k), in any unit


def _draws(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Draw circular Gaussian numbers of unit variance."""
    return rng.normal(scale=np.sqrt(0.5), size=(*shape, 2)).view(complex)[..., 0]


def draw_signal_probes(survey: Survey, shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """Return (N_times, N_groups, N_probes, N_freq) visibilities in Jy, of signals whose P(k) has this shape."""
    coherence = np.exp(-survey.decorrelation[:, None, None] * np.subtract.outer(survey.seconds, survey.seconds) ** 2)
    values, vectors = np.linalg.eigh(coherence)
    roots = vectors * np.sqrt(values.clip(0))[:, None]
    draws = _draws(rng, (*values.shape, N_PROBES, len(survey.frequencies)))
    draws = np.fft.ifft(draws * np.sqrt(shape(survey.k))[:, None, None], norm="ortho")
    return np.einsum("gtu,gupf->tgpf", roots, draws, optimize=True) * (survey.fringes / survey.units)[:, :, None]


def excess_by_chance(signal_probes: np.ndarray, survey: Survey, shape: Shape) -> np.ndarray:
    """Return the probes' (N_times, N_groups, N_delays) mean power as they were drawn, over its expectation.

    Dividing by this keeps the luck of their draw out of the normalisation.
    """
    taper = window(len(survey.frequencies))
    kernel = np.abs(np.fft.fft(taper)) ** 2
    expected = shape(survey.k) @ circulant(kernel / kernel.sum())
    drawn = np.abs(to_delay(signal_probes[:, None], survey)[:, 0]) ** 2
    return np.asarray(drawn.mean(axis=2) / expected)


def with_probes(average: Average, signal_probes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the (N_streams, N_freq) data and probes of one average, with zeros where it is flagged."""
    has_data = np.isfinite(average.variance)
    noise = _draws(rng, signal_probes.shape) * np.sqrt(np.where(has_data, average.variance, 0))
    return np.vstack([average.vis, signal_probes * has_data, noise])
