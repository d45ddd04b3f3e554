"""A cost function's estimating equations: the whole system, the shares alone, or cost alone."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import name_rows, normalized_shares, read_amounts, read_columns
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.suspicions import warn_of_logs
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.function import Function
from pymc_regularity.economics.common.accounts import shares_of_total
from pymc_regularity.economics.common.duality import (
    PRICES,
    DualEquations,
    by_column,
    pairing_table,
    warn_of_columns,
    with_last_share,
)
from pymc_regularity.economics.common.equations import (
    Equation,
    Equations,
    Observed,
    require_one_each,
)
from pymc_regularity.economics.cost.local import OUTPUTS

SHARES, COST, BOTH = "shares", "cost", "both"


def chosen_equations(named: Observed) -> str:
    """``SHARES``, ``COST`` or ``BOTH``: what was asked for, or all that the columns allow."""
    if named.equations not in (None, SHARES, COST):
        raise ValueError(f"equations must be None, 'shares' or 'cost', not {named.equations!r}.")
    has_shares = named.quantities is not None or named.shares is not None
    has_cost = named.quantities is not None or named.cost is not None
    if (named.quantities is not None and named.shares is not None) or not (has_shares or has_cost):
        raise ValueError(
            "Give either quantities=[...], or shares=[...] and cost=, or one of those two alone."
        )
    if named.equations == SHARES and not has_shares:
        raise ValueError("equations='shares' needs shares=[...] or quantities=[...].")
    if named.equations == COST and not has_cost:
        raise ValueError("equations='cost' needs cost= or quantities=[...].")
    return named.equations or (COST if not has_shares else BOTH if has_cost else SHARES)


def _read_cost(frame: pd.DataFrame, named: Observed) -> Array | None:
    return None if named.cost is None else read_columns(frame, [named.cost], [named.cost])


def _cost_and_shares(
    function: Function, frame: pd.DataFrame, named: Observed
) -> tuple[Array, Array]:
    """Cost is 1 where only shares are given."""
    prices = function.read(frame)[:, function.block_positions[PRICES]]
    columns = named.shares if named.quantities is None else named.quantities
    assert columns is not None
    require_one_each(columns, function.block_labels[PRICES], "input")
    values = read_amounts(frame, columns, are_shares=named.quantities is None)
    total = _read_cost(frame, named)
    if named.quantities is None:
        shares = normalized_shares(values, frame.index, f"The shares {list(columns)}")
        return np.ones((len(frame), 1)) if total is None else total, shares
    spending = values * prices
    if (empty := np.count_nonzero(spending, axis=1) == 0).any():
        where = name_rows(frame.index, empty)
        raise DataError(f"All of {list(columns)} are zero in {where}. Drop those rows.")
    if named.cost is None or total is None:
        total = spending.sum(axis=1, keepdims=True)
        return total, spending / total
    return total, shares_of_total(frame, function.columns_of(PRICES), columns, named.cost)


def observed_cost(equations: Equations) -> tuple[Array, Array | None]:
    """Each row's cost, and its inputs' shares if any were named, whether fitted or not."""
    named = equations.named
    if not named.goods:
        return read_columns(equations.data, [str(named.cost)])[:, 0], None
    total, shares = _cost_and_shares(equations.function, equations.data, named)
    return total[:, 0], shares


def _single_output(function: Function) -> tuple[int, ...]:
    """Errors in levels grow with output, so equations are per unit of it if there is just one."""
    outputs = function.block_positions[OUTPUTS]
    return tuple(outputs) if len(outputs) == 1 else ()


class CostSystem(DualEquations):
    """Log cost and the shares, for a form in logs; the input demands, for one in levels."""

    total_name = "cost"

    def __init__(self, function: Function, frame: pd.DataFrame, named: Observed) -> None:
        total, shares = _cost_and_shares(function, frame, named)
        signs = [1.0] * shares.shape[1]
        super().__init__(function, frame, named, total * shares, signs, _single_output(function))


class SharesAlone(Equations):
    """The equations for all cost shares but the last, with none for cost."""

    observable = "the shares"

    def __init__(self, function: Function, frame: pd.DataFrame, named: Observed) -> None:
        shares = _cost_and_shares(function, frame, named)[1]
        pairs = zip(function.block_labels[PRICES], function.block_positions[PRICES], strict=True)
        super().__init__(function, frame, named, [Equation(label, (j,)) for label, j in pairs][:-1])
        self.observed = shares[:, :-1]

    def first_guess(self) -> Array:
        """A start for estimation, from the observed shares."""
        return self.function.guess_from_shares(self.z, with_last_share(self.observed))

    def to_columns(self, values: Array, z: Array) -> dict[str, Array]:
        """The shares of all the inputs that these fitted shares stand for."""
        labels = [f"share of {label}" for label in self.function.block_labels[PRICES]]
        names = labels if self.named.shares is None else self.named.shares
        return by_column(names, with_last_share(values))

    def warn_of_suspicions(self) -> None:
        """Warn of columns that look like logarithms, or seem to be in the wrong order."""
        warn_of_columns(self)

    def overview(self) -> dict[str, pd.DataFrame]:
        """The table of which column was paired with each price."""
        return pairing_table(self.function, self.named, with_last_share(self.observed).mean(axis=0))


class CostAlone(Equations):
    """One equation: for log cost, or in levels for cost (per unit of a single output)."""

    observable = "cost"

    def __init__(self, function: Function, frame: pd.DataFrame, named: Observed) -> None:
        total = _read_cost(frame, named)
        if total is None:
            total = _cost_and_shares(function, frame, named)[0]
        if function.in_logs:
            super().__init__(function, frame, named, [Equation("log_cost", ())])
            self.observed = np.log(total)
            self.jacobian_slopes = -np.ones(1)
        else:
            super().__init__(
                function, frame, named, [Equation("cost", (), _single_output(function))]
            )
            self.observed = total * self.factors(self.z)
            self.jacobian_offset = np.log(self.factors(self.z)[:, 0])

    def to_columns(self, values: Array, z: Array) -> dict[str, Array]:
        """The cost that these fitted values stand for."""
        total = np.exp(values) if self.function.in_logs else values / self.factors(z)
        return {self.named.cost or "cost": total[..., 0]}

    def warn_of_suspicions(self) -> None:
        """Warn of columns whose names suggest that they are already logarithms."""
        warn_of_logs([*self.function.positive, *self.named.columns], self.data)
