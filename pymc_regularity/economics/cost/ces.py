"""The cost form with one constant elasticity of substitution."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.columns import as_names
from pymc_regularity.base.types import Array, Columns, Graph, Record
from pymc_regularity.economics.cost.ces_index import log_ces_index
from pymc_regularity.economics.cost.form import CostForm, Variables
from pymc_regularity.economics.cost.logs import output_restrictions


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
        """Log cost at one point."""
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
        """Equal weights, ``sigma`` of 0.5, and an elasticity of 1 for each output."""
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
        """Rows ``r`` such that ``r @ [1, *beta] >= 0`` makes a condition hold everywhere.

        Cost always rises in prices, and is concave in them if ``sigma >= 0``.
        """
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
        """The constructor's arguments, as a saved fit holds them."""
        return super().settings() | {"constant_returns": self.constant_returns}
