"""A constant for each period in each equation, as columns that the rows are projected off."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_regularity.base.columns import name_rows
from pymc_regularity.base.errors import DataWarning, warn
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.layout import NEW_ROWS, Layout

REDUNDANT = 1e-10  # of the rows' summed weights; less information than this is rounding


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
