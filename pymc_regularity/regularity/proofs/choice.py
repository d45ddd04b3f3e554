"""Which method decides a condition on a piece of a region."""

from collections.abc import Sequence

import numpy as np

from pymc_regularity.numerics.walls.motion import LARGEST_INDEFINITE_WALL
from pymc_regularity.regularity.conditions.decider import Decider
from pymc_regularity.regularity.conditions.shaped import Requirement, ShapedFunction
from pymc_regularity.regularity.conditions.theory import Theory
from pymc_regularity.regularity.proofs.boxes import box_provers
from pymc_regularity.regularity.proofs.families import Family, families_of
from pymc_regularity.regularity.proofs.pointwise import Pointwise, evaluation_set, ray_variables
from pymc_regularity.regularity.proofs.provers import PointProver, Prover, SegmentProver
from pymc_regularity.regularity.regions.shapes import (
    ConvexHull,
    Cuboid,
    Orthant,
    PointSet,
    Shape,
    Star,
    middle,
)


def _affine_on(family: Family, hull: ConvexHull) -> bool:
    powers, logs = family.exponents()
    own = np.where(hull.logged, logs, powers)
    other = np.where(hull.logged, powers, logs)
    return not other.any() and bool(np.isin(own, (0, 1)).all() and own.sum(axis=1).max() <= 1)


def _provers_for(family: Family, shape: Shape, rays: list[int]) -> list[Prover]:
    if family.terms.monomials == ((),):
        return [PointProver(family, middle(shape)[None], "the same at every point")]
    if isinstance(shape, PointSet):
        return [PointProver(family, shape.points, "each point")]
    if isinstance(shape, Star):
        return [SegmentProver(family, shape)]
    if isinstance(shape, Cuboid):
        return box_provers(family, shape, rays)
    if isinstance(shape, ConvexHull) and not family.negatives and _affine_on(family, shape):
        return [PointProver(family, shape.points, "vertices")]
    return [PointProver(family, shape.grid(), "a grid", exact=False)]


def deciders_on(
    function: ShapedFunction, condition: Requirement, shape: Shape
) -> Sequence[Decider]:
    """Provers where the structure allows them, and else points."""
    if isinstance(condition, Theory) and not isinstance(shape, Orthant):
        if (own := condition.own_deciders(function, shape)) is not None:
            return own
        families = families_of(function, condition, shape)
        if families is not None and not any(
            family.negatives and family.size > LARGEST_INDEFINITE_WALL for family in families
        ):
            rays = ray_variables(function)
            return [prover for family in families for prover in _provers_for(family, shape, rays)]
    return [Pointwise(function, condition, *evaluation_set(function, condition, shape))]
