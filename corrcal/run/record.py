"""What an output says of itself: whether its gains are in Jy, the warnings about them, and how they were made."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import corrcal
from corrcal.array.pointing import azimuth_and_elevation
from corrcal.flags import error_bars, inputs, outcome, sky, wiring
from corrcal.records.calibration import Solutions
from corrcal.records.findings import Finding, Severity, as_record
from corrcal.run.plan import Plan
from corrcal.terms.interface import Window


def _flux_scale(plan: Plan, solutions: Solutions, times: np.ndarray) -> tuple[Solutions, bool, list[Finding]]:
    """Return the solutions with the errors of their scale, whether they are in Jy, and any refutation of the sky."""
    data = plan.data
    n_groups = len(data.groups.sizes)
    refutation = sky.refutation(solutions, n_groups)
    by_day = inputs.is_daytime([plan.observation.horizon(time) for time in times])
    given_in_jansky = bool(data.given_gains and data.given_gains.gain_scale == "Jy")
    knows_diffuse_power = data.sky.knows_diffuse_power and not by_day
    is_fixed = sky.scale_is_fixed(solutions, knows_diffuse_power, given_in_jansky, bool(refutation))
    if data.model and data.model.units != "Jy":
        is_fixed[:] = False
    solved = solutions.quality.solved
    in_jansky = bool(solved.any() and is_fixed[solved].all())
    findings = []
    if refutation:
        has_open_sign = plan.observation.has_open_fringe_sign
        findings.append(sky.about_a_refutation(refutation, in_jansky, bool(data.model), has_open_sign, by_day))
    solutions = error_bars.with_sky_errors(solutions, data.sky, n_groups, is_fixed)
    return solutions, in_jansky, findings


def _findings(
    plan: Plan, result: Window, in_jansky: bool, refutation: list[Finding], failures: Mapping[str, str]
) -> Iterator[Finding]:
    """Yield the warnings about an output's gains, in any order. A `refutation` tells of the flux scale itself."""
    solutions = result.solutions
    n_groups = len(plan.data.groups.sizes)
    if not solutions.quality.solved.any():
        yield from sky.about_refuted_times(solutions, n_groups)
        yield Finding("nothing_solved", Severity.FAILED, outcome.why_nothing_was_solved(solutions.quality, failures))
        return
    yield from outcome.about_the_reference(plan.observation.numbers, plan.reference, result.reference)
    yield from outcome.about_failures(failures)
    yield from wiring.about_the_wiring(solutions)
    yield from outcome.about_the_fit(solutions.quality)
    if plan.data.given_gains:
        yield from outcome.about_initial_gains(solutions)
    yield from sky.about_refuted_times(solutions, n_groups)
    yield from result.findings
    yield from refutation or sky.about_one_source(solutions, n_groups)
    yield from sky.about_what_is_free(solutions, lacks_flux_scale=not (in_jansky or refutation))
    yield from sky.about_the_pointing(solutions.quality, plan.data.groups, plan.data.sky.flux_error is not None)
    for solution in solutions.terms.values():
        yield from solution.findings(solutions)


def with_record(plan: Plan, result: Window, times: np.ndarray, request: Mapping[str, Any]) -> Solutions:
    """Return an output's final solutions, whose `record` is filled in.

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
        "x_orientation": plan.observation.x_orientation,
        "heights": plan.conventions.heights,
        **plan.conventions.fringes,
        "in_jansky": in_jansky,
        **as_record([*plan.findings, *findings]),
        "failures": {name: failure._asdict() for name, failure in failures.items()},
    }
    if plan.data.groups.tilted or plan.conventions.fringes:
        record["pointing"] = azimuth_and_elevation(plan.observation.pointing)
    for solution in solutions.terms.values():
        record |= solution.record()
    if plan.data.reader.has_weights:
        record["noise"] = "weights"
    if refutation:
        solutions = error_bars.without_a_pointing(solutions)
    return replace(solutions, record=record)
