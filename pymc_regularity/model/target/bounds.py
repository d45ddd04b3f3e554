"""Coefficients with a bounded prior, sampled as they are and not through PyMC's transform.

The transform would bend every wall. Without it the bounds are just two more.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_regularity.base.arrays import Array
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.model.terms.constraint import free_parents, is_claimed

_ELEMENTWISE = ("LogTransform", "LogOddsTransform", "IntervalTransform", "Interval")


class Bounded:
    def __init__(self, model: Any, rv: Any) -> None:
        self.rv, self.value, self._transform = (
            rv,
            model.rvs_to_values[rv],
            model.rvs_to_transforms[rv],
        )
        free = self.value.type()
        self.to_natural = Interpreter([free], self._transform.backward(free, *rv.owner.inputs))
        self.to_value = Interpreter([free], self.forward(free))

    @staticmethod
    def find(model: Any, rv: Any) -> Bounded | None:
        """None unless ``rv`` is behind constrained coefficients, and its bounds are fixed."""
        if not is_claimed(rv) or type(model.rvs_to_transforms[rv]).__name__ not in _ELEMENTWISE:
            return None
        bounded = Bounded(model, rv)
        return None if free_parents(model, bounded.to_natural.output) else bounded

    def forward(self, natural: Any) -> Any:
        return self._transform.forward(natural, *self.rv.owner.inputs)

    def log_jacobian(self) -> Any:
        return self._transform.log_jac_det(self.value, *self.rv.owner.inputs).sum()

    def walls(self, shape: tuple[int, ...], part: slice, dimensions: int) -> list[Array]:
        """The finite bounds, as walls on a flat vector of which this variable is ``part``."""
        ends = np.sort(
            [np.ravel(self.to_natural(np.full(shape, end))) for end in (-np.inf, np.inf)], axis=0
        )
        return [
            sign * np.append(-bound, axis)[None]
            for sign, bounds in zip((1, -1), ends, strict=True)
            for bound, axis in zip(bounds, np.eye(dimensions)[part], strict=True)
            if np.isfinite(bound)
        ]
