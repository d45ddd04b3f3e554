"""Straight lines that meet walls, and bounce off them.

Along a line, the walls' packed entries are ``heights + t * rates``.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import comb
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.lanes import WIDTH
from pymc_regularity.numerics.linear.products import (
    add_multiple,
    copy_into,
    inner,
    multiply_transposed,
)
from pymc_regularity.numerics.linear.symmetric import (
    definite_lanes,
    eigenvectors,
    failing_pivot,
    inertia,
    negative_direction,
    quadratic_weights,
)
from pymc_regularity.numerics.walls.wall import Wall

ON_WALL = 1e-10  # in standard deviations, as walls are normalised: far under any sampling error
MAX_BOUNCES = 20_000  # in one straight move; more means that the path is trapped in a corner
NEWTON_STEPS = 100  # convergence is quadratic, and takes about five
SHORTEST_STEP = 1e-12  # as a fraction of a line, to which a determinant's root is located
# Interpolating a determinant loses a factor of about 2.6 in accuracy for each row, 1e8 by here.
LARGEST_INDEFINITE_WALL = 20
SAME_DIRECTION = 12  # digits to which unit slopes agree; what is left is far under ON_WALL


def _interpolation_tables() -> Array:
    """For each degree: from values at evenly spaced points to Bernstein coefficients."""
    tables = np.zeros((LARGEST_INDEFINITE_WALL + 1,) * 3)
    for degree in range(1, len(tables)):
        t = np.linspace(0, 1, degree + 1)
        basis = [comb(degree, j) * t**j * (1 - t) ** (degree - j) for j in range(degree + 1)]
        tables[degree, : degree + 1, : degree + 1] = np.linalg.inv(np.transpose(basis))
    return tables


_TO_BERNSTEIN = _interpolation_tables()
ON_THE_WALL = 1e-14  # an eigenvalue this small next to the largest is zero, but for rounding


class Walls(NamedTuple):
    """Many walls, with their rows stacked for the kernels.

    The walls of one condition at different points share many slopes, which are multiplied once.
    """

    slopes: Array  # row, dimension
    offsets: Array  # row
    sizes: Array  # wall
    negatives: Array  # wall
    hits: Array  # out: the bounces off each wall
    distinct: Array  # dimension, distinct slope
    which: Array  # each row's slope is a multiple of this distinct one
    multiples: Array

    @staticmethod
    def stack(walls: Sequence[Wall], dimensions: int) -> Walls:
        """The given walls, in a space of ``dimensions``, with no bounces counted yet."""
        rows = np.vstack([np.zeros((0, 1 + dimensions)), *(wall.rows for wall in walls)])
        sizes = np.array([wall.size for wall in walls], dtype=np.int64)
        negatives = np.array([wall.negatives for wall in walls], dtype=np.int64)
        slopes = rows[:, 1:].copy()
        counts = sizes, negatives, np.zeros_like(sizes)
        return Walls(slopes, rows[:, 0].copy(), *counts, *_distinct_directions(slopes))


def _distinct_directions(slopes: Array) -> tuple[Array, Array, Array]:
    """The last three fields of ``Walls``."""
    lengths = np.linalg.norm(slopes, axis=1)
    units = slopes / np.where(lengths > 0, lengths, 1.0)[:, None]
    numbers: dict[bytes, int] = {}
    # Each entry is compared at its own size, as a tiny slope may meet a huge coefficient.
    fractions, exponents = np.frexp(units)
    keys = map(np.ndarray.tobytes, np.ldexp(fractions.round(SAME_DIRECTION), exponents))
    which = np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.uint32)
    return units[np.unique(which, return_index=True)[1]].T.copy(), which, lengths


class Line(NamedTuple):
    """The walls as seen from a moving point, and space to work in."""

    heights: Array  # each row's value at the point
    rates: Array  # its change per unit of time
    distinct_rates: Array  # along each distinct slope
    weights: Array  # combine the rows of the wall that was hit into its tangent
    normal: Array  # that tangent's gradient
    trial: Array  # one packed matrix
    factor: Array  # one full matrix, and two spare rows
    vectors: Array  # eigenvectors; or three rows of Bernstein coefficients
    side_by_side: Array  # the packed matrices of several walls, one in each lane


class Hit(NamedTuple):
    """When a line first meets a wall, which wall, and where that wall's rows lie."""

    time: float
    wall: int  # -1 for none
    first_row: int
    rows: int  # how many of ``Line.weights`` are used


