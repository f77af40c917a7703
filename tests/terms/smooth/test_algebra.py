"""The joint solver's parts, against dense algebra and cases worked by hand."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from corrcal.array.groups import find_groups
from corrcal.terms.smooth import autos, baselines, drift, partition, pointing, refits, series, within_groups
from corrcal.terms.smooth.features import Precision, RowFit, reflection_of
from corrcal.terms.smooth.grid import Grid
from corrcal.terms.smooth.modes import modes
from corrcal.terms.smooth.weights import Covariance, Weights, inverse, learned_spectrum
from corrcal_validation.simulation.instrument import draw_noise
from corrcal_validation.simulation.layouts import hexagon, load_layout

BAND = Grid(np.arange(96), 0.4e6)


def waves(*delays):
    return np.exp(2j * np.pi * np.outer(delays, BAND.offsets))


def test_spectra_against_sums_over_waves():
    grid = Grid(np.array([0, 1, 2, 4, 5, 8]), 1e6)
    rng = np.random.default_rng(0)
    power = rng.uniform(1, 9, len(grid.delays))
    basis = np.exp(2j * np.pi * 1e6 * np.outer(grid.slots, grid.delays))
    covariance = (basis * power) @ basis.conj().T / len(power)
    precision = np.linalg.inv(covariance)
    values = draw_noise(rng, (6,))
    np.testing.assert_allclose(grid.covariance(power), covariance, atol=1e-12)
    np.testing.assert_allclose(inverse(covariance), precision, atol=1e-10)
    np.testing.assert_allclose(grid.sensitivity(precision), np.diag(basis.conj().T @ precision @ basis).real)
    np.testing.assert_allclose(grid.transform(values), basis.conj().T @ values)
    np.testing.assert_allclose(grid.filtered(power, values), covariance @ values)


def test_a_missing_sample_has_no_weight_and_its_value_is_never_used():
    rng = np.random.default_rng(0)
    covariance = BAND.covariance(1 + 1e4 * np.exp(-((BAND.delays / 2e-7 - 0.5) ** 2)))
    known = rng.uniform(size=(5, 96)) > 0.2
    known[:, 40:50] = known[4] = False
    rows = np.where(known, draw_noise(rng, known.shape), np.nan)
    weighted = Weights(Covariance.on(covariance, known.any(axis=0)), known)(rows)
    for row, has, result in zip(rows, known, weighted, strict=True):
        np.testing.assert_allclose(result[has], np.linalg.solve(covariance[np.ix_(has, has)], row[has]), atol=1e-8)
        assert not result[~has].any()


def test_rows_that_share_hardly_a_channel_keep_their_digits():
    rng = np.random.default_rng(0)
    covariance = BAND.covariance(1 + 1e13 * (np.abs(BAND.delays) < 2e-7))
    known = np.arange(96) % 12 == np.arange(12)[:, None]
    rows = draw_noise(rng, known.shape)
    weighted = Weights(Covariance.on(covariance, known.any(axis=0)), known)(rows)
    for row, has, result in zip(rows, known, weighted, strict=True):
        np.testing.assert_allclose(result[has], np.linalg.solve(covariance[np.ix_(has, has)], row[has]), rtol=1e-6)


def test_a_spectrum_is_learned_through_gaps_that_swamp_a_periodogram():
    rng = np.random.default_rng(0)
    true = 1 + 1e6 * (np.abs(BAND.delays) < 150e-9)
    rows = draw_noise(rng, (40, 96)) @ np.linalg.cholesky(BAND.covariance(true, real=True)).T
    known = np.tile(rng.uniform(size=96) > 0.15, (40, 1))
    far = np.abs(BAND.delays) > 400e-9
    assert BAND.periodogram(rows * known)[:, far].mean() > 1e3
    assert learned_spectrum(BAND, rows, known, np.zeros(96), steps=6)[far].mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("peak", "tolerance"), [(30, 1e-4), (3e4, 1e-7)], ids=["single precision", "double"])
def test_the_scatter_and_its_gradient_against_dense_algebra(peak, tolerance):
    """The dense form has each baseline's covariance whole, on just the channels that the baseline has."""
    groups = find_groups(hexagon(7))
    grid = Grid(np.array([0, 1, 3, 4, 5]), 1e6)
    rng = np.random.default_rng(0)
    level = rng.uniform(0.5, 2, (21, 1))
    known = rng.uniform(size=(21, 5)) > 0.15
    excess = np.array([3.0, 0, 0, 0, 0.5])
    vis = known * ((10 * draw_noise(rng, (9, 5)))[groups.index] + draw_noise(rng, (21, 5)))
    sky = groups.total(vis / level, axis=0) / np.maximum(groups.total(known / level, axis=0), 1e-9)
    data = baselines.Baselines(groups, grid, vis, known / level, excess, sky)
    spectra = [1 + size * np.exp(-((grid.delays / 2e-7) ** 2)) for size in (peak, 5)]
    assert len(data.kinds) == 2
    scatter = within_groups.Scatter(data, within_groups.Spectra(spectra, [np.ones(len(grid.delays))] * 2))
    kind = (np.arange(21) >= data.rows(data.kinds[1]).start).astype(int)
    covariances = [level[row] * (grid.covariance(spectra[kind[row]]).real + np.diag(excess)) for row in range(21)]
    precision = np.linalg.inv(block_diag(*covariances)[np.ix_(known.ravel(), known.ravel())])

    def dense(unknowns):
        both = unknowns[groups.ant1] + unknowns[groups.ant2].conj()
        mean = groups.total(both * known / level, axis=0) / np.maximum(groups.total(known / level, axis=0), 1e-9)
        left = (vis - sky[groups.index] * (1 + both - mean[groups.index]) - unknowns[7:][groups.index])[known]
        return (left.conj() @ precision @ left).real

    unknowns = 0.05 * draw_noise(rng, (16, 5))
    value, gradient = scatter(unknowns)
    assert value == pytest.approx(dense(unknowns), tolerance)
    steps = np.eye(80).reshape(-1, 16, 5)
    expected = [
        sum(unit * (dense(unknowns + unit * step) - dense(unknowns - unit * step)) / 2 for unit in (1, 1j))
        for step in steps
    ]
    np.testing.assert_allclose(gradient.ravel(), expected, tolerance, tolerance)
    np.testing.assert_allclose(
        2 * scatter.curvature(unknowns), gradient - scatter(0 * unknowns)[1], tolerance, tolerance
    )
    assert dense(np.vstack(scatter.minimum(np.ones(7)))) < 0.8 * dense(0 * unknowns)


