"""What the searches for a mode share: their result, and their line search."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain

Density = Callable[[Array], tuple[float, Array]]  # the log density and its gradient
MODE_MARGIN = 1e-6  # standard errors by which a mode clears its walls
SAME_PEAK = 0.3  # standard errors; a climb that comes this near a known peak would end on it
HALVINGS = 25  # of a step, down to 3e-8 of it


class Peak(NamedTuple):
    """A local maximum inside a domain."""

    point: Array
    height: float
    scale: Array  # a square root of the inverse curvature there
    projector: Projector  # knows the walls around it; copy it before use
    converged: bool = True


def is_known(x: Array, peaks: Sequence[Peak]) -> bool:
    """Whether ``x`` is within ``SAME_PEAK`` standard errors of one of ``peaks``."""
    return any(np.linalg.norm(np.linalg.solve(p.scale, x - p.point)) < SAME_PEAK for p in peaks)


def highest_first(peaks: Sequence[Peak]) -> list[Peak]:
    """The peaks in order of falling height."""
    return sorted(peaks, key=lambda peak: -peak.height)


def improve(value: Callable[[Array], float], x: Array, y: Array, domain: Domain) -> Array | None:
    """The first of ``y`` and points nearer ``x`` that is regular and better than ``x``."""
    height = value(x)
    for fraction in 0.5 ** np.arange(HALVINGS):
        point = x + fraction * (y - x)
        if value(point) > height and domain.contains(point):
            return point
    return None
