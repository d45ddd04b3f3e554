"""The result of fitting a frontier."""

from __future__ import annotations

from dataclasses import asdict
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import logit

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.columns import as_frame, row_labels
from pymc_regularity.base.result_table import ResultTable
from pymc_regularity.base.types import Array, Record, Seed, Table
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.frontiers.composed_model import add_composed, add_two_piece
from pymc_regularity.estimation.frontiers.composed_posterior import ComposedPosterior
from pymc_regularity.estimation.frontiers.frontier import Frontier, response_of
from pymc_regularity.estimation.frontiers.inefficiency import ErrorLaw
from pymc_regularity.estimation.frontiers.options import MEAN, SCALE, ErrorOptions
from pymc_regularity.estimation.frontiers.prior import FrontierPrior
from pymc_regularity.estimation.frontiers.scores import Scorer, average_marginal_effects, subset
from pymc_regularity.estimation.layout import NEW_ROWS
from pymc_regularity.estimation.tables import COLUMNS, draw_statistics
from pymc_regularity.model.compat import InferenceData
from pymc_regularity.model.terms.constraint import add_constraint
from pymc_regularity.numerics.likelihoods import two_piece
from pymc_regularity.numerics.likelihoods.composed import evaluate
from pymc_regularity.regularity.conditions.shaped import Conditions
from pymc_regularity.regularity.conditions.theory import Theory
from pymc_regularity.regularity.regions.regions import Region
from pymc_regularity.regularity.regular_set import RegularSet
from pymc_regularity.results.result import Estimate, Result
from pymc_regularity.results.summary import Summary, convergence_lines, describe_draws
from pymc_regularity.workflows.frontiers.maximum_likelihood import (
    NO_SPLIT,
    NOT_LOGGED,
    MaximumLikelihood,
)
from pymc_regularity.workflows.sampling import MAX_POINTWISE_VALUES

