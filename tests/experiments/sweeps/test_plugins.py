"""Users' own physics, analysis and corrections in a sweep."""

import numpy as np
import pandas as pd
import pytest

from corrcal import InputError
from corrcal_experiments import sweep
from corrcal_validation import Simulation, check_method, simulate
from corrcal_validation.methods.named import find_method
from corrcal_validation.simulation.signal_21cm import read_signal

pytestmark = pytest.mark.usefixtures("quiet_libraries")
SKY = {
    "layout": "hex:7",
    "channels": 48,
    "bandwidth_mhz": 30.0,
    "times": 2,
    "diffuse_peak": 0.0,
    "faintest_source": 3.0,
}
BASE = SKY | {"trials": 1, "method": "true_gains"}
MINE = """
import numpy as np

import corrcal


def ripple(uvdata, level, rng):
    uvdata.data_array *= 1 + level * np.cos(2 * np.pi * 600e-9 * uvdata.freq_array)[:, None]
    return uvdata


def broken(*arguments):
    return 1 / 0


def shift(sources, level, rng):
    angles = level * (sources.frequencies / 150e6) ** -2
    return sources._replace(directions=sources.directions + angles[:, None, None] * [1, 0, 0])


def dim(sources, level, rng):
    return sources._replace(flux=sources.flux * level ** (sources.seconds > 0))


def halve(uvdata):
    uvdata.data_array[uvdata.ant_1_array != uvdata.ant_2_array] /= 2
    return uvdata


def corrector(uvdata, catalog, beam):
    gains = corrcal.calibrate(uvdata, beam, catalog, flux_error=0.1)
    return lambda data: corrcal.apply(data, gains)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MINE)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("products", [2, 4])
def test_an_effect_changes_what_reaches_the_chain(products):
    plain, changed = (
        simulate(**SKY, products=products, effect="mine.py:ripple", effect_level=level) for level in (0, 0.1)
    )
    factors = 1 + 0.1 * np.cos(2 * np.pi * 600e-9 * plain.frequencies)[:, None, None]
    np.testing.assert_allclose(changed.vis, plain.vis * factors)
    np.testing.assert_array_equal(changed.sky, plain.sky)
    if products == 4:
        np.testing.assert_allclose(changed.cross_vis, plain.cross_vis * factors)


@pytest.mark.slow
def test_an_effect_is_contamination_and_an_edit_is_noticed(folder):
    description = {"base": BASE | {"effect": "mine.py:ripple"}, "axes": {"effect_level": [0.01, 0.02]}}
    far = sweep(description, "out", workers=1).contamination_far
    assert far[0] > 1e-8 and far[1] == pytest.approx(4 * far[0], rel=0.01)
    (folder / "mine.py").write_text(MINE.replace("1 + level", "1 + 2 * level"))
    assert sweep(description, "out", workers=1).contamination_far[0] == pytest.approx(far[1])


@pytest.mark.parametrize("key", ["effect", "sky_effect", "analysis_step", "method"])
def test_an_error_names_the_users_line(key):
    line = MINE.splitlines().index("    return 1 / 0") + 1
    error = sweep({"base": BASE | {key: "mine.py:broken"}}, workers=1).error[0]
    assert f"ZeroDivisionError: division by zero (in mine.py, line {line})" in error


def test_a_sky_effect_moves_and_dims_the_sources():
    settings = SKY | {"channels": 4, "dish": 2.0, "faintest_source": 10.0}
    plain = simulate(**settings)
    dimmed = simulate(**settings, sky_effect="mine.py:dim", sky_effect_level=0.5)
    np.testing.assert_allclose(dimmed.vis, plain.vis * [[[[1]]], [[[0.5]]]], atol=1e-4 * np.abs(plain.vis).mean())
    assert dimmed.catalog == plain.catalog
    moved = simulate(**settings, sky_effect="mine.py:shift", sky_effect_level=1e-3)
    phases = 2 * np.pi * 1e-3 * 150e6**2 / 299792458 * np.outer(1 / plain.frequencies, plain.groups.baselines[:, 0])
    expected = plain.vis * np.exp(1j * phases)[..., None]
    assert np.linalg.norm(moved.vis - expected) < 0.15 * np.linalg.norm(plain.vis - expected)


def test_a_table_gives_the_signal(folder):
    (folder / "signal.csv").write_text("k,P(k)\n0.002,1e13\n20,1e5\n")
    from_a_table, from_a_law = (
        simulate(**SKY, **signal)
        for signal in ({"signal_file": "signal.csv"}, {"signal_power": 1e9, "signal_index": -2.0})
    )
    np.testing.assert_allclose(from_a_table.vis, from_a_law.vis, rtol=1e-3)
    for row in ("0.2,-1", "#DIV/0!,4", "#N/A,4"):
        (folder / "signal.csv").write_text(f"k,P\n0.1,5\n# a comment\n{row}\n0.3,3\n")
        with pytest.raises(InputError, match="row 2"):
            read_signal("signal.csv")


@pytest.mark.slow
def test_a_steps_loss_of_signal_is_measured_and_restored():
    sweep({"base": BASE | {"signal_power": 1e9}}, "plain", workers=1)
    sweep({"base": BASE | {"signal_power": 1e9, "analysis_step": "mine.py:halve"}}, "halved", workers=1)
    plain, halved = (pd.read_csv(f"{name}/spherical.csv") for name in ("plain", "halved"))
    np.testing.assert_allclose(halved.kept_by_step, 0.25, rtol=1e-4)
    np.testing.assert_allclose(halved.measured, plain.measured, rtol=1e-4)


@pytest.mark.slow
def test_a_method_may_return_a_function():
    base = SKY | {"trials": 1, "signal_kept": True, "dead_antennas": 1, "layout": "hex:19"}
    gains, function = sweep({"base": base, "axes": {"method": ["corrcal", "mine.py:corrector"]}}, workers=1).iloc
    columns = ["contamination_near", "contamination_far", "signal_kept", "dead_unflagged"]
    np.testing.assert_allclose(function[columns].astype(float), gains[columns].astype(float), rtol=1e-3)
    assert np.isnan(function.gain_error) and function.flux_scale == pytest.approx(gains.flux_scale, abs=0.01)
    with find_method("mine.py:corrector").loaded() as method:
        assert check_method(method) == {}
    assert "differ from the sky" in check_method(lambda *_: lambda data: data)["respects flags"]


@pytest.mark.slow
def test_an_option_of_calibrate_is_a_key():
    base = BASE | {"method": "corrcal", "channels": 4, "times": 1}
    trials = sweep({"base": base, "axes": {"exclude_antennas": ["0", "0,1"]}}, workers=1)
    np.testing.assert_allclose(trials.flagged, [1 / 7, 2 / 7])
    with pytest.raises(InputError, match="--noise cannot be 'loud'"):
        sweep({"base": base | {"noise": "loud"}})
    assert "solve_coupling" not in Simulation.model_fields
