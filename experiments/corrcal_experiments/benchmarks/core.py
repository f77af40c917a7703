"""The likelihood, the solver and model building, against the time to read the inputs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from corrcal.array.groups import find_groups
from corrcal.core import paper
from corrcal.core.covariance import SkyCovariance, rank_of
from corrcal.core.kernels.slab import write_sky
from corrcal.core.likelihood import nll
from corrcal.core.slab import room_for
from corrcal.core.solver import solve
from corrcal.sky.beam import Beam
from corrcal.sky.field import Field, SkyModel
from corrcal.sky.horizon import Horizon
from corrcal_experiments.benchmarks import Row
from corrcal_experiments.benchmarks.timing import best_time
from corrcal_experiments.benchmarks.workloads import DISH, Workload, likelihood_workload
from corrcal_validation.simulation import site
from corrcal_validation.simulation.layouts import grid, hexagon
from corrcal_validation.simulation.skies import draw_sources

_LARGE = grid(25, 40)


def _in_turn(*actions: Callable[[], object]) -> list[float]:
    """Return each action's best seconds. They are timed in turns, so that all meet the same load on the machine."""
    return np.min([[best_time(action, 0.25) for action in actions] for _ in range(6)], axis=0).tolist()


def _reader(work: Workload) -> Callable[[], object]:
    """Return a function that reads the inputs once. A floor is twice its time."""
    values = work.vis.view(float)
    variance = work.variance
    first = work.groups.ant1.astype(np.int32)
    second = work.groups.ant2.astype(np.int32)
    return lambda: (values @ values, variance @ variance, first.max(), second.max())


def _evaluation(work: Workload, sky: SkyCovariance | None = None) -> Callable[[], object]:
    return partial(nll, sky or work.sky, work.start, work.vis, work.variance)


def core_rows() -> Iterator[Row]:
    one_source, ten_sources, hundred_sources = (likelihood_workload(_LARGE, count) for count in (1, 10, 100))

    def in_floors(work: str, action: Callable[[], object], limit: float | None, count: int = 1, note: str = "") -> Row:
        seconds, reading = _in_turn(action, _reader(one_source))
        return Row(work, 1e3 * seconds / count, "ms", "one floor", 2e3 * reading, limit, note)

    yield in_floors("nll, 1,000 antennas, 1 source", _evaluation(one_source), 5)
    yield in_floors("nll, 1,000 antennas, 10 sources", _evaluation(ten_sources), 5)
    many, single = _in_turn(_evaluation(hundred_sources), _evaluation(one_source))
    yield Row("nll, 1,000 antennas, 100 sources", 1e3 * many, "ms", "1 source", 1e3 * single, 3)
    shuffled = likelihood_workload(np.random.default_rng(0).permutation(_LARGE))
    yield in_floors("nll, 1 source, antennas numbered at random", _evaluation(shuffled), None)
    yield in_floors(
        "nll, 1 source, the paper's algorithm in numpy",
        partial(paper.nll, one_source.columns, one_source.start, one_source.vis, one_source.variance),
        None,
    )
    uneven = likelihood_workload(_LARGE, 10, position_error=0.02)
    for words, sky in (("exact columns", uneven.sky), ("the pipeline's series", uneven.physical)):
        yield in_floors(
            f"nll, 2 cm position errors, 3 modes, 10 sources: {words}",
            _evaluation(uneven, sky),
            25,
            note=f"rank {rank_of(sky)}",
        )

    for words, work, limit in (
        ("1,000 antennas", ten_sources, 200),
        ("19 antennas, in a batch", likelihood_workload(hexagon(19), 10, n_rows=500), 0.4),
    ):
        action = partial(solve, work.sky, work.vis, work.variance, work.start, work.groups.positions)
        solution = action()
        note = (
            f"median {np.median(solution.n_evaluations):.0f} evaluations, {np.mean(solution.converged):.0%} converged"
        )
        yield in_floors(f"solve, 10 sources, {words}", action, limit, np.size(solution.nll), note)

    quarter = likelihood_workload(grid(20, 25))
    small, large = (
        1e9 * seconds / len(work.vis)
        for seconds, work in zip(
            _in_turn(_evaluation(quarter), _evaluation(one_source)), (quarter, one_source), strict=True
        )
    )
    yield Row("nll for each baseline, 1,000 antennas", large, "ns", "500 antennas", small, 1.25)


def model_rows() -> Iterator[Row]:
    work = likelihood_workload(_LARGE, 10)
    frequencies = np.linspace(150e6, 152e6, 16)
    scattered = _LARGE + np.random.default_rng(0).normal(0, 0.02, _LARGE.shape)
    yield Row("grouping, 1,000 antennas with 2 cm errors", best_time(partial(find_groups, scattered)), "s")
    sources = draw_sources(np.random.default_rng(0), "average")
    location = site.location()
    sky = SkyModel(replace(sources, directions=site.to_icrs(sources.directions)))

    def build() -> None:
        field = Field(
            sky, Beam(DISH), Horizon(site.TIME, location.lon.rad, location.lat.rad), work.groups, frequencies, 1e-3
        )
        slab = field.slab(np.arange(len(frequencies)), field.no_excess())
        coefficients = room_for(slab)
        for row in range(len(frequencies)):
            write_sky(slab, row, coefficients)

    building, solving = _in_turn(
        build, partial(solve, work.sky, work.vis, work.variance, work.start, work.groups.positions)
    )
    yield Row(
        "model building for each of 16 channels, 1,000 antennas",
        1e3 * building / len(frequencies),
        "ms",
        "one solve",
        1e3 * solving,
        1,
    )
