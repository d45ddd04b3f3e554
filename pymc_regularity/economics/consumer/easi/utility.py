"""The utility that a budget buys: a root of log cost, which is a polynomial in it.

The search starts at log expenditure less the mean log price. Utility is the root that is reached
from there with cost rising all the way. Failing that, it is the nearest root at which cost rises,
within a given reach. Polynomials are lists of coefficients, lowest power first.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.numerics.linear.compiling import helper, kernel

SETTLED = 1e-9  # after a Newton step this short, the error is about its square
MOST_STEPS = 200
CELLS = 64  # on each side of the start, in which other roots are looked for
BISECTIONS = 50
# A graph cannot loop. Only its last steps are differentiated, which is exact to the third order.
GRAPH_STEPS, DIFFERENTIATED_STEPS = 8, 2


def value_at(polynomial: list[Array], y: Array) -> Array:
    """By Horner's rule."""
    value = polynomial[-1]
    for coefficient in polynomial[-2::-1]:
        value = value * y + coefficient
    return value


def slope_at(polynomial: list[Array], y: Array) -> Array:
    """The first derivative."""
    return value_at([power * c for power, c in enumerate(polynomial)][1:], y)


@helper
def _move_origin(c: Array, by: float) -> None:
    for i in range(len(c) - 1):
        for k in range(len(c) - 2, i - 1, -1):
            c[k] += by * c[k + 1]


@helper
def _along_the_branch(c: Array) -> float:
    """Newton's steps from 0, each too short for the slope to halve. It overwrites ``c``."""
    root = 0.0
    for _ in range(MOST_STEPS):
        if not c[1] > 0:
            break
        bend = 2 * c[1]  # over the second derivative, within half a unit
        for k in range(2, len(c)):
            bend += 2 * k * (k - 1) * abs(c[k])
        step = -c[0] / c[1]
        longest = c[1] / bend
        if abs(step) < min(SETTLED, longest):
            return root + step
        step = step if abs(step) < longest else longest * np.sign(step)
        root += step
        _move_origin(c, step)
    return np.nan


@helper
def _horner(c: Array, t: float) -> float:
    value = 0.0
    for k in range(len(c) - 1, -1, -1):
        value = value * t + c[k]
    return value


@helper
def _nearest_rising(c: Array, reach: float) -> float:
    width = reach / CELLS
    for turn in range(2 * CELLS):
        low = width * (turn // 2 if turn % 2 else -1 - turn // 2)
        if _horner(c, low) <= 0 < _horner(c, low + width):
            for _ in range(BISECTIONS):
                width /= 2
                low += width if _horner(c, low + width) <= 0 else 0.0
            return low
    return np.nan


@kernel
def _roots(polynomials: Array, starts: Array, reaches: Array) -> Array:
    roots = np.empty(polynomials.shape[1:])
    centred, work = np.empty(len(polynomials)), np.empty(len(polynomials))
    for draw in range(len(roots)):
        for point in range(len(starts)):
            for k in range(len(centred)):
                centred[k] = polynomials[k, draw, point]
            _move_origin(centred, starts[point])
            for k in range(len(centred)):
                work[k] = centred[k]
            root = _along_the_branch(work)
            if np.isnan(root):
                root = _nearest_rising(centred, reaches[point])
            roots[draw, point] = starts[point] + root
    return roots


def rising_root(polynomial: list[Array], starts: Array, reaches: Array) -> Array:
    """NaN where there is none. The last axis is the point."""
    stacked = np.stack(np.broadcast_arrays(*polynomial))
    by_draw = np.ascontiguousarray(stacked.reshape(len(stacked), -1, len(starts)))
    return _roots(by_draw, starts, reaches).reshape(stacked.shape[1:])


def symbolic_root(polynomial: list[Graph], starts: Graph) -> Graph:
    """By plain Newton steps; NaN unless they settle where cost rises."""
    fixed = [disconnected_grad(coefficient) for coefficient in polynomial]
    y = disconnected_grad(starts)
    for left in range(GRAPH_STEPS, 0, -1):
        used = fixed if left > DIFFERENTIATED_STEPS else polynomial
        slope = slope_at(used, y)
        step = value_at(used, y) / slope
        y = y - step
    return pt.switch((slope > 0) & (abs(step) < np.sqrt(SETTLED)), y, np.nan)
