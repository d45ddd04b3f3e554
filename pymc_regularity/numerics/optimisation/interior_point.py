"""The nearest point inside many small dense matrix inequalities, by an interior-point method.

It minimises ``|u - target| ** 2 / 2`` subject to ``S = C + A(u)`` being semidefinite, where ``S``
is block diagonal. At the solution ``u - target = A*(Z)`` and ``Z S = 0``, for a semidefinite ``Z``.
Newton's method follows the path ``Z S = mu I`` down to it, in the direction of Helmberg, Rendl,
Vanderbei and Wolkowicz (1996) and with Mehrotra's (1992) corrector. With ``R = C + A(u) - S``:

    dS = A(du) + R
    dZ = sym(mu S^-1 - Z - Z dS S^-1)
    (I + A* sym(Z A(.) S^-1)) du = target - u + A*(sym(mu S^-1 - Z R S^-1))

The last is one dense system in ``du``. A general solver factors a sparse one with a row for each
entry of each wall, and takes several times as long. Blocks are packed, one after another.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.compiling import kernel
from pymc_regularity.numerics.linear.stacks import block_identity
from pymc_regularity.numerics.linear.symmetric import (
    entry_of,
    failing_pivot,
    invert_positive,
    unpack_into,
)

MAX_ITERATIONS = 50  # it takes about 12, unless the walls contradict each other
GAP = 1e-9  # relative to the squared distance, or to 1
RESIDUAL = 1e-8  # in standard deviations; a hundredth of the margin that a mode keeps
# Rounding can stall the last steps. A gap of g leaves the point within sqrt(2 g) of the nearest.
STALLED_GAP = 1e-7
SHRINK = 0.9  # of a step that would leave the cone
SHORTEST_STEP = 1e-4
FIRST_SLACK, FIRST_MU = 0.01, 0.01  # in units of the distance to the target, and of its square


class Solution(NamedTuple):
    """``point - target`` is ``multipliers @ slopes``."""

    point: Array
    multipliers: Array  # one for each row


@kernel
def _inverses(sizes: Array, packed: Array) -> Array:
    inverses = np.empty(len(packed))
    start = 0
    for size in sizes:
        full = np.empty((size, size))
        unpack_into(packed, start, size, 0.0, full)
        invert_positive(full)
        for i in range(size):
            for j in range(i + 1):
                inverses[start] = (full[i, j] + full[j, i]) / 2
                start += 1
    return inverses


@kernel
def _kronecker_blocks(sizes: Array, left: Array, right: Array) -> Array:
    """For each block, the matrix that takes a packed ``D`` to ``sym(left D right)``; flattened."""
    length = 0
    for size in sizes:
        length += (size * (size + 1) // 2) ** 2
    blocks = np.empty(length)
    start = at = 0
    for size in sizes:
        a = np.empty((size, size))
        b = np.empty((size, size))
        unpack_into(left, start, size, 0.0, a)
        unpack_into(right, start, size, 0.0, b)
        for i in range(size):
            for j in range(i + 1):
                for p in range(size):
                    for q in range(p + 1):
                        both = a[i, p] * b[j, q] + a[j, p] * b[i, q]
                        both += a[i, q] * b[j, p] + a[j, q] * b[i, p]
                        blocks[at] = both / 4 if p == q else both / 2
                        at += 1
        start += size * (size + 1) // 2
    return blocks


@kernel
def _products(sizes: Array, left: Array, middle: Array, right: Array) -> Array:
    """``sym(left @ middle @ right)``, block by block."""
    products = np.zeros(len(left))
    start = 0
    for size in sizes:
        work = np.empty((4, size, size))
        unpack_into(left, start, size, 0.0, work[0])
        unpack_into(middle, start, size, 0.0, work[1])
        unpack_into(right, start, size, 0.0, work[2])
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += work[0, i, k] * work[1, j, k]
                work[3, i, j] = total
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += work[3, i, k] * work[2, j, k]
                products[start + entry_of(i, j)] += total if i == j else total / 2
        start += size * (size + 1) // 2
    return products


@kernel
def _longest_step(sizes: Array, packed: Array, change: Array, step: float) -> float:
    """Nearly the longest multiple of ``change``, up to ``step``, that leaves all definite."""
    start = 0
    for size in sizes:
        trial = np.empty(size * (size + 1) // 2)
        factor = np.empty((size, size))
        while step > SHORTEST_STEP:
            for entry in range(len(trial)):
                trial[entry] = packed[start + entry] + step * change[start + entry]
            if failing_pivot(trial, 0, size, 0.0, factor) < 0:
                break
            # Near 1 the steps are finer, as what is left of the gap is 1 less the step.
            step = max(SHRINK * step, min(step - 1e-3, 2 * step - 1))
        start += len(trial)
    return step


@kernel
def _shifted_inside(sizes: Array, packed: Array, least: float) -> Array:
    """Each block, with its diagonal raised until no eigenvalue is under ``least``."""
    shifted = packed.copy()
    start = 0
    for size in sizes:
        factor = np.empty((size, size))
        shift = least
        while failing_pivot(packed, start, size, shift - least, factor) >= 0 and shift < np.inf:
            shift *= 2
        for i in range(size):
            shifted[start + entry_of(i, i)] += shift
        start += size * (size + 1) // 2
    return shifted


class _Problem:
    """Blocks of one size are together, so that one product of stacks serves them all."""

    def __init__(self, sizes: Array, rows: Array) -> None:
        self.sizes = sizes
        self.constants = rows[:, 0].copy()
        self.slopes = np.ascontiguousarray(rows[:, 1:])
        self.weights = 2 - block_identity(sizes)  # of packed entries, in the trace of a product
        self.weighted_slopes = self.weights[:, None] * self.slopes
        self._groups = list(zip(*np.unique(sizes, return_counts=True), strict=True))
        self._scaled = np.empty_like(self.slopes)

    def newton_matrix(self, dual: Array, inverse: Array) -> Array:
        """``I + A* sym(Z A(.) S^-1)``."""
        blocks = _kronecker_blocks(self.sizes, dual, inverse)
        row = 0
        for size, count in self._groups:
            entries = size * (size + 1) // 2
            rows = slice(row, row + count * entries)
            stack, blocks = blocks[: count * entries**2], blocks[count * entries**2 :]
            np.matmul(
                stack.reshape(count, entries, entries),
                self.slopes[rows].reshape(count, entries, -1),
                out=self._scaled[rows].reshape(count, entries, -1),
            )
            row = rows.stop
        matrix = self.weighted_slopes.T @ self._scaled
        return matrix + np.eye(len(matrix))

    def longest_step(self, slack: Array, dual: Array, changes: tuple[Array, Array]) -> float:
        """That leaves both definite, and 1 at most."""
        step = _longest_step(self.sizes, slack, changes[0], 1.0)
        return _longest_step(self.sizes, dual, changes[1], step)


def solve_projection(sizes: Array, rows: Array, target: Array) -> Solution | None:
    """The nearest point, or None if it was not found, as when there is none.

    ``rows @ [1, *u]`` are the packed blocks, whose ``sizes`` must be in rising order. A solution
    is given only once its residuals and duality gap show that it is one.
    """
    problem = _Problem(sizes, rows)
    order = sizes.sum()
    reach = max(1.0, float(np.linalg.norm(target)))
    u = np.zeros(len(target))
    slack = _shifted_inside(sizes, problem.constants, FIRST_SLACK * reach)
    dual = _inverses(sizes, slack) * FIRST_MU * reach**2
    best = None
    for _ in range(MAX_ITERATIONS):
        residual = problem.constants + problem.slopes @ u - slack
        imbalance = u - target - dual @ problem.weighted_slopes
        gap = (problem.weights * dual) @ slack
        # The duality gap at u, which allows for what the multipliers fail to balance
        shortfall = (gap + imbalance @ imbalance / 2) / max(1.0, (u - target) @ (u - target))
        if np.abs(residual).max() < RESIDUAL and shortfall < STALLED_GAP:
            best = Solution(u, problem.weights * dual)
            if shortfall < GAP:
                break
        inverse = _inverses(sizes, slack)
        factor, failed = dpotrf(problem.newton_matrix(dual, inverse), clean=False)
        if failed:
            break
        carried = _products(sizes, dual, residual, inverse)
        aim = np.zeros(len(slack))  # the predictor's: mu = 0
        for is_predictor in (True, False):
            move = dpotrs(factor, target - u + (aim - carried) @ problem.weighted_slopes)[0]
            in_slack = problem.slopes @ move + residual
            in_dual = aim - dual - _products(sizes, dual, in_slack, inverse)
            step = problem.longest_step(slack, dual, (in_slack, in_dual))
            if is_predictor:
                left = (problem.weights * (dual + step * in_dual)) @ (slack + step * in_slack)
                centring = (left / gap) ** 2
                aim = centring * gap / order * inverse
                aim -= _products(sizes, in_dual, in_slack, inverse)
        if not step > SHORTEST_STEP:
            break
        step *= 0.9 + 0.09 * step  # further from the edge after a short step (Toh and others 1999)
        u, slack, dual = u + step * move, slack + step * in_slack, dual + step * in_dual
    return best
