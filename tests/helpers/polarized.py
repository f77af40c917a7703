"""Four products of a few polarised sources, by plain Jones algebra that shares no code with the calibrator."""

from dataclasses import dataclass

import numpy as np
from scipy.special import j1

import corrcal
from corrcal.io.offline import offline
from corrcal.sky.sources import Catalog
from corrcal_validation.simulation import site
from corrcal_validation.simulation.end_to_end import sky_model
from corrcal_validation.simulation.layouts import load_layout
from corrcal_validation.simulation.observations import empty_uvdata

PRODUCTS = -5, -6, -7, -8
FREQUENCIES = 140e6 + 0.5e6 * np.arange(16)
SYSTEM_FLUX = 1000.0  # Jy in each autocorrelation
_PLACES = [0, 1, 0, 1], [0, 1, 1, 0]  # of xx, yy, xy and yx in a matrix


@dataclass
class Polarized:
    uvdata: object
    sky: object  # a UVData of the true visibilities
    catalog: object
    jones: np.ndarray  # (N_ant, N_freq, 2, 2)
    noise: float  # Jy in a calibrated sample

    @property
    def leakage(self):
        """(N_ant, N_freq, 2) d_x and d_y."""
        return self.jones[..., [0, 1], [1, 0]] / self.jones[..., [0, 1], [0, 1]]


