"""What a solve with one mode in each group says of the other modes, which describe the antennas' position errors.

Those modes' variance grows as |g|⁴, so any error in their assumed power would pass into the flux scale. The beam alone
does not give that power: on short baselines, emission near the horizon makes most of it. So it is measured here.
"""

import numpy as np

from corrcal.core.kernels.records import SkySlab
from corrcal.records.samples import Samples
from corrcal.sky.expansion import Expansion

_LEAST_SPREAD = 1e-6  # of the offsets' mean square: a group whose unflagged offsets differ by less says nothing


def with_one_mode(slab: SkySlab) -> SkySlab:
    """Return the same skies as exactly redundant groups would see them."""
    return slab._replace(
        source_shapes=slab.source_shapes[:, :1].copy(),
        modes=np.ones((len(slab.modes), 1, 1), complex),
        mean=slab.mean[:, :, :1].copy(),
        extended_shape=slab.extended_shape[:, :1].copy(),
    )


def in_rows(slab: SkySlab, rows: np.ndarray) -> SkySlab:
    """Return the skies of the rows that are marked."""
    by_row = {name: array[rows] for name, array in slab._asdict().items() if name != "turns" and len(array)}
    return slab._replace(**by_row)


def _expected_power(slab: SkySlab, term: int) -> np.ndarray:
    """Return the (N_rows, N_groups) mean square that the skies give to one term of the expansion."""
    power = slab.diffuse_variance * (np.abs(slab.modes[:, term]) ** 2).sum(axis=1, keepdims=True)
    power += (np.abs(slab.source_shapes[:, term]) ** 2).sum(axis=1, keepdims=True)
    power += (np.abs(slab.extended) ** 2).sum(axis=2) * np.abs(slab.extended_shape[:, [term]]) ** 2
    return np.asarray(power + np.abs(slab.mean[:, :, term]) ** 2 if len(slab.mean) else power)


def with_measured_modes(
    slab: SkySlab, expansion: Expansion, samples: Samples, gains: np.ndarray, chi2: np.ndarray
) -> SkySlab:
    """Return the skies with as much emission far from the beam's centre as the groups' residuals show.

    The `samples`, the (N_rows, N_ant) `gains` of a solve with one mode, and its (N_rows,) χ²/DoF have the slab's rows.
    In each group the calibrated baselines are fitted with a slope against their offsets. Whatever those slopes' power
    has beyond the model's, and beyond what that χ² gives by chance, is the far emission's.
    """
    groups = expansion.groups
    products = gains[:, groups.ant1] * gains[:, groups.ant2].conj()
    weight = np.abs(products) ** 2 / samples.variance
    weighted_vis = products.conj() * samples.vis / samples.variance
    total_weight = np.maximum(groups.total(weight), 1e-300)
    means = groups.total(weighted_vis) / total_weight
    far_modes = expansion.far_modes(slab.frequencies)

    surplus = np.zeros(len(gains))
    of_unit_power = np.zeros(len(gains))
    for term, offsets in expansion.first_order.items():
        first_moment = groups.total(weight * offsets)
        second_moment = groups.total(weight * offsets**2)
        information = second_moment - first_moment**2 / total_weight
        has_slope = information > _LEAST_SPREAD * second_moment
        score = groups.total(weighted_vis * offsets) - first_moment * means
        shown = np.abs(score) ** 2 / np.where(has_slope, information, 1) - chi2[:, None]
        surplus += np.sum(shown - information * _expected_power(slab, term), axis=1, where=has_slope)
        in_this_term = (np.abs(far_modes[:, term]) ** 2).sum(axis=1)
        of_unit_power += np.sum(information * slab.diffuse_variance, axis=1, where=has_slope) * in_this_term
    far_power = np.nan_to_num(np.maximum(surplus, 0) / of_unit_power, posinf=0)

    # A triangular factor has the covariance of both sets of modes, in as many columns as one set has.
    both = np.concatenate([slab.modes, np.sqrt(far_power)[:, None, None] * far_modes], axis=2)
    triangle = np.asarray(np.linalg.qr(both.conj().mT, "r"))
    return slab._replace(modes=np.ascontiguousarray(triangle.conj().mT))
