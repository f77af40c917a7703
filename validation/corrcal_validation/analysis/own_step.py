"""A user's step between calibration and the power spectrum, and the signal that it loses."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from corrcal.spectrum.survey import matched
from corrcal_validation.analysis.pipeline import Stack
from corrcal_validation.metrics.corrected import checked_like, corrected
from corrcal_validation.plugins import Code
from corrcal_validation.simulation.signal_21cm import FIDUCIAL_POWER, PIVOT
from corrcal_validation.simulation.truth import Truth


def followed_by(result: Any, truth: Truth, step: Code | None) -> Any:
    """Return a method's result, as a function that also takes the user's step if there is one."""
    if step is None:
        return result
    return lambda uvdata: checked_like(step(corrected(result, truth, uvdata)), uvdata, step.name)


def _probe(stack: Stack, truth: Truth, power: float) -> np.ndarray:
    """Return one of the stack's probes of the signal as a UVData's rows. It is zero on the baselines that go unused."""
    survey = stack.survey
    bins = [place.bin for place in map(survey.bins.place_of, truth.observation.lsts) if place]
    groups, is_reversed = (of[truth.groups.index] for of in matched(survey.vectors, truth.groups.vectors))
    probes = stack.analysis.signal_probes[bins][:, groups, 0].swapaxes(1, 2)
    vis = np.zeros(truth.vis.shape, complex)
    vis[:, stack.channels] = (np.where(is_reversed, probes.conj(), probes) * (groups >= 0))[..., None]
    return np.sqrt(power) * truth.as_rows(vis)


def kept_by_step(
    step: Code, result: Any, truth: Truth, new_stack: Callable[[], Stack], power_of: Callable[[Stack], pd.DataFrame]
) -> pd.Series:
    """Return the share of a faint signal's power that the step keeps, against k.

    The signal is added to one night's calibrated data, and the change in the step's output is analysed like data. So
    the step need not be linear. `power_of` gives the spectrum of a stack.
    """
    calibrated = corrected(result, truth, truth.uvdata)
    is_auto = (calibrated.ant_1_array == calibrated.ant_2_array)[:, None, None]
    stacks = new_stack(), new_stack()
    brighter = calibrated.copy()
    shape_at_pivot = float(stacks[0].analysis.shape(np.array(PIVOT)))
    brighter.data_array += _probe(stacks[0], truth, FIDUCIAL_POWER / shape_at_pivot)
    stepped = [checked_like(step(uvdata.copy()), uvdata, step.name) for uvdata in (brighter, calibrated)]
    powers = []
    for stack, (with_signal, without) in zip(stacks, (stepped, (brighter, calibrated)), strict=True):
        # The autocorrelations give the weights, which must be those of the data.
        with_signal.data_array = np.where(is_auto, without.data_array, with_signal.data_array - without.data_array)
        stack.add(lambda _, change=with_signal: change, truth)
        powers.append(power_of(stack).set_index("k").measured)
    return powers[0] / powers[1]
