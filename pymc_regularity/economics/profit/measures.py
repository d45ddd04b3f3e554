"""The tables of a profit function, for a row or for the total of several."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.jet import Jet
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.form import Form
from pymc_regularity.economics.common.measures import (
    QUANTITY,
    Measure,
    Measures,
    Total,
    percent_change,
    weighted_mean,
)
from pymc_regularity.economics.profit.yields import FIXED

TURNOVER = "share in turnover"


def turnover_shares(values: Array, outputs: int) -> Array:
    """Of the value of all that is sold and bought: each good's, and then the size of profit.

    ``values`` are prices times netputs, of which the first ``outputs`` are sold.
    """
    signed = values * np.where(np.arange(values.shape[-1]) < outputs, 1.0, -1.0)
    parts = [signed, np.abs(values.sum(axis=-1, keepdims=True))]
    return np.concatenate(parts, axis=-1) / np.abs(values).sum(axis=-1, keepdims=True)


def _values(jet: Jet, block: str = PRICES) -> Array:
    return jet.gradient(block) * jet.variables(block)


def _responses(total: Total, jet: Jet) -> tuple[Array, Array]:
    """Of ``d q_i / d log p_j``, and of the netputs."""
    responses = jet.hessian(PRICES) * jet.variables(PRICES)[:, None, :]
    return total(responses), total(jet.gradient(PRICES))


def _netputs_and_profit(total: Total, before: Jet, after: Jet) -> list[Array]:
    return [total(np.dstack([jet.gradient(PRICES), jet.level])) for jet in (before, after)]


def _changes(before: Array, after: Array) -> Array:
    changes = percent_change(before, after)
    changes[..., -1] *= np.sign(before[..., -1])  # a smaller loss is a rise
    return changes


class ProfitMeasures(Measures):
    """Each is that of the rows' total supplies, demands and profit."""

    def __init__(self, form: Form[object], outputs: int) -> None:
        super().__init__(form)
        self._outputs = outputs
        self._goods = form.block_labels[PRICES]

    def _turnover(self, part: slice) -> Measure:
        return Measure(
            TURNOVER,
            {QUANTITY: [*self._goods, "profit"][part]},
            lambda total, jet: [total(_values(jet))],
            lambda values: turnover_shares(values, self._outputs)[..., part],
        )

    def _scale_terms(self, total: Total, jet: Jet) -> tuple[Array, Array]:
        """Returns to scale are cost over revenue, with the fixed inputs at their shadow prices.

        At the optimum each input's price is the value of its marginal product, so that ratio is
        the sum of the output elasticities.
        """
        sold, bought = np.split(_values(jet), [self._outputs], axis=-1)
        cost = -bought.sum(axis=-1, keepdims=True)
        if self.form.block_positions[FIXED]:
            cost = cost + _values(jet, FIXED).sum(axis=-1, keepdims=True)
        return total(cost), total(sold.sum(axis=-1, keepdims=True))

    def kinds(self) -> dict[str, Measure]:
        axes = {"input": self._goods, "price": self._goods}
        scale = "returns_to_scale"
        kinds = {
            "price": Measure("price", axes, _responses, divisor=self._turnover(slice(-1))),
            scale: Measure(
                scale,
                {QUANTITY: [scale]},
                self._scale_terms,
                divisor=self._turnover(slice(self._outputs)),
            ),
        }
        for name, measure in self._technical_change(1.0).items():
            kinds[name] = measure._replace(divisor=self._turnover(slice(-1, None)))
        if fixed := self.form.block_labels[FIXED]:
            kinds["shadow_price"] = weighted_mean(
                "shadow_price", lambda jet: jet.gradient(FIXED), {"fixed": fixed}
            )
        return kinds

    def why_not(self, kind: str) -> str:
        return "it has no fixed inputs" if kind == "shadow_price" else super().why_not(kind)

    def scenario(self, changed: Collection[str]) -> Measure:
        shares = self._turnover(slice(None))
        return Measure("scenario", shares.axes, _netputs_and_profit, _changes, shares, shares)
