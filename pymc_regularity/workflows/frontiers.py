"""Stochastic frontiers in one call."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from pymc_regularity.base.columns import as_frame
from pymc_regularity.base.interrupts import interrupts_held
from pymc_regularity.base.types import Table
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.formulas.mistakes import require_no_mistakes
from pymc_regularity.estimation.frontiers.frontier import FrontierLikelihood
from pymc_regularity.estimation.frontiers.options import INDEPENDENT, TWO_PIECE, ErrorOptions
from pymc_regularity.estimation.frontiers.prior import FrontierPrior
from pymc_regularity.model.steps.steps import Reflect
from pymc_regularity.regularity.conditions.shaped import Conditions
from pymc_regularity.regularity.regions.regions import Region
from pymc_regularity.results.frontier_fit import FrontierFit
from pymc_regularity.results.result import Estimate
from pymc_regularity.workflows.arguments import split_arguments
from pymc_regularity.workflows.sampling import run_sampler


@interrupts_held()
def fit_frontier(
    formula_or_form: str | Form[Estimate],
    data: Table,
    kind: str | None = None,
    *,
    errors: str = TWO_PIECE,
    cost: str | None = None,
    region: Region | None = None,
    conditions: Conditions = None,
    entity: str | None = None,
    time: str | None = None,
    inefficiency: str = INDEPENDENT,
    inefficiency_mean: str | None = None,
    inefficiency_scale: str | None = None,
    noise_scale: str | None = None,
    logged: bool | None = None,
    prior: FrontierPrior | None = None,
    **sample_kwargs: Any,
) -> FrontierFit[Estimate]:
    """Fit a stochastic frontier: ``response = frontier + v + u`` for cost, ``+ v - u`` for output.

    ``v`` is normal noise and ``u > 0`` is inefficiency, which is integrated out.

    Parameters
    ----------
    formula_or_form
        A formula such as ``"log(y) ~ log(k) + log(l)"``, a production or distance form, or a cost
        form that is linear in logs. Arithmetic on the left of a formula is arithmetic.
    data
        One row for each observation. No row is ever dropped.
    kind
        ``"cost"`` or ``"production"``. A form implies it.
    errors
        ``"two-piece"``, a skewed error that assumes no sign; or, for efficiency scores,
        ``"half-normal"``, ``"exponential"`` or ``"truncated-normal"``.
    cost
        The column of observed cost, which a cost form needs.
    region, conditions
        As for ``RegularityConstraint``. They need a form.
    entity, time
        Columns or index levels of a panel, which may be unbalanced and in any order.
    inefficiency
        ``"independent"`` across rows; ``"constant"`` within an entity (Pitt and Lee 1981); or
        ``"decay"``: ``u_it = exp(-eta (t - T)) u_i``, with ``T`` the last period (Battese and
        Coelli 1992).
    inefficiency_mean, inefficiency_scale, noise_scale
        Right-hand formulas for the truncated normal's mean, and for the log variances of ``u``
        and ``v``.
    logged
        Whether the response is a natural log, which scores need. By default it is told from the
        formula: ``log(...)``, a name such as ``ln_y``, or a column with negative values.
    prior
        Of the coefficients and the error's scale.
    **sample_kwargs
        For ``pm.sample``; four chains by default. ``draws=0`` leaves maximum likelihood alone.

    Returns
    -------
    A ``FrontierFit``.

    Examples
    --------
    >>> states = pr.datasets.load("equipment")
    >>> form = pr.CobbDouglasProduction(["capital", "labor"], "value_added")
    >>> fit = pr.fit_frontier(form, states, errors="exponential", draws=0)
    >>> bool(fit.maximum_likelihood().efficiency.between(0.5, 1).all())
    True
    """
    law = ErrorOptions(
        errors, entity, time, inefficiency, inefficiency_mean, inefficiency_scale, noise_scale
    )
    step_class = FrontierLikelihood.law_for(law).step_kind
    arguments, options = split_arguments(
        sample_kwargs, fit_frontier, step_class, {"reflect": issubclass(step_class, Reflect)}
    )
    if region is None and conditions is not None:
        raise ValueError("Conditions need a region to hold on. Give one, such as Points(data).")
    if not isinstance(formula_or_form, str | Form):
        raise TypeError(f"Expected a formula or a form, got {type(formula_or_form).__name__}.")
    if time is not None and entity is None:
        raise ValueError(
            "time= orders the rows of a panel, so it needs entity=. A trend is a term."
        )
    frame = as_frame(data)
    formula = formula_or_form if isinstance(formula_or_form, str) else None
    form = None if isinstance(formula_or_form, str) else formula_or_form.with_categories(frame)
    for text in filter(None, [formula, *law.formulas.values()]):
        require_no_mistakes(text, frame)
    described = asdict(prior or FrontierPrior())
    result = FrontierFit(
        form, frame, region, conditions, formula, kind, cost, errors, described, law, logged
    )
    sampled = arguments.get("draws") != 0
    result._frontier.warn_of_suspicions(sampled)
    if region is not None and form is not None:
        region.warn_outside(form, result.data, "the data")
    if not sampled:
        result.maximum_likelihood()
        return result
    step = result._frontier.step(step_class, result.model, result._domain, options)
    run_sampler(result.model, step, arguments, result._keep_draws)
    return result
