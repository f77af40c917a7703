"""A simulated observation with all that is needed to judge its calibration."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.array.groups import Groups, find_groups
from corrcal.errors import InputError
from corrcal.io.offline import offline, reading
from corrcal.io.sky.beams import load_beams
from corrcal.io.solutions.gain_tables import GainTable
from corrcal.io.visibilities.files import open_visibilities, read_whole
from corrcal.io.visibilities.joining import open_observation
from corrcal.io.visibilities.observation import Observation
from corrcal.io.visibilities.raw_samples import read_raw_samples
from corrcal.support.digests import digest
from corrcal_validation.simulation.antenna_beams import AntennaBeams, squared_beam_area
from corrcal_validation.simulation.products import POLARIZATIONS

SIMULATED = "Simulated by corrcal-experiments: "  # begins the history of a simulation's files


@dataclass(frozen=True, eq=False)
class Truth:
    """A simulated observation, with all that is needed to judge its calibration.

    A calibrator is given ``uvdata``, ``catalog`` and ``beam``, and nothing else. ``simulate``, ``each_night`` and
    ``read_truth`` make this record. Antennas are in order of their numbers, and baselines are in the order and
    direction of ``groups``. N_bl counts no autocorrelations, and N_feeds is 1 or 2.

    With four products, baseline (1, 2) records J₁ V J₂ᴴ, where J = diag(gx, gy) [[1, dx], [dy, 1]]. Product pq is feed
    p of antenna 1 with feed q of antenna 2, so a reversed baseline is conjugated and exchanges xy with yx.

    Attributes
    ----------
    uvdata : pyuvdata.UVData
        The uncalibrated, noisy data, with their autocorrelations.
    catalog : pyradiosky.SkyModel, str or None
        The sources that a calibrator is told, or their file. It is None if no source is bright enough.
    beam : str or None
        The beam that a calibrator is told, such as ``"airy:14.0"`` or a file's name.
    gains : ndarray of complex, shape (N_ant, N_freq, N_times, N_feeds)
        The true gains, ordered like a UVCal's. The data are g₁ conj(g₂) times ``vis``, plus noise.
    alive : ndarray of bool, shape (N_ant,)
        False for the antennas that give noise alone.
    groups : Groups
        The redundant groups. Its ``ant1`` and ``ant2``, shaped (N_bl,), are the indices of each baseline's antennas.
    vis : ndarray of complex, shape (N_times, N_freq, N_bl, N_feeds)
        The parallel hands in Jy without gains or noise, which calibration aims at. A feed holds half of Stokes I.
        No gain can undo coupling or crosstalk, so those are part of it.
    beam_area : ndarray, shape (N_freq,)
        The integral of the squared power beam, in steradians.
    spoiled : ndarray of bool, shape (N_times, N_freq), or None
        Where the data are flagged or hold interference, if that is known.
    unmixed : ndarray or None
        Like ``vis``, but before coupling, crosstalk and any ``effect``. It is None without those, or if not known.
    cross_vis, cross_unmixed : ndarray or None
        Like ``vis`` and ``unmixed``, for xy and yx. They are None without four products.
    feed_leakage : ndarray of complex, shape (N_ant, N_freq, 2), or None
        Each antenna's dx and dy, if there are four products. It is part of the gains, so no true visibility holds it.
    without_noise : ndarray or None
        The ``data_array`` of ``uvdata`` before its noise was added, if that is known.

    Examples
    --------
    >>> from corrcal_validation import simulate
    >>> truth = simulate(layout="hex:7", channels=4, dead_antennas=1, diffuse_peak=0.0)
    >>> truth.uvdata.Nants_data, int(truth.alive.sum())
    (7, 6)
    >>> (truth.frequencies / 1e6).tolist()
    [150.0, 150.25, 150.5, 150.75]
    """

    uvdata: Any
    catalog: Any
    beam: Any
    gains: np.ndarray
    alive: np.ndarray
    groups: Groups
    vis: np.ndarray
    beam_area: np.ndarray
    spoiled: np.ndarray | None = None
    unmixed: np.ndarray | None = None
    cross_vis: np.ndarray | None = None
    cross_unmixed: np.ndarray | None = None
    feed_leakage: np.ndarray | None = None
    without_noise: np.ndarray | None = None

    @property
    def noise_free(self) -> Any:
        """A copy of ``uvdata`` without its noise. One that ``read_truth`` gave keeps that of its autocorrelations."""
        uvdata = self.uvdata.copy()
        if self.without_noise is not None:
            uvdata.data_array[:] = self.without_noise
            return uvdata
        gains = self.gains.swapaxes(0, 2) * self.alive[:, None]
        vis = gains[:, :, self.groups.ant1] * gains[:, :, self.groups.ant2].conj() * self.vis
        crosses = uvdata.ant_1_array != uvdata.ant_2_array, slice(None), slice(vis.shape[-1])
        uvdata.data_array[crosses] = self.as_rows(vis)[crosses]
        return uvdata

    @property
    def cross_sky(self) -> np.ndarray | None:
        """The sky's own xy and yx in Jy, shaped like ``sky``, or None without four products."""
        return self.cross_vis if self.cross_unmixed is None else self.cross_unmixed

    @property
    def sky(self) -> np.ndarray:
        """The sky's own visibilities in Jy, shaped like ``vis``: what the beams see, before coupling and crosstalk."""
        return self.vis if self.unmixed is None else self.unmixed

    @cached_property
    def observation(self) -> Observation:
        """The antennas, channels, times and feeds of ``uvdata``, as the calibrator reads them."""
        return open_observation([self.uvdata])

    @property
    def frequencies(self) -> np.ndarray:
        """The (N_freq,) centres of the channels in hertz."""
        return self.observation.frequencies

    def as_rows(self, vis: np.ndarray, cross_vis: np.ndarray | None = None) -> np.ndarray:
        """Return values shaped like ``vis`` and ``cross_vis`` as an array like the UVData's ``data_array``.

        Its autocorrelations get zero, and so do its cross-hands if none are given.
        """
        if self.cross_vis is not None:
            vis = np.concatenate([vis, np.zeros_like(vis) if cross_vis is None else cross_vis], axis=-1)
        uvdata = self.uvdata
        groups = self.groups
        numbers = self.observation.numbers
        first, second = np.searchsorted(numbers, [uvdata.ant_1_array, uvdata.ant_2_array])
        slot = np.zeros((len(numbers),) * 2, int)
        slot[groups.ant1, groups.ant2] = slot[groups.ant2, groups.ant1] = np.arange(len(groups.ant1))
        rows = vis[np.unique(uvdata.time_array, return_inverse=True)[1], :, slot[first, second]]
        turned = (groups.ant1[slot[first, second]] != first)[:, None, None]
        return np.where(turned, reversed_baselines(rows), rows) * (first != second)[:, None, None]


