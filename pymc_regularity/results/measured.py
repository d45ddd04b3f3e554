"""A fit's tables of elasticities, scenarios and welfare: which rows, and how they are weighted."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import as_frame, read_columns
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.result_table import add_note
from pymc_regularity.base.types import Array, Table
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.groups import By, Groups
from pymc_regularity.economics.common.tabulation import POINTS, Effects, Tabulation, Values
from pymc_regularity.economics.common.technology import tails_of
from pymc_regularity.economics.cost.equations import SharesAlone
from pymc_regularity.estimation.likelihood import FittedModel
from pymc_regularity.estimation.systems.system import SystemLikelihood
from pymc_regularity.results.expected_shares import ExpectedShares, is_censored
from pymc_regularity.results.own_effects import OwnEffects
from pymc_regularity.results.uncertainty import Posterior, Quantity, Sample, Uncertainty

FITTED_ROWS = "the columns that the fit kept (for any other, give your data as at=)"


def _sampling_weights(fitted: FittedModel, frame: pd.DataFrame) -> Array | None:
    """As they were given, so that a total is the population's."""
    if (column := fitted.sampling_weight_column) is None:
        return None
    if column not in frame:
        raise DataError(
            f"This fit has sampling weights, so an average needs the column {column!r}, which is "
            f"missing from {POINTS}. Add it; to count each row once, fill it with 1."
        )
    return read_columns(frame, [column], [column], POINTS)[:, 0]


def _observed_costs(fitted: FittedModel, frame: pd.DataFrame) -> Array | None:
    """For a fit of the shares alone that was given the cost or the quantities."""
    system = fitted.likelihood
    if not (isinstance(system, SystemLikelihood) and isinstance(system.equations, SharesAlone)):
        return None
    named = system.equations.named
    owner = f"{POINTS}, whose observed cost weights an average of shares alone"
    if named.cost is not None:
        return read_columns(frame, [named.cost], [named.cost], owner)[:, 0]
    if named.quantities is None:
        return None
    quantities = read_columns(frame, named.quantities, (), owner, named.quantities)
    prices = system.form.read(frame, POINTS)[:, system.form.block_positions[PRICES]]
    return np.sum(prices * quantities, axis=1)


class TableRows:
    """The rows that one of a fit's tables is of, from the arguments that all those tables share.

    Attributes
    ----------
    frame
        ``at``. By default it is the data's mean, or the fit's rows if they are to be added up or
        given their own effects.
    groups
        None unless the rows are added up.
    measures
        Those of a censored fit's expected shares; else None, for the technology's own.
    """

    def __init__(
        self,
        fitted: FittedModel,
        at: Table | None,
        *,
        average: bool = False,
        by: By = None,
        own_effects: bool = False,
    ) -> None:
        if fitted.form is None:
            raise ValueError("A formula defines no technology. Fit a form, or use fit.idata.")
        is_summed = average or by is not None
        if at is not None:
            self.frame = as_frame(at, POINTS)
        elif (is_summed or own_effects) and len(fitted.data):
            self.frame = fitted.data
        else:
            self.frame = fitted.center()  # which refuses a fit with no data
        self.groups = None
        if is_summed:
            self.groups = Groups(
                self.frame,
                by,
                FITTED_ROWS if at is None else POINTS,
                weights=_sampling_weights(fitted, self.frame),
                costs=_observed_costs(fitted, self.frame),
            )
        self._own = OwnEffects(fitted, self.frame) if own_effects else None
        self._expected = self.measures = None
        if is_censored(fitted):
            self._expected = ExpectedShares(fitted, self.frame, self.groups)
            self.measures = self._expected.measures

    def split(self, points: Array) -> tuple[Array, Effects | None]:
        """The coefficients, and any laws of latent errors, at points of ``table_uncertainty``."""
        return (points, None) if self._expected is None else self._expected.split(points)

    def quantity(self, values: Values) -> Quantity:
        """As a function of such points."""
        return lambda points: values(*self.split(points))

    def table(
        self,
        tabulation: Tabulation,
        uncertainty: Uncertainty,
        interval: float,
        name_one_point: bool = True,
    ) -> pd.DataFrame:
        """With ``mean``, ``sd``, ``lower`` and ``upper``."""
        tails_of(interval)
        if self._own is not None:
            return self._own.table(tabulation, uncertainty, interval, name_one_point)

        def statistics(probability: float, values: Values, index: pd.Index) -> pd.DataFrame:
            return uncertainty.table(self.quantity(values), index, probability)

        if isinstance(uncertainty, Posterior | Sample):
            draws = len(points := uncertainty.points)
            tabulation.warn_of_draws(*self.split(points))
        else:
            draws = 2 * len(uncertainty.example)  # the slope in each coefficient takes two
            tabulation.warn_of_intervals(statistics, draws)
        table = tabulation.table(partial(statistics, interval), draws, name_one_point)
        add_note(table, "" if self._expected is None else self._expected.note)
        return table
