"""The plot of productivity growth and its parts."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_regularity.base.columns import require_columns
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.growth import TOTAL
from pymc_regularity.economics.common.technology import BoundForm
from pymc_regularity.plots.common import as_text, axes_of
from pymc_regularity.results.fit import Fit
from pymc_regularity.results.productivity import PART, PARTS

MOST_TICKS = 30
MOST_LEVEL_TICKS = 10  # more labels than this are turned on their side
ROUNDING = 1e-10  # a part that is never larger is zero by assumption, and gets no bars


def _by_group(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """One column in percent, with a row for each group in the table's order, and one per part."""
    values = 100 * table[column]
    if table.index.nlevels == 1:
        return pd.DataFrame([values], index=["all"])
    return values.unstack(PART).reindex(table.index.unique(level=0))


def _stack_bars(ax: Axes, positions: Array, means: pd.DataFrame) -> None:
    """Gains pile up from zero, and losses down. A part has the same colour in every plot."""
    above, below = np.zeros((2, len(positions)))
    for number, name in enumerate(PARTS):
        if name == TOTAL or name not in means or not (means[name].abs() > ROUNDING).any():
            continue
        heights = means[name].fillna(0.0).to_numpy()
        bottom = np.where(heights < 0, below, above)
        ax.bar(positions, heights, bottom=bottom, color=f"C{number}", alpha=0.8, label=name)
        above, below = above + np.maximum(heights, 0), below + np.minimum(heights, 0)


def productivity(
    growth: Fit[BoundForm] | pd.DataFrame, interval: float = 0.9, ax: Axes | None = None
) -> Axes:
    """Mean productivity growth with its interval, over stacked bars of its parts.

    Parameters
    ----------
    growth
        A fit, whose means by time are shown; or some rows of its ``productivity(by=...)``.
    interval
        The probability of the intervals, for a fit. A table brings its own.
    ax
        The axes to draw on; by default, those of a new figure.

    Examples
    --------
    >>> klem = pr.datasets.load("klem")
    >>> form = pr.Translog(["pK", "pL", "pE", "pM"], "y", "t", constant_returns=True)
    >>> fit = pr.fit(form, klem, quantities=["xK", "xL", "xE", "xM"], region=None, draws=0)
    >>> ax = pr.plots.productivity(fit)
    """
    band = "interval"
    if isinstance(growth, Fit):
        growth = growth.productivity("time", interval, random_seed=0)
        band = f"{interval:.0%} interval"
    if not isinstance(growth, pd.DataFrame):
        raise TypeError(f"Give a fit or its productivity(by=...), not a {type(growth).__name__}.")
    if PART not in growth.index.names:
        raise DataError(
            "This plot is of means. Give the fit, or its productivity(by='time') or by='entity'."
        )
    require_columns(growth, ["mean", "lower", "upper"], "the means")
    means, lower, upper = (_by_group(growth, name) for name in ("mean", "lower", "upper"))
    positions = np.arange(len(means))
    ax = axes_of(ax, (7.0, 4.2))
    ax.axhline(0, color="0.5", linewidth=0.8)
    _stack_bars(ax, positions, means)
    if TOTAL in means:
        ax.plot(positions, means[TOTAL], "o", color="black", markersize=4, label=TOTAL)
        if ((upper[TOTAL] - lower[TOTAL]) > ROUNDING).any():
            ax.vlines(positions, lower[TOTAL], upper[TOTAL], color="black", label=band)
    ticks = positions[:: 1 + (len(means) - 1) // MOST_TICKS]
    labels = [as_text(label) for label in means.index[ticks]]
    ax.set_xticks(ticks, labels, rotation=90 if len(ticks) > MOST_LEVEL_TICKS else 0)
    ax.set(
        xlabel=as_text(means.index.name or ""),
        ylabel="Percent a period (100 times the change in logs)",
        title="Productivity growth",
    )
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
