"""`--dishes` on simulated beams and positions, and its equations against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest

import corrcal
from corrcal.array.groups import find_groups
from corrcal.terms.dishes.cells import Cell
from corrcal.terms.dishes.equations import Model, equations_of
from corrcal.terms.dishes.templates import OF_THE_FIRST, Templates
from corrcal_validation import Simulation
from corrcal_validation.simulation import scene as scenes
from corrcal_validation.simulation import site
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.layouts import load_layout
from helpers import commands
from helpers.nights import write_files

pytestmark = pytest.mark.usefixtures("quiet_libraries")
EQUAL = Simulation(
    layout="hex:19", channels=12, bandwidth_mhz=40.0, times=6, cadence_s=1000.0, snr=300.0,
    catalog_depth=1.0, flux_error=0.1, beam_error=0.02,
)  # fmt: skip
UNEQUAL = EQUAL.but(beam_width_scatter=0.01, beam_pointing_scatter_deg=0.15, unsurveyed_position_error=0.02)
LIMITS = {"beam_width": 0.5, "beam_pointing": 0.3, "position_offset": 0.6}  # of each kind's scatter


def observed(simulation):
    """Return a night, and its dishes' true parameters as the simulator drew them."""
    drawn = {}
    compute = scenes.sky_visibilities

    def watched(simulation, layers, positions, beams, time):
        drawn.update(positions=positions, beams=beams)
        return compute(simulation, layers, positions, beams, time)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scenes, "sky_visibilities", watched)
        scene = scenes.make_scene(simulation)
    return observe_scene(simulation, scene), {
        "beam_width": drawn["beams"].widths - 1,
        "beam_pointing": site.tilted(drawn["beams"].pointings, -simulation.tilt_deg)[:, :2],
        "position_offset": (drawn["positions"] - scene.positions)[:, :2],
    }


def measured(truth, **options):
    known = {"beam": truth.beam, "catalog": truth.catalog, "flux_error": 0.1}
    return corrcal.calibrate(truth.uvdata, **known, return_quality=True, **options)


def errors_of(quality, true, truth):
    """Each kind's rms error over its scatter, and over its stated error. A plane across the array is not counted."""
    plane = np.column_stack([np.ones(len(truth.alive)), truth.groups.positions[:, :2]])[truth.alive]
    by_kind = {}
    for name, values in true.items():
        error = (getattr(quality, name).reshape(values.shape) - values)[truth.alive]
        error = np.std(error - plane @ np.linalg.pinv(plane) @ error)
        by_kind[name] = error / values.std(), error / np.sqrt(np.nanmean(getattr(quality, f"{name}_error") ** 2))
    return by_kind


