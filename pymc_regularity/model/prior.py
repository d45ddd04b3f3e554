"""Draws from a prior that a constraint truncates."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_regularity.base.columns import as_names
from pymc_regularity.base.errors import SamplerWarning, warn
from pymc_regularity.base.pymc_bar import without_unprintable_bar
from pymc_regularity.base.types import Graph
from pymc_regularity.model.compat import InferenceData, dataset, inference_data
from pymc_regularity.model.terms.flat import is_improper
from pymc_regularity.model.terms.indicator import indicator_of


def _copy_without_initial_values(model: pm.Model) -> pm.Model:
    """PyMC cannot copy a model that has them."""
    initial_values = dict(model.rvs_to_initial_values)
    try:
        model.rvs_to_initial_values.update(dict.fromkeys(initial_values))
        return model.copy()
    finally:
        model.rvs_to_initial_values.update(initial_values)


def sample_prior(
    draws: int = 1000,
    *,
    model: pm.Model | None = None,
    potentials: Sequence[str] | None = None,
    **sample_kwargs: Any,
) -> InferenceData:
    """Draws from the constrained prior.

    ``pm.sample_prior_predictive`` ignores potentials, and so the constraint. This runs
    ``pm.sample`` on the model without its observed variables. The priors must be proper.

    Parameters
    ----------
    draws
        For each chain.
    model
        By default the one in context.
    potentials
        The names of your own potentials that are part of the prior; the rest are left out. By
        default all are kept, with a warning, since any of them could be a likelihood.
    **sample_kwargs
        For ``pm.sample``.

    Returns
    -------
    Inference data with the groups ``prior`` and ``sample_stats_prior``.

    Examples
    --------
    >>> form = pr.CobbDouglas(["a", "b"])
    >>> with pm.Model():
    ...     beta = pr.Coefficients("beta", form, sigma=1)
    ...     regular = pr.RegularityConstraint("regular", form, beta, pr.Everywhere())
    ...     idata = pr.sample_prior(100, tune=100, chains=1, progressbar=False)
    >>> bool(idata["prior"]["beta"].sel(coefficient="a").min() >= 0)
    True
    """
    original = pm.modelcontext(model)
    prior = _copy_without_initial_values(original)
    flat = [rv.name for rv in prior.free_RVs if is_improper(rv)]
    if flat:
        raise ValueError(
            f"The flat priors of {flat} cannot be drawn from. Give proper ones, for example "
            "Coefficients(name, form, sigma=...)."
        )
    observed = set(prior.observed_RVs)
    for terms in (prior.potentials, prior.deterministics, prior.observed_RVs):
        for term in [term for term in terms if observed & set(ancestors([term]))]:
            terms.remove(term)
    own = {term.name: term for term in prior.potentials if not indicator_of(term)}
    if potentials is None and own:
        warn(
            f"The potentials {list(own)} are being taken as part of the prior. If one is a "
            "likelihood, these are draws from the posterior. Name those that belong to the prior, "
            "with potentials=[...].",
            SamplerWarning,
        )
    kept = list(own) if potentials is None else as_names(potentials)
    if unknown := [name for name in kept if name not in prior.named_vars]:
        raise ValueError(f"There are no potentials {unknown}. Choose from {list(own)}.")
    for name in own.keys() - kept:
        prior.potentials.remove(own[name])
    given = {
        rv.name: v
        for rv, v in original.rvs_to_initial_values.items()
        if not isinstance(v, Graph | None)
    }
    if given:
        sample_kwargs.setdefault("initvals", given)
    idata = pm.sample(draws, model=prior, **without_unprintable_bar(sample_kwargs))
    return inference_data(
        {"prior": dataset(idata, "posterior"), "sample_stats_prior": dataset(idata, "sample_stats")}
    )
