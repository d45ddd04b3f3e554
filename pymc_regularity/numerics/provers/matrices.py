"""What the provers share: the matrix ``M(z) = sum_m feature_m(z) C_m(beta)``, and its tests.

A proof is in floating point, so each diagonal entry gets an allowance for rounding, in proportion
to the terms that were summed *in that entry*. Rescaling a variable scales rows and columns of
``M``, and their allowances with them, so no verdict depends on units.
"""

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.products import inner
from pymc_regularity.numerics.linear.symmetric import eigenvectors, entry_of, failing_pivot, inertia

HOLDS, FAILS, UNDECIDED = 0, 1, 2
ROUNDING = 1e-13  # about 500 units in the last place, for sums of hundreds of terms
TINY = 1e-300  # lets a row that is exactly zero pass as semidefinite
POINTS_AT_ONCE = 512  # their values fit the processor's cache


class Claim(NamedTuple):
    """What is to be proved: that ``M(z)`` has at most ``negatives`` negative eigenvalues."""

    weights: Array  # weights[m, entry] @ [1, *beta] is a packed entry of C_m
    typical: Array  # the usual size of each feature on the set
    size: int
    negatives: int


class Workspace(NamedTuple):
    """Arrays to work in, so that the tests of a matrix allocate nothing."""

    trial: Array  # one packed matrix
    projected: Array  # another
    factor: Array  # one full matrix, and two spare rows
    frame: Array  # eigenvectors by rows, lowest first


@kernel
def new_workspace(size: int) -> Workspace:
    """A workspace for matrices of order ``size``."""
    entries = size * (size + 1) // 2
    return Workspace(np.empty(entries), np.empty(entries), np.empty((size + 2, size)), np.eye(size))


@kernel
def combine(claim: Claim, beta: Array) -> Array:
    """Each ``C_m``, packed, and then the rounding allowance of each of its rows.

    Rows and columns are scaled so that the terms of each diagonal entry typically add to 1 in
    absolute value. Bounds that mix rows, and any slack, are then free of units too.
    """
    terms, entries, _ = claim.weights.shape
    combined = np.empty((terms, entries + claim.size))
    row_sizes = np.zeros(claim.size)
    for m in range(terms):
        for entry in range(entries):
            weights = claim.weights[m, entry]
            combined[m, entry] = weights[0] + inner(beta, weights[1:])
        for i in range(claim.size):
            weights = claim.weights[m, entry_of(i, i)]
            magnitude = abs(weights[0])
            for k in range(len(beta)):
                magnitude += abs(weights[k + 1] * beta[k])
            combined[m, entries + i] = ROUNDING * magnitude
            row_sizes[i] += claim.typical[m] * magnitude
    for i in range(claim.size):
        row_sizes[i] = 1 / np.sqrt(row_sizes[i]) if row_sizes[i] > 0 else 1.0
    for m in range(terms):
        for i in range(claim.size):
            combined[m, entries + i] *= row_sizes[i] ** 2
            for j in range(i + 1):
                combined[m, entry_of(i, j)] *= row_sizes[i] * row_sizes[j]
    return combined


@helper
def add_term(size: int, feature: float, term: Array, packed: Array) -> None:
    """Add one row of ``combine``, times its feature, to a matrix; its allowances too."""
    entries = len(packed)
    for entry in range(entries):
        packed[entry] += feature * term[entry]
    for i in range(size):
        packed[entry_of(i, i)] += abs(feature) * term[entries + i]


@kernel
def evaluate(size: int, features: Array, combined: Array) -> Array:
    """``M`` with its allowances, packed, for each row of ``features``."""
    entries = combined.shape[1] - size
    values = np.dot(features, np.ascontiguousarray(combined[:, :entries]))
    allowances = np.dot(np.abs(features), np.ascontiguousarray(combined[:, entries:]))
    for point in range(len(features)):
        for i in range(size):
            values[point, entry_of(i, i)] += allowances[point, i]
    return values


@kernel
def row_sums(size: int, combined: Array) -> Array:
    """The sum of the absolute entries in each row of each ``C_m``: row, term.

    A symmetric matrix lies between plus and minus the diagonal matrix of these sums.
    """
    sums = np.zeros((size, len(combined)))
    for m in range(len(combined)):
        for i in range(size):
            for j in range(size):
                sums[i, m] += abs(combined[m, entry_of(i, j)])
    return sums


@helper
def holds_at(claim: Claim, packed: Array, slack: float, work: Workspace) -> bool:
    """The claim at one point, with ``slack`` added to the diagonal."""
    if claim.negatives == 0:
        return failing_pivot(packed, 0, claim.size, slack + TINY, work.factor) < 0
    # Reflections mix the rows, so a row with no allowance of its own needs one too.
    return inertia(packed, 0, claim.size, slack + ROUNDING, work.factor)[0] <= claim.negatives


@helper
def choose_frame(claim: Claim, packed: Array, work: Workspace) -> None:
    """Pick the directions that ``clears`` leaves out: the lowest eigenvectors of this matrix."""
    if claim.negatives:
        eigenvectors(packed, 0, claim.size, work.factor, work.frame)


@helper
def clears(
    claim: Claim, packed: Array, gaps: Array, scale: float, slack: float, work: Workspace
) -> bool:
    """Whether ``M - scale * diag(gaps)`` is positive definite across the frame's lowest directions.

    That implies the claim (Courant and Fischer), and unlike the claim it is convex in ``M``: it
    holds for any mixture of matrices that clear with one frame.
    """
    size = claim.size
    for entry in range(len(work.trial)):
        work.trial[entry] = packed[entry]
    for i in range(size):
        work.trial[entry_of(i, i)] -= scale * gaps[i]
    if claim.negatives == 0:
        return failing_pivot(work.trial, 0, size, slack + TINY, work.factor) < 0
    kept = work.frame[claim.negatives :]
    image = work.factor[-1]
    for a in range(len(kept)):
        for i in range(size):
            image[i] = 0.0
            for j in range(size):
                image[i] += work.trial[entry_of(i, j)] * kept[a, j]
        for b in range(a + 1):
            work.projected[entry_of(a, b)] = inner(image, kept[b])
    return failing_pivot(work.projected, 0, len(kept), slack + ROUNDING, work.factor) < 0


@kernel
def search_points(claim: Claim, features: Array, beta: Array, slack: float) -> tuple[int, int]:
    """The verdict on finitely many points, and the first that fails."""
    combined = combine(claim, beta)
    work = new_workspace(claim.size)
    for first in range(0, len(features), POINTS_AT_ONCE):
        values = evaluate(claim.size, features[first : first + POINTS_AT_ONCE], combined)
        for point in range(len(values)):
            if not holds_at(claim, values[point], slack, work):
                return FAILS, first + point
    return HOLDS, -1


@kernel
def depth_at(claim: Claim, features: Array, beta: Array) -> float:
    """The slack that one point needs, which is negative if it holds. ``features`` has one row."""
    packed = evaluate(claim.size, features, combine(claim, beta))[0]
    work = new_workspace(claim.size)
    eigenvectors(packed, 0, claim.size, work.factor, work.frame)
    return -work.factor[claim.negatives, claim.negatives]
