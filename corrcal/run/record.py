"""What an output says of itself: whether its gains are in Jy, the warnings about them, and how they were made."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import corrcal
from corrcal.array.pointing import azimuth_and_elevation
from corrcal.flags import cross_hands, error_bars, inputs, outcome, sky, smoothness, steadiness, wiring
from corrcal.records.calibration import Products, Solutions
from corrcal.records.findings import Finding, Severity, as_record
from corrcal.run.plan import Plan
from corrcal.support.tasks import Failure


class Loss(NamedTuple):
    """A loss records a task that failed, and the times that are flagged because of it."""

    name: str
    times: np.ndarray  # the observation's indices of those that it leaves flagged
    failure: Failure


class WindowResult(NamedTuple):
    """The solutions of a window, or of all the times of an output."""

    pools: range
    solutions: Solutions
    reference: int  # the index of the antenna with zero phase
    findings: list[Finding]  # those that the solutions themselves do not show
    losses: list[Loss]  # here, and at the other times that these gains rest on


def _flux_scale(plan: Plan, solutions: Solutions, times: np.ndarray) -> tuple[Solutions, bool, list[Finding]]:
    """Return the solutions with the errors of their scale, whether they are in Jy, and any refutation of the sky."""
    setup = plan.setup
    n_groups = len(setup.fitting.groups.sizes)
    refutation = sky.refutation(solutions, n_groups)
    by_day = inputs.is_daytime([plan.observation.horizon(time) for time in times])
    given_in_jansky = bool(setup.initial_gains and setup.initial_gains.gain_scale == "Jy")
    knows_diffuse_power = setup.fitting.sky.knows_diffuse_power and not by_day
    is_fixed = sky.scale_is_fixed(solutions, knows_diffuse_power, given_in_jansky, bool(refutation))
    if setup.model and setup.model.units != "Jy":
        is_fixed[:] = False
    solved = solutions.quality.solved
    in_jansky = bool(solved.any() and is_fixed[solved].all())
    findings = []
    if refutation:
        has_open_sign = plan.observation.has_open_fringe_sign
        findings.append(sky.about_a_refutation(refutation, in_jansky, bool(setup.model), has_open_sign, by_day))
    solutions = error_bars.with_sky_errors(solutions, setup.fitting.sky, n_groups, is_fixed)
    return solutions, in_jansky, findings


def _findings(
    plan: Plan, result: WindowResult, in_jansky: bool, refutation: list[Finding], failures: Mapping[str, str]
) -> Iterator[Finding]:
    """Yield the warnings about an output's gains, in any order. A `refutation` tells of the flux scale itself."""
    solutions = result.solutions
    fitting = plan.setup.fitting
    n_groups = len(fitting.groups.sizes)
    if not solutions.quality.solved.any():
        yield from sky.about_refuted_times(solutions, n_groups)
        yield Finding("nothing_solved", Severity.FAILED, outcome.why_nothing_was_solved(solutions.quality, failures))
        return
    yield from outcome.about_the_reference(plan.observation.numbers, plan.reference, result.reference)
    yield from outcome.about_failures(failures)
    yield from wiring.about_the_wiring(solutions)
    yield from outcome.about_the_fit(solutions.quality)
    if plan.setup.initial_gains:
        yield from outcome.about_initial_gains(solutions)
    yield from sky.about_refuted_times(solutions, n_groups)
    yield from result.findings
    yield from smoothness.about_the_gains(solutions)
    yield from refutation or sky.about_one_source(solutions, n_groups)
    yield from sky.about_what_is_free(solutions, lacks_flux_scale=not (in_jansky or refutation))
    yield from sky.about_the_pointing(solutions.quality, fitting.groups, fitting.sky.flux_error is not None)
    yield from steadiness.about_intervals(solutions)
    if plan.setup.products:
        yield from cross_hands.about_the_cross_hands(solutions.quality, plan.setup.predicts_cross_hands)
    if plan.setup.products == Products.FEED_LEAKAGE:
        yield from cross_hands.about_other_tools(bool(plan.observation.chord_parts))


def with_record(plan: Plan, result: WindowResult, times: np.ndarray, request: Mapping[str, Any]) -> Solutions:
    """Return an output's final solutions, whose `quality.run` holds their record.

    `times` are the observation's indices of its times, and `request` has the command and the settings.
    """
    solutions, in_jansky, refutation = _flux_scale(plan, result.solutions, times)
    failures = {loss.name: loss.failure for loss in result.losses if np.isin(loss.times, times).any()}
    failures = dict(sorted(failures.items()))
    causes = {name: failure.message for name, failure in failures.items()}
    findings = _findings(plan, result._replace(solutions=solutions), in_jansky, refutation, causes)
    record = {
        **request,
        "version": corrcal.__version__,
        "reference_antenna": int(plan.observation.numbers[result.reference]),
        "heights": plan.conventions.heights,
        **plan.conventions.fringes,
        "in_jansky": in_jansky,
        **as_record([*plan.findings, *findings]),
        "failures": {name: failure._asdict() for name, failure in failures.items()},
    }
    if plan.setup.fitting.groups.tilted or plan.conventions.fringes:
        record["pointing"] = azimuth_and_elevation(plan.observation.pointing)
    if plan.setup.products:
        record["sign_of_stokes_u"] = cross_hands.sign_in_a_word(solutions.quality)
    if plan.setup.reader.has_weights:
        record["noise"] = "weights"
    if refutation:
        solutions = error_bars.without_a_pointing(solutions)
    return replace(solutions, quality=replace(solutions.quality, run=record))
