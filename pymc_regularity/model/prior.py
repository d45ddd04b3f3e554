"""Draws from a prior that a constraint truncates."""

from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_regularity.model.compat import dataset, inference_data
from pymc_regularity.model.terms.constraint import is_claimed


def sample_prior(draws: int = 1000, *, model: Any = None, **sample_kwargs: Any) -> Any:
    """Draws from the constrained prior, in the group ``prior``.

    ``pm.sample_prior_predictive`` ignores potentials, and so the constraint. This runs
    ``pm.sample`` on the model without its observed variables. The priors must be proper.
    """
    prior = pm.modelcontext(model).copy()
    flat = [
        rv.name for rv in prior.free_RVs if type(rv.owner.op).__name__ in ("FlatRV", "HalfFlatRV")
    ]
    if flat:
        raise ValueError(
            f"The flat priors of {flat} cannot be drawn from. Give proper ones, for example "
            "Coefficients(name, form, sigma=...)."
        )
    observed = set(prior.observed_RVs)
    for terms in (prior.potentials, prior.deterministics, prior.observed_RVs):
        for term in [term for term in terms if observed & set(ancestors([term]))]:
            terms.remove(term)
    prior.free_RVs.sort(key=lambda rv: not is_claimed(rv))
    idata = pm.sample(draws, model=prior, **sample_kwargs)
    return inference_data(
        {"prior": dataset(idata, "posterior"), "sample_stats_prior": dataset(idata, "sample_stats")}
    )
