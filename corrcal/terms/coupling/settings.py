"""The option that asks for the coupling."""

from typing import Any

from pydantic import model_validator

from corrcal.support.settings import Panel, option


class Settings(Panel, title="Across channels and times"):
    from_another_night = "Remove the coupling and crosstalk that another night's gain file or folder holds."

    coupling: bool = option(
        "Also solve for mutual coupling and crosstalk, which corrcal apply then removes. This implies --smooth.",
        default=False,
    )

    @model_validator(mode="before")
    @classmethod
    def _needs_smooth_gains(cls, given: dict[str, Any]) -> dict[str, Any]:
        return {**given, "smooth": True} if given.get("coupling") else given
