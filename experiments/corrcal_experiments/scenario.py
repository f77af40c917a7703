"""One simulated experiment: what the paper's suites and the sweeps both vary."""

import hashlib
import json
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from corrcal_validation.instrument import START_AMPLITUDE_ERROR, START_PHASE_ERROR
from corrcal_validation.layouts import HERA_SPACING


class Scenario(BaseModel):
    """The defaults are those of the paper's section 5.1."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    layout: str = Field(
        default="hex:19", description='"hex:N", "grid:NxM", "hera350", or a CSV file, relative to the sweep file'
    )
    spacing: float = Field(
        default=HERA_SPACING, gt=0.1, le=1000, description="Metres between neighbours in a hexagon or grid"
    )
    dish: float = Field(default=14.0, gt=0.1, le=200, description="Diameter of the Airy disc in metres")
    frequency_mhz: float = Field(default=150.0, ge=10, le=20_000, description="Observing frequency")
    field: Literal["quiet", "average", "bright"] = Field(
        default="average", description="Sources to 1 Jy, to 100 Jy, or with one more of 1 to 10 kJy"
    )
    bright_within_deg: float | None = Field(
        default=None, ge=0, le=15, description="Keeps that bright source near the zenith"
    )
    diffuse_index: float = Field(
        default=-2.0, ge=-6, le=2, description="The diffuse spectrum is proportional to (1 + ell)^index"
    )
    diffuse_peak: float = Field(
        default=500.0, gt=0, le=1e6, description="Kelvin in the brightest diffuse pixel at 150 MHz"
    )
    snr: float = Field(
        default=700.0, ge=0.01, le=1e6, description="Mean visibility amplitude over the noise's standard deviation"
    )
    position_error: float = Field(
        default=0.0, ge=0, le=2, description="Metres of scatter east and north, drawn anew in each trial"
    )
    flux_error: float = Field(default=0.0, ge=0, le=1, description="Fractional error of the modelled sources' fluxes")
    n_sources: int = Field(default=10, ge=0, le=1000, description="Brightest apparent sources in the model")
    n_modes: int = Field(default=1, ge=1, le=15, description="Most diffuse modes in each group")
    start_amplitude_error: float = Field(
        default=START_AMPLITUDE_ERROR, ge=0, le=0.5, description="Fractional error of the starting gains"
    )
    start_phase_error: float = Field(
        default=START_PHASE_ERROR, ge=0, le=3.2, description="Their phase error in radians"
    )
    method: Literal["corrcal", "ideal_positions", "conjugate_gradient", "hera_cal"] = Field(
        default="corrcal",
        description="CorrCal; CorrCal unaware of position errors; the paper's solver; or hera_cal's omnical",
    )
    min_baseline: float = Field(default=0.0, ge=0, description="Leaves out baselines shorter than this, in metres")
    min_group_size: int = Field(default=1, ge=1, description="Leaves out groups with fewer baselines")
    trials: int = Field(default=20, ge=1, le=10_000_000, description="Draws of gains, positions and flux errors")
    trials_per_sky: int = Field(default=5, ge=1, description="Trials that share one sky")
    noise_draws: int = Field(default=1, ge=1, le=1000, description="Draws of noise in each trial")
    starts: int = Field(default=1, ge=1, le=100, description="Starting guesses for each draw of noise")
    seed: int = Field(default=0, ge=0, lt=2**63, description="Fixes every random draw")
    sky_seed: int | None = Field(default=None, ge=0, lt=2**63, description="Fixes the skies apart from the rest")

    @property
    def n_solves(self) -> int:
        return self.trials * self.noise_draws * self.starts

    @property
    def digest(self) -> str:
        """Names the scenario's trials, however many. Defaults are left out, so new keys rename nothing."""
        chosen = self.model_dump(exclude_defaults=True, exclude={"trials"})
        return hashlib.sha256(json.dumps(chosen, sort_keys=True).encode()).hexdigest()[:16]

    def but(self, **changes: object) -> "Scenario":
        return Scenario.model_validate({**self.model_dump(), **changes})
