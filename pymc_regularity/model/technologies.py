"""Finding a form's coefficients in a model of the user's own."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.tensors import coefficient_vector
from pymc_regularity.economics.common.form import Form
from pymc_regularity.model.compat import InferenceData, dataset
from pymc_regularity.model.recorded import FromDraws
from pymc_regularity.model.terms.indicator import indicator_of
from pymc_regularity.model.terms.marks import SystemMark, systems_of
from pymc_regularity.regularity.regular_set import RegularSet

PROBES = 3  # draws of each chain at which two vectors must agree to count as one


class Use(NamedTuple):
    """A term of a model that takes a form's coefficients, or the variable that holds them."""

    name: str
    form: Form[Any]
    beta: Graph
    regular_set: RegularSet | None = None  # of a RegularityConstraint
    mark: SystemMark | None = None  # of a DemandSystem


class Found(NamedTuple):
    """One vector of coefficients, with the terms that a fit reports on."""

    form: Form[Any]
    beta: Graph
    constraint: Use | None
    systems: list[Use]
    other_constraints: list[str]  # on the same vector


def _terms_of(model: pm.Model) -> list[Use]:
    uses = []
    for potential in model.potentials:
        if node := indicator_of(potential):
            regular_set = node.op.regular_set
            uses.append(Use(potential.name, regular_set.form, node.inputs[0], regular_set))
    marks = systems_of(model)
    return uses + [Use(mark.rv.name, mark.system.form, mark.beta, mark=mark) for mark in marks]


class _Comparison:
    """Terms hold different graphs of one vector, so they are compared by their values."""

    def __init__(self, model: pm.Model, idata: InferenceData) -> None:
        self._model = model
        self._idata = idata

    def _values(self, use: Use) -> Array:
        probes = dataset(self._idata, "posterior").isel(draw=slice(PROBES))
        return FromDraws(self._model, self._idata, use.beta).draws(probes)

    def is_part_of(self, part: Use, whole: Use) -> bool:
        """Shares alone leave some of a form's coefficients out, so a part need not be the whole."""
        names = whole.form.coefficient_names
        own = part.form.coefficient_names
        if part.form.variables != whole.form.variables or not set(own) <= set(names):
            return False
        if len(own) == len(names) and type(part.form) is not type(whole.form):
            return False
        positions = [names.index(name) for name in own]
        return np.array_equal(self._values(part), self._values(whole)[..., positions])


def _named(model: pm.Model, uses: list[Use], name: str, form: Form[Any] | None) -> Use:
    if use := next((use for use in uses if use.name == name), None):
        return use
    if name not in model.named_vars:
        raise ValueError(f"The model has no {name!r}. Choose from {[use.name for use in uses]}.")
    # A plain variable: it has the form that is given, or else that of the terms that take it.
    variable = model.named_vars[name]
    forms = [use.form for use in uses if variable.type.shape == (use.form.n_coefficients,)]
    if form is None and len(set(map(id, forms))) != 1:
        raise ValueError(f"The model does not say which form {name!r} is of. Give form=.")
    form = form or forms[0]
    return Use(name, form, coefficient_vector(form, variable))


def find_coefficients(
    model: pm.Model, idata: InferenceData, name: str | None, form: Form[Any] | None
) -> Found:
    """The only vector of coefficients in a model, or the one that ``name`` says."""
    terms = _terms_of(model)
    vectors = [Use(rv.name, rv.tag.form, rv) for rv in model.free_RVs if hasattr(rv.tag, "form")]
    same = _Comparison(model, idata)
    if name is not None:
        chosen = _named(model, terms + vectors, name, form)
    elif candidates := terms or vectors:
        chosen = candidates[0]  # constraints come first, and have all of a form's coefficients
        if not all(same.is_part_of(other, chosen) for other in candidates[1:]):
            raise ValueError(
                "The model has several vectors of coefficients. Say which with name=, one of "
                f"{[use.name for use in candidates]}."
            )
    else:
        raise ValueError(
            "The model has no RegularityConstraint, DemandSystem or Coefficients. Give form=, and "
            "as name= the variable that holds its coefficients."
        )
    if form is not None and repr(form) != repr(chosen.form):
        raise ValueError(f"{chosen.name!r} is of {chosen.form!r}, not {form!r}. Leave out form=.")
    constraints = [use for use in terms if use.regular_set and same.is_part_of(chosen, use)]
    if name is not None and chosen.regular_set:
        constraint: Use | None = chosen
    elif len(constraints) > 1:
        raise ValueError(
            "The coefficients have several constraints, and a fit reports on one. Say which with "
            f"name=, one of {[use.name for use in constraints]}."
        )
    else:
        constraint = next(iter(constraints), None)
    whole = constraint or chosen
    systems = [use for use in terms if use.mark and same.is_part_of(use, whole)]
    return Found(
        form=whole.form,
        beta=whole.beta,
        constraint=constraint,
        systems=[chosen] if name is not None and chosen.mark else systems,
        other_constraints=[use.name for use in constraints if use is not constraint],
    )
