"""NumPy linear algebra on stacks of matrices.

A symmetric matrix is *packed* as its lower triangle, by rows.
"""

from functools import cache

import numpy as np

from pymc_regularity.base.types import Array


def packed_size(entries: int) -> int:
    """The order of a matrix whose packed triangle has this many entries."""
    return int(np.sqrt(2 * entries))


def diagonal_entries(size: int) -> Array:
    """Where the diagonal lies in a packed matrix of order ``size``."""
    return np.arange(size) * (np.arange(size) + 3) // 2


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


def triangular_factor(matrix: Array) -> Array:
    """The R of a QR factoring, which has the matrix's cross-products."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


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
