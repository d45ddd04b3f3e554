"""The uncertainty of a frontier that has no draws: the large-sample law around its maximum.

That law is normal, but the likelihood has curved ridges, as of a truncated normal's mean against
its scale. A straight line leaves such a ridge, so the model is never evaluated at normal draws of
its parameters. Each quantity is made linear in them instead, which is the delta method, and gives
the same answer however the parameters are written.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_regularity.base.result_table import NOTE, ResultTable
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.technology import tails_of
from pymc_regularity.estimation.tables import COLUMNS, FROM_CURVATURE, why_no_intervals

Quantity = Callable[[Array], Array]  # from the parameters by draw, to any values by draw
DRAWS = 4_000  # behind an interval that has no formula
STEP = 1e-4  # standard errors, for a central difference


class AroundMaximum(NamedTuple):
    """An estimate of the coefficients and the law's parameters, with its large-sample law."""

    point: Array
    scale: Array  # a square root of its covariance
    cause: str  # why that law does not hold; empty if it does

    def value(self, quantity: Quantity) -> Array:
        """At the maximum."""
        return quantity(self.point[None])[0]

    def slopes(self, quantity: Quantity) -> Array:
        """Along each column of ``scale``, which make the first axis."""
        steps = STEP * self.scale.T
        return (quantity(self.point + steps) - quantity(self.point - steps)) / (2 * STEP)

    def standard_errors(self, quantity: Quantity) -> Array:
        """By the delta method."""
        return np.linalg.norm(self.slopes(quantity), axis=0)

    def normals(self, count: int, rng: np.random.Generator) -> Array:
        """Standard normal draws for ``draws``. Quantities that share them are drawn jointly."""
        return rng.standard_normal((count, self.scale.shape[1]))

    def draws(self, quantity: Quantity, normals: Array) -> Array:
        """Of a quantity's linear approximation, one for each row of ``normals``."""
        return self.value(quantity) + np.tensordot(normals, self.slopes(quantity), axes=1)

    def table(self, quantity: Quantity, index: pd.Index, interval: float) -> pd.DataFrame:
        """``mean``, which is the value at the maximum, with ``sd``, ``lower`` and ``upper``."""
        values = self.value(quantity)
        errors = np.full_like(values, np.nan) if self.cause else self.standard_errors(quantity)
        bounds = values + np.outer(ndtri(tails_of(interval)), errors)
        return self.noted(ResultTable(np.column_stack([values, errors, *bounds]), index, COLUMNS))

    def noted(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table, which now says where its intervals come from, or why it has none."""
        table.attrs["uncertainty"] = FROM_CURVATURE
        if self.cause:
            table.attrs["uncertainty"] = table.attrs[NOTE] = why_no_intervals(self.cause)
        return table
