"""The analysis recovers what was put in. Each claim is also tried with one step broken, and must then fail."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest

from corrcal import InputError
from corrcal.spectrum import pipeline, spherical
from corrcal_validation import Simulation, Stack, each_night, simulate, spherical_power, true_gains
from corrcal_validation.analysis.losses import signal_kept_by_steps
from corrcal_validation.simulation.end_to_end import observe_scene
from corrcal_validation.simulation.scene import in_group_order, make_scene

pytestmark = pytest.mark.usefixtures("quiet_libraries")

BASE = Simulation(
    layout="hex:7", frequency_mhz=135.0, channels=96, bandwidth_mhz=30.0, times=2, cadence_s=60.0, flag_fraction=0.1,
    faintest_source=3.0, diffuse_peak=0.0,
)  # fmt: skip
STRONG = {"signal_power": 1e9}

scene = cache(lambda number=0, **changes: make_scene(BASE.but(**changes), number))


def reference(truth):
    return true_gains(truth)(truth.uvdata, truth.catalog, truth.beam)


def recovered(of=None, trial=0, nights=(0,), notch=False, **changes):
    simulation, stack = BASE.but(**changes), None
    for night in nights:
        truth = observe_scene(simulation, of or scene(), trial, night)
        stack = stack or Stack(truth, simulation.signal_index)
        stack.add(reference(truth), truth)
    return stack.power(notch, simulation.signal_power)


def scores(table):
    return (table.measured / table.error).to_numpy()


def test_no_signal_gives_zero_within_the_errors():
    values = np.concatenate([scores(recovered(trial=trial)) for trial in range(4)])
    assert len(values) >= 32 and abs(values.mean()) < 3 / np.sqrt(len(values)) and np.abs(values).max() < 4


@pytest.mark.parametrize(
    ("module", "name", "broken"),
    [
        (pipeline, "inpaint", lambda streams, *_: streams),
        (spherical, "pairs_of", lambda values: (values[::2], values[::2])),
    ],
    ids=["gaps left empty", "each time multiplied by itself"],
)
def test_it_would_not_with_a_step_broken(monkeypatch, module, name, broken):
    monkeypatch.setattr(module, name, broken)
    assert np.median(scores(recovered())) > 3


def test_the_foregrounds_stay_under_very_deep_noise():
    assert np.abs(scores(recovered(snr=1e5))).max() < 4


def test_four_nights_give_a_quarter_of_the_error():
    one, four = recovered(), recovered(nights=range(4))
    assert np.median(four.error / one.error) == pytest.approx(0.25, rel=0.15)
    assert np.abs(scores(four)).max() < 4
    # The same night four times has the same stated error, and so is far outside it.
    assert scores(recovered(nights=[0] * 4)).std() > 2


@pytest.mark.slow
@pytest.mark.parametrize(("changes", "notch"), [({}, False), (STRONG | {"snr": 30.0}, False), ({"times": 6}, True)])
def test_the_error_bars_are_the_scatter_over_draws_of_noise(changes, notch):
    sky = scene(**{key: value for key, value in changes.items() if key != "snr"}, cadence_s=300.0)
    settings = changes | {"cadence_s": 300.0, "flag_fraction": 0.0, "flag_gap_mhz": 3.0}
    shells = pd.concat(recovered(sky, 0, [night], notch, **settings) for night in range(80)).groupby("k")
    ratios = shells.measured.std() / shells.error.mean()
    assert ratios.mean() == pytest.approx(1, abs=0.1) and ratios.between(0.65, 1.35).all()


@pytest.mark.slow
@pytest.mark.parametrize("index", [0.0, -2.0])
def test_a_strong_signal_comes_back_on_average_over_skies(monkeypatch, index):
    settings = STRONG | {"signal_index": index}
    skies = [make_scene(BASE.but(**settings), number) for number in range(32)]

    def shells():
        tables = pd.concat(recovered(sky, trial, **settings) for trial, sky in enumerate(skies))
        return (tables.measured / tables.signal).groupby(tables.k), tables.sample_error / tables.signal

    ratios, stated = shells()
    assert ratios.mean().mean() == pytest.approx(1, abs=0.05) and ratios.mean().between(0.8, 1.2).all()
    assert ratios.std().mean() == pytest.approx(stated.mean(), rel=0.2)
    # Without the normalisation, the gaps and the filter take their share.
    expected = lambda products, excess, weights, cells: (survey.k[cells] ** index).mean() / 0.2**index  # noqa: E731
    survey = Stack(observe_scene(BASE, skies[0])).survey
    monkeypatch.setattr(spherical, "response_of", expected)
    assert not shells()[0].mean().between(0.8, 1.2).all()


@pytest.mark.hera
@pytest.mark.slow
def test_hera_pspec_gives_the_same_from_the_same_file(tmp_path):
    import hera_pspec
    from astropy.cosmology import Planck18
    from pyuvdata import AiryBeam, UVData
    from pyuvdata.utils import uvcalibrate

    # hera_pspec neither filters nor inpaints, and takes one distance for the band. So this is a narrow band of signal.
    truth = simulate(
        BASE, **STRONG, faintest_source=1e9, flag_fraction=0.0, receiver_noise=0.0, channels=80, bandwidth_mhz=8.0,
        cadence_s=5.0, snr=1e4,
    )  # fmt: skip
    gains = reference(truth)
    calibrated = uvcalibrate(truth.uvdata, gains, inplace=False, uvd_pol_convention="sum")
    calibrated.write_uvh5(tmp_path / "calibrated.uvh5", fix_autos=True)
    data = UVData.from_file(tmp_path / "calibrated.uvh5")
    data.vis_units = "Jy"
    data.data_array *= 2  # it takes a feed to hold Stokes I
    grid = {"axis1_array": np.radians(np.arange(0, 360, 30)), "axis2_array": np.radians(np.arange(0, 90.1, 0.25))}
    airy = AiryBeam(diameter=14.0).to_uvbeam(data.freq_array, "power", **grid).data_array[0, 0, :, :, 0].real
    areas = 2 * np.pi * np.sin(grid["axis2_array"]) * np.radians(0.25)
    cosmology = hera_pspec.conversions.Cosmo_Conversions(
        Om_L=1 - Planck18.Om0, Om_b=Planck18.Ob0, Om_c=Planck18.Om0 - Planck18.Ob0, H0=Planck18.H0.value
    )
    beam = hera_pspec.PSpecBeamFromArray({"xx": airy @ areas}, {"xx": airy**2 @ areas}, data.freq_array, cosmology)
    halves = [data.select(times=time, inplace=False) for time in np.unique(data.time_array)]
    estimator = hera_pspec.PSpecData(halves, [None, None], beam=beam)
    estimator.Jy_to_mK()
    groups = truth.groups
    firsts = [(int(groups.ant1[row]), int(groups.ant2[row])) for row in groups.edges[:-1]]
    theirs = estimator.pspec(firsts, firsts, (0, 1), ("xx", "xx"), taper="blackman-harris", verbose=False)
    powers = np.array([theirs.get_data((0, (pair, pair), "xx"))[0].real for pair in firsts])
    k_perp = cosmology.bl_to_kperp(cosmology.f2z(data.freq_array.mean())) * groups.lengths
    k = np.hypot(theirs.get_kparas(0), k_perp[:, None])

    ours = spherical_power(gains, truth)
    shells = list(spherical.shells(Stack(truth).survey))[-len(ours) :]
    # Our filter of the foregrounds changes the modes nearest to the horizon, which lie in the first three shells.
    for row, cells in zip(ours[3:].itertuples(), shells[3:], strict=True):
        cells = np.fft.fftshift(cells, axes=1)
        power = np.average(powers, weights=cells * groups.sizes[:, None] ** 2)
        assert row.k == pytest.approx(k[cells].mean(), rel=0.005)  # its cosmology lacks radiation and neutrinos
        assert row.measured == pytest.approx(row.k**3 * power / (2 * np.pi**2), rel=0.02)
    assert len(ours) >= 8


@pytest.mark.hera
def test_the_notch_removes_crosstalk():
    settings = {"times": 6, "cadence_s": 300.0}
    plain, notched = (recovered(scene(**settings), notch=notch, crosstalk=1e-3, **settings) for notch in (False, True))
    assert scores(plain).max() > 20 and notched.measured.max() < plain.measured.max() / 30


def test_a_baselines_own_flags_leave_no_steps():
    unequal = {"beam_width_scatter": 0.05}
    truth = observe_scene(BASE.but(**unequal), scene(**unequal))
    gains = reference(truth)
    gains.flag_array[2, 40:43] = gains.flag_array[3, 60] = True
    assert np.abs(scores(spherical_power(gains, truth))).max() < 4


def test_nights_in_one_observation_stack_as_they_do_one_by_one():
    whole = simulate(BASE, nights=3)
    stack = Stack(whole)
    for night in each_night(BASE, nights=3):
        stack.add(reference(night), night)
    pd.testing.assert_frame_equal(spherical_power(reference(whole), whole), stack.power(), rtol=1e-6)


def test_a_stack_does_not_grow():
    truth = observe_scene(BASE, scene())
    stack, gains, sizes = Stack(truth), reference(truth), []
    tracemalloc.start()
    for _ in range(6):
        stack.add(gains, truth)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[1] < stack.mean().streams.nbytes / 4


def test_the_losses_of_the_steps_are_undone_by_the_normalisation():
    signal = scene(**STRONG, faintest_source=1e9).vis
    truth = observe_scene(BASE.but(flag_gap_mhz=3.0), scene())
    kept = signal_kept_by_steps(reference(truth), truth, in_group_order(signal, truth.groups)[..., None], notch=False)
    assert abs(kept["Flux scale and gaps"] - 1) > 0.1  # inpainting a wide gap amplifies what lies around it
    assert kept["Notch at zero fringe rate"] == pytest.approx(1)
    assert np.prod(list(kept.values())) == pytest.approx(1, abs=0.1)


def test_data_that_give_no_spectrum_are_refused():
    truth = observe_scene(BASE, scene())
    with pytest.raises(InputError, match="at least 4 'times'"):
        spherical_power(reference(truth), truth, notch=True)
    later = observe_scene(BASE.but(lst_hours=3.0), scene())
    with pytest.raises(InputError, match="repeat the first one's sidereal times"):
        Stack(truth).add(reference(later), later)
    with pytest.raises(InputError, match="'times' must be at least 2"):
        Stack(simulate(BASE, times=1))
