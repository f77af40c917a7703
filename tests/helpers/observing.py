"""Small simulated observations, and ways to compare gains."""

from dataclasses import replace
from functools import cache

import numpy as np

import corrcal
from corrcal.array.groups import find_groups
from corrcal.array.units import ARCMINUTE
from corrcal_validation.metrics.alignment import align
from corrcal_validation.simulation.layouts import Layout, load_layout
from corrcal_validation.simulation.skies import draw_sources
from helpers.plain import observe

FREQUENCIES = 148e6 + 0.25e6 * np.arange(16)


def sources(seed=0, faintest=2.0):
    found = draw_sources(np.random.default_rng(seed), "average")
    return found[found.flux > faintest]


def layout_of(positions):
    return Layout(positions, np.arange(len(positions)), [f"A{number}" for number in range(len(positions))])


def simulate(layout="hex:19", frequencies=FREQUENCIES, seed=0, sky=None, **options):
    layout = load_layout(layout) if isinstance(layout, str) else layout
    return observe(np.random.default_rng(seed), layout, sources(seed) if sky is None else sky, frequencies, **options)


@cache
def _tidy():
    return simulate(n_times=2, polarizations=(-5, -6))


def simulated():
    """A fresh copy of the tidy observation: 19 antennas, 16 channels, two times and two feeds."""
    return replace(_tidy(), uvdata=_tidy().uvdata.copy())


def calibrated(truth, uvdata=None, **options):
    """The UVCal and its quality record."""
    data = truth.uvdata if uvdata is None else uvdata
    return corrcal.calibrate(data, **{"catalog": truth.catalog, **options}, return_quality=True)


@cache
def tidy_result():
    return calibrated(_tidy())


def assert_same_gains(uvcal, expected=None, tolerance=1e-4):
    """The default tolerance is a hundredth of the gains' noise."""
    expected = tidy_result()[0] if expected is None else expected
    assert not expected.flag_array.all()
    np.testing.assert_array_equal(uvcal.flag_array, expected.flag_array)
    np.testing.assert_allclose(uvcal.gain_array, expected.gain_array, rtol=tolerance)


def positions_of(uvcal):
    numbers = list(uvcal.telescope.antenna_numbers)
    return uvcal.telescope.get_enu_antpos()[[numbers.index(number) for number in uvcal.ant_array]]


def errors(uvcal, true_gains, antennas=slice(None)):
    """For each solve with none of `antennas` flagged: rms gain error, flux scale, and pointing in arcmin."""
    gains, truth, flags = (
        np.moveaxis(one[antennas], 0, -1) for one in (uvcal.gain_array, true_gains, uvcal.flag_array)
    )
    good = ~flags.any(axis=-1)
    assert good.any()
    frequencies = np.broadcast_to(uvcal.freq_array[:, None, None], good.shape)[good, None]
    aligned = align(gains[good], truth[good], find_groups(positions_of(uvcal)[antennas]), frequencies)
    rms = np.sqrt((np.abs(aligned.gains / truth[good] - 1) ** 2).mean(axis=1))
    return rms, aligned.scale, np.hypot(*aligned.pointing.T) / ARCMINUTE


def assert_recovered(uvcal, truth, antennas=slice(None), gain_error=0.025, solved=0.99):
    """By default, to twice what noise allows on 19 antennas at a signal-to-noise of 30."""
    assert (~uvcal.flag_array[antennas]).mean() >= solved
    rms, scale, pointing = errors(uvcal, truth.gains, antennas)
    assert rms.max() < gain_error
    assert pointing.max() < 15  # a tenth of the resolution; a false peak is degrees away
    assert 0.8 < np.median(scale) < 1.2  # a zero-mean model sets it to about 1/√groups


def rows_of(uvdata, antenna):
    """The antenna's cross-correlations."""
    return (uvdata.ant_1_array == antenna) != (uvdata.ant_2_array == antenna)
