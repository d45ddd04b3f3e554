"""The seemingly unrelated regression likelihood."""

from collections.abc import Sequence
from typing import Literal

import pymc as pm
from numpy.typing import ArrayLike

from pymc_regularity.base.progress import activity
from pymc_regularity.base.types import Graph, Table
from pymc_regularity.calculus.tensors import coefficient_vector
from pymc_regularity.economics.common.equations import Observed
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.systems.corrections import Corrections, Zeros
from pymc_regularity.estimation.systems.dependence import Dependence, Effects, Errors
from pymc_regularity.estimation.systems.system import EquationChoice, SystemLikelihood
from pymc_regularity.estimation.systems.terms import DRAWN, INTEGRATED
from pymc_regularity.model.graphs import are_the_same
from pymc_regularity.model.terms.flat import is_improper
from pymc_regularity.model.terms.indicator import constraints_of


def _identified_part(form: Form[object], system: SystemLikelihood, beta: Graph) -> Graph:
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


@activity("reading the data")
def DemandSystem(
    name: str,
    form: Form[object],
    beta: Graph,
    data: Table,
    *,
    quantities: Sequence[str] | None = None,
    shares: Sequence[str] | None = None,
    cost: str | None = None,
    covariance: Literal["integrated", "drawn"] | ArrayLike | Graph = "integrated",
    equations: EquationChoice = None,
    entity: str | None = None,
    time: str | None = None,
    effects: Effects = None,
    errors: Errors = "independent",
    weights: str | None = None,
    cluster: str | None = None,
    sampling_weights: str | None = None,
    endogenous: Sequence[str] | None = None,
    instruments: str | None = None,
    zeros: Zeros = "observed",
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
    data, quantities, shares, cost, equations
        As for ``fit``.
    entity, time, effects, errors, weights, cluster, sampling_weights
        As for ``fit``.
    endogenous, instruments
        As for ``fit``. The first stages are integrated out, and so is the covariance.
    zeros
        As for ``fit``. ``"censored"`` adds the latent errors' covariance, ``sigma``, as a variable.
        Each move then integrates the latent shares out, so on a survey ``fit`` is far faster.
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
    dependence = Dependence(
        entity=entity,
        time=time,
        effects=effects,
        errors=errors,
        weights=weights,
        cluster=cluster,
        sampling_weights=sampling_weights,
    )
    system = SystemLikelihood.of(
        form, data, named, dependence, Corrections(endogenous, instruments, zeros)
    )
    system.warn_of_suspicions()
    for node in constraints_of(pm.modelcontext(None).root):
        if node.op.regular_set.form is form and are_the_same(node.inputs[0], beta):
            system.warn_of_constraint(node.op.regular_set)
    return system.add_terms(name, _identified_part(form, system, beta), covariance)
