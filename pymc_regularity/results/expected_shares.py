"""What turns a censored fit's tables into those of its expected shares."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import read_columns
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.groups import Groups
from pymc_regularity.economics.common.latent import Allotment, LatentErrors
from pymc_regularity.economics.common.measures import Measures
from pymc_regularity.economics.common.tabulation import POINTS
from pymc_regularity.economics.consumer.expected import ExpectedDemandMeasures
from pymc_regularity.economics.consumer.function import DemandFunction
from pymc_regularity.economics.cost.measures import CostMeasures
from pymc_regularity.estimation.estimate_law import EstimateLaw
from pymc_regularity.estimation.likelihood import FittedModel
from pymc_regularity.estimation.systems.errors.censored import Censored
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.results.uncertainty import (
    AroundMode,
    NoUncertainty,
    Posterior,
    Sample,
    Uncertainty,
    uncertainty_at,
)

OF_EXPECTED_SHARES = (
    "These are of the expected shares, zeros included, by simulation. They are not proved regular: "
    "conditions apply to the latent system."
)
ALONG_A_PATH = (
    "Compensation follows the expected shares along a straight path in log prices. That is not "
    "proved to be the welfare of a consumer at a corner."
)


def is_censored(fitted: FittedModel) -> bool:
    """Whether the model's form gives latent shares."""
    return isinstance(fitted.likelihood, Censored)


def table_uncertainty(
    fitted: FittedModel, domain: Domain, posterior: Posterior | None
) -> Uncertainty:
    """Of all that elasticities depend on: the coefficients, or a censored model's state."""
    system = fitted.likelihood
    if not isinstance(system, Censored):
        return posterior or uncertainty_at(fitted.built_in("draws=0"), domain)
    if posterior is not None:
        return Sample(system.states(posterior.draws))
    maximum = system.maximum(domain)
    state = system.best_state(maximum.coefficients)
    if cause := maximum.why_no_standard_errors():
        return NoUncertainty(state, cause)
    scale, of_coefficients = system.state_scale(domain), system.estimate_law(domain)
    law = EstimateLaw.normal(state, scale)._replace(
        freedom=of_coefficients.freedom, widening=of_coefficients.widening
    )
    return AroundMode(maximum._replace(coefficients=state, scale=scale), law)


class ExpectedShares:
    """A censored model's measures, and its errors at the rows of one table.

    Attributes
    ----------
    note
        For under the table.
    """

    def __init__(self, fitted: FittedModel, frame: pd.DataFrame, groups: Groups | None) -> None:
        form = fitted.form
        assert form is not None
        self._system = cast(Censored, fitted.likelihood)
        self._coefficients = form.n_coefficients
        self._goods = form.block_labels[PRICES]
        is_demand = isinstance(form, DemandFunction)
        self.measures: Measures = (ExpectedDemandMeasures if is_demand else CostMeasures)(form)
        self.note = OF_EXPECTED_SHARES
        self._precisions = np.ones(len(frame))
        layout = self._system.layout
        if (column := layout.weight_column) is not None and column in frame:
            self._precisions = read_columns(frame, [column], [column], POINTS)[:, 0]
        elif column is not None:
            self._precisions *= layout.weights.mean()
            self.note += f" They depend on {column!r}, which is taken at the data's mean."
        if groups is None:
            self._allotment = Allotment.each_its_own(len(frame))
            return
        z = form.read(frame, POINTS)
        prices, others = np.split(z, [len(self._goods)], axis=1)
        sizes = others[:, 0] if is_demand else groups.costs
        keys = np.column_stack([others, prices[:, np.argsort(self._goods)]])
        self._allotment = Allotment.shared(groups, 1.0 if sizes is None else sizes, keys)

    def split(self, states: Array) -> tuple[Array, LatentErrors]:
        """The coefficients and the errors' law, for each state."""
        roots = self._system.latent_roots(states)
        errors = LatentErrors.of(roots, self._goods, self._allotment, self._precisions)
        return np.ascontiguousarray(states[:, : self._coefficients]), errors
