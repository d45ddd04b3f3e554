"""The regularity constraint, and the coefficients it is put on."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors

from pymc_regularity.economics.cost.form import Form
from pymc_regularity.economics.cost.symbolic import coefficient_vector
from pymc_regularity.model.compat import run_in_python_under_numba
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.regularity.regions.regions import Region
from pymc_regularity.regularity.regular_set import RegularSet


class Indicator(Op):
    """Zero where the coefficients are regular, minus infinity elsewhere."""

    def __init__(self, regular_set: Any) -> None:
        self.regular_set = regular_set
        # Samplers of other variables ask about the same coefficients again and again.
        self._last = (b"", 0.0)

    def make_node(self, beta: Any) -> Any:
        return Apply(self, [pt.as_tensor(beta).astype("float64")], [pt.dscalar()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[Any]) -> None:
        beta, last = np.array(inputs[0]), self._last
        if beta.tobytes() != last[0]:
            last = self._last = beta.tobytes(), 0.0 if self.regular_set.contains(beta) else -np.inf
        outputs[0][0] = np.array(last[1])

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return [pt.zeros_like(inputs[0])]

    L_op = pullback


def free_parents(model: Any, variable: Any) -> list[Any]:
    """The free random variables that ``variable`` is a function of, itself included."""
    found = set(ancestors([variable], blockers=model.basic_RVs))
    return [rv for rv in model.free_RVs if rv in found]


def claim(model: Any, beta: Any) -> None:
    """Have a bare ``pm.sample()`` give the variables behind ``beta`` to our step, and run it first.

    It must go first because it is the one that finds a regular start.
    """
    root = model.root
    for rv in free_parents(root, beta):
        rv.tag.regularity_claimed = rv.dtype.startswith("float")
    root.free_RVs.sort(key=lambda rv: not is_claimed(rv))


def is_claimed(rv: Any) -> bool:
    return getattr(rv.tag, "regularity_claimed", False)


def indicator_of(potential: Any) -> Any:
    """The node of a ``RegularityConstraint``, or None for any other potential."""
    node = potential.owner
    return node if node is not None and isinstance(node.op, Indicator) else None


def Coefficients(name: str, form: Form, *, mu: Any = 0.0, sigma: Any = None) -> Any:
    """A form's coefficient vector, labelled: flat, or normal if ``sigma`` is given."""
    model, names = pm.modelcontext(None), tuple(form.coefficient_names)
    taken = tuple(model.coords.get("coefficient") or names) != names
    dimension = f"{name}_coefficient" if taken else "coefficient"
    model.add_coord(dimension, names)
    if sigma is not None:
        return pm.Normal(name, mu, sigma, shape=len(names), dims=dimension)
    if np.any(mu):
        raise ValueError("A prior mean needs a standard deviation. Give sigma= too.")
    return pm.Flat(name, shape=len(names), dims=dimension)


def add_constraint(name: str, regular_set: Any, beta: Any) -> Any:
    run_in_python_under_numba(Indicator)
    claim(pm.modelcontext(None), beta)
    return pm.Potential(name, Indicator(regular_set)(beta))


def RegularityConstraint(
    name: str, form: Form, beta: Any, region: Region, conditions: Any = None
) -> Any:
    """Truncate the model to coefficients that meet the conditions on the whole region.

    Adds a potential that is 0 there and minus infinity elsewhere. A bare ``pm.sample()`` then
    finds a regular start for each chain and samples ``beta`` with ``Reflect``.

    Parameters
    ----------
    beta
        Any PyMC vector of length ``form.n_coefficients``.
    conditions
        Names out of ``"monotone_prices"``, ``"concave_prices"``, ``"monotone_output"`` and
        ``"convex_output"``, or ``"all"``, and functions or ``Condition``s of your own. The
        default is the first three, as far as the form has an output.
    """
    beta = coefficient_vector(form, beta)
    regular_set = RegularSet(form, region, conditions)
    systems = [getattr(rv.tag, "demand_system", None) for rv in pm.modelcontext(None).observed_RVs]
    system = next((s for s in systems if s is not None and s.form is form), None)
    # Either search raises if no coefficients meet the conditions.
    if system is None:
        Projector(regular_set).interior(form.initial_coefficients(), regular_set.natural_scale())
    else:
        system.mode(regular_set)
        region.warn_outside(form, system.data, "the data")
    return add_constraint(name, regular_set, beta)
