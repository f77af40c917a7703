"""A night's summary, and its page. Both are made from the gain files' companions, one at a time."""

import base64
import json
import re
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from corrcal.errors import InputError
from corrcal.io.gains import geometry_notes
from corrcal.io.labels import nearest
from corrcal.io.observation import polarization_name
from corrcal.io.quality import read_overview, read_record
from corrcal.model.quality import Reason, known_median
from corrcal.model.windows import quantile
from corrcal.run.to_folder import Outcome
from corrcal.support.atomic import write_text

PAGE = "night.html"
_COLUMNS, _BANDS = 720, 96  # at most


def night_warnings(outcome: Outcome) -> Iterator[str]:
    """Each kind once, in the words of the first file that has it."""
    kinds: dict[str, tuple[str, str, int]] = {}
    for path in outcome.outputs:
        for message in (one for one in (read_record(path) or {})["warnings"] if one not in outcome.warnings):
            kind = re.sub(r"(antennas? )?[-\d][\d., ]*(and \d+ more)?", "", message)
            first, name, count = kinds.get(kind, (message, path.stem, 0))
            kinds[kind] = first, name, count + 1
    for message, name, count in kinds.values():
        others = f" and {count - 1} more" * (count > 1)
        yield (
            f"in every file, as in {name}: {message}"
            if 1 < count == len(outcome.outputs)
            else f"in {name}{others}: {message}"
        )


def night_summary(outcome: Outcome, seconds: float) -> list[str]:
    counts, chi2, record = np.zeros(len(Reason)), [], {}
    for path in outcome.outputs:
        found, record = read_overview(path), read_record(path) or {}
        counts[: len(found.counts)] += found.counts
        chi2.append(known_median(found.chi2))
    flagged = ", ".join(f"{counts[why] / counts.sum():.1%} {why.label}" for why in Reason if why and counts[why])
    kept = f", of which {outcome.n_kept} were finished already" * bool(outcome.n_kept)
    return [
        f"Calibrated {len(outcome.outputs)} file{'s' * (len(outcome.outputs) > 1)}{kept}, in {seconds:.1f} s",
        f"Flagged gains: {flagged or 'none'}",
        f"Median χ²/DoF: {known_median(np.array(chi2)):.2f}; phase reference: antenna {record['reference_antenna']}",
        *geometry_notes(record),
        *(f"Skipped or unfinished: {Path(name).name}: {cause}" for name, cause in outcome.troubles.items()),
    ]


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(np.ascontiguousarray(values, "<f4" if values.dtype.kind == "f" else "u1").data).decode()


def _axes(outputs: list[Path]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges of the columns in time, the feeds, and the bands. A gap in the night takes one empty column."""
    times, feeds, bands = set[float](), set[int](), set[float]()
    for found in map(read_overview, outputs):
        times, feeds, bands = times | {*found.times}, feeds | {*found.polarizations}, bands | {*found.frequencies}
    starts, centres = np.array(sorted(times)), np.array(sorted(bands))
    starts = starts[:: -(-len(starts) // _COLUMNS)]
    if len(steps := np.diff(starts)):
        gaps = np.flatnonzero(steps > 2.5 * np.median(steps))
        starts = np.insert(starts, gaps + 1, starts[gaps] + 1.5 * np.median(steps))
    return starts, np.array(sorted(feeds, reverse=True)), centres[:: -(-len(centres) // _BANDS)]


def _panels(outcome: Outcome) -> dict[str, Any]:
    """Where times share a column, it shows each antenna's worst flags, and the last of the rest."""
    (times, feeds, bands), n = _axes(outcome.outputs), len(outcome.antenna_names)
    names, shape = [""] * len(times), (len(feeds), len(times))
    flagged, amplitude, phase, delay = np.full((4, *shape, n), np.nan, np.float32)
    reason, chi2 = np.zeros((*shape, n), np.uint8), np.full((*shape, len(bands)), np.nan, np.float32)
    for path in outcome.outputs:
        found = read_overview(path)
        for (place, own), column in (
            (one, np.searchsorted(times, found.times[one[0]], "right") - 1)
            for one in np.ndindex(found.flagged.shape[:2])
        ):
            where, names[column] = (list(feeds).index(found.polarizations[own]), column), names[column] or path.stem
            worse = ~(flagged[where] >= found.flagged[place, own])
            flagged[where][worse], reason[where][worse] = (
                found.flagged[place, own, worse],
                found.reason[place, own, worse],
            )
            amplitude[where], phase[where] = found.amplitude[place, own], found.phase[place, own]
            delay[where], chi2[where][nearest(bands, found.frequencies, np.inf)] = (
                found.delay[place, own],
                found.chi2[place, own],
            )
    turns = np.exp(1j * phase)
    drifts = {
        "amplitude": 100 * (amplitude - quantile(amplitude.swapaxes(1, 2))[:, None]),
        "phase": np.degrees(np.angle(turns * np.nansum(turns, axis=1, keepdims=True).conj())),
        "delay": 1e9 * (delay - quantile(delay.swapaxes(1, 2))[:, None]),
    }
    return {
        "times": times.tolist(),
        "files": names,
        "feeds": [polarization_name(int(feed), None) for feed in feeds],
        "megahertz": (bands / 1e6).tolist(),
        **{
            key: _packed(values)
            for key, values in {"flagged": flagged, "reason": reason, "chi2": chi2, **drifts}.items()
        },
    }


def check_page(path: Path, overwrite: bool) -> None:
    """Refuse to replace a page that we did not write."""
    if path.exists() and not overwrite and b"<title>CorrCal</title>" not in path.read_bytes():
        raise InputError(f"{path} exists, and CorrCal did not write it: move it, or pass --overwrite")


def write_page(outcome: Outcome, lines: list[str], path: Path) -> None:
    data = {
        "telescope": outcome.telescope,
        "lines": lines,
        "antennas": [f"{number} ({name})" for number, name in outcome.antenna_names.items()],
        "reasons": [why.label for why in Reason],
        **_panels(outcome),
    }
    # With no "<" in the data, no name can end their element; and the script sets only text.
    text = json.dumps(data).replace("<", "\\u003c")
    write_text(path, (files("corrcal.report") / PAGE).read_text(encoding="utf-8").replace("{{data}}", text))
