"""The cross-hands xy and yx: what a beam predicts of them, and the slopes that spoil them.

An axis of *hands* has length two. It holds xy and then yx, or xx and then yy.
"""

from functools import lru_cache

import numpy as np
from scipy.interpolate import make_interp_spline

from corrcal.array.degeneracies import degeneracies
from corrcal.array.groups import Groups
from corrcal.records.samples import ExpectedCrossHands
from corrcal.sky.beam import Beam
from corrcal.sky.field import SkyModel
from corrcal.sky.fringes import fringe_sums
from corrcal.sky.horizon import Horizon

_NODE_SPACING = 0.02  # in ln ν, between the frequencies at which the beam is read
_NEGLIGIBLE_POWER = 1e-5  # the faintest sources, which have this share of the cross-hands' power, are left out
_MOST_SOURCES = 3000


@lru_cache(1)
def slope_patterns(groups: Groups) -> np.ndarray:
    """Return the (N_slopes, N_ant) phases that redundancy leaves free, apart from the overall phase.

    There are two on most arrays. They are orthogonal, and each has a mean of 0 and an rms of 1 radian.
    """
    used = groups.antennas
    free = degeneracies(groups)[1][:, used]
    _, sizes, directions = np.linalg.svd(free - free.mean(axis=1, keepdims=True), full_matrices=False)
    patterns = np.zeros((np.count_nonzero(sizes > 0.5), len(groups.positions)))
    patterns[:, used] = np.sqrt(len(used)) * directions[: len(patterns)]
    return patterns


def on_groups(turns: np.ndarray, groups: Groups) -> np.ndarray:
    """Return t₁ conj(t₂) for each group, as (N_freq, N_groups), from (N_freq, N_ant) phase factors t.

    Those must be phases that redundancy leaves free, so that a group's first baseline stands for all of them.
    """
    first_baselines = groups.edges[:-1]
    return np.asarray(turns[:, groups.ant1[first_baselines]] * turns[:, groups.ant2[first_baselines]].conj())


def cross_hands_of_the_catalog(
    sky: SkyModel, beam: Beam, horizon: Horizon, groups: Groups, frequencies: np.ndarray
) -> ExpectedCrossHands:
    """Return the cross-hands in Jy that the catalogue's sources would give if they were unpolarised.

    A source of flux S adds S B times its fringe to xy, and S conj(B) times it to yx.
    B is the `beam`'s response Σ E_x conj(E_y), which is not zero away from the beam's centre.
    """
    catalog = sky.catalog.at(horizon.visible(sky.catalog.directions))
    low, high = frequencies.min(), frequencies.max()
    nodes = np.geomspace(low, high, 1 + int(np.ceil(np.log(high / low) / _NODE_SPACING)))
    apparent = sky.feed_share * catalog.spectra(nodes) * beam.response(catalog.directions, nodes)
    power = (np.abs(apparent) ** 2).sum(axis=0)
    faintest_first = np.argsort(power, kind="stable")
    kept = faintest_first[np.cumsum(power[faintest_first]) > _NEGLIGIBLE_POWER * power.sum()][-_MOST_SOURCES:]
    vis = np.zeros((len(frequencies), 2, len(groups.sizes)), complex)
    if len(kept):
        spectra = make_interp_spline(np.log(nodes), apparent[:, kept], k=min(3, len(nodes) - 1))
        for channel, frequency in enumerate(frequencies):
            flux = spectra(np.log(frequency))
            parts = np.array([flux.real, flux.imag])
            real, imaginary = fringe_sums(groups.vectors, catalog.directions[kept], frequency, parts).T
            vis[channel] = real + 1j * imaginary, real - 1j * imaginary
    return ExpectedCrossHands(vis, is_complete=False)
