"""No negative share, and Slutsky negativity. Neither is linear in the coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_regularity.base.arrays import MAX_VERTICES, require_within
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.function import Function
from pymc_regularity.calculus.jet import Jet
from pymc_regularity.economics.common.effects import JetWithEffects
from pymc_regularity.economics.common.fixed_shares import (
    AT_FIXED_SHARES,
    Negativity,
    share_curvature,
)
from pymc_regularity.economics.consumer import kernels
from pymc_regularity.economics.consumer.at_points import (
    FIXED_NEGATIVITY,
    NEGATIVITY,
    SHARES,
    doubtful_points,
    normal_if_outside,
    watched_table,
)
from pymc_regularity.economics.consumer.function import DemandFunction, Demands, require_demand
from pymc_regularity.economics.consumer.proofs import search_between, search_rows
from pymc_regularity.numerics.linear.lanes import in_blocks
from pymc_regularity.numerics.linear.routines import Routine, RoutineNormal
from pymc_regularity.numerics.linear.stacks import smallest_eigenvalue, unpack
from pymc_regularity.numerics.provers.matrices import FAILS, HOLDS, ROUNDING
from pymc_regularity.numerics.walls.domain import (
    DIFFERENCE_STEP,
    ConstraintKey,
    Curved,
    NormalFunction,
)
from pymc_regularity.numerics.walls.wall import Wall
from pymc_regularity.regularity.conditions.decider import Decider
from pymc_regularity.regularity.conditions.theory import Theory
from pymc_regularity.regularity.regions.shapes import Cuboid, PointSet, Shape, Star

KEYS_AT_ONCE = 2
DEEPENINGS = 40  # each doubles the slack, from about rounding up to the size of a share


class DemandDecider(Decider, Curved):
    """Decides one of a demand system's conditions on points, lines or a box.

    ``negativity`` chooses Slutsky negativity, at any fixed ``shares``, or else non-negative shares.
    As a curved constraint, its key is a point in the user's columns.
    """

    def __init__(
        self,
        function: DemandFunction,
        name: str,
        negativity: bool,
        shape: PointSet | Star | Cuboid,
        shares: Sequence[float] = (),
    ) -> None:
        self.function = function
        self.name = name
        self._model = function.kernel_model
        self._negativity = negativity
        self._fixed = np.array(shares[:-1], dtype=float)
        self._are_lines = isinstance(shape, Star)
        self._corners: Array | None = None
        self.method = "each point"
        if isinstance(shape, Star):
            self._corners = np.stack(np.broadcast_arrays(shape.center, shape.ends), axis=1)
            self.method = "curvature bounds on each line"
        elif isinstance(shape, Cuboid):
            vertices = 2.0 ** np.sum(shape.low < shape.high)
            require_within(
                vertices, MAX_VERTICES, "vertices", "Pin some variables, or use a String."
            )
            self._corners = np.array([[shape.low, shape.high]])
            self.method = "curvature bounds on each cell"
        self.nodes = shape.vertices()
        self._points = function.points(self.nodes)
        self._blocks = in_blocks(self._points)

    def _between(self, theta: Array, slack: float = 0.0) -> tuple[int, Array]:
        assert self._corners is not None
        return search_between(
            self._model, theta, self._corners, self._are_lines, self._negativity, self._fixed, slack
        )

    def _doubtful(self, theta: Array) -> Array:
        """The positions of the nodes that a quick screen does not prove."""
        doubtful = doubtful_points(
            tuple(self._model), theta, self._blocks, self._negativity, self._fixed
        )
        return np.flatnonzero(doubtful.ravel()[: len(self.nodes)])

    def _verdict(self, theta: Array) -> int:
        if self._corners is not None:
            return self._between(theta)[0]
        doubtful = self._doubtful(theta)
        # The first of them nearly always fails, and settles it.
        for nodes in np.split(doubtful, [1]) if len(doubtful) else ():
            points = self._points[nodes]
            if search_rows(self._model, theta, points, self._negativity, self._fixed) != HOLDS:
                return FAILS
        return HOLDS

    def verdicts(self, betas: Array) -> Array:
        """HOLDS, FAILS or UNDECIDED on the whole piece, for each draw."""
        return np.array([self._verdict(theta) for theta in self.function.thetas(betas)])

    def _matrices(self, betas: Array, points: Array) -> Array:
        return kernels.matrices_at(
            self._model, self.function.thetas(betas), points, self._negativity, self._fixed
        )

    def _worst(self, beta: Array) -> list[Array]:
        """The worst nodes if any fails; else a point between them, where it is nearly worst."""
        if self.verdicts(beta[None])[0] == HOLDS:
            return []
        theta = self.function.thetas(beta)
        doubtful = self._doubtful(theta)
        depths = smallest_eigenvalue(unpack(self._matrices(beta[None], self._points[doubtful])[0]))
        if self._corners is None or not np.all(depths >= 0):
            worst = np.argsort(depths)[:KEYS_AT_ONCE]
            return list(self.nodes[doubtful[[worst[0], *(k for k in worst[1:] if depths[k] < 0)]]])
        witness = self._between(theta)[1]
        for slack in 1e-12 * 2.0 ** np.arange(DEEPENINGS):
            verdict, deeper = self._between(theta, slack)
            if verdict != FAILS:
                break
            witness = deeper
        return [witness]

    def witness(self, beta: Array) -> Array | None:
        """A point where the condition fails or is undecided; None if it holds."""
        return next(iter(self._worst(beta)), None)

    def violated(self, x: Array) -> list[ConstraintKey]:
        """The points at which the coefficients ``x`` fail worst; none if they hold."""
        return [tuple(z.tolist()) for z in self._worst(x)] if np.isfinite(x).all() else []

    def name_of(self, key: ConstraintKey) -> str:
        """The condition's name, which is the same at every point."""
        return self.name

    def point_of(self, key: ConstraintKey) -> Array:
        """The key itself."""
        return np.array(key)

    def depths(self, xs: Array, keys: Sequence[ConstraintKey]) -> Array:
        """The smallest eigenvalue of the condition's matrix: draw, key."""
        return smallest_eigenvalue(unpack(self._matrices(xs, self.function.points(np.array(keys)))))

    def tangents(self, x: Array, scale: Array, keys: Sequence[ConstraintKey]) -> list[Wall]:
        """The whole matrix at each key, linearised in ``u`` by central differences.

        Unlike the tangent of one eigenvalue, that serves where several of them bind.
        """
        moves = DIFFERENCE_STEP * scale.T
        values = self._matrices(
            np.vstack([x, x + moves, x - moves]), self.function.points(np.array(keys))
        )
        above, below = np.split(values[1:], 2)
        rows = np.concatenate([values[:1], (above - below) / (2 * DIFFERENCE_STEP)])
        return [Wall(each) for each in np.moveaxis(rows, 0, -1)]

    def normal_function(self, keys: Sequence[ConstraintKey]) -> NormalFunction:
        """A function that gives the inward normal at these points, from a compiled gradient."""
        kind = FIXED_NEGATIVITY if len(self._fixed) else NEGATIVITY if self._negativity else SHARES
        table = watched_table(self.function.points(np.array(keys)), kind)
        # All of a form's conditions have the same settings, so that one routine can serve them.
        carried = getattr(self.function, "fixed_shares", None)
        settings = np.array([*self._model, *(carried.shares[:-1] if carried else self._fixed)])
        return RoutineNormal(Routine(normal_if_outside, settings, table, self.function.to_theta))


