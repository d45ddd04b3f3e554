"""An almost ideal system's conditions at many points side by side, and the way back inside them.

The notation is that of ``kernels``. Points come in blocks, as ``lanes.in_blocks`` gives them. A
point *passes* if its shares, or the pivots of ``-K``, are over zero with no allowance for rounding.
"""

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array, Fields
from pymc_regularity.economics.consumer.kernels import (
    CUBE,
    REAL,
    SQUARE,
    Model,
    Parameters,
    add_quadratic_form_gradient,
    model_of,
    parameters_in,
)
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.lanes import (
    ALL_LANES,
    WIDTH,
    get,
    in_blocks,
    positive,
    put,
    repeated,
)
from pymc_regularity.numerics.linear.products import inner
from pymc_regularity.numerics.linear.symmetric import definite_lanes, entry_of
from pymc_regularity.numerics.provers.matrices import ROUNDING

SHARES, NEGATIVITY, FIXED_NEGATIVITY = -1.0, 1.0, 2.0  # how a watched table names each condition


class Work(NamedTuple):
    """What is worked out at one block of points. The last axis is the lane."""

    shares: Array  # of all the goods
    powers: Array  # r, q and t
    matrix: Array  # -K, packed and then factored; and two spare rows for each good


@kernel
def new_work(goods: int) -> Work:
    """For a system of ``goods + 1`` goods."""
    rows = goods * (goods + 5) // 2
    return Work(np.empty((goods + 1, WIDTH)), np.zeros((3, WIDTH)), np.empty((rows, WIDTH)))


@helper
def fill_shares(model: Model, p: Parameters, block: Array, work: Work) -> None:
    """Fill the shares and the powers of real expenditure."""
    m = model.goods
    real = get(block, m) - model.alpha0
    log_deflator = repeated(0.0)
    for i in range(m):
        intercept = repeated(p.alpha[i])
        for k in range(model.shifters):
            intercept += p.delta[k * m + i] * get(block, m + 1 + k)
        of_prices = repeated(0.0)
        for j in range(m):
            of_prices += p.gamma[entry_of(i, j)] * get(block, j)
        real -= (intercept + 0.5 * of_prices) * get(block, i)
        log_deflator += p.beta[i] * get(block, i)
        put(work.shares, i, intercept + of_prices)
    put(work.powers, 0, real)
    if model.quadratic:
        put(work.powers, 1, log_deflator)
        for lane in range(WIDTH):
            deflated = work.powers[REAL, lane] * np.exp(-work.powers[1, lane])
            work.powers[SQUARE, lane] = work.powers[REAL, lane] * deflated
            work.powers[CUBE, lane] = work.powers[SQUARE, lane] * deflated
    last = repeated(1.0)
    for i in range(m):
        share = get(work.shares, i) + p.beta[i] * real
        if model.quadratic:
            share += p.lambdas[i] * get(work.powers, 1)
        put(work.shares, i, share)
        last -= share
    put(work.shares, m, last)


@helper
def _passing_lanes(
    model: Model, p: Parameters, block: Array, negativity: bool, fixed: Array, work: Work
) -> int:
    """A mask of the points that pass."""
    m = model.goods
    fill_shares(model, p, block, work)
    if not negativity:
        passing = ALL_LANES
        for i in range(m + 1):
            passing &= positive(get(work.shares, i))
        return passing
    for i in range(len(fixed)):
        put(work.shares, i, repeated(fixed[i]))
    real, square, cube = get(work.powers, 0), get(work.powers, 1), get(work.powers, 2)
    at = 0
    for i in range(m):
        share = get(work.shares, i)
        for j in range(i + 1):
            entry = p.gamma[at] + p.beta[i] * p.beta[j] * real + share * get(work.shares, j)
            if model.quadratic:
                entry += (p.beta[i] * p.lambdas[j] + p.lambdas[i] * p.beta[j]) * square
                entry += 2 * p.lambdas[i] * p.lambdas[j] * cube
            put(work.matrix, at, share - entry if i == j else 0.0 - entry)
            at += 1
    return definite_lanes(work.matrix, m)


