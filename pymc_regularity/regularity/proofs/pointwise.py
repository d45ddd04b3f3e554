"""The general path: conditions that can only be evaluated, point by point."""

from collections.abc import Mapping

import numpy as np

from pymc_regularity.base.arrays import Array, chunks
from pymc_regularity.base.columns import require_columns
from pymc_regularity.economics.cost.form import Form
from pymc_regularity.economics.cost.local import Local, Site
from pymc_regularity.regularity.conditions.own import Condition
from pymc_regularity.regularity.regions.shapes import Cuboid, Orthant, PointSet, Shape


def evaluation_set(form: Form, condition: Condition, shape: Shape) -> tuple[Array, str, bool]:
    """The points to evaluate, their description, and whether they decide the whole piece."""
    declared = condition.decided_at
    if isinstance(shape, PointSet):
        return shape.points, "each point", True
    if declared == "vertices" and not isinstance(shape, Orthant):
        return shape.vertices(), "vertices, as declared", True
    if not isinstance(shape, Cuboid):
        return shape.grid(), "a grid", False
    if isinstance(declared, Mapping):
        require_columns(form.variables, list(declared), "the form")
        for name, side in declared.items():
            j = form.variables.index(name)
            shape = shape.pinned(j, (shape.low if side == "low" else shape.high)[j])
        single = bool(np.all(shape.low == shape.high))
        return shape.grid(), f"one {'vertex' if single else 'side'}, as declared", single
    if declared == "grid":
        return shape.grid(), "a grid", bool(np.all(shape.low == shape.high))
    faces = shape.faces() if declared == "boundary" else shape.shield(form.input_positions)
    points = np.unique(np.vstack([face.grid() for face in faces]), axis=0)
    return points, f"the {declared}, as declared", False


class Pointwise:
    """One condition at fixed points."""

    def __init__(
        self, form: Form, condition: Condition, nodes: Array, method: str = "", exact: bool = False
    ) -> None:
        self.condition, self.nodes, self.method, self.exact = condition, nodes, method, exact
        self._site = Site(form, nodes)
        probe = Local(Site(form, nodes[:1]), form.initial_coefficients()[None])
        self._per_point = condition.margins(probe).shape[2]

    def margins(self, betas: Array, chosen: Array | None = None) -> Array:
        """Every entry at every point, or the chosen ones of those: draw, margin."""
        if chosen is None:
            return self.condition.margins(Local(self._site, betas)).reshape(len(betas), -1)
        points, entries = np.divmod(chosen, self._per_point)
        local = Local(Site(self._site.form, self.nodes[points]), betas)
        return self.condition.margins(local)[:, np.arange(len(chosen)), entries]

    def chunks(self, draws: int) -> list[slice]:
        return chunks(draws, len(self.nodes) * len(self._site.form.inputs) ** 2)

    def lowest(self, betas: Array) -> Array:
        """The smallest margin at each point: draw, point."""
        return self.condition.margins(Local(self._site, betas)).min(axis=2)
