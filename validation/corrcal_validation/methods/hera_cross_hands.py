"""The phase between the feeds from hera_cal's `cross_pol_phase_cal`, which is the last step of HERA's pipeline."""

from typing import Any

import numpy as np

from corrcal.array.groups import Groups, find_groups
from corrcal.errors import InputError
from corrcal.io.offline import offline
from corrcal.io.sky.beams import load_beams
from corrcal.io.sky.catalogs import load_catalog
from corrcal.io.visibilities.joining import open_observation
from corrcal.io.visibilities.observation import Observation
from corrcal_validation import hera_extra
from corrcal_validation.methods import Method
from corrcal_validation.methods.arrays import NO_CATALOG, long_baselines, read_cross_hands
from corrcal_validation.methods.hera import container
from corrcal_validation.simulation import summation
from corrcal_validation.simulation.antenna_beams import AntennaBeams
from corrcal_validation.simulation.field_beams import FieldBeams
from corrcal_validation.simulation.scene import layer_of


def _field_beams(observation: Observation, beam: Any) -> FieldBeams:
    """A named pattern has no cross-power, and hera_cal cannot work without any, so it is put over crossed dipoles."""
    from pyuvdata import GaussianBeam, UVBeam

    frequencies = observation.frequencies
    power = load_beams(beam, observation.dish_diameter, frequencies, [-5], observation.orientation)[0]
    shapes = AntennaBeams.alike(power, observation.pointing)
    if isinstance(power.source, GaussianBeam) and power.diameter:
        shapes = AntennaBeams("gaussian", power.diameter, shapes.widths, shapes.pointings)
    elif not isinstance(power.source, float | UVBeam):
        raise InputError("a model of the cross-hands needs an E-field beam file, airy:METRES or gaussian:METRES")
    return FieldBeams.of(shapes, beam, frequencies)


def predict_cross_hands(observation: Observation, groups: Groups, catalog: Any, beam: Any) -> np.ndarray:
    """Return the (N_times, N_freq, N_bl, 2) xy and yx of an unpolarised catalogue in Jy, in the groups' order."""
    if catalog is None:
        raise InputError(NO_CATALOG)
    frequencies = observation.frequencies
    place = observation.telescope.location
    sources = load_catalog(catalog, float(np.median(frequencies)))
    beams = _field_beams(observation, beam)
    x_is_north = observation.orientation is not None and abs(np.sin(observation.orientation.x)) < 0.5
    feeds = np.array([1, 0] if x_is_north else [0, 1])
    model = []
    for time in observation.times:
        matrix = summation.visibilities(
            observation.positions, layer_of(sources, frequencies), beams, frequencies, time, place
        )
        model.append(matrix[:, 2 * groups.ant1[:, None] + feeds, 2 * groups.ant2[:, None] + feeds[::-1]])
    return np.array(model)


def with_cross_phase(uvcal: Any, uvdata: Any, catalog: Any, beam: Any) -> Any:
    """Return a copy of diagonal gains in which hera_cal has set the y feeds' overall phase, in each channel and time.

    The gains must be in the "divide" convention, and on the grid of `uvdata`, which has four products. The calibrated
    cross-hands are fitted to those of the catalogue, on the baselines that absolute calibration uses. Each is weighted
    by its inverse variance.
    """
    hera_extra.require("calibrating with hera_cal")
    from hera_cal.abscal import cross_pol_phase_cal

    observation = open_observation([uvdata])
    shape = (len(observation.numbers), len(observation.frequencies), len(observation.times), 2)
    is_on_grid = uvcal.gain_array.shape == shape and np.array_equal(uvcal.ant_array, observation.numbers)
    if not is_on_grid or list(uvcal.jones_array) != [-5, -6] or uvcal.gain_convention != "divide":
        raise InputError('the phase between the feeds needs "divide" gains of x and y, on the grid of the data')
    groups = find_groups(observation.positions)
    groups = groups.select(long_baselines(groups))
    vis, variance = read_cross_hands(uvdata, observation, groups)
    gains = np.where(uvcal.flag_array, np.nan, uvcal.gain_array).swapaxes(0, 2)
    products = gains[:, :, groups.ant1] * gains[:, :, groups.ant2, ::-1].conj()
    with np.errstate(invalid="ignore"):
        calibrated = vis / products
    usable = np.isfinite(calibrated) & np.isfinite(variance)
    weights = np.where(usable, np.abs(products) ** 2 / variance, 0)
    model = predict_cross_hands(observation, groups, catalog, beam)

    keys = [(int(a), int(b), hand) for a, b in zip(groups.ant1, groups.ant2, strict=True) for hand in ("en", "ne")]
    expected, measured, weighted = (
        container(keys, values.reshape(*values.shape[:2], -1))
        for values in (model, np.where(usable, calibrated, 0), weights)
    )
    with offline():
        phase = cross_pol_phase_cal(expected, measured, keys, keys, wgts=weighted, refpol="Jee")
    turned = uvcal.copy()
    turned.gain_array[..., 1] *= np.exp(1j * phase.T)
    return turned


def finishing_with_cross_phase(method: Method) -> Method:
    """Return a method that runs `method`, and then `with_cross_phase`."""

    def calibrate(uvdata: Any, catalog: Any, beam: Any) -> Any:
        return with_cross_phase(method(uvdata, catalog, beam), uvdata, catalog, beam)

    return calibrate
