"""A simulation with its trials, each solved in one channel from near the truth, as in the paper."""

import hashlib
import json
from typing import Literal

from pydantic import Field

from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.instrument import START_AMPLITUDE_ERROR, START_PHASE_ERROR


class Scenario(Simulation):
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
    sky_seed: int | None = Field(default=None, ge=0, lt=2**63, description="Fixes the skies apart from the rest")

    @property
    def n_solves(self) -> int:
        return self.trials * self.noise_draws * self.starts

    @property
    def digest(self) -> str:
        """Names the scenario's trials, however many. Defaults are left out, so new keys rename nothing."""
        chosen = self.model_dump(exclude_defaults=True, exclude={"trials"})
        return hashlib.sha256(json.dumps(chosen, sort_keys=True).encode()).hexdigest()[:16]
