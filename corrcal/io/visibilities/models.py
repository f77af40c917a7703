"""Model visibilities, matched with the data by sidereal time, baseline vector, frequency and feed."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from corrcal.array.groups import Groups
from corrcal.array.pointing import ZENITH, dish_frame
from corrcal.array.units import SPEED_OF_LIGHT, wavenumber
from corrcal.errors import InputError
from corrcal.io.orientation import cross_hand_sign, same_feed
from corrcal.io.solutions.gains import FEED_SHARE
from corrcal.io.statements import Notes
from corrcal.io.visibilities.joining import open_observation
from corrcal.io.visibilities.observation import Observation, polarization_name
from corrcal.io.visibilities.raw_samples import read_raw_cross_hands, read_raw_samples
from corrcal.records.matching import SAME_FREQUENCY
from corrcal.records.products import CROSS_HANDS, PARALLEL_HANDS
from corrcal.records.samples import ExpectedCrossHands
from corrcal.sky.fringes import on_best_plane
from corrcal.sky.horizon import Horizon

_SAME_BASELINE = 0.5  # metres along the ground
_TURN = 0.05  # of λ/b on the shortest baseline, which is about the beam's width: the sky may be turned so far
_WIDEST_GAP = 0.25  # turns of the horizon's fringe, across which two channels are interpolated
_MOST_TIMES = 8  # on one side, that are read in search of unflagged samples
_HOURS = 12 / np.pi  # in a radian
_HALF = 0.5  # a model that lacks more than this share of the groups is warned of
_STOKES_I = 1  # pyuvdata's number for pseudo-Stokes I, which is I in either convention
UNSTATED_CONVENTION = "the model has no pol_convention, which leaves its Stokes I in doubt by a factor of two"
STATE_THE_CONVENTION = "give --pol-convention sum if each of its feeds holds I/2, or avg if each holds I"


def _matched_baselines(model: Observation, positions: np.ndarray, groups: Groups) -> tuple[Groups, np.ndarray]:
    """Return the model's baselines, grouped and turned as the data's are, and the data's group for each group."""
    ant1, ant2 = np.nonzero(model.measured & ~np.eye(len(positions), dtype=bool))
    baselines = positions[ant2] - positions[ant1]
    distance, group = KDTree(groups.vectors[:, :2]).query(baselines[:, :2], distance_upper_bound=_SAME_BASELINE)
    rows = np.flatnonzero(np.isfinite(distance))
    if not len(rows):
        raise InputError(
            f"the model has no baseline within {_SAME_BASELINE} m of one of the data's: give a model of this array"
        )
    rows = rows[np.argsort(group[rows], kind="stable")]
    matched, starts = np.unique(group[rows], return_index=True)
    edges = np.append(starts, len(rows))
    return Groups(positions, ant1[rows], ant2[rows], edges, rows, np.zeros(len(rows), bool)), matched


