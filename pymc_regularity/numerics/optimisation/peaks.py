"""What the searches for a mode share: their result, and their line search."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.optimisation.conic import nearest_inside
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain

Density = Callable[[Array], tuple[float, Array]]  # the log density and its gradient
MODE_MARGIN = 1e-6  # standard errors by which a mode clears its walls
SAME_PEAK = 0.3  # standard errors; a climb that comes this near a known peak would end on it
SHORTEST_REACH = 1e-3  # of a step toward a curved wall
POOR = 0.1  # of the gain that a step promised; under it, the next step is shorter
UNFINISHED = 1e-3  # a gain in log density that is worth more steps
HALVINGS = 25  # of a step, down to 3e-8 of it


class Peak(NamedTuple):
    """A local maximum inside a domain."""

    point: Array
    height: float
    scale: Array  # a square root of the inverse curvature there
    projector: Projector  # knows the walls around it; copy it before use
    converged: bool = True


def is_known(x: Array, peaks: Sequence[Peak], height: float = -np.inf) -> bool:
    """Whether ``x`` is within ``SAME_PEAK`` standard errors of a peak, and not clearly higher."""
    return any(
        height < peak.height + UNFINISHED
        and np.linalg.norm(np.linalg.solve(peak.scale, x - peak.point)) < SAME_PEAK
        for peak in peaks
    )


def first_order_gain(
    density: Density, x: Array, scale: Array, projector: Projector, margin: float
) -> float:
    """What a Newton step from ``x`` would gain, were each curved wall its own tangent.

    A projection round such walls can land far inside them, and lose height. This tells that from
    being at a peak. Behind flat walls a projection is exact, so it is not worked out.
    """
    if projector.known.is_convex:
        return 0.0
    pull = density(x)[1] @ scale
    walls = [cut.wall for cut in projector.known.linearized(x, scale)]
    nearest = nearest_inside(walls, pull, margin)
    return 0.0 if nearest is None else float((pull - nearest.point / 2) @ nearest.point)


def with_peak(peaks: Sequence[Peak], found: Peak) -> list[Peak]:
    """All of them, highest first. ``found`` replaces one that it is beside, and higher than."""
    kept = (p for p in peaks if p.height >= found.height or not is_known(found.point, [p]))
    return sorted([*kept, found], key=lambda peak: -peak.height)


def targets_around(peak: Peak, gradient: Array) -> list[Array]:
    """Points to project for further starts, if a domain that is not convex holds the peak back.

    One lies as far beyond the free peak as this one is short of it, and two lie to its sides.
    """
    pull = gradient @ peak.scale
    distance = np.linalg.norm(pull)
    if peak.projector.domain.is_convex or not SAME_PEAK < distance < np.inf:
        return []
    aside = np.random.default_rng(0).standard_normal(len(pull))
    aside *= (2 + distance) / np.linalg.norm(aside)
    return [peak.point + peak.scale @ (pull + u) for u in (pull, aside, -aside)]


def improve(value: Callable[[Array], float], x: Array, y: Array, domain: Domain) -> Array | None:
    """The first of ``y`` and points nearer ``x`` that is regular and better than ``x``."""
    height = value(x)
    for fraction in 0.5 ** np.arange(HALVINGS):
        point = x + fraction * (y - x)
        if value(point) > height and domain.contains(point):
            return point
    return None
