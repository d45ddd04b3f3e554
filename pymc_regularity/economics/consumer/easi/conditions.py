"""An EASI system's conditions at nominal budgets, and how a check decides them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.function import Function
from pymc_regularity.calculus.jet import Jet
from pymc_regularity.economics.common.effects import JetWithEffects
from pymc_regularity.economics.consumer.easi.at_points import RISING, SHARES, PointScreen
from pymc_regularity.economics.consumer.easi.bands import DRAWS_FOR_BAND, band_of_draws, enclose
from pymc_regularity.economics.consumer.easi.function import (
    EasiDemands,
    EasiFunction,
    require_easi,
)
from pymc_regularity.economics.consumer.easi.walls import BandWalls
from pymc_regularity.numerics.linear.stacks import smallest_eigenvalue
from pymc_regularity.numerics.provers.matrices import FAILS, HOLDS, ROUNDING, UNDECIDED
from pymc_regularity.regularity.conditions.decider import Decider
from pymc_regularity.regularity.conditions.theory import Theory
from pymc_regularity.regularity.regions.shapes import ConvexHull, Cuboid, PointSet, Shape, Star

AT_BUDGETS = "at the utility that each budget buys"
IN_BANDS = "over a band of real expenditure that is proved to hold what each budget buys"
# Proofs for one draw alone, in one call. Only a draw that nearly fails needs any.
OWN_PROOFS, MOST_OWN_PROOFS = 40, 400
FINEST, FINE_LINES = 64, 2_000  # limits to the division of lines, and to that times their number


@dataclass(frozen=True)
class EasiCondition(Theory):
    """One of those of ``at_points``. All of them fail where a budget buys no utility."""

    kind: int

    def margins_at(self, demands: EasiDemands) -> Array:
        """The shares, the least eigenvalue of ``-K``, or the slope of log cost in utility."""
        if self.kind == SHARES:
            return demands.shares + ROUNDING
        if self.kind == RISING:
            return demands.cost_slope[..., None]
        # Homogeneity makes the last good's row redundant.
        return smallest_eigenvalue(-demands.slutsky[..., :-1, :-1])[..., None] + ROUNDING

    def margins(self, jet: Jet) -> Array:
        """Those at a jet's points: draw, point, entry."""
        effects = jet.added if isinstance(jet, JetWithEffects) else 0.0
        function = require_easi(jet.function)
        return self.margins_at(EasiDemands(function, jet.betas, jet.z, effects=effects))

    def own_deciders(self, function: Function, shape: Shape) -> list[Decider] | None:
        """For a check, which uses each draw's own utility. A hull gets only a grid."""
        easi = require_easi(function)
        if isinstance(shape, PointSet):
            return [AtBudgets(easi, self, shape.points)]
        if isinstance(shape, ConvexHull):
            return [AtBudgets(easi, self, shape.grid(), exact=False)]
        return [BetweenBudgets(easi, self, shape)] if isinstance(shape, Star | Cuboid) else None


class AtBudgets(Decider):
    """Decides a condition at the points ``nodes``."""

    def __init__(
        self, function: EasiFunction, condition: EasiCondition, nodes: Array, exact: bool = True
    ) -> None:
        self._function = function
        self._condition = condition
        self._screen = PointScreen(function, condition.kind, nodes)
        self.name = condition.name
        self.nodes = nodes
        self.exact = exact
        self.method = f"{'each point' if exact else 'a grid'}, {AT_BUDGETS}"

    def _lowest(self, beta: Array, nodes: Array) -> Array:
        with np.errstate(all="ignore"):
            demands = EasiDemands(self._function, beta, self.nodes[nodes])
            return np.nan_to_num(self._condition.margins_at(demands).min(axis=1), nan=-np.inf)

    def verdict(self, beta: Array) -> int:
        """HOLDS or FAILS. The first doubtful node nearly always fails, and settles it."""
        parts = np.split(self._screen.doubtful(beta), [1])
        fails = any(self._lowest(beta, nodes).min() < 0 for nodes in parts if len(nodes))
        return FAILS if fails else HOLDS

    def verdicts(self, betas: Array) -> Array:
        """The same for each draw."""
        return np.array([self.verdict(beta) for beta in betas], dtype=int)

    def witness(self, beta: Array) -> Array | None:
        """The node with the lowest margin, or None if all of them hold."""
        if not len(doubtful := self._screen.doubtful(beta)):
            return None
        lowest = self._lowest(beta, doubtful)
        return self.nodes[doubtful[lowest.argmin()]] if lowest.min() < 0 else None


