"""Stochastic frontiers in one call."""

from __future__ import annotations

from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_regularity.base.arrays import Array, chunks, with_progress
from pymc_regularity.base.columns import as_frame
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.economics.cost.form import CostForm, Form
from pymc_regularity.economics.production.forms import ProductionForm
from pymc_regularity.estimation.frontiers.design import (
    FrontierPrior,
    from_form,
    from_formula,
    frontier_arrays,
)
from pymc_regularity.model.frontiers import composed_errors
from pymc_regularity.model.frontiers.frontier import ERROR_LAWS, TWO_PIECE, add_frontier
from pymc_regularity.model.frontiers.two_piece_normal import TwoPieceNormal
from pymc_regularity.model.steps.hit_and_run import FrontierGibbs
from pymc_regularity.model.steps.steps import Reflect
from pymc_regularity.model.terms.constraint import add_constraint
from pymc_regularity.model.terms.demand_system import row_labels
from pymc_regularity.regularity.regions.regions import Region
from pymc_regularity.results.result import Result, Summary, describe_draws
from pymc_regularity.workflows.sampling import (
    MAX_POINTWISE_VALUES,
    check_sample_arguments,
    convergence_lines,
    labelled_by_draw,
    run_sampler,
)


def _kind_and_response(form: Form | None, kind: str | None, cost: str | None) -> tuple[str, Any]:
    implied = None if form is None else "production" if isinstance(form, ProductionForm) else "cost"
    if (kind or implied) not in ("cost", "production"):
        raise ValueError(
            f"Say which frontier this is, with kind='cost' or kind='production', not {kind!r}."
        )
    if kind and implied and kind != implied:
        raise ValueError(
            f"{type(form).__name__} is a {implied} function, so kind cannot be {kind!r}."
        )
    if isinstance(form, CostForm) != (cost is not None):
        raise ValueError(
            "cost= names the column of observed cost. A cost form needs it; nothing else takes it."
        )
    return str(kind or implied), getattr(form, "output", None) if cost is None else cost


