"""Faults in some channels or times: what is spoiled is flagged with its reason, and the rest is kept."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import corrcal
from corrcal.io.visibilities.files import read_whole
from corrcal.records.reasons import Reason
from helpers.observing import calibrated, simulate
from helpers.spoiling import EVERY, Spoiler

pytestmark = pytest.mark.usefixtures("quiet_libraries")

CHANNELS = 148e6 + 0.25e6 * np.arange(32)


def solved(spoiler, **options):
    uvcal, quality = calibrated(spoiler.truth, spoiler.uvdata(), **{"flux_error": 0.1, **options})
    assert spoiler.verdict(uvcal) == (0, 1)
    return quality.reason


@pytest.mark.parametrize(
    ("channels", "times"), [(slice(5, 13), EVERY), (slice(20, 21), slice(1)), (EVERY, slice(1, 2))]
)
@pytest.mark.parametrize(
    ("fault", "antennas", "reason"),
    [("dead", 7, Reason.DEAD), ("conjugated", 9, Reason.NON_REDUNDANT), ("exchanged", (4, 13), Reason.NON_REDUNDANT)],
)
def test_an_antenna_is_lost_only_where_it_fails(fault, antennas, reason, channels, times):
    spoiler = getattr(Spoiler(simulate(frequencies=CHANNELS, n_times=2)), fault)(antennas, channels, times)
    assert (solved(spoiler)[spoiler.spoiled] == reason).all()


@pytest.mark.parametrize("chunk_channels", [None, 16, 7])
def test_an_antenna_that_fails_in_most_of_a_chunk_is_kept_in_the_rest(chunk_channels):
    spoiler = Spoiler(simulate(frequencies=CHANNELS)).dead(3, slice(20)).exchanged((8, 15), slice(11, 32))
    np.testing.assert_array_equal(solved(spoiler, chunk_channels=chunk_channels) != 0, spoiler.spoiled)


@pytest.mark.parametrize("factor", [1e-3, 1e5])
def test_a_misreported_autocorrelation_is_corrected(factor):
    assert not solved(Spoiler(simulate(frequencies=CHANNELS)).misreported(6, slice(4, 14), factor=factor)).any()


@pytest.mark.parametrize("distance", [80.0, 1e5])
@pytest.mark.parametrize(
    ("strength", "channels", "times"),
    [(1, slice(11, 12), EVERY), (10, EVERY, slice(1, 2)), (3, slice(8, 20), EVERY), (10, slice(4, 28), EVERY)],
)
def test_a_transmitter_is_flagged(strength, channels, times, distance):
    spoiler = Spoiler(simulate(frequencies=CHANNELS, n_times=2)).transmitter(strength, channels, times, distance)
    assert solved(spoiler)[spoiler.spoiled].all()


def test_a_transmitter_is_flagged_without_a_catalogue():
    spoiler = Spoiler(simulate(frequencies=CHANNELS, n_times=3))
    spoiler.transmitter(0.5, slice(3, 4)).transmitter(2, slice(9, 10), distance=1e5).transmitter(5, times=slice(2, 3))
    uvcal = calibrated(spoiler.truth, spoiler.uvdata(), catalog=None)[0]
    np.testing.assert_array_equal(uvcal.flag_array, spoiler.spoiled)


@pytest.mark.hera
def test_hera_qms_dead_antennas_wherever_the_chunks_fall():
    uvdata = read_whole(Path(find_spec("hera_qm").origin).parent / "data" / "zen.2458002.47754.xx.HH.uvA")
    one, other = (corrcal.calibrate(uvdata, "airy:12", channels=":512", chunk_channels=count) for count in (256, 100))
    for uvcal in (one, other):
        assert uvcal.flag_array[np.isin(uvcal.ant_array, [13, 67, 69, 71])].all() and uvcal.flag_array.mean() < 0.55
    assert (one.flag_array != other.flag_array).mean() < 0.015


def spoil_at_random(seed):
    rng = np.random.default_rng(seed)
    spoiler = Spoiler(simulate(seed=seed % 5, n_times=2, signal_to_noise=rng.choice([10, 30, 200])), seed)
    for _ in range(rng.integers(1, 3)):
        width, (one, other) = rng.choice([1, 2, 4, 7, 16]), rng.choice(19, 2, replace=False).tolist()
        first, time = rng.integers(17 - width), rng.integers(2)
        where = slice(first, first + width), EVERY if rng.uniform() < 0.4 else slice(time, time + 1)
        kind = rng.choice(["dead", "conjugated", "exchanged", "misreported", "transmitter", "scrambled"])
        if kind == "transmitter":  # one that is always everywhere is a wrong sky, which test_honesty.py covers
            where = where[0], slice(0, 1) if width == 16 else where[1]
            spoiler.transmitter(rng.choice([0.3, 3, 30]), *where, distance=rng.choice([80, 1e5]))
        elif kind == "misreported":
            spoiler.misreported(one, *where, factor=10.0 ** rng.integers(-4, 5))
        else:
            getattr(spoiler, kind)(
                {"exchanged": (one, other), "scrambled": rng.choice([0.01, 0.2, 1])}.get(kind, one), *where
            )
    return spoiler


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_random_faults_are_refused_by_name_or_leave_no_wrong_gain(seed):
    spoiler = spoil_at_random(seed)
    try:
        uvcal, quality = calibrated(spoiler.truth, spoiler.uvdata(), flux_error=0.1)
    except corrcal.InputError as error:
        assert spoiler.spoiled.mean() > 0.5 and "failed" not in str(error)
    else:
        assert not quality.run["failures"] and not np.isnan(quality.chi2[quality.solved]).any()
        n_wrong, kept = spoiler.verdict(uvcal)
        assert n_wrong == 0 and not kept < 0.8


@pytest.mark.parametrize("signal_to_noise", [1, 3, 30, 300])
def test_tidy_data_are_hardly_flagged(signal_to_noise):
    truths = [simulate(frequencies=CHANNELS, seed=seed, signal_to_noise=signal_to_noise) for seed in range(4)]
    ways = {"catalog": None}, {}, {"flux_error": 0.1}
    assert np.mean([calibrated(truth, **way)[0].flag_array.mean() for truth in truths for way in ways]) < 0.005
