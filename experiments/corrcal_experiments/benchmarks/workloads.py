"""Problems of any size for timing the core, with data drawn from their own model."""

from dataclasses import dataclass, replace

import numpy as np

from corrcal.array.groups import Groups, find_groups
from corrcal.array.units import wavenumber
from corrcal.core.covariance import Columns, SkyCovariance, columns_of
from corrcal_validation.methods.near_truth import model_covariance
from corrcal_validation.simulation.instrument import draw_gains, draw_noise, draw_starts
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.skies import Sky, draw_diffuse, draw_field
from corrcal_validation.simulation.world import brightest

_PAPER = Scenario()
DISH = _PAPER.dish
FREQUENCY = 1e6 * _PAPER.frequency_mhz
SNR = _PAPER.snr


@dataclass(frozen=True, eq=False)
class Workload:
    groups: Groups
    columns: Columns  # exact, baseline by baseline
    sky: SkyCovariance  # from those columns
    physical: SkyCovariance  # the same model as the pipeline builds it: a series, accurate to a fraction of the noise
    vis: np.ndarray
    variance: np.ndarray
    start: np.ndarray


def likelihood_workload(
    positions: np.ndarray, n_sources: int = 1, position_error: float = 0.0, seed: int = 0, n_rows: int | None = None
) -> Workload:
    """The brightest sources of an average field, and one diffuse mode, or three with position errors."""
    rng = np.random.default_rng(seed)
    shifts = rng.normal(0, position_error, positions.shape) * [1, 1, 0]
    groups = replace(find_groups(positions), positions=positions + shifts)
    sky = Sky(draw_field(rng, _PAPER), *draw_diffuse(rng, 32))
    directions, flux = (values[:n_sources] for values in brightest(sky, DISH, FREQUENCY))
    physical = model_covariance(groups, sky, DISH, FREQUENCY, (directions, flux), 3 if position_error else 1, SNR)
    sources = 0.5 * flux * np.exp(1j * (wavenumber(FREQUENCY) * groups.baselines @ directions.T))
    columns = columns_of(physical)._replace(sources=sources)

    truth = sources.sum(axis=1) + (
        columns.diffuse * draw_noise(rng, (len(groups.sizes), columns.diffuse.shape[1]))[groups.index]
    ).sum(axis=1)
    gains = draw_gains(rng, len(positions))
    sigma = np.abs(truth).mean() / SNR
    products = gains[groups.ant1] * gains[groups.ant2].conj()
    vis = products * (truth + sigma * draw_noise(rng, (n_rows or 1, len(truth))))
    start = draw_starts(rng, gains, n_rows or 1)
    rows = slice(None) if n_rows else 0
    return Workload(
        groups, columns, SkyCovariance(*columns[:5]), physical, vis[rows], np.abs(products * sigma) ** 2, start[rows]
    )