class FrontierFit(Result):
    """The result of ``fit_frontier``."""

    def __init__(
        self,
        form: Form | None,
        data: pd.DataFrame,
        region: Region | None,
        conditions: Any,
        formula: str | None,
        kind: str | None,
        cost: str | None,
        errors: str,
        prior: dict[str, Any],
    ) -> None:
        if errors not in ERROR_LAWS:
            raise ValueError(f"errors must be one of {ERROR_LAWS}, not {errors!r}.")
        if form is None and (region is not None or conditions is not None):
            raise ValueError(
                "A formula has no conditions to impose. Give a form, such as TranslogProduction."
            )
        self.kind, response = _kind_and_response(form, kind, cost)
        super().__init__(form, region, conditions)
        self.formula, self.errors, self.prior, self._cost = (
            formula,
            errors,
            FrontierPrior(**prior),
            cost,
        )
        frame = as_frame(data)
        self._design = (
            from_formula(str(formula), frame) if form is None else from_form(form, frame, response)
        )
        self._arrays, self.data = frontier_arrays(self._design, self.prior), self._design.data
        self._sign = 1.0 if self.kind == "cost" else -1.0
        self._scale_names = ["omega", "gamma"] if errors == TWO_PIECE else ["sigma_u", "sigma_v"]

    def _settings(self) -> dict[str, Any]:
        prior = {key: np.asarray(value).tolist() for key, value in asdict(self.prior).items()}
        return {
            "formula": self.formula,
            "kind": self.kind,
            "cost": self._cost,
            "errors": self.errors,
            "prior": prior,
        }

    @cached_property
    def model(self) -> Any:
        """The PyMC model, in the user's units."""
        design = self._design
        coords = {"coefficient": design.names, "row": row_labels(self.data.index)}
        with pm.Model(coords=coords, model=None) as model:
            beta = add_frontier(
                self._arrays, design.observed, design.offset, self.errors, self._sign
            )
            if self.region is not None:
                add_constraint("regular", self._domain, beta)
        return model

    def ols(self) -> pd.DataFrame:
        """Least squares estimates and standard errors, with no conditions imposed."""
        design, response = self._arrays[:2]
        q, r = np.linalg.qr(design)
        root = np.linalg.inv(r)
        estimate = root @ (response @ q)
        sigma = np.sqrt(
            np.sum((response - design @ estimate) ** 2) / (len(response) - len(estimate))
        )
        columns = {
            "OLS": [*estimate, sigma],
            "OLS se": [*sigma * np.linalg.norm(root, axis=1), np.nan],
        }
        return pd.DataFrame(columns, index=[*self._design.names, "sigma"])

    def _step(self, compile_kwargs: Any, options: dict[str, Any]) -> Any:
        model, ols = self.model, self.ols()["OLS"].to_numpy()
        variables = [
            model[name]
            for name in (
                ("beta", "omega", "gamma")
                if self.errors == TWO_PIECE
                else ("beta", "sigma", "inefficiency_fraction")
            )
        ]
        values = ols[:-1], np.array(np.log(ols[-1])), np.array(0.5)
        point = {
            model.rvs_to_values[rv].name: value for rv, value in zip(variables, values, strict=True)
        }
        common = {
            "model": model,
            "initial_point": point,
            "compile_kwargs": compile_kwargs,
            **options,
        }
        if self.errors == TWO_PIECE:
            return FrontierGibbs(variables, arrays=self._arrays, domain=self._domain, **common)
        return Reflect(variables, **common)

    def _scalar_draws(self, name: str) -> Array:
        return self.idata["posterior"][name].to_numpy().reshape(-1, 1)

    def _residuals(self, rows: slice) -> Array:
        return self._arrays.response[rows] - self._draws @ self._arrays.design[rows].T

    def _complete_draws(self) -> None:
        """Add the error's standard deviation and the pointwise log likelihood."""
        first, second = (self._scalar_draws(name) for name in self._scale_names)
        error, *scales = pt.dmatrix(), pt.dcol(), pt.dcol()
        if self.errors == TWO_PIECE:
            sigma = first * np.sqrt(second * (1 - second) + (1 - 2 / np.pi) * (1 - 2 * second) ** 2)
            self.idata["posterior"]["sigma"] = labelled_by_draw(self.idata, sigma)
            graph = TwoPieceNormal.logp(
                error, 0.0, scales[0] * scales[1], scales[0] * (1 - scales[1])
            )
        else:
            graph = composed_errors.log_density(self.errors, self._sign * error, *scales)
        if (
            len(first) * len(self.data) <= MAX_POINTWISE_VALUES
            and "log_likelihood" not in self.idata
        ):
            evaluate = Interpreter([error, *scales], graph)
            values = np.hstack(
                [
                    evaluate(self._residuals(rows), first, second)
                    for rows in chunks(len(self.data), len(first))
                ]
            )
            labelled = labelled_by_draw(self.idata, values, row=row_labels(self.data.index))
            self.idata["log_likelihood"] = xr.Dataset({"y": labelled})

    def skew_probability(self) -> float:
        """The posterior probability that the error is skewed as this kind of frontier needs."""
        if self.errors != TWO_PIECE:
            raise ValueError(
                "Composed errors assume the sign of the skew. To test it, fit errors='two-piece'."
            )
        return float(np.mean(self._sign * (0.5 - self._scalar_draws("gamma")) > 0))

    def efficiency(self, interval: float = 0.9, random_seed: Any = None) -> pd.DataFrame:
        """Each row's ``exp(-u)``, with an equal-tailed interval. It is at most 1 for both kinds.

        That is observed over frontier output, or frontier over observed cost, noise apart. It
        assumes that the response is in logs.
        """
        if self.errors == TWO_PIECE:
            raise ValueError(
                "The two-piece normal does not split the error into noise and inefficiency. For "
                "scores, fit errors='half-normal' or errors='exponential'."
            )
        if not 0 < interval < 1:
            raise ValueError(f"interval is a probability such as 0.9, not {interval}.")
        rng, blocks = np.random.default_rng(random_seed), []
        scales = [self._scalar_draws(name) for name in self._scale_names]
        for rows in with_progress(chunks(len(self.data), len(scales[0])), "Efficiency"):
            excess = self._sign * self._residuals(rows)
            mean, draws = composed_errors.efficiency_given(
                self.errors, excess, scales[0], scales[1], rng.random(excess.shape)
            )
            blocks.append(
                np.vstack(
                    [
                        mean.mean(axis=0),
                        np.quantile(draws, [0.5 - interval / 2, 0.5 + interval / 2], axis=0),
                    ]
                ).T
            )
        return pd.DataFrame(np.vstack(blocks), self.data.index, ["efficiency", "lower", "upper"])

    def _skew_in_words(self) -> str:
        if self.errors != TWO_PIECE:
            mean = self.efficiency(random_seed=0)["efficiency"].mean()
            return f"Mean efficiency is {mean:.3f} (1 is the frontier). The skew's sign is assumed."
        probability = self.skew_probability()
        side, bound = ("right", "below") if self.kind == "cost" else ("left", "above")
        reading = (
            "The data support a frontier."
            if probability > 0.95
            else "The skew has the wrong sign: check the specification."
            if probability < 0.05
            else "The data do not settle whether this is a frontier."
        )
        return (
            f"A {self.kind} frontier needs errors skewed to the {side} (gamma {bound} 1/2). The "
            f"probability of that is {probability:.2f}. {reading}"
        )

    def summary(self) -> Summary:
        """Convergence, regularity and the skew, then OLS beside the posterior."""
        scalars = [*self._scale_names, "sigma"]
        lines = [
            f"{self.kind.capitalize()} frontier with {self.errors} errors, {len(self.data):,} "
            f"rows: {self.formula or self.form!r}"
        ]
        lines += convergence_lines(self.idata, ["beta", *scalars])
        lines += [] if self.region is None else [str(self._report)]
        draws = np.hstack([self._draws, *map(self._scalar_draws, scalars)])
        table = describe_draws(draws, [*self._design.names, *scalars])
        ols = self.ols().to_numpy()
        table[["OLS", "OLS se"]] = np.vstack([ols[:-1], np.full((2, 2), np.nan), ols[-1:]])
        return Summary(
            [*lines, self._skew_in_words()],
            {"Estimates (sigma is the error's standard deviation)": table},
        )


