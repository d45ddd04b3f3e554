"""The nearest point inside convex walls: a conic program, solved by Clarabel."""

from collections.abc import Sequence
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.stacks import diagonal_entries
from pymc_regularity.numerics.walls.wall import Wall

# Nearly parallel walls can stall the solver at its usual step to the boundary; shorter ones get by.
STEP_FRACTIONS = (0.99, 0.8, 0.5)
GOOD_ENOUGH = 1e-6  # a stalled solution's residuals, in standard deviations
# A point with a duality gap of g is within sqrt(2 g) of the nearest: here 0.01 standard deviations.
LARGEST_GAP = 5e-5
GAP_ROUNDING = 1e-7  # relative to the objective, which grows with the square of the distance


class Nearest(NamedTuple):
    """The solution of a projection, and how hard each wall holds it back."""

    point: Array
    forces: Array  # the size of each wall's multiplier
    pushes: Array  # wall, dimension; they add up to the move from the target


def nearest_inside(walls: Sequence[Wall], target: Array, margin: float = 0.0) -> Nearest | None:
    """Minimise ``|u - target|`` with every eigenvalue at least ``margin``; None if none can."""
    if not len(walls):
        return Nearest(target, np.zeros(0), np.zeros((0, len(target))))
    blocks = []
    cones = []
    for wall in walls:
        size = wall.size
        weights = np.full(len(wall.rows), np.sqrt(2.0))  # the solver's, off the diagonal
        weights[diagonal_entries(size)] = 1.0
        blocks.append(wall.lowered(margin).rows * weights[:, None])
        cones.append(clarabel.PSDTriangleConeT(size) if size > 1 else clarabel.NonnegativeConeT(1))
    rows = np.vstack(blocks)
    if not np.isfinite(rows).all():
        return None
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
            starts = np.cumsum([0] + [len(block) for block in blocks[:-1]])
            multipliers = np.array(solution.z)
            forces = np.add.reduceat(np.abs(multipliers), starts)
            pushes = np.add.reduceat(multipliers[:, None] * rows[:, 1:], starts)
            return Nearest(np.array(solution.x), forces, pushes)
    return None
