"""A pathfinder file written straight from kotekan's format pages, by direct summation. It uses nothing of CorrCal."""

from dataclasses import dataclass
from functools import cache

import h5py
import hdf5plugin
import numpy as np
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_sun
from astropy.time import Time
from astropy.utils import iers
from scipy.special import j1

LATITUDE, LONGITUDE, TILT = 49.321, -119.621, -27.3
TICKS = 1949696, 1933312, 1949696, 1949696, 1933312  # real integrations last 9.982 s or 9.899 s, unevenly
NIGHT, MORNING, NOON = "2022-12-15T07:30:00", "2022-06-15T17:00:00", "2022-06-15T19:45:00"
WIDTH, TURN = 195312.5, np.radians(7)  # the grid is turned from east by more than the real one, so that it matters
TO_GRID = np.array([[np.cos(TURN), np.sin(TURN), 0], [-np.sin(TURN), np.cos(TURN), 0], [0, 0, 1]])
ABSENT, MONITOR = [5, 11, 23, 30, 41, 42], 17  # dishes
DEAD = [0, 1, 7, 14, 27, 40, 41, 53, 66, 88]  # inputs, which are 2 × dish + feed


@dataclass
class Pathfinder:
    frequencies: np.ndarray
    unix: np.ndarray
    grid: np.ndarray  # (N_dishes, 3)
    sky: np.ndarray  # (N_freq, N_dishes, N_dishes, N_times), with pyuvdata's sign
    gains: np.ndarray  # (N_freq, N_inputs)
    noise: float  # of a calibrated visibility
    catalog: str


def _enu(coordinates):
    az, alt = coordinates.az.rad, coordinates.alt.rad
    return np.column_stack([np.sin(az) * np.cos(alt), np.cos(az) * np.cos(alt), np.sin(alt)])


@cache
def observe(when=NIGHT, n_channels=24, n_times=2, tilt=TILT, seed=0, noise=1.0, scatter=0.005):
    rng, place = np.random.default_rng(seed), EarthLocation.from_geodetic(LONGITUDE, LATITUDE, 545)
    grid = np.array([(6.3 * (dish % 8), 8.5 * (dish // 8), 0) for dish in range(48)]) + scatter * rng.normal(
        size=(48, 3)
    )
    frequencies, centre = 600e6 + WIDTH * np.arange(n_channels), [0, np.sin(np.radians(tilt)), np.cos(np.radians(tilt))]
    seconds = np.resize(TICKS, n_times) * 5120e-9
    unix = Time(when).unix + np.cumsum(seconds) - (seconds + seconds[0]) / 2
    flux = 0.2 * rng.uniform(size=600) ** (-1 / 1.2)
    sky = np.zeros((n_channels, 48, 48, n_times), complex)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        frames = [AltAz(obstime=Time(one, format="unix"), location=place) for one in unix]
        middle = SkyCoord(180 * (tilt < 0), 90 - abs(tilt), unit="deg", frame=frames[0]).icrs
        sources = middle.directional_offset_by(
            rng.uniform(0, 360, 600) * units.deg, 15 * np.sqrt(rng.uniform(size=600)) * units.deg
        )
        for time, frame in enumerate(frames):
            directions, seen = _enu(sources.transform_to(frame)), flux
            if (sun := get_sun(frame.obstime).transform_to(frame)).alt.deg > 0:
                # An even disc and one spot
                east, north = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-0.28, 0.28, 15)] * 2))
                east, north = (np.append(axis[np.hypot(east, north) <= 0.28], 0.12) for axis in (east, north))
                points = SkyCoord(sun.az.deg + east / np.cos(sun.alt.rad), sun.alt.deg + north, unit="deg", frame=frame)
                shares = np.append(np.full(len(east) - 1, 1 / len(east)), 0.1)
                directions, seen = np.vstack([directions, _enu(points)]), np.append(flux, 4e5 * shares)
            for channel, frequency in enumerate(frequencies):
                k = 2 * np.pi * frequency / 299792458
                x = 3 * k * np.linalg.norm(np.cross(directions, centre), axis=1)
                waves = np.exp(1j * k * grid @ TO_GRID @ directions.T)
                apparent = seen / 2 * (frequency / 600e6) ** -0.8 * (2 * j1(x) / x) ** 2
                sky[channel, :, :, time] = (waves.conj() * apparent) @ waves.T
    turns = np.outer(frequencies, rng.uniform(-100e-9, 100e-9, 96)) + rng.uniform(size=96)
    listed = zip(sources.ra.deg, sources.dec.deg, flux * rng.normal(1, 0.05, 600), strict=True)
    catalog = "ra [deg],dec [deg],flux [Jy],frequency [MHz],alpha\n"
    catalog += "".join(f"{ra},{dec},{jansky},600,-0.8\n" for ra, dec, jansky in listed if jansky > 0.25)
    return Pathfinder(
        frequencies, unix, grid, sky, 0.03 * rng.uniform(0.7, 1.3, 96) * np.exp(2j * np.pi * turns), noise, catalog
    )


