"""The rows that each line of a table adds up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import require_present, single_column
from pymc_regularity.base.types import Array

By: TypeAlias = str | Sequence[str] | None


def _key(frame: pd.DataFrame, name: str, owner: str) -> pd.Series:
    if name not in frame and name in frame.index.names:
        column = frame.index.get_level_values(name).to_series(index=frame.index)
    else:
        column = single_column(frame, name, owner)
    require_present(column, owner)
    return column.reset_index(drop=True)


class Groups:
    """A frame's rows by the values of some columns or index levels; with none, all as one group.

    Attributes
    ----------
    codes
        Each row's group.
    labels
        A row for each group, in sorted order, and a column for each name in ``by``.
    weights
        How much each row counts; 1 by default.
    costs
        Each row's observed cost, for a function that has no level of its own.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        by: By,
        owner: str,
        weights: Array | None = None,
        costs: Array | None = None,
    ) -> None:
        if not isinstance(by, str | list | tuple | None):
            raise TypeError("by= takes the name of a column, or a list of names, not their values.")
        names = list(dict.fromkeys([by] if isinstance(by, str) else by or []))
        keys = pd.DataFrame({name: _key(frame, name, owner) for name in names}, range(len(frame)))
        self.codes: Array = np.zeros(len(frame), dtype=np.int64)
        if names:
            self.codes = keys.groupby(names, observed=True).ngroup().to_numpy()
        self._order = np.argsort(self.codes, kind="stable")
        self._bounds = np.r_[0, np.cumsum(np.bincount(self.codes))]
        self.labels = keys.iloc[self._order[self._bounds[:-1]]]
        self.weights = np.ones(len(frame)) if weights is None else weights
        self.costs = costs

    def rows_of(self, groups: slice) -> Array:
        """The positions of the rows of consecutive groups, one group after another."""
        return self._order[self._bounds[groups.start] : self._bounds[groups.stop]]

    def describe(self, chosen: Array) -> str:
        """The groups that a mask picks, for a message."""
        if self.labels.columns.empty:
            return "the rows' total"
        labels = [", ".join(map(str, key)) for key in self.labels[chosen].itertuples(index=False)]
        more = f" and {len(labels) - 8} more" if len(labels) > 8 else ""
        return f"the total of {'; '.join(labels[:8])}{more}"
