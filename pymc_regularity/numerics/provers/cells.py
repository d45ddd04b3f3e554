"""A proof on a box, for any products of powers and logarithms: curvature bounds on cells.

On a cell with sides ``h_j``, a function differs from the multilinear interpolation of its values
at the vertices by at most ``sum_j h_j ** 2 / 8 * max |d2f / du_j2|``. If every vertex clears that
much, so does the whole cell. Otherwise the side with the largest term is halved.

Each feature is a product over the axes of ``exp(rate * u) * u ** degree``. For a positive variable
``u`` is its logarithm, so powers are rates and powers of the logarithm are degrees.
"""

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.compiling import kernel
from pymc_regularity.numerics.provers.bernstein import NARROWEST, WORK_BUDGET
from pymc_regularity.numerics.provers.matrices import (
    FAILS,
    HOLDS,
    UNDECIDED,
    Claim,
    choose_frame,
    clears,
    combine,
    evaluate,
    holds_at,
    new_workspace,
    row_sums,
)


class Cell(NamedTuple):
    """A box in ``u``, and features that are products of ``exp(rate * u) * u ** degree``."""

    rates: Array  # feature, axis
    degrees: Array  # feature, axis
    straight: Array  # axes along which the matrix is affine in some monotone function of u
    low: Array
    high: Array


@kernel
def vertex_features(cell: Cell, low: Array, high: Array) -> Array:
    """The features at the vertices of the box from ``low`` to ``high``: vertex, feature.

    Bit ``k`` of a vertex's index picks the high end of the ``k``-th axis that is not pinned.
    """
    features = np.ones((2 ** np.sum(cell.low < cell.high), len(cell.rates)))
    filled = 1
    for axis in range(len(low)):
        is_open = cell.low[axis] < cell.high[axis]
        for m in range(len(cell.rates)):
            at_low = np.exp(cell.rates[m, axis] * low[axis]) * low[axis] ** cell.degrees[m, axis]
            at_high = np.exp(cell.rates[m, axis] * high[axis]) * high[axis] ** cell.degrees[m, axis]
            for vertex in range(filled):
                if is_open:
                    features[filled + vertex, m] = features[vertex, m] * at_high
                features[vertex, m] *= at_low
        filled *= 2 if is_open else 1
    return features


@kernel
def _interpolation_errors(cell: Cell, low: Array, high: Array) -> Array:
    """The terms of this module's bound on the interpolation error: feature, axis.

    With ``U = max |u|``, the factor ``exp(a u) u ** b`` has a second derivative of at most
    ``max exp(a u) * (a ** 2 U ** b + 2 |a| b U ** (b - 1) + b (b - 1) U ** (b - 2))``.
    """
    errors = np.ones(cell.rates.shape)
    for m in range(len(errors)):
        for axis in range(len(low)):
            a = cell.rates[m, axis]
            b = cell.degrees[m, axis]
            far = max(abs(low[axis]), abs(high[axis]))
            growth = np.exp(max(a * low[axis], a * high[axis]))
            curve = a * a * far**b + 2 * abs(a) * b * far ** max(b - 1, 0)
            curve += b * (b - 1) * far ** max(b - 2, 0)
            own = 0.0 if cell.straight[axis] else curve * (high[axis] - low[axis]) ** 2 / 8
            for other in range(len(low)):
                errors[m, other] *= growth * (own if other == axis else far**b)
    return errors


@kernel
def search_cells(claim: Claim, cell: Cell, beta: Array, slack: float) -> tuple[int, Array]:
    """The verdict; and unless it holds, a point in ``u``."""
    combined = combine(claim, beta)
    sums = row_sums(claim.size, combined)
    work = new_workspace(claim.size)
    open_axes = np.flatnonzero(cell.low < cell.high)
    pending = [(cell.low.copy(), cell.high.copy())]
    outcome = HOLDS, cell.low
    for _ in range(400 + WORK_BUDGET // (2 ** len(open_axes) * combined.size + 2_000)):
        if not len(pending):
            return outcome
        low, high = pending.pop()
        values = evaluate(claim.size, vertex_features(cell, low, high), combined)
        errors = np.dot(sums, _interpolation_errors(cell, low, high))  # row, axis
        gaps = errors.sum(axis=1)
        choose_frame(claim, values.sum(axis=0), work)
        failing = -1
        for vertex in range(len(values)):
            if clears(claim, values[vertex], gaps, 1.0, slack, work):
                continue
            failing = vertex
            if not holds_at(claim, values[vertex], slack, work):
                for bit, axis in enumerate(open_axes):
                    if vertex >> bit & 1:
                        low[axis] = high[axis]
                return FAILS, low
        if failing < 0:
            continue
        if not len(open_axes):
            return UNDECIDED, low
        blame = errors.sum(axis=0)[open_axes]
        if claim.negatives and not clears(claim, values[failing], gaps, 0.0, slack, work):
            for bit in range(len(open_axes)):  # one frame does not serve the whole cell
                blame[bit] = np.abs(values[failing] - values[failing ^ (1 << bit)]).sum()
        axis = open_axes[blame.argmax()]
        if not high[axis] - low[axis] > NARROWEST * (cell.high[axis] - cell.low[axis]):
            outcome = UNDECIDED, low
            continue
        lower_high = high.copy()
        upper_low = low.copy()
        lower_high[axis] = upper_low[axis] = (low[axis] + high[axis]) / 2
        pending.append((low, lower_high))
        pending.append((upper_low, high))
    return (UNDECIDED, pending[-1][0]) if len(pending) else outcome