def write(truth, folder, conjugate=True, compact=False, name="vis.h5", chunk=32):
    """Returns the file. The catalogue goes beside it, as sky.csv. `compact` leaves out the empty slots' inputs."""
    rng, (n_channels, *_, n_times) = np.random.default_rng(1), truth.sky.shape
    kinds = np.repeat([-1 if dish in ABSENT else int(dish == MONITOR) for dish in range(48)], 2)
    # The compact layout here has all first feeds and then all second ones, so that some products are reversed.
    inputs = np.array(
        [one for feed in (0, 1) for one in range(feed, 96, 2) if kinds[one] >= 0] if compact else range(96)
    )
    a, b = np.triu_indices(len(inputs))
    first, second = inputs[a], inputs[b]
    alive = (kinds == 0) & ~np.isin(np.arange(96), DEAD)
    vis = truth.sky[:, first // 2, second // 2] * ((first % 2 == second % 2) & alive[first] & alive[second])[:, None]
    vis += truth.noise * rng.normal(size=(*vis.shape, 2)) @ [1, 1j] / np.sqrt(2)
    vis[:, a == b] = vis[:, a == b].real + truth.noise * np.sqrt(WIDTH * np.resize(TICKS, n_times) * 5120e-9)
    factors = (truth.gains[:, first] * truth.gains[:, second].conj())[..., None]
    present = ((kinds[first] >= 0) & (kinds[second] >= 0))[:, None]
    vis, weight = vis * factors * present, present / np.abs(factors * truth.noise) ** 2 * np.ones(n_times)
    (folder / "sky.csv").write_text(truth.catalog)
    with h5py.File(folder / name, "w") as file:
        file.attrs.update(version="CHORD_0.0", file_mode="CHORD", n2_layout="DishInputs" if compact else "FullUpperTri")
        file.attrs.update(itrs_lat_deg=LATITUDE, itrs_lon_deg=LONGITUDE, dish_coelev_deg=TILT, fpga_seq_length_ns=5120)
        file.attrs.update(grid_orientation=TO_GRID.ravel(), dish_orientation=np.eye(3).ravel())
        file.attrs["feed_positions_m"] = truth.grid[inputs // 2] * (kinds[inputs] == 0)[:, None]
        band = [(one / 1e6, WIDTH / 1e6) for one in truth.frequencies]
        file["index_map/freq"] = np.array(band, [("centre", "f8"), ("width", "f8")])
        file["index_map/prod"] = np.array(list(zip(a, b, strict=True)), [("input_a", "u2"), ("input_b", "u2")])
        file["index_map/dish_idx"], file["index_map/pol"], file["index_map/type"] = (
            inputs // 2,
            inputs % 2,
            kinds[inputs],
        )
        names = ["Missing" if kinds[one] < 0 else f"A{one // 2:02}" for one in inputs]
        file["index_map/label"] = [label + "XY"[one % 2] for label, one in zip(names, inputs, strict=True)]
        file["index_map/coelev_disp_deg"] = np.zeros(len(inputs))
        file["index_map/dish_positions_in_grid_coords"] = truth.grid
        packing = {"chunks": (min(chunk, n_channels), 16, n_times), **hdf5plugin.Bitshuffle()}
        file.create_dataset("vis", data=(vis.conj() if conjugate else vis).astype("c8"), **packing)
        file.create_dataset("vis_weight", data=weight.astype("f4"), **packing)
        file["flags"] = np.ones((n_channels, len(inputs), n_times), "f4")
        file["gain"] = np.full((n_channels, len(inputs), n_times), -1, "c8")
        file["frames_added"] = np.ones((n_channels, n_times), "u1")
        file["frac_lost"] = np.zeros((n_channels, n_times), "f4")
        file["time_center_t_inst_ns"] = np.rint(truth.unix * 1e9).astype("i8")
        file["frame_length_fpga_ticks"] = np.resize(TICKS, n_times).astype("u8")
    return folder / name


def residual(truth, uvdata):
    """The rms difference of the unflagged cross-correlations from the true sky, over the noise; and their share."""
    first, second = uvdata.ant_1_array, uvdata.ant_2_array
    times = np.abs((uvdata.time_array[:, None] - 2440587.5) * 86400 - truth.unix).argmin(axis=1)
    feeds = np.array([~np.isin(2 * first + feed, DEAD) & ~np.isin(2 * second + feed, DEAD) for feed in (0, 1)]).T
    alive = np.broadcast_to((feeds & (first != second)[:, None])[:, None], uvdata.flag_array[..., :2].shape)
    errors, kept = (
        uvdata.data_array[..., :2] - truth.sky[:, first, second, times].T[..., None],
        ~uvdata.flag_array[..., :2],
    )
    kept[first == second] = False
    return np.sqrt(np.mean(np.abs(errors[kept]) ** 2)) / truth.noise, kept[alive].mean()