def _complex(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def _jones(rng, n_antennas, frequencies, leakage):
    delays = rng.uniform(-100e-9, 100e-9, (n_antennas, 1, 2))
    phases = rng.uniform(size=(n_antennas, 1, 2)) + delays * (frequencies[:, None] - frequencies[0])
    gains = rng.uniform(0.5, 2, (n_antennas, 1, 2)) * np.exp(2j * np.pi * phases)
    mixing = np.tile(np.eye(2, dtype=complex), (n_antennas, 1, 1, 1))
    d = leakage * _complex(rng, n_antennas, 1, 2)
    mixing[..., [0, 1], [1, 0]] = d - d.mean(axis=0)
    return gains[..., None] * mixing


def observe(layout="hex:19", frequencies=FREQUENCIES, n_times=1, fraction=0.2, circular=0.0, leakage=0.0, **others):
    """`fraction` may be given for each channel. The leakage has a mean of zero. `beam` is an E-field beam, if any."""
    rng = np.random.default_rng(others.get("seed", 0))
    noise = others.get("noise", 0.1)
    layout = load_layout(layout)
    uvdata = empty_uvdata(layout, 14.0, frequencies, n_times, PRODUCTS)
    offsets = rng.uniform(-0.09, 0.09, (12, 2))
    icrs = site.to_icrs(np.column_stack([offsets, np.sqrt(1 - (offsets**2).sum(axis=1))]))
    flux = rng.uniform(5, 40, 12)
    flux[0] = others.get("brightest", flux[0])
    angles = rng.uniform(0, np.pi, 12) + np.outer((3e8 / frequencies) ** 2, rng.normal(size=12))
    linear = np.reshape(fraction, (-1, 1)) * np.exp(2j * angles)
    cross = linear.imag + 1j * np.asarray(circular)
    coherency = np.stack([1 + linear.real, cross, cross.conj(), 1 - linear.real], axis=-1).reshape(*cross.shape, 2, 2)

    first, second = uvdata.ant_1_array, uvdata.ant_2_array
    sky = np.zeros((uvdata.Nblts, len(frequencies), 2, 2), complex)
    for time in np.unique(uvdata.time_array):
        rows = uvdata.time_array == time
        directions = site.to_local(icrs, time)
        seen = flux[:, None, None] / 2 * _through_the_beam(coherency, directions, frequencies, others.get("beam"))
        paths = (layout.positions[second[rows]] - layout.positions[first[rows]]) @ directions.T
        fringes = np.exp(2j * np.pi * paths[:, None] * frequencies[:, None] / 299792458)
        sky[rows] = np.einsum("bfs,fspq->bfpq", fringes, seen)
    sky[first == second] = SYSTEM_FLUX * np.eye(2)
    jones = _jones(rng, len(layout.positions), frequencies, leakage)
    noisy = sky + noise * _complex(rng, *sky.shape) * (first != second)[:, None, None, None]
    uvdata.data_array = (jones[first] @ noisy @ jones[second].conj().swapaxes(-1, -2))[..., *_PLACES]
    uvdata.data_array[first == second, :, :2] = uvdata.data_array[first == second, :, :2].real
    uvdata.nsample_array[:] = (SYSTEM_FLUX / noise) ** 2 / (uvdata.channel_width[0] * uvdata.integration_time[0])
    true = uvdata.copy()
    true.data_array, true.vis_units, true.pol_convention = sky[..., *_PLACES], "Jy", "sum"
    catalog = sky_model(Catalog(icrs, flux, np.full(12, 150e6), np.zeros(12)))
    return Polarized(uvdata, true, catalog, jones, noise)


def solve(truth, uvdata=None, **options):
    options = {"beam": "airy:14", "catalog": truth.catalog, "flux_error": 0.1, **options}
    return corrcal.calibrate(uvdata or truth.uvdata, **options, return_quality=True)


def _through_the_beam(coherency, directions, frequencies, beam):
    if beam is None:
        x = np.pi * 14 * np.outer(frequencies / 299792458, np.hypot(*directions.T[:2]))
        return (2 * j1(x) / x)[..., None, None] ** 2 * coherency
    where = {"az_array": np.arctan2(directions[:, 1], directions[:, 0]) % (2 * np.pi), "freq_array": frequencies}
    with offline():
        field = beam.interp(**where, za_array=np.arccos(directions[:, 2]), return_basis_vector=False)[0]
    field = field.transpose(2, 3, 1, 0)
    return field @ coherency @ field.conj().swapaxes(-1, -2)


def errors_over_noise(calibrated, truth):
    """Return the rms error of the parallel hands, and of the cross-hands with each sign of Stokes U.

    The flux scale and pointing of each channel and time, which the catalogue sets, are taken from the parallel hands.
    """
    crossed = calibrated.ant_1_array != calibrated.ant_2_array
    data = np.where(calibrated.flag_array, np.nan, calibrated.data_array)[crossed]
    sky = truth.sky.data_array[crossed]
    design = np.column_stack([np.ones(len(data)), 1j * calibrated.uvw_array[crossed, :2]])
    for time in np.unique(calibrated.time_array):
        for channel in range(calibrated.Nfreqs):
            rows = (calibrated.time_array[crossed] == time) & np.isfinite(data[:, channel, :2]).all(axis=1)
            ours, true = data[rows, channel, :2].sum(axis=1), sky[rows, channel, :2].sum(axis=1)
            columns, logs = np.abs(true)[:, None] * design[rows], np.abs(true) * np.log(ours / true)
            terms = np.linalg.lstsq((columns.conj().T @ columns).real, (columns.conj().T @ logs).real)[0]
            data[rows, channel] /= np.exp(design[rows] @ terms)[:, None]
    differences = data[..., :2] - sky[..., :2], data[..., 2:] - sky[..., 2:], data[..., 2:] + sky[..., 2:]
    return [np.sqrt(np.nanmean(np.abs(difference) ** 2)) / truth.noise for difference in differences]


def phase_errors(uvcal, truth):
    """Return the (N_freq, N_times) error of the phase between the feeds, which is π for the wrong sign of U."""
    true = truth.jones[:, :, None, 1, 1] / truth.jones[:, :, None, 0, 0]
    ratio = uvcal.gain_array[..., 1] / uvcal.gain_array[..., 0] / true
    return np.angle((ratio / np.abs(ratio) * ~uvcal.flag_array[..., :2].any(axis=3)).sum(axis=0))


def up_to_sign(phases):
    return np.angle(np.exp(2j * phases)) / 2
