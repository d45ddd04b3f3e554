"""A model's quantities from its recorded draws, and whether the two belong together."""

from __future__ import annotations

import zlib
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.model.compat import InferenceData, dataset, observed_variables
from pymc_regularity.model.graphs import depends_on

DATA_CHECKSUM = "data_checksum"  # a statistic of our steps


def _data_of(model: pm.Model) -> dict[str, dict[str, Array]]:
    """The values of each observed variable and ``pm.Data``, by the group that holds them."""
    graphs = {"observed_data": {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}}
    graphs["constant_data"] = {variable.name: variable for variable in model.data_vars}
    return {
        group: {name: np.ravel(Interpreter([], graph)()) for name, graph in named.items()}
        for group, named in graphs.items()
    }


def data_checksum(model: pm.Model) -> int:
    """Of every ``pm.Data``. PyMC's own record of them is overwritten by later predictions."""
    checksum = 0
    for variable in sorted(model.data_vars, key=lambda each: each.name):
        checksum = zlib.crc32(np.ascontiguousarray(Interpreter([], variable)()).data, checksum)
    return checksum


def changed_data(model: pm.Model, idata: InferenceData) -> list[str]:
    """The observed variables and ``pm.Data`` whose values are not those that were sampled with."""
    changed = []
    for group, named in _data_of(model).items():
        recorded = dataset(idata, group) if group in idata else xr.Dataset()
        for name in named.keys() & recorded.keys():
            if not np.array_equal(np.ravel(recorded[name]), named[name], equal_nan=True):
                changed.append(name)
    statistics = dataset(idata, "sample_stats") if "sample_stats" in idata else xr.Dataset()
    if DATA_CHECKSUM not in statistics or not model.data_vars:
        return sorted(changed)
    if np.all(statistics[DATA_CHECKSUM] == data_checksum(model)):
        settable = model.data_vars
        fixed = [
            rv.name
            for rv in observed_variables(model)
            if not depends_on(model.rvs_to_values[rv], settable)
        ]
        return sorted(name for name in changed if name in fixed)
    return sorted(changed or (variable.name for variable in model.data_vars))


def _record_is_overwritten(idata: InferenceData) -> bool:
    """Whether ``constant_data`` is that of later predictions, with no checksum to go by."""
    if not all(group in idata for group in ("constant_data", "posterior_predictive")):
        return False
    if "sample_stats" in idata and DATA_CHECKSUM in dataset(idata, "sample_stats"):
        return False
    record, predictions = (
        dataset(idata, group).attrs.get("created_at", "")
        for group in ("constant_data", "posterior_predictive")
    )
    return bool(predictions) and record >= predictions


def require_same_data(model: pm.Model, idata: InferenceData) -> None:
    """For anything that evaluates the model's likelihood at the draws' data."""
    if changed := changed_data(model, idata):
        raise ValueError(
            f"The model's {changed} are not the data that the draws were fitted to. Put those back "
            "with pm.set_data, or give the model that was sampled."
        )
    if model.data_vars and _record_is_overwritten(idata):
        raise ValueError(
            "pm.sample_posterior_predictive has replaced the record of the data that were fitted, "
            "so they cannot be checked. If the model has them now, delete the group "
            "'constant_data' from the draws; or predict with predictions=True."
        )


def in_the_models_order(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """The draws with each axis ordered as the model's graphs index it. Other labels are refused."""
    posterior = posterior.transpose("chain", "draw", ...)
    for name, values in posterior.items():
        axes = model.named_vars_to_dims.get(str(name), ())
        if not axes or None in axes:
            continue
        if set(axes) != set(values.dims[2:]):
            if len(axes) == values.ndim - 2:
                continue  # draws that were put together by hand, with axes of other names
            raise ValueError(f"The draws of {name!r} lack some of its axes {axes}. Give them all.")
        posterior[name] = values.transpose("chain", "draw", *axes)
    for axis, labels in model.coords.items():
        if labels is None or axis not in posterior.indexes:
            continue
        ours, theirs = pd.Index(list(labels), tupleize_cols=False), posterior.indexes[axis]
        if ours.tolist() == theirs.tolist():
            continue
        if set(ours) == set(theirs) and ours.is_unique and theirs.is_unique:
            posterior = posterior.isel({axis: theirs.get_indexer(ours)})
        elif not _may_be_reset(model, axis):
            raise ValueError(
                f"The draws have {axis}={theirs.tolist()}, but the model has "
                f"{ours.tolist()}. Give all the draws of this model."
            )
    return posterior


def _may_be_reset(model: pm.Model, axis: str) -> bool:
    """Whether ``pm.set_data`` can have given an axis new labels, as it does for predictions."""
    return any(axis in model.named_vars_to_dims.get(each.name, ()) for each in model.data_vars)


class FromDraws:
    """A quantity of a model, as a function of the variables that have been recorded."""

    def __init__(self, model: pm.Model, idata: InferenceData, graph: Graph) -> None:
        posterior = dataset(idata, "posterior")
        recorded = [v for v in [*model.free_RVs, *model.deterministics] if v.name in posterior]
        used = set(ancestors([graph], blockers=[*recorded, *model.basic_RVs]))
        self._inputs = [variable for variable in recorded if variable in used]
        self._function = Interpreter(self._inputs, graph)
        if missing := [rv.name for rv in model.basic_RVs if rv in used - set(recorded)]:
            raise ValueError(
                f"The posterior has no draws of {missing}, which the coefficients are made of. "
                "Give the draws of this model, sampled without var_names=."
            )
        if any(variable in used for variable in model.data_vars):
            require_same_data(model, idata)

    def at(self, point: Mapping[str, Array]) -> Array:
        """Its value, given one value of each variable."""
        return np.asarray(self._function(*(np.asarray(point[v.name]) for v in self._inputs)), float)

    def draws(self, posterior: xr.Dataset) -> Array:
        """Its values by chain and draw."""
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        names = [variable.name for variable in self._inputs]
        values = {n: posterior[n].transpose("chain", "draw", ...).to_numpy() for n in names}
        each = [self.at({n: v[index] for n, v in values.items()}) for index in np.ndindex(shape)]
        return np.reshape(each, (*shape, *each[0].shape))
