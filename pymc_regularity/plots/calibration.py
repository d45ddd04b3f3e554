"""Plots of how far a calibrated form can be trusted."""

from __future__ import annotations

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from pymc_regularity.base.progress import activity
from pymc_regularity.base.types import Array, Table
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.substitution import ELASTICITY_KINDS, ElasticityKind
from pymc_regularity.economics.cost.calibration.benchmark import ByInput, read_shares
from pymc_regularity.economics.cost.calibration.domains import (
    OUTER_DOMAINS,
    lattice_triangles,
    memberships,
)
from pymc_regularity.economics.cost.form import CostForm
from pymc_regularity.economics.cost.technology import Technology
from pymc_regularity.plots.common import as_text, axes_of, some_draws
from pymc_regularity.workflows.study import calibrate_slice, cone_corner, cone_slice

DomainName = Literal["monotonic", "concave", "outer", "inner"]

_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.5, np.sqrt(0.75)]])
CONE_STEPS = 8


def _in_domain(
    technology: Technology,
    at: Table | None,
    domain: DomainName,
    norm: ElasticityKind,
    tolerance: float,
    triangles: Array,
    betas: Array,
) -> Array:
    if len(technology.form.block_labels[PRICES]) != 3:
        raise ValueError(
            "A simplex can be drawn for three inputs. For more, use Technology.domains."
        )
    if domain not in (*OUTER_DOMAINS, "inner") or norm not in ELASTICITY_KINDS:
        raise ValueError(
            f"domain is one of {(*OUTER_DOMAINS, 'inner')}, and norm one of {ELASTICITY_KINDS}."
        )
    column = (*OUTER_DOMAINS, *ELASTICITY_KINDS).index(norm if domain == "inner" else domain)
    return memberships(
        technology.form, betas, technology.benchmark_row(at), triangles.mean(axis=1), tolerance
    )[..., column]


def _shade(ax: Axes, triangles: Array, shades: Array, corners: Array) -> None:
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


@activity("plotting")
def simplex(
    technology: Technology,
    domain: DomainName = "outer",
    at: Table | None = None,
    *,
    norm: ElasticityKind = "allen",
    tolerance: float = 0.25,
    ax: Axes | None = None,
) -> Axes:
    """Shade a domain on the simplex of three prices. The dot is the benchmark.

    Parameters
    ----------
    technology
        A cost function of three inputs. For draws, the shade is the share that are in the domain.
    domain
        ``"monotonic"``, ``"concave"``, ``"outer"`` or ``"inner"``, as in ``Technology.domains``.
    at
        The benchmark, one row. By default, where the technology was calibrated.
    norm, tolerance
        The kind of elasticity that the inner domain compares, and its limit on their change.
    ax
        The axes to draw on; by default, those of a new figure.

    Examples
    --------
    >>> ax = pr.plots.simplex(pr.Translog(["a", "b", "c"]).calibrate([0.3, 0.3, 0.4], allen=0.3))
    """
    triangles = lattice_triangles(60)
    shades = _in_domain(
        technology, at, domain, norm, tolerance, triangles, some_draws(technology)
    ).mean(axis=0)
    ax = axes_of(ax, (4.2, 4.0))
    _shade(ax, triangles, shades, _CORNERS)
    ax.plot(*_CORNERS.mean(axis=0), "k.")
    for corner, label, shift in zip(
        _CORNERS, technology.form.block_labels[PRICES], (-0.05, -0.05, 0.04), strict=True
    ):
        ax.text(corner[0], corner[1] + shift, f"{as_text(label)} dear", ha="center", va="center")
    ax.set(
        aspect="equal",
        xlim=(-0.12, 1.12),
        ylim=(-0.1, 0.97),
        title=f"{domain.capitalize()} domain (shaded): {shades.mean():.0%}",
    )
    ax.set_axis_off()
    return ax


@activity("plotting")
def cone(
    form: CostForm,
    shares: ByInput,
    domain: DomainName | None = "outer",
    largest: float = 2.0,
    *,
    norm: ElasticityKind = "allen",
    tolerance: float = 0.25,
    ax: Axes | None = None,
) -> Axes:
    """A slice of the regular cone of Allen elasticities, with the form's domain at points of it.

    Parameters
    ----------
    form
        A cost form of three inputs, which is calibrated at each point.
    shares
        The inputs' shares of cost at the benchmark.
    domain
        As for ``simplex``. None draws the slice alone.
    largest
        The elasticity between the first two inputs, which the slice holds fixed.
    norm, tolerance, ax
        As for ``simplex``.

    Examples
    --------
    >>> ax = pr.plots.cone(pr.Translog(["a", "b", "c"]), [0.3, 0.3, 0.4], domain=None)
    """
    theta = read_shares(form, shares)
    if len(theta) != 3:
        raise ValueError("The cone can be drawn for three inputs.")
    pairs = cone_slice(theta, CONE_STEPS)
    technology = calibrate_slice(form, theta, largest, pairs)
    ax = axes_of(ax, (6.0, 6.0))
    low = cone_corner(theta)
    first = np.linspace(low[0], 1, 200)
    second = -theta[0] * first / (theta[1] + theta[2] * first)  # where the determinant vanishes
    ax.fill(*largest * np.array([[*first, 1], [*second, 1]]), facecolor="0.93", edgecolor="0.4")
    ax.set_title("Regular elasticities")
    if domain is not None:
        triangles = lattice_triangles(24)
        cell = 0.92 * largest * (1 - low) / CONE_STEPS
        inside = _in_domain(
            technology, None, domain, norm, tolerance, triangles, technology.coefficients.to_numpy()
        )
        for pair, shades in zip(pairs, inside, strict=True):
            _shade(ax, triangles, shades * 1.0, largest * pair + cell * (_CORNERS - [0.5, 0.43]))
        ax.set_title(f"{type(form).__name__}: {domain} domain (shaded)")
    a, b, c = map(as_text, form.inputs)
    ax.set(xlabel=f"Allen elasticity, {a} and {c}", ylabel=f"Allen elasticity, {b} and {c}")
    return ax
