"""Coefficients with a bounded prior, sampled as they are and not through PyMC's transform.

The transform would make every wall nonlinear. Without it the bounds are just two more walls.
But where a density runs to zero or infinity at a bound, trajectories cannot follow it there.
"""

from __future__ import annotations

import numpy as np
import pymc as pm

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.model.graphs import free_parents
from pymc_regularity.numerics.walls.wall import Wall

_ELEMENTWISE = ("LogTransform", "LogOddsTransform", "IntervalTransform", "Interval")
DEPTHS = (15.0, 25.0)  # on the transformed scale, so within 1e-6 and 1e-10 of a bound
SETTLED = 0.1  # a change in the log prior between those, as of x ** 0.01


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

    def has_steep_bound_within(self, model: pm.Model, x: Array, reach: Array) -> bool:
        """Whether the log prior has no limit at a bound near ``x``. A hyperprior hides that."""
        sides = {side: self.to_natural(np.full(x.shape, side * np.inf)) for side in (-1, 1)}
        near = {side: np.abs(bound - x) < reach for side, bound in sides.items()}
        if not np.any(list(near.values())):
            return False
        natural = self.value.type()
        graph = pm.logp(self.rv, natural, warn_rvs=False)
        if free_parents(model, [graph]):
            return False
        log_prior = Interpreter([natural], graph)
        for side, entries in near.items():
            close, closer = (log_prior(self.to_natural(np.full(x.shape, side * t))) for t in DEPTHS)
            if np.any(entries & ~np.isclose(close, closer, rtol=0, atol=SETTLED)):
                return True
        return False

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
