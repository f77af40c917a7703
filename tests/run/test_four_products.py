"""The cross-hands through files: a night, --resume, workers, CHORD's format, plots, and a real observation."""

import h5py
import numpy as np
import pytest
from pyuvdata import UVData

import corrcal
from corrcal.array.groups import find_groups
from corrcal.io.solutions.gains import read_uvcal
from corrcal.records.reasons import Reason
from corrcal.terms.cross_hands.marks import MARKS_KEYWORD, encoded_marks, marks_of
from corrcal_validation import cross_hand_metrics, leakage, simulate
from corrcal_validation.methods.hera_cross_hands import with_cross_phase
from corrcal_validation.simulation.chord_files import write_chord
from corrcal_validation.simulation.truth import cross_hands_of
from helpers import commands, documented, polarized
from helpers.nights import assert_same, contents, joined, night, write_files
from helpers.observing import positions_of
from helpers.real_files import hera_19, shipped

pytestmark = pytest.mark.usefixtures("quiet_libraries")


@pytest.fixture(scope="module")
def truth():
    return polarized.observe(frequencies=polarized.FREQUENCIES[:8], n_times=24, leakage=0.02)


@pytest.mark.slow
def test_a_night_keeps_one_sign_and_grows_as_a_fresh_run_would_end(truth, tmp_path):
    uvdata = truth.uvdata.copy()
    # A whole window has no cross-hands, so the sign must be carried across it.
    times = np.unique(uvdata.time_array)
    uvdata.flag_array[np.isin(uvdata.time_array, times[8:16]), :, 2:] = True
    # The second feeds also turn steadily, by more than a quarter turn in all.
    turn = np.exp(0.05j * np.searchsorted(times, uvdata.time_array))[:, None]
    uvdata.data_array[..., 2] /= turn
    uvdata.data_array[..., 3] *= turn
    paths = write_files(uvdata, tmp_path, [4] * 6)
    printed = night(paths, tmp_path / "whole", "--feed-leakage")
    assert "The sign of Stokes U is unknown" in printed.stdout and "hera_cal and draco do not" in printed.stderr
    gains, _ = joined(tmp_path / "whole")
    solved = np.hstack([marks_of(read_uvcal(path)).solved for path in sorted((tmp_path / "whole").glob("*.calh5"))])
    assert solved[:, :8].all() and solved[:, 16:].all() and not solved[:, 8:16].any()
    true = truth.jones[:, :, None, 1, 1] / truth.jones[:, :, None, 0, 0] * np.exp(0.05j * np.arange(24))
    errors = (gains[..., 1] / gains[..., 0] / true)[:, solved]
    assert np.abs(np.angle(errors / errors[0, 0])).max() < 0.1

    night(paths[:5], tmp_path / "grown", "--feed-leakage")
    first = contents(tmp_path / "grown", "zen.0.*")
    commands.corrcal("calibrate", *paths, "-o", f"{tmp_path}/grown/", "--feed-leakage", "--resume", "--workers", 2)
    assert contents(tmp_path / "grown", "zen.0.*") == first
    assert_same(tmp_path / "grown", tmp_path / "whole")
    assert "6 were finished already" in night(paths, tmp_path / "grown", "--feed-leakage", "--resume").stdout
    applied = commands.corrcal("apply", *paths, tmp_path / "whole", "-o", f"{tmp_path}/calibrated/")
    assert "cross-hands" not in applied.stderr
    assert not UVData.from_file(tmp_path / "calibrated/zen.5.uvh5").flag_array.any()


@pytest.mark.parametrize("name", ["gains.calh5", "gains.calfits"])
def test_both_formats_hold_the_leakage_and_are_drawn(truth, tmp_path, name):
    uvdata = truth.uvdata.select(times=np.unique(truth.uvdata.time_array)[:2], inplace=False)
    (path,) = write_files(uvdata, tmp_path, [2])
    commands.corrcal("calibrate", path, "--feed-leakage", "-o", tmp_path / name)
    commands.corrcal("apply", path, tmp_path / name, "-o", tmp_path / "calibrated.uvh5")
    calibrated = UVData.from_file(tmp_path / "calibrated.uvh5")
    expected = corrcal.apply(uvdata, corrcal.calibrate(uvdata, feed_leakage=True))
    assert not calibrated.flag_array.any() and "The sign of Stokes U is unknown" in calibrated.history
    np.testing.assert_allclose(calibrated.data_array, expected.data_array, 1e-5, 1e-5)
    if name.endswith("calfits"):
        (tmp_path / f"{name}.quality.h5").unlink()  # the gains alone are enough
    commands.corrcal("plot", tmp_path / name)
    assert (tmp_path / "gains.png").stat().st_size > 50_000


