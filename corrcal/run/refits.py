"""The joint solve's first task: read one integration of a band again, and refit all its channels together."""

import hashlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from corrcal.joint import baselines, integration, pointing
from corrcal.joint.partition import Band
from corrcal.judge import smoothness
from corrcal.judge.noise import mend_autos
from corrcal.model.fringes import height_phases
from corrcal.run.chunk import Work
from corrcal.run.samples import read_samples

_MOST_SAMPLES = 4_000_000  # of the shortest baselines, which say the most, are read at once
_FREEDOM = 100.0  # times the per-channel variance: errors crowd into a few delays, where they are that much larger
_UNPOINTED = 1.2  # times wider horizons, since without a catalogue the zenith is only estimated
_ATTEMPTS = 4


class Refit(NamedTuple):
    time: int  # places in the selection
    feed: int
    band: Band
    modes: np.ndarray
    gains: np.ndarray  # (N_ant, N_freq) with NaN for a flag
    variance: np.ndarray  # (N_ant,) typical of them
    pointed: bool

    @property
    def key(self) -> str:
        """It names the gains too, since chunks that failed before may have been solved since."""
        digest = hashlib.sha256(self.gains.tobytes() + self.modes.tobytes()).hexdigest()[:12]
        return f"joint-time{self.time}-feed{self.feed}-channel{self.band.channels[0]}-{digest}"


def refit(work: Work, task: Refit) -> dict[str, np.ndarray]:
    """The gains, with NaN in channels that misfit; their errors; and half the autocorrelations' logarithms."""
    whole, (places, grid, _) = work.source.groups, task.band
    groups = whole.select(whole.edges[:-1] * len(places) < _MOST_SAMPLES)
    channels, back = np.unique(work.selection.channels[places], return_inverse=True)
    heights = height_phases(work.phased_positions, work.source.observation.frequencies[channels[back]]).T
    gains, source = task.gains / heights, replace(work.source, groups=groups)
    with np.errstate(all="ignore"):
        samples = read_samples(
            source, work.selection.times[task.time], channels, work.selection.polarizations[task.feed]
        )
        products = gains[groups.ant1] * gains[groups.ant2].conj()
        vis, variance = (
            samples.vis[back].T / products,
            mend_autos(samples, groups).variance[back].T / np.abs(products) ** 2,
        )
        assert samples.autos is not None
        autos = np.where(np.isnan(gains), np.nan, np.log(samples.autos[back].T) / 2)
    shift = np.zeros(2)
    found, used = None, np.isfinite(variance).any(axis=0)
    for _ in range(_ATTEMPTS):
        if used.sum() < smoothness.FEWEST_CHANNELS:
            break
        data = baselines.whitened(groups, grid.only(used), vis[:, used], variance[:, used])
        data = replace(data, weight=data.weight * ~smoothness.wild_samples(data.residuals))
        shift = np.zeros(2) if task.pointed else pointing.sky_shift(data)
        data = data.corrected(-2j * np.pi * np.outer(groups.positions[:, :2] @ shift, data.grid.offsets))
        turned = pointing.realignment(data)
        found = integration.refit(
            data.corrected(turned), task.modes, _FREEDOM * task.variance, 1.0 if task.pointed else _UNPOINTED
        )
        if not (misfits := smoothness.misfits(found.misfit)).any():
            gains[:, used] *= np.exp(turned + found.logs)
            break
        gains[:, np.flatnonzero(used)[misfits]] = autos[:, np.flatnonzero(used)[misfits]] = np.nan
        used[used] = ~misfits
    if found is None or len(found.misfit) != used.sum():  # no refit stands, so the errors are the per-channel solve's
        flat = np.ones(len(grid.delays))
        found = integration.Refitted(
            gains, np.outer(task.variance, flat), np.outer([np.median(task.variance)] * 3, flat), flat, np.nan
        )
    return {
        "gains": gains * heights,
        "errors": found.errors,
        "mode_errors": found.mode_errors,
        "nonredundancy": np.array(found.nonredundancy),
        "shift": shift,
        "autos": autos,
        "n_independent": np.array(samples.n_independent),
    }
