"""Small dense algebra and statistics, for kernels. LAPACK's calls would cost more than the work at these sizes."""

import math

import numpy as np

from corrcal.core.kernels.degeneracies import add_scaled, dot
from corrcal.core.kernels.jit import helper, inlined, inner_loop


@inlined
def squared(value: complex) -> float:
    return value.real**2 + value.imag**2


@inlined
def unit(value: complex) -> complex:
    """Return the phase factor of a number, or zero for zero."""
    size = math.sqrt(squared(value))
    return value * (1.0 / size) if size > 0.0 else 0j


@inlined
def phasor(turns: float) -> tuple[float, float]:
    """Return cos and sin of 2π·turns to 1e-13, as series for a quarter of the angle: unlike libm's, these vectorise."""
    x = 0.5 * np.pi * (turns - np.rint(turns))
    y = x * x
    high_sine = 1 / 362880 + y * (-1 / 39916800 + y * (1 / 6227020800))
    high_cosine = 1 / 40320 + y * (-1 / 3628800 + y * (1 / 479001600 - y * (1 / 87178291200)))
    s = x + x * y * (-1 / 6 + y * (1 / 120 + y * (-1 / 5040 + y * high_sine)))
    c = 1 + y * (-1 / 2 + y * (1 / 24 + y * (-1 / 720 + y * high_cosine)))
    c, s = c * c - s * s, 2 * c * s
    return c * c - s * s, 2 * c * s


@inlined
def turn_by(angle: float) -> complex:
    """Return the complex number of modulus one whose phase is this angle, in radians."""
    cosine, sine = phasor(angle * (0.5 / np.pi))
    return complex(cosine, sine)


@inner_loop
def _select(values: np.ndarray, rank: int) -> float:
    """Return the value that has `rank` others below it, and move those before it. This is Hoare's selection."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot = values[rank]
        i = low
        j = high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i += 1
                j -= 1
        if j < rank:
            low = i
        if rank < i:
            high = j
    return values[rank]


@inner_loop
def median(values: np.ndarray) -> float:
    """Return the median of one or more values, which it reorders."""
    upper = _select(values, len(values) // 2)
    if len(values) % 2:
        return upper
    lower = values[0]
    for i in range(1, len(values) // 2):
        lower = max(lower, values[i])
    return 0.5 * (lower + upper)


@helper
def eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a symmetric matrix's eigenvalues, and its eigenvectors as rows. The matrix is overwritten.

    Jacobi's rotations keep even tiny eigenvalues accurate.
    """
    n = len(matrix)
    values, vectors = np.empty(n), np.zeros((n, n))
    for i in range(n):
        vectors[i, i] = 1.0
    for _ in range(30):
        rotated = False
        for i in range(n):
            for j in range(i):
                ii = matrix[i, i]
                jj = matrix[j, j]
                ij = matrix[i, j]
                if not ij * ij > 1e-22 * abs(ii * jj):
                    continue
                rotated, gap = True, 0.5 * (jj - ii) / ij
                t = math.copysign(1.0, gap) / (abs(gap) + math.sqrt(1.0 + gap * gap))
                c = 1.0 / math.sqrt(1.0 + t * t)
                for rows in (matrix, vectors):
                    for k in range(n):
                        rows[i, k], rows[j, k] = c * (rows[i, k] - t * rows[j, k]), c * (t * rows[i, k] + rows[j, k])
                for k in range(n):
                    matrix[k, i], matrix[k, j] = matrix[i, k], matrix[j, k]
                matrix[i, i], matrix[j, j], matrix[i, j], matrix[j, i] = ii - t * ij, jj + t * ij, 0.0, 0.0
        if not rotated:
            break
    for i in range(n):
        values[i] = matrix[i, i]
    return values, vectors


@inner_loop
def invert_triangle(matrix: np.ndarray) -> None:
    """Invert a lower triangle in place. Its diagonal must hold the reciprocals already."""
    for i in range(len(matrix)):
        for k in range(i):
            weight = -matrix[i, k] * matrix[i, i]
            add_scaled(matrix[i, :k], weight, matrix[k])
            matrix[i, k] = weight * matrix[k, k]


@inner_loop
def invert_cholesky(matrix: np.ndarray) -> bool:
    """Replace the lower triangle by the inverse of its Cholesky factor. Return whether it is positive definite."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = (matrix[i, j] - dot(matrix[i, :j], matrix[j])) * matrix[j, j]
        pivot = matrix[i, i] - dot(matrix[i, :i], matrix[i])
        if not pivot > 0.0:
            return False
        matrix[i, i] = 1.0 / math.sqrt(pivot)
    invert_triangle(matrix)
    return True
