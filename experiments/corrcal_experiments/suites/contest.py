"""Several methods on one simulated wide-band observation, judged without help from the truth."""

import time
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from corrcal.model.diffuse import AngularSpectrum
from corrcal.model.groups import Groups, find_groups
from corrcal.model.sources import Catalog
from corrcal_validation.methods import Method, hera, ours, sky_based
from corrcal_validation.metrics.band import band_errors
from corrcal_validation.simulation.description import KnowledgeSettings, Simulation
from corrcal_validation.simulation.layouts import load_layout
from corrcal_validation.simulation.observations import Simulated
from corrcal_validation.simulation.scene import draw_scene, knowledge, observe_scene
from corrcal_validation.simulation.skies import Sky

BASE = Simulation(
    frequency_mhz=140.0,
    max_delay_ns=100.0,
    position_error=0.02,
    catalog_depth=1.0,
    flux_error=0.1,
    beam_error=0.02,
    snr=30.0,
    diffuse_peak=150.0,  # this gives the power of the GSM's cold patches; the paper's 500 has 11 times that
)
BANDWIDTH_MHZ = 25.0
TRUSTED_TO = 0.1  # the known-flux method's --flux-error, whatever the real error


@dataclass(frozen=True, eq=False)
class Contest:
    """The observation, and the imperfect knowledge that every method is given."""

    simulated: Simulated
    groups: Groups
    catalog: Catalog  # in ICRS
    beam: str
    spectrum: AngularSpectrum  # the true one, which only the paper's method is given


def on_band(layout: str, n_channels: int, seed: int) -> Simulation:
    return BASE.but(layout=layout, channels=n_channels, channel_width_mhz=BANDWIDTH_MHZ / n_channels, seed=seed)


@lru_cache(1)
def _observe(simulation: Simulation, trial: int) -> tuple[Simulated, Groups, AngularSpectrum]:
    rng = np.random.default_rng([simulation.seed, 8, trial])
    scene = draw_scene(simulation, rng)
    assert isinstance(scene.sky, Sky)
    groups = find_groups(load_layout(simulation.layout, simulation.spacing).positions)
    simulated = observe_scene(simulation, scene, rng.spawn(1)[0])
    return simulated, replace(groups, positions=scene.layout.positions), scene.sky.spectrum


def set_up(simulation: Simulation, trial: int) -> Contest:
    simulated, groups, spectrum = _observe(simulation.but(**KnowledgeSettings().model_dump()), trial)
    known = knowledge(simulation, simulated.catalog, np.random.default_rng([simulation.seed, 9, trial]))
    return Contest(simulated, groups, *known, spectrum)


def methods(spectrum: AngularSpectrum | None = None) -> dict[str, Method]:
    return {
        "hera_cal redcal + abscal": hera.calibrate,
        "Sky-based": sky_based.calibrate,
        "CorrCal as in the paper": ours.with_options(diffuse_spectrum=spectrum),
        "CorrCal, defaults": ours.with_options(),
        "CorrCal, known fluxes": ours.with_options(flux_error=TRUSTED_TO),
        "CorrCal, known fluxes, one mode": ours.with_options(
            flux_error=TRUSTED_TO, n_modes=1, antenna_threshold=np.inf
        ),
    }


METHODS = tuple(methods())


def judge(contest: Contest, method: str) -> tuple[dict[str, Any], np.ndarray, dict[str, np.ndarray]]:
    """A method's metrics, each channel's convergence, and its delay spectra."""
    began = time.perf_counter()
    uvcal = methods(contest.spectrum)[method](contest.simulated.uvdata, contest.catalog, contest.beam)
    seconds = time.perf_counter() - began
    values, spectra = band_errors(uvcal, contest.simulated, contest.groups)
    return {**values, "seconds": seconds}, ~uvcal.flag_array[:, :, 0, 0].any(axis=0), spectra
