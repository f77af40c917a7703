"""The phase between the feeds and their leakage, against Jones algebra that is worked by hand."""

import warnings
from functools import cache

import numpy as np
import pytest
from pyuvdata import ShortDipoleBeam, UVFlag
from pyuvdata.utils import uvcalibrate
from scipy.special import j1

import corrcal
from corrcal import CalibrationWarning, InputError
from corrcal.array.groups import find_groups
from corrcal.io.visibilities.joining import open_observation
from corrcal.records.reasons import Reason
from corrcal.terms.cross_hands.correction import without_leakage
from corrcal.terms.cross_hands.model import slope_patterns
from corrcal.terms.cross_hands.redundancy import Calibrated, fit_redundancy
from corrcal_validation.simulation.layouts import load_layout
from corrcal_validation.simulation.truth import all_visibilities
from helpers.observing import rows_of
from helpers.polarized import FREQUENCIES, errors_over_noise, observe, phase_errors, solve, up_to_sign

pytestmark = pytest.mark.usefixtures("quiet_libraries")

WIDE_BAND = 125e6 + 1e6 * np.arange(48)


@cache
def leaky():
    truth = observe(leakage=0.02)
    return truth, *solve(truth, feed_leakage=True)


@cache
def dipoles(twist=8):
    """Crossed dipoles under an Airy pattern. One feed's phase varies over the sky, so that xy is not yx."""
    angles = np.radians(np.arange(0, 91, 1.0))
    beam = ShortDipoleBeam().to_uvbeam(
        FREQUENCIES[[0, 5, 10, 15]], "efield", axis1_array=np.radians(np.arange(0, 360, 10.0)), axis2_array=angles
    )
    x = np.maximum(np.pi * 14 * np.outer(beam.freq_array / 299792458, np.sin(angles)), 1e-9)
    beam.data_array = beam.data_array * (2 * j1(x) / x)[:, :, None]
    beam.data_array[:, 1] *= np.exp(1j * twist * np.sin(angles))[:, None]
    return beam


@pytest.mark.parametrize("has_catalog", [True, False])
def test_cross_hands_are_calibrated_to_the_noise_and_their_sign_is_unknown(has_catalog):
    truth = observe(n_times=2)
    uvcal, quality = solve(truth, cross_hands=True, **({} if has_catalog else {"catalog": None, "flux_error": None}))
    assert list(uvcal.jones_array) == [-5, -6] and (quality.cross_reason == Reason.SOLVED).all()
    assert quality.run["sign_of_stokes_u"] == "unknown" and not quality.sign_is_known.any()
    errors = phase_errors(uvcal, truth)
    assert np.abs(np.angle(np.exp(1j * (errors - errors[0, 0])))).max() < 0.02  # one sign for all channels and times
    assert np.abs(up_to_sign(errors) / quality.cross_phase_error).max() < 4
    if has_catalog:
        calibrated = corrcal.apply(truth.uvdata, uvcal)
        assert not calibrated.flag_array.any() and min(errors_over_noise(calibrated, truth)[1:]) < 1.15
        theirs = uvcalibrate(truth.uvdata, uvcal, inplace=False)
        np.testing.assert_allclose(calibrated.data_array, theirs.data_array, 1e-6, 1e-6)
    else:
        ratio = uvcal.gain_array[..., 1] / uvcal.gain_array[..., 0]
        true = truth.jones[:, :, None, 1, 1] / truth.jones[:, :, None, 0, 0]
        assert np.abs(up_to_sign(np.angle(ratio / true))).max() < 0.05  # so the slopes are tied


def test_leakage_is_measured_within_its_errors_and_removed():
    truth, uvcal, quality = leaky()
    assert list(uvcal.jones_array) == [-5, -6, -7, -8]
    uvcal.check()
    stored = uvcal.gain_array[..., 2:] / uvcal.gain_array[..., :2]
    np.testing.assert_allclose(stored, quality.feed_leakage, atol=1e-7)
    sign = np.sign(np.cos(phase_errors(uvcal, truth)[0, 0]))
    error = sign * stored[:, :, 0] - truth.leakage
    assert 0.5 < np.sqrt(np.mean(np.abs(error / quality.feed_leakage_error[:, :, 0]) ** 2)) < 2
    assert np.sqrt(np.mean(np.abs(error) ** 2)) < 0.002
    parallel, *crossed = errors_over_noise(corrcal.apply(truth.uvdata, uvcal), truth)
    assert min(crossed) < 1.3
    diagonal = errors_over_noise(corrcal.apply(truth.uvdata, solve(truth, cross_hands=True)[0]), truth)
    assert min(diagonal[1:]) > 4 and parallel < 1.05 * diagonal[0]


