import numpy as np
import pytest
from pyuvdata import GaussianBeam

from corrcal import InputError
from corrcal_validation import Simulation, each_night, power_spectrum, read_truth, simulate
from corrcal_validation.simulation.files import true_uvcal, write_simulation
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.scene import make_scene
from corrcal_validation.simulation.world import World

pytestmark = pytest.mark.usefixtures("quiet_libraries")

SMALL = Simulation(layout="hex:7", channels=32, bandwidth_mhz=16.0, times=2, faintest_source=3.0, diffuse_peak=0.0)


def test_nights_share_the_sky_and_the_instrument_and_nothing_else():
    settings = SMALL.but(nights=2, echo=0.02, flag_fraction=0.2, drift=0.1, times=3, signal_power=1e6, dead_antennas=1)
    first, second = each_night(settings)
    np.testing.assert_allclose(first.uvdata.lst_array, second.uvdata.lst_array, atol=1e-5)
    assert second.uvdata.time_array[0] - first.uvdata.time_array[0] == pytest.approx(0.99727, abs=1e-5)
    np.testing.assert_array_equal(first.vis, second.vis)
    np.testing.assert_array_equal(first.alive, second.alive)
    np.testing.assert_allclose(first.gains[:, :, 1], second.gains[:, :, 1], 1e-6)  # drifts vanish in the middle
    assert not np.allclose(first.gains[:, :, 0], second.gains[:, :, 0], 1e-5)
    assert (first.spoiled != second.spoiled).any()
    np.testing.assert_array_equal(first.uvdata.data_array, simulate(settings, nights=1).uvdata.data_array)


def test_a_file_of_several_nights_is_read_back(tmp_path):
    write_simulation(SMALL.but(nights=3), tmp_path / "nights.uvh5", False)
    stored, fresh = read_truth(tmp_path / "nights.uvh5"), simulate(SMALL, nights=3)
    assert stored.uvdata.Ntimes == 6
    np.testing.assert_allclose(stored.vis, fresh.vis, 1e-6)


def test_nights_with_the_sun_are_refused():
    with pytest.raises(InputError, match="Sun, and it is up in night 1: choose another 'solar_hour'"):
        simulate(SMALL, nights=2, solar_hour=12.0)


def test_the_signal_is_a_power_law_in_k():
    truth = simulate(SMALL, layout="hex:19", channels=96, faintest_source=1e9, signal_power=1e6, signal_index=-2.0)
    table = power_spectrum(true_uvcal(truth), truth).query("k_parallel > 0.15")
    slope, level = np.polyfit(np.log(table.k_parallel / 0.2), np.log(table.sky), 1)
    assert slope == pytest.approx(-2, abs=0.15) and np.exp(level) == pytest.approx(1e6, rel=0.25)


@pytest.mark.hera
def test_the_wedge_counts_coupling_as_an_error():
    clean, coupled = (simulate(SMALL, coupling=coupling) for coupling in (0.0, 0.28))
    without, with_it = (power_spectrum(true_uvcal(truth), truth) for truth in (clean, coupled))
    np.testing.assert_allclose(with_it.sky, without.sky, 1e-4)
    assert with_it.error.sum() > 1e-6 * with_it.sky.sum() > 1e6 * without.error.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"diffuse_peak": 150.0, "diffuse_nside": 32, "signal_power": 1e11, "position_error": 0.05},
        {"beam_width_scatter": 0.05, "beam_pointing_scatter_deg": 1.0, "tilt_deg": -20.0, "solar_hour": 12.0},
        {"beam": "file", "beam_width_scatter": 0.02},
    ],
    ids=["a map and a signal", "unequal, tilted beams by day", "a beam file"],
)
def test_matvis_gives_our_own_sum(changes, tmp_path):
    simulation = SMALL.but(channels=3, cadence_s=600.0, **changes)
    if simulation.beam == "file":
        axes = {"axis1_array": np.radians(np.arange(0, 360, 15)), "axis2_array": np.radians(np.arange(0, 90.1, 1))}
        beam = GaussianBeam(diameter=14).to_uvbeam(np.linspace(140e6, 170e6, 5), "power", **axes)
        beam.write_beamfits(str(tmp_path / "beam.fits"))
        simulation = simulation.but(beam=str(tmp_path / "beam.fits"))
    ours, theirs = (make_scene(simulation.but(engine=engine)).vis for engine in ("summation", "matvis"))
    assert 0 < np.abs(ours - theirs).max() < 1e-4 * np.abs(ours).mean()


def test_the_papers_trials_take_either_engine():
    scenario = Scenario(layout="hex:7", diffuse_nside=32, faintest_source=1.0)
    ours, theirs = (
        World(scenario.but(engine=engine), 0, 0).perturbed(None, 0)[1] for engine in ("summation", "matvis")
    )
    assert 0 < np.abs(ours - theirs).max() < 1e-4 * np.abs(ours).mean()
