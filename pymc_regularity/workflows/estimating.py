"""From a likelihood to a whole fit: the one path that ``fit`` and ``fit_frontier`` share."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import pymc as pm

from pymc_regularity.base.progress import activity, silenced
from pymc_regularity.base.pymc_bar import wants_silence
from pymc_regularity.estimation.likelihood import Likelihood
from pymc_regularity.model.compat import InferenceData
from pymc_regularity.numerics.optimisation.survey import warn_of_other_peaks
from pymc_regularity.results.fit import Fit
from pymc_regularity.results.imposed import Imposed
from pymc_regularity.results.pointwise import add_pointwise
from pymc_regularity.results.uncertainty import Posterior
from pymc_regularity.workflows.arguments import Sampling
from pymc_regularity.workflows.sampling import run_sampler

Result = TypeVar("Result", bound=Fit[Any])
Arguments = ParamSpec("Arguments")


def shows_fitting(fit: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Show a fit's progress, unless its arguments for PyMC ask for none."""

    @wraps(fit)
    def shown(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        with silenced() if wants_silence(named) else activity("fitting"):
            return fit(*arguments, **named)

    return shown


@activity("the density of each row")
def complete_draws(likelihood: Likelihood, model: pm.Model, idata: InferenceData) -> None:
    """Add what the sampler does not record: derived parameters, and pointwise densities."""
    posterior = Posterior(likelihood, idata)
    for name, values in likelihood.derived(posterior.draws).items():
        idata["posterior"][name] = posterior.by_draw(values)
    pointwise = likelihood.pointwise()
    if pointwise is None or not pointwise.is_costly:
        add_pointwise(likelihood, posterior, lambda: model)


def estimate(
    result: type[Result], likelihood: Likelihood, imposed: Imposed, sampling: Sampling
) -> Result:
    """Check the data, then find the maximum or sample the posterior."""
    domain = imposed.domain
    sampled = sampling.for_pymc.get("draws") != 0
    likelihood.require_feasible(domain)
    likelihood.warn_of_suspicions(domain, sampled)
    if imposed.region is not None and likelihood.form is not None:
        imposed.region.warn_of_data_outside(likelihood.form, likelihood.data)
    if imposed.cost is not None:
        imposed.cost.warn_if_far()
    if not sampled:
        warn_of_other_peaks(likelihood.maximum(domain).mass_elsewhere)
        likelihood.warn_of_results(domain, None)
        return result(fitted=likelihood, imposed=imposed)
    model = likelihood.model(domain)
    step = likelihood.step(sampling.step_kind, model, domain, sampling.for_step)

    def finish(idata: InferenceData) -> Result:
        complete_draws(likelihood, model, idata)
        return result(fitted=likelihood, imposed=imposed, idata=idata)

    fit = run_sampler(model, step, sampling.for_pymc, finish)
    likelihood.warn_of_results(domain, Posterior(likelihood, fit.idata).draws)
    return fit