def test_the_correction_inverts_the_matrices():
    rng = np.random.default_rng(0)
    vis, first, second = (rng.normal(size=(size, 2)) @ [1, 1j] for size in (4, 2, 2))
    mixing_1, mixing_2 = (np.array([[1, d_x], [d_y, 1]]) for d_x, d_y in (first, second))
    mixed = mixing_1 @ vis[[[0, 2], [3, 1]]] @ mixing_2.conj().T
    np.testing.assert_allclose(without_leakage(mixed[[0, 1, 0, 1], [0, 1, 1, 0]], first, second), vis)


def test_the_fit_of_leakage_and_slopes_is_that_of_dense_least_squares():
    rng = np.random.default_rng(1)
    groups = find_groups(load_layout("hex:19").positions)
    n_groups, n_baselines, patterns = len(groups.sizes), len(groups.ant1), slope_patterns(groups)
    xx, yy, *means = rng.normal(size=(4, n_groups, 2)) @ [1, 1j]
    design = np.zeros((2, n_baselines, 38 + 2 * n_groups), complex)
    rows = np.arange(n_baselines)
    for hand, (first, second) in enumerate([(groups.ant1, groups.ant2), (groups.ant2, groups.ant1)]):
        design[hand, rows, first] = (yy.conj() if hand else yy)[groups.index]
        design[hand, rows, 19 + second] = (xx.conj() if hand else xx)[groups.index]
        design[hand, rows, 38 + hand * n_groups + groups.index] = 1
    leakage = 0.02 * (rng.normal(size=38) + 1j * rng.normal(size=38))
    slopes = np.array([0.03, -0.02])
    turns = np.exp(1j * slopes @ patterns)
    cross = design @ np.concatenate([leakage, *means]) + 1e-4 * rng.normal(size=(2, n_baselines, 2)) @ [1, 1j]
    leaders = groups.edges[:-1]
    untied = yy.conj() * turns[groups.ant1[leaders]].conj() * turns[groups.ant2[leaders]]
    turned = cross / turns[[groups.ant2, groups.ant1]]
    data = Calibrated(turned[None], np.full((1, 2, n_baselines), 0.5e8), np.array([[xx, untied]]))
    fit = fit_redundancy(data, groups, np.array([0.01]))
    dense = np.linalg.lstsq(design.reshape(2 * n_baselines, -1), cross.ravel())[0][:38].reshape(2, 19)
    np.testing.assert_allclose(fit.slopes[0], slopes, atol=5e-5)
    np.testing.assert_allclose(fit.leakage[0], dense - dense.mean(axis=1, keepdims=True), atol=2e-5)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_complex_beam_fixes_the_sign_and_does_not_bias_the_phase(seed):
    truth = observe(fraction=0.0, noise=0.005, beam=dipoles(), seed=seed)
    uvcal, quality = solve(truth, beam=dipoles(), cross_hands=True)
    assert quality.sign_is_known.all() and quality.run["sign_of_stokes_u"] == "known"
    assert np.abs(phase_errors(uvcal, truth)).max() < 0.03


def test_the_other_orientation_of_the_feeds_gives_the_same():
    truth = observe(fraction=0.0, noise=0.005, beam=dipoles(), leakage=0.0005)
    turned = truth.uvdata.copy()
    turned.telescope.set_feeds_from_x_orientation("north", polarization_array=turned.polarization_array)
    turned.data_array = turned.data_array[..., [1, 0, 3, 2]]
    ours, theirs = (solve(truth, uvdata, beam=dipoles(), feed_leakage=True)[0] for uvdata in (truth.uvdata, turned))
    expected = corrcal.apply(truth.uvdata, ours)
    assert errors_over_noise(expected, truth)[1] < 1.5
    for found in (
        corrcal.apply(turned, theirs).data_array[..., [1, 0, 3, 2]],
        corrcal.apply(truth.uvdata, theirs).data_array,
    ):
        difference = (found - expected.data_array)[expected.ant_1_array != expected.ant_2_array]
        assert np.abs(difference).max() < truth.noise


