"""The result of fitting a frontier."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import as_frame
from pymc_regularity.base.types import Seed, Table
from pymc_regularity.estimation.frontiers.composed import require_composed
from pymc_regularity.estimation.frontiers.frontier import FrontierLikelihood
from pymc_regularity.estimation.frontiers.scores import average_marginal_effects
from pymc_regularity.estimation.frontiers.two_piece import require_two_piece
from pymc_regularity.estimation.layout import NEW_ROWS
from pymc_regularity.model.compat import InferenceData
from pymc_regularity.results.fit import Estimate, Fit
from pymc_regularity.results.imposed import Imposed
from pymc_regularity.results.maximum_likelihood import MaximumLikelihood
from pymc_regularity.results.released_constructors import also_takes, frontier_arguments


class FrontierFit(Fit[Estimate]):
    """The result of ``fit_frontier``: a ``Fit``, with what only a frontier has.

    Attributes
    ----------
    formula, kind, errors, prior
        What was fitted. A formula has no form, so no technologies and no conditions.

    Examples
    --------
    >>> states = pr.datasets.load("equipment")
    >>> formula = "log(value_added) ~ log(capital) + log(labor)"
    >>> fit = pr.fit_frontier(formula, states, "production", errors="half-normal", draws=0)
    >>> fit.ols()["OLS"].round(3).tolist()
    [1.844, 0.245, 0.805, 0.236]
    """

    @also_takes(frontier_arguments)
    def __init__(
        self, *, fitted: FrontierLikelihood, imposed: Imposed, idata: InferenceData | None = None
    ) -> None:
        super().__init__(fitted=fitted, imposed=imposed, idata=idata)
        self.formula = fitted.statement.formula
        self.kind = fitted.statement.kind
        self.errors = fitted.options.errors
        self.prior = fitted.statement.prior

    @property
    def _frontier(self) -> FrontierLikelihood:
        return cast(FrontierLikelihood, self._fitted)

    def ols(self) -> pd.DataFrame:
        """``OLS`` and ``OLS se`` for each coefficient and ``sigma``, with no conditions imposed."""
        return self._frontier.ols()

    def maximum_likelihood(self) -> MaximumLikelihood:
        """The maximum from several starts, under the conditions if there is a region.

        It has ``estimates``, ``log_likelihood``, ``efficiency``, ``boundary`` and ``test()``, and
        needs no draws.
        """
        return MaximumLikelihood(self._frontier, self._imposed.domain)

    def skew_probability(self) -> float:
        """The posterior probability that the error is skewed as this kind of frontier needs."""
        return require_two_piece(self._frontier).skew_probability(self._draws)

    def efficiency(
        self, interval: float = 0.9, random_seed: Seed = None, *, new_rows: Table | None = None
    ) -> pd.DataFrame:
        """Each row's ``exp(-u)``, with an equal-tailed interval. It is at most 1 for every kind.

        That is observed over frontier output, or frontier over observed cost, noise apart. The
        response must be in logs. ``new_rows`` are scored by themselves, so in a panel give all of
        an entity's rows.
        """
        composed = require_composed(self._frontier)
        frame = None if new_rows is None else as_frame(new_rows, NEW_ROWS)
        scorer = composed.scorer(frame)
        if cause := composed.why_no_scores():
            raise ValueError(cause)
        index = self.data.index if frame is None else frame.index
        vectors = composed.vectors(self._draws)
        return scorer.scores(vectors, index, interval, np.random.default_rng(random_seed))

    def ranks(self, interval: float = 0.9, random_seed: Seed = None) -> pd.DataFrame:
        """The mean ``rank`` by efficiency, its interval, and the probability of being the best.

        Rank 1 is the most efficient. With ``entity=`` the entities are ranked, and else the rows.
        """
        composed = require_composed(self._frontier)
        layout = composed.layout
        units, labels = layout.codes, layout.labels
        if layout.entity is None:
            units, labels = np.arange(layout.rows), self.data.index
        vectors = composed.vectors(self._draws)
        rng = np.random.default_rng(random_seed)
        return composed.scorer().ranks(vectors, units, labels, interval, rng)

    def marginal_effects(self, at: Table | None = None, interval: float = 0.9) -> pd.DataFrame:
        """The slope of mean inefficiency in each determinant, averaged over the rows of ``at``.

        It counts a term's effect through the mean and through the scale. ``at`` is the data by
        default. In a logged response, 0.01 is about one point of efficiency lost.
        """
        composed = require_composed(self._frontier)
        vectors = composed.vectors(self._draws)
        errors = composed.errors
        rows = errors.rows if at is None else errors.rows_of(as_frame(at, NEW_ROWS))
        return average_marginal_effects(errors, rows, vectors, interval)
