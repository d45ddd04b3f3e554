"""Linear walls behind which an EASI system is regular at the nominal budgets of a region.

The utility that a budget buys moves with the coefficients, so a condition there is not linear in
them. These three statements are, and together they imply it:

1. The budget lies between the costs of the two ends of a band of utility.
2. Cost rises all the way from the start of the search for utility through that band.
3. The condition holds on the whole band.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.consumer.easi.at_points import RISING, SHARES
from pymc_regularity.economics.consumer.easi.bands import Enclosure, Piece
from pymc_regularity.economics.consumer.easi.families import Families
from pymc_regularity.economics.consumer.easi.function import EasiFunction
from pymc_regularity.numerics.linear.stacks import diagonal_entries
from pymc_regularity.numerics.provers.matrices import HOLDS
from pymc_regularity.numerics.walls.domain import Cut
from pymc_regularity.numerics.walls.wall import Wall
from pymc_regularity.regularity.conditions.decider import Walled
from pymc_regularity.regularity.proofs.boxes import box_provers
from pymc_regularity.regularity.proofs.families import Family
from pymc_regularity.regularity.proofs.provers import Lines, PointProver, Prover, SegmentProver
from pymc_regularity.regularity.regions.shapes import Cuboid, PointSet

RISING_COST = "monotone_utility"
BAND = "utility_band"  # the name of the walls that keep utility in its band
FEW_CONTROLS = 20_000  # cost is quadratic in each price, so it has many; cells take any more


def _provers(family: Family, piece: Piece, most_controls: int | None = None) -> list[Prover]:
    if isinstance(piece, Cuboid):
        return box_provers(family, piece, [], most_controls)
    if isinstance(piece, Lines):
        return [SegmentProver(family, piece)]
    return [PointProver(family, piece.points, "each point")]


def _points_of(piece: Piece) -> Array:
    if isinstance(piece, Cuboid):
        return np.array([piece.low, piece.high])
    return piece.points if isinstance(piece, PointSet) else piece.nodes


class BandWalls(Walled):
    """Of some ``conditions``, by name. FAILS says only that the coefficients are past a wall."""

    name = BAND
    method = "bands of real expenditure"

    def __init__(
        self, function: EasiFunction, conditions: Mapping[str, int], enclosure: Enclosure
    ) -> None:
        self._function = function
        self._conditions = conditions
        self._band, path = enclosure
        self.nodes = _points_of(self._band)[:, :-2]
        self._families = Families(function, np.median(self.nodes, axis=0))
        self._foremost: list[Prover] = []  # the others seldom fail unless one of these does
        self._others: list[Prover] = []
        for name, condition in conditions.items():
            if condition != RISING:
                self._add_controls(name, condition, self._band)
        self._add_controls(RISING_COST, RISING, path)
        for upper in (False, True):
            family = self._families.end_of_band(BAND, upper)
            self._others += _provers(family, self._end_of_band(upper), FEW_CONTROLS)

    def _add_controls(self, name: str, condition: int, piece: Piece) -> None:
        """On a box the first is enough, as its ``a`` runs over the band."""
        degree = 0 if isinstance(piece, Cuboid) else self._families.degree(condition)
        for control in range(degree + 1):
            family = self._families.control(name, condition, control)
            provers = self._foremost if control in (0, degree) else self._others
            provers += _provers(family, piece, FEW_CONTROLS if condition == RISING else None)

    def _end_of_band(self, upper: bool) -> Piece:
        if not isinstance(box := self._band, Cuboid):
            return box
        end = box.high if upper else box.low
        budget, a = self._function.sizes.goods + 1, len(end) - 2
        return box.pinned(budget, end[budget]).pinned(a, end[a])

    def verdicts(self, betas: Array) -> Array:
        """For each draw, the first verdict that is not HOLDS, if there is one."""
        verdicts = np.full(len(betas), HOLDS)
        for prover in self._foremost + self._others:
            if (held := verdicts == HOLDS).any():
                verdicts[held] = prover.verdicts(betas[held])
        return verdicts

    def verdict(self, beta: Array) -> int:
        """The same for one coefficient vector."""
        verdicts = (prover.verdict(beta) for prover in self._foremost + self._others)
        return next((verdict for verdict in verdicts if verdict != HOLDS), HOLDS)

    def _nominal(self, z: Array, beta: Array) -> Array:
        """The point of the region that ``z`` stands for. In a box, its budget is the nearest."""
        point = z[:-2].copy()
        if isinstance(box := self._band, Cuboid):
            budget = self._function.sizes.goods + 1
            with np.errstate(over="ignore"):
                [cost] = self._function.demands_at(beta, point[None]).expenditure_for(z[-2:-1])
            point[budget] = np.clip(cost, box.low[budget], box.high[budget])
        return point

    def _cut(self, family: Family, z: Array, beta: Array) -> Cut:
        wall = family.wall(z)
        if self._conditions.get(family.name) == SHARES:  # the lowest share makes a cheaper wall
            lowest = np.diag(wall.at(beta)).argmin()
            wall = Wall(wall.rows[diagonal_entries(wall.size)[[lowest]]])
        return Cut(family.name, wall, self._nominal(z, beta))

    def cuts(self, beta: Array) -> list[Cut]:
        """Some walls that ``beta`` is past, each with its point in the user's columns."""
        for provers in (self._foremost, self._others):
            found = [(prover.family, prover.witness(beta)) for prover in provers]
            if cuts := [self._cut(family, z, beta) for family, z in found if z is not None]:
                return cuts
        return []