def test_a_polarised_source_that_the_beam_does_not_explain_leaves_the_sign_unknown():
    truth = observe(beam=dipoles(0))
    with pytest.warns(CalibrationWarning, match="do not resemble"):
        assert not solve(truth, beam=dipoles(0), cross_hands=True)[1].sign_is_known.any()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_model_fixes_the_sign_and_the_mean_leakage(sign):
    truth = observe(leakage=0.02)
    truth.sky.data_array[..., 2:] *= sign
    model = truth.sky.copy()
    model.conjugate_bls("ant2<ant1")
    uvdata = truth.uvdata.copy()
    # Every x feed takes 0.5% more of its y feed, which looks just like Stokes U.
    extra = 0.005 * truth.jones[..., 0, 0] / truth.jones[..., 1, 1]
    uvdata.data_array[..., 2] += extra[uvdata.ant_1_array] * truth.uvdata.data_array[..., 1]
    uvdata.data_array[..., 3] += extra[uvdata.ant_2_array].conj() * truth.uvdata.data_array[..., 1]
    uvcal, quality = solve(truth, uvdata, catalog=None, model=model, feed_leakage=True)
    assert quality.sign_is_known.all() and errors_over_noise(corrcal.apply(uvdata, uvcal), truth)[1] < 1.4


def test_reversed_and_shuffled_baselines_give_the_same():
    truth, expected, _ = leaky()
    uvdata = truth.uvdata.copy()
    uvdata.conjugate_bls(np.flatnonzero((uvdata.ant_1_array + uvdata.ant_2_array) % 3 == 1))
    uvdata.reorder_pols([3, 1, 0, 2])
    np.testing.assert_allclose(solve(truth, uvdata, feed_leakage=True)[0].gain_array, expected.gain_array, atol=1e-6)
    averaged, plain = (corrcal.apply(data, expected, average=True) for data in (uvdata, truth.uvdata))
    averaged.conjugate_bls("ant1<ant2")
    averaged.reorder_pols("AIPS")
    assert not plain.flag_array.any()
    np.testing.assert_allclose(averaged.data_array, plain.data_array, 1e-6, 1e-6)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("leakage", [0.0, 0.02])
def test_without_a_polarised_sky_the_cross_hands_stay_flagged_and_the_gains_untouched(smooth, leakage):
    truth = observe(fraction=0.0, leakage=leakage)
    with pytest.warns(CalibrationWarning, match="too weak"):
        uvcal, quality = solve(truth, feed_leakage=True, smooth=smooth)
    assert (quality.cross_reason == Reason.WEAK_SIGNAL).all() and uvcal.flag_array[..., 2:].all()
    plain = solve(truth, smooth=smooth, cross_hands=False)[0]
    np.testing.assert_array_equal(uvcal.gain_array[..., :2], plain.gain_array)
    calibrated = corrcal.apply(truth.uvdata, uvcal)
    assert calibrated.flag_array[..., 2:].all() and not calibrated.flag_array[..., :2].any()
    np.testing.assert_array_equal(
        calibrated.data_array[..., :2], corrcal.apply(truth.uvdata, plain).data_array[..., :2]
    )


def test_only_the_part_of_a_band_that_is_polarised_is_solved_and_a_selection_of_the_gains_knows_which():
    truth = observe(frequencies=WIDE_BAND, fraction=0.2 * (WIDE_BAND < 145e6))
    uvcal, quality = solve(truth, cross_hands=True)
    solved = quality.cross_reason[:, 0] == Reason.SOLVED
    assert solved[:20].all() and not solved[32:].any()
    assert np.abs(up_to_sign(phase_errors(uvcal, truth)) / quality.cross_phase_error)[solved].max() < 4
    part = {"freq_chans": np.arange(10, 40), "inplace": False}
    calibrated = corrcal.apply(truth.uvdata.select(**part), uvcal.select(**part))
    np.testing.assert_array_equal(~calibrated.flag_array[..., 2].all(axis=0), solved[10:40])


def test_faint_cross_hands_are_solved_from_many_channels():
    truth = observe(frequencies=WIDE_BAND, fraction=0.02, noise=0.7)
    uvcal, quality = solve(truth, cross_hands=True)
    solved = quality.cross_reason == Reason.SOLVED
    assert solved.mean() > 0.5
    errors = phase_errors(uvcal, truth)[solved]
    assert np.abs(up_to_sign(errors) / quality.cross_phase_error[solved]).max() < 4
    assert np.ptp(np.sign(np.cos(errors))) == 0


