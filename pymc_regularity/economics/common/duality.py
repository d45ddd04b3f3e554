"""Equations from Shephard's and Hotelling's lemmas: quantities are slopes in prices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_regularity.base.suspicions import warn_of_logs, warn_of_order, warn_of_swapped_roles
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.function import Function
from pymc_regularity.economics.common.equations import Equation, Equations, Observed

PRICES = "prices"


class DualEquations(Equations):
    """A function in levels fits the quantities; one in logs, its log and all shares but the last.

    Subclasses give the sign of each slope, and the variables that quantities are divided by.
    """

    total_name: str  # what the function is called

    def __init__(
        self,
        function: Function,
        frame: pd.DataFrame,
        named: Observed,
        values: Array,
        signs: Sequence[float],
        per: tuple[int, ...] = (),
    ) -> None:
        """``values`` are each row's prices times its quantities, with their signs."""
        labels = function.block_labels[PRICES]
        prices = function.block_positions[PRICES]
        if function.in_logs:
            parts = [Equation(f"log_{self.total_name}", ())]
            parts += [Equation(label, (j,)) for label, j in zip(labels, prices, strict=True)][:-1]
        else:
            triples = zip(labels, prices, signs, strict=True)
            parts = [Equation(label, (j,), (j, *per), sign) for label, j, sign in triples]
        super().__init__(function, frame, named, parts)
        self.signs = np.array(signs)
        self.observable = "the quantities"
        total = values.sum(axis=1, keepdims=True)
        self.mean_shares = (
            (values / total).mean(axis=0) if np.all(total > 0) else values.sum(axis=0) / total.sum()
        )
        if function.in_logs:
            self.observed = np.hstack([np.log(total), values[:, :-1] / total])
            # From n quantities to the log total and n - 1 shares: prod(p) / total ** n
            self.jacobian_offset = np.log(self.z[:, prices]).sum(axis=1)
            self.jacobian_slopes = -len(prices) * np.eye(len(prices))[0]
        else:
            self.observed = values * self.factors(self.z)
            self.jacobian_offset = -len(prices) * np.log(self.z[:, list(per)]).sum(axis=1)

    def first_guess(self) -> Array:
        """A start for estimation. A function in logs takes it from the observed shares."""
        if not self.function.in_logs:
            return super().first_guess()
        return self.function.guess_from_shares(self.z, with_last_share(self.observed[:, 1:]))

    def to_columns(self, values: Array, z: Array) -> dict[str, Array]:
        """The quantities or shares, and the total, that these fitted values stand for."""
        if self.function.in_logs:
            total = np.exp(values[..., :1])
            shares = with_last_share(values[..., 1:])
            spending = total * shares
        else:
            spending = values / self.factors(z)
            total = spending.sum(axis=-1, keepdims=True)
            shares = spending / total
        if self.named.quantities is None:
            columns = by_column(self.named.shares, shares)
        else:
            prices = z[:, self.function.block_positions[PRICES]]
            columns = by_column(self.named.quantities, self.signs * spending / prices)
        return columns | {self.named.cost or self.total_name: total[..., 0]}

    def warn_of_suspicions(self) -> None:
        """Warn of columns that look like logarithms, or seem to be in the wrong order."""
        warn_of_columns(self)

    def overview(self) -> dict[str, pd.DataFrame]:
        """The table of which column was paired with each price."""
        return pairing_table(self.function, self.named, self.mean_shares)


def with_last_share(shares: Array) -> Array:
    """The shares on the last axis, followed by the one that makes them sum to 1."""
    return np.concatenate([shares, 1 - shares.sum(axis=-1, keepdims=True)], axis=-1)


def by_column(names: Sequence[str] | None, values: Array) -> dict[str, Array]:
    """Each entry of the last axis under its name; nothing if ``names`` is None."""
    return {name: values[..., j] for j, name in enumerate(() if names is None else names)}


def warn_of_columns(equations: Equations) -> None:
    """Warn of names that suggest logarithms, or a wrong pairing with the prices."""
    function, named = equations.function, equations.named
    warn_of_logs([*function.positive, *named.columns], equations.data)
    if named.quantities is not None:
        warn_of_swapped_roles(function.columns_of(PRICES), named.quantities)
    if named.goods:
        warn_of_order(function.columns_of(PRICES), function.block_labels[PRICES], named.goods)


def pairing_table(function: Function, named: Observed, shares: Array) -> dict[str, pd.DataFrame]:
    """Under its title, a table with a row for each price: its column and mean share.

    It is empty if no shares or quantities were named.
    """
    if not named.goods:
        return {}
    columns = {
        "price": function.columns_of(PRICES),
        "share" if named.quantities is None else "quantity": named.goods,
        "mean share": shares,
    }
    return {"Columns, as they were paired": pd.DataFrame(columns, function.block_labels[PRICES])}
