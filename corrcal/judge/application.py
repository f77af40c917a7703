"""What is refused, or warned of, when gains are applied."""

import numpy as np

from corrcal.errors import InputError


def check_application(covered: np.ndarray, has_cross_hands: bool, units: str, gain_scale: str | None) -> list[str]:
    """`covered` says which of the data's times have gains."""
    if not covered.any():
        raise InputError("the gains and the data have no times in common")
    messages = []
    if not covered.all():
        messages.append(f"{(~covered).sum()} of {len(covered)} times have no gains, and are flagged")
    if has_cross_hands:
        messages.append(
            "each feed is solved alone, so the phase between feeds is unknown: the cross-hand polarisations are flagged"
        )
    if units == gain_scale:
        messages.append(f"the data were in {units} already: check that they have not been calibrated before")
    return messages
