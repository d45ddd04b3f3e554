"""The seemingly unrelated regression likelihood."""

from collections.abc import Sequence
from math import lgamma
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_regularity.base.arrays import Array
from pymc_regularity.economics.cost.form import CostForm
from pymc_regularity.economics.cost.symbolic import coefficient_vector
from pymc_regularity.estimation.systems.system import System
from pymc_regularity.model.terms.constraint import claim, indicator_of


def row_labels(index: pd.Index) -> Array:
    """The index if it is whole numbers without repeats, which any file can hold; else positions."""
    usable = index.is_unique and pd.api.types.is_integer_dtype(index) and not index.hasnans
    return index.to_numpy(dtype=np.int64) if usable else np.arange(len(index))


def row_log_densities(errors: Any, whiten: Array, library: Any = np) -> Any:
    """Of each row given the others, with the covariance integrated out: a multivariate t.

    These are the terms that leave-one-out cross-validation needs. ``errors`` ends in the axes row
    and equation; ``library`` is NumPy or PyTensor.
    """
    rows, equations = errors.shape[-2:] if library is np else errors.type.shape
    errors = errors @ whiten.T
    scatter = library.swapaxes(errors, -1, -2) @ errors
    leverage = ((errors @ library.linalg.inv(scatter)) * errors).sum(axis=-1)
    constant = lgamma(rows / 2) - lgamma((rows - equations) / 2) - equations / 2 * np.log(np.pi)
    log_determinant = library.log(library.linalg.det(scatter)) - 2 * np.linalg.slogdet(whiten)[1]
    return constant - 0.5 * log_determinant[..., None] + (rows - 1) / 2 * library.log1p(-leverage)


def residual_whitener(system: System) -> Array:
    """Brings the residuals' cross-products near the identity, so determinants stay in range."""
    return np.linalg.inv(np.linalg.cholesky(system.scatter(system.estimate)))


def integrated_log_likelihood(errors: Any, whiten: Array) -> Any:
    rows = errors.type.shape[0]
    errors = errors @ whiten.T
    return -rows / 2 * (pt.log(pt.linalg.det(errors.T @ errors)) - 2 * np.linalg.slogdet(whiten)[1])


def _integrated(name: str, system: System, mean: Any, dims: tuple[str, str]) -> Any:
    shape, whiten = system.observed.shape, residual_whitener(system)
    rows, equations = shape

    def errors(value: Any, mean: Any) -> Any:
        return pt.specify_shape(value - mean, shape)

    def replicate(mean: Any, size: Any) -> Any:
        # A covariance from its inverse Wishart posterior (by Bartlett's factor), then new errors
        whitened = errors(system.observed, mean) @ whiten.T
        root = np.linalg.inv(whiten) @ pt.linalg.cholesky(whitened.T @ whitened)
        below = pm.Normal.dist(shape=(equations, equations)) * np.tri(equations, k=-1)
        bartlett = below + np.eye(equations) * pt.sqrt(
            pm.ChiSquared.dist(rows - np.arange(equations))
        )
        return mean + pm.Normal.dist(shape=shape) @ pt.linalg.inv(bartlett) @ root.T

    def logp(value: Any, mean: Any) -> Any:
        return row_log_densities(errors(value, mean), whiten, pt)

    observed = pm.CustomDist(
        name,
        mean,
        dist=replicate,
        logp=logp,
        signature="(m)->(m)",
        observed=system.observed,
        dims=dims,
    )
    # The rows are not independent, so their terms do not add up to the likelihood; this mends it.
    joint = integrated_log_likelihood(errors(observed, mean), whiten)
    observed.tag.joint_term = pm.Potential(f"{name}_joint", joint - logp(observed, mean).sum())
    return observed


def _jeffreys_root(name: str, system: System) -> Any:
    """The Cholesky factor of a covariance with a Jeffreys prior, measured from its estimate."""
    equations = len(system.equations)
    rows, columns = np.tril_indices(equations)
    packed = pm.Flat(f"{name}_root", shape=len(rows))
    pm.Potential(f"{name}_jeffreys", -(packed * rows * (rows == columns)).sum())
    placing = np.eye(equations**2)[:, rows * equations + columns]
    entries = pt.switch(rows == columns, pt.exp(packed), packed)
    estimate = np.linalg.cholesky(system.scatter(system.estimate) / system.rows)
    root = estimate @ (placing @ entries).reshape((equations, equations))
    model = pm.modelcontext(None)
    model.add_coord(f"{name}_other_equation", system.equations)
    pm.Deterministic(
        f"{name}_covariance", root @ root.T, dims=(f"{name}_equation", f"{name}_other_equation")
    )
    return root


def add_system(name: str, system: System, beta: Any, covariance: Any = "integrated") -> Any:
    model, dims = pm.modelcontext(None), (f"{name}_row", f"{name}_equation")
    model.add_coords(
        dict(zip(dims, (row_labels(system.data.index), system.equations), strict=True))
    )
    mean = pt.specify_shape(system.symbolic_fitted(beta), system.observed.shape)
    if not isinstance(covariance, str):
        observed = pm.MvNormal(name, mean, cov=covariance, observed=system.observed, dims=dims)
    elif covariance == "drawn":
        root = _jeffreys_root(name, system)
        observed = pm.MvNormal(name, mean, chol=root, observed=system.observed, dims=dims)
    else:
        observed = _integrated(name, system, mean, dims)
    observed.tag.demand_system, observed.tag.coefficients = system, beta
    claim(model, beta)
    return observed


def DemandSystem(
    name: str,
    form: CostForm,
    beta: Any,
    data: pd.DataFrame,
    *,
    quantities: Sequence[str] | None = None,
    shares: Sequence[str] | None = None,
    cost: str | None = None,
    covariance: Any = "integrated",
) -> Any:
    """Observed demands, or cost and shares, with normal errors correlated across equations.

    A form stated in levels fits demands, per unit of output if it has exactly one. A form stated
    in logs fits log cost and all shares but the last.

    Parameters
    ----------
    quantities, shares, cost
        Columns of ``data``, in the order of the form's prices: quantities, or shares and cost.
    covariance
        ``"integrated"`` or ``"drawn"``, both under a Jeffreys prior, or a matrix of your own.
    """
    if isinstance(covariance, str) and covariance not in ("integrated", "drawn"):
        raise ValueError(
            f"covariance must be 'integrated', 'drawn' or a matrix, not {covariance!r}."
        )
    beta = coefficient_vector(form, beta)
    system = System(form, data, quantities, shares, cost)
    for node in filter(None, map(indicator_of, pm.modelcontext(None).potentials)):
        if getattr(node.op.regular_set, "form", None) is form:
            node.op.regular_set.region.warn_outside(form, system.data, "the data")
    return add_system(name, system, beta, covariance)
