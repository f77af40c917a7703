"""How much of the 21 cm signal's power each step of the analysis keeps."""

from typing import Any

import numpy as np

from corrcal.spectrum.delay_spectra import to_delay, without_foregrounds
from corrcal.spectrum.fringe_rates import notch_zero_fringe_rate
from corrcal.spectrum.probes import DATA
from corrcal.spectrum.spherical import pair_weights, pairs_of, response_of, shell_products, shells
from corrcal.spectrum.stacking import Stacked
from corrcal.spectrum.survey import matched
from corrcal_validation.analysis.pipeline import Stack
from corrcal_validation.metrics.leaks import with_added
from corrcal_validation.simulation.truth import Truth


def _stacked(uvcal: Any, truth: Truth) -> Stacked:
    stack = Stack(truth)
    stack.add(uvcal, truth)
    return stack.mean()


def _stacked_signal(uvcal: Any, truth: Truth, signal: np.ndarray) -> Stacked:
    """Return a stack whose data are the signal alone: the difference that adding it makes, with the same gains."""
    with_signal = _stacked(uvcal, with_added(truth, signal))
    with_signal.streams[:, :, :, DATA] -= _stacked(uvcal, truth).streams[:, :, :, DATA]
    return with_signal


def _by_group(signal: np.ndarray, truth: Truth, stack: Stack) -> list[np.ndarray]:
    """Return each group's (N_times, N_feeds, N_baselines, N_freq) visibilities."""
    ordered = signal[:, stack.channels].transpose(0, 3, 2, 1)
    groups, is_reversed = (of[truth.groups.index] for of in matched(stack.survey.vectors, truth.groups.vectors))
    ordered = np.where(is_reversed[:, None], ordered.conj(), ordered)
    return [ordered[:, :, groups == group] for group in range(len(stack.survey.vectors))]


def signal_kept_by_steps(uvcal: Any, truth: Truth, signal: np.ndarray, notch: bool) -> dict[str, float]:
    """Return the factor by which each step changes a signal's power beyond the horizon, in one night.

    `signal` holds its visibilities, shaped like `truth.vis`. The gains are held fixed, so what a calibrator absorbs is
    not here: `signal_kept` measures that. The last factor is the normalisation, which should undo the others.
    """
    empty = Stack(truth)
    survey = empty.survey
    stacked = _stacked_signal(uvcal, truth, signal)
    notched = notch_zero_fringe_rate(stacked, survey) if notch else stacked
    final = to_delay(without_foregrounds(notched.streams, survey), survey)
    weights = pair_weights(final, stacked.weights)
    cells = np.any(list(shells(survey)), axis=0)

    def own_power(spectra: np.ndarray) -> float:
        return float(np.mean([shell_products(half, half, weights, cells)[0, 0].real for half in pairs_of(spectra)]))

    members = _by_group(signal, truth, empty)
    means = np.stack([baselines.mean(axis=2, keepdims=True) for baselines in members], axis=2)
    # The groups have unequal sizes, so each is represented by its first baseline's departure from the mean.
    departures = np.stack([baselines[:, :, :1] for baselines in members], axis=2) - means
    crossed = shell_products(*pairs_of(final), weights, cells).real
    of_the_means = own_power(to_delay(means, survey))
    powers = {
        "": of_the_means + own_power(to_delay(departures, survey)),
        "Averaging redundant baselines": of_the_means,
        "Flux scale and gaps": own_power(to_delay(stacked.streams, survey)),
        "Notch at zero fringe rate": own_power(to_delay(notched.streams, survey)),
        "Subtracting the foregrounds": own_power(final),
        "Multiplying neighbouring times": crossed[DATA, DATA],
        "Normalisation by the probes": crossed[DATA, DATA]
        / response_of(crossed, empty.analysis.excess, weights, cells),
    }
    values = np.array(list(powers.values()))
    return dict(zip(list(powers)[1:], (values[1:] / values[:-1]).tolist(), strict=True))
