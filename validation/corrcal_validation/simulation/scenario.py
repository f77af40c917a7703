"""A simulation with its trials and its method."""

import hashlib
import json
from typing import ClassVar, Literal

from pydantic import Field

from corrcal.spectrum.settings import Settings as AnalysisSettings
from corrcal_validation.simulation.description import Simulation
from corrcal_validation.simulation.instrument import START_AMPLITUDE_ERROR, START_PHASE_ERROR
from corrcal_validation.simulation.solve_keys import SolveSettings


class Repeated(Simulation):
    trials: int = Field(default=20, ge=1, le=10_000_000, description="Draws of gains, noise and flux errors")
    trials_per_sky: int = Field(default=5, ge=1, description="Trials that share one sky")
    sky_seed: int | None = Field(default=None, ge=0, lt=2**63, description="Fixes the skies apart from the rest")

    @property
    def digest(self) -> str:
        """Names the scenario's trials, however many. Defaults are left out, so new keys rename nothing."""
        chosen = self.model_dump(exclude_defaults=True, exclude={"trials"})
        return hashlib.sha256(json.dumps(chosen, sort_keys=True).encode()).hexdigest()[:16]


class Scenario(Repeated):
    """A simulation of one channel and one time, solved from near the truth. The defaults are the paper's."""

    FINEST_NSIDES: ClassVar[tuple[int, int]] = 1024, 1024  # one channel can afford them

    engine: Literal["summation", "matvis"] = Field(
        default="matvis", description=Simulation.model_fields["engine"].description
    )
    diffuse_peak: float = Field(default=500.0, ge=0, description=Simulation.model_fields["diffuse_peak"].description)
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
    noise_draws: int = Field(default=1, ge=1, le=1000, description="Draws of noise in each trial")
    starts: int = Field(default=1, ge=1, le=100, description="Starting guesses for each draw of noise")

    @property
    def n_solves(self) -> int:
        return self.trials * self.noise_draws * self.starts


_ANALYSIS = AnalysisSettings()


class BandScenario(SolveSettings, Repeated):
    """Solved cold, through the methods' interface. CorrCal's settings have its own defaults."""

    method: str = Field(default="corrcal", description='One that is built in, or "mine.py:function"')
    signal_kept: bool = Field(default=False, description="Solves again with a signal added, to see how much is kept")
    notch: bool = Field(default=False, description="Removes zero fringe rate before the spherical power spectrum")
    fringe_rate_filter: bool = Field(default=False, description="Keeps only the main lobe's fringe rates for it")
    max_baseline: float = Field(default=_ANALYSIS.max_baseline, gt=0, description="Metres of its longest baseline")
    horizon_buffer_ns: float = Field(
        default=_ANALYSIS.horizon_buffer_ns, ge=0, description="Delay beyond the horizon at which its shells begin"
    )
    analysis_step: str | None = Field(
        default=None, description='"mine.py:function", which acts on the calibrated data before that spectrum'
    )
    smoothing_mhz: float = Field(
        default=10.0, ge=0, description="Scale of hera_cal's smoothing. Zero only averages in time"
    )
    reflection_terms: int = Field(
        default=24, ge=0, le=1000, description="Reflections that hera_cal fits to each antenna"
    )
    edge_flags_mhz: float = Field(default=0.0, ge=0, description="Width that hera_cal flags at each end of the band")

    @property
    def n_solves(self) -> int:
        return self.trials

    @property
    def simulation(self) -> Simulation:
        return Simulation(**self.model_dump(include=set(Simulation.model_fields)))

    @property
    def analysis(self) -> AnalysisSettings:
        return AnalysisSettings(**self.model_dump(include=set(AnalysisSettings.model_fields)))
