"""Losses so common that outputs and inputs have probably been mixed up."""

import numpy as np
import pandas as pd

from pymc_regularity.base.types import Array

# Losses alone prove nothing: with a family's own labour costed at a wage, over nine farms in ten
# can make one. So they must be all but universal, or both common and deep.
NEARLY_ALL = 0.98
MOST = 0.8
DEEP = 0.5  # the median row's revenue over its cost


def doubts_of_losses(prices: Array, quantities: pd.DataFrame, outputs: int) -> list[str]:
    """A message if nearly every row makes a loss. The first ``outputs`` columns are outputs."""

    def revenue_and_cost(columns: list[str]) -> tuple[Array, Array]:
        values = prices * quantities[columns].to_numpy()
        return values[:, :outputs].sum(axis=1), values[:, outputs:].sum(axis=1)

    given = list(quantities.columns)
    revenue, cost = revenue_and_cost(given)
    losses = np.mean(revenue < cost)
    if losses < NEARLY_ALL and not (losses >= MOST and np.mean(revenue < DEEP * cost) > 0.5):
        return []
    last_first = given[-outputs:] + given[:-outputs]
    hint = ""
    if np.mean(np.greater(*revenue_and_cost(last_first))) >= MOST:
        hint = f" With quantities={last_first}, most rows would make a profit."
    return [
        f"{losses:.0%} of the rows make a loss, with {given[:outputs]} as outputs and "
        f"{given[outputs:]} as inputs. Check that the outputs come first, in the form's prices and "
        f"in quantities=, and that each price is per unit of its quantity.{hint}"
    ]
