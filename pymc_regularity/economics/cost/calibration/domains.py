"""How much of the price simplex a technology can be trusted on (Perroni and Rutherford 1998)."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr
from scipy.stats import qmc

from pymc_regularity.base.arrays import MAX_GRID_POINTS, chunks, require_within
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.function import Function
from pymc_regularity.calculus.jet import Jet, Site
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.substitution import ELASTICITY_KINDS
from pymc_regularity.economics.cost.conditions import PRICE_CONDITIONS
from pymc_regularity.economics.cost.local import CostLocal

DEFAULT_POINTS = 2_048
REPLICATES = 8
OUTER_DOMAINS = ("monotonic", "concave", "outer")


def lattice_triangles(divisions: int) -> Array:
    """The ``divisions ** 2`` equal triangles of the simplex: triangle, corner, price."""
    steps = np.eye(3)
    corners = [
        np.array([i, j, divisions - 1 - i - j]) + steps
        for i in range(divisions)
        for j in range(divisions - i)
    ]
    corners += [
        np.array([i + 1, j + 1, divisions - 1 - i - j]) - steps
        for i in range(divisions)
        for j in range(divisions - 1 - i)
    ]
    return np.array(corners) / divisions


def simplex_points(inputs: int, count: int) -> Array:
    """Points of equal weight: replicate, point, price. A lattice is one replicate."""
    if inputs == 2:
        first = (np.arange(count) + 0.5) / count
        return np.column_stack([first, 1 - first])[None]
    if inputs == 3:
        return lattice_triangles(max(1, round(count**0.5))).mean(axis=1)[None]
    exponent = max(1, round(np.log2(count / REPLICATES)))
    cubes = np.array(
        [qmc.Sobol(inputs - 1, rng=seed).random_base2(exponent) for seed in range(REPLICATES)]
    )
    return np.maximum(np.diff(np.sort(cubes), prepend=0.0, append=1.0), 1e-12)


def memberships(
    form: Function, betas: Array, benchmark: Array, simplex: Array, tolerance: float
) -> Array:
    """Whether each point of the price simplex is in each domain: draw, point, domain.

    The domains are ``OUTER_DOMAINS``, and then the inner one for each kind of elasticity. A point
    is in that if ``sum w (e - e0) ** 2 <= tolerance * sum w e0 ** 2``. The sums are over the cross
    elasticities, ``e0`` is their value at the benchmark, and ``w_ij = s_i + s_j`` there.
    """
    z = np.repeat(benchmark, len(simplex), axis=0)
    count = simplex.shape[1]
    z[:, form.block_positions[PRICES]] *= count * simplex
    local = CostLocal(Jet(Site(form, z), betas))
    base = CostLocal(Jet(Site(form, benchmark), betas))
    weights = (base.shares[..., :, None] + base.shares[..., None, :]) * (1 - np.eye(count))
    with np.errstate(all="ignore"):
        monotonic, concave = (
            (local.jet.level >= 0) & np.all(condition.margins(local.jet) >= 0, axis=2)
            for condition in PRICE_CONDITIONS
        )
        inside = [monotonic, concave, monotonic & concave]
        for kind in ELASTICITY_KINDS:
            start = base.elasticities(kind)
            change, size = (
                (weights * e**2).sum(axis=(2, 3)) for e in (local.elasticities(kind) - start, start)
            )
            inside.append(change <= tolerance * size + 1e-18)
    return np.stack(inside, axis=-1)


def domains(
    form: Function,
    coefficients: xr.DataArray,
    benchmark: Array,
    tolerance: float,
    points: int | None,
) -> xr.Dataset:
    """The fraction of the simplex in each domain, as ``Technology.domains`` describes it."""
    points = DEFAULT_POINTS if points is None else points
    if points < 16 or not tolerance > 0:
        raise ValueError("points must be at least 16, and tolerance positive.")
    require_within(points, MAX_GRID_POINTS, "grid points", "Use fewer points.")
    betas = coefficients.to_numpy().reshape(-1, form.n_coefficients)
    simplex = simplex_points(len(form.block_positions[PRICES]), points)
    replicates, count, inputs = simplex.shape
    fractions = np.zeros((len(betas), replicates, len(OUTER_DOMAINS) + len(ELASTICITY_KINDS)))
    blocks = [(r, block) for r in range(replicates) for block in chunks(count, inputs**2)]
    work = [
        (*block, part) for block in blocks for part in chunks(len(betas), 4 * count * inputs**2)
    ]
    for r, block, part in with_progress(work, "Domains"):
        fractions[part, r] += (
            memberships(form, betas[part], benchmark, simplex[r, block], tolerance).sum(axis=1)
            / count
        )
    results = {"": fractions.mean(axis=1)}
    if replicates > 1:
        results["_error"] = fractions.std(axis=1, ddof=1) / np.sqrt(replicates)
    leading = coefficients.isel(coefficient=0, drop=True)
    variables: dict[str, tuple[tuple[Hashable, ...], Array]] = {}
    for suffix, flat in results.items():
        values = flat.reshape(*leading.shape, -1)
        variables |= {
            name + suffix: (leading.dims, values[..., j]) for j, name in enumerate(OUTER_DOMAINS)
        }
        variables["inner" + suffix] = ((*leading.dims, "norm"), values[..., len(OUTER_DOMAINS) :])
    return xr.Dataset(variables, leading.coords).assign_coords(norm=list(ELASTICITY_KINDS))
