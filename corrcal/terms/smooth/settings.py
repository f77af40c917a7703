"""The options of the joint solve."""

from typing import Self

from pydantic import model_validator

from corrcal.errors import InputError, flag
from corrcal.support.settings import Panel, option


class Settings(Panel, title="Across channels and times"):
    smooth: bool = option("Solve jointly across the band and the times, as a power spectrum needs.", default=False)
    time_scale: float = option(
        "With --smooth, the time over which amplitudes and delays may drift. One solve covers four times that.",
        "SECONDS",
        1800.0,
        gt=0,
    )
    ignore_autos: bool = option(
        "With --smooth, take no structure from the autocorrelations. They still give the noise.", default=False
    )
    fill_flagged: bool = option(
        "With --smooth, flagged channels inside the band hold the model's gain. They stay flagged.", default=False
    )

    @model_validator(mode="after")
    def _needs_the_joint_solve(self) -> Self:
        for name, field in Settings.model_fields.items():
            if getattr(self, name) != field.default and not self.smooth:
                raise InputError(f"{flag(name)} is a setting of the joint solve: add --smooth")
        return self
