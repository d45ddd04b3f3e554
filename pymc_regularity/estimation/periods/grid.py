"""Periods of plain numbers, such as years."""

from __future__ import annotations

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.periods.calendars import Unit

LIKELY_YEARS = (1800, 2075)


class Grid:
    """One period is the longest step that all the numbers lie on."""

    def __init__(self, numbers: Array) -> None:
        distinct = np.unique(numbers)
        self.origin = distinct[0]
        self._are_years = LIKELY_YEARS[0] <= distinct[0] and distinct[-1] < LIKELY_YEARS[1]
        steps = np.diff(distinct)
        if not len(steps):
            self.length = 1.0
        elif np.all(steps % 1 == 0):
            self.length = float(np.gcd.reduce(steps.astype(np.int64)))
        else:
            self.length = float(steps.sum() / np.round(steps / steps.min()).sum())

    def periods(self, numbers: Array, entities: Array | None = None) -> Array:
        """Since the first, as floats: a number between two periods has a fraction."""
        return (numbers - self.origin) / self.length

    @property
    def counts_years(self) -> bool:
        """Whether the numbers are whole years of the calendar."""
        return bool(self._are_years and not (self.origin % 1 or self.length % 1))

    def in_words(self, length: float | None = None) -> str:
        """One period, or another ``length``: such as "5 years", or "a step of 5"."""
        length = length or self.length
        if self._are_years and (months := round(12 * length)) and abs(12 * length - months) < 0.02:
            return Unit(months=months).in_words(1)
        return f"a step of {length:.4g}"
