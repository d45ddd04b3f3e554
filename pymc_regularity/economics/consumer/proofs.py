"""Proving an almost ideal system's conditions between points, in nominal expenditure.

The vertices of a box do not decide it, because real expenditure is not linear in the log prices.
But each condition is affine in the features, so the method of ``numerics.provers.cells`` applies:
bound each feature's second derivative along each side of a cell, and ask the vertices to clear an
eighth of that.

A cell is given by its two corners in the user's columns: prices, expenditure, shifters. A box has
a side for each column, straight in its log. A line has one side, straight in levels.
"""

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.consumer.kernels import (
    CUBE,
    REAL,
    SQUARE,
    Model,
    Parameters,
    condition_terms,
    features_at,
    index_slope,
    parameters_in,
)
from pymc_regularity.numerics.linear.compiling import kernel
from pymc_regularity.numerics.linear.products import inner
from pymc_regularity.numerics.linear.symmetric import entry_of
from pymc_regularity.numerics.provers.matrices import (
    FAILS,
    HOLDS,
    UNDECIDED,
    Claim,
    clears,
    combine,
    evaluate,
    holds_at,
    new_workspace,
    row_sums,
)

MOST_VERTICES = 2_000_000  # evaluated in one search: about a second


@kernel
def to_points(goods: int, z: Array) -> Array:
    """The kernels' points, from rows of prices, expenditure and shifters.

    Prices and expenditure become the logs of their ratios to the last price, which is left out.
    """
    points = np.empty((len(z), z.shape[1] - 1))
    for row in range(len(z)):
        for j in range(points.shape[1]):
            value = z[row, j if j < goods else j + 1]
            points[row, j] = np.log(value / z[row, goods]) if j <= goods else value
    return points


@kernel
def _side_bounds(goods: int, first: Array, last: Array, column: int) -> Array:
    """Bounds on the point's first and second derivatives along a side of a cell.

    ``column`` is the one that the side runs along, or -1 for a line.
    """
    own = np.zeros((2, len(first)))
    for j in range(len(first)):
        if column in (-1, j):
            own[0, j] = abs(last[j] - first[j])
            if j <= goods + 1 and column < 0:
                own[0, j] /= min(first[j], last[j])
                own[1, j] = own[0, j] ** 2
            elif j <= goods + 1:
                own[0, j] = abs(np.log(last[j] / first[j]))
    bounds = np.empty((2, len(first) - 1))
    for order in range(2):
        for j in range(bounds.shape[1]):
            bounds[order, j] = own[order, j if j < goods else j + 1] + own[order, goods] * (
                j <= goods
            )
    return bounds


@kernel
def _feature_errors(model: Model, p: Parameters, centre: Array, sides: Array) -> Array:
    """An eighth of each feature's largest second derivative on a cell: feature, side.

    ``sides`` holds the ``_side_bounds`` of each side.
    """
    m = model.goods
    radius = sides[:, 0].sum(axis=0) / 2
    slopes = np.ones(len(centre))  # bounds on those of r, in each entry of the point
    slopes[m + 1 :] = 0.0
    hessian = np.zeros((len(centre), len(centre)))  # and on its second derivatives
    for i in range(m):
        for j in range(m):
            hessian[i, j] = abs(p.gamma[entry_of(i, j)])
        for k in range(model.shifters):
            hessian[i, m + 1 + k] = hessian[m + 1 + k, i] = abs(p.delta[k * m + i])
            slopes[m + 1 + k] += p.delta[k * m + i] * centre[i]
        slopes[i] = index_slope(model, p, centre, i, 1.0)
    for j in range(len(centre)):
        slopes[j] = abs(slopes[j]) + inner(hessian[j], radius)
    real = abs(features_at(model, p, centre.reshape(1, -1))[0, REAL]) + inner(slopes, radius)
    beta_sizes = np.abs(p.beta)
    deflator = np.exp(inner(beta_sizes, radius) - inner(p.beta, centre))
    errors = np.zeros((4 + m + model.shifters, len(sides)))
    for side in range(len(sides)):
        first = sides[side, 0]
        second = sides[side, 1]
        for i in range(m):
            errors[1 + i, side] = second[i]
        r1 = inner(slopes, first)
        r2 = errors[REAL, side] = inner(slopes, second) + inner(first, hessian @ first)
        for power in range(2, 4 if model.quadratic else 2):
            # Of r ** power * exp(-g), with g = (power - 1) beta'l, by the product rule
            g1 = (power - 1) * inner(beta_sizes, first)
            g2 = (power - 1) * inner(beta_sizes, second)
            curve = (
                power * (power - 1) * r1**2
                + power * real * (r2 + 2 * r1 * g1)
                + real**2 * (g1**2 + g2)
            )
            errors[SQUARE if power == 2 else CUBE, side] = (
                curve * real ** (power - 2) * deflator ** (power - 1)
            )
    return errors / 8