def test_a_series_is_the_dense_least_squares_fit():
    grid = Grid(np.arange(24), 1e6)
    rng = np.random.default_rng(0)
    times = series.scaled_times(np.arange(6.0))
    covariance = grid.covariance(1e-8 + 1e-4 * np.exp(-((grid.delays / 6e-8) ** 2)), real=True)
    line = rng.normal(size=(2, 12, 24))
    values = (
        line[0] + np.multiply.outer(times, line[1]) + rng.normal(size=(6, 12, 24)) @ np.linalg.cholesky(covariance).T
    )
    known = rng.uniform(size=(6, 24)) > 0.15
    fit = series.fit_series(
        grid, lambda time: np.where(known[time], values[time], np.nan), times, np.full((1, 48), 1e-8)
    )
    design = np.vstack([np.kron([1, time], np.eye(24))[has] for time, has in zip(times, known, strict=True)])
    precision = np.linalg.inv(block_diag(*(covariance[np.ix_(has, has)] for has in known)))
    best = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ values.transpose(0, 2, 1)[known])
    roughness = [np.diff(steady - line[0], 4).std() for steady in (fit.terms[0], best[:24].T)]
    assert fit.converged and roughness[0] < 1.3 * roughness[1]


def smooth_sky(rng):
    """A few sources near the zenith, at a signal-to-noise of some thousands."""
    groups = find_groups(hexagon(19))
    paths = groups.baselines[:, :2] @ rng.normal(0, 0.07, (2, 30)) / 3e8
    vis = np.exp(2j * np.pi * paths[:, None] * (150e6 + BAND.offsets[:, None])) @ rng.uniform(0, 1e3, 30)
    return baselines.whitened(groups, BAND, vis + draw_noise(rng, vis.shape), np.ones(vis.shape))


def test_the_horizon_gives_a_ripple_in_the_amplitude_and_slopes():
    data = smooth_sky(np.random.default_rng(0))
    shapes = modes(data.groups.positions, np.ones(19, bool))
    wrong = shapes.T @ (2e-3 * waves(400e-9, 550e-9, 700e-9).real)
    logs, _, _, converged, _ = refits.fit_across_band(data.corrected(-wrong), shapes, np.full(19, 1e-4), 1.0)
    beyond = np.abs(BAND.delays) > 200e-9
    assert converged and BAND.periodogram(logs - wrong, 12)[:, beyond].sum() < 0.01 * BAND.periodogram(wrong, 12).sum()


