"""A plot of what the conditions did to a fit."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from pymc_regularity.base.progress import activity
from pymc_regularity.base.types import Array, Table
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.substitution import ElasticityKind
from pymc_regularity.economics.common.technology import (
    BoundForm,
    BoundSystem,
    require_prices,
    tabulate_kind,
)
from pymc_regularity.economics.consumer.function import DemandElasticityKind
from pymc_regularity.economics.distance.technology import DistanceTechnology
from pymc_regularity.economics.production.technology import ProductionTechnology
from pymc_regularity.estimation.likelihood import NO_CONDITIONS
from pymc_regularity.plots.common import as_text, axes_of, one_row, price_kind
from pymc_regularity.results.expected_shares import table_uncertainty
from pymc_regularity.results.fit import Fit
from pymc_regularity.results.measured import TableRows
from pymc_regularity.results.uncertainty import Quantity

Kind = ElasticityKind | DemandElasticityKind | None
APART = 0.15  # of a row's height, between its two estimates and its middle


def _elasticities(technology: BoundForm, at: Table, kind: Kind) -> list[xr.DataArray]:
    """Those that a paper reports of this kind of function."""
    if kind is None and isinstance(technology, ProductionTechnology):
        return [technology.output_elasticities(at)]
    if kind is None and isinstance(technology, DistanceTechnology):
        return [technology.input_elasticities(at), technology.output_elasticities(at)]
    priced: BoundSystem = require_prices(technology)
    return [priced.elasticities(at, kind or priced.default_kind)]


def _of_the_form(fit: Fit[Any], point: pd.DataFrame, kind: Kind) -> tuple[list[str], Quantity]:
    """The elasticities' labels, and their values."""
    labels = [
        " to ".join(names)
        for part in _elasticities(fit.unrestricted(), point, kind)
        for names in product(*(part[axis].to_numpy() for axis in part.dims[1:]))
    ]

    def values(betas: Array) -> Array:
        found = _elasticities(fit.form.bind(betas), point, kind)
        return np.hstack([part.to_numpy().reshape(len(betas), -1) for part in found])

    return labels, values


def _of_expected_shares(
    fit: Fit[Any], point: pd.DataFrame, kind: Kind
) -> tuple[list[str], Quantity]:
    rows, goods = TableRows(fit._fitted, point), fit.form.block_labels[PRICES]
    tabulation = tabulate_kind(fit.unrestricted(), point, price_kind(kind), None, rows.measures)
    tabulation.warn_of_draws(*rows.split(fit._table_uncertainty.points))
    labels = [" to ".join(pair) for pair in product(goods, goods)]
    return labels, rows.quantity(tabulation.values)


@activity("plotting")
def free_against_regular(
    fit: Fit[Any],
    at: Table | None = None,
    *,
    kind: Kind = None,
    interval: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Each elasticity at one row, without the conditions and with them.

    The free one is ``fit.unrestricted()``, with its large-sample interval. The regular one is that
    of ``fit.elasticity_table``. A production or distance function shows its elasticities in inputs
    and outputs.

    Parameters
    ----------
    fit
        Any fit with a region.
    at
        The one row; by default the data's mean.
    kind
        The kind of price elasticity, as for ``fit.elasticity_table``.
    interval
        The probability of the equal-tailed intervals.
    ax
        The axes to draw on; by default, those of a new figure.

    Examples
    --------
    >>> klem = pr.datasets.load("klem")
    >>> form = pr.Translog(["pK", "pL"], "y")
    >>> fit = pr.fit(form, klem, quantities=["xK", "xL"], region=pr.String(klem), draws=0)
    >>> ax = pr.plots.free_against_regular(fit)
    """
    if fit.region is None:
        raise ValueError("This fit imposes no conditions, so it is the free one. Give it a region.")
    free = fit.unrestricted()
    point = fit.form.to_table(one_row(free, fit._fitted.center() if at is None else at))
    labels, values = (_of_expected_shares if free.is_latent else _of_the_form)(fit, point, kind)
    sources = {
        "free": table_uncertainty(fit._fitted, NO_CONDITIONS, None),
        "regular": fit._table_uncertainty,
    }
    subject = "Elasticity of expected shares" if free.is_latent else "Elasticity"
    ax = axes_of(ax, (6.0, max(3.0, 1.2 + 0.28 * len(labels))))
    ax.axvline(0, color="0.6", linewidth=0.8)
    for index, (name, source) in enumerate(sources.items()):
        table = source.table(values, pd.Index(labels), interval)
        heights = np.arange(len(labels)) + (2 * index - 1) * APART
        ax.hlines(heights, table["lower"], table["upper"], color=f"C{1 - index}")
        ax.plot(table["mean"], heights, "o", color=f"C{1 - index}", markersize=4, label=name)
    ax.set_yticks(np.arange(len(labels)), [as_text(label) for label in labels], fontsize="small")
    ax.set(
        ylim=(len(labels) - 0.5, -0.5),
        xlabel=f"{subject}, with any {interval:.0%} interval",
        title="Elasticities without and with the conditions",
    )
    ax.legend(frameon=False)
    return ax