def reversed_baselines(vis: np.ndarray) -> np.ndarray:
    """Return what the opposite baselines measure. The last axis holds the parallel hands, and then any xy and yx."""
    return np.asarray(vis[..., [0, 1, 3, 2][: vis.shape[-1]]].conj())


def cross_hands_of(uvdata: Any, groups: Groups, numbers: np.ndarray) -> np.ndarray:
    """Return a UVData's xy and yx as (N_times, N_freq, N_bl, 2), in the groups' order and direction.

    `numbers` are those of the groups' antennas, in order. Samples that are flagged or absent are NaN.
    """
    planes = [list(uvdata.polarization_array).index(number) for number in POLARIZATIONS[2:]]
    data = np.where(uvdata.flag_array[..., planes], np.nan, uvdata.data_array[..., planes])
    times = np.unique(uvdata.time_array, return_inverse=True)[1]
    first, second = np.searchsorted(numbers, [uvdata.ant_1_array, uvdata.ant_2_array])
    slot = np.full((len(numbers),) * 2, -1)
    slot[groups.ant1, groups.ant2] = np.arange(len(groups.ant1))
    ordered = np.full((times.max() + 1, uvdata.Nfreqs, len(groups.ant1), 2), np.nan, complex)
    for slots, values in ((slot[first, second], data), (slot[second, first], data[..., ::-1].conj())):
        wanted = slots >= 0
        ordered[times[wanted], :, slots[wanted]] = values[wanted]
    return ordered


def joined(nights: list[Truth]) -> Truth:
    """Return the nights of one instrument as one observation, in order of time."""
    if len(nights) == 1:
        return nights[0]
    first, *later = nights = sorted(nights, key=lambda night: night.uvdata.time_array[0])
    with offline():
        uvdata = first.uvdata.fast_concat([night.uvdata for night in later], "blt")
    uvdata.history = first.uvdata.history
    by_time = {
        name: np.concatenate([getattr(night, name) for night in nights])
        for name in ("vis", "spoiled", "unmixed", "cross_vis", "cross_unmixed", "without_noise")
        if getattr(first, name) is not None
    }
    return replace(first, uvdata=uvdata, gains=np.concatenate([night.gains for night in nights], axis=2), **by_time)


def all_visibilities(observation: Observation, groups: Groups) -> np.ndarray:
    """Return an observation's parallel hands as (N_times, N_freq, N_bl, N_feeds), in the groups' order."""
    channels = np.arange(len(observation.frequencies))
    blocks = [
        [read_raw_samples(observation, groups, time, channels, feed).vis for time in range(len(observation.times))]
        for feed in observation.polarizations
    ]
    return np.moveaxis(np.array(blocks), 0, -1)


