"""Which of a model's variables our steps are for, from its graph."""

import pymc as pm

from pymc_regularity.base.types import Graph
from pymc_regularity.model.callers import step_choice
from pymc_regularity.model.graphs import free_parents, is_continuous
from pymc_regularity.model.terms.indicator import constraints_of
from pymc_regularity.model.terms.marks import systems_of


def _continuous_parents(model: pm.Model, graphs: list[Graph]) -> list[Graph]:
    return [rv for rv in free_parents(model, graphs) if is_continuous(rv)]


def constrained_variables(model: pm.Model) -> list[Graph]:
    """The continuous free variables that constrained coefficients are built from."""
    return _continuous_parents(model, [node.inputs[0] for node in constraints_of(model)])


def coefficient_variables(model: pm.Model) -> list[Graph]:
    """The continuous free variables behind a constraint or a ``DemandSystem``."""
    graphs = [node.inputs[0] for node in constraints_of(model)]
    return _continuous_parents(model, graphs + [mark.beta for mark in systems_of(model)])


def is_claimed(rv: Graph, with_others: bool) -> bool:
    """Whether a bare ``pm.sample()`` gives this variable to a step of ours.

    Constrained variables always go there, and the coefficients of an unconstrained
    ``DemandSystem`` unless the call asks for NUTS. ``with_others`` takes the other continuous
    variables along, unless the call has options for NUTS or gave the coefficients a step itself.
    """
    choice = step_choice()
    model = choice.model
    if model is None or rv not in model.free_RVs or not is_continuous(rv):
        return False
    constrained = constrained_variables(model)
    if rv in constrained:
        return True
    if choice.wants_nuts or not (choice.in_sample or constrained):
        return False
    coefficients = coefficient_variables(model)
    unassigned = any(model.rvs_to_values[each] not in choice.assigned for each in coefficients)
    return rv in coefficients or (with_others and unassigned)