def test_products_in_separate_files_give_one_gain_file(truth, tmp_path):
    uvdata = truth.uvdata.select(times=truth.uvdata.time_array[0], inplace=False)
    paths = [tmp_path / f"{name}.uvh5" for name in ("xx", "yy", "xy", "yx")]
    for path, product in zip(paths, polarized.PRODUCTS, strict=True):
        uvdata.select(polarizations=[product], inplace=False).write_uvh5(path)
    assert "name one gain file" in commands.refusal(
        commands.corrcal, "calibrate", *paths, "--cross-hands", "-o", f"{tmp_path}/a/"
    )
    commands.corrcal("calibrate", *paths, "--cross-hands", "-o", tmp_path / "gains.calh5")
    commands.corrcal("apply", paths[2], tmp_path / "gains.calh5", "-o", tmp_path / "calibrated.uvh5")
    expected = corrcal.apply(uvdata, corrcal.calibrate(uvdata, cross_hands=True))
    found = UVData.from_file(tmp_path / "calibrated.uvh5")
    assert not found.flag_array.any()
    np.testing.assert_allclose(found.data_array[..., 0], expected.data_array[..., 2], 1e-5, 1e-5)


@pytest.mark.parametrize(("text", "message"), [("1:8:1:AAAA", "damaged"), ("junk", "damaged"), ("2:", "upgrade")])
def test_damaged_marks_are_refused(truth, text, message):
    uvdata = truth.uvdata.select(times=truth.uvdata.time_array[0], inplace=False)
    uvcal = corrcal.calibrate(uvdata, cross_hands=True)
    uvcal.extra_keywords[MARKS_KEYWORD] = text
    with pytest.raises(corrcal.InputError, match=message):
        corrcal.apply(uvdata, uvcal)


def test_chords_files(truth, tmp_path):
    uvdata = truth.uvdata.select(times=np.unique(truth.uvdata.time_array)[:2], inplace=False)
    write_chord(uvdata, 0.0, tmp_path / "chord.h5")
    words = tmp_path / "chord.h5", "--beam", "airy:14", "--feed-leakage", "-o", tmp_path / "gains.calh5"
    assert "draco do not apply" in commands.corrcal("calibrate", *words).stderr
    uvcal = read_uvcal(tmp_path / "gains.calh5")
    assert np.abs(polarized.up_to_sign(polarized.phase_errors(uvcal, truth))).max() < 0.02
    commands.corrcal("apply", words[0], words[-1], "-o", tmp_path / "calibrated.uvh5")
    found = UVData.from_file(tmp_path / "calibrated.uvh5")
    crossed = found.ant_1_array != found.ant_2_array
    xy, yx = found.data_array[crossed, :, 2:].T
    assert not found.flag_array[crossed].any() and np.abs(xy - yx).mean() < 0.1 * np.abs(xy).mean()
    with h5py.File(tmp_path / "gains.calh5.draco.h5") as file:
        np.testing.assert_allclose(file["gain"][:, 1::2].transpose(1, 0, 2), 1 / uvcal.gain_array[..., 1].conj())


SKY = {"layout": "hex:37", "products": 4, "channels": 32, "channel_width_mhz": 0.5, "faintest_source": 0.5}


@pytest.mark.slow
def test_the_documented_errors_on_37_antennas():
    simulated = simulate(**SKY, frequency_mhz=135.0, polarized_fraction=0.1, feed_leakage=0.02, snr=600.0)
    arguments = simulated.uvdata, simulated.beam, simulated.catalog
    plain, diagonal, full = (
        corrcal.calibrate(*arguments, flux_error=0.1, **options)
        for options in ({}, {"cross_hands": True}, {"feed_leakage": True})
    )
    found = [cross_hand_metrics(uvcal, simulated).cross_error_over_noise for uvcal in (diagonal, full)]
    documented.assert_near(found, documented.row("Cross-hands' error over their noise, 2% leakage"), [0.1, 0.1])
    assert leakage(full, simulated).near < 1.05 * leakage(plain, simulated).near


