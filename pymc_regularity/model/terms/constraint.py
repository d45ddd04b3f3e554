"""The regularity constraint, and the coefficients it is put on."""

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_regularity.base.errors import InfeasibleError, LimitError
from pymc_regularity.base.types import Graph
from pymc_regularity.calculus.tensors import coefficient_vector
from pymc_regularity.economics.common.form import Form
from pymc_regularity.model.compat import run_in_python_under_numba
from pymc_regularity.model.graphs import are_the_same
from pymc_regularity.model.terms.flat import Flat
from pymc_regularity.model.terms.indicator import Indicator
from pymc_regularity.model.terms.marks import systems_of
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.regularity.conditions.shaped import Conditions, Pilot
from pymc_regularity.regularity.regions.regions import Region
from pymc_regularity.regularity.regular_set import RegularSet


def Coefficients(
    name: str,
    form: Form[object],
    *,
    mu: ArrayLike | Graph = 0.0,
    sigma: ArrayLike | Graph | None = None,
) -> Graph:
    """A form's coefficient vector, labelled by ``form.coefficient_names``.

    Parameters
    ----------
    name
        Of the variable.
    form
        Any form.
    mu, sigma
        Of a normal prior. With no ``sigma`` the prior is flat.

    Returns
    -------
    The random variable.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     beta = pr.Coefficients("beta", pr.CobbDouglas(["a", "b"]), sigma=10)
    >>> model.coords["coefficient"]
    ('intercept', 'a')
    """
    model = pm.modelcontext(None)
    names = tuple(form.coefficient_names)
    taken = tuple(model.coords.get("coefficient") or names) != names
    dimension = f"{model.name_for(name)}_coefficient" if taken else "coefficient"
    model.add_coord(dimension, names)
    if sigma is None and (isinstance(mu, TensorVariable) or np.any(mu)):
        raise ValueError("A prior mean needs a standard deviation. Give sigma= too.")
    if sigma is None:
        beta = Flat(name, shape=len(names), dims=dimension)
    else:
        beta = pm.Normal(name, mu, sigma, shape=len(names), dims=dimension)
    beta.tag.form = form  # for as_fit, in a model that has no other sign of the form
    return beta


def add_constraint(name: str, regular_set: RegularSet, beta: Graph) -> Graph:
    """Add the potential that confines ``beta`` to a regular set, to the model in context."""
    run_in_python_under_numba(Indicator)
    return pm.Potential(name, Indicator(regular_set)(beta))


def RegularityConstraint(
    name: str, form: Form[object], beta: Graph, region: Region, conditions: Conditions = None
) -> Graph:
    """Truncate the model to coefficients that meet the conditions on the whole region.

    It adds a potential that is 0 there and minus infinity elsewhere. A bare ``pm.sample()`` then
    finds a regular start for each chain, and samples the continuous variables with ``Reflect``.

    Parameters
    ----------
    name
        Of the potential.
    form
        Any form.
    beta
        Any PyMC vector of length ``form.n_coefficients``.
    region
        Where the conditions must hold.
    conditions
        Names out of ``form.all_conditions``, or ``"all"``, and functions or ``Condition`` objects
        of your own. The default is ``form.default_conditions``.

    Returns
    -------
    The potential.

    Examples
    --------
    >>> form = pr.CobbDouglas(["a", "b"])
    >>> with pm.Model() as model:
    ...     beta = pr.Coefficients("beta", form, mu=[0, 1.2], sigma=0.1)
    ...     regular = pr.RegularityConstraint("regular", form, beta, pr.Everywhere())
    >>> pr.find_mode(model)["beta"].round(3).tolist()[1]
    1.0
    """
    beta = coefficient_vector(form, beta)
    marks = systems_of(pm.modelcontext(None).root)
    systems = (mark.system for mark in marks if are_the_same(mark.beta, beta))
    system = next((system for system in systems if system.form is form), None)
    typical = None if system is None else system.equations.z.mean(axis=0)
    # Only a rough one, since the priors may take the posterior far from the likelihood's peak.
    pilot = None if system is None else Pilot(system.equations.first_guess())
    regular_set = RegularSet(form, region, conditions, typical, pilot)
    # Either search raises if no coefficients meet the conditions.
    if system is None:
        Projector(regular_set).interior(form.initial_coefficients(), regular_set.natural_scale())
    else:
        try:
            system.peaks(regular_set)
        except (InfeasibleError, LimitError):
            if not regular_set.rests_on_pilot:
                raise
            regular_set = RegularSet(form, region, conditions, typical)  # the pilot was far off
            system.peaks(regular_set)
        system.warn_of_constraint(regular_set)
    return add_constraint(name, regular_set, beta)
