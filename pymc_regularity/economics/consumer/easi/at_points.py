"""A quick test of an EASI system's conditions at nominal budgets, for many draws and points.

A point *passes* if cost surely rises from the start of the search to a root, and the condition
holds there with no allowance for rounding. The others are left to the condition's margins.
"""

import numpy as np

from pymc_regularity.base.types import Array, Fields
from pymc_regularity.economics.consumer.easi.function import EasiFunction
from pymc_regularity.economics.consumer.easi.kernels import (
    Work,
    cost_slope_at,
    fill_work,
    matrix_start,
    new_work,
    share_at,
)
from pymc_regularity.economics.consumer.easi.parameters import Sizes, centring
from pymc_regularity.economics.consumer.easi.utility import SETTLED
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.lanes import (
    ALL_LANES,
    WIDTH,
    Lanes,
    get,
    in_blocks,
    positive,
    put,
    repeated,
)
from pymc_regularity.numerics.linear.symmetric import definite_lanes, entry_of

SHARES, NEGATIVITY, RISING = range(3)  # the conditions
NEWTON_STEPS = 8


@helper
def _solve(work: Work, budget: Lanes, start: Lanes) -> tuple[Lanes, int]:
    """Utility, and a mask of the lanes in which it is sure. It overwrites ``work.cost``."""
    order = len(work.cost) - 1
    for i in range(order):  # as a polynomial in y - start
        for k in range(order - 1, i - 1, -1):
            put(work.cost, k, get(work.cost, k) + start * get(work.cost, k + 1))
    move = repeated(0.0)
    settled = 0
    for _ in range(NEWTON_STEPS):
        value = repeated(0.0)
        for power in range(order, -1, -1):
            value = value * move + get(work.cost, power)
        step = (value - budget) / cost_slope_at(work, move)
        move -= step
        settled = positive(SETTLED**2 - step * step)
        if settled == ALL_LANES:
            break
    # By Cauchy and Schwarz, the slope's other terms cannot then outweigh its first on the way.
    first, squares, lower = get(work.cost, 1), repeated(0.0), move
    for power in range(2, order + 1):
        term = power * get(work.cost, power) * lower
        squares += term * term
        lower *= move
    rises = positive(first) & positive(first * first - order * squares)
    return start + move, settled & rises


@helper
def _passing_lanes(
    sizes: Sizes, theta: Array, block: Array, condition: int, work: Work, matrix: Array
) -> int:
    m = sizes.goods
    fill_work(sizes, theta, block, work)
    y, passing = _solve(work, get(block, len(block) - 2), get(block, len(block) - 1))
    if condition == RISING:
        return passing
    shares = work.levels
    last = repeated(1.0)
    for i in range(m):
        share = share_at(sizes, theta, work, i, y)
        put(shares, i, share)
        passing &= positive(share) if condition == SHARES else ALL_LANES
        last -= share
    if condition == SHARES:
        return passing & positive(last)
    for i in range(m):
        for j in range(i + 1):
            at = entry_of(i, j)
            entry = theta[matrix_start(sizes, 0) + at] + get(shares, i) * get(shares, j)
            if sizes.prices_by_utility:
                entry += theta[matrix_start(sizes, 1) + at] * y
            for k in range(sizes.prices_by_shifters):
                start = matrix_start(sizes, 1 + sizes.prices_by_utility + k)
                entry += theta[start + at] * get(block, m + k)
            put(matrix, at, get(shares, i) - entry if i == j else 0.0 - entry)
    return passing & definite_lanes(matrix, m)


@kernel
def _doubtful(fields: Fields, theta: Array, blocks: Array, condition: int) -> Array:
    sizes = Sizes(*fields)
    work = new_work(sizes)
    matrix = np.empty((sizes.goods * (sizes.goods + 5) // 2, WIDTH))
    doubtful = np.zeros((len(blocks), WIDTH), np.bool_)
    for block in range(len(blocks)):
        passing = _passing_lanes(sizes, theta, blocks[block], condition, work, matrix)
        for lane in range(0 if passing == ALL_LANES else WIDTH):
            doubtful[block, lane] = not passing >> lane & 1
    return doubtful


class PointScreen:
    """Of one condition at the points ``z``."""

    def __init__(self, function: EasiFunction, condition: int, z: Array) -> None:
        logs, budgets, shifters = function.split(z)
        starts = budgets - logs.mean(axis=1)
        center = float(starts.mean())
        columns = [logs[:, :-1] - logs[:, -1:], shifters, budgets - logs[:, -1] - center]
        self._blocks = in_blocks(np.column_stack([*columns, starts - center]))
        self._to_theta = centring(function.sizes, center) @ function.to_theta
        self._fields = tuple(function.sizes)
        self._condition = condition
        self._count = len(z)

    def doubtful(self, beta: Array) -> Array:
        """The positions of the points that do not pass. The condition holds at all the others."""
        theta = self._to_theta[:, 0] + self._to_theta[:, 1:] @ beta
        doubtful = _doubtful(self._fields, theta, self._blocks, self._condition)
        return np.flatnonzero(doubtful.ravel()[: self._count])
