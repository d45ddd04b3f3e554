"""Where and in what metric chains should start.

A density ``exp(-g w)`` on ``w > 0`` has its mean and its variance where and as a Laplace
approximation of ``w exp(-g w)`` puts them. So the walls that a density presses against are allowed
for by adding their log determinants, a barrier, to a normal approximation at the peak.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.optimisation.conic import nearest_inside
from pymc_regularity.numerics.optimisation.peaks import Density, Peak
from pymc_regularity.numerics.optimisation.projection import INTERIOR_MARGINS
from pymc_regularity.numerics.walls.domain import Cut, Domain
from pymc_regularity.numerics.walls.wall import Wall
from pymc_regularity.numerics.walls.working_set import WorkingSet

BARRIER_STEPS = 300  # damped Newton steps, each of which gains a fixed amount
CENTRED = 0.1  # Newton decrement
PLAUSIBLE = 5.0  # log density under the start's, per dimension: ten times a typical draw's


class Start(NamedTuple):
    """Where chains begin: a regular point, a metric, and the walls known to be near."""

    point: Array
    scale: Array  # a square root of the guessed covariance
    known: WorkingSet


def with_barrier(density: Density, bounds: Sequence[Cut]) -> Density:
    """The density times its distance from each of a prior's bounds: one to take a metric from.

    A flat or exponential prior has no curvature, and a singular one no peak. This has both.
    """
    if not bounds:
        return density
    rows = np.vstack([cut.wall.rows for cut in bounds])

    def softened(x: Array) -> tuple[float, Array]:
        depths = rows[:, 0] + rows[:, 1:] @ x
        if not np.all(depths > 0):
            return -np.inf, np.zeros(len(x))
        height, gradient = density(x)
        return height + np.log(depths).sum(), gradient + (1 / depths) @ rows[:, 1:]

    return softened


def _barrier(walls: list[Wall], u: Array) -> tuple[Array, Array]:
    """The gradient and the negated Hessian of the walls' summed log determinants.

    With ``M = L L'`` and ``S_j = L ** -1 F_j L' ** -1``, they are ``tr S_j`` and ``tr S_j S_k``.
    """
    gradient = np.zeros(len(u))
    hessian = np.zeros((len(u), len(u)))
    for wall in walls:
        whiten = np.linalg.inv(np.linalg.cholesky(wall.at(u)))
        slopes = whiten @ wall.matrices[1:] @ whiten.T
        gradient += np.trace(slopes, axis1=1, axis2=2)
        flat = slopes.reshape(len(u), -1)
        hessian += flat @ flat.T
    return gradient, hessian


def centre_of_mass(density: Density, peak: Peak) -> tuple[Array, Array]:
    """The mean and the root covariance of the approximation above."""
    pull = density(peak.point)[1] @ peak.scale
    walls = [cut.wall for cut in peak.projector.binding.linearized(peak.point, peak.scale)]
    u = np.zeros(len(pull))
    precision = np.eye(len(u))
    found = (nearest_inside(walls, u, margin) for margin in INTERIOR_MARGINS)
    inside = next(filter(None, found), None) if walls else None
    if inside is not None:
        u = inside.point
        for _ in range(BARRIER_STEPS):
            try:
                gradient, hessian = _barrier(walls, u)
            except np.linalg.LinAlgError:
                break
            precision = np.eye(len(u)) + hessian
            step = np.linalg.solve(precision, pull - u + gradient)
            decrement = np.sqrt(step @ precision @ step)
            if decrement < CENTRED:
                break
            u = u + step / (1 + decrement)
    narrowed = peak.scale @ np.linalg.inv(np.linalg.cholesky(precision)).T
    return peak.point + peak.scale @ u, narrowed


def start_near(density: Density, peak: Peak) -> Start:
    """An interior start, whose metric allows for the walls that the density presses against."""
    projector = peak.projector.copy()
    centre, scale = centre_of_mass(density, peak)
    point = projector.project(centre, scale, INTERIOR_MARGINS[0])
    if point is None or not np.isfinite(density(point)[0]):
        point = projector.interior(peak.point, peak.scale)
    return Start(point if np.isfinite(density(point)[0]) else peak.point, scale, projector.known)


def scattered_point(
    density: Density, domain: Domain, start: Start, rng: np.random.Generator
) -> Array:
    """A random regular point about a standard deviation from the start."""
    floor = density(start.point)[0] - PLAUSIBLE * len(start.point)
    for shrink in 0.85 ** np.arange(100):
        x = start.point + shrink * start.scale @ rng.standard_normal(len(start.point))
        if density(x)[0] > floor and domain.contains(x):
            return x
    return start.point.copy()
