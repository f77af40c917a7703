"""HERA's YAML list of a night's bad feeds, frequencies and times, with the meaning that hera_qm gives it.

Every range includes both its ends. The list is typed by hand, so a key or value that might be a slip is refused.
"""

import difflib
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from corrcal.errors import InputError
from corrcal.io.columns import hertz
from corrcal.io.feeds import named_inputs
from corrcal.io.limits import NESTING, TYPED_BYTES
from corrcal.io.offline import reading
from corrcal.io.texts import decode, read_bytes
from corrcal.io.visibilities.observation import Observation
from corrcal.records.findings import Finding, Severity

SUFFIXES = ".yaml", ".yml"
_RANGES = "JD_flags", "LST_flags", "integration_flags", "freq_flags", "channel_flags"
_KEYS = *_RANGES, "ex_ants"
_DESCRIPTIONS = "all_ant", "jd_range", "freq_range"  # HERA's own lists have these too, and they flag nothing
_EARLIEST_DATE = 2.4e6  # a smaller number is a modified Julian date, or a slip


class FlagList(NamedTuple):
    """What a list marks on the observation's grid."""

    times: np.ndarray  # (N_times,)
    channels: np.ndarray  # (N_freq,)
    inputs: np.ndarray  # (N_ant, N_feeds) for the observation's parallel hands
    findings: list[Finding]


def _plain(key: str) -> str:
    return re.sub(r"[\s_-]", "", key.lower())


def _content(node: Any) -> Any:
    """Return a YAML node as text and lists of text. YAML's own types would read 010 as eight, and 1e8 as a word."""
    import yaml

    if isinstance(node, yaml.MappingNode):
        raise InputError(f"line {node.start_mark.line + 1} should hold a list, such as [1, 2]")
    return [_content(item) for item in node.value] if isinstance(node, yaml.SequenceNode) else node.value.strip()


def _check_shape(events: Iterable[Any]) -> None:
    """Refuse deep nesting, and aliases by which a few lines stand for millions of entries."""
    import yaml

    anchors: list[str | None] = []  # of the collections that are open
    n_items: Counter[str | None] = Counter()  # under each anchor, and in all
    for event in events:
        if isinstance(event, yaml.CollectionEndEvent):
            anchors.pop()
        elif isinstance(event, yaml.NodeEvent):
            is_alias = isinstance(event, yaml.AliasEvent)
            if is_alias and event.anchor in anchors:
                raise InputError(f"the alias *{event.anchor} lies inside itself")
            n_items.update(dict.fromkeys({None, *anchors}, max(n_items[event.anchor] if is_alias else 1, 1)))
            if isinstance(event, yaml.CollectionStartEvent):
                anchors.append(event.anchor)
        NESTING.check(len(anchors), "it")
        TYPED_BYTES._replace(things="entries, once its aliases are expanded,").check(n_items[None], "it")


def _entries(text: str) -> tuple[dict[str, list[Any]], list[str]]:
    """Return the list under each key, and the keys that are not ours. A key that is typed twice keeps both lists."""
    import yaml

    try:
        _check_shape(yaml.parse(text.expandtabs(2), yaml.SafeLoader))
        root = yaml.compose(text.expandtabs(2), yaml.SafeLoader)
    except yaml.YAMLError as error:
        raise InputError(f"it is not valid YAML: {' '.join(str(error).split())}") from None
    known = {_plain(key): key for key in (*_KEYS, *_DESCRIPTIONS)}
    entries: dict[str, list[Any]] = {}
    others = []
    for key, node in root.value if isinstance(root, yaml.MappingNode) else ():
        label = str(key.value)
        if _plain(label) in known:
            value = [] if node.tag.endswith(":null") else _content(node)
            items = value if isinstance(value, list) else value.replace(",", " ").split()
            entries.setdefault(known[_plain(label)], []).extend(items)
        elif meant := difflib.get_close_matches(_plain(label), known, 1, 0.8):
            raise InputError(f"the key '{label}' is unknown: is '{known[meant[0]]}' meant?")
        else:
            others.append(label)
    if not entries.keys() & set(_KEYS):
        raise InputError(f"it has none of the keys {', '.join(_KEYS)}")
    return entries, others


