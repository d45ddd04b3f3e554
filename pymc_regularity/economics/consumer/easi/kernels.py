"""An EASI system at many rows side by side. The notation is that of ``parameters``.

Rows come in blocks, as ``lanes.in_blocks`` gives them. A block begins with ``l``, the log prices
less the last one, and then the shifters.
"""

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.consumer.easi.parameters import Sizes
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.lanes import WIDTH, Lanes, get, put, repeated
from pymc_regularity.numerics.linear.symmetric import entry_of


class Work(NamedTuple):
    """What does not depend on ``y``, at one block. The last axis is the lane."""

    levels: Array  # the shares' terms in y ** 0
    slopes: Array  # and in y ** 1
    cost: Array  # the terms of log cost less the last log price, in each power of y
    halves: Array  # l'A(z) l / 2, and l'B l / 2


@kernel
def new_work(sizes: Sizes) -> Work:
    """For one block at a time."""
    goods = sizes.goods, WIDTH
    cost = np.empty((sizes.order + 1, WIDTH))
    return Work(np.empty(goods), np.empty(goods), cost, np.empty((2, WIDTH)))


@helper
def sizes_of(settings: Array) -> Sizes:
    """From the first of a routine's settings."""
    s = settings
    return Sizes(int(s[0]), int(s[1]), int(s[2]), int(s[3]), int(s[4]), int(s[5]))


@helper
def matrix_start(sizes: Sizes, matrix: int) -> int:
    """Where a matrix begins in ``theta``."""
    curves = sizes.order + 1 + sizes.shifters + sizes.shifters_by_utility
    return curves * sizes.goods + matrix * entry_of(sizes.goods, 0)


@helper
def _times_prices(sizes: Sizes, theta: Array, matrix: int, row: int, block: Array) -> Lanes:
    start = matrix_start(sizes, matrix)
    total = repeated(0.0)
    for j in range(sizes.goods):
        total += theta[start + entry_of(row, j)] * get(block, j)
    return total


@helper
def fill_work(sizes: Sizes, theta: Array, block: Array, work: Work) -> None:
    """Fill all of ``work``."""
    m = sizes.goods
    constant, linear = repeated(0.0), repeated(1.0)
    of_a, of_b = repeated(0.0), repeated(0.0)
    for i in range(m):
        price = get(block, i)
        level, slope = repeated(theta[i]), repeated(theta[m + i])
        for k in range(sizes.shifters):
            level += theta[(sizes.order + 1 + k) * m + i] * get(block, m + k)
        for k in range(sizes.shifters_by_utility):
            slope += theta[(sizes.order + 1 + sizes.shifters + k) * m + i] * get(block, m + k)
        constant += level * price
        linear += slope * price
        term = _times_prices(sizes, theta, 0, i, block)
        for k in range(sizes.prices_by_shifters):
            matrix = 1 + sizes.prices_by_utility + k
            term += get(block, m + k) * _times_prices(sizes, theta, matrix, i, block)
        of_a += term * price
        put(work.levels, i, level + term)
        if sizes.prices_by_utility:
            term = _times_prices(sizes, theta, 1, i, block)
            of_b += term * price
            slope += term
        put(work.slopes, i, slope)
    put(work.halves, 0, 0.5 * of_a)
    put(work.halves, 1, 0.5 * of_b)
    put(work.cost, 0, constant + 0.5 * of_a)
    put(work.cost, 1, linear + 0.5 * of_b)
    for power in range(2, sizes.order + 1):
        term = repeated(0.0)
        for i in range(m):
            term += theta[power * m + i] * get(block, i)
        put(work.cost, power, term)


@helper
def share_at(sizes: Sizes, theta: Array, work: Work, good: int, y: Lanes) -> Lanes:
    """One good's share, after ``fill_work``."""
    higher = repeated(0.0)
    for power in range(sizes.order, 1, -1):
        higher = (higher + theta[power * sizes.goods + good]) * y
    return (higher + get(work.slopes, good)) * y + get(work.levels, good)


@helper
def cost_slope_at(work: Work, y: Lanes) -> Lanes:
    """``d log cost / d y``, after ``fill_work``."""
    slope = repeated(0.0)
    for power in range(len(work.cost) - 1, 0, -1):
        slope = slope * y + power * get(work.cost, power)
    return slope