def companions(path: Path) -> tuple[Path, Path, Path]:
    """Return the paths of the true gains, the true visibilities and the catalogue beside a simulated file."""
    return path.with_suffix(".truth.calh5"), path.with_suffix(".sky.uvh5"), path.with_suffix(".catalog.csv")


def catalog_mark(text: str) -> str:
    """Return the words by which a simulation's history knows the text of its catalogue."""
    return f"Catalogue {digest(text)}."


def _check_one_simulation(path: Path, history: str, histories: dict[Path, str], catalog_file: Path | None) -> None:
    """Refuse true gains, visibilities or a catalogue that another run of `simulate` wrote."""

    def settings_in(history: str) -> list[str]:
        return re.findall(rf"{SIMULATED}(.*)}}", history)[:1]

    strangers = [other for other, its_history in histories.items() if settings_in(its_history) != settings_in(history)]
    if catalog_file and "}. Catalogue " in history and catalog_file.is_file():
        strangers += [] if catalog_mark(catalog_file.read_text("utf-8")) in history else [catalog_file]
    if strangers:
        raise InputError(
            f"{strangers[0]} does not belong to {path}, since another run wrote it or it was edited: simulate the "
            "observation again. To use another catalogue, name it as `catalog`"
        )


def _read_leakage(gain_file: Path) -> np.ndarray:
    """Return the (N_ant, N_freq, 2) leakage in a file of true gains, which has no off-diagonal terms if it is zero."""
    from pyuvdata import UVCal

    with reading(gain_file, "gain file"):
        jones = UVCal.from_file(str(gain_file)).gain_array[:, :, 0]
    return np.asarray(jones[..., 2:] / jones[..., :2] if jones.shape[-1] == 4 else np.zeros_like(jones))


def read_truth(path: str | Path, beam: Any = None, catalog: Any = None) -> Truth:
    """Read an observation that ``corrcal-experiments simulate`` wrote, with the truth that lies beside it.

    The files do not say where interference is, nor what the sky was before coupling and crosstalk. So the result's
    ``spoiled`` is None, and its ``sky`` is the same as its ``vis``.

    Parameters
    ----------
    path : str or Path
        The file ``NAME.uvh5``. Its true gains must be in ``NAME.truth.calh5``, and its true visibilities in
        ``NAME.sky.uvh5``. A file in CHORD's format cannot be read here.
    beam : optional
        The beam that a calibrator is told, as ``corrcal.calibrate`` takes it. It also sets the beam's area in the
        power spectra. The default is an Airy disc of the dishes' size.
    catalog : optional
        The catalogue that a calibrator is told. The default is ``NAME.catalog.csv``.

    Returns
    -------
    Truth
        The observation and its truth, as ``simulate`` describes them.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> from corrcal_validation import Simulation, read_truth
    >>> from corrcal_validation.simulation.files import write_simulation  # what the command calls
    >>> simulation = Simulation(layout="hex:7", channels=4, diffuse_peak=0.0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     paths = write_simulation(simulation, Path(folder, "small.uvh5"), overwrite=False)
    ...     truth = read_truth(paths[0])
    >>> truth.gains.shape
    (7, 4, 1, 1)
    """
    gain_file, sky_file, catalog_file = companions(Path(path))
    uvdata = read_whole(path)
    if not sky_file.exists():
        raise InputError(
            f"the true visibilities {sky_file} do not exist: keep the four files of `corrcal-experiments simulate` "
            "together under their names, or simulate the observation again"
        )
    observation = open_observation([uvdata])
    frequencies = observation.frequencies
    feeds = observation.polarizations
    groups = find_groups(observation.positions)
    table = GainTable(gain_file, observation.axes)
    histories = {gain_file: table.history, sky_file: open_visibilities(sky_file, None).header.history}
    _check_one_simulation(Path(path), uvdata.history, histories, None if catalog else catalog_file)
    channels = np.arange(len(frequencies))
    gains = np.array([[table.at(time, channels, feed) for time in range(len(observation.times))] for feed in feeds]).T
    pattern = load_beams(beam, observation.dish_diameter, frequencies, feeds, observation.orientation)[0]
    truth = Truth(
        uvdata,
        catalog or str(catalog_file),
        beam,
        np.where(gains == 0, 1, gains),
        np.asarray(gains.any(axis=(1, 2, 3))),
        groups,
        all_visibilities(open_observation([sky_file]), groups),
        squared_beam_area(AntennaBeams.alike(pattern), frequencies),
    )
    if uvdata.Npols < len(POLARIZATIONS):
        return truth
    sky = read_whole(sky_file)
    sky.flag_array[:] = False  # it has the data's flags, and is known under them too
    cross_vis = cross_hands_of(sky, groups, observation.numbers)
    return replace(truth, cross_vis=cross_vis, feed_leakage=_read_leakage(gain_file))
