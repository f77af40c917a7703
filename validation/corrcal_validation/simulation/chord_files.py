"""Writing a simulated observation as CHORD's correlator would."""

from pathlib import Path
from typing import Any

import numpy as np

from corrcal.io.offline import offline
from corrcal.io.visibilities.chord.description import POLARIZATIONS, UNIX_EPOCH, VERSION
from corrcal.support.hdf5 import atomic_hdf5

_TICK = 5120  # nanoseconds
_CHANNELS, _PRODUCTS, _TIMES = 32, 16, 20  # in a chunk


def _products(uvdata: Any, band: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N_freq, N_products, N_times) visibilities, conjugated to CHORD's sign, and their weights.

    Products that were not simulated are zero.
    """
    n = uvdata.Nants_data
    n_times = uvdata.Ntimes
    first, second = np.triu_indices(n)
    place = np.zeros((2 * n, 2 * n), int)
    place[np.triu_indices(2 * n)] = np.arange(n * (2 * n + 1))
    data, nsample = (
        array[:, band].reshape(n_times, len(first), -1, uvdata.Npols).T
        for array in (uvdata.data_array, uvdata.nsample_array)
    )
    vis = np.zeros((data.shape[1], n * (2 * n + 1), n_times), np.complex64)
    weight = np.zeros(vis.shape, np.float32)
    samples = uvdata.channel_width[0] * uvdata.integration_time[:: uvdata.Nbls]
    autos = data[:2, :, first == second].real  # the parallel hands come first
    for plane, polarization in enumerate(uvdata.polarization_array):
        feed1, feed2 = POLARIZATIONS[polarization]
        input1 = 2 * first + feed1
        input2 = 2 * second + feed2
        stored = input1 <= input2  # a dish's own yx is the conjugate of its xy, and is left out
        products = place[input1[stored], input2[stored]]
        powers = autos[feed1][:, first] * autos[feed2][:, second]
        vis[:, products] = data[plane][:, stored].conj()
        weight[:, products] = (samples * nsample[plane] / powers)[:, stored]
    return vis, weight


def write_chord(uvdata: Any, tilt_deg: float, path: Path) -> None:
    """Write a UVData from `simulate` in CHORD's format, for dishes that are tilted `tilt_deg` to the north."""
    import h5py
    import hdf5plugin

    telescope = uvdata.telescope
    n = uvdata.Nants_data
    n_times = uvdata.Ntimes
    n_channels = uvdata.Nfreqs
    width = uvdata.channel_width[0]
    with offline():
        positions = telescope.get_enu_antpos()
    with atomic_hdf5(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs.update(version=VERSION, file_mode="CHORD", n2_layout="FullUpperTri", fpga_seq_length_ns=_TICK)
        file.attrs.update(itrs_lat_deg=telescope.location.lat.deg, itrs_lon_deg=telescope.location.lon.deg)
        file.attrs.update(grid_orientation=np.eye(3).ravel(), dish_orientation=np.eye(3).ravel())
        file.attrs.update(dish_coelev_deg=tilt_deg, feed_positions_m=np.repeat(positions, 2, axis=0))
        file.attrs.update(num_elements=2 * n, num_dishes=n, num_file_t=n_times, num_file_f=n_channels)
        file.attrs["history"] = uvdata.history
        maps = file.create_group("index_map")
        centres = (uvdata.freq_array[0] + width * np.arange(n_channels)) / 1e6
        maps["freq"] = np.array([(centre, width / 1e6) for centre in centres], [("centre", "f8"), ("width", "f8")])
        maps["prod"] = np.array(list(zip(*np.triu_indices(2 * n), strict=True)), [("input_a", "u2"), ("input_b", "u2")])
        maps["dish_idx"], maps["pol"] = np.repeat(telescope.antenna_numbers, 2), np.arange(2 * n, dtype="i4") % 2
        maps["type"], maps["coelev_disp_deg"] = np.zeros(2 * n, np.int32), np.zeros(2 * n)
        maps["label"] = [f"{name}{feed}" for name in telescope.antenna_names for feed in "XY"]
        file["time_center_t_inst_ns"] = np.rint((np.unique(uvdata.time_array) - UNIX_EPOCH) * 86400e9).astype(np.int64)
        file["frame_length_fpga_ticks"] = np.rint(uvdata.integration_time[:: uvdata.Nbls] * 1e9 / _TICK).astype(
            np.uint64
        )
        file["frames_added"] = np.ones((n_channels, n_times), np.uint8)
        file["frac_lost"] = np.zeros((n_channels, n_times), np.float32)
        file["flags"] = np.ones((n_channels, 2 * n, n_times), np.float32)
        shape = n_channels, len(maps["prod"]), n_times
        chunks = tuple(map(min, shape, (_CHANNELS, _PRODUCTS, _TIMES)))
        for name, kind in (("vis", np.complex64), ("vis_weight", np.float32)):
            file.create_dataset(name, shape, kind, chunks=chunks, **hdf5plugin.Bitshuffle(cname="lz4"))
            file[name].attrs["axis"] = ["frequency", "product", "time"]
        for start in range(0, uvdata.Nfreqs, _CHANNELS):
            band = slice(start, start + _CHANNELS)
            file["vis"][band], file["vis_weight"][band] = _products(uvdata, band)
