"""One evaluation of the likelihood: a pass over baselines, the algebra on groups, and a second pass."""

from typing import Any

import numpy as np
from numba import typeof, types
from numba.core import cgutils
from numba.extending import intrinsic

from corrcal.core.kernels.baselines import CURVATURE, GRADIENT, PHASES, accumulate, residuals
from corrcal.core.kernels.groups import infer_sky
from corrcal.core.kernels.jit import bare_kernel
from corrcal.core.kernels.lanes import WIDTH
from corrcal.core.kernels.storage import Problem

# The gradient is a sum proportional to the gain, divided by the gain. This stands in for zero in both.
_NEARLY_ZERO = 1e-60
_ADDRESS: list[int] = []


@bare_kernel
def evaluate(
    problem: Problem,
    gains: np.ndarray,
    vis: np.ndarray,
    variance: np.ndarray,
    gradient: np.ndarray,
    fitted: np.ndarray,
    fitted_variance: np.ndarray,
    task: int,
) -> tuple[float, float]:
    """Return the nll = Σ w |d − G v̂|² + |x̂|² + log det A, and its term |x̂|². Fill the gradient.

    The task CURVATURE instead follows an evaluation at the same gains, and fills the Hessian's diagonal.
    PHASES follows one at the same amplitudes, whose covariance it reuses. Its value lacks log det A.
    """
    layout, sky, moments, pass_scratch, scratch = problem
    padded, pulls = pass_scratch.gains, pass_scratch.pulls
    n = len(padded) - WIDTH
    for a in range(n):
        padded[a] = gains[a] if gains[a] != 0 else _NEARLY_ZERO
    for a in range(len(padded)):
        pulls[0, a] = pulls[1, a] = 0.0
    log_det = sky_size = 0.0
    if task != CURVATURE:
        accumulate(layout, vis, variance, moments, pass_scratch)
        log_det, sky_size = infer_sky(sky, moments, scratch, task != PHASES)
    chi2 = residuals(
        layout, vis, variance, moments, pass_scratch, (fitted, fitted_variance), GRADIENT if task == PHASES else task
    )
    for a in range(len(gradient)):
        gradient[a] = 0.0
    for a in range(n):  # the pulls are derivatives by ln|g| and phase
        g, pull = padded[a], pulls[0, a] + pulls[1, a].conjugate()
        gradient[a] = pull if task == CURVATURE else pull * g * (1.0 / (g.real**2 + g.imag**2))
    return chi2 + sky_size + log_det, sky_size


def evaluator(problem: Problem) -> int:
    """The address of the compiled `evaluate`, for `evaluate_at`."""
    if not _ADDRESS:
        complex_row, real_row = types.complex128[::1], types.float64[::1]
        signature = (
            typeof(problem),
            complex_row,
            complex_row,
            real_row,
            complex_row,
            complex_row,
            real_row,
            types.int64,
        )
        dispatcher: Any = evaluate
        dispatcher.compile(signature)
        compiled = dispatcher.overloads[signature]
        _ADDRESS.append(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    return _ADDRESS[0]


@intrinsic
def pointer_to(typing: Any, value: Any) -> Any:
    """A pointer that lasts as long as the calling kernel runs. Tuples are otherwise passed field by field."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return types.CPointer(value)(value), generate


@intrinsic
def evaluate_at(typing: Any, address: Any, arguments: Any) -> Any:
    """Call `evaluate` through its address, with a tuple of arguments.

    numba copies a kernel into each of its callers and optimises it again, which for the solver's chain of
    calls would triple the time to compile.
    """
    if any(array.layout != "C" for array in tuple(arguments)[1:-1]):
        raise TypeError("evaluate is compiled for contiguous arrays")
    result = types.UniTuple(types.float64, 2)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, tuple(arguments)
        function = builder.inttoptr(values[0], convention.get_function_type(result, kinds).as_pointer())
        return convention.call_function(builder, function, result, kinds, cgutils.unpack_tuple(builder, values[1]))[1]

    return result(types.intp, arguments), generate
