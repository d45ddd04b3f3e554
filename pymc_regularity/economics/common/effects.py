"""An entity's own function: the average entity's, with its fixed effects in the price slopes.

An effect ``e_i`` on a share adds ``e_i log p_i`` to a function in logs, which changes its
curvature too. One on a quantity adds a term that is linear in prices, which does not.
"""

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.jet import Jet
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.equations import Equations


def added_slopes(equations: Equations, effects: Array) -> Array:
    """From each row's effects by equation, what they add to the slope in each price."""
    labels = equations.function.block_labels[PRICES]
    added = np.zeros((len(effects), len(labels)))
    by_derivative = effects / equations.factors(equations.z)
    goods = equations.good_equations
    added[:, : len(goods)] = by_derivative[:, goods]
    if equations.function.in_logs:  # the last share has no equation
        added[:, -1] = -added.sum(axis=1)
    return added


class JetWithEffects(Jet):
    """Right in its derivatives in prices alone. ``added`` has the axes point and price."""

    def __init__(self, average: Jet, added: Array) -> None:
        super().__init__(average.site, average.betas)
        self._average = average
        self.added = added

    def slopes(self, block: str) -> Array:
        return self._average.slopes(block) + (self.added if block == PRICES else 0.0)

    def scaled_hessian(self, block: str) -> Array:
        if self.function.in_logs:
            return super().scaled_hessian(block)
        return self._average.scaled_hessian(block)
