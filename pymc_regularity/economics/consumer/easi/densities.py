"""An EASI system's log posterior under flat priors, as a routine that trajectories call.

It is ``-n log|E'E| / 2 + sum log J``, in the notation of ``equations``. The settings are the
``Sizes``, and then ``n``.
"""

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.consumer.easi.kernels import (
    cost_slope_at,
    fill_work,
    matrix_start,
    new_work,
    share_at,
    sizes_of,
)
from pymc_regularity.economics.consumer.easi.parameters import Sizes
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
from pymc_regularity.numerics.linear.symmetric import entry_of, invert_positive

BLOCKS_PER_LOG = 16  # a product of this many Jacobians stays in range, and spares logarithms


def rows_table(prices: Array, shifters: Array, stone: Array, shares: Array, roots: Array) -> Array:
    """What ``rows_density`` reads. Lanes that only fill a block hold zeros, so they add nothing."""
    blocks = in_blocks(np.column_stack([prices, shifters, stone, shares, roots]))
    blocks *= np.arange(len(blocks) * WIDTH).reshape(-1, 1, WIDTH) < len(prices)
    return blocks.reshape(-1, WIDTH)


@helper
def _add_to(sums: Array, row: int, lanes: Lanes) -> None:
    put(sums, row, get(sums, row) + lanes)


@helper
def _add_to_matrix(
    sizes: Sizes, sums: Array, matrix: int, row: int, lanes: Lanes, block: Array
) -> None:
    start = matrix_start(sizes, matrix)
    for j in range(sizes.goods):
        _add_to(sums, start + entry_of(row, j), lanes * get(block, j))


@helper
def _add_gradient(sizes: Sizes, block: Array, kept: Array, in_shares: Array, sums: Array) -> None:
    """Of one block, given the height's slopes in its fitted shares."""
    m = sizes.goods
    y, over_n, over_d, in_y = (
        get(kept, 2 * m),
        get(kept, 2 * m + 1),
        get(kept, 2 * m + 2),
        get(kept, 2 * m + 3),
    )
    for i in range(m):
        in_y += get(in_shares, i) * get(kept, m + i)
    in_a = 0.5 * in_y * over_d
    in_b = in_a * y + 0.5 * (over_n + over_d)
    for i in range(m):
        in_share, price = get(in_shares, i), get(block, i)
        in_slope = price * over_n
        _add_to(sums, i, in_share)
        lower = repeated(1.0)
        for power in range(1, sizes.order + 1):
            _add_to(sums, power * m + i, (in_share * y + power * in_slope) * lower)
            lower *= y
        for k in range(sizes.shifters):
            _add_to(sums, (sizes.order + 1 + k) * m + i, in_share * get(block, m + k))
        for k in range(sizes.shifters_by_utility):
            at = (sizes.order + 1 + sizes.shifters + k) * m + i
            _add_to(sums, at, (in_share * y + in_slope) * get(block, m + k))
        in_row = in_share + in_a * price
        _add_to_matrix(sizes, sums, 0, i, in_row, block)
        if sizes.prices_by_utility:
            _add_to_matrix(sizes, sums, 1, i, in_share * y + in_b * price, block)
        for k in range(sizes.prices_by_shifters):
            matrix = 1 + sizes.prices_by_utility + k
            _add_to_matrix(sizes, sums, matrix, i, in_row * get(block, m + k), block)


@kernel
def rows_density(settings: Array, table: Array, theta: Array, gradient: Array) -> float:
    """A ``Routine`` for independent rows of any weights.

    One pass over the rows finds ``E'E`` and the Jacobians, and a second the gradient.
    """
    sizes = sizes_of(settings)
    m = sizes.goods
    stone = m + sizes.shifters  # its place in a block; the shares and the root follow
    columns = stone + m + 2
    work = new_work(sizes)
    # Weighted errors; the shares' slopes in y; y, 1 / N, 1 / D, and the slope of log N in y
    kept = np.empty((len(table) // columns, 2 * m + 4, WIDTH))
    products = np.zeros((m * (m + 1) // 2, WIDTH))
    volumes = np.ones((1, WIDTH))
    height = 0.0
    gradient.fill(0.0)
    for b in range(len(kept)):
        block, own = table[b * columns : (b + 1) * columns], kept[b]
        fill_work(sizes, theta, block, work)
        over_d = 1.0 / (1.0 - get(work.halves, 1))
        y = (get(block, stone) + get(work.halves, 0)) * over_d
        cost_slope = cost_slope_at(work, y)
        if positive(cost_slope) & positive(over_d) != ALL_LANES:
            return -np.inf
        for i in range(m):
            error = get(block, stone + 1 + i) - share_at(sizes, theta, work, i, y)
            error *= get(block, columns - 1)
            put(own, i, error)
            for j in range(i + 1):
                _add_to(products, entry_of(i, j), error * get(own, j))
            higher = repeated(0.0)
            for power in range(sizes.order, 1, -1):
                higher = (higher + power * theta[power * m + i]) * y
            put(own, m + i, higher + get(work.slopes, i))
        bend = repeated(0.0)
        for power in range(sizes.order, 1, -1):
            bend = bend * y + power * (power - 1) * get(work.cost, power)
        over_n = 1.0 / cost_slope
        put(own, 2 * m, y)
        put(own, 2 * m + 1, over_n)
        put(own, 2 * m + 2, over_d)
        put(own, 2 * m + 3, bend * over_n)
        put(volumes, 0, get(volumes, 0) * cost_slope * over_d)
        if (len(kept) - 1 - b) % BLOCKS_PER_LOG == 0:
            for lane in range(WIDTH):
                height += np.log(volumes[0, lane])
                volumes[0, lane] = 1.0
    scatter = np.empty((m, m))
    for i in range(m):
        for j in range(m):
            scatter[i, j] = products[entry_of(i, j)].sum()
    height -= 0.5 * settings[-1] * invert_positive(scatter)

    sums = np.zeros((len(theta), WIDTH))
    in_shares = work.levels
    for b in range(len(kept)):
        block, own = table[b * columns : (b + 1) * columns], kept[b]
        for i in range(m):
            total = repeated(0.0)
            for j in range(m):
                total += scatter[i, j] * get(own, j)
            put(in_shares, i, total * settings[-1] * get(block, columns - 1))
        _add_gradient(sizes, block, own, in_shares, sums)
    for k in range(len(theta)):
        gradient[k] = sums[k].sum()
    return height if height < np.inf else -np.inf
