"""The pointwise log likelihood that ArviZ needs for cross-validation."""

from collections.abc import Callable

import pymc as pm
import xarray as xr

from pymc_regularity.base.columns import row_labels
from pymc_regularity.estimation.likelihood import BETA, FittedModel, Pointwise
from pymc_regularity.model.compat import InferenceData, dataset, observed_variables
from pymc_regularity.model.recorded import require_same_data
from pymc_regularity.results.uncertainty import Posterior

GROUP = "log_likelihood"
MAX_POINTWISE_VALUES = 20_000_000


def _name_the_units(idata: InferenceData, pointwise: Pointwise) -> None:
    """PyMC gives a panel frontier's values by entity, on an axis that it has no name for."""
    group = dataset(idata, GROUP)
    unnamed = f"{pointwise.variable}_dim_0"
    if group.sizes.get(unnamed) == len(pointwise.labels):
        named = group.rename({unnamed: pointwise.axis})
        del idata[GROUP]
        idata[GROUP] = named.assign_coords({pointwise.axis: pointwise.labels})


def add_pointwise(fitted: FittedModel, posterior: Posterior, model: Callable[[], pm.Model]) -> None:
    """Give the draws the group, unless it would be too large or the model has no such densities.

    One that PyMC computed is kept, if it is of the units that cross-validation should leave out.
    """
    idata = posterior.idata
    pointwise = None if fitted.why_no_loo else fitted.pointwise()
    if GROUP in idata:
        if pointwise is not None:
            _name_the_units(idata, pointwise)
        is_by_unit = pointwise is None or pointwise.axis in dataset(idata, GROUP).dims
        if is_by_unit and not fitted.why_no_loo:
            return
        del idata[GROUP]
    units = len(fitted.data if pointwise is None else pointwise.labels)
    if fitted.why_no_loo or len(posterior.draws[BETA]) * units > MAX_POINTWISE_VALUES:
        return
    if pointwise is None:
        built = model()
        require_same_data(built, idata)
        names = [rv.name for rv in observed_variables(built)]
        pm.compute_log_likelihood(idata, var_names=names, model=built, progressbar=False)
        return
    values = pointwise.values(posterior.draws)
    labelled = posterior.by_draw(values, **{pointwise.axis: pointwise.labels})
    idata[GROUP] = xr.Dataset({pointwise.variable: labelled})


def by_entity(fitted: FittedModel, idata: InferenceData) -> InferenceData:
    """Draws whose pointwise log likelihood is of whole entities, so that each is left out whole."""
    likelihood = fitted.built_in("loo(by='entity')")
    layout, pointwise = likelihood.layout, likelihood.pointwise()
    if layout.entity is None:
        raise ValueError("loo(by='entity') needs the entities. Fit again with entity=.")
    if pointwise is None or pointwise.is_conditional:
        raise ValueError(
            "loo(by='entity') does not apply to a system with fixed effects or AR(1) errors: each "
            "row's density is given the entity's other rows, so their sum leaves nothing out."
        )
    group = dataset(idata, GROUP)
    if "entity" in group.dims:
        return idata
    if len(group) > 1:
        raise ValueError("loo(by='entity') needs a model with one observed variable.")
    [(name, by_row)] = group.items()
    sums = layout.sum_by_entity(by_row.to_numpy().T).T
    coords = {axis: group[axis] for axis in ("chain", "draw")} | {
        "entity": row_labels(layout.labels)
    }
    summed = idata.copy()
    del summed[GROUP]
    summed[GROUP] = xr.Dataset({name: (list(coords), sums)}, coords)
    return summed
