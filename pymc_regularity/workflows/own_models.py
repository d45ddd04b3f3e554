"""A fit from a PyMC model of the user's own, and its draws."""

from __future__ import annotations

from functools import cache
from itertools import product
from math import prod
from typing import Any, cast

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_regularity.base.columns import as_frame
from pymc_regularity.base.errors import SamplerWarning, warn
from pymc_regularity.base.interrupts import interrupts_held
from pymc_regularity.base.progress import activity
from pymc_regularity.base.types import Array, Table
from pymc_regularity.economics.common.equations import used_columns
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.likelihood import BETA
from pymc_regularity.estimation.own_model import Live, OwnModel, Reading
from pymc_regularity.estimation.systems.errors.censored import Censored
from pymc_regularity.estimation.systems.system import SystemLikelihood
from pymc_regularity.model.compat import InferenceData, dataset, groups, inference_data
from pymc_regularity.model.graphs import unwrapped
from pymc_regularity.model.mode import find_mode, loads_at_mode
from pymc_regularity.model.recorded import (
    FromDraws,
    changed_data,
    in_the_models_order,
    require_same_data,
)
from pymc_regularity.model.steps.base import MASS_ELSEWHERE, MOVED
from pymc_regularity.model.technologies import Found, find_coefficients
from pymc_regularity.model.terms.marks import MarkedSystem, systems_of
from pymc_regularity.numerics.optimisation.pressure import Load
from pymc_regularity.regularity.regions.regions import FrameRegion, Region
from pymc_regularity.results.cost_of_conditions import rough_cost
from pymc_regularity.results.fit import Fit
from pymc_regularity.results.imposed import Imposed

MOST_ENTRIES = 100  # of one variable in the summary's table
ADDED = "coefficients"  # the variable that a fit adds, if the model records none with them
CHECKED_DRAWS = 40  # at once, for a warning; the summary checks them all


def _require_posterior(idata: InferenceData, model: pm.Model) -> None:
    if isinstance(idata, pm.Model) or not hasattr(idata, "groups"):
        raise TypeError(f"Expected the result of pm.sample, got {type(idata).__name__}.")
    if "posterior" not in idata:
        raise ValueError("These draws have no posterior. Give the result of pm.sample.")
    if not {"chain", "draw"} <= set(dataset(idata, "posterior").sizes):
        raise ValueError("The posterior needs the dimensions chain and draw, as pm.sample gives.")
    observed = dataset(idata, "observed_data") if "observed_data" in idata else {}
    changed = changed_data(model, idata)
    # New values of a pm.Data are usual after predicting. Other differences mean another model.
    strangers = [name for name in observed if name not in model.named_vars]
    if not any(variable.name in changed for variable in model.data_vars):
        strangers += changed
    if strangers:
        raise ValueError(
            f"These draws were fitted to other data for {strangers} than the model has. Give the "
            "model that was sampled."
        )


def _warn_of_strangers(model: pm.Model, posterior: xr.Dataset) -> None:
    """Such as the ``rho`` of a model with other errors, whose draws pass every other check."""
    known = {*model.named_vars, *(value.name for value in model.value_vars)}
    strangers = [str(name) for name in posterior if name not in known]
    if strangers := [name for name in strangers if not name.endswith(ADDED)]:
        warn(
            f"The posterior has {strangers}, which the model has not. Unless you added them, these "
            "are another model's draws, and the results are wrong.",
            SamplerWarning,
        )


def _built_in(model: pm.Model, posterior: xr.Dataset, found: Found) -> tuple[dict[str, str], str]:
    """The variables of the ``DemandSystem``'s parameters, or why it is not one of ``fit``'s."""
    if len(found.systems) != 1:
        return {}, f"these coefficients have {'several' if found.systems else 'no'} DemandSystem"
    [(name, form, _, _, mark)] = found.systems
    assert mark is not None
    recorded = [unwrapped(parameter).name for parameter in mark.parameters]
    if form.coefficient_names != found.form.coefficient_names:
        return {}, f"{name!r} fits only some of the coefficients; use form.for_shares() throughout"
    if not mark.has_its_data:
        return {}, f"the data of {name!r} were replaced"
    if not (mark.integrated or f"{name}_jeffreys" in model.named_vars):
        return {}, f"{name!r} has a covariance of your own"
    if not all(variable in posterior for variable in recorded):
        return {}, f"the posterior has no draws of the parameters of {name!r}"
    return dict(zip(cast(SystemLikelihood, mark.system).parameters, recorded, strict=True)), ""