class BetweenBudgets(Decider):
    """Decides a condition on lines or a box of the user's own columns.

    It is proved by ``BandWalls`` around the draws' own utilities. Those ask for more than the
    condition, so it fails only if it does at a point of the piece.
    """

    def __init__(
        self, function: EasiFunction, condition: EasiCondition, shape: Star | Cuboid
    ) -> None:
        self._function = function
        self._condition = condition
        self._shape = shape
        self._shared: BandWalls | None = None
        self.name = condition.name
        self.nodes = shape.vertices()
        self._at_nodes = AtBudgets(function, condition, self.nodes)
        bounds = "curvature bounds on each line" if isinstance(shape, Star) else "bounds on the box"
        self.method = f"{bounds}, {IN_BANDS}"

    @cached_property
    def _at_grid(self) -> AtBudgets:
        return AtBudgets(self._function, self._condition, self._shape.grid())

    def _walls(self, betas: Array, shape: Star | Cuboid, fineness: int = 1) -> BandWalls:
        band = partial(band_of_draws, self._function, betas)
        enclosure = enclose(self._function, shape, band, fineness)
        return BandWalls(self._function, {self.name: self._condition.kind}, enclosure)

    def _halves(self, box: Cuboid) -> Iterator[Cuboid]:
        """Across the price or budget that varies most, and so widens the band most."""
        logged = slice(self._function.sizes.goods + 2)
        j = int(np.argmax(box.high[logged] / box.low[logged]))
        middle = box.pinned(j, np.sqrt(box.low[j] * box.high[j]))
        yield from (Cuboid(box.low, middle.high), Cuboid(middle.low, box.high))

    def _search(self, beta: Array) -> tuple[int, Array | None, int]:
        """One draw's verdict on ever finer pieces, a point unless it holds, and the proofs used."""
        pieces, point = [(self._shape, 2)], None
        for used in range(1, OWN_PROOFS + 1):
            shape, fineness = pieces.pop(0)
            if cuts := self._walls(beta[None], shape, fineness).cuts(beta):
                points = np.array([cut.point for cut in cuts])
                point = AtBudgets(self._function, self._condition, points).witness(beta)
                if point is not None:
                    return FAILS, point, used
                point = points[0]
                if isinstance(shape, Cuboid):
                    pieces += [(half, fineness) for half in self._halves(shape)]
                elif fineness * len(self.nodes) < FINE_LINES and fineness < FINEST:
                    pieces.append((shape, 4 * fineness))
                else:
                    break
            if not pieces:
                return HOLDS, None, used
        return UNDECIDED, point, used

    def verdicts(self, betas: Array) -> Array:
        """HOLDS, FAILS or UNDECIDED on the whole piece, for each draw."""
        verdicts = np.where(self._at_nodes.verdicts(betas) == FAILS, FAILS, UNDECIDED)

        def prove(walls: BandWalls, draws: Array) -> None:
            verdicts[draws[walls.verdicts(betas[draws]) == HOLDS]] = HOLDS

        if len(left := np.flatnonzero(verdicts == UNDECIDED)):
            self._shared = self._shared or self._walls(betas[left], self._shape)
            prove(self._shared, left)
        for draw in np.flatnonzero(verdicts == UNDECIDED):
            verdicts[draw] = FAILS if self._at_grid.verdict(betas[draw]) == FAILS else UNDECIDED
        left = np.flatnonzero(verdicts == UNDECIDED)
        for first in range(0, len(left), DRAWS_FOR_BAND):
            batch = left[first : first + DRAWS_FOR_BAND]
            prove(self._walls(betas[batch], self._shape), batch)
        spent = 0
        for draw in np.flatnonzero(verdicts == UNDECIDED):
            if spent < MOST_OWN_PROOFS:
                verdicts[draw], _, used = self._search(betas[draw])
                spent += used
        return verdicts

    def witness(self, beta: Array) -> Array | None:
        """A point where the condition fails or is undecided; None if it holds."""
        point = self._at_nodes.witness(beta)
        point = self._at_grid.witness(beta) if point is None else point
        return self._search(beta)[1] if point is None else point
