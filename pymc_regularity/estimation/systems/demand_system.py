"""The seemingly unrelated regression likelihood."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Apply

from pymc_regularity.base.columns import row_labels
from pymc_regularity.base.types import Array, Graph, Table
from pymc_regularity.calculus.tensors import coefficient_vector
from pymc_regularity.economics.common.equations import Observed
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.systems.densities import row_log_densities
from pymc_regularity.estimation.systems.errors.choice import Dependence
from pymc_regularity.estimation.systems.system import System
from pymc_regularity.model.compat import run_in_python_under_numba
from pymc_regularity.model.terms.flat import Flat, is_improper
from pymc_regularity.model.terms.indicator import constraints_of
from pymc_regularity.model.terms.marks import Observations, ShapedLikeObservations

INTEGRATED, DRAWN = "integrated", "drawn"
RHO = "rho"
LARGEST_SEED = 2.0**52  # whole numbers up to here survive being floats


class Replication(ShapedLikeObservations):
    """New errors, from the residuals, rho, the covariance and a seed."""

    def __init__(self, system: System[object], integrated: bool) -> None:
        super().__init__(system.equations.observed.shape)
        self.system = system
        self.integrated = integrated

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        residuals, rho, covariance, seed = inputs
        errors = self.system.errors
        outputs[0][0] = errors.replicate(
            residuals,
            float(rho) if errors.has_rho else None,
            None if self.integrated else covariance,
            np.random.default_rng(int(seed)),
        )


def _jeffreys_covariance(name: str, system: System[object], dimension: str) -> Graph:
    """A covariance with a Jeffreys prior, by its Cholesky factor, measured from its estimate."""
    equations = len(system.equations.names)
    rows, columns = np.tril_indices(equations)
    packed = Flat(f"{name}_root", shape=len(rows))
    pm.Potential(f"{name}_jeffreys", -(packed * rows * (rows == columns)).sum())
    placing = np.eye(equations**2)[:, rows * equations + columns]
    entries = pt.switch(rows == columns, pt.exp(packed), packed)
    estimate = np.linalg.inv(system.unit) / np.sqrt(system.errors.freedom)
    root = estimate @ (placing @ entries).reshape((equations, equations))
    model = pm.modelcontext(None)
    other = f"{model.name_for(name)}_other_equation"
    model.add_coord(other, system.equations.names)
    return pm.Deterministic(f"{name}_covariance", root @ root.T, dims=(dimension, other))


def add_system(
    name: str, system: System[object], beta: Graph, covariance: str | Graph = INTEGRATED
) -> Graph:
    model = pm.modelcontext(None)
    equations = system.equations
    errors = system.errors
    shape = equations.observed.shape
    dims = tuple(f"{model.name_for(name)}_{axis}" for axis in ("row", "equation"))
    model.add_coords(dict(zip(dims, (row_labels(system.data.index), equations.names), strict=True)))
    integrated = isinstance(covariance, str) and covariance == INTEGRATED
    if isinstance(covariance, str):
        covariance = np.eye(shape[1]) if integrated else _jeffreys_covariance(name, system, dims[1])
    covariance = pt.specify_shape(pt.as_tensor(covariance).astype("float64"), shape[1:] * 2)
    rho = pt.constant(0.0, dtype="float64")
    if errors.has_rho:
        rho = pm.Uniform(f"{name}_{RHO}" if model.name_for(RHO) in model else RHO, -1, 1)
    for op in (Observations, Replication):
        run_in_python_under_numba(op)

    def replicate(mean: Graph, data: Graph, rho: Graph, covariance: Graph, size: Graph) -> Graph:
        seed = pm.Uniform.dist(0.0, LARGEST_SEED)
        return mean + Replication(system, integrated)(data - mean, rho, covariance, seed)

    def logp(value: Graph, mean: Graph, data: Graph, rho: Graph, covariance: Graph) -> Graph:
        rows = row_log_densities(
            errors.whitening(rho if errors.has_rho else None, pt),
            errors.freedom,
            pt.specify_shape(value - mean, shape),
            system.unit,
            None if integrated else covariance,
        ) + equations.log_jacobian(value)
        return rows if errors.has_likelihood else rows.sum()

    own = [rho] if errors.has_rho else []
    parameters = (
        pt.specify_shape(equations.symbolic(beta), shape),
        Observations(system, integrated, pt.constant(equations.observed))(beta, *own),
        rho,
        covariance,
    )
    core = "(m)" if errors.has_likelihood else "(n,m)"
    observed = pm.CustomDist(
        name,
        *parameters,
        dist=replicate,
        logp=logp,
        signature=f"{core},{core},(),(m,m)->{core}",
        observed=equations.observed,
        dims=dims,
    )
    # Each row's term is given the others, so they do not add up to the likelihood; this mends it.
    joint = system.joint_graph(beta, observed, own, None if integrated else covariance)
    pm.Potential(f"{name}_joint", joint - logp(observed, *parameters).sum())
    return observed


def _identified_part(form: Form[object], system: System[object], beta: Graph) -> Graph:
    names = system.form.coefficient_names
    if system.form is form:
        return beta
    if is_improper(beta):
        unseen = [name for name in form.coefficient_names if name not in names]
        raise ValueError(
            f"The shares alone do not identify {unseen}, and a flat prior leaves them improper. "
            "Use form.for_shares() throughout, give them a proper prior, or name the cost."
        )
    return beta[[form.coefficient_names.index(name) for name in names]]


def DemandSystem(
    name: str,
    form: Form[object],
    beta: Graph,
    data: Table,
    *,
    quantities: Sequence[str] | None = None,
    shares: Sequence[str] | None = None,
    cost: str | None = None,
    covariance: str | ArrayLike | Graph = INTEGRATED,
    equations: str | None = None,
    entity: str | None = None,
    time: str | None = None,
    effects: str | None = None,
    errors: str = "independent",
    weights: str | None = None,
) -> Graph:
    """A form's equations as a likelihood, with normal errors that are correlated across them.

    With residuals ``E`` on ``n`` rows and the covariance integrated out, it is
    ``det(E'E) ** (-n / 2)``. Fixed effects are integrated out too. AR(1) errors add the variable
    ``rho``, uniform on (-1, 1); a second such system names its own ``{name}_rho``.

    Parameters
    ----------
    name
        Of the observed variable. A potential ``{name}_joint`` goes with it.
    form, beta
        A cost, profit or demand form, and any PyMC vector of its coefficients.
    data, quantities, shares, cost, equations, entity, time, effects, errors, weights
        As for ``fit``.
    covariance
        ``"integrated"`` or ``"drawn"``, both under a Jeffreys prior, or a matrix of your own.

    Returns
    -------
    The observed variable, with a row for each row and a column for each equation.

    Examples
    --------
    >>> klem = pr.datasets.load("klem")
    >>> form = pr.CobbDouglas(["pK", "pL"], "y")
    >>> with pm.Model() as model:
    ...     beta = pr.Coefficients("beta", form)
    ...     x = pr.DemandSystem("x", form, beta, klem, quantities=["xK", "xL"])
    >>> model.coords["x_equation"]
    ('log_cost', 'pK')
    """
    if isinstance(covariance, str) and covariance not in (INTEGRATED, DRAWN):
        raise ValueError(
            f"covariance must be 'integrated', 'drawn' or a matrix, not {covariance!r}."
        )
    beta = coefficient_vector(form, beta)
    named = Observed(quantities, shares, cost, equations)
    system = System(form, data, named, Dependence(entity, time, effects, errors, weights))
    if not system.errors.has_likelihood and not (
        isinstance(covariance, str) and covariance == INTEGRATED
    ):
        raise ValueError(
            f"errors={errors!r} estimates the covariance itself. Leave out covariance=."
        )
    system.warn_of_suspicions()
    for node in constraints_of(pm.modelcontext(None).root):
        if node.op.regular_set.form is form:
            node.op.regular_set.region.warn_outside(form, system.data, "the data")
    return add_system(name, system, _identified_part(form, system, beta), covariance)
