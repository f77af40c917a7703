"""Which samples a night's flags take away, and which channels hold transmitters that they miss."""

from pathlib import Path

import numpy as np

from corrcal.array.units import wavenumber
from corrcal.errors import InputError
from corrcal.io.limits import check_claims
from corrcal.io.offline import reading
from corrcal_validation.simulation.description import Simulation

_MEDIAN_GAP = 0.2e6  # hertz, as in HERA's Phase I
_GAP_SCATTER = 1.0  # in the logarithm of the width, which makes the widest of a few dozen some megahertz
_STEADY_SHARE = 0.8  # of the flags are the same at all times
_FM_RADIO = 97.75e6  # the middle of its band
_WITH_TRANSMITTERS = 0.04  # the share of channels


def _gaps(flags: np.ndarray, share: float, width: float, rng: np.random.Generator) -> None:
    """Flag runs of channels in random rows until this share of the (N_rows, N_freq) array is flagged."""
    n_wanted = round(share * flags.size)
    while (n_left := n_wanted - np.count_nonzero(flags)) > 0:
        n_channels = int(np.clip(round(_MEDIAN_GAP / width * rng.lognormal(0, _GAP_SCATTER)), 1, n_left))
        row, start = rng.integers(flags.shape)
        flags[row, start : start + n_channels] = True


def read_mask(path: str, frequencies: np.ndarray, n_times: int) -> np.ndarray:
    """Return a real mask at the nearest frequencies, and at times that are spread evenly over its own.

    The file is a UVFlag, or an .npz with `flags` (N_times, N_freq) and `freq_hz`. Channels beyond it are not flagged.
    """
    with reading(path, "flag file"):
        check_claims(path)
        if Path(path).suffix == ".npz":
            with np.load(path, allow_pickle=False) as file:
                flags = np.atleast_2d(file["flags"]).astype(bool)
                own_frequencies = np.ravel(file["freq_hz"]).astype(float)
        else:
            from pyuvdata import UVFlag

            waterfall = UVFlag(path)
            if waterfall.mode != "flag":
                raise InputError(f"{path} holds a metric, and no flags: apply a threshold with to_flag()")
            waterfall.to_waterfall(method="and")
            flags = waterfall.flag_array.all(axis=2)
            own_frequencies = waterfall.freq_array
    if flags.ndim != 2 or not flags.size or flags.shape[1] != len(own_frequencies):
        raise InputError(f"the flags in {path} must have a row for each time, and a column for each frequency")
    distances = np.abs(np.subtract.outer(frequencies, own_frequencies))
    covered = distances.min(axis=1) <= np.ptp(own_frequencies) / max(len(own_frequencies) - 1, 1)
    if not covered.any():
        raise InputError(f"the flags in {path} cover none of the simulation's frequencies, which they give in hertz")
    rows = ((np.arange(n_times) + 0.5) * len(flags) / n_times).astype(int)
    return np.asarray(flags[np.ix_(rows, distances.argmin(axis=1))] & covered)


def draw_flags(simulation: Simulation, frequencies: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the (N_times, N_freq) flags of every baseline."""
    steady = np.zeros((1, len(frequencies)), bool)
    _gaps(steady, _STEADY_SHARE * simulation.flag_fraction, simulation.channel_width, rng)
    flags = np.repeat(steady, simulation.times, axis=0)
    _gaps(flags, simulation.flag_fraction, simulation.channel_width, rng)
    has_fm_radio = frequencies[0] < _FM_RADIO < frequencies[-1]
    middle = _FM_RADIO if has_fm_radio else frequencies[0] + 0.4 * np.ptp(frequencies)
    flags |= np.abs(frequencies - middle) < 1e6 * simulation.flag_gap_mhz / 2
    if simulation.flag_file:
        flags |= read_mask(simulation.flag_file, frequencies, simulation.times)
    return flags


def transmitters(positions: np.ndarray, frequencies: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the (N_freq, N_ant) phase factors of steady transmitters on the horizon. Most are zero."""
    n_channels = len(frequencies)
    is_on = rng.permutation(n_channels) < max(round(_WITH_TRANSMITTERS * n_channels), 1)
    azimuths = rng.uniform(0, 2 * np.pi, n_channels)
    paths = np.column_stack([np.sin(azimuths), np.cos(azimuths)]) @ positions[:, :2].T
    return np.asarray(is_on[:, None] * np.exp(1j * wavenumber(frequencies)[:, None] * paths))
