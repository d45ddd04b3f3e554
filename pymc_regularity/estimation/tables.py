"""Tables of estimates with their uncertainty."""

import numpy as np
import pandas as pd

from pymc_regularity.base.result_table import ResultTable, add_note
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.technology import tails_of

COLUMNS = ["mean", "sd", "lower", "upper"]
FROM_CURVATURE = "the curvature at the maximum"  # the source of intervals, with no draws


def draw_statistics(draws: Array, interval: float) -> Array:
    """The ``COLUMNS`` for each column of ``draws``. The interval is equal-tailed."""
    bounds = np.quantile(draws, tails_of(interval), axis=0)
    return np.column_stack([draws.mean(axis=0), draws.std(axis=0), *bounds])


def draws_table(draws: Array, index: pd.Index, interval: float) -> pd.DataFrame:
    """A row for each of a draw's values, with the ``COLUMNS``."""
    return ResultTable(draw_statistics(draws.reshape(len(draws), -1), interval), index, COLUMNS)


def why_no_intervals(cause: str) -> str:
    """What a table of a fit with no draws says in place of its intervals."""
    return f"There are no standard errors, as {cause}. Fit with draws for intervals."


def without_intervals(table: pd.DataFrame, cause: str) -> pd.DataFrame:
    """With its ``sd``, ``lower`` and ``upper`` missing, and the reason under it."""
    table = table.assign(**{name: np.nan for name in COLUMNS[1:] if name in table})
    table.attrs["uncertainty"] = why_no_intervals(cause)
    add_note(table, why_no_intervals(cause))
    return table
