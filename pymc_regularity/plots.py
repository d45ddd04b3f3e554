"""Plots. Each draws on ``ax``, or on a new figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from scipy.spatial import ConvexHull, QhullError
from scipy.stats import gaussian_kde

from pymc_regularity.base.arrays import Array, product_grid
from pymc_regularity.base.columns import require_columns
from pymc_regularity.economics.cost.calibration.benchmark import read_shares
from pymc_regularity.economics.cost.calibration.domains import (
    OUTER_DOMAINS,
    lattice_triangles,
    memberships,
)
from pymc_regularity.economics.cost.calibration.matching import benchmark_row
from pymc_regularity.economics.cost.form import CostForm, Form
from pymc_regularity.economics.cost.local import ELASTICITY_KINDS
from pymc_regularity.economics.cost.technology import Technology
from pymc_regularity.regularity.conditions.own import resolve_conditions
from pymc_regularity.regularity.proofs.pointwise import Pointwise
from pymc_regularity.regularity.regions import shapes
from pymc_regularity.regularity.regions.regions import Region
from pymc_regularity.workflows.study import calibrate_slice, cone_corner, cone_slice

__all__ = ["cone", "elasticity_densities", "irregular_map", "region", "simplex"]

_MOST_DRAWS = 200
_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, np.sqrt(0.75)]])


def _axes(ax: Any, size: tuple[float, float] = (6.0, 4.2)) -> Any:
    import matplotlib.pyplot as plt  # slow, and it picks a backend

    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _some_draws(technology: Any) -> Array:
    betas = technology.coefficients.to_numpy().reshape(-1, technology.form.n_coefficients)
    return betas[:: max(1, len(betas) // _MOST_DRAWS)]


def elasticity_densities(
    fits: Mapping[str, Any],
    at: pd.DataFrame,
    input: str,
    price: str,
    kind: str = "price",
    ax: Any = None,
) -> Any:
    """One elasticity at one row, for each named fit or technology. A point estimate is a line."""
    ax = _axes(ax)
    for index, (label, fit) in enumerate(fits.items()):
        technology = fit if isinstance(fit, Technology) else fit.posterior
        require_columns(technology.form.inputs, [input, price], "the form's inputs")
        benchmark_row(technology, at)
        draws = technology.elasticities(at, kind).sel(input=input, price=price).to_numpy().ravel()
        if np.ptp(draws) < 1e-12:
            ax.axvline(draws[0], color=f"C{index}", linestyle="--", label=label)
            continue
        # Mirrored at the extreme draws, so that a wall stays a cliff.
        grid, density = np.linspace(draws.min(), draws.max(), 300), gaussian_kde(draws)
        heights = density(grid) + density(2 * grid[0] - grid) + density(2 * grid[-1] - grid)
        ax.fill_between(grid, heights, color=f"C{index}", alpha=0.15, linewidth=0)
        ax.plot(grid, heights, color=f"C{index}", label=label)
    ax.set(
        xlabel=f"{kind.capitalize()} elasticity of {input} with respect to {price}",
        ylabel="Posterior density",
        ylim=(0, None),
    )
    ax.legend(frameon=False)
    return ax


def irregular_map(
    technology: Any,
    at: pd.DataFrame,
    ranges: Mapping[str, tuple[float, float]],
    conditions: Any = None,
    data: pd.DataFrame | None = None,
    ax: Any = None,
) -> Any:
    """Where each condition fails as the two variables in ``ranges`` move, the rest fixed at ``at``.

    For draws, the shade is the probability that any condition fails.
    """
    form, names = technology.form, list(ranges)
    if len(names) != 2:
        raise ValueError(
            "Give the ranges of two variables, as in {'pK': (0.5, 3), 'pE': (0.5, 3)}."
        )
    require_columns(form.variables, names, "the form")
    sides, betas = [np.linspace(*ranges[name], 90) for name in names], _some_draws(technology)
    grid = pd.DataFrame(
        np.repeat(benchmark_row(technology, at), 90**2, axis=0), columns=form.variables
    )
    grid[names] = product_grid(sides)
    failing = {}
    for condition in resolve_conditions(form, conditions):
        test = Pointwise(form, condition, form.read(grid, "the ranges"))
        lowest = np.vstack([test.lowest(betas[part]) for part in test.chunks(len(betas))])
        failing[condition.name] = ~(lowest >= 0).reshape(-1, 90, 90).transpose(0, 2, 1)
    ax, handles = _axes(ax), []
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
                Patch(color=f"C{index}", alpha=0.45, label=f"{name} fails ({mask.mean():.0%})")
            )
    if data is not None:
        handles.append(
            ax.scatter(data[names[0]], data[names[1]], s=10, color="black", label="data")
        )
    if handles:
        ax.legend(handles=handles, fontsize="small")
    ax.set(xlabel=names[0], ylabel=names[1], xlim=ranges[names[0]], ylim=ranges[names[1]])
    return ax


def _outline(points: Array) -> Array:
    try:
        return points[ConvexHull(points).vertices]
    except QhullError:  # flat in this view
        return points[np.lexsort(points.T)[[0, -1]]]


def region(region: Region, form: Form, data: pd.DataFrame, x: str, y: str, ax: Any = None) -> Any:
    """A region seen along two variables, with the data. Rows outside it are marked."""
    require_columns(form.variables, [x, y], "the form")
    ax, view = _axes(ax), [form.variables.index(x), form.variables.index(y)]
    for shape in region.shapes(form):
        if isinstance(shape, shapes.Star):
            ax.add_collection(
                LineCollection(
                    [(shape.center[view], end) for end in shape.ends[:, view]],
                    color="C0",
                    linewidth=0.8,
                )
            )
        elif isinstance(shape, shapes.PointSet):
            ax.scatter(*shape.points[:, view].T, s=70, color="C0", alpha=0.4)
        elif isinstance(shape, shapes.Orthant):
            ax.set_facecolor(("C0", 0.15))
        else:
            if isinstance(shape, shapes.Cuboid):
                points = product_grid(np.array([shape.low, shape.high]).T[view])
            else:
                points = shape.grid()[:, view]
            ax.fill(*_outline(points).T, facecolor=("C0", 0.15), edgecolor="C0")
    z, inside = form.read(data)[:, view], region.covers(form, data)
    handles = [Patch(facecolor=("C0", 0.15), edgecolor="C0", label="region")]
    for rows, style in (
        (inside, {"color": "black", "label": "data"}),
        (~inside, {"color": "C3", "marker": "x", "label": "data outside it"}),
    ):
        if rows.any():
            handles.append(ax.scatter(*z[rows].T, s=16, zorder=3, **style))
    ax.autoscale_view()
    ax.set(xlabel=x, ylabel=y)
    ax.legend(handles=handles, fontsize="small")
    return ax


def _in_domain(
    technology: Technology,
    at: Any,
    domain: str,
    norm: str,
    tolerance: float,
    triangles: Array,
    betas: Array,
) -> Array:
    if len(technology.form.inputs) != 3:
        raise ValueError(
            "A simplex can be drawn for three inputs. For more, use Technology.domains."
        )
    if domain not in (*OUTER_DOMAINS, "inner") or norm not in ELASTICITY_KINDS:
        raise ValueError(
            f"domain is one of {(*OUTER_DOMAINS, 'inner')}, and norm one of {ELASTICITY_KINDS}."
        )
    column = (*OUTER_DOMAINS, *ELASTICITY_KINDS).index(norm if domain == "inner" else domain)
    return memberships(
        technology.form, betas, benchmark_row(technology, at), triangles.mean(axis=1), tolerance
    )[..., column]


def _shade(ax: Any, triangles: Array, shades: Array, corners: Array) -> None:
    ax.add_collection(
        PolyCollection(
            list(triangles @ corners),
            array=shades,
            cmap="Blues",
            clim=(0, 1.6),
            edgecolors="face",
            linewidths=0.2,
        )
    )
    ax.fill(*corners.T, fill=False, edgecolor="black", linewidth=0.6)


def simplex(
    technology: Technology,
    domain: str = "outer",
    at: Any = None,
    *,
    norm: str = "allen",
    tolerance: float = 0.25,
    ax: Any = None,
) -> Any:
    """Shade a domain on the simplex of three prices. The dot is the benchmark."""
    triangles = lattice_triangles(60)
    shades = _in_domain(
        technology, at, domain, norm, tolerance, triangles, _some_draws(technology)
    ).mean(axis=0)
    ax = _axes(ax, (4.2, 4.0))
    _shade(ax, triangles, shades, _CORNERS)
    ax.plot(*_CORNERS.mean(axis=0), "k.")
    for corner, label, shift in zip(
        _CORNERS, technology.form.inputs, (-0.05, -0.05, 0.04), strict=True
    ):
        ax.text(corner[0], corner[1] + shift, f"{label} dear", ha="center", va="center")
    ax.set(
        aspect="equal",
        xlim=(-0.12, 1.12),
        ylim=(-0.1, 0.97),
        title=f"{domain.capitalize()} domain (shaded): {shades.mean():.0%}",
    )
    ax.set_axis_off()
    return ax


def cone(
    form: CostForm,
    shares: Any,
    domain: str | None = "outer",
    largest: float = 2.0,
    *,
    norm: str = "allen",
    tolerance: float = 0.25,
    ax: Any = None,
) -> Any:
    """A slice of the regular cone of Allen elasticities, with the form's domain at points of it.

    The elasticity between the first two inputs is ``largest``.
    ``domain=None`` draws the slice alone.
    """
    theta, steps = read_shares(form, shares), 8
    technology = (
        calibrate_slice(form, theta, largest, pairs := cone_slice(theta, steps))
        if len(theta) == 3
        else None
    )
    if technology is None:
        raise ValueError("The cone can be drawn for three inputs.")
    ax, low = _axes(ax, (6.0, 6.0)), cone_corner(theta)
    first = np.linspace(low[0], 1, 200)
    second = -theta[0] * first / (theta[1] + theta[2] * first)  # where the determinant vanishes
    ax.fill(*largest * np.array([[*first, 1], [*second, 1]]), facecolor="0.93", edgecolor="0.4")
    ax.set_title("Regular elasticities")
    if domain is not None:
        triangles, cell = lattice_triangles(24), 0.92 * largest * (1 - low) / steps
        inside = _in_domain(
            technology, None, domain, norm, tolerance, triangles, technology.coefficients.to_numpy()
        )
        for pair, shades in zip(pairs, inside, strict=True):
            _shade(ax, triangles, shades * 1.0, largest * pair + cell * (_CORNERS - [0.5, 0.43]))
        ax.set_title(f"{type(form).__name__}: {domain} domain (shaded)")
    a, b, c = form.inputs
    ax.set(xlabel=f"Allen elasticity, {a} and {c}", ylabel=f"Allen elasticity, {b} and {c}")
    return ax
