"""Counting the periods of a column of times."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import (
    name_rows,
)
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array

OFF_GRID = 0.05  # of a period; a month written as 1975.083 is off by 0.004


class Clock:
    """Turns times into whole periods. One period is the longest step that all times lie on."""

    def __init__(self, times: pd.Series) -> None:
        self.name = times.name
        self.are_dates = pd.api.types.is_datetime64_any_dtype(times)
        # Months differ in length, so dates that are about a month or more apart count in months.
        self._in_months = (
            self.are_dates and not (np.diff(np.unique(times)) < np.timedelta64(27, "D")).any()
        )
        distinct = np.unique(self._numbers(times))
        self.origin = distinct[0]
        steps = np.diff(distinct)
        if not len(steps):
            self.step = 1.0
        elif np.all(steps % 1 == 0):
            self.step = float(np.gcd.reduce(steps.astype(np.int64)))
        else:
            self.step = float(steps.sum() / np.round(steps / steps.min()).sum())

    def _numbers(self, times: pd.Series) -> Array:
        if pd.api.types.is_datetime64_any_dtype(times) != self.are_dates:
            raise DataError(f"Column {self.name!r} must hold dates in all the data or in none.")
        if self._in_months:
            return (12 * times.dt.year + times.dt.month).to_numpy(dtype=float)
        if self.are_dates:
            return times.to_numpy().astype("datetime64[s]").astype(float)
        return times.to_numpy(dtype=float)

    def elapsed(self, times: pd.Series) -> Array:
        """Since the first time: in the column's own units, or for dates in periods."""
        return (self._numbers(times) - self.origin) / (self.step if self.are_dates else 1.0)

    def periods(self, times: pd.Series) -> Array:
        """Whole periods since the first time. Refuses a time that lies between two."""
        exact = (self._numbers(times) - self.origin) / self.step
        if (off := np.abs(exact - exact.round()) > OFF_GRID).any():
            raise DataError(
                f"Column {self.name!r} is not a whole number of periods of {self.step:g} in "
                f"{name_rows(times.index, off)}. Number the periods 1, 2, 3, skipping any gaps."
            )
        return exact.round().astype(np.int64)
