"""A new term needs nothing but its own module and a line in the chain, and every term's solution survives its file."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from pyuvdata import UVData
from typer.testing import CliRunner

import corrcal
import corrcal_validation
from corrcal import terms
from corrcal.io.quality import write_quality
from corrcal.records.arrays import layouts
from corrcal.records.calibration import Evidence, GainQuality
from corrcal.terms.views import as_quality, as_solutions
from helpers.nights import store_times_apart
from helpers.observing import simulated

pytestmark = pytest.mark.usefixtures("quiet_libraries")

TOY = Path(__file__).with_name("toy_term.py")
MARK = 1000.0


@pytest.fixture
def command(monkeypatch, tmp_path):
    """The `corrcal` command, as it would be with one more line in the chain."""
    monkeypatch.syspath_prepend(TOY.parent)
    monkeypatch.setattr(terms, "CHAIN", [*terms.CHAIN, "toy_term"])
    monkeypatch.chdir(tmp_path)
    app = runpy.run_path(Path(corrcal.__file__).parent / "cli/main.py")["app"]

    def run(*words, status=0):
        result = CliRunner().invoke(app, words, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return run


def test_a_toy_term_is_fitted_stored_resumed_and_applied(command):
    assert len(TOY.read_text().splitlines()) < 60
    assert "--receivers" in command("calibrate", "--help")
    simulated().uvdata.write_uvh5("data.uvh5")
    second_time = store_times_apart(Path("data.uvh5"))[1]
    words = "calibrate", "data.uvh5", "--receivers", "--output", "gains.calh5", "--workers", "1"
    second_time.rename("away")
    command(*words, status=3)
    (piece,) = Path().glob("gains.calh5.partial/*.npz")
    arrays = dict(np.load(piece))
    np.savez(piece, **arrays | {"receiver_power": arrays["receiver_power"] + MARK})
    Path("away").rename(second_time)
    command(*words, "--resume")

    assert corrcal.read_quality("gains.calh5").receiver_power.shape == (19, 16, 2, 2)
    command("apply", "data.uvh5", "gains.calh5", "--output", "calibrated.uvh5")
    calibrated = UVData.from_file("calibrated.uvh5", run_check=False)
    resumed, solved_later = calibrated.get_data(4, 4)
    np.testing.assert_allclose(resumed, -MARK, rtol=1e-3)
    np.testing.assert_allclose(solved_later, 0, atol=1e-3 * MARK)
    assert "The receivers' power is removed." in calibrated.history


def test_a_term_that_is_not_asked_for_changes_nothing(command):
    truth = simulated()
    gains, quality = corrcal.calibrate(truth.uvdata, return_quality=True)
    assert quality.receiver_power.size == 0
    assert corrcal.apply(truth.uvdata, gains).get_data(4, 4).real.min() > 0


def test_no_two_terms_give_an_array_the_same_name():
    names = [name for kind in (GainQuality, Evidence, *terms.of_every_term("Solution")) for name in layouts(kind)]
    assert len(names) == len(set(names)) > 30


@pytest.fixture(scope="module")
def whole_chain():
    """Two spans, of which the first has two windows."""
    truth = corrcal_validation.simulate(
        layout="hex:7",
        channels=32,
        bandwidth_mhz=16.0,
        times=18,
        products=4,
        polarized_fraction=0.1,
        faintest_source=5.0,
    )
    options = {"smooth": True, "time_scale": 30.0, "flux_error": 0.1, "coupling": True, "dishes": True}
    return corrcal.calibrate(truth.uvdata, truth.beam, truth.catalog, return_quality=True, **options)


def test_every_solution_comes_back_from_its_file(whole_chain, tmp_path):
    _, quality = whole_chain
    write_quality(quality, tmp_path / "quality.h5")
    solutions = as_solutions(corrcal.read_quality(tmp_path / "quality.h5"))
    assert list(solutions.terms) == terms.of_every_term("Solution")
    found, expected = (vars(one).copy() for one in (as_quality(solutions), quality))
    for values in (found, expected):
        values["smooth_models"] = list(map(vars, values["smooth_models"]))
    np.testing.assert_equal(found, expected)


def test_the_stored_smooth_model_gives_the_gains(whole_chain):
    uvcal, quality = whole_chain
    assert [len(model.times) for model in quality.smooth_models] == [12, 12, 6, 6]
    for model in quality.smooth_models:
        feed = list(quality.polarizations).index(model.polarization)
        channels = np.searchsorted(quality.frequencies, model.frequencies)
        where = np.ix_(range(7), channels, np.searchsorted(quality.times, model.times))
        modelled = np.stack([model.gains(time) for time in range(len(model.times))], axis=2)
        good = ~uvcal.flag_array[..., feed][where]
        assert good.mean() > 0.9
        np.testing.assert_allclose(np.abs(modelled[good]), np.abs(uvcal.gain_array[..., feed][where][good]), 1e-10)