SETTLED = 0.95  # a probability of the skew's sign that the summary calls support
SUMMARY_VALUES = 4_000_000  # draws times rows for the summary's mean efficiency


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
    _default_settings = (
        ErrorOptions()._asdict()
        | dict.fromkeys(("formula", "kind", "cost", "prior", "logged"))
        | {"mass_elsewhere": 0.0}
    )
    _derived = (*Result._derived, "_frontier", "_posterior", "_maximum")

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
        self._response = response_of(form, kind, cost)
        super().__init__(form, region, conditions)
        self.kind = self._response.kind
        self.formula = formula
        self.errors = errors
        self.prior = FrontierPrior(**prior)
        self._cost = cost
        self._options = (options or ErrorOptions())._replace(errors=errors)
        self._declared_logged = logged
        self._mass_elsewhere = 0.0
        self.data = as_frame(data)
        self.data = self._frontier.data
        self.coefficient_names = self._frontier.design.names

    def _settings(self) -> Record:
        return self._options._asdict() | {
            "formula": self.formula,
            "kind": self.kind,
            "cost": self._cost,
            "prior": {key: np.asarray(value).tolist() for key, value in asdict(self.prior).items()},
            "logged": self._declared_logged,
            "mass_elsewhere": self._mass_elsewhere,
        }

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
        result = cls(form, data, region, conditions, **own, options=options)
        result._mass_elsewhere = float(settings["mass_elsewhere"])
        return result

    def _draw_sizes(self) -> dict[str, int]:
        law = {name: len(entries) for name, entries in self._law_variables().items()}
        return super()._draw_sizes() | law

    @cached_property
    def _frontier(self) -> Frontier:
        return Frontier(
            self.form, self.formula, self.data, self._response, self._options, self.prior
        )

    @cached_property
    def _posterior(self) -> ComposedPosterior:
        # The conditions of theory never involve the intercept; a user's own may.
        is_free = all(isinstance(condition, Theory) for condition in self.conditions)
        return ComposedPosterior(self._frontier.errors, self._frontier.arrays, is_free)

    @property
    def _logged(self) -> bool:
        declared = self._declared_logged
        return self._frontier.design.logged if declared is None else declared

    @cached_property
    def model(self) -> pm.Model:
        """The PyMC model, in the user's units."""
        frontier = self._frontier
        coords = {"coefficient": self.coefficient_names, "row": row_labels(self.data.index)}
        with pm.Model(coords=coords, model=None) as model:
            if frontier.is_composed:
                beta = add_composed(self._posterior, frontier.arrays)
            else:
                beta = add_two_piece(frontier.design, frontier.arrays)
            if isinstance(self._domain, RegularSet):
                add_constraint("regular", self._domain, beta)
        return model

    def ols(self) -> pd.DataFrame:
        """Least squares estimates and standard errors, with no conditions imposed."""
        estimate, residuals = self._frontier.least_squares
        variance = residuals @ residuals / (len(residuals) - len(estimate))
        root = self._frontier.design.regression.least_squares(np.array([[variance]]))[1]
        columns = {
            "OLS": [*estimate, np.sqrt(variance)],
            "OLS se": [*np.linalg.norm(root, axis=1), np.nan],
        }
        return ResultTable(columns, index=[*self.coefficient_names, "sigma"])

    @cached_property
    def _maximum(self) -> MaximumLikelihood:
        return MaximumLikelihood(self._frontier, self._domain, self._logged)

    def maximum_likelihood(self) -> MaximumLikelihood:
        """The maximum from several starts, under the conditions if there is a region.

        It has ``estimates``, ``log_likelihood``, ``efficiency``, ``boundary`` and ``test()``, and
        needs no draws.
        """
        return self._maximum

    def mode(self) -> Estimate:
        """The technology at the maximum likelihood estimate."""
        return self._bind(
            self._maximum.estimates["estimate"].to_numpy()[: len(self.coefficient_names)]
        )

    def _law_variables(self) -> dict[str, list[str]]:
        """The posterior's variables for the error law, each with the names of its entries."""
        errors = self._frontier.errors
        if not self._frontier.is_composed:
            return {"omega": ["omega"], "gamma": ["gamma"], "sigma": ["sigma"]}
        variables = {name: [name] for name in ("sigma_u", "sigma_v", "sigma")}
        for role, determinants in errors.determinants.items():
            if determinants.text is not None:
                variables[role] = [f"{role}[{name}]" for name in determinants.names]
            elif role == MEAN:
                variables["mu"] = ["mu"]
        return variables | ({"eta": ["eta"]} if errors.decays else {})

    @property
    def _parameter_draws(self) -> Array:
        """The draws of the likelihood's own parameters."""
        errors = self._frontier.errors
        if not self._frontier.is_composed:
            raise ValueError(NO_SPLIT)
        parts = [self._draws]
        for role, determinants in errors.determinants.items():
            if determinants.text is not None:
                parts.append(self._draws_of(role))
            elif role == MEAN:
                parts.append(self._draws_of("mu"))
            else:
                parts.append(2 * np.log(self._draws_of("sigma_u" if role == SCALE else "sigma_v")))
        return np.hstack(parts + ([self._draws_of("eta")] if errors.decays else []))

    def _keep_draws(self, idata: InferenceData) -> None:
        """Take the draws, and add the error's standard deviation and pointwise log likelihood."""
        self._idata = idata
        frontier = self._frontier
        axis = {"row": row_labels(self.data.index)}
        if frontier.errors.in_panel:  # an entity's rows are not independent, so it is the unit
            axis = {"entity": row_labels(frontier.layout.labels)}
        draws = self._draws
        wanted = len(draws) * len(*axis.values()) <= MAX_POINTWISE_VALUES
        wanted &= frontier.errors.in_panel or "log_likelihood" not in self.idata
        values = None
        if not frontier.is_composed:
            omega = self._draws_of("omega")
            gamma = self._draws_of("gamma")
            sigma = two_piece.standard_deviation(omega, gamma)
            self.idata["posterior"]["sigma"] = self._by_draw(sigma)
            if wanted:
                residuals = frontier.arrays.response - draws @ frontier.arrays.design.T
                values = two_piece.log_densities(residuals, np.log(omega), logit(gamma))
        elif wanted:
            values = np.array(
                [evaluate(frontier.errors.sample, x).by_entity for x in self._parameter_draws]
            )
        if values is not None:
            if "log_likelihood" in self.idata:
                del self.idata["log_likelihood"]
            self.idata["log_likelihood"] = xr.Dataset({"y": self._by_draw(values, **axis)})

    def skew_probability(self) -> float:
        """The posterior probability that the error is skewed as this kind of frontier needs."""
        if self._frontier.is_composed:
            raise ValueError(
                "Composed errors assume the sign of the skew. To test it, fit errors='two-piece'."
            )
        return float(np.mean(self._response.sign * (0.5 - self._draws_of("gamma")) > 0))

    def _scorer(self, frame: pd.DataFrame | None) -> Scorer:
        errors = self._frontier.errors
        design = errors.design
        if not self._frontier.is_composed:
            raise ValueError(NO_SPLIT)
        if frame is None:
            return Scorer(errors, errors.rows, design.matrix, design.observed - design.offset)
        offset, matrix = design.regressors_at(frame)
        return Scorer(errors, errors.rows_of(frame), matrix, design.observed_at(frame) - offset)

    def efficiency(
        self, interval: float = 0.9, random_seed: Seed = None, *, new_rows: Table | None = None
    ) -> pd.DataFrame:
        """Each row's ``exp(-u)``, with an equal-tailed interval. It is at most 1 for every kind.

        That is observed over frontier output, or frontier over observed cost, noise apart. The
        response must be in logs. ``new_rows`` are scored by themselves, so in a panel give all of
        an entity's rows.
        """
        frame = None if new_rows is None else as_frame(new_rows, NEW_ROWS)
        scorer = self._scorer(frame)
        if not self._logged:
            raise ValueError(NOT_LOGGED.format(self._frontier.design.response_name))
        index = self.data.index if frame is None else frame.index
        return scorer.scores(
            self._parameter_draws, index, interval, np.random.default_rng(random_seed)
        )

    def ranks(self, interval: float = 0.9, random_seed: Seed = None) -> pd.DataFrame:
        """The mean ``rank`` by efficiency, its interval, and the probability of being the best.

        Rank 1 is the most efficient. With ``entity=`` the entities are ranked, and else the rows.
        """
        layout = self._frontier.layout
        units = layout.codes
        labels = layout.labels
        if layout.entity is None:
            units = np.arange(layout.rows)
            labels = self.data.index
        scorer = self._scorer(None)
        return scorer.ranks(
            self._parameter_draws, units, labels, interval, np.random.default_rng(random_seed)
        )

    def marginal_effects(self, at: Table | None = None, interval: float = 0.9) -> pd.DataFrame:
        """The slope of mean inefficiency in each determinant, averaged over the rows of ``at``.

        It counts a term's effect through the mean and through the scale. ``at`` is the data by
        default. In a logged response, 0.01 is about one point of efficiency lost.
        """
        parameter_draws = self._parameter_draws
        errors = self._frontier.errors
        rows = errors.rows if at is None else errors.rows_of(as_frame(at, NEW_ROWS))
        return average_marginal_effects(errors, rows, parameter_draws, interval)

    def predict(
        self, new_rows: Table, interval: float = 0.9, random_seed: Seed = None
    ) -> pd.DataFrame:
        """The response at new rows, on the scale that it was fitted in, with its whole error.

        Inefficiency is drawn afresh, as for a new entity. The column ``frontier`` is the mean of
        the frontier itself; for the two-piece normal, of the error's mode.
        """
        frontier = self._frontier
        frame = as_frame(new_rows, NEW_ROWS)
        offset, matrix = frontier.design.regressors_at(frame)
        rows = frontier.errors.rows_of(frame)
        rng = np.random.default_rng(random_seed)
        draws = self._draws
        blocks = []
        for part in chunks(len(frame), len(draws)):
            fitted = offset[part] + draws @ matrix[part].T
            if frontier.is_composed:
                errors = ErrorLaw(frontier.errors, subset(rows, part), self._parameter_draws).draw(
                    rng
                )
            else:
                law = self._draws_of("omega"), self._draws_of("gamma")
                errors = two_piece.draw_errors(*law, fitted.shape, rng)
            blocks.append(
                np.column_stack([draw_statistics(fitted + errors, interval), fitted.mean(axis=0)])
            )
        return ResultTable(np.vstack(blocks), frame.index, [*COLUMNS, "frontier"])

    def _skew_in_words(self) -> str:
        if self._frontier.is_composed:
            if not self._logged:
                return NOT_LOGGED.format(self._frontier.design.response_name)
            parameter_draws = self._parameter_draws
            parameter_draws = parameter_draws[
                :: 1 + len(parameter_draws) * len(self.data) // SUMMARY_VALUES
            ]
            scores = self._scorer(None).scores(
                parameter_draws, self.data.index, 0.9, np.random.default_rng(0)
            )
            mean = scores["efficiency"].mean()
            return f"Mean efficiency is {mean:.3f} (1 is the frontier). The skew's sign is assumed."
        probability = self.skew_probability()
        side, bound = ("right", "below") if self._response.sign > 0 else ("left", "above")
        reading = "The data do not settle whether this is a frontier."
        if probability > SETTLED:
            reading = "The data support a frontier."
        elif probability < 1 - SETTLED:
            reading = "The skew has the wrong sign: check the specification."
        return (
            f"This {self.kind} frontier needs errors skewed to the {side} (gamma {bound} 1/2). The "
            f"probability of that is {probability:.2f}. {reading}"
        )

    def summary(self) -> Summary:
        """Convergence, regularity and the skew, then OLS beside the posterior or the maximum."""
        frontier = self._frontier
        options = self._options
        panel = (
            f", inefficiency {options.inefficiency} by {options.entity!r}"
            * frontier.errors.in_panel
        )
        lines = [
            f"{self.kind.capitalize()} frontier with {self.errors} errors{panel}, "
            f"{len(self.data):,} rows: {self.formula or self.form!r}"
        ]
        if self._idata is None:
            lines += self._maximum.lines()
            lines += [] if self.region is None else self._regularity_of(self.mode())
            table = self._maximum.estimates.join(self.ols())
            return Summary([*lines, *filter(None, [frontier.wrong_skew()])], {"Estimates": table})
        variables = self._law_variables()
        lines += convergence_lines(self.idata, ["beta", *variables], self._mass_elsewhere)
        lines += filter(None, [frontier.wrong_skew(), frontier.prior_decides_scale()])
        lines += [] if self.region is None else self._regularity_lines
        names = [*self.coefficient_names, *(name for each in variables.values() for name in each)]
        table = describe_draws(np.hstack([self._draws, *map(self._draws_of, variables)]), names)
        ols = self.ols().to_numpy()
        beside = np.full((len(table), 2), np.nan)
        beside[[*range(len(ols) - 1), names.index("sigma", len(ols) - 1)]] = ols
        table[["OLS", "OLS se"]] = beside
        title = "Estimates (sigma is the error's standard deviation)"
        return Summary([*lines, self._skew_in_words()], {title: table})
