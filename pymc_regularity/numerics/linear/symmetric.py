"""Small symmetric matrices, stored as lower triangles by rows."""

import numpy as np
from numba import njit

from pymc_regularity.base.arrays import Array

# Sums may be reordered, for speed; NaN and infinity keep their meaning.
_OPTIONS = {"cache": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
kernel = njit(**_OPTIONS)
# For kernels that allocate nothing. Counting references to their arrays would triple their time.
helper = njit(**_OPTIONS, _nrt=False)


@helper
def failing_pivot(packed: Array, start: int, size: int, shift: float, factor: Array) -> int:
    """Factor ``matrix + shift I`` as ``L D L'``. Return -1 if it is positive definite.

    Otherwise return the row that failed. ``factor`` gets ``L`` below its diagonal and ``1 / D``
    on it; above it is scratch.
    """
    at = start
    for i in range(size):
        pivot = packed[at + i] + shift
        for j in range(i):
            total = packed[at + j]
            for k in range(j):
                total -= factor[k, i] * factor[j, k]
            factor[j, i] = total
            factor[i, j] = total * factor[j, j]
            pivot -= total * factor[i, j]
        if not pivot > 0.0:
            return i
        factor[i, i] = 1.0 / pivot
        at += i + 1
    return -1


@helper
def negative_direction(factor: Array, pivot: int, weights: Array) -> int:
    """After a failed factoring, fill ``weights`` so that ``weights @ packed`` is ``v' M v <= 0``.

    Returns how many weights there are. The factor's last row is overwritten.
    """
    v = factor[-1]
    v[pivot] = 1.0
    for i in range(pivot - 1, -1, -1):
        total = -factor[pivot, i]
        for j in range(i + 1, pivot):
            total -= factor[j, i] * v[j]
        v[i] = total
    at = 0
    for i in range(pivot + 1):
        for j in range(i + 1):
            weights[at] = v[i] * v[j] * (1.0 if i == j else 2.0)
            at += 1
    return at


@helper
def multiply(matrix: Array, vector: Array, out: Array) -> None:
    """``matrix @ vector`` without BLAS, whose threads would make the rounding vary."""
    rows, columns = matrix.shape
    for i in range(0, rows - 3, 4):
        a, b, c, d = 0.0, 0.0, 0.0, 0.0
        for j in range(columns):
            a += matrix[i, j] * vector[j]
            b += matrix[i + 1, j] * vector[j]
            c += matrix[i + 2, j] * vector[j]
            d += matrix[i + 3, j] * vector[j]
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, d
    for i in range(rows - rows % 4, rows):
        out[i] = inner(matrix[i], vector)


@helper
def multiply_transposed(matrix: Array, vector: Array, out: Array) -> None:
    """``vector @ matrix``."""
    rows, columns = matrix.shape
    for j in range(columns):
        out[j] = 0.0
    for i in range(0, rows - 3, 4):
        a, b, c, d = vector[i], vector[i + 1], vector[i + 2], vector[i + 3]
        for j in range(columns):
            out[j] += (
                a * matrix[i, j]
                + b * matrix[i + 1, j]
                + c * matrix[i + 2, j]
                + d * matrix[i + 3, j]
            )
    for i in range(rows - rows % 4, rows):
        a = vector[i]
        for j in range(columns):
            out[j] += a * matrix[i, j]


@helper
def inner(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@helper
def invert_positive(matrix: Array) -> float:
    """Invert a full positive definite matrix in place, and return its log determinant."""
    size, log_determinant = len(matrix), 0.0
    for p in range(size):
        pivot = matrix[p, p]
        log_determinant += np.log(pivot)
        matrix[p, p] = 1.0
        for j in range(size):
            matrix[p, j] /= pivot
        for i in range(size):
            if i != p:
                multiple, matrix[i, p] = matrix[i, p], 0.0
                for j in range(size):
                    matrix[i, j] -= multiple * matrix[p, j]
    return log_determinant


@kernel
def tangent_margins(normals: Array, matrices: Array, shift: float) -> Array:
    """Of each matrix on the plane across its normal: the smallest pivot, up to a negative one."""
    size = normals.shape[1]
    margins, work = np.ones(len(normals)), np.empty((size, size))
    for n in range(len(normals)):
        # The plane is spanned by e_i - ratio_i e_last, with the normal's largest entry as last.
        last = 0
        for i in range(size):
            if abs(normals[n, i]) > abs(normals[n, last]):
                last = i
        for i in range(size):
            left = normals[n, i] / normals[n, last]
            for j in range(i + 1):
                right = normals[n, j] / normals[n, last]
                work[i, j] = (
                    matrices[n, i, j]
                    - left * matrices[n, last, j]
                    - right * (matrices[n, i, last] - left * matrices[n, last, last])
                )
        for p in range(size):
            pivot = work[p, p] + shift
            if p != last:
                if not pivot >= margins[n]:
                    margins[n] = pivot
                if not pivot > 0:
                    break
                for i in range(p + 1, size):
                    for j in range(p + 1, i + 1):
                        work[i, j] -= work[i, p] * work[j, p] / pivot
    return margins
