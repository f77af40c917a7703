"""A method by its name: built in, "mine.py:function", or "package.module:function"."""

import ast
import difflib
import hashlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import abc, import_module, invalidate_caches, util
from importlib.machinery import PathFinder
from operator import attrgetter
from pathlib import Path
from typing import Any

from corrcal.errors import InputError
from corrcal_validation import hera_extra
from corrcal_validation.methods import Method
from corrcal_validation.methods.built_in import BUILT_IN
from corrcal_validation.methods.reference import TRUE_GAINS, true_gains
from corrcal_validation.simulation.scenario import BandScenario
from corrcal_validation.simulation.truth import Truth

Sources = dict[str, tuple[str, bytes]]  # each module's path and text
_OURS = ("corrcal", "corrcal_validation", "corrcal_experiments")
_MAIN = "_user_method"  # a file's own name might be that of a library
_imported: dict[str, str] = {}  # the digest with which this process last imported each package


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
class Named:
    """A method's name and the text of its code, which is small enough to send to any worker."""

    name: str
    digest: str = ""  # of a user's code
    module: str = ""
    sources: Sources = field(default_factory=dict, repr=False)

    @property
    def key(self) -> str:
        """A name for its stored trials, which changes with a user's code."""
        return f"{self.digest}-{self.name.rpartition(':')[2]}" if self.digest else self.name

    @contextmanager
    def loaded(self, scenario: BandScenario | None = None, truth: Truth | None = None) -> Iterator[Method]:
        """Give the method as a function. Only the reference, `true_gains`, is shown the `truth`."""
        if self.name == TRUE_GAINS:
            if truth is None:
                raise InputError(
                    f"{TRUE_GAINS} is a sweep's reference, which reads the truth: name a calibrator instead"
                )
            yield true_gains(truth)
            return
        if not self.module:
            yield BUILT_IN[self.name](scenario or BandScenario())
            return
        package = self.module.partition(".")[0]
        finder = _Carried(self.sources)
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
        sys.meta_path.insert(0, finder)
        try:
            yield attrgetter(self.name.rpartition(":")[2])(import_module(self.module))
        finally:
            sys.meta_path.remove(finder)


def _locate(name: str, folder: Path) -> Named:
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
            return Named(name, _package_digest(package), module)
    return Named(name, _digest([text for _, text in sources.values()]), module, sources)


def find_method(name: str, folder: Path = Path()) -> Named:
    """Return the method of this name, whose file is relative to `folder`.

    A user's code is imported here, so that it is refused before any work if it cannot be loaded.
    """
    if ":" not in name:
        known = [*BUILT_IN, TRUE_GAINS]
        if name not in known:
            raise InputError(
                f"there is no method '{name}'; the nearest valid value is "
                f"'{difflib.get_close_matches(name.lower(), known, 1, 0)[0]}'. Name your own as \"mine.py:function\""
            )
        if name.startswith("hera_cal"):
            hera_extra.require(f"the method {name}")
        return Named(name)
    try:
        named = _locate(name, folder)
        with named.loaded() as method:
            if not callable(method):
                raise InputError(
                    "it is not a function: name one that takes (uvdata, catalog, beam) and returns a UVCal"
                )
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load the method '{name}': {describe_error(error)}") from error
    return named
