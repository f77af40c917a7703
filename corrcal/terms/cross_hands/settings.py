"""The options of the cross-hands."""

from typing import Self

from pydantic import model_validator

from corrcal.errors import InputError
from corrcal.support.settings import Panel, option


class Settings(Panel, title="Polarisation"):
    cross_hands: bool | None = option(
        "Solve the phase between the feeds, which calibrates xy and yx. Default: if there are four linear products."
    )
    feed_leakage: bool = option(
        "Also solve each feed's leakage into the other. This needs the cross-hands.", default=False
    )

    @model_validator(mode="after")
    def _leakage_needs_the_cross_hands(self) -> Self:
        if self.feed_leakage and self.cross_hands is False:
            raise InputError("--feed-leakage needs the cross-hands: leave out --no-cross-hands")
        return self
