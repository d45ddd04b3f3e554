"""NumPy linear algebra on stacks of matrices.

A symmetric matrix is *packed* as its lower triangle, by rows.
"""

from functools import cache
from math import isqrt

import numpy as np
from scipy.linalg import lapack

from pymc_regularity.base.types import Array

LARGE = 1_000_000  # rows times squared columns, from which a factoring takes a noticeable time
WELL_CONDITIONED = 1e-6  # the cross-products of unit columns then keep ten digits in any direction
PANEL = 32  # columns that LAPACK reflects at once


def packed_size(entries: int) -> int:
    """The order of a matrix whose packed triangle has this many entries."""
    return isqrt(2 * entries)


@cache
def diagonal_entries(size: int) -> Array:
    """Where the diagonal lies in a packed matrix of order ``size``."""
    return np.arange(size) * (np.arange(size) + 3) // 2


def block_identity(sizes: Array) -> Array:
    """Identity matrices of these orders, packed one after another."""
    row_lengths = 1 + np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
    packed = np.zeros(row_lengths.sum())
    packed[row_lengths.cumsum() - 1] = 1.0
    return packed


_lower_triangle = cache(np.tril_indices)


def pack(matrices: Array) -> Array:
    """The lower triangle of each matrix, by rows, on the last axis."""
    rows, columns = _lower_triangle(matrices.shape[-1])
    return matrices[..., rows, columns]


def unpack(packed: Array) -> Array:
    """Symmetric matrices from triangles on the last axis."""
    rows, columns = np.indices((packed_size(packed.shape[-1]),) * 2)
    high = np.maximum(rows, columns)
    return packed[..., high * (high + 1) // 2 + np.minimum(rows, columns)]


def _factor_of_cross_products(matrix: Array) -> Array | None:
    """Cholesky's, unless forming the cross-products would lose too many digits."""
    products = matrix.T @ matrix
    lengths = np.sqrt(np.diag(products))
    if not np.all((lengths > 1e-100) & (lengths < 1e100)):
        return None
    products /= np.outer(lengths, lengths)
    factor, failed = lapack.dpotrf(products)
    # Given a norm of 1, the estimate is about the smallest eigenvalue.
    is_accurate = not failed and lapack.dpocon(factor, 1.0)[0] > WELL_CONDITIONED
    return np.asarray(factor * lengths) if is_accurate else None


def triangular_factor(matrix: Array) -> Array:
    """The R of a QR factoring, which has the matrix's cross-products; or of each in a stack."""
    rows, columns = matrix.shape[-2:]
    if matrix.ndim > 2 or rows < columns or rows * columns**2 < LARGE:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    factor = _factor_of_cross_products(matrix)  # five times as fast
    if factor is None:
        factor = np.triu(lapack.dgeqrt(min(columns, PANEL), matrix)[0][:columns])
    return factor


def smallest_eigenvalue(matrices: Array, skip: int = 0) -> Array:
    """Each matrix's smallest eigenvalue after its ``skip`` lowest; NaN if it is not finite."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0]
    if matrices.shape[-1] == 2 and not skip:
        mean = (matrices[..., 0, 0] + matrices[..., 1, 1]) / 2
        return mean - np.hypot(matrices[..., 0, 0] - mean, matrices[..., 1, 0])
    finite = np.asarray(np.isfinite(matrices).all(axis=(-1, -2)))
    values = np.linalg.eigvalsh(np.where(finite[..., None, None], matrices, 0.0))[..., skip]
    return np.where(finite, values, np.nan)