@pytest.mark.hera
@pytest.mark.slow
@pytest.mark.parametrize("fraction", [0.0, 0.02])
def test_with_heras_beam_the_sign_is_right_and_the_phase_is_as_documented(fraction):
    beam = shipped("pyuvsim", "HERA_NicCST.beamfits")
    simulated = simulate(**{**SKY, "channels": 16}, frequency_mhz=120.0, beam=str(beam), polarized_fraction=fraction)
    arguments = simulated.uvdata, simulated.beam, simulated.catalog
    uvcal, quality = corrcal.calibrate(*arguments, flux_error=0.1, cross_hands=True, return_quality=True)
    theirs = with_cross_phase(
        corrcal.calibrate(*arguments, flux_error=0.1), simulated.uvdata, simulated.catalog, simulated.beam
    )
    ours, theirs = (cross_hand_metrics(gains, simulated) for gains in (uvcal, theirs))
    assert quality.sign_is_known.all() and ours.cross_sign_right == 1
    found = [ours.cross_phase_error, theirs.cross_phase_error]
    documented.assert_near(found, documented.row(f"Sources {fraction:.0%} polarised"), [0.2, 0.1])


@pytest.mark.hera
@pytest.mark.slow
def test_real_hera_19(data):
    uvdata = hera_19(data).select(freq_chans=np.arange(308, 820), inplace=False)  # 130 to 180 MHz
    uvcal, quality = corrcal.calibrate(uvdata, "airy:12", feed_leakage=True, return_quality=True)
    groups = find_groups(positions_of(uvcal))
    solved = quality.cross_reason[:, 0] == Reason.SOLVED
    assert solved.mean() > 0.9

    def calibrated(gains):
        """The groups' averages of xy and yx, their numbers of samples, and the samples' squared departures."""
        vis = cross_hands_of(corrcal.apply(uvdata, gains), groups, uvcal.ant_array)[0]
        counts = groups.total(1.0 * np.isfinite(vis), axis=1)
        means = groups.total(np.nan_to_num(vis), axis=1) / np.maximum(counts, 1)
        return means, counts, np.abs(vis - means[:, groups.index]) ** 2

    diagonal = uvcal.select(jones=[-5, -6], inplace=False)
    means, counts, scatter = calibrated(diagonal)
    products = (counts.min(axis=2) * means[..., 0] * means[..., 1].conj()).sum(axis=1)[solved]
    in_bands = [np.angle((part / np.abs(part)).sum()) for part in np.array_split(products, 10)]
    assert np.abs(in_bands).max() < 0.3 and np.median(np.abs(np.angle(products))) < 0.3

    # Each odd channel takes the leakage of a run that saw only the even ones.
    even = corrcal.calibrate(uvdata, "airy:12", feed_leakage=True, channels="::2")
    ratio = uvcal.gain_array[:, 1::2, :, :2] / even.gain_array[..., :2]
    sign = np.sign(np.nansum((ratio[..., 1] / ratio[..., 0] / np.abs(ratio[..., 1] / ratio[..., 0])).real))
    crossed = uvcal.copy()
    crossed.gain_array[:, 1::2, :, 2:] = sign * ratio * even.gain_array[..., 2:]
    crossed.flag_array[:, 1::2, :, 2:] |= even.flag_array[..., 2:]
    after = calibrated(crossed)[2][1::2]
    both = np.isfinite(after + scatter[1::2])
    assert after[both].sum() < 0.95 * scatter[1::2][both].sum()


def test_apply_flags_the_cross_hands_just_where_their_phase_is_not_solved(truth):
    uvdata = truth.uvdata.select(times=np.unique(truth.uvdata.time_array)[:2], inplace=False)
    uvcal = corrcal.calibrate(uvdata)
    solved = np.ones((uvcal.Nfreqs, uvcal.Ntimes), bool)
    solved[3, 1] = False
    uvcal.extra_keywords[MARKS_KEYWORD] = encoded_marks(uvcal.freq_array, uvcal.time_array, solved)
    expected = np.zeros(uvdata.flag_array.shape, bool)
    expected[uvdata.time_array == uvcal.time_array[1], 3, 2:] = True
    np.testing.assert_array_equal(corrcal.apply(uvdata, uvcal).flag_array, expected)
