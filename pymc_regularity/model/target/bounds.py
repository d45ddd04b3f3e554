"""Coefficients with a bounded prior, sampled as they are and not through PyMC's transform.

The transform would make every wall nonlinear. Without it the bounds are just two more walls.
"""

from __future__ import annotations

import numpy as np
import pymc as pm

from pymc_regularity.base.types import Graph
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.model.graphs import free_parents
from pymc_regularity.numerics.walls.wall import Wall

_ELEMENTWISE = ("LogTransform", "LogOddsTransform", "IntervalTransform", "Interval")


class Bounded:
    """A random variable whose transform only keeps each entry within bounds.

    ``to_natural`` maps PyMC's transformed value to the variable itself, and ``to_value`` maps back.
    """

    def __init__(self, model: pm.Model, rv: Graph) -> None:
        self.rv = rv
        self.value = model.rvs_to_values[rv]
        self._transform = model.rvs_to_transforms[rv]
        free = self.value.type()
        self.to_natural = Interpreter([free], self._transform.backward(free, *rv.owner.inputs))
        self.to_value = Interpreter([free], self.forward(free))
        self.log_jacobian = Interpreter([self.value], self.log_jacobian_graph())

    @staticmethod
    def find(model: pm.Model, rv: Graph) -> Bounded | None:
        """The ``Bounded`` for ``rv``; None unless it has bounds, and they are fixed."""
        if type(model.rvs_to_transforms[rv]).__name__ not in _ELEMENTWISE:
            return None
        bounded = Bounded(model, rv)
        return None if free_parents(model, [bounded.to_natural.output]) else bounded

    def forward(self, natural: Graph) -> Graph:
        """PyMC's transformed value, as a graph in the variable itself."""
        return self._transform.forward(natural, *self.rv.owner.inputs)

    def log_jacobian_graph(self) -> Graph:
        """The transform's term in the model's log density, as a graph in the transformed value."""
        return self._transform.log_jac_det(self.value, *self.rv.owner.inputs).sum()

    def walls(self, shape: tuple[int, ...], part: slice, dimensions: int) -> list[Wall]:
        """The finite bounds, as walls on a flat vector of which this variable is ``part``."""
        ends = np.sort(
            [np.ravel(self.to_natural(np.full(shape, end))) for end in (-np.inf, np.inf)], axis=0
        )
        return [
            Wall(sign * np.append(-bound, axis)[None])
            for sign, bounds in zip((1, -1), ends, strict=True)
            for bound, axis in zip(bounds, np.eye(dimensions)[part], strict=True)
            if np.isfinite(bound)
        ]
