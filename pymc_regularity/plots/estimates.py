"""Plots of a fit's elasticities, residuals and scores."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.stats import gaussian_kde

from pymc_regularity.base.columns import require_columns
from pymc_regularity.base.progress import activity
from pymc_regularity.base.types import Array, Table
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.substitution import ElasticityKind
from pymc_regularity.economics.common.technology import (
    BoundForm,
    BoundSystem,
    require_prices,
    tabulate_kind,
    tails_of,
)
from pymc_regularity.economics.consumer.forms import EXPENDITURE
from pymc_regularity.economics.consumer.function import DemandElasticityKind
from pymc_regularity.estimation.frontiers.scorer import OVERALL, SCORE_COLUMNS, columns_of
from pymc_regularity.plots.common import as_text, axes_of, one_row, price_kind
from pymc_regularity.results.expected_shares import is_censored
from pymc_regularity.results.fit import Fit
from pymc_regularity.results.frontier_fit import FrontierFit
from pymc_regularity.results.measured import TableRows

Kind = ElasticityKind | DemandElasticityKind

MOST_LABELS = 40


def _elasticity(
    source: Fit[BoundSystem] | BoundSystem, at: Table, input: str, price: str, kind: Kind | None
) -> Array:
    """One elasticity at the points ``at``: draw, point. A censored fit's is of expected shares."""
    technology = source if isinstance(source, BoundForm) else source._estimate
    goods = technology.form.block_labels[PRICES]
    require_columns(goods, [input, price], "the form's prices")
    if isinstance(source, Fit) and is_censored(source._fitted):
        rows, states = TableRows(source._fitted, at), source._table_uncertainty.points
        tabulation = tabulate_kind(technology, rows.frame, price_kind(kind), None, rows.measures)
        tabulation.warn_of_draws(*rows.split(states))
        flat = rows.quantity(tabulation.values)(states)
        matrices = flat.reshape(len(states), -1, len(goods), len(goods))
        return matrices[..., goods.index(input), goods.index(price)]
    values = technology.elasticities(at, kind or technology.default_kind).sel(
        input=input, price=price
    )
    return values.to_numpy().reshape(-1, values.sizes["point"])


def _elasticity_name(technology: BoundSystem, input: str, price: str, kind: Kind | None) -> str:
    name = kind or technology.default_kind
    return as_text(f"{name.capitalize()} elasticity of {input} with respect to {price}")


