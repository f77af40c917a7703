"""The trials behind Figure 5 and Table 3: an 8×8 array with position errors, calibrated four ways."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from corrcal.array.units import ARCMINUTE, SPEED_OF_LIGHT
from corrcal.sky.beam import Beam
from corrcal_experiments.runner import Tables
from corrcal_experiments.suites.claims import join, labelled
from corrcal_experiments.suites.suite import Parameters
from corrcal_validation.methods.controls import (
    CONJUGATED,
    CONTROLS,
    JUNK_SOURCES,
    NO_SOURCES,
    UNCONVERGED,
    WRONG_POSITIONS,
)
from corrcal_validation.methods.near_truth import Solved, solve_batch
from corrcal_validation.metrics import overlap
from corrcal_validation.metrics.alignment import without
from corrcal_validation.metrics.trials import aligned_with_truth, calibration_errors, metrics
from corrcal_validation.simulation.scenario import Scenario
from corrcal_validation.simulation.skies import FIELDS
from corrcal_validation.simulation.trials import Batch, Trial

_WAVELENGTH = SPEED_OF_LIGHT / 150e6
BASE = Scenario(
    layout="grid:8x8",
    spacing=20 * _WAVELENGTH,
    dish=14 * _WAVELENGTH,
    position_error=0.04 * _WAVELENGTH,
    snr=3500.0,
    min_group_size=5,
)
REDUNDANT = "Redundant (hera_cal)"
IDEAL = "Ideal positions"
EXACT = "Exact positions"
WITH_SOURCES = "With sources"
WAYS: dict[str, dict[str, Any]] = {
    REDUNDANT: {"method": "hera_cal"},
    IDEAL: {"method": "ideal_positions", "n_sources": 0},
    EXACT: {"n_modes": 3, "n_sources": 0},
    WITH_SOURCES: {"n_modes": 3, "n_sources": 10},
}
EDGES = np.linspace(-0.012, 0.012, 82)
_RADII = np.append(0, np.geomspace(1e-6, 1e3, 901))
LARGER_ERRORS = "ten times the position errors"
COARSE_MAP = "nside = 128"
OURS_UNCONVERGED = "CorrCal's solve alone unconverged"
_OTHER_SNR, _STUDY_TRIALS = (1000.0, 10_000.0), 20  # of each sky


class Study(NamedTuple):
    """One sky's first trials again, for the tails' cause, the controls and the open settings."""

    batches: dict[str, Batch]
    only: str = ""  # one variant that has a task of its own


def batches(p: Parameters) -> dict[str, dict[str, Batch]]:
    """One for each sky. The four ways see the same positions, gains, noise and starts."""
    n = p["simulations"]
    ways = {way: changes for way, changes in WAYS.items() if p["hera_cal"] or "hera_cal" not in way}
    return {
        f"{field}-{sky}": {
            way: Batch(
                BASE.but(field=field, trials_per_sky=n, seed=1000 * p["seed"] + number, sky_seed=p["seed"], **changes),
                range(sky * n, (sky + 1) * n),
            )
            for way, changes in ways.items()
        }
        for number, field in enumerate(FIELDS)
        for sky in range(p["skies"])
    }


def tasks(p: Parameters) -> dict[str, dict[str, Batch] | Study]:
    by_name: dict[str, dict[str, Batch] | Study] = {}
    for key, ways in batches(p).items():
        fewer = {way: batch._replace(trials=batch.trials[:_STUDY_TRIALS]) for way, batch in ways.items()}
        by_name |= {key: ways, f"study-{key}": Study(fewer), f"coarse-{key}": Study(fewer, COARSE_MAP)}
        if key == "quiet-0" and REDUNDANT in ways:
            by_name[f"alone-{key}"] = Study(fewer, OURS_UNCONVERGED)
    return by_name


def _modes(trial: Trial, factor: float = 1.0) -> dict[str, float]:
    """From the eigenvalues of the largest group's exact covariance, with its offsets times `factor`."""
    groups = trial.groups
    world = trial.world
    offsets = factor * groups.offsets[groups.index == groups.sizes.argmax()]
    values = np.linalg.eigvalsh(overlap.by_integration(offsets, Beam(world.dish), world.frequency))[::-1]
    # The second and third modes are what redundancy misses. Half their variance is in amplitude.
    baselines_each = 2 * len(groups.ant1) / len(groups.positions)
    return {
        "fourth_over_first": values[3] / values[0],
        "fourth_over_next_two": values[3] / values[1:3].mean(),
        "expected_amplitude_error": np.sqrt(values[1:3].sum() / values[0] / 2 / baselines_each),
    }