def _are_the_rows_of(system: MarkedSystem, z: Array, frame: pd.DataFrame) -> bool:
    """In the form's variables ``z``, and in any other numbers that both have."""
    numbers = [name for name in system.data.select_dtypes("number") if name in frame]
    return np.array_equal(z, system.equations.z) and all(
        np.array_equal(frame[name], system.data[name]) for name in numbers
    )


def _data_of(found: Found, region: Region | None, given: Table | None) -> tuple[pd.DataFrame, str]:
    """The form's columns, and what to call them."""
    form = found.form
    marks = [use.mark for use in found.systems if use.mark]
    if given is not None:
        frame = as_frame(given)
        z = form.read(frame)
        if len(marks) == 1 and not _are_the_rows_of(marks[0].system, z, frame):
            raise ValueError("The DemandSystem has other rows than data=. Leave out data=.")
        if region is not None and not marks:  # a DemandSystem has warned already
            region.warn_of_data_outside(form, frame)
    elif len(marks) == 1:
        frame = marks[0].system.data
    elif isinstance(region, FrameRegion):
        frame = region.frame
        return used_columns(form, frame, []), f"the region's {len(frame):,} rows stand for the data"
    else:
        return pd.DataFrame(), "no data=, so no elasticities at their mean"
    return used_columns(form, frame, []), f"{len(frame):,} rows"


def _with_coefficients(posterior: xr.Dataset, values: Array, names: list[str]) -> str:
    """The variable that holds these draws under these labels. It is added if there is none."""
    for name, variable in posterior.items():
        labels = variable[variable.dims[-1]].to_numpy().tolist()
        if labels == names and np.array_equal(variable, values):
            return str(name)
    name, dimension = ADDED, "coefficient"
    while name in posterior.variables or dimension in posterior.sizes:
        name, dimension = f"form_{name}", f"form_{dimension}"
    posterior[name] = xr.DataArray(values, {dimension: names}, ["chain", "draw", dimension])
    return name


def _as_users_know_it(name: str, model: pm.Model, posterior: xr.Dataset) -> str:
    """A ``DemandSystem``'s drawn covariance stands for the variable that it is built from."""
    for mark in systems_of(model):
        if name == f"{mark.rv.name}_root" and f"{mark.rv.name}_covariance" in posterior:
            return f"{mark.rv.name}_covariance"
    return name


def _entries_of(variable: xr.DataArray) -> list[str]:
    labels = product(*(variable[axis].to_numpy() for axis in variable.dims[2:]))
    return [f"{variable.name}[{', '.join(map(str, each))}]".removesuffix("[]") for each in labels]


def _why_no_loo(model: pm.Model) -> str:
    if not model.observed_RVs:
        return "the model has no observed variable"
    causes = (cast(SystemLikelihood, mark.system).why_no_loo for mark in systems_of(model))
    return next(filter(None, causes), "")


def _remarks(found: Found, is_built_in: bool, too_large: list[str], unseen: list[str]) -> list[str]:
    remarks = []
    if unseen:
        remarks.append(f"The posterior has no draws of {unseen}, so their chains are not checked.")
    if too_large:
        remarks.append(f"The chains of {too_large} are checked, but they are too large to list.")
    if is_built_in:
        remarks.append(
            f"Residuals, predictions and tests are those of {found.systems[0].name!r} alone; tests "
            "take a flat prior."
        )
    systems = (cast(SystemLikelihood, use.mark.system) for use in found.systems if use.mark)
    if not is_built_in and any(system.has_effects for system in systems):
        remarks.append("With fixed effects, what follows is of the average entity's function.")
    if found.constraint and found.other_constraints:
        remarks.append(
            f"What follows is of the constraint {found.constraint.name!r} alone. The coefficients "
            f"also have {found.other_constraints}; give name= to see those."
        )
    return remarks


def _warn_of_irregular_draws(found: Found, betas: Array) -> None:
    if found.constraint is None or found.constraint.regular_set is None:
        return
    some = betas[np.unique(np.linspace(0, len(betas) - 1, CHECKED_DRAWS).astype(int))]
    if not (regular := found.constraint.regular_set.contains_each(some)).all():
        warn(
            f"{np.sum(~regular)} of {len(some)} draws that were checked do not meet the constraint "
            f"{found.constraint.name!r}. Are they this model's, from a bare pm.sample()?",
            SamplerWarning,
        )


