"""Flexible profit forms."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.types import Array, Columns, Graph, Record
from pymc_regularity.calculus.function import SHIFTERS, positions_in
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.form import TREND
from pymc_regularity.economics.common.log_quadratic import LogQuadratic
from pymc_regularity.economics.profit.form import ProfitForm
from pymc_regularity.economics.profit.technology import ProfitTechnology
from pymc_regularity.economics.profit.yields import FIXED


def _pairs(positions: Sequence[int]) -> Array:
    return np.array(list(combinations_with_replacement(positions, 2)), dtype=int).reshape(-1, 2)


def _halved_products(z: Graph, pairs: Array) -> Graph:
    first, second = pairs.T
    return np.where(first == second, 0.5, 1.0) * z[first] * z[second]


class LevelProfit(ProfitForm):
    """The base of the profit forms that are linear in their coefficients in levels.

    Its terms are those in prices alone, then each price times each other variable, and then those
    of second order in the fixed inputs and the trend.
    """

    in_logs = False

    def _set_terms(self, second_order_prefixes: Sequence[str]) -> None:
        labels = [label for block in self.block_labels.values() for label in block]
        goods = self.block_labels[PRICES]
        self._price_pairs = _pairs(self.block_positions[PRICES])
        self._other_pairs = _pairs(positions_in(self, [FIXED, TREND]))
        self.coefficient_names = [
            *(f"{labels[i]}:{labels[j]}" for i, j in self._price_pairs),
            *(f"{good}:{other}" for other in labels[len(goods) :] for good in goods),
            *(
                f"{p}{labels[i]}:{labels[j]}"
                for i, j in self._other_pairs
                for p in second_order_prefixes
            ),
        ]

    @abstractmethod
    def _price_terms(self, prices: Graph) -> Graph:
        """The terms in prices alone, one for each pair of prices."""

    @abstractmethod
    def _second_order_factors(self, prices: Graph) -> Graph:
        """The functions of prices that multiply each product of the other variables."""

    def graph(self, beta: Graph, z: Graph) -> Graph:
        """Profit at one point: the sum of each coefficient times its term."""
        count = len(self.block_positions[PRICES])
        prices = z[:count]
        products = _halved_products(z, self._other_pairs)
        terms = [self._price_terms(prices)]
        terms += [prices * z[j] for j in range(count, len(self.variables))]
        terms += [
            self._second_order_factors(prices) * products[k] for k in range(len(self._other_pairs))
        ]
        return (beta * pt.concatenate(terms)).sum()


class NormalizedQuadraticProfit(LevelProfit):
    """Profit ``p'Ap / (2 g) + p'Dz + g z'Gz / 2``, with the price index ``g = w'p``.

    ``z`` holds the fixed inputs and the trend; shifters enter ``p'Dz`` alone. ``A`` includes the
    linear term of Diewert and Wales (1987, 1992). It is convex at all prices if it is at one, so
    ``convex_prices`` costs no flexibility even ``Everywhere()``.

    Parameters
    ----------
    output_prices, input_prices
        Columns, or mappings from labels to columns.
    trend, fixed, shifters
        Columns: a time trend, quantities of fixed inputs, and others that enter as they are.
    weights
        ``w``, up to scale: a positive number for each price, outputs first. The mean quantities
        make a fit free of units.

    Examples
    --------
    >>> pr.NormalizedQuadraticProfit(["p"], ["w"], weights=[2, 1], fixed=["land"]).coefficient_names
    ['p:p', 'p:w', 'w:w', 'p:land', 'w:land', 'land:land']
    """

    saved_name = "NormalizedQuadraticProfit"
    price_free_conditions = ("convex_prices",)
    global_note = (
        "Convexity at one point gives convexity at all prices, at no cost in flexibility: impose "
        "conditions='convex_prices' alone. The restrictions for monotonicity are only sufficient, "
        "and very strong."
    )

    def __init__(
        self,
        output_prices: Columns,
        input_prices: Columns,
        trend: str | None = None,
        *,
        weights: Sequence[float],
        fixed: Sequence[str] = (),
        shifters: Sequence[str] = (),
    ) -> None:
        super().__init__(output_prices, input_prices, trend, fixed, shifters)
        count = len(self.block_positions[PRICES])
        self.weights = [] if isinstance(weights, str) else [float(weight) for weight in weights]
        if len(self.weights) != count or not all(0 < weight < np.inf for weight in self.weights):
            raise ValueError(
                f"weights must be {count} positive numbers, such as the mean quantities with the "
                f"outputs first, not {weights!r}."
            )
        self._set_terms([""])

    def _index(self, prices: Graph) -> Graph:
        return (np.array(self.weights) / sum(self.weights) * prices).sum()

    def _price_terms(self, prices: Graph) -> Graph:
        return _halved_products(prices, self._price_pairs) / self._index(prices)

    def _second_order_factors(self, prices: Graph) -> Graph:
        return self._index(prices)[None]

    def settings(self) -> Record:
        """The constructor's arguments, as a saved fit holds them."""
        return super().settings() | {"weights": self.weights}


