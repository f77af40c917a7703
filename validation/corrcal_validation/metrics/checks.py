"""One set of checks that any method should pass: its conventions and its flags."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.offline import offline
from corrcal_validation.methods import Method
from corrcal_validation.metrics.calibrated import gains_of
from corrcal_validation.metrics.corrected import corrected, corrected_visibilities, is_function
from corrcal_validation.metrics.leaks import run_method
from corrcal_validation.plugins import describe_error
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.scene import Scene, make_scene
from corrcal_validation.simulation.truth import Truth

# The sky is known exactly and the instrument is ideal, so every sound method comes within a few times the noise.
_EASY = Simulation(channels=48, bandwidth_mhz=24.0, times=2, snr=100.0, faintest_source=2.0, diffuse_peak=0.0)
_TOLERANCE = 0.1
_MOST_FLAGGED = 0.2
_SLIPS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "conjugated": np.conj,
    "inverted": np.reciprocal,
    "inverted and conjugated": lambda gains: 1 / gains.conj(),
}


@cache
def _scene() -> Scene:
    return make_scene(_EASY)


def _easy(**changes: Any) -> Truth:
    return observe_scene(_EASY.but(**changes), _scene())


def _misfit(uvcal: Any, truth: Truth) -> float:
    """Return the worst channel's rms error in the data as pyuvdata calibrates them, over the sky's rms."""
    from pyuvdata.utils import uvcalibrate

    if is_function(uvcal):
        calibrated = corrected(uvcal, truth, truth.uvdata)
    else:
        with offline():
            convention = uvcal.pol_convention and "sum"
            calibrated = uvcalibrate(truth.uvdata, uvcal, inplace=False, uvd_pol_convention=convention)
    sky = replace(truth, uvdata=calibrated).as_rows(truth.vis)
    used = ~calibrated.flag_array & (sky != 0)
    error = np.where(used, np.abs(calibrated.data_array - sky) ** 2, 0).sum(axis=0) / np.maximum(used.sum(axis=0), 1)
    return float(np.sqrt(error.max() / np.mean(np.abs(sky[used]) ** 2)))


def _flagged(result: Any, truth: Truth) -> np.ndarray:
    """Return (N_times, N_freq, N_ant, N_feeds) flags. A function flags an antenna by flagging all of its baselines."""
    if not is_function(result):
        return gains_of(result, truth).flagged
    flags = np.isnan(corrected_visibilities(result, truth, truth.uvdata))
    of_antennas = truth.groups.touching(np.eye(len(truth.alive), dtype=bool))
    return np.stack([flags[:, :, baselines].all(axis=2) for baselines in of_antennas], axis=2)


def _recovers(method: Method, truth: Truth) -> np.ndarray:
    """Check that the method's gains recover the sky, and return their (N_times, N_freq, N_ant, N_feeds) flags."""
    uvcal = run_method(method, truth)
    flagged = _flagged(uvcal, truth)
    if flagged.mean() > _MOST_FLAGGED:
        raise InputError(f"{flagged.mean():.0%} of the gains are flagged, and at most {_MOST_FLAGGED:.0%} may be")
    misfit = _misfit(uvcal, truth)
    if misfit < _TOLERANCE:
        return flagged
    verdict = f"the unflagged data differ from the sky by {misfit:.0%}, and the limit is {_TOLERANCE:.0%}"
    if is_function(uvcal):
        raise InputError(f"after its correction, {verdict}")
    gains = uvcal.gain_array
    for slip, undo in _SLIPS.items():
        uvcal.gain_array = undo(gains)
        if _misfit(uvcal, truth) < _TOLERANCE:
            verdict += f": the gains are {slip}"
    raise InputError(f"after `uvcalibrate`, {verdict}")


def _conventions(method: Method) -> None:
    _recovers(method, _easy(feeds=2))


def _arguments(method: Method) -> None:
    truth = _easy()
    uvdata = truth.uvdata.copy()
    catalog = truth.catalog.copy()
    first = corrected_visibilities(method(uvdata, catalog, truth.beam), truth, truth.uvdata)
    with offline():
        if not (uvdata.__eq__(truth.uvdata, silent=True) and catalog.__eq__(truth.catalog, silent=True)):
            raise InputError("it changes its arguments: work on copies of the data and the catalogue")
    second = corrected_visibilities(run_method(method, truth), truth, truth.uvdata)
    if not np.allclose(second, first, rtol=1e-6, equal_nan=True):
        raise InputError("a second call gives other gains: seed any random draws, and keep nothing between calls")


def _order(method: Method) -> None:
    truth = _easy()
    uvdata = truth.uvdata.copy()
    with offline():
        uvdata.conjugate_bls(np.flatnonzero((uvdata.ant_1_array + uvdata.ant_2_array) % 3 == 1))
        uvdata.reorder_blts(np.random.default_rng(0).permutation(uvdata.Nblts))
    _recovers(method, replace(truth, uvdata=uvdata))


def _flags(method: Method) -> None:
    truth = _easy()
    antenna = 4
    channel = 20
    uvdata = truth.uvdata
    uvdata.flag_array[(uvdata.ant_1_array == antenna) | (uvdata.ant_2_array == antenna)] = True
    uvdata.flag_array[:, channel] = True
    uvdata.data_array[uvdata.flag_array] = 1e6
    if not _recovers(method, truth)[:, :, antenna].all():
        raise InputError("an antenna whose data are all flagged has unflagged gains: flag them")


def _dead(method: Method) -> None:
    truth = _easy(dead_antennas=1)
    if not _flagged(run_method(method, truth), truth)[:, :, ~truth.alive].all():
        raise InputError("an antenna that gives noise alone has unflagged gains: find such antennas, and flag them")
    _recovers(method, truth)


CHECKS: dict[str, Callable[[Method], None]] = {
    "recovers the sky in both feeds": _conventions,
    "keeps its arguments, and repeats": _arguments,
    "takes baselines in any order": _order,
    "respects flags": _flags,
    "flags a dead antenna": _dead,
}


def check_method(method: Method) -> dict[str, str]:
    """Check a method's conventions and flags on small, easy simulations, and return the checks that it fails.

    After pyuvdata's ``uvcalibrate``, the data must be within 10% of the sky in every channel of both feeds, with at
    most a fifth of the gains flagged. The method must also leave its arguments unchanged, repeat itself, take baselines
    in any order, respect flags, and flag a dead antenna. It is called up to seven times, on 19 antennas with 48
    channels and two times.

    Parameters
    ----------
    method : callable
        A function ``(uvdata, catalog, beam)`` that returns a UVCal, with a gain for each antenna, channel, time and
        feed, or else a function that corrects a UVData. It gets a UVData, a pyradiosky SkyModel, and a beam's name
        such as ``"airy:14.0"``.

    Returns
    -------
    dict of str to str
        The name of each check that failed, with the cause. It is empty if all pass. An exception in the method fails
        that check, and is not raised.

    Examples
    --------
    >>> from corrcal_validation import check_method
    >>> def unfinished(uvdata, catalog, beam):
    ...     raise NotImplementedError("no solver yet")
    >>> failures = check_method(unfinished)
    >>> len(failures), failures["respects flags"]
    (5, 'NotImplementedError: no solver yet')
    """
    failures = {}
    for name, check in CHECKS.items():
        try:
            check(method)
        except (Exception, SystemExit) as error:
            failures[name] = describe_error(error)
    return failures
