"""Forms with constant elasticities of substitution."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_regularity.base.columns import as_names
from pymc_regularity.base.types import Array, Columns, Graph, Record
from pymc_regularity.economics.common.equations import Equations, Observed
from pymc_regularity.economics.cost.calibration.benchmark import Benchmark
from pymc_regularity.economics.cost.calibration.nests import nested_coefficients
from pymc_regularity.economics.cost.form import CostForm, Variables
from pymc_regularity.economics.cost.logs import output_restrictions
from pymc_regularity.economics.cost.technology import NESTED_CES, Technology


def log_ces_index(weights: Graph, log_prices: Graph, sigma: Graph) -> Graph:
    """``log(sum w p ** (1 - sigma)) / (1 - sigma)``, accurate through Cobb-Douglas at 1."""
    rho = 1 - sigma + pt.switch(pt.eq(sigma, 1), 1e-30, 0.0)
    powers = rho * log_prices
    used = weights > 0
    # Any constant may be taken out of the sum; the largest power keeps it from overflowing.
    top = disconnected_grad(pt.switch(used, powers, -np.inf).max())
    lowered = pt.switch(used, powers - top, 0.0)
    shortfall = (weights * pt.expm1(lowered)).sum()
    near_one = shortfall > -0.5
    log_sum = pt.switch(
        near_one,
        pt.log1p(pt.switch(near_one, shortfall, 0.0)),
        pt.log((weights * pt.exp(lowered)).sum()),
    )
    return (top + log_sum) / rho


class CES(CostForm):
    """Unit cost ``(sum_i w_i p_i ** (1 - sigma)) ** (1 / (1 - sigma))``, with weights summing to 1.

    An input's coefficient is the log of its weight relative to the last input's. An intercept,
    log outputs, the trend and the shifters add to log cost.

    Parameters
    ----------
    prices, output, trend, shifters
        Columns, as for ``CostForm``.
    constant_returns
        Make cost proportional to its one output.

    Examples
    --------
    >>> technology = pr.CES(["a", "b"]).bind({"intercept": 0, "a": 0, "sigma": 0.5})
    >>> round(technology.elasticities({"a": 1, "b": 3}, "allen")[0, 0, 1].item(), 6)
    0.5
    """

    saved_name = "CES"
    exact_restrictions = True
    global_note = "A CES is regular everywhere when sigma is non-negative, at no further cost."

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
        if constant_returns and len(self.outputs) > 1:
            raise ValueError("A CES with constant returns takes one output. Give one column.")
        self.constant_returns = constant_returns
        others = [*([] if constant_returns else self.outputs), *as_names(trend), *self.shifters]
        self.coefficient_names = ["intercept", *self.inputs[:-1], "sigma", *map(str, others)]

    def log_cost(self, beta: Graph, x: Variables) -> Graph:
        count = len(self.inputs)
        weights = pt.exp((beta[1:count] * np.eye(count, count - 1)).sum(axis=1))
        value = beta[0] + log_ces_index(weights / weights.sum(), pt.log(x.prices), beta[count])
        others = [pt.log(x.outputs[r]) for r in range(len(self.outputs))]
        if self.constant_returns and others:
            value += others.pop()
        others += [x.trend] if self.trend is not None else []
        others += [x.shifters[s] for s in range(len(self.shifters))]
        return sum((beta[count + 1 + j] * other for j, other in enumerate(others)), start=value)

    def initial_coefficients(self) -> Array:
        starts = {"sigma": 0.5} | dict.fromkeys(self.outputs, 1.0)
        return np.array([starts.get(name, 0.0) for name in self.coefficient_names])

    def guess_from_shares(self, z: Array, shares: Array) -> Array:
        """Least squares on ``log(s_i / s_n) = coefficient_i + (1 - sigma) log(p_i / p_n)``."""
        count = len(self.inputs)
        prices = np.log(z[:, : count - 1] / z[:, [count - 1]])
        floored = np.maximum(shares, 1e-4)
        ratios = np.log(floored[:, :-1] / floored[:, -1:])
        moves = prices - prices.mean(axis=0)
        slope = np.sum(moves * ratios) / max(np.sum(moves**2), 1e-12)
        beta = self.initial_coefficients()
        beta[1:count] = (ratios - slope * prices).mean(axis=0)
        beta[count] = 1 - slope
        return beta

    def regular_coefficients(self, condition: str) -> Array | None:
        rows = np.eye(1 + self.n_coefficients)
        if condition == "monotone_prices":
            return rows[:0]
        if condition == "concave_prices":
            return rows[[1 + len(self.inputs)]]
        first_output = 1 + len(self.inputs)
        if condition == "monotone_output" and not self.constant_returns:
            return rows[1 + first_output :][: len(self.outputs)]
        return output_restrictions(self, condition, None if self.constant_returns else first_output)

    def settings(self) -> Record:
        return super().settings() | {"constant_returns": self.constant_returns}


class NestedCES(CostForm):
    """The nonseparable nested CES of Perroni and Rutherford, in calibrated share form.

    Level ``k`` joins a Leontief nest to all later nests with elasticity ``sigma[k]``. An input
    may enter several nests: ``value[k]:i`` is what nest ``k`` spends on input ``i`` at the
    benchmark prices ``price:i``. The order of the inputs is in those values, so each posterior
    draw can have its own. Cost is proportional to output, if there is one.

    Parameters
    ----------
    prices, output
        Columns, as for ``CostForm``; one output at most.

    Examples
    --------
    >>> nested = pr.NestedCES(["a", "b", "c"]).calibrate([0.5, 0.25, 0.25], allen=0.5)
    >>> nested.check(pr.Everywhere()).proved
    True
    """

    saved_name = NESTED_CES
    exact_restrictions = True
    global_note = "A nested CES with non-negative coefficients is regular everywhere."

    def __init__(self, prices: Columns, output: str | Sequence[str] | None = None) -> None:
        super().__init__(prices, output)
        if len(self.outputs) > 1:
            raise ValueError("A nested CES takes one output at most. Give one column.")
        levels = range(1, len(self.inputs) + 1)
        self.coefficient_names = [
            *(f"price:{label}" for label in self.inputs),
            *(f"value[{level}]:{label}" for level in levels for label in self.inputs),
            *(f"sigma[{level}]" for level in levels[:-1]),
        ]

    def log_cost(self, beta: Graph, x: Variables) -> Graph:
        count = len(self.inputs)
        relative = x.prices / beta[:count]
        index = None
        spent = 0.0
        for level in reversed(range(count)):
            values = beta[count * (level + 1) : count * (level + 2)]
            total = values.sum()
            # An empty nest has no weight; any finite index serves for it.
            empty = pt.eq(total, 0)
            nest = pt.log(((values * relative).sum() + empty) / (total + empty))
            spent = spent + total
            if index is None:
                index = nest
                continue
            share = total / (spent + pt.eq(spent, 0))
            first = np.array([1.0, 0.0])
            index = log_ces_index(
                share * first + (1 - share) * (1 - first),
                nest * first + index * (1 - first),
                beta[count * (count + 1) + level],
            )
        return pt.log(spent) + index + (pt.log(x.outputs[0]) if self.outputs else 0.0)

    def regular_coefficients(self, condition: str) -> Array | None:
        return np.eye(1 + self.n_coefficients)[1:]

    def system_equations(self, frame: pd.DataFrame, named: Observed) -> Equations:
        raise ValueError(
            "Data cannot identify the nests of a NestedCES. Fit a flexible form, then call "
            "to_nested_ces on its mode or posterior."
        )

    def _matching(self, benchmark: Benchmark) -> Technology:
        return self.bind(nested_coefficients(benchmark))

    def settings(self) -> Record:
        settings = super().settings()
        return {key: settings[key] for key in ("prices", "output")}
