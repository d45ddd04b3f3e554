"""Forms that are linear in their coefficients in levels."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Literal

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.arrays import require_count, require_within
from pymc_regularity.base.columns import as_names
from pymc_regularity.base.errors import DataWarning, warn
from pymc_regularity.base.types import Array, Columns, Graph, Record
from pymc_regularity.economics.cost.calibration.benchmark import Benchmark
from pymc_regularity.economics.cost.form import CostForm, Variables
from pymc_regularity.economics.cost.local import FIXED
from pymc_regularity.economics.cost.technology import Technology

MAX_COEFFICIENTS = 2_000
UNEVEN_INDEX = 50.0  # the ratio of two weighted prices at which one hardly counts in their sum


class LevelForm(CostForm):
    """A flexible unit cost function per output, plus the terms of Diewert and Wales (1987).

    Those are each price times 1, ``y t``, ``t``, ``y y`` and ``y t t``. A coefficient is named by
    the factors of its term. Fixed inputs add each price times ``k``, ``k t``, ``k y`` and ``k k``.
    ``constant_returns`` keeps the terms of degree one in outputs and fixed inputs, with ``k k / y``
    for ``k k``.
    """

    def __init__(
        self,
        prices: Columns,
        output: str | Sequence[str] | None = None,
        trend: str | None = None,
        *,
        constant_returns: bool = False,
        fixed: Sequence[str] = (),
        shifters: Sequence[str] = (),
    ) -> None:
        super().__init__(prices, output, trend, fixed=fixed, shifters=shifters)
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
        self._factors = factors + self._fixed_factors()
        self.coefficient_names = [
            ":".join(map(str, (label, *others)))
            for labels, groups in ((self._unit_names(), self._scales), (self.inputs, self._factors))
            for others in groups
            for label in labels
        ]

    def _fixed_factors(self) -> list[tuple[str, ...]]:
        fixed = self.columns_of(FIXED)
        squares = list(combinations_with_replacement(fixed, 2))
        factors = [(k, *time) for time in [(), *zip(as_names(self.trend))] for k in fixed]
        if not (self.constant_returns and self.outputs and fixed):
            return [*factors, *((y, k) for y in self.outputs for k in fixed), *squares]
        if len(self.outputs) > 1:
            raise ValueError("Constant returns with fixed inputs take one output. Give one column.")
        return [*factors, *((*square, f"1/{self.outputs[0]}") for square in squares)]

    @abstractmethod
    def _unit_names(self) -> list[str]:
        """The name of each term of the unit cost function."""

    @abstractmethod
    def _unit_terms(self, prices: Graph) -> Graph:
        """The unit cost function's terms at one vector of prices, without coefficients."""

    def _pairs(self) -> Array:
        return np.array(list(combinations_with_replacement(self.input_positions, 2)))

    def _pair_names(self) -> list[str]:
        return [f"{self.inputs[i]}:{self.inputs[j]}" for i, j in self._pairs()]

    def cost(self, beta: Graph, x: Variables) -> Graph:
        """Cost at one point: the sum of each coefficient times its term."""
        value = {name: x.outputs[r] for r, name in enumerate(self.outputs)}
        value |= {name: x.shifters[s] for s, name in enumerate(self.shifters)}
        value |= {name: x.fixed[k] for k, name in enumerate(self.columns_of(FIXED))}
        value |= {f"1/{name}": 1 / x.outputs[r] for r, name in enumerate(self.outputs)}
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

    def settings(self) -> Record:
        """The constructor's arguments, as a saved fit holds them."""
        return super().settings() | {"constant_returns": self.constant_returns}


class GeneralizedLeontief(LevelForm):
    """Unit cost ``sum_ij b_ij sqrt(p_i p_j)``, with ``b`` symmetric.

    With output ``y`` and a trend ``t``, cost is ``y`` times that, plus each price times its own
    coefficients on ``1``, ``y t``, ``t``, ``y y`` and ``y t t`` (Diewert and Wales 1987; Wolff
    2013). A fixed input ``k`` adds ``k``, ``k t``, ``y k`` and ``k k``. A coefficient is named by
    the factors of its term, as in ``"pK:pL:y"``.

    Parameters
    ----------
    prices, output, trend, fixed, shifters
        Columns, as for ``CostForm``.
    constant_returns
        Keep only the terms of degree one in the outputs and fixed inputs.

    Examples
    --------
    >>> pr.GeneralizedLeontief(["pK", "pL"], "y", constant_returns=True).coefficient_names
    ['pK:pK:y', 'pK:pL:y', 'pL:pL:y']
    """

    saved_name = "GeneralizedLeontief"
    global_note = (
        "Concavity everywhere needs every cross coefficient to be non-negative, so no two inputs "
        "can be complements. For monotonicity, non-negative coefficients are only sufficient."
    )

    def _unit_names(self) -> list[str]:
        return self._pair_names()

    def _unit_terms(self, prices: Graph) -> Graph:
        first, second = self._pairs().T
        return np.where(first == second, 1.0, 2.0) * pt.sqrt(prices[first] * prices[second])


