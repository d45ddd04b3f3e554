"""Plots of regions, and of where conditions fail."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from scipy.spatial import ConvexHull, QhullError

from pymc_regularity.base.arrays import product_grid
from pymc_regularity.base.columns import require_columns
from pymc_regularity.base.progress import activity
from pymc_regularity.base.types import Array, Options, Table
from pymc_regularity.economics.common.form import Form
from pymc_regularity.economics.common.technology import BoundForm
from pymc_regularity.plots.common import as_text, axes_of, one_row, some_draws
from pymc_regularity.regularity.conditions.shaped import Conditions, resolve_conditions
from pymc_regularity.regularity.proofs.pointwise import Pointwise
from pymc_regularity.regularity.regions import shapes
from pymc_regularity.regularity.regions.regions import Region

PIXELS = 90  # along each side of a map


@activity("plotting")
def irregular_map(
    technology: BoundForm,
    at: Table,
    ranges: Mapping[str, tuple[float, float]],
    conditions: Conditions = None,
    data: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of where each condition fails, as two variables move.

    Parameters
    ----------
    technology
        A form with coefficients. For draws, the shade is the probability that any condition fails.
    at
        One row, at which the other variables stay.
    ranges
        A ``(low, high)`` pair for each of two columns. The first runs across the map.
    conditions
        Those to test; by default the form's own choice.
    data
        Rows to draw as dots.
    ax
        The axes to draw on; by default, those of a new figure.

    Examples
    --------
    >>> translog = pr.Translog(["a", "b", "c"]).calibrate([0.3, 0.3, 0.4], allen=0.3)
    >>> spans = {"a": (0.1, 9), "b": (0.1, 9)}
    >>> ax = pr.plots.irregular_map(translog, {"a": 1, "b": 1, "c": 1}, spans)
    """
    form = technology.form
    names = list(ranges)
    if len(names) != 2:
        raise ValueError(
            "Give the ranges of two variables, as in {'pK': (0.5, 3), 'pE': (0.5, 3)}."
        )
    require_columns(form.variables, names, "the form")
    sides = [np.linspace(*ranges[name], PIXELS) for name in names]
    betas = some_draws(technology)
    grid = form.to_table(np.repeat(one_row(technology, at), PIXELS**2, axis=0))
    grid[names] = product_grid(sides)
    failing = {}
    for condition in resolve_conditions(form, conditions):
        test = Pointwise(form, condition, form.read(grid, "the ranges"))
        lowest = np.vstack([test.lowest(betas[part]) for part in test.chunks(len(betas))])
        failing[condition.name] = ~(lowest >= 0).reshape(-1, PIXELS, PIXELS).transpose(0, 2, 1)
    ax = axes_of(ax)
    handles: list[Artist] = []
    if len(betas) > 1:
        mesh = ax.pcolormesh(
            *sides, np.any(list(failing.values()), axis=0).mean(axis=0), cmap="Reds", vmin=0, vmax=1
        )
        ax.figure.colorbar(mesh, ax=ax, label="Probability of a violation")
    else:
        for index, (name, [mask]) in enumerate(failing.items()):
            ax.pcolormesh(
                *sides,
                np.ma.masked_equal(mask * 1.0, 0),
                cmap=ListedColormap([f"C{index}"]),
                alpha=0.45,
            )
            handles.append(
                Patch(
                    color=f"C{index}",
                    alpha=0.45,
                    label=f"{as_text(name)} fails ({mask.mean():.0%})",
                )
            )
    if data is not None:
        handles.append(
            ax.scatter(data[names[0]], data[names[1]], s=10, color="black", label="data")
        )
    if handles:
        ax.legend(handles=handles, fontsize="small")
    x, y = names
    ax.set(
        xlabel=as_text(x),
        ylabel=as_text(y),
        xlim=ranges[x],
        ylim=ranges[y],
        title="Where the conditions fail",
    )
    return ax


def _outline(points: Array) -> Array:
    try:
        return points[ConvexHull(points).vertices]
    except QhullError:  # flat in this view
        return points[np.lexsort(points.T)[[0, -1]]]


def _draw_shapes(ax: Axes, pieces: list[shapes.Shape], view: list[int], colour: str) -> None:
    for shape in pieces:
        if isinstance(shape, shapes.Star):
            ax.add_collection(
                LineCollection(
                    [(shape.center[view], end) for end in shape.ends[:, view]],
                    color=colour,
                    linewidth=0.8,
                )
            )
        elif isinstance(shape, shapes.PointSet):
            across, up = shape.points[:, view].T
            ax.scatter(across, up, s=70, color=colour, alpha=0.4)
        elif isinstance(shape, shapes.Orthant):
            ax.set_facecolor((colour, 0.15))
        else:
            if isinstance(shape, shapes.Cuboid):
                points = product_grid(np.array([shape.low, shape.high]).T[view])
            else:
                points = shape.grid()[:, view]
            ax.fill(*_outline(points).T, facecolor=(colour, 0.15), edgecolor=colour)


@activity("plotting")
def region(
    region: Region, form: Form[object], data: pd.DataFrame, x: str, y: str, ax: Axes | None = None
) -> Axes:
    """A region seen along two variables, with the data. Rows outside it are marked.

    Parameters
    ----------
    region
        The region. Each part of a union has its own colour.
    form
        The form whose variables the region is read for.
    data
        Rows to draw. Whether one is outside is judged in all the form's variables.
    x, y
        The columns that run across and up.
    ax
        The axes to draw on; by default, those of a new figure.

    Examples
    --------
    >>> klem = pr.datasets.load("klem")
    >>> ax = pr.plots.region(pr.String(klem), pr.Translog(["pK", "pL"]), klem, "pK", "pL")
    """
    require_columns(form.variables, [x, y], "the form")
    ax = axes_of(ax)
    view = [form.variables.index(x), form.variables.index(y)]
    handles: list[Artist] = []
    for index, part in enumerate(getattr(region, "parts", [region])):
        colour = f"C{(0, 2, 1, 4, 5)[index % 5]}"  # red is for the data outside
        _draw_shapes(ax, part.shapes(form), view, colour)
        handles.append(
            Patch(
                facecolor=(colour, 0.15),
                edgecolor=colour,
                label=type(part).__name__.replace("Around", ""),
            )
        )
    z = form.read(data)[:, view]
    inside = region.covers(form, data)
    styles: list[tuple[Array, Options]] = [
        (inside, {"color": "black", "label": "data"}),
        (~inside, {"color": "C3", "marker": "x", "label": "data outside it"}),
    ]
    for rows, style in styles:
        if rows.any():
            handles.append(ax.scatter(z[rows, 0], z[rows, 1], s=16, zorder=3, **style))
    ax.autoscale_view()
    ax.set(xlabel=as_text(x), ylabel=as_text(y), title="The region and the data")
    ax.legend(handles=handles, fontsize="small")
    return ax
