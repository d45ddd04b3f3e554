"""An entity's own function: the average entity's, with its fixed effects in the price slopes.

An effect ``e_i`` on a share adds ``e_i log p_i`` to a function in logs, which changes its
curvature too. One on a quantity adds a term that is linear in prices, which does not.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.jet import Jet
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.equations import Equations


def added_slopes(equations: Equations, effects: Array, z: Array | None = None) -> Array:
    """From effects by row and equation, what they add to the slope in each price.

    The rows are at the points ``z``, or else are those of the data. ``effects`` may have draws.
    """
    labels = equations.function.block_labels[PRICES]
    added = np.zeros((*effects.shape[:-1], len(labels)))
    by_derivative = effects / equations.factors(equations.z if z is None else z)
    goods = equations.good_equations
    added[..., : len(goods)] = by_derivative[..., goods]
    if equations.function.in_logs:  # the last share has no equation
        added[..., -1] = -added.sum(axis=-1)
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


class EntityJet(JetWithEffects):
    """An entity's own function: right in its level and all its first derivatives too.

    In logs, the level at the prices ``start`` is the fitted one with the effect on the log total.
    From there it moves with the entity's own shares, as Shephard's lemma requires. In levels, it is
    the value of the entity's own quantities.

    ``effects`` has the axes draw, point and equation.
    """

    def __init__(self, average: Jet, equations: Equations, effects: Array, start: Array) -> None:
        super().__init__(average, added_slopes(equations, effects, average.z))
        self._equations = equations
        self._effects = effects
        self._start = start

    @cached_property
    def value(self) -> Array:
        """The function with the effects, or its logarithm."""
        if not self.function.in_logs:
            return self._average.value + self.added.sum(axis=-1)
        on_total = np.delete(self._effects, self._equations.good_equations, axis=-1).sum(axis=-1)
        moved = np.log(self.variables(PRICES) / self._start)
        return self._average.value + on_total + (self.added * moved).sum(axis=-1)

    def slopes(self, block: str) -> Array:
        slopes = super().slopes(block)
        if self.function.in_logs or block == PRICES:
            return slopes
        # Effects on demands per unit of output add a cost that is in proportion to output.
        if tuple(self.function.block_positions[block]) != self._equations.parts[0].per[1:]:
            return slopes
        added = self.added.sum(axis=-1, keepdims=True)
        return slopes + (added if self.is_log_scaled(block) else added / self.variables(block))


class EntityEffects(NamedTuple):
    """Draws of the effects of the entities that some rows belong to."""

    equations: Equations
    codes: Array  # each row's entity
    values: Array  # draw, entity, equation

    def of_draws(self, draws: slice) -> EntityEffects:
        """Those of some of the draws."""
        return self._replace(values=self.values[draws])

    def added_to(self, jets: Sequence[Jet], rows: Array, draws: slice) -> list[Jet]:
        """The entities' own jets, from the average entity's before and after any change."""
        effects = self.values[draws][:, self.codes[rows]]
        start = jets[0].variables(PRICES)
        return [EntityJet(jet, self.equations, effects, start) for jet in jets]