def _residuals(solved: Solved, less_offsets: bool = False) -> np.ndarray:
    """With `less_offsets`, the phases proportional to the position errors are aligned with the truth too."""
    aligned = aligned_with_truth(solved)
    trial = solved.trial
    if less_offsets:
        positions = trial.groups.positions[:, :2]
        phase = np.angle(aligned.gains / trial.true_gains)
        soft = np.column_stack([np.ones(len(positions)), positions, positions - trial.world.groups.positions[:, :2]])
        aligned = aligned._replace(gains=aligned.gains * np.exp(1j * (without(phase, soft) - phase)))
    return (calibration_errors(solved, aligned) / np.abs(trial.true_vis)).ravel()


def _tables(way: str, solutions: list[Solved]) -> Tables:
    residuals = np.concatenate(list(map(_residuals, solutions)))
    centres = (EDGES[1:] + EDGES[:-1]) / 2
    counts = np.histogram2d(residuals.real, residuals.imag, (EDGES, EDGES))[0].astype(int)
    plane = {"real": np.repeat(centres, len(centres)), "imag": np.tile(centres, len(centres)), "count": counts.ravel()}
    radial = {"radius": _RADII[1:], "count": np.histogram(np.abs(residuals).clip(max=_RADII[-1]), _RADII)[0]}
    return {
        "trials": metrics(solutions).assign(way=way, field=solutions[0].trial.scenario.field),
        "residuals": pd.DataFrame({"way": way, **plane}),
        "radial": pd.DataFrame({"way": way, **radial}),
    }


def _tails(way: str, solutions: list[Solved]) -> Tables:
    rows = []
    for solved in solutions:
        errors = _residuals(solved)
        less_offsets = _residuals(solved, less_offsets=True)
        # In the figure's plane any gain error is centred, by the visibilities' own phases. So those are taken out.
        turned = errors * np.exp(-1j * np.angle(solved.trial.true_vis))
        bias = np.hypot(np.median(turned.real), np.median(turned.imag)) / np.quantile(np.abs(errors), 0.68)
        shares = {
            "beyond_1_percent": (np.abs(errors) > 0.01).mean(),
            "less_offsets": (np.abs(less_offsets) > 0.01).mean(),
        }
        pointing = np.hypot(*aligned_with_truth(solved).pointing[0]) / ARCMINUTE
        rows.append(
            {"way": way, "field": solved.trial.scenario.field, **shares, "pointing_arcmin": pointing, "bias": bias}
        )
    return {"tails": pd.DataFrame(rows)}


def _variant(solved: dict[str, list[Solved]], variant: str) -> Tables:
    tables = join(part for way, of_way in solved.items() for part in (_tables(way, of_way), _tails(way, of_way)))
    return labelled({name: table for name, table in tables.items() if name != "residuals"}, variant)


def _again(batches: dict[str, Batch], **changes: Any) -> dict[str, list[Solved]]:
    """CorrCal's ways alone: hera_cal is slow, and equals the ideal positions."""
    return {
        way: solve_batch(batch._replace(scenario=batch.scenario.but(**changes)))
        for way, batch in batches.items()
        if way != REDUNDANT
    }


def _study(task: Study) -> Tables:
    if task.only == OURS_UNCONVERGED:
        ours = list(map(CONTROLS[UNCONVERGED], solve_batch(task.batches[IDEAL])))
        return _variant({REDUNDANT: solve_batch(task.batches[REDUNDANT]), IDEAL: ours}, task.only)
    if task.only == COARSE_MAP:
        return _variant(_again(task.batches, diffuse_nside=128), COARSE_MAP)
    sound = {way: solve_batch(batch) for way, batch in task.batches.items()}
    parts = [labelled(_tails(way, of_way), "") for way, of_way in sound.items()]
    broken = {
        JUNK_SOURCES: [WITH_SOURCES],
        NO_SOURCES: [WITH_SOURCES],
        WRONG_POSITIONS: [EXACT, WITH_SOURCES],
        UNCONVERGED: list(sound),
        CONJUGATED: list(sound),
    }
    for control, ways in broken.items():
        parts.append(_variant(sound | {way: list(map(CONTROLS[control], sound[way])) for way in ways}, control))
    parts += [_variant(_again(task.batches, snr=snr), f"snr = {snr:g}") for snr in _OTHER_SNR]
    return join([*parts, labelled({"checks": pd.DataFrame([_modes(sound[IDEAL][0].trial, 10)])}, LARGER_ERRORS)])


def compute(task: dict[str, Batch] | Study) -> Tables:
    if isinstance(task, Study):
        return _study(task)
    solved = {way: solve_batch(batch) for way, batch in task.items()}
    trial = solved[IDEAL][0].trial
    error = np.abs(trial.world.visibilities(trial.groups.positions) - trial.true_vis).max() / trial.sigma
    checks = pd.DataFrame([{"matvis_difference_in_sigma": error, **_modes(trial)}])
    return {**join(_tables(way, of_way) for way, of_way in solved.items()), "checks": checks}
