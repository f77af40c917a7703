"""The option that asks for each dish's beam and position."""

from typing import Self

from pydantic import model_validator

from corrcal.errors import InputError
from corrcal.support.settings import Panel, option


class Settings(Panel, title="Across channels and times"):
    dishes: bool = option(
        "Also measure each dish's beam and position, which changes no gain. It needs --catalog.", default=False
    )

    @model_validator(mode="after")
    def _has_a_catalogue(self) -> Self:
        if self.dishes and getattr(self, "catalog", None) is None:
            raise InputError("--dishes compares each beam with known sources: give --catalog")
        return self
