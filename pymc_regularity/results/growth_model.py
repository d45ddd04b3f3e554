"""What a fitted model says of productivity growth between its rows, and what it assumes."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.columns import name_rows
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.doubts import OFTEN_TINY, few_draws, how_often
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.form import Form
from pymc_regularity.economics.common.growth import (
    EFFECTS,
    EFFICIENCY,
    NOISE,
    RESIDUAL,
    Growth,
    GrowthAccounts,
    Observations,
    Orientation,
)
from pymc_regularity.economics.cost.equations import observed_cost
from pymc_regularity.economics.cost.form import CostForm
from pymc_regularity.economics.cost.local import FIXED, OUTPUTS, require_level
from pymc_regularity.economics.distance.forms import DistanceForm
from pymc_regularity.economics.production.forms import ProductionForm
from pymc_regularity.economics.production.technology import INPUTS
from pymc_regularity.estimation.frontiers.composed import Composed
from pymc_regularity.estimation.frontiers.frontier import FrontierLikelihood
from pymc_regularity.estimation.frontiers.options import CONSTANT
from pymc_regularity.estimation.frontiers.scorer import Scorer
from pymc_regularity.estimation.likelihood import FittedModel, Likelihood
from pymc_regularity.estimation.pairs import Pairs, timed_by_trend
from pymc_regularity.estimation.systems.system import SystemLikelihood

PRODUCTION = Orientation(gain=1.0, scaled=INPUTS, side=-1.0)
COST = Orientation(gain=-1.0, scaled=OUTPUTS, side=1.0, other=PRICES, fixed=FIXED)
INPUT_DISTANCE = Orientation(gain=1.0, scaled=OUTPUTS, side=1.0, other=INPUTS)
OUTPUT_DISTANCE = Orientation(gain=-1.0, scaled=INPUTS, side=-1.0, other=OUTPUTS)


def _orientation_of(form: Form[Any]) -> Orientation:
    if isinstance(form, ProductionForm):
        return PRODUCTION
    if isinstance(form, DistanceForm):
        return INPUT_DISTANCE if form.homogeneous_in == INPUTS else OUTPUT_DISTANCE
    if isinstance(form, CostForm):
        require_level(form, "productivity growth")
        return COST
    raise ValueError(
        f"Productivity growth is split for cost, production and distance functions, and "
        f"{form.title} is none of those. Consumers have no technology, and a profit function "
        "takes no output as given, so it has no part for scale. Its technical change is in "
        "elasticity_table(kind='technical_change')."
    )


def _require_trend(form: Form[Any], likelihood: Likelihood) -> str:
    if form.trend is not None:
        return form.trend
    remedy = "Give the form trend=, and fit again."
    if isinstance(likelihood, SystemLikelihood) and likelihood.periods is not None:
        remedy = (
            "The effects of periods are no substitute, since they also hold every other common "
            "shock. Give the form trend=, and fit with effects='fixed'."
        )
    raise ValueError(f"Productivity growth needs a trend, to give technical change. {remedy}")


def _observations(likelihood: Likelihood) -> Observations:
    if isinstance(likelihood, SystemLikelihood):
        cost, shares = observed_cost(likelihood.equations)
        return Observations(np.log(cost), shares)
    assert isinstance(likelihood, FrontierLikelihood)
    response = likelihood.design.observed
    # A distance function's response is its numeraire, which the function itself holds.
    is_distance = isinstance(likelihood.form, DistanceForm)
    return Observations(np.zeros_like(response) if is_distance else response)


class GrowthModel:
    """A fit's pairs of rows, and its accounts of their growth. Refuses a fit that has none."""

    def __init__(self, fitted: FittedModel) -> None:
        if fitted.form is None:
            raise ValueError(
                "A formula does not say which of its terms are inputs or time, so it has no "
                "productivity growth. Fit a form with a trend, such as TranslogProduction."
            )
        self.form = fitted.form
        orientation = _orientation_of(self.form)
        self.likelihood = fitted.built_in("productivity()")
        trend, data = _require_trend(self.form, self.likelihood), self.likelihood.data
        self.pairs = Pairs(timed_by_trend(self.likelihood.layout, data, trend))
        self._observed = _observations(self.likelihood)
        self._accounts = GrowthAccounts(
            self.form, orientation, data, self._observed, self.pairs.earlier, self.pairs.later
        )

    @property
    def has_moving_effects(self) -> bool:
        """Whether fixed effects add to log cost what is not constant within an entity."""
        system = self.likelihood
        if not (isinstance(system, SystemLikelihood) and system.has_effects):
            return False
        return system.periods is not None or not self.form.in_logs

    def _log_effects(self, betas: Array, parameters: dict[str, float]) -> Array:
        """What the best effects for each of ``betas`` add to log cost: draw, row."""
        system = self.likelihood
        assert isinstance(system, SystemLikelihood)
        equations = system.equations
        errors = equations.residuals(betas).swapaxes(0, 1)
        errors = errors[..., :1] if self.form.in_logs else errors
        flat = errors.reshape(len(errors), -1)
        effects = (flat - system.whitening(parameters).without_effects(flat)).reshape(errors.shape)
        if self.form.in_logs:
            return effects[..., 0].T
        factors = equations.factors(equations.z)
        added = (effects.swapaxes(0, 1) / factors).sum(axis=-1)
        cost = (equations.fitted(betas, equations.z) / factors).sum(axis=-1)
        with np.errstate(all="ignore"):
            return np.log1p(added / cost)

    def without_inefficiency(self, parameters: dict[str, float], betas: Array) -> Growth:
        """Of a system or a two-piece frontier. Effects are found at the errors' ``parameters``."""
        parts, share = self._accounts.growth(betas)
        if isinstance(self.likelihood, SystemLikelihood):
            parts[EFFICIENCY], parts[NOISE] = np.zeros_like(share), parts.pop(RESIDUAL)
        if self.has_moving_effects:
            parts[EFFECTS] = share * self.pairs.change(-self._log_effects(betas, parameters))
            parts[NOISE] -= parts[EFFECTS]
        return Growth(parts, share)

    def with_inefficiency(self, scorer: Scorer, vectors: Array) -> Growth:
        """Of a composed error, with inefficiency at its mean given the errors."""
        parts, share = self._accounts.growth(vectors[:, : self.form.n_coefficients])
        parts[EFFICIENCY] = share * self.pairs.change(-scorer.mean_inefficiency(vectors))
        parts[NOISE] = parts.pop(RESIDUAL) - parts[EFFICIENCY]
        return Growth(parts, share)

    def doubts(self, vectors: Array) -> list[str]:
        """Of rows whose weights divide by nearly nothing, for these draws or this one estimate."""
        betas = vectors[few_draws(len(vectors)), : self.form.n_coefficients]
        index = self.likelihood.data.index
        blocks = chunks(len(betas), len(index) * len(self.form.variables))
        counts = sum(self._accounts.unstable_rows(betas[block]).sum(axis=0) for block in blocks)
        flagged = self._accounts.is_paired & (counts > OFTEN_TINY * len(betas))
        if not flagged.any():
            return []
        # With fixed inputs, one such sum divides every part.
        has_fixed = bool(self.form.block_positions.get(FIXED))
        return [
            "Inputs or outputs are weighted by their elasticities over the sum of those, which is "
            f"negative or near zero in {name_rows(index, flagged)}{how_often(len(betas))}. So "
            f"{'all the parts' if has_fixed else 'scale and total'} are unreliable in their pairs, "
            "and in any mean of them. Impose monotonicity on a region that holds those rows."
        ]

    def assumptions(self) -> list[str]:
        """What the model, and not the data, decides of the parts."""
        likelihood, form, notes = self.likelihood, self.form, []
        if isinstance(likelihood, SystemLikelihood):
            notes.append("Efficiency change is 0 by assumption: a system has no inefficiency.")
        elif not isinstance(likelihood, Composed):
            notes.append("A two-piece error does not split, so residual is efficiency and noise.")
        elif likelihood.options.inefficiency == CONSTANT:
            notes.append("Efficiency change is 0 by assumption, under inefficiency='constant'.")
        if isinstance(form, CostForm) and not form.outputs:
            notes.append("The form has no output, so cost is taken as that of one unit.")
        elif getattr(form, "constant_returns", False):
            notes.append("Scale is 0 by assumption, under constant returns.")
        if isinstance(form, CostForm) and self._observed.shares is None:
            notes.append("Price is 0 by assumption: fitted shares stand in for observed ones.")
        if self.has_moving_effects:
            notes.append(
                "Effects is what the fixed effects add to the average entity's growth, with any "
                "technical change that they absorb. Intervals leave out their own error."
            )
        return notes
