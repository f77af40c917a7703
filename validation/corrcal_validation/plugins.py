"""A user's function by its name: "mine.py:function", or "package.module:function"."""

import ast
import hashlib
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import abc, import_module, invalidate_caches, util
from importlib.machinery import PathFinder
from operator import attrgetter
from pathlib import Path
from typing import Any

from corrcal.errors import InputError

Sources = dict[str, tuple[str, bytes]]  # each module's path and text
_OURS = ("corrcal", "corrcal_validation", "corrcal_experiments")
_MAIN = "_user_code"  # a file's own name might be that of a library
_imported: dict[str, str] = {}  # the digest with which this process last imported each package


class _Located(InputError):
    """An error whose message names the user's line."""


def describe_error(error: BaseException) -> str:
    """Return an exception as one line, with its type unless it is an InputError."""
    cause = " ".join(str(error).split())
    return cause if isinstance(error, InputError) else f"{type(error).__name__}: {cause}".removesuffix(": ")


def _digest(texts: list[bytes]) -> str:
    return hashlib.sha256(b"\0".join(text.replace(b"\r\n", b"\n") for text in texts)).hexdigest()[:12]


def _package_digest(package: str) -> str:
    spec = util.find_spec(package)
    if spec is None:
        raise InputError(
            f"there is no module '{package}' to import: install it, or name its file as \"mine.py:function\""
        )
    folders = spec.submodule_search_locations or ()
    paths = [path for folder in folders for path in sorted(Path(folder).rglob("*.py"))] or [Path(spec.origin or "")]
    return _digest([path.read_bytes() for path in paths if path.is_file()])


def _with_neighbours(name: str, path: Path, folder: Path, sources: Sources) -> Sources:
    """Add to `sources` a module's text and all that it imports from `folder`, and return them."""
    sources[name] = str(path), path.read_bytes()
    for node in ast.walk(ast.parse(sources[name][1], path.name)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for imported in [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]:
                _add(imported.partition(".")[0], folder, sources)
    return sources


def _add(top: str, folder: Path, sources: Sources) -> Sources:
    """Add to `sources` the module or package named `top`, if it lies in `folder`, and return them."""
    if top in sources or top in _OURS or top in sys.stdlib_module_names or not top.isidentifier():
        return sources
    is_package = (folder / top / "__init__.py").is_file()
    if not is_package and (folder / f"{top}.py").is_file():
        return _with_neighbours(top, folder / f"{top}.py", folder, sources)
    # A folder without `__init__.py` is a package too, unless a library has its name.
    if is_package or ((folder / top).is_dir() and getattr(PathFinder.find_spec(top), "origin", None) is None):
        for path in sorted((folder / top).rglob("*.py")):
            parts = path.relative_to(folder).with_suffix("").parts
            for depth in range(1, len(parts)):
                sources.setdefault(".".join(parts[:depth]), (str(folder.joinpath(*parts[:depth], "__init__.py")), b""))
            _with_neighbours(".".join(parts).removesuffix(".__init__"), path, folder, sources)
    return sources


class _Carried(abc.MetaPathFinder, abc.SourceLoader):  # type: ignore[misc]
    """Imports from the text that a task carries, so that a worker needs no copy of the files."""

    def __init__(self, sources: Sources) -> None:
        self._sources = sources

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> Any:
        return util.spec_from_loader(fullname, self) if fullname in self._sources else None

    def get_filename(self, fullname: str) -> str:
        return self._sources[fullname][0]

    def get_data(self, path: str) -> bytes:
        return dict(self._sources.values())[path]


@dataclass(frozen=True)
class Code:
    """A function's name and the text of its code, which is small enough to send to any worker."""

    name: str
    digest: str
    module: str
    sources: Sources = field(default_factory=dict, repr=False)

    def _forget_other_versions(self) -> None:
        package = self.module.partition(".")[0]
        if not self.sources and _package_digest(package) != self.digest:
            raise InputError(
                f"this worker's '{package}' differs from the one that the run began with: install the same code on "
                "every worker, and run the command again"
            )
        if package not in _OURS and _imported.get(package, None if self.sources else self.digest) != self.digest:
            stale = {package, *self.sources}
            for name in [name for name in sys.modules if name.partition(".")[0] in stale]:
                del sys.modules[name]
        _imported[package] = self.digest

    def _last_line(self, error: BaseException) -> str:
        """Name the last line of the user's own code on the way to an error, if there is one."""
        paths = {path for path, _ in self.sources.values()}
        package = self.module.partition(".")[0]
        places = [
            f"{Path(frame.f_code.co_filename).name}, line {line}"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_code.co_filename in paths or frame.f_globals.get("__name__", "").partition(".")[0] == package
        ]
        return places[-1] if places else ""

    @contextmanager
    def loaded(self) -> Iterator[Callable[..., Any]]:
        """Give the function. An error that passes through the user's code leaves with their line in its message."""
        self._forget_other_versions()
        finder = _Carried(self.sources)
        sys.meta_path.insert(0, finder)
        try:
            yield attrgetter(self.name.rpartition(":")[2])(import_module(self.module))
        except _Located:
            raise
        except (Exception, SystemExit) as error:
            if place := self._last_line(error):
                raise _Located(f"{describe_error(error)} (in {place})") from error
            raise
        finally:
            sys.meta_path.remove(finder)

    def __call__(self, *arguments: Any) -> Any:
        with self.loaded() as function:
            return function(*arguments)


def _locate(name: str, folder: Path) -> Code:
    module = name.rpartition(":")[0]
    if module.endswith(".py"):
        path = (folder / module).resolve()
        if not path.is_file():
            raise InputError(f"the file {folder / module} does not exist")
        module = _MAIN
        sources = _with_neighbours(_MAIN, path, path.parent, {})
    else:
        package = module.partition(".")[0]
        sources = _add(package, folder.resolve(), {})
        if not sources:  # it is installed
            invalidate_caches()
            return Code(name, _package_digest(package), module)
    return Code(name, _digest([text for _, text in sources.values()]), module, sources)


def find_code(name: str, folder: Path, what: str, signature: str) -> Code:
    """Return the function of this name, whose file is relative to `folder`. The last two describe it in a message.

    It is imported here, so that it is refused before any work if it cannot be loaded.
    """
    try:
        if ":" not in name:
            raise InputError('name it as "mine.py:function"')
        code = _locate(name, folder)
        with code.loaded() as function:
            if not callable(function):
                raise InputError(f"it is not a function: name one that takes {signature}")
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load the {what} '{name}': {describe_error(error)}") from error
    return code