def _between_channels(values: np.ndarray, known: np.ndarray, wanted: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """Interpolate (N_known, N_groups) values, with NaN for none, across gaps of up to (N_groups,) `widest` hertz.

    The `known` frequencies increase.
    """
    places = np.arange(len(known))[:, None]
    is_known = ~np.isnan(values)
    last_known = np.maximum.accumulate(np.where(is_known, places, 0))
    next_known = np.minimum.accumulate(np.where(is_known, places, len(known) - 1)[::-1])[::-1]
    slack = SAME_FREQUENCY * wanted
    below = last_known[(np.searchsorted(known, wanted + slack) - 1).clip(0)]
    above = next_known[np.searchsorted(known, wanted - slack).clip(max=len(known) - 1)]
    gap = known[above] - known[below]
    share = (wanted[:, None] - known[below]) / np.where(gap > 0, gap, np.inf)
    interpolated = (1 - share) * np.take_along_axis(values, below, 0) + share * np.take_along_axis(values, above, 0)
    # Beyond the model's first and last channels, the nearest one serves for a short way.
    beyond = np.maximum(known[below] - wanted[:, None], wanted[:, None] - known[above])
    return np.where((gap <= widest) & (beyond <= widest / 8), interpolated, np.nan)


class ModelVisibilities:
    """The expected visibility of each of the data's `groups`, which is read from the model's files as it is needed.

    The model's heights are taken as the calibrated data's are: on the data's best plane if the gains absorb the rest.
    """

    def __init__(
        self, sources: list[Any], data: Observation, groups: Groups, absorbs_heights: bool, pol_convention: str
    ) -> None:
        try:
            model = open_observation(sources, pointing=data.pointing, usable=(*PARALLEL_HANDS, _STOKES_I))
        except InputError as error:
            raise InputError(f"in the model, {error}") from None
        positions = on_best_plane(model.positions, data.positions) if absorbs_heights else model.positions
        self._baselines, self._matched = _matched_baselines(model, positions @ dish_frame(data.pointing).T, groups)
        self._model = replace(model, telescope=None)
        self._groups = groups
        self._feeds = {
            product: same_feed(product, data.orientation, model.orientation, "the model")
            for product in (*data.polarizations, *CROSS_HANDS)
        }
        self.has_cross_hands = {*CROSS_HANDS} <= {product for part in model.parts for product in part.polarizations}
        self._cross_hand_sign = cross_hand_sign(data.orientation, model.orientation)
        self._scale = FEED_SHARE[pol_convention] / FEED_SHARE[model.pol_convention or pol_convention]
        self.states_convention = model.pol_convention is not None
        if model.polarizations == [_STOKES_I]:  # each feed takes its share of an unpolarised sky
            self._feeds |= dict.fromkeys(data.polarizations, _STOKES_I)
            self._scale = FEED_SHARE[pol_convention]
            self.states_convention = True
        self._reach = _TURN * SPEED_OF_LIGHT / np.median(data.frequencies) / groups.lengths.min()
        self._widest = _WIDEST_GAP * SPEED_OF_LIGHT / groups.horizons[self._matched]
        self.units = model.units

    def _turns(self, lst: float) -> np.ndarray:
        """Return the radians by which the sky has turned further at each of the model's times."""
        return np.angle(np.exp(1j * (self._model.lsts - lst)))

    def _neighbours(self, lst: float) -> list[np.ndarray]:
        """Return the model's times within reach on each side of a sidereal time that has any, the nearest first."""
        turns = self._turns(lst)
        sides = [np.flatnonzero(side & (np.abs(turns) <= self._reach)) for side in (turns <= 0, turns > 0)]
        return [side[np.argsort(np.abs(turns[side]))][:_MOST_TIMES] for side in sides if len(side)]

    def check_coverage(self, data: Observation, times: np.ndarray, channels: np.ndarray, feeds: list[int]) -> Notes:
        """Refuse a model that lacks any of these times, channels or feeds of the data. Return how it was matched."""
        model = self._model
        for feed in feeds:
            if self._feeds[feed] not in model.polarizations:
                name = polarization_name(feed, data.x_orientation)
                raise InputError(f"the model does not cover the feed {name}: choose the others with --polarizations")
        lacking = [time for time in times if not self._neighbours(data.lsts[time])]
        if lacking:
            lst = data.lsts[lacking[0]]
            raise InputError(
                f"the model does not cover {len(lacking)} of the {len(times)} times: at the sidereal time "
                f"{lst * _HOURS:.3f} h of {data.parts[data.parts_at(lacking[:1])[0]].name}, its nearest is "
                f"{np.abs(self._turns(lst)).min() * _HOURS * 60:.1f} minutes away, and only "
                f"{self._reach * _HOURS * 60:.1f} minutes can be interpolated over. Give a model with more times, "
                "or choose others with --times"
            )
        known = np.sort(model.frequencies)
        reached = _between_channels(np.ones((len(known), 1)), known, data.frequencies[channels], self._widest.max())
        if np.isnan(reached).any():
            raise InputError(
                f"the model does not cover {np.isnan(reached).sum()} of the {len(channels)} channels: it has "
                f"{len(known)} from {known[0] / 1e6:.2f} to {known[-1] / 1e6:.2f} MHz. Choose others with --channels"
            )
        n_matched = len(self._matched)
        n_groups = len(self._groups.sizes)
        notes = Notes([f"{len(model.times)} times in {self.units}, with {n_matched} of the {n_groups} groups"])
        if n_matched < _HALF * n_groups:
            notes.doubt(
                "partial_model",
                f"the model has only {n_matched} of the data's {n_groups} redundant groups. The others are compared "
                "with the catalogue if there is one, and otherwise rely on redundancy alone: give a model with more "
                "baselines if you can",
            )
        return notes

    def _rephased(self, time: int, channels: np.ndarray, polarization: int, horizon: Horizon) -> np.ndarray:
        """Return the groups' averages at one of the model's times, phased to what the `horizon` has at its centre."""
        baselines = self._baselines
        if polarization in CROSS_HANDS:
            both = read_raw_cross_hands(self._model, baselines, time, channels)
            vis, nsample = (array[:, CROSS_HANDS.index(polarization)] for array in both)
        else:
            vis, nsample, *_ = read_raw_samples(self._model, baselines, time, channels, polarization)
        centre = Rotation.from_rotvec(-self._turns(horizon.lst)[time] * horizon.pole).apply(ZENITH)
        phases = np.outer(wavenumber(self._model.frequencies[channels]), baselines.baselines @ centre)
        with np.errstate(invalid="ignore"):
            return baselines.total(nsample * vis * np.exp(-1j * phases)) / baselines.total(nsample)

    def at(self, horizon: Horizon, frequencies: np.ndarray, polarization: int) -> np.ndarray:
        """Return the (N_freq, N_groups) visibilities, phased to the beam's centre. They are NaN where it has none."""
        model_frequencies = self._model.frequencies
        margin = self._widest.max()
        channels = np.flatnonzero(
            (model_frequencies >= frequencies.min() - margin) & (model_frequencies <= frequencies.max() + margin)
        )
        order = np.argsort(model_frequencies[channels])
        total = np.zeros((len(frequencies), len(self._matched)), complex)
        weights = np.zeros(total.shape)
        for side in self._neighbours(horizon.lst):
            is_lacking = np.ones(total.shape, bool)
            for time in side:
                values = self._rephased(time, channels, self._feeds[polarization], horizon)
                values = _between_channels(values[order], model_frequencies[channels][order], frequencies, self._widest)
                # Between two times, weights of one over the distance interpolate linearly.
                weight = (is_lacking & ~np.isnan(values)) / (abs(self._turns(horizon.lst)[time]) + 1e-9)
                total += weight * np.nan_to_num(values)
                weights += weight
                is_lacking &= np.isnan(values)
                if not is_lacking.any():
                    break
        expected = np.full((len(frequencies), len(self._groups.sizes)), np.nan, complex)
        expected[:, self._matched] = np.where(weights > 0, self._scale * total / np.maximum(weights, 1e-300), np.nan)
        return expected

    def cross_hands_at(self, horizon: Horizon, frequencies: np.ndarray) -> ExpectedCrossHands:
        """Return the model's xy and yx, as `at` returns a parallel hand."""
        vis = np.stack([self.at(horizon, frequencies, hand) for hand in CROSS_HANDS], axis=1)
        return ExpectedCrossHands(self._cross_hand_sign * vis, is_complete=True)
