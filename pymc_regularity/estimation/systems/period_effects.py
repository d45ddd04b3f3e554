"""A constant for each period in each equation, as columns that the rows are projected off."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_regularity.base.columns import name_rows
from pymc_regularity.base.errors import DataError, DataWarning, warn
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.layout import NEW_ROWS, Layout

SCATTERED = 10  # periods between an entity's rows, and for each row of the longest
REDUNDANT = 1e-10  # of the rows' summed weights; less information than this is rounding


def _require_common_periods(layout: Layout, count: int) -> None:
    """Visits that were not recognised as waves would each get an effect of their own."""
    gaps = layout.gaps[layout.gaps > 0]
    longest = np.bincount(layout.codes).max()
    if len(gaps) and min(np.median(gaps), count / longest) > SCATTERED:
        raise DataError(
            f"Column {layout.time!r} has two readings for effects='two-way'. As it stands, "
            f"{layout.describe_period()}, and there are {count:,} of them. But no entity has over "
            f"{longest:,} rows, so they may be visits within a few waves. Give time= a column that "
            "numbers the waves, years or periods that should have effects."
        )


@dataclass(frozen=True)
class PeriodEffects:
    """The periods' effects are ``contrasts @ b``, for free ``b`` with a row for each contrast.

    They sum to zero over the weighted rows. If some entities share no period with the others, a
    shift between the two groups is left to the entities' effects.
    """

    periods: Array  # the distinct ones, in order
    codes: Array  # each row's position among those
    contrasts: Array  # period, contrast

    @staticmethod
    def of(layout: Layout) -> PeriodEffects:
        """With contrasts that are orthonormal once the entities' means are taken out."""
        periods, codes = np.unique(layout.periods, return_inverse=True)
        _require_common_periods(layout, len(periods))
        cells = csr_array((layout.weights, (layout.codes, codes)))
        masses = cells.sum(axis=0)
        shared = (cells.T @ (cells / cells.sum(axis=1)[:, None])).toarray()
        values, vectors = np.linalg.eigh(np.diag(masses) - shared)
        kept = values > REDUNDANT * masses.sum()
        contrasts = vectors[:, kept] / np.sqrt(values[kept])
        return PeriodEffects(periods, codes, contrasts - np.average(contrasts, 0, masses))

    @property
    def count(self) -> int:
        """The degrees of freedom that they take."""
        return self.contrasts.shape[1]

    @property
    def columns(self) -> Array:
        """Row, contrast."""
        return self.contrasts[self.codes]

    def codes_of(self, layout: Layout, frame: pd.DataFrame) -> Array:
        """The positions of new rows' periods; -1, with a warning, for one that was not fitted."""
        periods = layout.periods_of(frame, NEW_ROWS)
        found = np.minimum(np.searchsorted(self.periods, periods), len(self.periods) - 1)
        if (unknown := self.periods[found] != periods).any():
            warn(
                f"The {layout.time!r} of {name_rows(frame.index, unknown)} of {NEW_ROWS} is not "
                "one that was fitted, so its effect is not known. Those rows get the spread of "
                "the fitted periods' effects, which follows no trend.",
                DataWarning,
            )
        return np.where(unknown, -1, found)
