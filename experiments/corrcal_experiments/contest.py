"""Several ways to calibrate one simulated wide-band observation, judged without help from the truth."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import get_window

import corrcal
from corrcal.model.diffuse import AngularSpectrum
from corrcal.model.groups import Groups, find_groups
from corrcal.model.sources import Catalog
from corrcal.model.units import ARCMINUTE, SPEED_OF_LIGHT
from corrcal_validation import peers
from corrcal_validation.alignment import align, match_phase
from corrcal_validation.layouts import load_layout
from corrcal_validation.observations import Simulated, first_integration, observe
from corrcal_validation.skies import Sky, draw_diffuse, draw_sources, taper_radius
from corrcal_validation.visibilities import direct_sum

DISH, BAND = 14.0, (140e6, 165e6)
MIN_MODEL_BASELINE = 26.0  # metres: on shorter ones diffuse emission, which no catalogue holds, dominates
TRUSTED_TO = 0.1  # the known-flux method's --flux-error, whatever the real error
_BUFFER = 200e-9  # beyond the horizon, to clear the window's main lobe


class Conditions(NamedTuple):
    position_error: float = 0.02  # metres; the positions are surveyed, so every method may know them
    catalog_depth: float = 1.0  # Jy
    flux_error: float = 0.1
    beam_error: float = 0.02  # fraction by which the assumed beam is too wide
    snr: float = 30.0
    diffuse_peak: float = 150.0  # K: this gives the power of the GSM's cold patches; the paper's 500 has 11 times that


@dataclass(frozen=True, eq=False)
class Contest:
    """The observation, and the imperfect knowledge that every method is given."""

    simulated: Simulated
    groups: Groups
    catalog: Catalog  # in ICRS
    local_directions: np.ndarray
    dish: float
    spectrum: AngularSpectrum  # the true one, which only the paper's method is given

    @property
    def frequencies(self) -> np.ndarray:
        return self.simulated.uvdata.freq_array

    def model(self) -> np.ndarray:
        spectra = zip(self.catalog.spectra(self.frequencies), self.frequencies, strict=True)
        matrices = [
            direct_sum(self.groups.positions, self.local_directions, flux, self.dish, frequency)
            for flux, frequency in spectra
        ]
        return np.array(matrices)[:, self.groups.ant1, self.groups.ant2]


@lru_cache(1)
def _observe(
    layout_name: str, n_channels: int, seed: int, trial: int, position_error: float, snr: float, peak: float
) -> tuple[Simulated, Groups, Sky]:
    for_sources, for_diffuse, for_positions, for_data = np.random.default_rng([seed, 8, trial]).spawn(4)
    sky = Sky(
        draw_sources(for_sources, "average"),
        *draw_diffuse(for_diffuse, 128, peak=peak, radius=taper_radius(DISH, BAND[0])),
    )
    layout = load_layout(layout_name)
    positions = layout.positions + position_error * for_positions.normal(size=layout.positions.shape) * [1, 1, 0]
    frequencies = np.linspace(*BAND, n_channels, endpoint=False)
    simulated = observe(
        for_data,
        replace(layout, positions=positions),
        sky,
        frequencies,
        diameter=DISH,
        signal_to_noise=snr,
        max_delay=100e-9,
    )
    return simulated, replace(find_groups(layout.positions), positions=positions), sky


def set_up(layout: str, n_channels: int, seed: int, trial: int, conditions: Conditions) -> Contest:
    simulated, groups, sky = _observe(
        layout, n_channels, seed, trial, conditions.position_error, conditions.snr, conditions.diffuse_peak
    )
    truth, listed = simulated.catalog, simulated.catalog.flux >= conditions.catalog_depth
    errors = np.random.default_rng([seed, 9, trial]).normal(size=len(truth))
    catalog = replace(truth, flux=truth.flux * np.maximum(1 + conditions.flux_error * errors, 0.01))[listed]
    dish = DISH / (1 + conditions.beam_error)
    return Contest(simulated, groups, catalog, sky.sources.directions[listed], dish, sky.spectrum)


Result = tuple[np.ndarray, np.ndarray]  # gains (N_freq, N_ant), and whether each channel converged


def _hera_cal(contest: Contest) -> Result:
    groups, (vis, variance, autos) = contest.groups, first_integration(contest.simulated.uvdata, contest.groups)
    gains, converged = peers.cold_redcal(*peers.redcal_input(groups, vis, autos, contest.frequencies))
    return peers.abscal(groups, gains, vis, variance, contest.model(), groups.lengths > MIN_MODEL_BASELINE), converged


def _sky_based(contest: Contest) -> Result:
    groups, (vis, variance, _) = contest.groups, first_integration(contest.simulated.uvdata, contest.groups)
    return peers.sky_based(
        groups, vis, np.where(groups.lengths[groups.index] > MIN_MODEL_BASELINE, variance, np.inf), contest.model()
    )


def _corrcal(contest: Contest, **options: Any) -> Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", corrcal.CalibrationWarning)
        uvcal = corrcal.calibrate(contest.simulated.uvdata, f"airy:{contest.dish}", contest.catalog, **options)
    # A flagged gain stays in the statistics, as the 1 that the file holds.
    return uvcal.gain_array[:, :, 0, 0].T, ~uvcal.flag_array[:, :, 0, 0].any(axis=0)


METHODS: dict[str, Callable[[Contest], Result]] = {
    "hera_cal redcal + abscal": _hera_cal,
    "Sky-based": _sky_based,
    "CorrCal as in the paper": lambda contest: _corrcal(contest, diffuse_spectrum=contest.spectrum),
    "CorrCal, defaults": _corrcal,
    "CorrCal, known fluxes": lambda contest: _corrcal(contest, flux_error=TRUSTED_TO),
    "CorrCal, known fluxes, one mode": lambda contest: _corrcal(
        contest, flux_error=TRUSTED_TO, n_modes=1, antenna_threshold=np.inf
    ),
}


def delay_power(spectra: np.ndarray) -> np.ndarray:
    """Along the first axis, through a Blackman-Harris window, such that a constant 1 has a peak of 1."""
    window = get_window("blackmanharris", len(spectra))[:, None]
    return np.abs(np.fft.fft(spectra * window, axis=0) / window.sum()) ** 2


def judge(contest: Contest, method: str) -> tuple[dict[str, Any], np.ndarray, dict[str, np.ndarray]]:
    """A method's metrics, each channel's convergence, and its delay spectra."""
    began = time.perf_counter()
    gains, converged = METHODS[method](contest)
    seconds = time.perf_counter() - began
    groups, frequencies, truth = contest.groups, contest.frequencies, contest.simulated.gains[:, :, 0, 0].T
    aligned = align(gains, truth, groups, frequencies[:, None])
    ratio = truth / match_phase(gains, truth)

    foregrounds = contest.simulated.true_vis[0][:, groups.ant1, groups.ant2]
    leaked = delay_power((ratio[:, groups.ant1] * ratio[:, groups.ant2].conj() - 1) * foregrounds)
    delays, peak = (
        np.fft.fftfreq(len(frequencies), frequencies[1] - frequencies[0]),
        delay_power(foregrounds).max(axis=0).mean(),
    )
    beyond = np.abs(delays)[:, None] > groups.lengths[groups.index] / SPEED_OF_LIGHT + _BUFFER
    values = {
        "gain_error": np.sqrt((np.abs(1 / ratio - 1) ** 2).mean()),
        "relative_gain_error": np.sqrt((np.abs(aligned.gains / truth - 1) ** 2).mean()),
        "flux_scale_error": np.median(np.abs(aligned.scale - 1)),
        "pointing_arcmin": np.median(np.hypot(*aligned.pointing.T)) / ARCMINUTE,
        "leakage": leaked[beyond].mean() / peak,
        "seconds": seconds,
    }
    spectra = {
        "delay_ns": delays * 1e9,
        "gain_error_power": delay_power(1 / ratio - 1).mean(axis=1),
        "leaked_power": leaked.mean(axis=1) / peak,
    }
    return values, converged, spectra
