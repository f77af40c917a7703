"""What to say where the cross-hands cannot be calibrated."""

from collections.abc import Iterator

import numpy as np

from corrcal.flags.wording import OFTEN, counted
from corrcal.records.findings import Finding, Severity
from corrcal.records.reasons import Reason

ABOUT_OTHER_TOOLS = Finding(
    "leakage_off_diagonal",
    Severity.NOTE,
    "the feeds' leakage is stored as off-diagonal Jones terms, which uvcalibrate, hera_cal and draco do not apply. "
    "Use corrcal apply to correct it",
)


def about_the_cross_hands(reason: np.ndarray, n_unknown: int) -> Iterator[Finding]:
    """Yield the warnings, from the `reason` of each solve that has both feeds.

    In `n_unknown` solves, a prediction of the cross-hands failed to give the sign of Stokes U.
    """
    kept = "The cross-hands stay flagged there, and the parallel hands are calibrated as usual"
    n_weak = np.count_nonzero(reason == Reason.WEAK_SIGNAL)
    n_apart = np.count_nonzero(reason == Reason.SKY_MISMATCH)
    n_loose = np.count_nonzero(reason == Reason.UNCONSTRAINED)
    if (reason == Reason.NO_DATA).all():
        yield Finding(
            "cross_hands_absent",
            Severity.MISSING,
            "no channel has both feeds solved and unflagged cross-hands. The cross-hands stay flagged, and the "
            "parallel hands are calibrated as usual. Check the flags of all four products",
        )
    if n_weak > OFTEN * len(reason):
        yield Finding(
            "cross_hands_weak",
            Severity.MISSING,
            f"the cross-hands are too weak to give the phase between the feeds in {n_weak} of {len(reason)} solves. "
            f"{kept}. A field with a polarised source would help, and so may --solution-interval",
        )
    if n_apart > OFTEN * len(reason):
        yield Finding(
            "feeds_apart",
            Severity.MISSING,
            f"in {n_apart} of {len(reason)} solves the known sky points the two feeds apart, or contradicts the sign "
            f"of the cross-hands. {kept}. Check the catalogue and the beam, and look for a jump in the gains",
        )
    if n_loose > OFTEN * len(reason):
        yield Finding(
            "feeds_loose",
            Severity.MISSING,
            f"flagged antennas leave more phases free than the feeds' slopes in {n_loose} of {len(reason)} solves. "
            f"{kept}. Name those antennas in --exclude-antennas, or give --catalog",
        )
    if n_unknown:
        yield Finding(
            "sign_of_u_unknown",
            Severity.WRONG,
            f"in {counted(n_unknown, 'solve')}, the cross-hands do not resemble those that the beam or the "
            "model predicts. They are calibrated with the likelier sign of Stokes U, which is recorded as unknown. "
            "Check it against a source of known polarisation",
        )
