"""What a demand system is fitted to, whatever its formula."""

from __future__ import annotations

import pandas as pd

from pymc_regularity.base.columns import normalized_shares, read_amounts
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.function import Function
from pymc_regularity.economics.common.accounts import shares_of_total
from pymc_regularity.economics.common.duality import (
    PRICES,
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


class ShareEquations(Equations):
    """The equations for all budget shares but the last."""

    observable = "the shares"
    has_pull_back = True
    terms = None

    def __init__(self, function: Function, frame: pd.DataFrame, named: Observed) -> None:
        columns = named.shares if named.quantities is None else named.quantities
        given_both = named.quantities is not None and named.shares is not None
        if (
            columns is None
            or given_both
            or named.cost is not None
            or named.equations not in (None, "shares")
        ):
            raise ValueError(
                "A demand system is fitted to shares=[...] or to quantities=[...]. Expenditure is "
                "one of its variables, so cost= and equations='cost' are not offered."
            )
        goods = function.block_labels[PRICES]
        require_one_each(columns, goods, "good")
        super().__init__(function, frame, named, [Equation(good, ()) for good in goods[:-1]])
        values = read_amounts(frame, columns, are_shares=named.quantities is None)
        if named.quantities is None:
            self.all_shares = normalized_shares(values, frame.index, f"The shares {list(columns)}")
        else:
            total = function.variables[len(goods)]  # expenditure follows the prices
            self.all_shares = shares_of_total(frame, function.columns_of(PRICES), columns, total)
        self.observed = self.all_shares[:, :-1]

    @property
    def good_equations(self) -> list[int]:
        """All the equations, since each fits a share."""
        return list(range(len(self.parts)))

    def _share_per_unit(self, z: Array) -> Array:
        goods = self.all_shares.shape[1]
        return z[:, :goods] / z[:, [goods]]

    def to_columns(self, values: Array, z: Array) -> dict[str, Array]:
        """The shares or quantities of all the goods that these fitted shares stand for."""
        shares = with_last_share(values)
        if self.named.quantities is None:
            return by_column(self.named.shares, shares)
        return by_column(self.named.quantities, shares / self._share_per_unit(z))

    def warn_of_suspicions(self) -> None:
        """Warn of doubtful column names."""
        warn_of_columns(self)

    def overview(self) -> dict[str, pd.DataFrame]:
        """The table of which column was paired with each price."""
        return pairing_table(self.function, self.named, self.all_shares.mean(axis=0))
