"""Options that take several files, a folder or a pattern."""

import glob
from pathlib import Path
from typing import Any

from corrcal.errors import InputError


def expand(value: Any, suffixes: tuple[str, ...], option: str) -> list[Any]:
    """Return the paths and objects that an option's value stands for.

    A folder stands for its files with these `suffixes`. One that has none is itself a data set, as miriad's are.
    """
    sources: list[Any] = []
    seen: set[Path] = set()
    for item in [] if value is None else value if isinstance(value, list | tuple) else [value]:
        if not isinstance(item, str | Path):
            sources.append(item)
            continue
        path = Path(item)
        if path.is_dir():
            inside = [file for file in path.iterdir() if file.suffix.lower() in suffixes and file.name[0] != "."]
            if not inside and not any((path / name).exists() for name in ("vartable", "table.dat")):
                raise InputError(
                    f"{option} names the folder {path}, which has no file ending in {' or '.join(suffixes)}"
                )
            paths = sorted(inside) or [path]
        elif path.exists():
            paths = [path]
        else:
            paths = sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207  (Path.glob takes no absolute pattern)
            if not paths:
                raise InputError(f"{option} names {path}, which does not exist, and matches no file")
        sources += [path for path in paths if path not in seen]
        seen.update(paths)
    return sources
