"""Getting the kernels ready, once, before any worker needs them."""

import sys

from corrcal.core.compiling import compile_kernels, is_compiled


def compile_if_needed(scheduler: str | None) -> None:
    """A cluster's workers compile for their own processors."""
    if not scheduler and not is_compiled():
        print("note: compiling the kernels for this machine. That takes about half a minute, once.", file=sys.stderr)
        compile_kernels()
