"""A frontier's predictions at its maximum, for a fit with no draws."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.result_table import ResultTable
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.technology import tails_of
from pymc_regularity.estimation.frontiers.around_maximum import DRAWS, AroundMaximum
from pymc_regularity.estimation.tables import COLUMNS, draw_statistics


class NewErrors(NamedTuple):
    """The errors of rows to predict. Each function takes some of the rows, and parameters by draw.

    Both give values by draw and row, or by draw alone in one column if all rows have the same.
    """

    around: AroundMaximum
    moments: Callable[[slice, Array], tuple[Array, Array]]  # the mean and the standard deviation
    draw: Callable[[slice, Array, np.random.Generator], Array]


def predict_at_maximum(
    errors: NewErrors,
    offset: Array,
    matrix: Array,
    index: pd.Index,
    fitted_rows: int,
    interval: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The response at rows whose frontier is ``offset + matrix @ beta``.

    An error keeps the shape that it has at the maximum. The response's mean and the log of its
    spread are drawn from their large-sample law: the data fix those two well, even where they can
    hardly tell noise from inefficiency.
    """
    tails_of(interval)
    around = errors.around
    count = matrix.shape[1]
    # As in least squares, a maximum's spread is too small by what the coefficients have fitted.
    widening = np.sqrt(fitted_rows / (fitted_rows - count))

    def mean_and_log_spread(part: slice, vectors: Array) -> Array:
        mean, spread = errors.moments(part, vectors)
        frontier = offset[part] + vectors[:, :count] @ matrix[part].T
        return np.stack(np.broadcast_arrays(frontier + mean, np.log(spread)), axis=1)

    values = np.full((len(index), len(COLUMNS)), np.nan)
    normals = around.normals(DRAWS, rng)
    for part in chunks(len(index), DRAWS):
        quantity = partial(mean_and_log_spread, part)
        if not around.cause:
            mean, spread = errors.moments(part, around.point[None])
            drawn = errors.draw(part, np.tile(around.point, (DRAWS, 1)), rng)
            means, log_spreads = around.draws(quantity, normals).swapaxes(0, 1)
            responses = means + widening * np.exp(log_spreads) * (drawn - mean) / spread
            values[part] = draw_statistics(responses, interval)
        values[part, 0] = around.value(quantity)[0]
    table = ResultTable(values, index, COLUMNS)
    table["frontier"] = offset + matrix @ around.point[:count]
    return around.noted(table)
