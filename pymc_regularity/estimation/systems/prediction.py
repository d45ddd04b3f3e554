"""Predictions for new rows, with the noise included."""

import numpy as np
import pandas as pd

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.columns import read_columns
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.result_table import ResultTable
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.layout import has_column_or_level, read_times
from pymc_regularity.estimation.systems.errors.normal import NewRows
from pymc_regularity.estimation.systems.system import System
from pymc_regularity.estimation.tables import COLUMNS, draw_statistics

OWNER = "the new rows"
# Each draw goes back to the data for its covariance, so large data get fewer, but never under this.
FEWEST_DRAWS = 500
MOST_RESIDUALS = 20_000_000
ROWS_AT_ONCE_VALUES = 10  # times the usual chunk, as each chunk repeats that work


def _place(system: System[object], frame: pd.DataFrame) -> NewRows:
    layout = system.errors.layout
    codes = layout.codes_of(frame, OWNER)
    weights = np.ones(len(frame))
    if layout.weight_column is not None:
        weights = read_columns(frame, [layout.weight_column], [layout.weight_column], OWNER)[:, 0]
    previous = np.zeros(len(frame), dtype=np.int64)
    gaps = np.zeros(len(frame), dtype=np.int64)
    if system.errors.has_rho and has_column_or_level(frame, layout.time):
        periods = layout.clock.periods(read_times(frame, str(layout.time), OWNER))
        # One key sorts by entity and then by period; the row just under a new one is its latest.
        span = 2 * max(np.abs(periods).max(), layout.periods.max()) + 1
        keys = (layout.codes * span + layout.periods)[layout.order]
        found = np.searchsorted(keys, codes * span + periods) - 1
        previous = layout.order[np.maximum(found, 0)]
        follows = (found >= 0) & (layout.codes[previous] == codes)
        gaps = np.where(follows, periods - layout.periods[previous], 0)
    return NewRows(codes, weights, previous, gaps)


def predict(
    system: System[object],
    betas: Array,
    rhos: Array | None,
    frame: pd.DataFrame,
    interval: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    equations = system.equations
    z = system.form.read(frame, OWNER)
    placed = _place(system, frame)
    count = min(len(betas), max(FEWEST_DRAWS, MOST_RESIDUALS // equations.observed.size))
    chosen = np.linspace(0, len(betas) - 1, count).astype(int)
    blocks = []
    for part in with_progress(
        chunks(len(z), count // ROWS_AT_ONCE_VALUES * len(equations.names)), "Predicting"
    ):
        new = NewRows(*(field[part] for field in placed))
        values = equations.fitted(betas[chosen], z[part])
        for block in chunks(count, equations.observed.size):
            residuals = equations.observed - equations.fitted(betas[chosen[block]], equations.z)
            for position, errors in enumerate(residuals, block.start):
                rho = None if rhos is None else float(rhos[chosen[position]])
                values[position] += system.errors.forecast(errors, rho, new, rng)
        columns = equations.to_columns(values, z[part])
        blocks.append(
            draw_statistics(np.dstack(list(columns.values())).reshape(count, -1), interval)
        )
    index = pd.MultiIndex.from_product(
        [frame.index.to_flat_index(), columns], names=["point", "column"]
    )
    return ResultTable(np.vstack(blocks), index, COLUMNS)
