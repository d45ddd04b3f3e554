"""Definiteness, inertia and eigenvectors of small symmetric matrices, with no allocation.

Matrices come packed: the lower triangle by rows, from position ``start`` of a flat array. The
methods are those of Golub and Van Loan, *Matrix Computations*.
"""

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.compiling import helper
from pymc_regularity.numerics.linear.lanes import ALL_LANES, get, positive, put

JACOBI_SWEEPS = 30  # convergence is quadratic, and takes about five


@helper
def entry_of(i: int, j: int) -> int:
    """Where row ``i`` and column ``j`` lie in a packed matrix."""
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@helper
def failing_pivot(packed: Array, start: int, size: int, shift: float, factor: Array) -> int:
    """Factor ``matrix + shift I`` as ``L D L'``. Return -1 if it is positive definite.

    Otherwise return the row that failed. Scaling a row and its column changes no pivot's sign, so
    the answer does not depend on units. ``factor`` gets ``L`` below its diagonal and ``1 / D`` on
    it; above it is scratch.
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
def definite_lanes(packed: Array, size: int) -> int:
    """``failing_pivot`` for matrices side by side: a mask of those that are positive definite.

    ``packed`` gets ``L`` below the diagonal and ``D`` on it, and needs ``2 size`` spare rows.
    """
    inverses = size * (size + 1) // 2  # where 1 / D is kept, and then one row of L D
    scaled = inverses + size
    definite = ALL_LANES
    at = 0
    for i in range(size):
        pivot = get(packed, at + i)
        above = 0
        for j in range(i):
            total = get(packed, at + j)
            for k in range(j):
                total -= get(packed, scaled + k) * get(packed, above + k)
            multiplier = total * get(packed, inverses + j)
            put(packed, scaled + j, total)
            put(packed, at + j, multiplier)
            pivot -= total * multiplier
            above += j + 1
        definite &= positive(pivot)
        put(packed, at + i, pivot)
        put(packed, inverses + i, 1.0 / pivot)
        at += i + 1
    return definite


@helper
def quadratic_weights(direction: Array, size: int, weights: Array) -> int:
    """Fill ``weights`` so that ``weights @ packed`` is ``v' M v``. Returns how many there are."""
    at = 0
    for i in range(size):
        for j in range(i + 1):
            weights[at] = direction[i] * direction[j] * (1.0 if i == j else 2.0)
            at += 1
    return at


@helper
def negative_direction(factor: Array, pivot: int, weights: Array) -> int:
    """After ``failing_pivot``, the ``quadratic_weights`` of a ``v`` with ``v' M v <= 0``.

    ``v`` solves ``L' v = e_pivot``, so ``v' M v`` is the failed pivot. It overwrites the factor's
    last row, which must be a spare one.
    """
    direction = factor[-1]
    direction[pivot] = 1.0
    for i in range(pivot - 1, -1, -1):
        total = -factor[pivot, i]
        for j in range(i + 1, pivot):
            total -= factor[j, i] * direction[j]
        direction[i] = total
    return quadratic_weights(direction, pivot + 1, weights)


@helper
def unpack_into(packed: Array, start: int, size: int, shift: float, full: Array) -> None:
    """Fill ``full`` with ``matrix + shift I``."""
    for i in range(size):
        for j in range(i + 1):
            full[i, j] = full[j, i] = packed[start + entry_of(i, j)]
        full[i, i] += shift


@helper
def inertia(packed: Array, start: int, size: int, shift: float, work: Array) -> tuple[int, float]:
    """How many eigenvalues of ``matrix + shift I`` are not positive, and its determinant.

    Householder reflections make the matrix tridiagonal, with diagonal ``a`` and neighbours ``b``.
    The pivots ``d[k] = a[k] - b[k - 1] ** 2 / d[k - 1]`` then have the eigenvalues' signs (Sturm).
    Unlike a plain factoring, that is stable for indefinite matrices. ``work`` needs ``size + 2``
    rows. NaN counts as not positive.
    """
    unpack_into(packed, start, size, shift, work)
    reflector = work[size]
    image = work[size + 1]
    count = 0
    determinant = pivot = 1.0
    coupling = 0.0  # b ** 2
    for k in range(size):
        pivot = work[k, k] - coupling / pivot
        if pivot == 0.0:
            pivot = -1e-150  # a perturbation far under rounding, so that the next is defined
        count += 0 if pivot > 0.0 else 1
        determinant *= pivot
        coupling = 0.0
        for i in range(k + 1, size):
            reflector[i] = work[i, k]
            coupling += reflector[i] ** 2
        if k + 2 >= size or coupling == 0.0:
            continue
        # With h = v'v / 2, p = A v / h and q = p - (v'p / 2h) v, the result is A - v q' - q v'.
        length = np.sqrt(coupling)
        half_square = coupling + length * abs(reflector[k + 1])
        reflector[k + 1] += length if reflector[k + 1] >= 0.0 else -length
        overlap = 0.0
        for i in range(k + 1, size):
            total = 0.0
            for j in range(k + 1, size):
                total += work[i, j] * reflector[j]
            image[i] = total / half_square
            overlap += image[i] * reflector[i]
        for i in range(k + 1, size):
            image[i] -= overlap / (2 * half_square) * reflector[i]
        for i in range(k + 1, size):
            for j in range(k + 1, size):
                work[i, j] -= reflector[i] * image[j] + image[i] * reflector[j]
    return count, determinant


@helper
def _rotate(first: Array, second: Array, size: int, cosine: float, sine: float) -> None:
    for k in range(size):
        old = first[k]
        first[k] = cosine * old - sine * second[k]
        second[k] = sine * old + cosine * second[k]


@helper
def eigenvectors(packed: Array, start: int, size: int, work: Array, vectors: Array) -> None:
    """Fill the rows of ``vectors``, lowest eigenvalue first, by cyclic Jacobi rotations."""
    unpack_into(packed, start, size, 0.0, work)
    for i in range(size):
        for j in range(size):
            vectors[i, j] = 1.0 if i == j else 0.0
    for _ in range(JACOBI_SWEEPS):
        rotated = False
        for p in range(size):
            for q in range(p + 1, size):
                if abs(work[p, q]) > 1e-16 * (abs(work[p, p]) + abs(work[q, q])):
                    rotated = True
                    ratio = (work[q, q] - work[p, p]) / (2 * work[p, q])
                    tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(1 + ratio**2))
                    cosine = 1 / np.sqrt(1 + tangent**2)
                    _rotate(work[p], work[q], size, cosine, tangent * cosine)
                    _rotate(work[:, p], work[:, q], size, cosine, tangent * cosine)
                    _rotate(vectors[p], vectors[q], size, cosine, tangent * cosine)
                    work[p, q] = work[q, p] = 0.0
        if not rotated:
            break
    for i in range(size):
        for j in range(i + 1, size):
            if work[j, j] < work[i, i]:
                work[i, i], work[j, j] = work[j, j], work[i, i]
                _rotate(vectors[i], vectors[j], size, 0.0, 1.0)


@helper
def invert_positive(matrix: Array) -> float:
    """Invert a full positive definite matrix in place, by Gauss-Jordan; its log determinant."""
    size = len(matrix)
    log_determinant = 0.0
    for p in range(size):
        pivot = matrix[p, p]
        log_determinant += np.log(pivot)
        matrix[p, p] = 1.0
        for j in range(size):
            matrix[p, j] /= pivot
        for i in range(size):
            if i != p:
                multiple = matrix[i, p]
                matrix[i, p] = 0.0
                for j in range(size):
                    matrix[i, j] -= multiple * matrix[p, j]
    return log_determinant