def test_the_equations_are_those_of_dense_least_squares():
    rng = np.random.default_rng(0)
    groups = find_groups(load_layout("hex:19", 14.6).positions)
    n_groups, n_baselines = len(groups.sizes), len(groups.ant1)
    draw = lambda *shape: rng.normal(size=(*shape, 2)) @ [1, 1j]  # noqa: E731
    templates = Templates(draw(n_groups), draw(n_groups, 5), draw(5, 5))
    cell = Cell(draw(n_groups), draw(n_baselines), rng.uniform(1, 2, n_baselines), templates, (0, 0))
    model = Model(0.1 * rng.normal(size=(19, 5)), np.zeros((n_baselines, 2)), 1.0, np.ones(n_groups), np.ones(n_groups))
    first, second, members = np.eye(19)[groups.ant1], np.eye(19)[groups.ant2], np.eye(n_groups)[groups.index]
    design = first[:, :, None] * OF_THE_FIRST + second[:, :, None]
    theta = (design * model.parameters).sum(axis=1)
    by_parameter = (design * templates.changes[groups.index, None]).reshape(n_baselines, -1)
    shapes = theta @ templates.unknown
    covariance = np.diag(1 / cell.weight) + shapes @ shapes.conj().T * (members @ members.T)
    means = cell.means[groups.index, None]
    free = np.hstack([members, 1j * members, means * (first + second), 1j * means * (first - second)])
    root = np.linalg.inv(np.linalg.cholesky(covariance))
    residuals = cell.departures - by_parameter @ model.parameters.ravel()
    free, by_parameter, residuals = (
        np.concatenate([(root @ one).real, (root @ one).imag]) for one in (free, by_parameter, residuals)
    )
    left = by_parameter - free @ np.linalg.lstsq(free, by_parameter)[0]
    found = equations_of(groups, cell, model)
    np.testing.assert_allclose(found.curvature, 2 * left.T @ left, atol=1e-4)
    np.testing.assert_allclose(found.scores.sum(axis=0), 2 * left.T @ residuals, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{"seed": 1}, {"seed": 2, "tilt_deg": -25.0, "position_error": 0.02, "dead_antennas": 1}]
)
def test_it_measures_each_dish_and_changes_no_gain(changes):
    truth, true = observed(UNEQUAL.but(**changes))
    uvcal, quality = measured(truth, dishes=True)
    for name, (error, ratio) in errors_of(quality, true, truth).items():
        assert error < LIMITS[name] and 0.4 < ratio < 2, name
    assert quality.dishes_explained[0] > 0.2 and np.isnan(quality.beam_width[~truth.alive]).all()
    np.testing.assert_array_equal(uvcal.gain_array, measured(truth)[0].gain_array)


@pytest.mark.slow
def test_equal_dishes_show_nothing_and_another_fault_is_not_taken_for_them():
    truth = observed(EQUAL)[0]
    quality = measured(truth, dishes=True)[1]
    assert all(np.abs(getattr(quality, name) / getattr(quality, f"{name}_error")).max() < 4.5 for name in LIMITS)
    uvdata = truth.uvdata.copy()
    of_baselines = 1 + 0.03 * np.random.default_rng(0).normal(size=(uvdata.Nbls, 1, 1, 2)) @ [1, 1j]
    uvdata.data_array *= np.where(
        (uvdata.ant_1_array == uvdata.ant_2_array)[:, None, None], 1, np.tile(of_baselines, (6, 1, 1))
    )
    quality = measured(replace(truth, uvdata=uvdata), dishes=True)[1]
    assert "dishes_explain_little" in [finding["code"] for finding in quality.run["findings"]]
    assert all(np.abs(getattr(quality, name) / getattr(quality, f"{name}_error")).max() < 1 for name in LIMITS)


@pytest.mark.slow
def test_a_night_names_the_dish_to_visit(tmp_path, monkeypatch):
    draw_beams = scenes.draw_beams

    def one_is_tilted(*arguments):
        beams = draw_beams(*arguments)
        beams.pointings[5] = [0.015, 0, np.sqrt(1 - 0.015**2)]
        return beams

    monkeypatch.setattr(scenes, "draw_beams", one_is_tilted)
    truth = observed(EQUAL.but(beam_pointing_scatter_deg=0.05, feeds=2, times=4, cadence_s=3600.0, channels=6))[0]
    truth.catalog.write_skyh5(tmp_path / "sky.skyh5")
    words = "--beam", truth.beam, "--dishes", "--output", f"{tmp_path}/gains/", "--antenna-threshold", "inf"
    paths = write_files(truth.uvdata, tmp_path, [1, 3])
    assert "give --catalog" in commands.refusal(commands.corrcal, "calibrate", *paths, *words)
    said = commands.corrcal(
        "calibrate", *paths, *words, "--catalog", tmp_path / "sky.skyh5", "--flux-error", 0.1
    ).stdout
    assert said.split("Worth a visit: ")[1].startswith("antenna 5, pointing off by")
    quality = corrcal.read_quality(tmp_path / "gains/zen.1.calh5")
    assert quality.beam_pointing.shape == (19, 2, 2)
    assert (np.abs(quality.beam_pointing[5, 0] - 0.015) < 3 * quality.beam_pointing_error[5, 0]).all()
    commands.corrcal("plot", tmp_path / "gains/zen.1.calh5")