@dataclass(frozen=True)
class DemandCondition(Theory, Negativity):
    """Slutsky negativity if ``negativity`` is set, and else that no share is negative."""

    negativity: bool
    shares: tuple[float, ...] = ()  # at which negativity is asked, if not at the system's own

    def at_shares(self, shares: tuple[float, ...]) -> Theory:
        """Negativity at these shares."""
        return DemandCondition(AT_FIXED_SHARES, self.block, True, shares)

    def margins(self, jet: Jet) -> Array:
        """Each share, or the least eigenvalue of minus the Slutsky matrix: draw, point, entry."""
        effects = jet.added if isinstance(jet, JetWithEffects) else 0.0
        demands = Demands(require_demand(jet.function), jet.betas, jet.z, effects=effects)
        if not self.negativity:
            return demands.shares + ROUNDING
        slutsky = demands.slutsky
        if self.shares:
            slopes = slutsky - share_curvature(demands.shares)
            slutsky = slopes + share_curvature(np.array(self.shares))
        # Homogeneity makes the last good's row redundant.
        return smallest_eigenvalue(-slutsky[..., :-1, :-1])[..., None] + ROUNDING

    def own_deciders(self, function: Function, shape: Shape) -> list[Decider] | None:
        """A ``DemandDecider`` on points, lines or a box; None on any other piece."""
        if not isinstance(shape, PointSet | Star | Cuboid):
            return None
        demand = require_demand(function)
        return [DemandDecider(demand, self.name, self.negativity, shape, self.shares)]