class AIM(LevelForm):
    """The asymptotically ideal model: every product of prices whose exponents sum to 1.

    Unit cost is ``sum_e b_e prod_i p_i ** e_i``, with exponents that are multiples of
    ``2 ** -order`` (Barnett, Geweke and Wolfe 1991). Order 1 spans the generalized Leontief, whose
    terms in output, the trend and fixed inputs it shares.

    Parameters
    ----------
    prices, output, trend, fixed, shifters
        Columns, as for ``CostForm``.
    order
        A whole number from 1 up.
    constant_returns
        Keep only the terms of degree one in the outputs and fixed inputs.

    Examples
    --------
    >>> pr.AIM(["a", "b"], order=1).coefficient_names
    ['a^1', 'a^0.5:b^0.5', 'b^1']
    """

    saved_name = "AIM"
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
        fixed: Sequence[str] = (),
        shifters: Sequence[str] = (),
    ) -> None:
        require_count("The order of AIM", order)
        self.order = int(order)
        count = len(prices)
        # Two prices have 2 ** order + 1 terms, so a high order is refused before it is a power.
        parts = 2 ** min(self.order, 64)
        others = min(max(count - 1, 1), MAX_COEFFICIENTS)
        size = math.comb(parts + others, others)
        require_within(size, MAX_COEFFICIENTS, "coefficients", "Use a lower order.")
        picks = combinations_with_replacement(range(count), parts)
        self._exponents = np.array([np.bincount(pick, minlength=count) for pick in picks]) / parts
        super().__init__(
            prices, output, trend, constant_returns=constant_returns, fixed=fixed, shifters=shifters
        )

    def _unit_names(self) -> list[str]:
        return [
            ":".join(f"{label}^{a:g}" for label, a in zip(self.inputs, row, strict=True) if a)
            for row in self._exponents
        ]

    def _unit_terms(self, prices: Graph) -> Graph:
        return (prices**self._exponents).prod(axis=1)

    def settings(self) -> Record:
        """The constructor's arguments, as a saved fit holds them."""
        return super().settings() | {"order": self.order}


class NormalizedQuadratic(LevelForm):
    """Unit cost ``sum_ij a_ij p_i p_j / (2 sum_i w_i p_i)``, with ``a`` symmetric.

    It is concave at all prices if it is at one (Diewert and Wales 1987). Output, the trend and
    fixed inputs enter as in ``GeneralizedLeontief``.

    Parameters
    ----------
    prices, output, trend, fixed, shifters
        Columns, as for ``CostForm``.
    weights
        ``w``, up to scale: ``"equal"``, or positive numbers. Mean quantities make a fit free of
        each price's units. For ``calibrate`` only, ``"shares"`` takes the benchmark quantities.
    constant_returns
        Keep only the terms of degree one in the outputs and fixed inputs.

    Examples
    --------
    >>> pr.NormalizedQuadratic(["a", "b"]).bind([1, 1, 1]).cost({"a": 1, "b": 3}).item()
    4.0
    """

    saved_name = "NormalizedQuadratic"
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
        weights: Literal["equal", "shares"] | Sequence[float] = "equal",
        constant_returns: bool = False,
        fixed: Sequence[str] = (),
        shifters: Sequence[str] = (),
    ) -> None:
        super().__init__(
            prices, output, trend, constant_returns=constant_returns, fixed=fixed, shifters=shifters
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

    def _unit_terms(self, prices: Graph) -> Graph:
        if self.weights == "shares":
            raise ValueError(
                "weights='shares' is settled by calibrate. For anything else give numbers, such "
                "as the mean input quantities."
            )
        weights = np.ones(len(self.inputs)) if self.weights == "equal" else np.array(self.weights)
        first, second = self._pairs().T
        index = (weights / weights.sum() * prices).sum()
        return np.where(first == second, 0.5, 1.0) * prices[first] * prices[second] / index

    def warn_of_data(self, z: Array) -> None:
        """Warn if, with equal weights, one price's units make it dominate the index."""
        prices = z[:, self.input_positions].mean(axis=0)
        if self.weights == "equal" and prices.max() > UNEVEN_INDEX * prices.min():
            warn(
                f"With equal weights, {self.input_columns[prices.argmax()]!r} dominates the price "
                f"index: it is {prices.max() / prices.min():,.0f} times "
                f"{self.input_columns[prices.argmin()]!r}. The elasticities then depend on the "
                "prices' units. Give the mean quantities as weights=.",
                DataWarning,
            )

    def _matching(self, benchmark: Benchmark) -> Technology:
        if self.weights != "shares":
            return super()._matching(benchmark)
        weights = (benchmark.shares[0] / benchmark.prices).tolist()
        return self.from_settings(self.settings() | {"weights": weights})._matching(benchmark)

    def settings(self) -> Record:
        """The constructor's arguments, as a saved fit holds them."""
        return super().settings() | {"weights": self.weights}
