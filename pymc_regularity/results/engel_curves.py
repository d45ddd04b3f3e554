"""The points of a fit's Engel curves."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_regularity.base.columns import as_frame
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Table
from pymc_regularity.economics.common.tabulation import POINTS
from pymc_regularity.economics.consumer.forms import EXPENDITURE, DemandForm
from pymc_regularity.estimation.likelihood import FittedModel

QUANTILES = np.arange(1, 20) / 20 - 1e-12  # so that rounding never picks the next row


def engel_points(
    fitted: FittedModel, at: Table | None, expenditure: ArrayLike | None
) -> pd.DataFrame:
    """One row, repeated at each level of expenditure and indexed by it."""
    form = fitted.form
    if not isinstance(form, DemandForm):
        raise ValueError(
            "Engel curves need a demand system, such as AlmostIdeal, and this fit is not of one."
        )
    [column] = form.columns_of(EXPENDITURE)
    if expenditure is None:
        fitted.center()  # refuses a fit with no data
        name = fitted.sampling_weight_column
        weights = None if name is None else fitted.data[name].to_numpy(dtype=float)
        spent = fitted.data[column].to_numpy(dtype=float)
        expenditure = np.unique(
            np.quantile(spent, QUANTILES, method="inverted_cdf", weights=weights)
        )
    levels = np.atleast_1d(np.asarray(expenditure, dtype=float))
    if levels.ndim != 1 or not len(levels) or not np.all(np.isfinite(levels) & (levels > 0)):
        raise DataError(f"expenditure= takes a list of positive values of {column!r}, not in logs.")
    row = fitted.center() if at is None else as_frame(at, POINTS)
    if len(row) != 1:
        raise DataError(f"at= is one point, but has {len(row)} rows. Pick one, as in data.tail(1).")
    points = row.iloc[[0] * len(levels)].set_axis(pd.Index(levels))
    points[column] = levels
    return points
