"""The log of ``|E'E| ** (-n / 2)`` for an almost ideal system, as routines that trajectories call.

The notation is that of ``kernels`` and ``expansion``. A routine's ``settings`` are those of its
``Model``, and then ``n``.
"""

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.consumer.at_points import fill_shares, new_work
from pymc_regularity.economics.consumer.kernels import (
    Model,
    Parameters,
    model_of,
    parameters_in,
)
from pymc_regularity.numerics.likelihoods.regression import new_workspace, weigh_errors
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.lanes import WIDTH, get, in_blocks, put, repeated
from pymc_regularity.numerics.linear.products import (
    add_multiple,
    inner,
    multiply,
    multiply_transposed,
)
from pymc_regularity.numerics.linear.stacks import triangular_factor
from pymc_regularity.numerics.linear.symmetric import entry_of, invert_positive


def linear_table(model: Model, rotated: Array) -> Array:
    """What ``linear_density`` reads, from any rows with the cross-products of ``[Z, w]``.

    The columns are put in the order ``(1, l, s, w, log x, products)`` and made triangular. Below
    the rows of ``w`` only ``r`` is left in the errors, so those rows add ``c' G c beta beta'`` to
    ``E'E``, for their own cross-products ``G``. The table is the rows above, and then ``G``.
    """
    m = model.goods
    direct = 1 + m + model.shifters
    ordered = np.hstack([rotated[:, :direct], rotated[:, -m:], rotated[:, direct:-m]])
    triangle = triangular_factor(ordered)
    head = np.zeros((direct + m, ordered.shape[1]))
    head[: len(triangle)] = triangle[: len(head)]
    below = triangle[len(head) :]
    return np.vstack([head, below[:, len(head) :].T @ below])


@helper
def _fill_real_weights(model: Model, p: Parameters, c: Array) -> None:
    """``c``, in the order of the table's columns."""
    m = model.goods
    products = 2 + 2 * m + model.shifters
    c[0] = -model.alpha0
    c[products - 1] = 1.0
    add_multiple(c[1 : 1 + m], -1.0, p.alpha)
    add_multiple(c[products : products + len(p.gamma)], -1.0, p.gamma)
    add_multiple(c[products + len(p.gamma) :], -1.0, p.delta)
    for i in range(m):
        c[products + entry_of(i, i)] /= 2


@helper
def _pull_back_real_weights(model: Model, in_c: Array, out: Parameters) -> None:
    m = model.goods
    products = 2 + 2 * m + model.shifters
    for i in range(m):
        in_c[products + entry_of(i, i)] /= 2
    add_multiple(out.alpha, -1.0, in_c[1:])
    add_multiple(out.gamma, -1.0, in_c[products:])
    add_multiple(out.delta, -1.0, in_c[products + len(out.gamma) :])


@helper
def _position_of(model: Model, column: int, good: int) -> int:
    """Where in ``theta`` the entry of ``A`` lies that takes one of ``(1, l, s)`` to a share."""
    m = model.goods
    if column == 0:
        return good
    if column <= m:
        return 2 * m + entry_of(column - 1, good)
    return 2 * m + m * (m + 1) // 2 + (column - 1 - m) * m + good


@kernel
def linear_density(settings: Array, table: Array, theta: Array, gradient: Array) -> float:
    """A ``Routine`` for the system with no quadratic term. Its cost is free of the rows."""
    model = model_of(settings)
    m = model.goods
    direct = 1 + m + model.shifters
    head = direct + m
    p = parameters_in(model, theta)
    c = np.zeros(len(table))
    _fill_real_weights(model, p, c)
    real = np.empty(len(table))  # r in the rows above, and then G c
    multiply(table, c, real)
    below = np.sqrt(max(inner(c[head:], real[head:]), 1e-300))  # one row stands for all the rest
    work = new_workspace(m, head + 1)
    column = np.empty(direct)  # of A
    for i in range(m):
        for k in range(direct):
            column[k] = theta[_position_of(model, k, i)]
        for row in range(head):
            fitted = inner(column, table[row]) if row < direct else 0.0
            work.errors[i, row] = table[row, direct + i] - fitted - p.beta[i] * real[row]
        work.errors[i, head] = -p.beta[i] * below
    height = weigh_errors(settings[-1], theta[:0], work)

    gradient.fill(0.0)
    out = parameters_in(model, gradient)
    in_real = np.empty(head + 1)
    multiply_transposed(work.weighted, p.beta, in_real)
    in_c = np.empty(len(table))
    multiply_transposed(table[:head], in_real, in_c)
    add_multiple(in_c[head:], in_real[head] / below, real[head:])
    _pull_back_real_weights(model, in_c, out)
    for i in range(m):
        out.beta[i] = inner(real[:head], work.weighted[i]) + below * work.weighted[i, head]
        column.fill(0.0)
        for row in range(direct):
            add_multiple(column, work.weighted[i, row], table[row])
        for k in range(direct):
            gradient[_position_of(model, k, i)] += column[k]
    return height if height < np.inf else -np.inf