def fit_frontier(
    formula_or_form: str | Form,
    data: pd.DataFrame,
    kind: str | None = None,
    *,
    errors: str = TWO_PIECE,
    cost: str | None = None,
    region: Region | None = None,
    conditions: Any = None,
    prior: FrontierPrior | None = None,
    **sample_kwargs: Any,
) -> FrontierFit:
    """Fit a stochastic frontier.

    Parameters
    ----------
    formula_or_form
        A formula such as ``"log(y) ~ log(k) + log(l)"``, a production form, or a cost form that
        is linear in logs. A cost form needs ``cost``, the column of observed cost.
    kind
        ``"cost"`` or ``"production"``. A form implies it.
    errors
        ``"two-piece"``, or for efficiency scores ``"half-normal"`` or ``"exponential"``.
    region, conditions
        As for ``RegularityConstraint``. A production form's conditions are ``"monotone_inputs"``
        and ``"quasiconcave_inputs"``; both by default.
    **sample_kwargs
        For ``pm.sample``; four chains by default.
    """
    check_sample_arguments(sample_kwargs)
    if region is None and conditions is not None:
        raise ValueError("Conditions need a region to hold on. Give one, such as Points(data).")
    if not isinstance(formula_or_form, str | Form):
        raise TypeError(f"Expected a formula or a form, got {type(formula_or_form).__name__}.")
    form, formula = (
        (None, formula_or_form) if isinstance(formula_or_form, str) else (formula_or_form, None)
    )
    result = FrontierFit(
        form,
        data,
        region,
        conditions,
        formula,
        kind,
        cost,
        errors,
        asdict(prior or FrontierPrior()),
    )
    if region is not None:
        region.warn_outside(result.form, result.data, "the data")
    tuned = errors != TWO_PIECE and "target_accept" in sample_kwargs
    options = {"target_accept": sample_kwargs.pop("target_accept")} if tuned else {}
    result._idata = run_sampler(
        result.model, result._step(sample_kwargs.get("compile_kwargs"), options), sample_kwargs
    )
    result._complete_draws()
    return result
