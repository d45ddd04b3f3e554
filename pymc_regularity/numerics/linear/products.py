"""Products of vectors and matrices without BLAS, whose threads would make the rounding vary.

Rows are taken four at a time, which lets the processor keep four sums going at once.
"""

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.compiling import helper


@helper
def inner(left: Array, right: Array) -> float:
    """``left @ right``, over the length of ``left``."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@helper
def copy_into(target: Array, source: Array) -> None:
    """``target[:] = source``, over the length of ``target``."""
    for j in range(len(target)):
        target[j] = source[j]


@helper
def add_multiple(target: Array, multiple: float, change: Array) -> None:
    """``target += multiple * change``, over the length of ``target``."""
    for j in range(len(target)):
        target[j] += multiple * change[j]


@helper
def multiply(matrix: Array, vector: Array, out: Array) -> None:
    """``out = matrix @ vector``."""
    rows, columns = matrix.shape
    for i in range(0, rows - 3, 4):
        first = second = third = fourth = 0.0
        for j in range(columns):
            first += matrix[i, j] * vector[j]
            second += matrix[i + 1, j] * vector[j]
            third += matrix[i + 2, j] * vector[j]
            fourth += matrix[i + 3, j] * vector[j]
        out[i] = first
        out[i + 1] = second
        out[i + 2] = third
        out[i + 3] = fourth
    for i in range(rows - rows % 4, rows):
        out[i] = inner(matrix[i], vector)


@helper
def multiply_transposed(matrix: Array, vector: Array, out: Array) -> None:
    """``out = vector @ matrix``."""
    rows, columns = matrix.shape
    for j in range(columns):
        out[j] = 0.0
    for i in range(0, rows - 3, 4):
        first = vector[i]
        second = vector[i + 1]
        third = vector[i + 2]
        fourth = vector[i + 3]
        for j in range(columns):
            out[j] += (
                first * matrix[i, j]
                + second * matrix[i + 1, j]
                + third * matrix[i + 2, j]
                + fourth * matrix[i + 3, j]
            )
    for i in range(rows - rows % 4, rows):
        weight = vector[i]
        for j in range(columns):
            out[j] += weight * matrix[i, j]