@kernel
def doubtful_points(
    fields: Fields, theta: Array, blocks: Array, negativity: bool, fixed: Array
) -> Array:
    """Whether each point fails to pass: block, lane. The condition holds at all the others."""
    model = Model(*fields)
    p = parameters_in(model, theta)
    work = new_work(model.goods)
    doubtful = np.zeros((len(blocks), WIDTH), np.bool_)
    for block in range(len(blocks)):
        passing = _passing_lanes(model, p, blocks[block], negativity, fixed, work)
        for lane in range(0 if passing == ALL_LANES else WIDTH):
            doubtful[block, lane] = not passing >> lane & 1
    return doubtful


@helper
def _failing_direction(work: Work, lane: int, direction: Array) -> float:
    """Fill in a ``v`` for the bordered matrix with ``v' M v <= 0``, and give that for unit length.

    With ``-K = L D L'``, its first part solves ``L' v = e_i`` for the first pivot that failed. Its
    last entry is ``-w'v``, which takes the border out again.
    """
    m = len(direction) - 1
    pivot = 0
    while pivot < m - 1 and work.matrix[entry_of(pivot, pivot), lane] > 0:
        pivot += 1
    direction[m] = 0.0
    for i in range(m - 1, -1, -1):
        direction[i] = 1.0 if i == pivot else 0.0
        for j in range(i + 1, pivot + 1):
            direction[i] -= work.matrix[entry_of(j, i), lane] * direction[j]
        direction[m] -= work.shares[i, lane] * direction[i]
    return work.matrix[entry_of(pivot, pivot), lane] / inner(direction, direction)


def watched_table(points: Array, condition: float) -> Array:
    """What ``normal_if_outside`` reads: blocks of points, each with its condition in a last row.

    That row is 0 in the lanes that only fill a block.
    """
    blocks = in_blocks(np.column_stack([points, np.zeros(len(points))]))
    is_point = np.arange(len(blocks) * WIDTH).reshape(-1, WIDTH) < len(points)
    blocks[:, -1] = is_point * condition
    return blocks.reshape(-1, WIDTH)


@kernel
def normal_if_outside(settings: Array, table: Array, theta: Array, normal: Array) -> float:
    """A ``Routine``: how many points fail. ``normal`` gets the way back in, or zero.

    That is the sum of the gradients of all that is negative, each weighted by its depth. In a
    corner it points between the walls, where any one wall's normal would send a chain into another.
    ``settings`` holds the model's fields, and then any fixed shares.
    """
    model = model_of(settings)
    m = model.goods
    columns = m + 2 + model.shifters
    p = parameters_in(model, theta)
    normal.fill(0.0)
    out = parameters_in(model, normal)
    work = new_work(m)
    point = np.empty(columns + 3)  # and then its powers
    direction = np.empty(m + 1)
    failures = 0
    for first in range(0, len(table), columns):
        block = table[first : first + columns]
        negativity = block[-1, 0] > 0
        fixed = settings[len(settings) - (m if block[-1, 0] == FIXED_NEGATIVITY else 0) :]
        passing = _passing_lanes(model, p, block, negativity, fixed, work)
        for lane in range(0 if passing == ALL_LANES else WIDTH):
            if passing >> lane & 1 or block[-1, lane] == 0:
                continue
            for k in range(columns + 3):
                point[k] = block[k, lane] if k < columns else work.powers[k - columns, lane]
            for i in range(1 if negativity else m + 1):
                if negativity:
                    depth = _failing_direction(work, lane, direction)
                else:
                    depth = work.shares[i, lane]
                    direction.fill(0.0)
                    direction[i] = 1.0
                if not depth >= -ROUNDING:
                    failures += 1
                    length = np.sqrt(-depth / inner(direction, direction))
                    for j in range(m + 1):
                        direction[j] *= length
                    add_quadratic_form_gradient(
                        model, p, point, point, direction, negativity, fixed, out
                    )
    return float(failures)
