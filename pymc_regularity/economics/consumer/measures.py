"""The tables of a demand system, for a household or for the total of several.

With shares ``w``, the quantity is ``q_i = w_i x / p_i``. An entity's effects enter the shares
as they do in the equations that were fitted.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import numpy as np

from pymc_regularity.base.former_names import GOOD
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.jet import Jet
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.effects import JetWithEffects
from pymc_regularity.economics.common.measures import (
    QUANTITY,
    Measure,
    Measures,
    Total,
    percent_change,
)
from pymc_regularity.economics.consumer.demands import BaseDemands, IndirectUtility

VARIATIONS = ("compensating_variation", "equivalent_variation")


def demands_of(jet: Jet) -> BaseDemands:
    """What a demand system yields at a jet's points and coefficients."""
    assert isinstance(jet.function, IndirectUtility)
    return jet.function.demands_at(jet.betas, jet.z)


def _read(jet: Jet) -> tuple[BaseDemands, Array, Array]:
    """The system; the shares with any effects; and ``x / p_i``."""
    system = demands_of(jet)
    if isinstance(jet, JetWithEffects):
        system, shares = system.with_effects(jet.added)
    else:
        shares = system.shares
    return system, shares, system.expenditure[:, None] / jet.variables(PRICES)


def _spending(total: Total, jet: Jet) -> tuple[Array, Array]:
    system, shares, _ = _read(jet)
    budgets = system.expenditure[None, :, None]
    return total(shares * budgets), total(budgets)


def _expenditure_responses(total: Total, jet: Jet) -> tuple[Array, Array]:
    """Of ``d q_i / d log x = (w_i + mu_i) x / p_i``, and of the quantities."""
    system, shares, per_share = _read(jet)
    return total(per_share * (shares + system.engel_slopes)), total(per_share * shares)


def _price_responses(compensated: bool, total: Total, jet: Jet) -> tuple[Array, Array]:
    """Of ``d q_i / d log p_j``, and of the quantities.

    By Slutsky's equation, compensating each household adds ``w_j d q_i / d log x``.
    """
    system, shares, per_share = _read(jet)
    quantities = total(per_share * shares)
    responses = system.summed_price_slopes(total, per_share)
    responses -= quantities[..., None] * np.eye(shares.shape[-1])
    if compensated:
        responses += total.outer(per_share * (shares + system.engel_slopes), shares)
    return responses, quantities


def _quantities(total: Total, *jets: Jet) -> list[Array]:
    return [total(shares * per_share) for _, shares, per_share in map(_read, jets)]


def _variations(total: Total, old: Jet, new: Jet) -> tuple[Array, Array]:
    """Of ``e(p1, u0) - x1`` and ``x0 - e(p0, u1)``; and the number of households."""
    before, after = demands_of(old), demands_of(new)
    compensating = after.expenditure_for(before.utility) - after.expenditure
    equivalent = before.expenditure - before.expenditure_for(after.utility)
    return total(np.dstack([compensating, equivalent])), total(np.ones((*old.shape, 1)))


def _total_and_mean(variations: Array, households: Array) -> Array:
    return np.stack([variations, variations / households], axis=-2)


class DemandMeasures(Measures):
    """Each is that of the households' total quantities."""

    @property
    def _goods(self) -> list[str]:
        return self.form.block_labels[PRICES]

    @property
    def _shares(self) -> Measure:
        return Measure("share", {GOOD: self._goods}, _spending)

    def kinds(self) -> dict[str, Measure]:
        matrix = {GOOD: self._goods, "price": self._goods}
        measures = [
            Measure("marshallian", matrix, partial(_price_responses, False)),
            Measure("hicksian", matrix, partial(_price_responses, True)),
            Measure("expenditure", {GOOD: self._goods}, _expenditure_responses),
        ]
        return {each.name: each._replace(divisor=self._shares) for each in measures}

    def why_not(self, kind: str) -> str:
        return ""

    def scenario(self, changed: Collection[str]) -> Measure:
        axes = {QUANTITY: self._goods}
        return Measure("scenario", axes, _quantities, percent_change, self._shares, self._shares)

    def welfare(self, changed: Collection[str], summed: bool) -> Measure:
        if shifted := set(changed) & {*self.form.shifters, *self.form.category_levels}:
            raise ValueError(
                f"Utility cannot be compared across values of {sorted(shifted)}. Change prices."
            )
        measure = Measure("welfare", {QUANTITY: VARIATIONS}, _variations, outcome=self._shares)
        if not summed:
            return measure
        axes = {"statistic": ("total", "mean"), QUANTITY: VARIATIONS}
        return measure._replace(axes=axes, value=_total_and_mean)
