"""Leapfrog trajectories that bounce off walls.

The density may be compiled or a Python function, so the integrator does not call it. Each call of
``advance`` takes the density at the last position and runs until it needs the next.
"""

import numpy as np

from pymc_regularity.base.arrays import Array
from pymc_regularity.numerics.likelihoods.regression import log_density, workspace
from pymc_regularity.numerics.linear.symmetric import (
    helper,
    inner,
    kernel,
    multiply,
    multiply_transposed,
)
from pymc_regularity.numerics.walls.motion import HEIGHTS, drift, fill_heights

TRAJECTORY_TIME = (1.2, 2.2)  # around a quarter period of a standard normal
MAX_STEPS = 300

# Rows of ``vectors``. MIRROR is the normal of a curved wall that POSITION is past, else zero.
CURRENT, CURRENT_FORCE, POSITION, VELOCITY, FORCE, MIRROR, MAPPED, CENTER = range(8)
# Entries of ``scalars``
STEP_SIZE, MOVE, HEIGHT, ENERGY, SIZE, REMAINING = range(6)
# A row of ``moves`` comes in as a velocity and two uniforms. It leaves as the end point, and these:
ACCEPTANCE, BOUNCES, GRADIENTS = -3, -2, -1
LENGTH, THRESHOLD = -5, -4


def new_state(
    u: Array, step_size: float, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    vectors, moves = np.zeros((8, len(u))), np.zeros((count, len(u) + 5))
    vectors[POSITION] = u
    moves[:, :LENGTH], moves[:, LENGTH:ACCEPTANCE] = (
        rng.standard_normal((count, len(u))),
        rng.random((count, 2)),
    )
    return vectors, np.array([step_size, -1.0, 0.0, 0.0, 0.0, 0.0]), moves


@helper
def _copy(source: Array, target: Array) -> None:
    for j in range(len(target)):
        target[j] = source[j]


@helper
def _add(target: Array, multiple: float, change: Array) -> None:
    for j in range(len(target)):
        target[j] += multiple * change[j]


@helper
def _begin(vectors: Array, scalars: Array, move: Array) -> None:
    _copy(vectors[CURRENT], vectors[POSITION])
    _copy(vectors[CURRENT_FORCE], vectors[FORCE])
    _copy(move, vectors[VELOCITY])
    scalars[ENERGY] = 0.5 * inner(vectors[VELOCITY], vectors[VELOCITY]) - scalars[HEIGHT]
    time = TRAJECTORY_TIME[0] + move[LENGTH] * (TRAJECTORY_TIME[1] - TRAJECTORY_TIME[0])
    scalars[REMAINING] = max(1, int(min(MAX_STEPS, time / scalars[STEP_SIZE] + 0.5)))
    scalars[SIZE] = min(time / scalars[REMAINING], 1.25 * scalars[STEP_SIZE])


@helper
def advance(
    height: float,
    vectors: Array,
    scalars: Array,
    moves: Array,
    slopes: Array,
    offsets: Array,
    sizes: Array,
    hits: Array,
    work: Array,
) -> bool:
    """Given the log density and FORCE at POSITION, move on. Returns False after the last move."""
    index, velocity, mirror = int(scalars[MOVE]), vectors[VELOCITY], vectors[MIRROR]
    accepted = finished = index < 0
    if index >= 0:
        move, length = moves[index], inner(mirror, mirror)
        _add(velocity, 0.5 * scalars[SIZE], vectors[FORCE])
        if length != 0:
            # Past a curved wall, reflect between the half kicks. The mirror depends on the
            # position alone, so the path stays reversible (Betancourt 2011).
            _add(velocity, -2 * inner(mirror, velocity) / length, mirror)
            move[BOUNCES] += 1
        move[GRADIENTS] += 1
        scalars[REMAINING] -= 1
        gain = scalars[ENERGY] - 0.5 * inner(velocity, velocity) + height
        finished = scalars[REMAINING] == 0 or not np.isfinite(gain)
        if finished:
            valid = scalars[REMAINING] == 0 and length == 0 and np.isfinite(gain)
            move[ACCEPTANCE] = np.exp(min(gain, 0.0)) if valid else 0.0
            accepted = move[THRESHOLD] < move[ACCEPTANCE]
    if accepted:
        _copy(vectors[POSITION], vectors[CURRENT])
        _copy(vectors[FORCE], vectors[CURRENT_FORCE])
        scalars[HEIGHT] = height
    if finished:
        if index >= 0:
            _copy(vectors[CURRENT], moves[index, :LENGTH])
        index += 1
        scalars[MOVE] = index
        if index == len(moves):
            return False
        _begin(vectors, scalars, moves[index])
        fill_heights(slopes, offsets, vectors[POSITION], work[HEIGHTS])
    _add(velocity, 0.5 * scalars[SIZE], vectors[FORCE])
    bounces = drift(slopes, sizes, hits, vectors[POSITION], velocity, scalars[SIZE], work)
    moves[index, BOUNCES] += max(bounces, 0)
    if bounces < 0:
        scalars[ENERGY] = np.nan
    return True


@kernel
def advance_mapped(
    height: float,
    gradient: Array,
    scale: Array,
    vectors: Array,
    scalars: Array,
    moves: Array,
    slopes: Array,
    offsets: Array,
    sizes: Array,
    hits: Array,
    work: Array,
) -> bool:
    """``advance``, for a density of MAPPED, which is ``CENTER + scale @ POSITION``."""
    multiply_transposed(scale, gradient, vectors[FORCE])
    going = advance(height, vectors, scalars, moves, slopes, offsets, sizes, hits, work)
    multiply(scale, vectors[POSITION], vectors[MAPPED])
    _add(vectors[MAPPED], 1.0, vectors[CENTER])
    return going


@kernel
def run_regression(
    columns: Array,
    response: Array,
    rows: int,
    vectors: Array,
    scalars: Array,
    moves: Array,
    slopes: Array,
    offsets: Array,
    sizes: Array,
    hits: Array,
    work: Array,
) -> None:
    position, force, going = vectors[POSITION], vectors[FORCE], True
    errors, scatter = workspace(response)
    while going:
        height = log_density(columns, response, rows, position, force, errors, scatter)
        going = advance(height, vectors, scalars, moves, slopes, offsets, sizes, hits, work)