class GeneralizedLeontiefProfit(LevelProfit):
    """Profit ``sum_ij b_ij sqrt(p_i p_j) + p'Dz + sum_i p_i z'G_i z / 2``, with ``b`` symmetric.

    ``z`` holds the fixed inputs and the trend; shifters enter ``p'Dz`` alone (Diewert 1973).

    Parameters
    ----------
    output_prices, input_prices
        Columns, or mappings from labels to columns.
    trend, fixed, shifters
        Columns: a time trend, quantities of fixed inputs, and others that enter as they are.

    Examples
    --------
    >>> technology = pr.GeneralizedLeontiefProfit(["p"], ["w"]).bind([3, -1, 0])
    >>> technology.supplies({"p": 4, "w": 1}).item()
    2.5
    """

    saved_name = "GeneralizedLeontiefProfit"
    global_note = (
        "Convexity everywhere needs every cross coefficient to be zero or negative. Supplies then "
        "turn negative at low enough prices, so impose conditions='convex_prices' alone."
    )

    def __init__(
        self,
        output_prices: Columns,
        input_prices: Columns,
        trend: str | None = None,
        *,
        fixed: Sequence[str] = (),
        shifters: Sequence[str] = (),
    ) -> None:
        super().__init__(output_prices, input_prices, trend, fixed, shifters)
        self._set_terms([f"{good}:" for good in self.block_labels[PRICES]])

    def _price_terms(self, prices: Graph) -> Graph:
        return 2 * _halved_products(pt.sqrt(prices), self._price_pairs)

    def _second_order_factors(self, prices: Graph) -> Graph:
        return prices


class TranslogProfit(LogQuadratic[ProfitTechnology], ProfitForm):
    """Translog profit: ``log profit = log p_n + intercept + a'z + z'Bz / 2``.

    ``z`` holds ``log(p_i / p_n)``, the log fixed inputs and the trend; squares are halved. A
    shifter enters as it is, alone and times each log price. Profit must be positive in every row.

    Parameters
    ----------
    output_prices, input_prices
        Columns, or mappings from labels to columns.
    trend, fixed, shifters
        Columns: a time trend, quantities of fixed inputs, and others that enter as they are.

    Examples
    --------
    >>> pr.TranslogProfit(["p"], ["w"]).bind([0, 2, 0]).demands({"p": 1, "w": 1}).item()
    1.0
    """

    saved_name = "TranslogProfit"
    global_note = "A translog is regular everywhere only with no second-order terms. Use a Box."

    def __init__(
        self,
        output_prices: Columns,
        input_prices: Columns,
        trend: str | None = None,
        *,
        fixed: Sequence[str] = (),
        shifters: Sequence[str] = (),
    ) -> None:
        super().__init__(output_prices, input_prices, trend, fixed, shifters)
        prices = self.block_positions[PRICES]
        full = positions_in(self, [PRICES, FIXED, TREND])
        shifting = self.block_positions[SHIFTERS]
        self._set_terms(
            [prices], lambda i, j: (i in full and j in full) or (i in prices and j in shifting)
        )
