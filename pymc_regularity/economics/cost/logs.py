"""Cost forms that are linear in their coefficients in logs."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.arrays import Array
from pymc_regularity.economics.cost.form import Columns, CostForm, Variables, as_names


def quadratic_names(labels: Sequence[str], pairs: Sequence[tuple[int, int]]) -> list[str]:
    return ["intercept", *map(str, labels), *(f"{labels[i]}:{labels[j]}" for i, j in pairs)]


def quadratic(beta: Any, regressors: Any, pairs: Sequence[tuple[int, int]], count: int) -> Any:
    """An intercept, ``count`` linear terms and the products of ``pairs``; squares are halved."""
    value = beta[0] + (beta[1 : 1 + count] * regressors).sum() if count else beta[0]
    if pairs:
        first, second = np.array(pairs).T
        products = np.where(first == second, 0.5, 1.0) * regressors[first] * regressors[second]
        value += (beta[1 + count :] * products).sum()
    return value


def output_restrictions(form: CostForm, condition: str, constant_returns: bool) -> Array | None:
    """Cost ``y ** e`` rises in its one output if ``e >= 0``, and is convex too if ``e >= 1``."""
    if len(form.outputs) != 1 or not condition.endswith("_output"):
        return None
    if constant_returns:
        return np.zeros((0, 1 + form.n_coefficients))
    row = np.zeros((1, 1 + form.n_coefficients))
    row[0, 1 + form.coefficient_names.index(str(form.outputs[0]))] = 1.0
    row[0, 0] = -1.0 if condition == "convex_output" else 0.0
    return row


class LogForm(CostForm):
    """Log cost as a quadratic in log prices relative to the last, log outputs and the rest.

    The last input's coefficients follow from homogeneity; so do the last output's under
    constant returns.
    """

    constant_returns: bool

    def _set_terms(self, paired: Sequence[str], shifting_shares: Sequence[str]) -> None:
        self._n_outputs = len(self.outputs) - (self.constant_returns and bool(self.outputs))
        free = len(self.inputs) - 1
        others = [*self.outputs[: self._n_outputs], *as_names(self.trend), *self.shifters]
        columns = [*self.input_columns[:free], *others]
        self._pairs = [
            (i, j)
            for i, j in combinations_with_replacement(range(len(columns)), 2)
            if (columns[i] in paired and columns[j] in paired)
            or (i < free and columns[j] in shifting_shares)
        ]
        self._count = len(columns)
        self.coefficient_names = quadratic_names([*self.inputs[:free], *others], self._pairs)

    def log_cost(self, beta: Any, x: Variables) -> Any:
        log_prices = pt.log(x.prices)
        blocks, offset = [log_prices[:-1] - log_prices[-1]], log_prices[-1]
        if self.outputs:
            log_outputs = pt.log(x.outputs)
            if self.constant_returns:
                offset += log_outputs[-1]
                log_outputs = log_outputs[:-1] - log_outputs[-1]
            blocks += [log_outputs] if self._n_outputs else []
        blocks += [x.trend[None]] if self.trend is not None else []
        blocks += [x.shifters] if self.shifters else []
        return offset + quadratic(beta, pt.concatenate(blocks), self._pairs, self._count)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"constant_returns": self.constant_returns}


class Translog(LogForm):
    """Log cost of full second order in log prices, log outputs and the trend.

    ``neutral_trend`` enters the trend as one linear term. Shifters enter as they are, and move
    log cost and the shares.
    """

    global_note = (
        "A translog is regular everywhere only with no second-order terms: use CobbDouglas for "
        "that. For concave_prices alone, the known restriction makes the second-order price "
        "coefficients negative semidefinite. It gives concavity only where the shares are "
        "non-negative, and forces own-price elasticities to be at most the share minus 1."
    )

    def __init__(
        self,
        prices: Columns,
        output: str | Sequence[str] | None = None,
        trend: str | None = None,
        *,
        constant_returns: bool = False,
        neutral_trend: bool = False,
        shifters: Sequence[str] = (),
    ) -> None:
        super().__init__(prices, output, trend, shifters=shifters)
        self.constant_returns, self.neutral_trend = constant_returns, neutral_trend
        time = [] if neutral_trend else as_names(trend)
        self._set_terms([*self.input_columns, *self.outputs, *time], self.shifters)

    def regular_coefficients(self, condition: str) -> Array | None:
        return output_restrictions(self, condition, True) if self.constant_returns else None

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"neutral_trend": self.neutral_trend}


class CobbDouglas(LogForm):
    """Log cost linear in log prices, log outputs, the trend and the shifters."""

    global_note = "Non-negative shares make a Cobb-Douglas regular everywhere, at no further cost."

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
        self._set_terms([], [])

    def regular_coefficients(self, condition: str) -> Array | None:
        return output_restrictions(self, condition, self.constant_returns)
