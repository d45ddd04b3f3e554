"""The tables of a cost function, for a row or for the total of several."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.jet import Jet
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.measures import (
    QUANTITY,
    Measure,
    Measures,
    Total,
    percent_change,
    ratio,
    weighted_mean,
)
from pymc_regularity.economics.common.substitution import (
    ELASTICITY_KINDS,
    ElasticityKind,
    elasticities_from,
)
from pymc_regularity.economics.cost.local import (
    FIXED,
    OUTPUTS,
    SHARES_ALONE,
    CostLocal,
    require_level,
)

NEEDS = {
    "returns_to_scale": "it has no output",
    "technical_change": "it has no trend",
    "shadow_price": "it has no fixed inputs",
}


def _scales(total: Total, jet: Jet) -> tuple[Array, Array]:
    """What each row's fitted cost, and its demands, are multiplied by before they are added up.

    Shares alone have an arbitrary level. It is replaced by the observed cost. If there is none,
    each row gets a cost of 1 and its demands are counted at its own prices, as its shares.
    """
    if not getattr(jet.function, "shares_alone", False):
        return np.ones((1, 1, 1)), np.ones((1, 1, 1))
    per_cost = 1 / jet.level[..., None]
    if total.costs is None:
        return per_cost, per_cost * jet.variables(PRICES)
    return (per_cost * total.costs[:, None],) * 2


def _spending(total: Total, jet: Jet) -> tuple[Array, Array]:
    cost = _scales(total, jet)[0] * jet.level[..., None]
    return total(cost * jet.elasticities(PRICES)), total(cost)


def _responses(total: Total, jet: Jet) -> tuple[Array, ...]:
    """Of ``d x_i / d log p_j``, of the demands, and of spending."""
    scale = _scales(total, jet)[1]
    per_share = scale * jet.level[..., None] / jet.variables(PRICES)
    responses = total(per_share[..., None] * jet.curvature(PRICES))
    return responses, total(scale * jet.gradient(PRICES)), *_spending(total, jet)


def _substitution(
    kind: ElasticityKind, responses: Array, demands: Array, spending: Array, cost: Array
) -> Array:
    shares = spending / cost
    return elasticities_from(ratio(responses, demands) * shares[..., None], shares, kind)


def _output_response(total: Total, jet: Jet) -> tuple[Array, Array]:
    """Of the rise in cost when all outputs rise in proportion, and of cost."""
    cost = jet.level[..., None]
    return total(cost * jet.elasticities(OUTPUTS).sum(axis=-1, keepdims=True)), total(cost)


def _scale_terms(total: Total, jet: Jet) -> tuple[Array, Array]:
    """Returns to scale are ``(1 - e_fixed) / e_output``; here both are times cost."""
    fixed = jet.elasticities(FIXED).sum(axis=-1) if jet.function.block_positions[FIXED] else 0.0
    return total((jet.level * (1 - fixed))[..., None]), _output_response(total, jet)[0]


def _demands_and_cost(total: Total, before: Jet, after: Jet) -> list[Array]:
    of_cost, of_demands = _scales(total, before)
    return [
        total(np.dstack([of_demands * jet.gradient(PRICES), of_cost * jet.level[..., None]]))
        for jet in (before, after)
    ]


class CostMeasures(Measures):
    """Each is that of the rows' total demands and total cost."""

    @property
    def _inputs(self) -> list[str]:
        return self.form.block_labels[PRICES]

    @property
    def _shares(self) -> Measure:
        return Measure("share", {"input": self._inputs}, _spending)

    @property
    def _has_level(self) -> bool:
        return not getattr(self.form, "shares_alone", False)

    def kinds(self) -> dict[str, Measure]:
        axes = {"input": self._inputs, "price": self._inputs}
        kinds: dict[str, Measure] = {
            kind: Measure(kind, axes, _responses, partial(_substitution, kind), self._shares)
            for kind in ELASTICITY_KINDS
        }
        if not self._has_level:
            return kinds
        if self.form.block_positions[OUTPUTS]:
            name = "returns_to_scale"
            divisor = Measure("output elasticity", {QUANTITY: ["cost"]}, _output_response)
            kinds[name] = Measure(name, {QUANTITY: [name]}, _scale_terms, divisor=divisor)
        kinds |= self._technical_change(-1.0)
        if fixed := self.form.block_labels[FIXED]:
            kinds["shadow_price"] = weighted_mean(
                "shadow_price", lambda jet: CostLocal(jet).shadow_prices, {"fixed": fixed}
            )
        return kinds

    def why_not(self, kind: str) -> str:
        return SHARES_ALONE if kind in NEEDS and not self._has_level else NEEDS.get(kind, "")

    def scenario(self, changed: Collection[str]) -> Measure:
        if not set(changed) <= set(self.form.columns_of(PRICES)):
            require_level(self.form, "the effect of anything but prices")
        axes = {QUANTITY: [*self._inputs, "cost"]}
        return Measure(
            "scenario", axes, _demands_and_cost, percent_change, self._shares, self._shares
        )
