"""What is refused, or warned of, before any solve."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from corrcal.array.groups import Groups
from corrcal.errors import InputError
from corrcal.flags.solves import LATTICE_PHASES
from corrcal.flags.wording import counted, named_antennas
from corrcal.records.findings import Finding, Severity
from corrcal.sky.beam import Beam
from corrcal.sky.diffuse import DiffuseMap
from corrcal.sky.horizon import Horizon
from corrcal.sky.sources import Catalog

_FEWEST_ROWS = 5  # from which a correlation means anything
_ALIKE = 0.5  # metres
_FOLLOWS = 0.8  # a correlation
_SOME_MISSING = 0.02  # share of the beam without a map, which gives an error of 1% in the gains
_MAIN_BEAM = 0.03  # of the peak: more than any sidelobe of a dish
_TIMES_CHECKED = 12  # the field moves by less than a beam between so many times of a night


def check_sign_is_open(is_open: bool, asked: str) -> None:
    """Refuse a value of --fringe-sign for files whose format states the sign."""
    if asked != "auto" and not is_open:
        raise InputError("--fringe-sign is for CHORD's files, since the other formats state their sign: leave it out")


def check_noise(mode: str, has_autos: bool, n_times: int, n_channels: int) -> None:
    """Refuse data that cannot give the noise in the way that --noise, which is the `mode`, asks for."""
    if not has_autos and mode == "autos":
        raise InputError("--noise autos needs autocorrelations, and the data have none: use --noise differences")
    if not has_autos and n_times < 2 and n_channels <= 2:  # differences need two times or three channels
        raise InputError("the noise cannot be estimated: give data with autocorrelations, two times or three channels")


def check_redundancy(groups: Groups, has_catalog: bool, was_cut: bool) -> list[Finding]:
    """Return a warning if there is too little redundancy, or refuse the array if no catalogue can make up for it.

    `was_cut` says whether the user's options left out baselines.
    """
    n_antennas = len(np.union1d(groups.ant1, groups.ant2))
    # With fewer equations than half the gains that it could fix, redundancy is no help.
    if 2 * (len(groups.ant1) - len(groups.sizes)) >= max(n_antennas - LATTICE_PHASES, 1):
        return []
    found = f"the antenna positions give {counted(len(groups.sizes), 'distinct baseline')} among {len(groups.ant1)}"
    remedy = "If the array is redundant, check its antenna positions, or widen --redundancy-tolerance"
    if was_cut:
        found = f"after the cuts, {found}"
        remedy = "Keep more baselines"
    if not has_catalog:
        raise InputError(f"{found}, which is too little redundancy to calibrate without --catalog. {remedy}")
    return [
        Finding(
            "little_redundancy", Severity.UNCONSTRAINED, f"{found}, so the catalogue must carry the solve. {remedy}"
        )
    ]


def check_not_averaged(array: np.ndarray, baselines: np.ndarray, nsample: np.ndarray) -> None:
    """Refuse data in which each redundant group was averaged into one row. No pair of gains describes such a row.

    No file says that this was done. The sign is that no two rows are alike, and that their `nsample` follows the sizes
    that their groups have in the whole array. `array` and `baselines` are (N, 3) positions and vectors in metres.
    """
    known = nsample > 0
    baselines = baselines[known]
    nsample = nsample[known]
    if len(nsample) < _FEWEST_ROWS or nsample.max() < 2 * nsample.min():
        return
    if KDTree(np.vstack([baselines, -baselines])).query_ball_point(baselines, _ALIKE, return_length=True).max() > 1:
        return
    every_baseline = KDTree((array[:, None] - array).reshape(-1, 3))
    sizes = every_baseline.query_ball_point(baselines, _ALIKE, return_length=True)
    if np.ptp(sizes) and np.corrcoef(sizes, nsample)[0, 1] > _FOLLOWS:
        raise InputError(
            "the redundant baselines seem to have been averaged, since each group has one row whose nsample is about "
            "its size. No antenna's gain describes such a row: use the data from before that step"
        )


def is_daytime(horizons: Sequence[Horizon]) -> bool:
    """Return whether the Sun is up at any of these times."""
    return any(horizon.sun_altitude() > 0 for horizon in horizons)


def check_sky(catalog: Catalog, horizons: Sequence[Horizon]) -> list[Finding]:
    """Return warnings about daytime data that have no catalogue, and about a catalogue of another part of the sky."""
    findings = []
    if not len(catalog) and is_daytime(horizons):
        findings.append(
            Finding(
                "sun_without_catalog",
                Severity.UNCONSTRAINED,
                "the Sun is up, and without a catalogue its power cannot be told from the diffuse sky's. "
                "Trust only what redundancy fixes, or give --catalog",
            )
        )
    if len(catalog) and not len(catalog.at(horizons[0].visible(catalog.directions))):
        findings.append(
            Finding(
                "no_source_up",
                Severity.WRONG,
                "no source of the catalogue is above the horizon at the first time, so it cannot fix the pointing. "
                "Check the catalogue's coordinates and the file's times",
            )
        )
    return findings


def check_sun(beam: Beam, horizons: Sequence[Horizon], frequency: float) -> list[Finding]:
    """Return a warning if the Sun is ever in the main beam, as that is at this frequency in Hz."""
    suns = np.reshape([horizon.sun for horizon in horizons if horizon.sun_altitude() > 0], (-1, 3))
    count = int((beam.power(suns, np.array([frequency])) > _MAIN_BEAM).sum())
    if not count:
        return []
    return [
        Finding(
            "sun_in_beam",
            Severity.WRONG,
            f"the Sun is in the main beam at {count} of {counted(len(horizons), 'time')}. "
            "Those data are calibrated, but "
            "trust only what redundancy fixes, and not the flux scale or the pointing",
        )
    ]


def check_map(diffuse: DiffuseMap, beam: Beam, horizons: Sequence[Horizon], frequency: float) -> list[Finding]:
    """Return a warning if a map lacks some of the sky in the beam, or refuse it if it lacks most.

    The beam is taken at this `frequency`, in Hz.
    """
    shares = [0.0]
    for horizon in horizons[:: 1 + len(horizons) // _TIMES_CHECKED] if diffuse.filled is not None else []:
        seen = diffuse.at(horizon.visible(diffuse.directions))
        weights = beam.power(seen.directions, np.array([frequency]))[0]
        shares.append(weights[seen.filled].sum() / weights.sum())
    lack = f"the diffuse map lacks {max(shares):.0%} of the sky in the beam"
    if min(shares[1:], default=0) > 1 / 2:
        raise InputError(f"{lack}: give a map of the observed field, or none")
    if max(shares) > _SOME_MISSING:
        return [
            Finding(
                "partial_map",
                Severity.UNCONSTRAINED,
                f"{lack}. That part is filled with its median, so the flux scale may be off. "
                "Give a fuller map if you can",
            )
        ]
    return []


def check_feed_angles(numbers: np.ndarray, turned: np.ndarray) -> list[Finding]:
    """Tell of the (N_ant, N_feeds) feeds that are `turned` from the others, and refuse an array of mostly such."""
    named = named_antennas(numbers[turned.any(axis=1)])
    if turned.mean() > 1 / 2:
        raise InputError(
            "the file's feed angles differ from one antenna to the next, so its baselines are not redundant: "
            "correct those angles if they are wrong"
        )
    message = (
        f"the file says that the feeds of {named} are turned from the others' angle, so they see another mixture of "
        "the sky's polarisations. They are excluded. If they are not turned, correct the file's feed angles"
    )
    return [Finding("turned_feeds", Severity.MISSING, message)] if turned.any() else []
