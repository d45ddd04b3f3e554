"""Forms that are linear in their coefficients in levels."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.arrays import Array, require_within
from pymc_regularity.economics.cost.form import Columns, CostForm, Variables, as_names

MAX_COEFFICIENTS = 2_000


class LevelForm(CostForm):
    """A flexible unit cost function per output, plus the terms of Diewert and Wales (1987).

    Those are each price times 1, ``y t``, ``t``, ``y y`` and ``y t t``. A coefficient is named by
    the factors of its term. ``constant_returns`` keeps the terms that are linear in output.
    """

    def __init__(
        self,
        prices: Columns,
        output: str | Sequence[str] | None = None,
        trend: str | None = None,
        *,
        constant_returns: bool = False,
        shifters: Sequence[str] = (),
    ) -> None:
        super().__init__(prices, output, trend, shifters=shifters)
        self.constant_returns = constant_returns
        self._scales: list[tuple[str, ...]] = [(name,) for name in self.outputs] or [()]
        time = as_names(trend)
        factors: list[tuple[str, ...]] = [()] if self.outputs else []
        factors += [(*scale, t) for scale in self._scales for t in time]
        factors += [(t,) for t in time if self.outputs]
        factors += combinations_with_replacement(self.outputs, 2)
        factors += [(*scale, t, t) for scale in self._scales for t in time]
        factors += [(*scale, name) for name in self.shifters for scale in self._scales]
        if constant_returns and self.outputs:
            factors = [f for f in factors if sum(name in self.outputs for name in f) == 1]
        self._factors = factors
        self.coefficient_names = [
            ":".join(map(str, (label, *others)))
            for labels, groups in ((self._unit_names(), self._scales), (self.inputs, factors))
            for others in groups
            for label in labels
        ]

    def _unit_names(self) -> list[str]:
        raise NotImplementedError

    def _unit_terms(self, prices: Any) -> Any:
        raise NotImplementedError

    def _pairs(self) -> Array:
        return np.array(list(combinations_with_replacement(self.input_positions, 2)))

    def _pair_names(self) -> list[str]:
        return [f"{self.inputs[i]}:{self.inputs[j]}" for i, j in self._pairs()]

    def cost(self, beta: Any, x: Variables) -> Any:
        value = {name: x.outputs[r] for r, name in enumerate(self.outputs)}
        value |= {name: x.shifters[s] for s, name in enumerate(self.shifters)}
        value |= dict.fromkeys(as_names(self.trend), x.trend)
        blocks = [
            math.prod((value[name] for name in others), start=terms)
            for terms, groups in (
                (self._unit_terms(x.prices), self._scales),
                (x.prices, self._factors),
            )
            for others in groups
        ]
        return (beta * pt.concatenate(blocks)).sum()

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"constant_returns": self.constant_returns}


class GeneralizedLeontief(LevelForm):
    """Unit cost ``sum_ij b_ij sqrt(p_i p_j)``, with ``b`` symmetric.

    With output and a trend, this is the form of Diewert and Wales (1987) and Wolff (2013).
    """

    global_note = (
        "Concavity everywhere needs every cross coefficient to be non-negative, so no two inputs "
        "can be complements. For monotonicity, non-negative coefficients are only sufficient."
    )

    def _unit_names(self) -> list[str]:
        return self._pair_names()

    def _unit_terms(self, prices: Any) -> Any:
        first, second = self._pairs().T
        return np.where(first == second, 1.0, 2.0) * pt.sqrt(prices[first] * prices[second])


class AIM(LevelForm):
    """The asymptotically ideal model: every product of prices whose exponents sum to 1.

    Exponents are multiples of ``2 ** -order``. Order 1 spans the generalized Leontief.
    """

    global_note = (
        "Non-negative coefficients make every term regular, so no two inputs can be complements. "
        "Above order 1 that is only sufficient."
    )

    def __init__(
        self,
        prices: Columns,
        output: str | Sequence[str] | None = None,
        trend: str | None = None,
        *,
        order: int = 2,
        constant_returns: bool = False,
        shifters: Sequence[str] = (),
    ) -> None:
        if order != int(order) or order < 1:
            raise ValueError(f"The order of AIM is a whole number from 1 up, not {order!r}.")
        self.order, count = int(order), len(prices)
        parts = 2**self.order
        size = math.comb(parts + count - 1, count - 1)
        require_within(size, MAX_COEFFICIENTS, "coefficients", "Use a lower order.")
        picks = combinations_with_replacement(range(count), parts)
        self._exponents = np.array([np.bincount(pick, minlength=count) for pick in picks]) / parts
        super().__init__(
            prices, output, trend, constant_returns=constant_returns, shifters=shifters
        )

    def _unit_names(self) -> list[str]:
        return [
            ":".join(f"{label}^{a:g}" for label, a in zip(self.inputs, row, strict=True) if a)
            for row in self._exponents
        ]

    def _unit_terms(self, prices: Any) -> Any:
        return (prices**self._exponents).prod(axis=1)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"order": self.order}


class NormalizedQuadratic(LevelForm):
    """Unit cost ``sum_ij a_ij p_i p_j / (2 sum_i w_i p_i)``, with ``a`` symmetric.

    ``weights`` are fixed: ``"equal"``, positive numbers (mean quantities make a fit free of each
    price's units), or, for ``calibrate`` only, ``"shares"``: the benchmark quantities.
    """

    price_free_conditions = ("concave_prices",)
    global_note = (
        "Concavity at one point gives concavity at all prices, at no cost in flexibility. The "
        "restrictions for monotonicity are only sufficient, and limit substitution."
    )

    def __init__(
        self,
        prices: Columns,
        output: str | Sequence[str] | None = None,
        trend: str | None = None,
        *,
        weights: str | Sequence[float] = "equal",
        constant_returns: bool = False,
        shifters: Sequence[str] = (),
    ) -> None:
        super().__init__(
            prices, output, trend, constant_returns=constant_returns, shifters=shifters
        )
        self.weights = weights if isinstance(weights, str) else [float(w) for w in weights]
        if self.weights not in ("equal", "shares") and (
            isinstance(self.weights, str)
            or len(self.weights) != len(self.inputs)
            or not all(0 < weight < np.inf for weight in self.weights)
        ):
            raise ValueError(
                f"weights must be 'equal', 'shares' or {len(self.inputs)} positive numbers, "
                f"not {weights!r}."
            )

    def _unit_names(self) -> list[str]:
        return self._pair_names()

    def _unit_terms(self, prices: Any) -> Any:
        if self.weights == "shares":
            raise ValueError(
                "weights='shares' is settled by calibrate. For anything else give numbers, such "
                "as the mean input quantities."
            )
        weights = np.ones(len(self.inputs)) if self.weights == "equal" else np.array(self.weights)
        first, second = self._pairs().T
        index = (weights / weights.sum() * prices).sum()
        return np.where(first == second, 0.5, 1.0) * prices[first] * prices[second] / index

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"weights": self.weights}
