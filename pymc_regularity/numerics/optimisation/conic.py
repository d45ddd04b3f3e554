"""The nearest point inside convex walls: a conic program.

Clarabel solves the small ones. It also gets any large one that the dense method gives up on, and
so it alone decides that walls contradict each other.
"""

from collections.abc import Sequence
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.stacks import block_identity, diagonal_entries
from pymc_regularity.numerics.optimisation.interior_point import Solution, solve_projection
from pymc_regularity.numerics.walls.wall import Wall

# Nearly parallel walls can stall the solver at its usual step to the boundary; shorter ones get by.
STEP_FRACTIONS = (0.99, 0.8, 0.5)
GOOD_ENOUGH = 1e-6  # a stalled solution's residuals, in standard deviations
# A point with a duality gap of g is within sqrt(2 g) of the nearest: here 0.01 standard deviations.
LARGEST_GAP = 5e-5
GAP_ROUNDING = 1e-7  # relative to the objective, which grows with the square of the distance
# Rows times squared dimensions. Under this, Clarabel takes milliseconds and needs no compiling.
LARGE = 200_000


class Nearest(NamedTuple):
    """The solution of a projection, and how hard each wall holds it back."""

    point: Array
    forces: Array  # the size of each wall's multiplier
    pushes: Array  # wall, dimension; they add up to the move from the target


class _Block(NamedTuple):
    """A wall, or one entry of a diagonal wall."""

    size: int
    wall: int
    rows: Array


def _blocks_of(walls: Sequence[Wall], margin: float) -> list[_Block]:
    """In rising order of size."""
    blocks = []
    for index, wall in enumerate(walls):
        rows = wall.lowered(margin).rows
        diagonal = rows[diagonal_entries(wall.size)]
        if np.count_nonzero(diagonal) == np.count_nonzero(rows):
            blocks += [_Block(1, index, row[None]) for row in diagonal]
        else:
            blocks.append(_Block(wall.size, index, rows))
    return sorted(blocks, key=lambda block: block.size)


def _by_clarabel(sizes: Array, rows: Array, target: Array, margin: float) -> Solution | None:
    weights = np.where(block_identity(sizes), 1.0, np.sqrt(2.0))  # the solver's, off the diagonal
    rows = rows * weights[:, None]
    cones = [
        clarabel.PSDTriangleConeT(size) if size > 1 else clarabel.NonnegativeConeT(1)
        for size in sizes.tolist()
    ]
    identity = sparse.csc_matrix(np.eye(len(target)))
    problem = identity, -target, sparse.csc_matrix(-rows[:, 1:]), rows[:, 0].copy(), cones
    for step_fraction in STEP_FRACTIONS:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.max_threads = 1
        settings.chordal_decomposition_enable = False
        settings.max_step_fraction = step_fraction
        solution = clarabel.DefaultSolver(*problem, settings).solve()
        status = str(solution.status)
        if "Infeasible" in status:
            break
        is_feasible = "Solved" in status or max(solution.r_prim, solution.r_dual) < GOOD_ENOUGH
        gap = abs(solution.obj_val - solution.obj_val_dual)
        # The margin moves the objective by about its size times the multipliers'.
        harmless = GAP_ROUNDING * abs(solution.obj_val) + margin * np.linalg.norm(solution.z)
        if is_feasible and gap < LARGEST_GAP + harmless:
            return Solution(np.array(solution.x), weights * solution.z)
    return None


def nearest_inside(walls: Sequence[Wall], target: Array, margin: float = 0.0) -> Nearest | None:
    """Minimise ``|u - target|`` with every eigenvalue at least ``margin``; None if none can."""
    if not len(walls):
        return Nearest(target, np.zeros(0), np.zeros((0, len(target))))
    blocks = _blocks_of(walls, margin)
    sizes = np.array([block.size for block in blocks])
    rows = np.vstack([block.rows for block in blocks])
    if not np.isfinite(rows).all():
        return None
    solution = None
    if len(rows) * len(target) ** 2 > LARGE:
        with np.errstate(all="ignore"):
            solution = solve_projection(sizes, rows, target)
    solution = solution or _by_clarabel(sizes, rows, target, margin)
    if solution is None:
        return None
    owners = np.repeat([block.wall for block in blocks], sizes * (sizes + 1) // 2)
    by_wall = (owners == np.arange(len(walls))[:, None]) * solution.multipliers
    return Nearest(solution.point, np.abs(by_wall).sum(axis=1), by_wall @ rows[:, 1:])