def test_channels_on_a_false_peak_are_turned_back():
    data = smooth_sky(np.random.default_rng(0))
    wrong = 1j * np.outer(data.groups.positions @ [0.1, -0.06, 0], (np.arange(96) > 4) & (np.arange(96) < 30))
    assert not pointing.realignment(data).any()
    assert np.abs(pointing.realignment(data.corrected(-wrong)) - wrong).max() < 0.2 < np.abs(wrong).max() / 10
    shifted = data.corrected(-2j * np.pi * np.outer(data.groups.positions[:, 0] * 1e-9, BAND.offsets))
    np.testing.assert_allclose(pointing.sky_shift(shifted) - pointing.sky_shift(data), [-1e-9, 0], atol=1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_a_shift_whose_delays_wrap_between_channels_is_still_taken_out(seed):
    data = smooth_sky(np.random.default_rng(0))
    plane = data.groups.positions[:, :2]
    shift = np.random.default_rng(seed).uniform(-8e-8, 8e-8, 2)  # seconds per metre: half a turn in a channel
    shifted = data.corrected(-2j * np.pi * np.outer(plane @ shift, BAND.offsets))
    left = data.groups.vectors[:, :2] @ (pointing.sky_shift(shifted) - pointing.sky_shift(data) + shift)
    np.testing.assert_allclose(np.exp(2j * np.pi * BAND.spacing * left), 1, atol=0.01)


def test_every_antenna_of_hera_350_is_refitted():
    groups = find_groups(load_layout("hera350").positions)
    kept = refits.groups_to_refit(groups, 384)
    is_redundant = kept.sizes[kept.index] > 1
    assert np.bincount(np.append(kept.ant1[is_redundant], kept.ant2[is_redundant]), minlength=350).min() >= 20
    assert len(kept.ant1) < len(groups.ant1) / 4


def test_a_reflection_a_step_and_a_spike_are_told_apart():
    row = 0.02 * np.exp(1j) * waves(-613e-9)[0] + 0.01j * (np.arange(96) >= 60)
    row += 1e-4 * draw_noise(np.random.default_rng(0), (96,))
    row[20] = 0.1
    row[70] = 0
    fit = RowFit(BAND, row, Precision.of(BAND, np.diag(1e8 * (np.arange(96) != 70) + 0j)))
    fit.find_features(0.0)
    features = {feature.kind: feature for feature in fit.features()}
    assert len(fit.features()) == 3 and (features["step"].place, features["spike"].place) == (60, 20)
    assert reflection_of(BAND, features["reflection"]) == pytest.approx((0.02, -613e-9), rel=5e-3)
    assert features["step"].values[-1] == pytest.approx(0.01j, rel=5e-3)


@pytest.mark.parametrize("rough", [False, True])
def test_an_autocorrelation_gives_the_phase_of_late_echoes(rough):
    rng = np.random.default_rng(0)
    delays = np.arange(70e-9, 400e-9, 5e-9)
    dish = (0.02 * np.exp(-delays / 45e-9) * draw_noise(rng, (12, len(delays)))) @ waves(*delays)
    logs = np.log((1 + dish) * (1 + 0.01 * waves(*rng.uniform(4e-7, 1e-6, 12))))
    measured = logs.real - BAND.offsets / 1e8 + rng.normal(0, 1e-6, logs.shape)
    if rough:
        measured[:, [10, 33, 34, 35, 61]] = np.nan
        measured[:, [20, 48]] += 1e-4
    echoes = autos.find_echoes(BAND, measured, np.full(logs.shape, 1e-12), np.zeros((96, 96)))
    error = echoes.dish.sum(axis=0) + echoes.cables - logs
    late = np.abs(BAND.delays) > 150e-9
    assert BAND.periodogram(error, 10)[:, late].sum() < 1e-4 * BAND.periodogram(logs, 10)[:, late].sum()
    assert np.flatnonzero(echoes.outlying).tolist() == ([20, 48] if rough else [])


def test_drift_is_smoothed_and_a_jump_is_kept():
    rng = np.random.default_rng(0)
    seconds = 10.0 * np.arange(200)
    true = np.zeros((200, 9, 3))
    true[:, 0, 0] = 1e-5 * seconds
    true[120:, 1, 1] = 3.0
    shapes = modes(load_layout("grid:3x3").positions, np.ones(9, bool))
    true[60:, :, 1] += 0.2 * shapes[1].imag  # a change of pointing is no antenna's jump
    followed = drift.follow(true + rng.normal(0, 0.01, true.shape), np.full(true.shape, 1e-4), seconds, 600.0, shapes)
    error = followed.terms - true
    error[..., 1:] -= error[..., 1:].mean(axis=1, keepdims=True)
    assert np.argwhere(followed.jumps).tolist() == [[120, 1]] and error.std() < 0.002


def test_bands_split_only_at_very_wide_gaps_and_where_the_spacing_changes():
    frequencies = 1e6 * np.r_[np.arange(50, 80, 0.5), np.arange(110, 130, 0.5), np.arange(131, 171, 2.0)][::-1]
    bands = partition.bands(frequencies, (frequencies != 50e6) & (np.abs(frequencies - 120e6) > 3e6))
    ends = [(*frequencies[band.channels[[0, -1]]] / 1e6, band.grid.spacing / 1e6) for band in bands]
    assert ends == [(50.5, 79.5, 0.5), (110, 129.5, 0.5), (131, 169, 2)]


def test_a_row_s_variance_is_that_of_the_dense_posterior():
    rng = np.random.default_rng(0)
    prior = BAND.covariance(np.exp(-(((BAND.delays - 1e-7) / 1e-7) ** 2)))
    known = np.arange(96) != 70
    precision = inverse(prior + 0.01 * np.eye(96), known)
    fit = RowFit(BAND, draw_noise(rng, (96,)) * known, Precision.of(BAND, precision))
    shapes = draw_noise(rng, (3, 96))
    fit.add(shapes)
    whole = prior + shapes.T @ shapes.conj()
    expected = whole - whole @ inverse(whole + 0.01 * np.eye(96), known) @ whole
    found = fit.variance(prior, (prior - prior @ precision @ prior).diagonal().real, shapes)
    np.testing.assert_allclose(found, expected.diagonal().real, 1e-6)