def rows_table(points: Array, observed: Array, roots: Array) -> Array:
    """What ``rows_density`` reads: blocks of points, their shares, and their weights' roots."""
    blocks = in_blocks(np.column_stack([points, observed, roots]))
    blocks[:, -1] *= np.arange(len(blocks) * WIDTH).reshape(-1, WIDTH) < len(points)
    return blocks.reshape(-1, WIDTH)


@helper
def _add_to(sums: Array, row: int, lanes: Array) -> None:
    put(sums, row, get(sums, row) + lanes)


@kernel
def rows_density(settings: Array, table: Array, theta: Array, gradient: Array) -> float:
    """A ``Routine`` for the quadratic system, with independent rows of any weights.

    One pass over the rows finds ``E'E``, and a second pulls ``n E (E'E) ** -1`` back to ``theta``.
    """
    model = model_of(settings)
    m = model.goods
    observed = m + 1 + model.shifters  # where the shares begin in a block
    columns = observed + m + 1
    p = parameters_in(model, theta)
    work = new_work(m)
    kept = np.empty((len(table) // columns, m + 3, WIDTH))  # weighted errors, then r, q and t
    products = np.zeros((m * (m + 1) // 2, WIDTH))
    for b in range(len(kept)):
        block, errors = table[b * columns : (b + 1) * columns], kept[b]
        fill_shares(model, p, block, work)
        for i in range(m):
            error = (get(block, observed + i) - get(work.shares, i)) * get(block, columns - 1)
            put(errors, i, error)
            for j in range(i + 1):
                _add_to(products, entry_of(i, j), error * get(errors, j))
        for k in range(3):
            put(errors, m + k, get(work.powers, k))
    scatter = np.empty((m, m))
    for i in range(m):
        for j in range(m):
            scatter[i, j] = products[entry_of(i, j)].sum()
    height = -0.5 * settings[-1] * invert_positive(scatter)

    sums = np.zeros((len(theta), WIDTH))
    lambdas = 2 * m + len(p.gamma)  # where they begin in theta
    in_shares = work.shares
    for b in range(len(kept)):
        block, errors = table[b * columns : (b + 1) * columns], kept[b]
        real, square = get(errors, m), get(errors, m + 1)
        in_real, in_square = repeated(0.0), repeated(0.0)
        for i in range(m):
            total = repeated(0.0)
            for j in range(m):
                total += scatter[i, j] * get(errors, j)
            total *= settings[-1] * get(block, columns - 1)
            put(in_shares, i, total)
            in_real += p.beta[i] * total
            in_square += p.lambdas[i] * total
        in_real += 2.0 * in_square * square * real / (real * real + 1e-300)  # as r may be zero
        for i in range(m):
            in_share, price = get(in_shares, i), get(block, i)
            in_intercept = in_share - in_real * price
            _add_to(sums, i, in_intercept)
            _add_to(sums, m + i, in_share * real - in_square * square * price)
            _add_to(sums, lambdas + i, in_share * square)
            for k in range(model.shifters):
                _add_to(sums, lambdas + m + k * m + i, in_intercept * get(block, m + 1 + k))
            in_gamma = in_share - 0.5 * in_real * price
            for j in range(m):
                _add_to(sums, 2 * m + entry_of(i, j), in_gamma * get(block, j))
    for k in range(len(theta)):
        gradient[k] = sums[k].sum()
    return height if height < np.inf else -np.inf
