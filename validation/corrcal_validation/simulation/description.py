"""The one description of a simulation: sky, instrument and observation. Each setting is declared here alone.

Nothing heavy is imported, since the flags of `simulate` come from these fields.
"""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field

HERA_SPACING = 14.6


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    def but(self, **changes: object) -> Self:
        return self.model_validate({**self.model_dump(), **changes})


class SkySettings(Settings):
    field: Literal["quiet", "average", "bright"] = Field(
        default="average", description="Sources to 1 Jy, to 100 Jy, or with one more of 1 to 10 kJy"
    )
    bright_within_deg: float | None = Field(
        default=None, ge=0, le=15, description="Keeps that bright source near the zenith"
    )
    faintest_source: float = Field(default=0.0, ge=0, description="Leaves sources under this many Jy out of the sky")
    diffuse_index: float = Field(
        default=-2.0, ge=-6, le=2, description="The diffuse spectrum is proportional to (1 + ell)^index"
    )
    diffuse_peak: float = Field(default=500.0, ge=0, description="Kelvin in the brightest diffuse pixel at 150 MHz")
    diffuse_nside: Literal[32, 64, 128, 256, 512, 1024] | None = Field(
        default=None, description="HEALPix resolution of a whole, untapered map. By default, fine enough not to alias"
    )


class InstrumentSettings(Settings):
    layout: str = Field(default="hex:19", description='"hex:N", "grid:NxM", "hera350", or a CSV file')
    spacing: float = Field(default=HERA_SPACING, ge=0.1, description="Metres between neighbours in a hexagon or grid")
    dish: float = Field(default=14.0, ge=0.1, description="Diameter of the Airy disc in metres")
    position_error: float = Field(
        default=0.0, ge=0, description="Metres of scatter east and north, which the survey records"
    )
    feeds: int = Field(default=1, ge=1, le=2, description="Number of feeds")
    max_delay_ns: float = Field(default=200.0, ge=0, description="Nanoseconds of cable delay, at most")
    reflection: float = Field(default=0.0, ge=0, le=0.9, description="Amplitude of the cable reflections")


class ObservationSettings(Settings):
    frequency_mhz: float = Field(default=150.0, ge=10, description="Frequency of the first channel")
    channels: int = Field(default=1, ge=1, description="Number of channels")
    channel_width_mhz: float = Field(default=0.25, ge=1e-4, description="Their width and spacing")
    times: int = Field(default=1, ge=1, description="Number of 10 s integrations")
    snr: float = Field(
        default=700.0, ge=1e-3, description="Mean visibility amplitude over the noise's standard deviation"
    )
    interference: float = Field(
        default=0.0, ge=0, le=1, description="Chance of unflagged interference in a time and channel"
    )


class KnowledgeSettings(Settings):
    """What a calibrator is told."""

    catalog_depth: float = Field(default=0.0, ge=0, description="Jy of the faintest source in the catalogue")
    flux_error: float = Field(default=0.0, ge=0, le=1, description="Fractional error of the modelled sources' fluxes")
    beam_error: float = Field(default=0.0, gt=-1, description="Fraction by which the assumed beam is too wide")


class Simulation(KnowledgeSettings, ObservationSettings, SkySettings, InstrumentSettings):
    """The defaults are those of the paper's section 5.1."""

    seed: int = Field(default=0, ge=0, lt=2**63, description="Fixes every random draw")
