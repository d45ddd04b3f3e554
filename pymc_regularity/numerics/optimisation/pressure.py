"""Which walls hold a peak back, and how far they have moved it.

At a peak the walls' pushes cancel the density's gradient (Karush, Kuhn and Tucker). All is in
``u``: standard deviations from the peak.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.optimisation.conic import nearest_inside
from pymc_regularity.numerics.optimisation.peaks import MODE_MARGIN
from pymc_regularity.numerics.walls.binding import count_binding
from pymc_regularity.numerics.walls.domain import PRIOR_BOUNDS, Cut, Domain
from pymc_regularity.numerics.walls.working_set import WorkingSet

IDLE = 1e-4  # standard deviations, and a share of the strongest push; the solver leaves far less
SELDOM = 1e-5  # a move is far if chance gives one this seldom: 4.4 standard errors along one wall
PLAUSIBLY = 1e-3  # and small if chance gives one this often: 3.3
ROUGH_MARGIN = 1e-2
MAX_ROUNDS = 50


class Push(NamedTuple):
    """A wall of the conditions that binds, and its multiplier times its normal."""

    cut: Cut
    force: Array


class Load(NamedTuple):
    """A condition at a point, as for a ``Cut``, and its share of what the conditions cost."""

    condition: str
    point: Array | None
    share: float


def pushes_at(x: Array, scale: Array, pull: Array, known: WorkingSet) -> list[Push]:
    """At a peak ``x``, where the log density's gradient in ``u`` is ``pull``."""
    cuts = known.linearized(x, scale)
    nearest = nearest_inside([cut.wall for cut in cuts], pull, MODE_MARGIN)
    if nearest is None:
        return []
    sizes = np.linalg.norm(nearest.pushes, axis=1)
    felt = sizes > IDLE * sizes.max(initial=1.0)
    found = (Push(cut, force) for cut, force in zip(cuts, nearest.pushes, strict=True))
    return [p for p, kept in zip(found, felt, strict=True) if kept and p.cut.name != PRIOR_BOUNDS]


def loads_of(pushes: list[Push], move: Array) -> list[Load]:
    """Each wall's multiplier times how far the free peak is past it, as a share of their sum.

    ``move`` leads from the free peak to this one. For a normal density those products sum to
    ``move @ move``, the likelihood ratio. A wall that the free peak is not past gets nothing.
    """
    work = np.maximum([push.force @ move for push in pushes], 0.0)
    work = work if work.any() else np.ones(len(work))
    pairs = zip(pushes, work / work.sum(), strict=True)
    return [Load(push.cut.name, push.cut.point, float(share)) for push, share in pairs]


def is_far(squared_distance: float, restrictions: int, chance: float = SELDOM) -> bool:
    """Given how many restrictions bind, a regular truth's is about chi-square (Wolak 1987)."""
    return bool(squared_distance > chi2.isf(chance, max(1, restrictions)))


def is_near(domain: Domain, x: Array, scale: Array) -> bool:
    """Whether it is a small move to the domain from ``x``, in the metric of ``scale``.

    Cutting planes give a rising lower bound on the distance, so a long projection ends early.
    """
    known = WorkingSet(domain)
    point = x
    for _ in range(MAX_ROUNDS):
        if domain.contains(point) or not known.learn(point):
            return True
        walls = [cut.wall for cut in known.linearized(point, scale)]
        aim = np.linalg.solve(scale, x - point)
        if (nearest := nearest_inside(walls, aim, ROUGH_MARGIN)) is None:
            return False
        point = point + scale @ nearest.point
        unit = np.eye(len(x))
        binding = count_binding(
            [w.lowered(ROUGH_MARGIN).substitute(nearest.point, unit) for w in walls]
        )
        if is_far(float(np.sum((nearest.point - aim) ** 2)), binding, PLAUSIBLY):
            return False
    return True
