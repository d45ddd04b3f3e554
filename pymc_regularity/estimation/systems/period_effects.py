"""A constant for each period in each equation, as columns that the rows are projected off."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.layout import Layout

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

    def codes_of(self, periods: Array) -> Array:
        """The positions of other rows' periods, or -1 for one that was not fitted."""
        found = np.minimum(np.searchsorted(self.periods, periods), len(self.periods) - 1)
        return np.where(self.periods[found] == periods, found, -1)
