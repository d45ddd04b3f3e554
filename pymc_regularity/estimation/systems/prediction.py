"""A system's predictions for new rows, with the noise included."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.result_table import NOTE, ResultTable, add_note
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.estimation.layout import NEW_ROWS, NewRows
from pymc_regularity.estimation.likelihood import BETA, NUDGE, Draws
from pymc_regularity.estimation.tables import COLUMNS, draw_statistics

# Each draw goes back to the data for its covariance, so large data get fewer, but never under this.
FEWEST_DRAWS = 500
MOST_RESIDUALS = 20_000_000
ROUNDING = 1e-14  # of a share that is 1 less the others
ROWS_AT_ONCE_VALUES = 10  # times the usual chunk, as each chunk repeats that work


class Located(NamedTuple):
    """Rows to predict, as they relate to the fitted ones."""

    rows: NewRows
    periods: Array  # the position of each among the periods that have effects, or -1

    def subset(self, part: slice) -> Located:
        """Some of the rows."""
        return Located(NewRows(*(field[part] for field in self.rows)), self.periods[part])


def _possible_range(equations: Equations, column: str) -> tuple[float, float]:
    """Normal errors reach values that the data may not have, such as a negative quantity."""
    named = equations.named
    if column in (named.shares or ()) or equations.observable == "the shares":
        return 0.0, np.inf if column in (named.quantities or ()) else 1.0
    return (-np.inf if column == "profit" and column not in named.columns else 0.0), np.inf


def predict(
    equations: Equations,
    draws: Draws,
    frame: pd.DataFrame,
    locate: Callable[[pd.DataFrame], Located],
    forecast: Callable[[Array, Mapping[str, Array], Located], Array],
    interval: float,
    around: Array | None = None,
    seen: Callable[[Array], Array] = np.asarray,
) -> pd.DataFrame:
    """The user's columns at the rows of ``frame``, by ``point`` and ``column``.

    ``locate`` finds the rows' entities and weights. ``forecast`` draws their errors, from the
    data's residuals and the parameters of one draw. The equations are replaced by their tangent at
    ``around``, if that is given: normal draws stray from a likelihood whose ridge is curved.
    ``seen`` gives what is observed of the values, if that is not all.
    """

    def at_draws(function: Callable[[Array], Array], betas: Array) -> Array:
        if around is None:
            return function(betas)
        centre = function(np.tile(around, (len(betas), 1)))
        return centre + (function(around + NUDGE * (betas - around)) - centre) / NUDGE

    z = equations.function.read(frame, NEW_ROWS)
    located = locate(frame)
    available = len(draws[BETA])
    count = min(available, max(FEWEST_DRAWS, MOST_RESIDUALS // equations.observed.size))
    chosen = np.linspace(0, available - 1, count).astype(int)
    betas = draws[BETA][chosen]
    blocks = []
    for part in with_progress(
        chunks(len(z), count // ROWS_AT_ONCE_VALUES * len(equations.names)), "Predicting"
    ):
        new = located.subset(part)
        errors = np.empty((count, len(z[part]), len(equations.names)))
        for block in chunks(count, equations.observed.size):
            residuals = at_draws(equations.residuals, betas[block])
            for position, of_data in enumerate(residuals, block.start):
                draw = {name: each[chosen[position]] for name, each in draws.items()}
                errors[position] = forecast(of_data, draw, new)
        values = at_draws(partial(equations.with_errors, z=z[part], errors=errors), betas)
        columns = equations.to_columns(seen(values), z[part])
        blocks.append(
            draw_statistics(np.dstack(list(columns.values())).reshape(count, -1), interval)
        )
    index = pd.MultiIndex.from_product(
        [frame.index.to_flat_index(), list(columns)], names=["point", "column"]
    )
    ranges = np.tile([_possible_range(equations, column) for column in columns], (len(z), 1))
    table = _within(ResultTable(np.vstack(blocks), index, COLUMNS), ranges)
    if table["mean"].isna().any():
        add_note(table, getattr(equations.function, "why_missing", ""))
    return table


def _within(table: pd.DataFrame, ranges: Array) -> pd.DataFrame:
    """With each interval cut to its row's range, outside which no observation lies."""
    bounds = table[["lower", "upper"]].to_numpy()
    cut = np.clip(bounds, ranges[:, :1], ranges[:, 1:])
    impossible = (cut[:, 0] == cut[:, 1]) & (bounds[:, 1] - bounds[:, 0] > ROUNDING)
    table[["lower", "upper"]] = np.where(impossible[:, None], np.nan, cut)
    if impossible.any():
        table.attrs[NOTE] = (
            "An interval is missing where all of it would be impossible, as a negative quantity "
            "is. The fitted function is irregular there."
        )
    return table