def test_faults_in_the_cross_hands_spoil_nothing_else():
    truth = observe(leakage=0.02)
    uvdata = truth.uvdata.copy()
    rng = np.random.default_rng(3)
    dead = rows_of(uvdata, 4)
    uvdata.data_array[dead] = 0.1 * rng.normal(size=(*uvdata.data_array[dead].shape, 2)) @ [1, 1j]
    spoiled = np.zeros(uvdata.data_array.shape, bool)
    for row, channel, value in ((30, 2, 1e12), (41, 5, 30), (77, 9, np.nan), (90, 11, 0)):
        uvdata.data_array[row, channel, 2] = value
        spoiled[row, channel] = True
    uvdata.flag_array[:, 7, 2:] = True
    uvdata.data_array[:, 7, 2:] = 1e30
    uvcal, quality = solve(truth, uvdata, feed_leakage=True)
    assert (quality.cross_reason == Reason.SOLVED).all() and uvcal.flag_array[4].all()
    calibrated = corrcal.apply(uvdata, uvcal)
    assert calibrated.flag_array[:, 7, 2:].all() and not calibrated.flag_array[~dead, 7, :2].all()
    calibrated.flag_array |= spoiled
    assert np.abs(up_to_sign(phase_errors(uvcal, truth))).max() < 0.03
    assert min(errors_over_noise(calibrated, truth)[1:]) < 2.5  # the other antennas' mean leakage is no longer zero


@pytest.mark.slow
@pytest.mark.parametrize("has_catalog", [True, False])
def test_with_smooth_gains_the_phase_and_the_leakage_are_smooth(has_catalog):
    truth = observe(frequencies=WIDE_BAND, n_times=2, leakage=0.02, noise=0.3)
    options = {"feed_leakage": True, **({} if has_catalog else {"catalog": None, "flux_error": None})}
    (alone, _), (uvcal, quality) = (solve(truth, smooth=smooth, **options) for smooth in (False, True))
    assert (quality.cross_reason == Reason.SOLVED).all()
    true = truth.jones[:, :, None, 1, 1] / truth.jones[:, :, None, 0, 0]
    errors = [up_to_sign(np.angle(cal.gain_array[..., 1] / cal.gain_array[..., 0] / true)) for cal in (alone, uvcal)]
    roughness = [np.diff(error, 2, axis=1).std() for error in errors]
    assert np.abs(errors[1]).max() < 0.05 and roughness[1] < roughness[0] / 3
    assert np.abs(np.diff(quality.feed_leakage, 2, axis=1)).mean() < 1e-4


def test_a_solution_interval_has_one_phase():
    truth = observe(n_times=4, leakage=0.02, noise=0.3)
    uvcal, quality = solve(truth, feed_leakage=True, solution_interval=20)
    assert (quality.cross_reason == Reason.SOLVED).all()
    np.testing.assert_array_equal(uvcal.gain_array[:, :, 0], uvcal.gain_array[:, :, 1])
    assert min(errors_over_noise(corrcal.apply(truth.uvdata, uvcal), truth)[1:]) < 1.3


def test_the_users_flags_on_a_cross_hand_are_respected():
    truth = observe()
    uvdata = truth.uvdata.copy()
    uvdata.data_array[:, 4:9, 2] *= np.exp(0.6j)
    flags = UVFlag(uvdata, mode="flag")
    flags.flag_array[:, 4:9, 2] = True
    uvcal = solve(truth, uvdata, cross_hands=True, flags=flags)[0]
    assert np.abs(up_to_sign(phase_errors(uvcal, truth))).max() < 0.02


def test_leakage_that_the_gains_absorbed_is_not_removed_twice():
    truth = observe(fraction=0.4, leakage=0.03, brightest=600.0)
    plain, full = (solve(truth, cross_hands=wanted, feed_leakage=wanted)[0] for wanted in (False, True))

    def scatter_within_groups(uvcal):
        calibrated = corrcal.apply(truth.uvdata, uvcal)
        vis = all_visibilities(open_observation([calibrated]), groups)[0]
        return np.std(vis - (groups.total(vis, axis=1) / groups.sizes[:, None])[:, groups.index]) / truth.noise

    groups = find_groups(load_layout("hex:19").positions)
    assert scatter_within_groups(full) < scatter_within_groups(plain)


def test_data_without_all_four_products_are_refused():
    truth, uvcal, _ = leaky()
    parallel = truth.uvdata.select(polarizations=[-5, -6], inplace=False)
    with pytest.raises(InputError, match=r"--cross-hands needs both cross-hands.* only xx, yy"):
        solve(truth, parallel, cross_hands=True)
    with pytest.raises(InputError, match="--feed-leakage needs both feeds"):
        solve(truth, feed_leakage=True, polarizations="xx")
    circular = truth.uvdata.copy()
    circular.polarization_array = np.array([-1, -2, -3, -4])
    with pytest.raises(InputError, match="needs linear feeds"):
        solve(truth, circular, cross_hands=True)
    with pytest.warns(CalibrationWarning, match="not applied since the data lack"):
        assert not corrcal.apply(parallel, uvcal).flag_array.any()


def test_no_library_warns():
    truth = observe(leakage=0.02)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        corrcal.apply(truth.uvdata, solve(truth, feed_leakage=True)[0])
