"""A proof on a box, for features that are polynomials: Bernstein bounds with subdivision.

A polynomial on a box is a mixture of its Bernstein control values, and equals them at the corners
(Garloff 1986). So the claim holds if every control clears, and fails if a corner does. Otherwise
the box is split, which brings the controls nearer the polynomial, quadratically.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.compiling import helper, kernel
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
)

WORK_BUDGET = 200_000_000  # control values visited in one search: about a second
NARROWEST = 1e-8  # relative width of a cell; its square is under the rounding allowance


class Patch(NamedTuple):
    """Features that are polynomials on the box from ``low`` to ``high``, in Bernstein form.

    Controls are in row-major order over the axes, with ``degree + 1`` along each.
    """

    basis: Array  # control, feature: the Bernstein coefficients of each feature
    corners: Array  # whether each control is a corner
    degrees: Array
    low: Array
    high: Array
    geometric: Array  # axes of positive variables, split at the geometric mean of their bounds


def power_controls(low: float, high: float, exponents: Array, degree: int) -> Array:
    """The Bernstein coefficients of each ``u ** exponent`` on an interval: control, feature."""

    def control(i: int, power: int) -> float:
        terms = (
            comb(i, j) * comb(degree - i, power - j) * high**j * low ** (power - j)
            for j in range(power + 1)
        )
        return sum(terms) / comb(degree, power)

    table = [[control(i, power) for power in range(degree + 1)] for i in range(degree + 1)]
    return np.array(table)[:, exponents]


@helper
def _axis_to_split(controls: Array, failing: int, degrees: Array, strides: Array) -> int:
    """The axis along which the line of controls through the failing one is most curved.

    A control differs from the polynomial only through axes on which it is not at an end. If it is
    a corner, only the frame is to blame, and the axis of the largest change is chosen.
    """
    is_corner = True
    for axis in range(len(degrees)):
        is_corner = (
            is_corner and not 0 < (failing // strides[axis]) % (degrees[axis] + 1) < degrees[axis]
        )
    best = -1.0
    chosen = 0
    for axis in range(len(degrees)):
        stride = strides[axis]
        position = (failing // stride) % (degrees[axis] + 1)
        if degrees[axis] == 0 or not (is_corner or 0 < position < degrees[axis]):
            continue
        first = failing - position * stride
        total = 0.0
        for entry in range(controls.shape[1]):
            line = controls[first:, entry]
            if is_corner:
                total += abs(line[degrees[axis] * stride] - line[0])
            else:
                for at in range(0, (degrees[axis] - 1) * stride, stride):
                    total += abs(line[at] - 2 * line[at + stride] + line[at + 2 * stride])
        if total > best:
            best = total
            chosen = axis
    return chosen


@kernel
def _split(controls: Array, degree: int, stride: int, fraction: float) -> Array:
    """De Casteljau's split along one axis. Returns the lower part; ``controls`` is the upper."""
    lower = controls.copy()
    flat = controls.ravel()
    flat_lower = lower.ravel()
    stride *= controls.shape[1]
    for block in range(0, len(flat), stride * (degree + 1)):
        for level in range(1, degree + 1):
            for at in range(block, block + stride * (degree + 1 - level)):
                flat[at] = (1 - fraction) * flat[at] + fraction * flat[at + stride]
            for at in range(block, block + stride):
                flat_lower[at + level * stride] = flat[at]
    return lower


@kernel
def search_patch(claim: Claim, patch: Patch, beta: Array, slack: float) -> tuple[int, Array]:
    """The verdict; and unless it holds, a point in the axes' coordinates."""
    work = new_workspace(claim.size)
    no_gaps = np.zeros(claim.size)
    degrees = patch.degrees
    strides = np.ones(len(degrees), dtype=np.int64)
    for axis in range(len(degrees) - 2, -1, -1):
        strides[axis] = strides[axis + 1] * (degrees[axis + 1] + 1)
    whole = evaluate(claim.size, patch.basis, combine(claim, beta))
    pending = [(whole, patch.low.copy(), patch.high.copy())]
    outcome = HOLDS, patch.low
    for _ in range(400 + 2 * WORK_BUDGET // (whole.size + 500)):  # 500 is a cell's fixed cost
        if not len(pending):
            return outcome
        controls, low, high = pending.pop()
        if claim.negatives:
            choose_frame(claim, controls.sum(axis=0), work)
        failing = -1
        for index in range(len(controls)):
            if failing >= 0 and not patch.corners[index]:
                continue
            if clears(claim, controls[index], no_gaps, 0.0, slack, work):
                continue
            if patch.corners[index] and not holds_at(claim, controls[index], slack, work):
                for axis in range(len(degrees)):
                    if (index // strides[axis]) % (degrees[axis] + 1):
                        low[axis] = high[axis]
                return FAILS, low
            if failing < 0:
                failing = index
        if failing < 0:
            continue
        axis = _axis_to_split(controls, failing, degrees, strides)
        if patch.geometric[axis]:
            middle = np.sqrt(low[axis] * high[axis])
            reference = min(high[axis], patch.high[axis] - patch.low[axis])
        else:
            middle = (low[axis] + high[axis]) / 2
            reference = patch.high[axis] - patch.low[axis]
        if not high[axis] - low[axis] > NARROWEST * reference:
            outcome = UNDECIDED, low
            continue
        fraction = (middle - low[axis]) / (high[axis] - low[axis])
        lower_high = high.copy()
        lower_high[axis] = middle
        pending.append((_split(controls, degrees[axis], strides[axis], fraction), low, lower_high))
        upper_low = low.copy()
        upper_low[axis] = middle
        pending.append((controls, upper_low, high))
    return (UNDECIDED, pending[-1][1]) if len(pending) else outcome
