"""Prices times quantities should add up to the total. If they do not, logs may be why."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import normalized_shares, read_columns
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array

ADDS_UP = 0.02  # of the total; logs that were printed to two decimals stay within this


def _logged_columns(frame: pd.DataFrame, groups: Sequence[Sequence[str]]) -> list[str]:
    """Of the prices, quantities and total, those whose antilogs make most rows add up."""
    given = [read_columns(frame, group) for group in groups]
    for base, are_logs in product((np.e, 10.0), product((False, True), repeat=len(groups))):
        with np.errstate(all="ignore"):
            prices, quantities, total = (
                base**values if is_log else values
                for values, is_log in zip(given, are_logs, strict=True)
            )
            gaps = np.abs((prices * quantities / total).sum(axis=1) - 1)
        if np.mean(gaps < ADDS_UP) > 0.9:
            pairs = zip(groups, are_logs, strict=True)
            return [name for group, is_log in pairs if is_log for name in group]
    return []


def shares_of_total(
    frame: pd.DataFrame, prices: Sequence[str], quantities: Sequence[str], total: str
) -> Array:
    """Each good's share of the column ``total``: row, good. Refused unless they sum to 1."""
    spending = read_columns(frame, prices) * read_columns(frame, quantities)
    described = f"Prices times the quantities {list(quantities)}, as shares of {total!r},"
    try:
        return normalized_shares(spending / read_columns(frame, [total]), frame.index, described)
    except DataError:
        if logged := _logged_columns(frame, (prices, quantities, [total])):
            raise DataError(
                f"{described} do not sum to 1, but they do if {logged} hold logarithms. Give "
                "their levels: the form takes any logs itself."
            ) from None
        raise