@activity("plotting")
def elasticity_densities(
    fits: Mapping[str, Fit[BoundSystem] | BoundSystem],
    at: Table,
    input: str,
    price: str,
    kind: Kind | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One elasticity at one row, for each named fit or technology. A point estimate is a line.

    Parameters
    ----------
    fits
        Fits or technologies, each under its name for the legend.
    at
        The one row.
    input, price
        The labels of the input or good that responds, and of the one whose price changes.
    kind
        The kind of elasticity. By default ``"price"``, or for a demand system ``"marshallian"``.
    ax
        The axes to draw on; by default, those of a new figure.

    Examples
    --------
    >>> draws = pr.CobbDouglas(["a", "b"]).bind([[0, 0.2], [0, 0.3], [0, 0.35]])
    >>> ax = pr.plots.elasticity_densities({"draws": draws}, {"a": 1, "b": 1}, "a", "a")
    """
    ax = axes_of(ax)
    for index, (name, fit) in enumerate(fits.items()):
        technology = require_prices(fit if isinstance(fit, BoundForm) else fit.posterior)
        one_row(technology, at)
        draws = _elasticity(fit, at, input, price, kind).ravel()
        if technology.is_latent:
            name = f"{name} ({'latent' if fit is technology else 'expected'} shares)"
        ax.set_xlabel(_elasticity_name(technology, input, price, kind))
        if np.ptp(draws) < 1e-12:
            ax.axvline(draws[0], color=f"C{index}", linestyle="--", label=as_text(name))
            continue
        # Reflected at the extreme draws, so that a wall stays a cliff.
        grid = np.linspace(draws.min(), draws.max(), 300)
        density = gaussian_kde(draws)
        heights = density(grid) + density(2 * grid[0] - grid) + density(2 * grid[-1] - grid)
        ax.fill_between(grid, heights, color=f"C{index}", alpha=0.15, linewidth=0)
        ax.plot(grid, heights, color=f"C{index}", label=as_text(name))
    ax.set(ylabel="Posterior density", ylim=(0, None), title="The posterior of an elasticity")
    ax.legend(frameon=False)
    return ax


@activity("plotting")
def elasticity_along(
    fit: Fit[BoundSystem],
    variable: str,
    input: str,
    price: str,
    *,
    at: Table | None = None,
    kind: Kind | None = None,
    interval: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """An elasticity's posterior median and band, as one variable runs over its range in the data.

    Ticks mark the data. A fit with no draws shows its mode.

    Parameters
    ----------
    fit
        Any fit.
    variable
        The column that moves.
    input, price
        The labels of the input or good that responds, and of the one whose price changes.
    at
        One row, at which the other variables stay; by default the data's mean.
    kind
        The kind of elasticity. By default ``"price"``, or for a demand system ``"marshallian"``.
    interval
        The probability of the equal-tailed band.
    ax
        The axes to draw on; by default, those of a new figure.

    Examples
    --------
    >>> klem = pr.datasets.load("klem")
    >>> form = pr.Translog(["pK", "pL"], "y")
    >>> fit = pr.fit(form, klem, quantities=["xK", "xL"], region=None, draws=0)
    >>> ax = pr.plots.elasticity_along(fit, "pL", "pL", "pL")
    """
    technology = require_prices(fit.mode() if fit._sampled is None else fit.posterior)
    form = technology.form
    require_columns(
        [c for c in form.table_columns() if c not in form.category_levels], [variable], "the form"
    )
    center = fit._fitted.center()  # also refuses a fit with no data
    grid = np.linspace(fit.data[variable].min(), fit.data[variable].max(), 60)
    z = one_row(technology, center if at is None else at)
    points = form.to_table(np.repeat(z, len(grid), axis=0))
    points[variable] = grid
    draws = _elasticity(fit, points, input, price, kind)
    ax = axes_of(ax)
    ax.plot(
        grid, np.median(draws, axis=0), color="C0", label="median" if len(draws) > 1 else "mode"
    )
    if len(draws) > 1:
        band = np.quantile(draws, tails_of(interval), axis=0)
        ax.fill_between(
            grid, *band, color="C0", alpha=0.2, linewidth=0, label=f"{interval:.0%} interval"
        )
    ticks = fit.data[variable].to_numpy()
    ax.plot(
        ticks,
        np.full(len(ticks), 0.02),
        "|",
        color="0.3",
        transform=ax.get_xaxis_transform(),
        label="data",
    )
    ax.set(
        xlabel=as_text(variable),
        ylabel="Elasticity, of expected shares" if technology.is_latent else "Elasticity",
        title=_elasticity_name(technology, input, price, kind),
    )
    ax.legend(frameon=False)
    return ax


@activity("plotting")
def engel_curves(
    fit: Fit[BoundSystem],
    at: Table | None = None,
    expenditure: ArrayLike | None = None,
    *,
    interval: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Each good's budget share against expenditure, on a log scale, with its band.

    Parameters
    ----------
    fit
        The fit of a demand system.
    at, expenditure, interval
        As for ``fit.engel_curves``.
    ax
        The axes to draw on; by default, those of a new figure.

    Examples
    --------
    >>> rng = np.random.default_rng(0)  # simulated households
    >>> data = pd.DataFrame(rng.lognormal(0, 0.3, (50, 3)), columns=["food", "rest", "x"])
    >>> data["w"] = 0.4 - 0.1 * np.log(data["x"]) + rng.normal(0, 0.02, 50)
    >>> data["v"] = 1 - data["w"]
    >>> form = pr.AlmostIdeal(["food", "rest"], "x")
    >>> ax = pr.plots.engel_curves(pr.fit(form, data, shares=["w", "v"], region=None, draws=0))
    """
    table = fit.engel_curves(at, expenditure, interval)
    ax = axes_of(ax)
    for index, good in enumerate(fit.form.block_labels[PRICES]):
        curve = table.xs(good, level=1).sort_index()
        ax.plot(curve.index, curve["mean"], color=f"C{index}", label=as_text(good))
        ax.fill_between(
            curve.index, curve["lower"], curve["upper"], color=f"C{index}", alpha=0.2, linewidth=0
        )
    bands = f", with {interval:.0%} intervals" if np.isfinite(table["lower"]).any() else ""
    ax.set(
        xscale="log",
        xlabel=as_text(*fit.form.columns_of(EXPENDITURE)),
        ylabel="Expected budget share" if is_censored(fit._fitted) else "Budget share",
        title=f"Engel curves{bands}",
    )
    ax.legend(frameon=False)
    return ax


@activity("plotting")
def residuals(
    fit: Fit[BoundSystem], equation: str | None = None, x: str | None = None, ax: Axes | None = None
) -> Axes:
    """The residuals at the mode. Along the time, a line joins the rows of each entity.

    Parameters
    ----------
    fit
        Any fit.
    equation
        The one to show. By default all are shown, each in its own standard deviations.
    x
        The column to plot against: by default the time, or else the row's position.
    ax
        The axes to draw on; by default, those of a new figure.

    Examples
    --------
    >>> klem = pr.datasets.load("klem")
    >>> form = pr.Translog(["pK", "pL"], "y")
    >>> fit = pr.fit(form, klem, quantities=["xK", "xL"], time="year", region=None, draws=0)
    >>> ax = pr.plots.residuals(fit)
    """
    table = fit.residuals()
    layout = fit._fitted.built_in("residuals()").layout
    if equation is not None:
        require_columns(list(table), [equation], "the equations")
    table = table / np.sqrt((table**2).mean()) if equation is None else table[[equation]]
    x = x or layout.time
    require_columns(fit.data, [x] if x else [], "the fit's data")
    positions = np.arange(len(table)) if x is None else fit.data[x].to_numpy()
    if x == layout.time and positions.dtype == object:  # text would be drawn in the rows' order
        positions = layout.clock.moments
    ax = axes_of(ax)
    ax.axhline(0, color="0.6", linewidth=0.8)
    groups = np.split(layout.order, np.flatnonzero(np.diff(layout.codes[layout.order])) + 1)
    for index, (name, column) in enumerate(table.items()):
        values = column.to_numpy()
        ax.plot(positions, values, ".", color=f"C{index}", markersize=4, label=as_text(name))
        for rows in groups[:200] if x == layout.time else []:
            ax.plot(positions[rows], values[rows], color=f"C{index}", linewidth=0.6, alpha=0.6)
    unit = "Residual" if equation else "Residual, in standard deviations"
    ax.set(
        xlabel=as_text(x or "Row"),
        ylabel=unit,
        title=f"Residuals at the {fit._fitted.default_estimate}",
    )
    ax.legend(frameon=False, fontsize="small")
    return ax


@activity("plotting")
def efficiency(
    scores: FrontierFit[BoundForm] | pd.DataFrame | pd.Series,
    interval: float = 0.9,
    ax: Axes | None = None,
    *,
    part: Literal["overall", "transient", "persistent"] = "overall",
) -> Axes:
    """Efficiency scores in rising order, with their intervals.

    Parameters
    ----------
    scores
        A frontier's fit, some rows of its ``efficiency()``, or scores alone, such as
        ``maximum_likelihood().efficiency``.
    interval
        The probability of the intervals, for a fit. A table brings its own.
    ax
        The axes to draw on; by default, those of a new figure.
    part
        Which score of a frontier with effects.

    Examples
    --------
    >>> table = pd.DataFrame({"efficiency": [0.9, 0.7], "lower": [0.8, 0.5], "upper": [1.0, 0.8]})
    >>> ax = pr.plots.efficiency(table)
    """
    band, columns = "interval", columns_of(part)
    if isinstance(scores, FrontierFit):
        table, band = scores.efficiency(interval, random_seed=0), f"{interval:.0%} interval"
    elif isinstance(scores, pd.Series):
        table = scores.to_frame(columns[0])
    elif isinstance(scores, pd.DataFrame):
        table = scores
    else:
        raise TypeError(
            f"Give a frontier's fit or its efficiency(), not a {type(scores).__name__}."
        )
    require_columns(table, columns[:1], "the scores")
    table = table.sort_values(columns[0]).reindex(columns=columns).set_axis(SCORE_COLUMNS, axis=1)
    positions = np.arange(len(table))
    ax = axes_of(ax)
    if table["lower"].notna().any():
        ax.vlines(positions, table["lower"], table["upper"], color="C0", alpha=0.35, label=band)
    ax.plot(positions, table["efficiency"], ".", color="C0", markersize=4, label="score")
    if len(table) <= MOST_LABELS:
        ax.set_xticks(
            positions, [as_text(label) for label in table.index], rotation=90, fontsize="small"
        )
    else:
        ax.set_xlabel("Rows, from the least efficient")
    title = "Efficiency scores" if part == OVERALL else f"{part.capitalize()} efficiency scores"
    ax.set(ylabel="Efficiency", ylim=(None, 1.005), title=title)
    ax.legend(frameon=False, loc="lower right")
    return ax