@kernel
def _claim_of(model: Model, p: Parameters, negativity: bool, fixed: Array) -> tuple[Claim, Array]:
    terms = condition_terms(model, p, negativity, fixed)
    claim = Claim(
        terms.reshape(terms.shape[0], terms.shape[1], 1), np.ones(len(terms)), model.goods + 1, 0
    )
    return claim, combine(claim, np.zeros(0))


@kernel
def search_rows(model: Model, theta: Array, points: Array, negativity: bool, fixed: Array) -> int:
    """The verdict on finitely many points."""
    p = parameters_in(model, theta)
    claim, combined = _claim_of(model, p, negativity, fixed)
    work = new_workspace(claim.size)
    values = evaluate(claim.size, features_at(model, p, points), combined)
    for row in range(len(values)):
        if not holds_at(claim, values[row], 0.0, work):
            return FAILS
    return HOLDS


@kernel
def search_between(
    model: Model,
    theta: Array,
    corners: Array,
    are_lines: bool,
    negativity: bool,
    fixed: Array,
    slack: float,
) -> tuple[int, Array]:
    """The verdict on lines or boxes; and unless it holds, a point in the user's columns.

    ``corners`` has the axes cell, corner and column. ``slack`` is added to the matrix's diagonal.
    """
    m = model.goods
    p = parameters_in(model, theta)
    claim, combined = _claim_of(model, p, negativity, fixed)
    sums = row_sums(claim.size, combined)
    # At fixed shares r enters only as -r beta beta', so its error is allowed for by raising r.
    # Row sums would ask for a margin in every direction, which no cell has beside a wall.
    falls_in_real = negativity and len(fixed) > 0
    if falls_in_real:
        sums[:, REAL] = 0.0
    work = new_workspace(claim.size)
    pending = [corners[cell].copy() for cell in range(len(corners))]
    budget = MOST_VERTICES + 4 * len(corners)
    while len(pending):
        cell = pending.pop()
        columns = np.full(1, -1) if are_lines else np.flatnonzero(cell[0] != cell[1])
        vertices = np.empty((2 ** len(columns), cell.shape[1]))
        for vertex in range(len(vertices)):
            for j in range(cell.shape[1]):
                vertices[vertex, j] = cell[vertex if are_lines else 0, j]
            for bit in range(0 if are_lines else len(columns)):
                vertices[vertex, columns[bit]] = cell[vertex >> bit & 1, columns[bit]]
        middle = (cell[0] + cell[1]) / 2
        for j in range(0 if are_lines else m + 2):
            middle[j] = np.sqrt(cell[0, j] * cell[1, j])
        sides = np.empty((len(columns), 2, cell.shape[1] - 1))
        for side, column in enumerate(columns):
            sides[side] = _side_bounds(m, cell[0], cell[1], int(column))
        by_feature = _feature_errors(model, p, to_points(m, middle.reshape(1, -1))[0], sides)
        errors = sums @ by_feature
        gaps, by_side = errors.sum(axis=1), errors.sum(axis=0)
        features = features_at(model, p, to_points(m, vertices))
        worst = values = evaluate(claim.size, features, combined)
        if falls_in_real:
            features[:, REAL] += by_feature[REAL].sum()
            worst = evaluate(claim.size, features, combined)
            by_side += by_feature[REAL] * inner(p.beta, p.beta)
        cleared = True
        for vertex in range(len(vertices)):
            if not clears(claim, worst[vertex], gaps, 1.0, slack, work):
                if not holds_at(claim, values[vertex], slack, work):
                    return FAILS, vertices[vertex]
                cleared = False
        if cleared:
            continue
        budget -= 10 + len(vertices)
        if budget < 0 or not len(columns):
            return UNDECIDED, middle
        lower = cell.copy()
        widest = columns[by_side.argmax()]
        for j in range(cell.shape[1]):
            if widest in (-1, j):
                lower[1, j] = cell[0, j] = middle[j]
        pending.append(lower)
        pending.append(cell)
    return HOLDS, corners[0, 0]
