"""The decorators that compile and cache every kernel."""

import getpass
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import cgutils
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# No "nnan" or "ninf": an infinite variance is a flag, and a NaN must reach the caller.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_NEWEST_SOURCE = max(path.stat().st_mtime for path in Path(__file__).parent.glob("*.py"))


def _use_private_cache() -> None:
    """Cache in the temporary folder, for hosts where neither the installation nor home is writable."""
    folder = Path(tempfile.gettempdir()) / f"corrcal-kernels-{getpass.getuser()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    # The cache holds machine code, so a folder that someone else made is not used.
    ours = folder.owner() == getpass.getuser()
    numba.config.CACHE_DIR = str(folder) if ours else tempfile.mkdtemp(prefix="corrcal-kernels-")


def _compile(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    if numba.config.DISABLE_JIT:
        raise ImportError("CorrCal's kernels use vector instructions: unset NUMBA_DISABLE_JIT")
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        _use_private_cache()
        dispatcher.enable_caching()
    # numba notices edits to a kernel's own file, but not to the kernels that it calls.
    index = dispatcher._cache._cache_file
    index._source_stamp = (index._source_stamp, _NEWEST_SOURCE)
    return dispatcher


def kernel(function: Function) -> Function:
    """Compile a function that Python may call."""
    return _compile(function, nogil=True)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, which saves building its Python wrapper."""
    return _compile(function, no_cpython_wrapper=True)


def inner_loop(function: Function) -> Function:
    """Compile a helper that allocates nothing, so that its array views need no reference counts."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False)


def bare_kernel(function: Function) -> Function:
    """Compile a function that Python may call, and that allocates nothing."""
    return _compile(function, nogil=True, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile an inner loop that is called so often that a call would cost more than its work."""
    return _compile(function, no_cpython_wrapper=True, _nrt=False, forceinline=True)


@intrinsic
def borrowed(typing: Any, record: Any) -> Any:
    """Return a kernel's argument, which is an array or a tuple of them, without its reference counts.

    numba otherwise counts every array of a record at each call, which is a fifth of a small array's solve.
    Only an argument may be borrowed, since its caller keeps it alive, and the result must not be returned.
    """

    def without_counts(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, numba.types.Array):
            array = context.make_array(kind)(context, builder, value)
            array.meminfo = cgutils.get_null_value(array.meminfo.type)
            return array._getvalue()
        for place, member in enumerate(kind if isinstance(kind, numba.types.BaseTuple) else ()):
            part = without_counts(context, builder, member, builder.extract_value(value, place))
            value = builder.insert_value(value, part, place)
        return value

    return record(record), lambda context, builder, _, values: without_counts(context, builder, record, values[0])


def is_cached(function: Any) -> bool:
    """Whether a kernel was compiled from its present source."""
    return bool(function.signatures or function._cache._cache_file._load_index())


def compile_for(function: Any, *arguments: Any) -> None:
    function.compile(tuple(map(numba.typeof, arguments)))
