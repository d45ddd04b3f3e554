"""Linear matrix inequalities, and straight lines that bounce off them.

A wall is an array ``(entry, 1 + variable)``: ``wall @ [1, *x]`` is a packed symmetric matrix
that must be positive semidefinite. A wall with one entry is a half-space.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.arrays import Array
from pymc_regularity.numerics.linear.symmetric import (
    failing_pivot,
    helper,
    inner,
    kernel,
    multiply,
    multiply_transposed,
    negative_direction,
)

ON_WALL = 1e-10  # in standard deviations, as walls are normalised
MAX_BOUNCES = 20_000
HEIGHTS, RATES = 0, 1  # rows of the scratch space


def wall_size(wall: Array) -> int:
    return int(np.sqrt(2 * len(wall)))


def diagonal_entries(size: int) -> Array:
    return np.arange(size) * (np.arange(size) + 3) // 2


def substitute(wall: Array, center: Array, scale: Array) -> Array:
    """The wall in ``u``, where ``x = center + scale @ u``."""
    return np.column_stack([wall[:, 0] + wall[:, 1:] @ center, wall[:, 1:] @ scale])


def normalize(wall: Array) -> Array:
    """The same inequality, with each diagonal entry measuring distance from zero."""
    size = wall_size(wall)
    diagonal = wall[diagonal_entries(size)]
    lengths = np.linalg.norm(diagonal[:, 1:], axis=1)
    moving = lengths > 0
    # A constant entry has no distance. It gets at least 1, so that margins never use it up.
    typical = np.median(lengths[moving]) if moving.any() else np.inf
    constants = np.minimum(typical, np.abs(diagonal[:, 0]))
    lengths = np.where(moving, lengths, np.where(constants > 0, constants, 1.0))
    rows, columns = np.tril_indices(size)
    return wall / np.sqrt(lengths[rows] * lengths[columns])[:, None]


class Walls(NamedTuple):
    """Many walls, stacked for the kernels."""

    slopes: Array
    offsets: Array
    sizes: Array
    hits: Array  # counts the bounces off each

    @staticmethod
    def stack(walls: Sequence[Array], dimensions: int) -> Walls:
        rows = np.vstack([np.zeros((0, 1 + dimensions)), *walls])
        sizes = np.array([wall_size(wall) for wall in walls], dtype=np.int64)
        return Walls(rows[:, 1:].copy(), rows[:, 0].copy(), sizes, np.zeros_like(sizes))


@helper
def fill_heights(slopes: Array, offsets: Array, position: Array, values: Array) -> None:
    multiply(slopes, position, values)
    for row in range(len(offsets)):
        values[row] += offsets[row]


@kernel
def heights(slopes: Array, offsets: Array, position: Array) -> Array:
    values = np.empty(len(offsets))
    fill_heights(slopes, offsets, position, values)
    return values


@helper
def first_hit(
    values: Array,
    rates: Array,
    sizes: Array,
    time: float,
    normal: Array,
    factor: Array,
    work: Array,
) -> tuple[float, int, int, int]:
    """When ``values + t * rates`` first meets a wall before ``time``.

    Returns the time, the wall (or -1), its first row, and how many weights of ``normal`` combine
    its rows into the tangent half-space there. A matrix that fails at the end of the line gives a
    direction in which it is negative; cutting the line where that direction crosses zero is
    Newton's method, and reaches the wall from outside.
    """
    wall, first_row, used, start = -1, 0, 0, 0
    for index in range(len(sizes)):
        size = sizes[index]
        count = size * (size + 1) // 2
        if size == 1:
            if rates[start] < 0.0 and values[start] + time * rates[start] < 0.0:
                time = max(0.0, -values[start] / rates[start])
                wall, first_row, used, normal[0] = index, start, 1, 1.0
        else:
            for _ in range(100):
                for entry in range(count):
                    work[entry] = values[start + entry] + time * rates[start + entry]
                pivot = failing_pivot(work, 0, size, ON_WALL, factor)
                if pivot < 0:
                    break
                length = negative_direction(factor, pivot, work)
                height, rate = 0.0, 0.0
                for entry in range(length):
                    height += work[entry] * values[start + entry]
                    rate += work[entry] * rates[start + entry]
                if not rate < 0.0:  # rounding left the start just outside, and it moves inward
                    break
                time, wall, first_row, used = max(0.0, -height / rate), index, start, length
                for entry in range(length):
                    normal[entry] = work[entry]
                if time == 0.0:
                    break
        start += count
    return time, wall, first_row, used


@kernel
def scratch(slopes: Array, sizes: Array) -> Array:
    """Work space for ``drift`` and ``chord``. Its first rows are the walls' heights and rates."""
    largest = 1
    for size in sizes:
        largest = max(largest, size)
    return np.empty((6 + largest, max(slopes.shape)))


@helper
def drift(
    slopes: Array,
    sizes: Array,
    hits: Array,
    position: Array,
    velocity: Array,
    time: float,
    work: Array,
) -> int:
    """Move in place for ``time``, reflecting off the walls, whose heights ``work`` tracks.

    Returns the number of bounces, or -1 if the path is trapped.
    """
    values, rates, normal = work[HEIGHTS, : len(slopes)], work[RATES], work[2, : len(position)]
    weights, trial, factor = work[3], work[4], work[5:]
    for bounces in range(MAX_BOUNCES):
        multiply(slopes, velocity, rates)
        reached, wall, first_row, used = first_hit(
            values, rates, sizes, time, weights, factor, trial
        )
        for j in range(len(position)):
            position[j] += reached * velocity[j]
        for row in range(len(values)):
            values[row] += reached * rates[row]
        if wall < 0:
            return bounces
        hits[wall] += 1
        multiply_transposed(slopes[first_row : first_row + used], weights, normal)
        push = 2.0 * inner(normal, velocity) / inner(normal, normal)
        for j in range(len(normal)):
            velocity[j] -= push * normal[j]
        time -= reached
    return -1


@helper
def chord(
    slopes: Array, sizes: Array, direction: Array, reach: float, work: Array
) -> tuple[float, float]:
    """The multiples of ``direction``, within ``reach``, that stay inside the walls.

    ``work`` comes with the walls' heights, and leaves with their rates too.
    """
    values, rates = work[HEIGHTS], work[RATES, : len(slopes)]
    weights, trial, factor = work[3], work[4], work[5:]
    multiply(slopes, direction, rates)
    low = high = 0.0
    for _ in range(2):
        for row in range(len(rates)):
            rates[row] = -rates[row]
        low, high = -high, first_hit(values, rates, sizes, reach, weights, factor, trial)[0]
    return low, high
