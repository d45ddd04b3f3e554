"""The general path: conditions that can only be evaluated, point by point."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.columns import require_columns
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.jet import Jet, Site
from pymc_regularity.numerics.provers.matrices import FAILS, HOLDS
from pymc_regularity.numerics.walls.domain import ConstraintKey, Curved
from pymc_regularity.regularity.conditions.decider import Decider
from pymc_regularity.regularity.conditions.own import Condition
from pymc_regularity.regularity.conditions.shaped import Requirement, ShapedFunction
from pymc_regularity.regularity.regions.shapes import Cuboid, Orthant, PointSet, Shape

KEYS_AT_ONCE = 5  # that join a working set from one irregular point


def ray_variables(function: ShapedFunction) -> list[int]:
    """The positions of the variables in which the function is homogeneous, if any."""
    block = function.homogeneous_in
    return [] if block is None else function.block_positions[block]


def evaluation_set(
    function: ShapedFunction, condition: Requirement, shape: Shape
) -> tuple[Array, str, bool]:
    """The points to evaluate, their description, and whether they decide the whole piece."""
    declared = condition.decided_at if isinstance(condition, Condition) else "grid"
    if isinstance(shape, PointSet):
        return shape.points, "each point", True
    if declared == "vertices" and not isinstance(shape, Orthant):
        return shape.vertices(), "vertices, as declared", True
    if not isinstance(shape, Cuboid):
        return shape.grid(), "a grid", False
    if isinstance(declared, Mapping):
        require_columns(function.variables, list(declared), "the form")
        for name, side in declared.items():
            j = function.variables.index(name)
            shape = shape.pinned(j, (shape.low if side == "low" else shape.high)[j])
        single = bool(np.all(shape.low == shape.high))
        return shape.grid(), f"one {'vertex' if single else 'side'}, as declared", single
    if declared == "grid":
        return shape.grid(), "a grid", bool(np.all(shape.low == shape.high))
    rays = ray_variables(function) or next(iter(function.block_positions.values()))
    faces = shape.faces() if declared == "boundary" else shape.shield(rays)
    points = np.unique(np.vstack([face.grid() for face in faces]), axis=0)
    return points, f"the {declared}, as declared", False


class Pointwise(Decider, Curved):
    """Tests one condition at the fixed points ``nodes``, by its margins.

    As a curved constraint, its key is a pair of indices: a node, and one of the margins there.
    """

    def __init__(
        self,
        function: ShapedFunction,
        condition: Requirement,
        nodes: Array,
        method: str = "",
        exact: bool = False,
    ) -> None:
        self.function = function
        self.condition = condition
        self.name = condition.name
        self.nodes = nodes
        self.method = method
        self.exact = exact
        self._site = Site(function, nodes)
        self._watched: tuple[bytes, Site] | None = None
        # A user's function that cannot be used fails here, before any sampling.
        self._margins(Site(function, nodes[:1]), function.initial_coefficients()[None])

    def _margins(self, site: Site, betas: Array) -> Array:
        return self.function.margins_of(self.condition, Jet(site, betas))

    def lowest(self, betas: Array) -> Array:
        """The smallest margin at each point: draw, point."""
        return self._margins(self._site, betas).min(axis=2)

    def chunks(self, draws: int) -> list[slice]:
        """Slices of the draws that are small enough to evaluate at once."""
        return chunks(draws, len(self.nodes) * len(self.function.variables) ** 2)

    def verdicts(self, betas: Array) -> Array:
        """For each draw, HOLDS if every margin at every node is zero or more, and else FAILS."""
        held = [np.all(self.lowest(betas[part]) >= 0, axis=1) for part in self.chunks(len(betas))]
        return np.where(np.concatenate(held), HOLDS, FAILS)

    def witness(self, beta: Array) -> Array | None:
        """The node with the lowest margin, or None if all of them hold."""
        lowest = self.lowest(beta[None])[0]
        return None if np.all(lowest >= 0) else self.nodes[lowest.argmin()]

    def violated(self, x: Array) -> list[ConstraintKey]:
        """The keys of the few most negative margins at the coefficients ``x``."""
        margins = self._margins(self._site, x[None])[0]
        worst = np.argsort(margins, axis=None)[:KEYS_AT_ONCE]
        return [divmod(int(k), margins.shape[1]) for k in worst if margins.flat[k] < 0]

    def depths(self, xs: Array, keys: Sequence[ConstraintKey]) -> Array:
        """The margins that the keys name: draw, key."""
        nodes, entries = np.array(keys).T
        if self._watched is None or self._watched[0] != nodes.tobytes():
            self._watched = nodes.tobytes(), Site(self.function, self.nodes[nodes])
        return self._margins(self._watched[1], xs)[:, np.arange(len(nodes)), entries]

    def name_of(self, key: ConstraintKey) -> str:
        """The condition's name, which is the same for every key."""
        return self.name

    def point_of(self, key: ConstraintKey) -> Array:
        """The key's node."""
        assert isinstance(key, tuple)
        return self.nodes[key[0]]