@kernel
def new_line(walls: Walls) -> Line:
    """An unfilled ``Line``, large enough for these walls."""
    rows, dimensions = walls.slopes.shape
    size = 3
    for other in walls.sizes:
        size = max(size, other)
    return Line(
        np.empty(rows),
        np.empty(rows),
        np.empty(rows),
        np.empty(size * size),
        np.empty(dimensions),
        np.empty(size * size),
        np.empty((size + 2, size)),
        np.empty((size, size + 1)),
        np.zeros((size * (size + 5) // 2, WIDTH)),
    )


@helper
def _times_slopes(walls: Walls, vector: Array, line: Line, out: Array) -> None:
    multiply_transposed(walls.distinct, vector, line.distinct_rates)
    for row in range(len(out)):
        out[row] = walls.multiples[row] * line.distinct_rates[walls.which[row]]


@helper
def set_position(walls: Walls, position: Array, line: Line) -> None:
    """Fill ``line.heights`` with the walls' entries at ``position``."""
    _times_slopes(walls, position, line, line.heights)
    add_multiple(line.heights, 1.0, walls.offsets)


@helper
def _fill_trial(line: Line, start: int, size: int, time: float) -> None:
    for entry in range(size * (size + 1) // 2):
        line.trial[entry] = line.heights[start + entry] + time * line.rates[start + entry]


@helper
def _convex_hit(line: Line, start: int, size: int, time: float) -> tuple[float, int]:
    """When a linear matrix inequality fails, and the count of its weights; 0 if it does not.

    A matrix that fails at the line's end gives a direction in which it is negative. Cutting the
    line where that direction crosses zero is Newton's method, and reaches the wall from outside.
    """
    used = 0
    for _ in range(NEWTON_STEPS):
        _fill_trial(line, start, size, time)
        pivot = failing_pivot(line.trial, 0, size, ON_WALL, line.factor)
        if pivot < 0:
            break
        count = negative_direction(line.factor, pivot, line.trial)
        rate = inner(line.trial[:count], line.rates[start:])
        if not rate < 0.0:  # rounding left the start just outside, and it moves inward
            break
        time = max(0.0, -inner(line.trial[:count], line.heights[start:]) / rate)
        used = count
        copy_into(line.weights[:count], line.trial)
        if time == 0.0:
            break
    return time, used


@helper
def _first_root(controls: Array, degree: int, left: Array, right: Array) -> float:
    """Where on [0, 1] a polynomial first stops being positive; 1 if it never does.

    It is positive wherever all its Bernstein coefficients are. Such stretches are split off from
    the left, by de Casteljau's rule, with a step that doubles on success and halves on failure.
    """
    position = 0.0
    step = 1.0
    controls[0] = max(controls[0], 1e-300)  # after a bounce it is zero, up to rounding
    while step > SHORTEST_STEP:
        fraction = min(1.0, step / (1.0 - position))
        copy_into(right[: degree + 1], controls)
        positive = True
        for level in range(1, degree + 1):
            for j in range(degree + 1 - level):
                right[j] += fraction * (right[j + 1] - right[j])
            left[level] = right[0]
            positive = positive and left[level] > 0.0
        if not positive:
            step /= 2
        elif fraction == 1.0:
            return 1.0
        else:
            copy_into(controls[: degree + 1], right)
            position += step
            step *= 2
    return position


@helper
def _indefinite_hit(
    line: Line, start: int, size: int, negatives: int, time: float
) -> tuple[float, int]:
    """As ``_convex_hit``, for a matrix that has ``negatives`` negative eigenvalues inside.

    A line may leave such a set and come back, so its end decides nothing. The first crossing is
    the first root of the determinant, a polynomial in time. The normal there is ``v' F_j v``, for
    the null vector ``v`` and the slopes ``F_j``.
    """
    # No eigenvalue moves faster than the rates' Frobenius norm (Weyl), which clears distant walls.
    rates = line.rates[start : start + size * (size + 1) // 2]
    _fill_trial(line, start, size, time / 2)
    reach = np.sqrt(2 * inner(rates, rates)) * time / 2
    if inertia(line.trial, 0, size, -reach, line.factor)[0] <= negatives:
        return time, 0
    controls = line.vectors[0]
    values = line.vectors[1]
    for node in range(size + 1):
        _fill_trial(line, start, size, time * node / size)
        values[node] = (-1) ** negatives * inertia(line.trial, 0, size, 0.0, line.factor)[1]
    for j in range(size + 1):
        controls[j] = inner(values[: size + 1], _TO_BERNSTEIN[size, j])
    root = _first_root(controls, size, values, line.vectors[2])
    if root == 1.0:
        return time, 0
    _fill_trial(line, start, size, time * root)
    eigenvectors(line.trial, 0, size, line.factor, line.vectors)
    count = quadratic_weights(line.vectors[negatives], size, line.trial)
    if not inner(rates, line.trial) < 0.0:
        return time, 0
    copy_into(line.weights[:count], line.trial)
    return time * root, count


@helper
def _clear_walls(walls: Walls, line: Line, first: int, start: int, time: float) -> int:
    """A mask of which of ``WIDTH`` walls are convex, of the largest size, and hold at ``time``.

    They begin with the wall ``first``, whose rows begin at ``start``.
    """
    size = len(line.vectors)
    tested = 0
    for lane in range(min(WIDTH, len(walls.sizes) - first)):
        entries = walls.sizes[first + lane] * (walls.sizes[first + lane] + 1) // 2
        if walls.sizes[first + lane] == size and walls.negatives[first + lane] == 0:
            tested |= 1 << lane
            heights, rates = line.heights[start:], line.rates[start:]
            for entry in range(entries):
                line.side_by_side[entry, lane] = heights[entry] + time * rates[entry]
        start += entries
    return tested & definite_lanes(line.side_by_side, size) if tested else 0


@helper
def first_hit(walls: Walls, line: Line, time: float, convex_only: bool) -> Hit:
    """The first wall that the line meets before ``time``."""
    hit = Hit(time, -1, 0, 0)
    start = clear = 0
    for wall in range(len(walls.sizes)):
        if wall % WIDTH == 0:
            clear = _clear_walls(walls, line, wall, start, hit.time)
        size = walls.sizes[wall]
        reached = hit.time
        used = 0
        if size == 1:
            rate = line.rates[start]
            if rate < 0.0 and line.heights[start] + reached * rate < 0.0:
                reached = max(0.0, -line.heights[start] / rate)
                used = 1
                line.weights[0] = 1.0
        elif clear >> wall % WIDTH & 1:
            pass  # what holds at both ends of a line holds between them
        elif walls.negatives[wall] == 0:
            reached, used = _convex_hit(line, start, size, reached)
        elif not convex_only:
            reached, used = _indefinite_hit(line, start, size, walls.negatives[wall], reached)
        if used:
            hit = Hit(reached, wall, start, used)
        start += size * (size + 1) // 2
    return hit


@helper
def drift(walls: Walls, line: Line, position: Array, velocity: Array, time: float) -> int:
    """Move in place for ``time``, with ``v - 2 n (n'v) / n'n`` at each wall of normal ``n``.

    Returns the number of bounces, or -1 if the path is trapped.
    """
    for bounces in range(MAX_BOUNCES):
        _times_slopes(walls, velocity, line, line.rates)
        hit = first_hit(walls, line, time, False)
        add_multiple(position, hit.time, velocity)
        add_multiple(line.heights, hit.time, line.rates)
        if hit.wall < 0:
            return bounces
        walls.hits[hit.wall] += 1
        normal = line.normal
        rows = walls.slopes[hit.first_row : hit.first_row + hit.rows]
        multiply_transposed(rows, line.weights, normal)
        add_multiple(velocity, -2.0 * inner(normal, velocity) / inner(normal, normal), normal)
        time -= hit.time
    return -1


@helper
def chord(walls: Walls, line: Line, direction: Array, reach: float) -> tuple[float, float]:
    """The multiples of ``direction``, within ``reach``, that stay inside the convex walls."""
    _times_slopes(walls, direction, line, line.rates)
    low = high = 0.0
    for _ in range(2):  # backward, then forward, which leaves the rates as they were
        for row in range(len(line.rates)):
            line.rates[row] = -line.rates[row]
        low = -high
        high = first_hit(walls, line, reach, True).time
    return low, high


@helper
def clears_indefinite_walls(walls: Walls, line: Line, time: float) -> bool:
    """Whether a point of a ``chord`` is inside the walls that it left out."""
    start = 0
    for wall in range(len(walls.sizes)):
        size = walls.sizes[wall]
        if walls.negatives[wall]:
            _fill_trial(line, start, size, time)
            if inertia(line.trial, 0, size, 0.0, line.factor)[0] > walls.negatives[wall]:
                return False
        start += size * (size + 1) // 2
    return True


@helper
def deepest_normal(walls: Walls, position: Array, line: Line) -> bool:
    """Whether a wall fails. If so, ``line.normal`` is the lowest failing eigenvalue's gradient."""
    set_position(walls, position, line)
    start = 0
    deepest = np.inf
    for wall in range(len(walls.sizes)):
        size = walls.sizes[wall]
        negatives = walls.negatives[wall]
        if failing_pivot(line.heights, start, size, 0.0, line.factor) >= 0 and (
            not negatives or inertia(line.heights, start, size, 0.0, line.factor)[0] > negatives
        ):
            eigenvectors(line.heights, start, size, line.factor, line.vectors)
            count = quadratic_weights(line.vectors[negatives], size, line.weights)
            depth = inner(line.weights[:count], line.heights[start:])
            # A coefficient that is switched off can lie on its wall, which is inside.
            largest = max(abs(line.factor[0, 0]), abs(line.factor[size - 1, size - 1]))
            if depth < deepest and depth < -ON_THE_WALL * largest:
                deepest = depth
                multiply_transposed(walls.slopes[start : start + count], line.weights, line.normal)
        start += size * (size + 1) // 2
    return deepest < np.inf


@kernel
def normal_if_outside(fields: tuple[Array, ...], position: Array, normal: Array) -> bool:
    """``deepest_normal``, on the fields of ``Walls`` in a plain tuple, which passes in faster."""
    walls = Walls(*fields)
    line = new_line(walls)
    outside = deepest_normal(walls, position, line)
    copy_into(normal, line.normal)
    return outside
