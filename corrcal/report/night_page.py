"""The page of a night. It is made from the overviews in the gain files' companions, one at a time."""

import base64
import json
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.array.windows import quantile
from corrcal.errors import InputError
from corrcal.io.quality import feed_name, read_record
from corrcal.io.solutions.gains import read_overview
from corrcal.io.solutions.overview import MOST_BANDS, Overview
from corrcal.records.findings import most_serious_first
from corrcal.records.matching import nearest
from corrcal.records.reasons import GIVEN_FLAGS, Reason
from corrcal.report.night import NightReport
from corrcal.run.to_folder import Outcome
from corrcal.sky.horizon import Horizon
from corrcal.support.atomic import write_text

PAGE = "night.html"
_MOST_COLUMNS = 720
_ENDS = "low", "high"
_MOST_SPECTRA = 5  # files whose gains are drawn against frequency


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(np.ascontiguousarray(values, "<f4" if values.dtype.kind == "f" else "u1").data).decode()


def _axes(outputs: list[Path]) -> tuple[np.ndarray, list[int], np.ndarray]:
    """Return the first time of each column, the feeds, and evenly spaced frequencies. A gap takes one column."""
    times = set[float]()
    feeds = set[int]()
    bands = set[float]()
    for overview in map(read_overview, outputs):
        times.update(overview.times)
        feeds.update(overview.polarizations.tolist())
        bands.update(overview.frequencies)
    starts = np.array(sorted(times))[:: -(-len(times) // _MOST_COLUMNS)]
    steps = np.diff(starts)
    if len(steps):
        gaps = np.flatnonzero(steps > 2.5 * np.median(steps))
        starts = np.insert(starts, gaps + 1, starts[gaps] + 1.5 * np.median(steps))
    centres = np.array(sorted(bands))
    n_rows = 1 + round(np.ptp(centres) / np.median(np.diff(centres))) if len(centres) > 1 else 1
    return starts, sorted(feeds, reverse=True), np.linspace(centres[0], centres[-1], min(n_rows, MOST_BANDS))


def _on_rows(values: np.ndarray, overview: Overview, rows: np.ndarray) -> np.ndarray:
    """Move the last axis from a file's bands to the page's rows. A row in a gap between bands is NaN."""
    spacings = [np.median(np.abs(np.diff(axis))) for axis in (overview.frequencies, rows) if len(axis) > 1]
    bands = nearest(overview.frequencies, rows, 1.01 * max(spacings, default=1.0))
    return np.where(bands >= 0, values[..., bands], np.nan)


def _by_antenna(outcome: Outcome, times: np.ndarray, feeds: list[int]) -> dict[str, np.ndarray]:
    """Return the (N_feeds, N_times, N_ant) panels. Times that share a column give it their worst and extremes."""
    shape = len(feeds), len(times), len(outcome.antenna_names)
    ours = np.full(shape, np.nan, np.float32)
    reason = np.zeros(shape, np.uint8)
    latest = {name: ours.copy() for name in ("came_flagged", "excluded", "antenna_chi2", "amplitude", "phase", "delay")}
    ranges = {name: np.full((2, *shape), np.nan, np.float32) for name in ("amplitude", "phase")}
    for overview in map(read_overview, outcome.outputs):
        columns = np.searchsorted(times, overview.times, "right") - 1
        for place, feed_in_file in np.ndindex(overview.flagged.shape[:2]):
            theirs = place, feed_in_file
            at = feeds.index(overview.polarizations[feed_in_file]), columns[place]
            came = overview.came_flagged[theirs]
            share = np.maximum(overview.flagged[theirs] - came, 0) / np.where(came < 1, 1 - came, 1)
            reason[at] = np.where(ours[at] >= share, reason[at], overview.reason[theirs])
            ours[at] = np.fmax(ours[at], share)
            for name, values in latest.items():
                values[at] = np.where(np.isnan(values[at]), getattr(overview, name)[theirs], values[at])
            for name, (low, high) in ranges.items():
                change = getattr(overview, name)[theirs] - latest[name][at]
                change = np.angle(np.exp(1j * change)) if name == "phase" else change
                least, most = change + getattr(overview, f"{name}_range")[:, place, feed_in_file]
                low[at], high[at] = np.fmin(low[at], least), np.fmax(high[at], most)
    turns = np.exp(1j * latest["phase"])
    amplitude = latest["amplitude"] - quantile(latest["amplitude"].swapaxes(1, 2))[:, None]
    phase = np.angle(turns * np.nansum(turns, axis=1, keepdims=True).conj())
    drifts = {"amplitude": 100 * (amplitude + ranges["amplitude"]), "phase": np.degrees(phase + ranges["phase"])}
    return {
        **latest,
        "flagged": ours,
        "reason": reason * (ours > 0),
        **{f"{name}_{end}": values for name, both in drifts.items() for end, values in zip(_ENDS, both, strict=True)},
        **{name: np.where(np.abs(low) > np.abs(high), low, high) for name, (low, high) in drifts.items()},
        "delay": 1e9 * (latest["delay"] - quantile(latest["delay"].swapaxes(1, 2))[:, None]),
    }


def _panels(outcome: Outcome) -> dict[str, Any]:
    """Return all that the page draws."""
    times, feeds, rows = _axes(outcome.outputs)
    names = [""] * len(times)
    chi2 = np.full((len(feeds), len(times), len(rows)), np.nan, np.float32)
    by_band = np.zeros((len(feeds), len(Reason), len(rows)))
    with_gains = [path for path in outcome.outputs if read_overview(path).counts[Reason.SOLVED]] or outcome.outputs
    shown = [with_gains[int(place)] for place in np.unique(np.linspace(0, len(with_gains) - 1, _MOST_SPECTRA).round())]
    spectra = np.full((len(feeds), len(outcome.antenna_names), len(shown), len(rows)), np.nan, np.complex64)
    for path in outcome.outputs:
        overview = read_overview(path)
        for feed_in_file, feed in enumerate(map(feeds.index, overview.polarizations)):
            by_band[feed] += np.nan_to_num(_on_rows(overview.by_band[feed_in_file].T, overview, rows))
            if path in shown:
                spectra[feed, :, shown.index(path)] = _on_rows(overview.spectra[feed_in_file], overview, rows)
            for place, column in enumerate(np.searchsorted(times, overview.times, "right") - 1):
                names[column] = names[column] or path.stem
                chi2[feed, column] = np.fmax(
                    chi2[feed, column], _on_rows(overview.chi2[place, feed_in_file], overview, rows)
                )
    arrays = {
        **_by_antenna(outcome, times, feeds),
        "chi2": chi2,
        "by_band": by_band / np.maximum(by_band.sum(axis=1, keepdims=True), 1),
        "gain_amplitude": np.abs(spectra),
        "gain_phase": np.degrees(np.angle(spectra)),
    }
    record = read_record(with_gains[0]) or {}
    return {
        "times": times.tolist(),
        "sidereal_hours": [Horizon(time, *outcome.site).lst * 12 / np.pi for time in times],
        "files": names,
        "files_of_spectra": [path.stem for path in shown],
        "feeds": [feed_name(feed, record) for feed in feeds],
        "reference": [int(number) == record.get("reference_antenna") for number in outcome.antenna_names],
        "megahertz": (rows / 1e6).tolist(),
        **{key: _packed(values) for key, values in arrays.items()},
    }


def check_page(path: Path, overwrite: bool) -> None:
    """Refuse to replace a page that we did not write."""
    if path.exists() and not overwrite and b"<title>CorrCal</title>" not in path.read_bytes():
        raise InputError(f"{path} exists, and CorrCal did not write it: move it, or pass --overwrite")


def write_page(outcome: Outcome, report: NightReport, path: Path) -> None:
    """Write the night's page as one HTML file, which needs no network."""
    data = {
        "telescope": outcome.telescope,
        "verdict": report.verdict.text,
        "is_good": report.verdict.is_good,
        "lines": report.lines,
        "warnings": list(map(str, most_serious_first([*outcome.input_findings, *report.findings]))),
        "antennas": [f"{number} ({name})" for number, name in outcome.antenna_names.items()],
        "reasons": [why.label for why in Reason],
        "given": list(GIVEN_FLAGS),
        **_panels(outcome),
    }
    # With no "<" in the data, no name can end their element; and the script sets only text.
    text = json.dumps(data).replace("<", "\\u003c")
    template, script = ((files("corrcal.report") / name).read_text(encoding="utf-8") for name in (PAGE, "night.js"))
    write_text(path, template.replace("{{script}}", script).replace("{{data}}", text))