def _number(key: str, text: Any) -> float:
    try:
        value = hertz(text.replace("_", "")) if key == "freq_flags" and text.strip("0.") else float(text)
    except (AttributeError, TypeError, ValueError):
        value = np.nan
    is_valid, wanted = {
        "JD_flags": (value > _EARLIEST_DATE or value == 0, "Julian dates"),
        "LST_flags": (0 <= value <= 24, "hours from 0 to 24"),
        "freq_flags": (value >= 0, "frequencies in Hz, or with a unit such as 137 MHz"),
    }.get(key, (value >= 0 and value.is_integer(), "indices from 0"))
    if not is_valid:
        raise InputError(f"{key} takes {wanted}, not '{text}'")
    return value


def _marked(key: str, items: list[Any], values: np.ndarray) -> np.ndarray:
    """Return which of the `values` lie in any of a key's ranges."""
    counts_indices = key in ("integration_flags", "channel_flags")
    if not counts_indices and len(items) == 2 and all(isinstance(item, str) for item in items):
        items = [items]  # one range, without the outer brackets
    marked = np.zeros(len(values), bool)
    for item in items:
        ends = [item, item] if counts_indices and isinstance(item, str) else item
        if not isinstance(ends, list) or len(ends) != 2:
            raise InputError(f"{key} takes ranges such as [[first, last]], not '{item}'")
        low, high = (_number(key, end) for end in ends)
        if low <= high:
            marked |= (values >= low) & (values <= high)
        elif key == "LST_flags":  # through midnight
            marked |= (values >= low) | (values <= high)
        else:
            raise InputError(f"a range in {key} runs backwards, from {ends[0]} to {ends[1]}: put the lower end first")
    return marked


def _inputs(items: list[Any], observation: Observation) -> tuple[np.ndarray, list[str]]:
    """Return the marks on the inputs, and the entries that name no antenna of this telescope."""
    marked = np.zeros((len(observation.numbers), len(observation.polarizations)), bool)
    unknown = []
    for item in items:
        if isinstance(item, list) and (len(item) not in (1, 2) or (not str(item[-1]).isalpha() and len(item) == 2)):
            raise InputError(f"ex_ants takes antennas such as 3, and feeds such as [3, Jee], not {item}")
        name = "".join(map(str, item)) if isinstance(item, list) else item
        named = named_inputs(name, observation)
        if named is not None:
            marked |= named
        elif re.fullmatch(r"\d+(j?(ee?|nn?|xx?|yy?|rr?|ll?))?", name.lower()):
            unknown.append(name)
        else:
            raise InputError(f"ex_ants names '{name}', which is no antenna or feed of this telescope")
    return marked, unknown


def _check_night(dates: list[Any], observation: Observation) -> list[str]:
    if not dates or _marked("JD_flags", dates, observation.times).any():
        return []
    return [f"its jd_range does not hold the data's JD {observation.times[0]:.3f}, so it may be another night's"]


def read_flag_list(path: Path, observation: Observation) -> FlagList:
    """Read a list. Its indices of integrations and channels count through the whole observation."""
    values = (
        observation.times,
        observation.lsts * 12 / np.pi,
        np.arange(len(observation.times)),
        observation.frequencies,
        np.arange(len(observation.frequencies)),
    )
    try:
        with reading(path, "list of flags"):
            text = decode(read_bytes(path, TYPED_BYTES))
        entries, others = _entries(text)
        marks = [_marked(key, entries.get(key, []), axis) for key, axis in zip(_RANGES, values, strict=True)]
        inputs, unknown = _inputs(entries.get("ex_ants", []), observation)
        doubts = _check_night(entries.get("jd_range", []), observation)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if others:
        doubts.append(f"its keys {', '.join(others)} are not used: the keys that flag data are {', '.join(_KEYS)}")
    if unknown:
        doubts.append(
            f"{len(unknown)} of its ex_ants, such as {unknown[0]}, are not in the telescope's table: check that "
            "the list is of this array"
        )
    findings = [
        Finding("doubtful_flag_list", Severity.DOUBTFUL_INPUT, f"{path.name} is applied, but {doubt}")
        for doubt in doubts
    ]
    return FlagList(np.any(marks[:3], axis=0), np.any(marks[3:], axis=0), inputs, findings)