@interrupts_held()
@activity("reading the model")
def as_fit(
    idata: InferenceData,
    model: pm.Model | None = None,
    *,
    name: str | None = None,
    form: Form[Any] | None = None,
    data: Table | None = None,
) -> Fit[Any]:
    """A ``Fit`` for a PyMC model of your own: its summary, tables, scenarios and plots.

    The form, the region and the conditions are read from the model. Residuals, predictions and the
    test need a ``DemandSystem``; without one they raise an error that says so.

    Parameters
    ----------
    idata
        The result of ``pm.sample``. It is not changed.
    model
        The model that was sampled; by default the one in context.
    name
        Which coefficients, if the model has several vectors or constraints: the name of a
        ``RegularityConstraint``, a ``DemandSystem`` or a variable.
    form
        Only for a variable that is in no constraint or system, and is not from ``Coefficients``.
    data
        The rows that were fitted, for results at their mean. By default those of the
        ``DemandSystem``, or else of the region if it is made of rows.

    Returns
    -------
    A ``Fit``.

    Examples
    --------
    >>> klem = pr.datasets.load("klem")
    >>> form = pr.CobbDouglas(["pK", "pL"], "y")
    >>> with pm.Model() as model:
    ...     beta = pr.Coefficients("beta", form)
    ...     x = pr.DemandSystem("x", form, beta, klem, quantities=["xK", "xL"])
    ...     regular = pr.RegularityConstraint("regular", form, beta, pr.String(klem))
    ...     idata = pm.sample(100, tune=100, chains=1, progressbar=False)
    >>> pr.as_fit(idata, model).elasticity_table().shape
    (4, 4)
    """
    if not isinstance(model, pm.Model | None):
        raise TypeError(f"Expected a PyMC model after the draws, got {type(model).__name__}.")
    model = pm.modelcontext(model).root
    _require_posterior(idata, model)
    copies = {group: values.copy() for group, values in groups(idata).items()}
    posterior = copies["posterior"] = in_the_models_order(model, copies["posterior"])
    idata = inference_data(copies)
    found = find_coefficients(model, idata, name, form)
    _warn_of_strangers(model, posterior)
    coefficients = FromDraws(model, idata, found.beta)
    betas = coefficients.draws(posterior)
    labels = found.form.coefficient_names
    if betas.shape[2:] != (len(labels),) or not np.isfinite(betas).all():
        raise ValueError(f"The draws do not give finite values of {labels}. Are they this model's?")
    _warn_of_irregular_draws(found, betas.reshape(-1, len(labels)))

    regular_set = found.constraint and found.constraint.regular_set
    region = regular_set.region if regular_set else None
    frame, rows = _data_of(found, region, data)
    variables, why_not_built_in = _built_in(model, posterior, found)
    system = None
    if not why_not_built_in and (mark := found.systems[0].mark):
        system = cast(SystemLikelihood, mark.system)
        frame = system.data
    elif any(use.mark and isinstance(use.mark.system, Censored) for use in found.systems):
        raise ValueError(
            "A censored system's tables are of expected shares, which need its own likelihood, and "
            f"{why_not_built_in}. For the latent system alone, use form.bind on the draws."
        )

    variables[BETA] = _with_coefficients(posterior, betas, labels)
    free = [rv.name for rv in model.free_RVs if rv.name in posterior]
    shown = [_as_users_know_it(each, model, posterior) for each in free]
    too_large = [each for each in shown if prod(posterior[each].shape[2:]) > MOST_ENTRIES]
    listed = [each for each in shown if each not in [*variables.values(), *too_large]]
    variables |= {f"variable {each}": each for each in listed}
    statistics = copies.get("sample_stats", xr.Dataset())
    cost = []
    if regular_set and system is None:
        moved = float(np.max(statistics[MOVED])) if MOVED in statistics else None
        cost = [rough_cost(moved, len(labels))]
    reading = Reading(
        variables=variables,
        entries={key: _entries_of(posterior[v]) for key, v in variables.items() if key != BETA},
        monitored=free or [variables[BETA]],
        heading=f"{found.form.title} in a model of your own: {len(labels)} coefficients, {rows}",
        remarks=cost
        + _remarks(
            found,
            is_built_in=system is not None,
            too_large=[each for each in too_large if each != variables[BETA]],
            unseen=[rv.name for rv in model.free_RVs if rv.name not in posterior],
        ),
        why_not_built_in=why_not_built_in,
        why_no_loo=_why_no_loo(model),
        mass_elsewhere=float(np.max(statistics.get(MASS_ELSEWHERE, 0.0))),
    )

    @cache
    def mode() -> Array:
        require_same_data(model, idata)
        return coefficients.at(find_mode(model))

    @cache
    def loads() -> list[Load]:
        require_same_data(model, idata)
        return loads_at_mode(model)

    fitted = OwnModel(found.form, frame, reading, system, Live(model, mode, loads))
    imposed = Imposed(fitted, region, regular_set.conditions if regular_set else None)
    if imposed.cost is not None:
        imposed.cost.warn_if_far()
    return Fit(fitted=fitted, imposed=imposed, idata=inference_data(copies))
