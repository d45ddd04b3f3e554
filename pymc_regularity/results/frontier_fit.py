"""The result of fitting a frontier."""

from __future__ import annotations

from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_regularity.base.columns import as_frame
from pymc_regularity.base.types import Record, Seed, Table
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.frontiers.composed import require_composed
from pymc_regularity.estimation.frontiers.frontier import FrontierLikelihood
from pymc_regularity.estimation.frontiers.options import ErrorOptions
from pymc_regularity.estimation.frontiers.prior import FrontierPrior
from pymc_regularity.estimation.frontiers.scores import average_marginal_effects
from pymc_regularity.estimation.frontiers.two_piece import require_two_piece
from pymc_regularity.estimation.layout import NEW_ROWS
from pymc_regularity.estimation.likelihood import BETA, Draws
from pymc_regularity.model.compat import InferenceData, dataset
from pymc_regularity.regularity.conditions.shaped import Conditions
from pymc_regularity.regularity.regions.regions import Region
from pymc_regularity.results.maximum_likelihood import MaximumLikelihood
from pymc_regularity.results.result import MAX_POINTWISE_VALUES, Estimate, Result
from pymc_regularity.results.summary import Summary, convergence_lines, describe_draws, search_lines


class FrontierFit(Result[Estimate]):
    """The result of ``fit_frontier``.

    Attributes
    ----------
    form, formula, kind, errors, prior, region, conditions, data
        What was fitted. ``posterior`` and ``mean()`` need a form.

    Examples
    --------
    >>> states = pr.datasets.load("equipment")
    >>> formula = "log(value_added) ~ log(capital) + log(labor)"
    >>> fit = pr.fit_frontier(formula, states, "production", errors="half-normal", draws=0)
    >>> fit.ols()["OLS"].round(3).tolist()
    [1.844, 0.245, 0.805, 0.236]
    """

    saved_name = "frontier"
    _default_settings = FrontierLikelihood.default_settings
    _derived = (*Result._derived, "_frontier")

    def __init__(
        self,
        form: Form[Estimate] | None,
        data: Table,
        region: Region | None,
        conditions: Conditions,
        formula: str | None,
        kind: str | None,
        cost: str | None,
        errors: str,
        prior: Record,
        options: ErrorOptions | None = None,
        logged: bool | None = None,
    ) -> None:
        if form is None and (region is not None or conditions is not None):
            raise ValueError(
                "A formula has no conditions to impose. Give a form, such as TranslogProduction."
            )
        super().__init__(form, region, conditions)
        self.formula = formula
        self.errors = errors
        self.prior = FrontierPrior(**prior)
        self._given = (options or ErrorOptions())._asdict() | {
            "errors": errors,
            "formula": formula,
            "kind": kind,
            "cost": cost,
            "prior": prior,
            "logged": logged,
        }
        self.data = as_frame(data)
        self.data = self._frontier.data
        self.kind = self._frontier.statement.kind
        self.coefficient_names = self._frontier.coefficient_names

    def _settings(self) -> Record:
        return self._frontier.settings()

    @classmethod
    def _from_settings(
        cls,
        form: Form[Estimate] | None,
        data: pd.DataFrame,
        region: Region | None,
        conditions: Conditions,
        settings: Record,
    ) -> Self:
        options = ErrorOptions(*(settings[name] for name in ErrorOptions._fields))
        own = {k: settings[k] for k in ("formula", "kind", "cost", "errors", "prior", "logged")}
        return cls(form, data, region, conditions, **own, options=options)

    def _draw_sizes(self) -> dict[str, int]:
        law = {name: len(entries) for name, entries in self._frontier.parameters.items()}
        return super()._draw_sizes() | law

    @cached_property
    def _frontier(self) -> FrontierLikelihood:
        return FrontierLikelihood.from_settings(self.form, self.data, self._given)

    @cached_property
    def model(self) -> pm.Model:
        """The PyMC model, in the user's units."""
        return self._frontier.model(self._domain)

    @property
    def _named_draws(self) -> Draws:
        posterior = dataset(self.idata, "posterior")
        return {n: self._draws_of(n) for n in [BETA, *self._frontier.parameters] if n in posterior}

    def ols(self) -> pd.DataFrame:
        """Least squares estimates and standard errors, with no conditions imposed."""
        return self._frontier.ols()

    def maximum_likelihood(self) -> MaximumLikelihood:
        """The maximum from several starts, under the conditions if there is a region.

        It has ``estimates``, ``log_likelihood``, ``efficiency``, ``boundary`` and ``test()``, and
        needs no draws.
        """
        return MaximumLikelihood(self._frontier, self._domain)

    def mode(self) -> Estimate:
        """The technology at the maximum likelihood estimate."""
        return self._bind(self._frontier.mode(self._domain))

    def _keep_draws(self, idata: InferenceData) -> None:
        """Take the draws, and add the error's standard deviation and pointwise log likelihood."""
        self._idata = idata
        for name, values in self._frontier.derived(self._named_draws).items():
            self.idata["posterior"][name] = self._by_draw(values)
        pointwise = self._frontier.pointwise()
        assert pointwise is not None
        if len(self._draws) * len(pointwise.labels) <= MAX_POINTWISE_VALUES:
            if "log_likelihood" in self.idata:
                del self.idata["log_likelihood"]
            values = pointwise.values(self._named_draws)
            labelled = self._by_draw(values, **{pointwise.axis: pointwise.labels})
            self.idata["log_likelihood"] = xr.Dataset({pointwise.variable: labelled})

    def skew_probability(self) -> float:
        """The posterior probability that the error is skewed as this kind of frontier needs."""
        return require_two_piece(self._frontier).skew_probability(self._named_draws)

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
        vectors = composed.vectors(self._named_draws)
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
        vectors = composed.vectors(self._named_draws)
        rng = np.random.default_rng(random_seed)
        return composed.scorer().ranks(vectors, units, labels, interval, rng)

    def marginal_effects(self, at: Table | None = None, interval: float = 0.9) -> pd.DataFrame:
        """The slope of mean inefficiency in each determinant, averaged over the rows of ``at``.

        It counts a term's effect through the mean and through the scale. ``at`` is the data by
        default. In a logged response, 0.01 is about one point of efficiency lost.
        """
        composed = require_composed(self._frontier)
        vectors = composed.vectors(self._named_draws)
        errors = composed.errors
        rows = errors.rows if at is None else errors.rows_of(as_frame(at, NEW_ROWS))
        return average_marginal_effects(errors, rows, vectors, interval)

    def predict(
        self, new_rows: Table, interval: float = 0.9, random_seed: Seed = None
    ) -> pd.DataFrame:
        """The response at new rows, on the scale that it was fitted in, with its whole error.

        Inefficiency is drawn afresh, as for a new entity. The column ``frontier`` is the mean of
        the frontier itself; for the two-piece normal, of the error's mode.
        """
        frame = as_frame(new_rows, NEW_ROWS)
        rng = np.random.default_rng(random_seed)
        return self._frontier.predict(self._named_draws, frame, interval, rng)

    def summary(self) -> Summary:
        """Convergence, regularity and the skew, then OLS beside the posterior or the maximum."""
        frontier = self._frontier
        draws = None if self._idata is None else self._named_draws
        parts = frontier.summary_parts(self._domain, draws)
        table = parts.estimates
        if draws is None:
            convergence = search_lines(frontier.maximum(self._domain))
            regularity = [] if self.region is None else self._regularity_of(self.mode())
        else:
            mass = frontier.mass_elsewhere(self._domain)
            convergence = convergence_lines(self.idata, list(draws), mass)
            regularity = [] if self.region is None else self._regularity_lines
            described = describe_draws(np.hstack(list(draws.values())), list(table.index))
            table = pd.concat([described, table], axis=1)
        lines = [parts.heading, *convergence, *parts.diagnostics, *regularity, *parts.notes]
        return Summary(lines, {parts.title: table})
