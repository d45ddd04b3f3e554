"""A system's predictions for new rows, with the noise included."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.result_table import ResultTable
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.estimation.layout import NEW_ROWS, NewRows
from pymc_regularity.estimation.likelihood import BETA, Draws
from pymc_regularity.estimation.tables import COLUMNS, draw_statistics

# Each draw goes back to the data for its covariance, so large data get fewer, but never under this.
FEWEST_DRAWS = 500
MOST_RESIDUALS = 20_000_000
ROWS_AT_ONCE_VALUES = 10  # times the usual chunk, as each chunk repeats that work


def predict(
    equations: Equations,
    draws: Draws,
    frame: pd.DataFrame,
    locate: Callable[[pd.DataFrame, str], NewRows],
    forecast: Callable[[Array, Mapping[str, Array], NewRows], Array],
    interval: float,
) -> pd.DataFrame:
    """The user's columns at the rows of ``frame``, by ``point`` and ``column``.

    ``locate`` finds the rows' entities and weights. ``forecast`` draws their errors, from the
    data's residuals and the parameters of one draw.
    """
    z = equations.function.read(frame, NEW_ROWS)
    located = locate(frame, NEW_ROWS)
    available = len(draws[BETA])
    count = min(available, max(FEWEST_DRAWS, MOST_RESIDUALS // equations.observed.size))
    chosen = np.linspace(0, available - 1, count).astype(int)
    betas = draws[BETA][chosen]
    blocks = []
    for part in with_progress(
        chunks(len(z), count // ROWS_AT_ONCE_VALUES * len(equations.names)), "Predicting"
    ):
        new = NewRows(*(field[part] for field in located))
        values = equations.fitted(betas, z[part])
        for block in chunks(count, equations.observed.size):
            residuals = equations.observed - equations.fitted(betas[block], equations.z)
            for position, errors in enumerate(residuals, block.start):
                draw = {name: each[chosen[position]] for name, each in draws.items()}
                values[position] += forecast(errors, draw, new)
        columns = equations.to_columns(values, z[part])
        blocks.append(
            draw_statistics(np.dstack(list(columns.values())).reshape(count, -1), interval)
        )
    index = pd.MultiIndex.from_product(
        [frame.index.to_flat_index(), list(columns)], names=["point", "column"]
    )
    return ResultTable(np.vstack(blocks), index, COLUMNS)
