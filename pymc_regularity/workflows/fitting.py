"""Fitting a cost function in one call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.spatial.distance import cdist

from pymc_regularity.base.arrays import Array, chunks, with_progress
from pymc_regularity.economics.cost.form import CostForm
from pymc_regularity.economics.cost.local import Local, Site
from pymc_regularity.economics.cost.technology import Technology
from pymc_regularity.estimation.systems.system import System
from pymc_regularity.model.steps.steps import MHARA, GibbsAcceptReject, Reflect
from pymc_regularity.model.terms.constraint import Coefficients, add_constraint
from pymc_regularity.model.terms.demand_system import (
    add_system,
    residual_whitener,
    row_labels,
    row_log_densities,
)
from pymc_regularity.regularity.regions.regions import Points, Region
from pymc_regularity.regularity.regular_set import RegularSet
from pymc_regularity.results.result import Result, Summary, describe_draws
from pymc_regularity.workflows.sampling import (
    MAX_POINTWISE_VALUES,
    check_sample_arguments,
    convergence_lines,
    labelled_by_draw,
    run_sampler,
)

if TYPE_CHECKING:
    from pymc_regularity.workflows.theory import TheoryTest

SAMPLERS = {"auto": Reflect, "mhara": MHARA, "gibbs": GibbsAcceptReject}


class Fit(Result):
    """The result of ``fit``: a flat prior on the coefficients, Jeffreys on the error covariance."""

    def __init__(
        self,
        form: CostForm,
        data: pd.DataFrame,
        region: Region | None,
        conditions: Any,
        quantities: Sequence[str] | None,
        shares: Sequence[str] | None,
        cost: str | None,
    ) -> None:
        system = System(form, data, quantities, shares, cost)
        super().__init__(form, region, conditions)
        lists = {"quantities": quantities, "shares": shares}
        self._columns: dict[str, Any] = {
            k: None if v is None else list(v) for k, v in lists.items()
        } | {"cost": cost}
        self.data, vars(self)["_system"] = system.data, system

    def _settings(self) -> dict[str, Any]:
        return self._columns

    @cached_property
    def _system(self) -> System:
        return System(self.form, self.data, **self._columns)

    @cached_property
    def model(self) -> Any:
        """The PyMC model."""
        with pm.Model(model=None) as model:
            beta = Coefficients("beta", self.form)
            add_system("x", self._system, beta)
            if isinstance(self._domain, RegularSet):
                add_constraint("regular", self._domain, beta)
        return model

    @property
    def _mode(self) -> Array:
        return self._system.mode(self._domain)[0]

    def unrestricted(self) -> Technology:
        """The maximum likelihood estimate with no conditions, by iterated SUR."""
        return self.form.bind(self._system.estimate)

    def mode(self) -> Technology:
        """The regular maximum likelihood estimate, which is the posterior mode. Needs no draws."""
        return self._bind(self._mode)

    def best_draw(self) -> Technology:
        """The draw with the highest likelihood: what the papers call the mode."""
        return self._bind(self._draws[np.argmax(self.log_likelihood(self.posterior).to_numpy())])  # type: ignore[union-attr]

    def minimum_loss(
        self, norm: float | Callable[[Array], Array] = 2, power: float = 2
    ) -> Technology:
        """The draw that minimises the posterior mean of ``norm(draw - beta) ** power``.

        ``norm`` is the order of a p-norm (``numpy.inf`` too), or a function over the last axis.
        """
        if not (callable(norm) or norm >= 1) or power <= 0:
            raise ValueError("norm must be at least 1, or a function, and power must be positive.")
        draws = self._draws
        if norm == 2 and power == 2:
            return self._bind(draws[((draws - draws.mean(axis=0)) ** 2).sum(axis=1).argmin()])
        losses = np.empty(len(draws))
        for part in with_progress(chunks(len(draws), draws.size), "Comparing draws"):
            distances = (
                norm(draws[part, None] - draws)
                if callable(norm)
                else cdist(draws[part], draws, "minkowski", p=norm)
            )
            losses[part] = (distances**power).mean(axis=1)
        return self._bind(draws[losses.argmin()])

    def log_likelihood(self, technology: Technology) -> float | xr.DataArray:
        """Gaussian, at the best error covariance, with constants; for draws, one each."""
        if technology.form.coefficient_names != self.form.coefficient_names:
            raise ValueError(
                f"This fit is of {self.form!r}, but the technology is of {technology.form!r}."
            )
        coefficients = technology.coefficients
        values = np.apply_along_axis(self._system.log_likelihood, -1, coefficients.to_numpy())
        if not values.ndim:
            return float(values)
        return (
            coefficients.isel(coefficient=0, drop=True).copy(data=values).rename("log_likelihood")
        )

    def test(
        self,
        region: Region | None = None,
        conditions: Any = None,
        *,
        replications: int = 199,
        at: pd.DataFrame | None = None,
        random_seed: Any = None,
    ) -> TheoryTest:
        """Are the data consistent with the conditions on the region? By default, the fit's own.

        ``replications`` sizes the bootstrap. ``at`` lists the points for the table of violations,
        the data by default. An unrestricted fit is tested at the data.
        """
        from pymc_regularity.workflows.theory import TheoryTest

        tested = self
        if region is not None or conditions is not None or self.region is None:
            region = region or self.region or Points(self.data)
            tested = Fit(
                self.form,
                self.data,
                region,
                self.conditions if conditions is None else conditions,
                **self._columns,
            )
        return TheoryTest(tested, replications, self.data if at is None else at, random_seed)

    def summary(self) -> Summary:
        """Convergence and regularity first, then the estimates."""
        system, form, sampled = self._system, self.form, self._idata is not None
        lines = [
            f"{type(form).__name__}: {form.n_coefficients} coefficients, {system.rows:,} rows, "
            f"equations {system.equations}"
        ]
        lines += convergence_lines(self.idata, ["beta"]) if sampled else []
        if self.region is None:
            lines += [
                "No conditions were imposed.",
                str(
                    (self.posterior if sampled else self.mode()).check(
                        Points(self.data), self.conditions
                    )
                ),
            ]
        else:
            lines.append(
                str(self._report if sampled else self.mode().check(self.region, self.conditions))
            )
        lines.append(f"Log likelihood: {system.log_likelihood(system.estimate):.3f} unrestricted")
        table = (
            describe_draws(self._draws, form.coefficient_names)
            if sampled
            else pd.DataFrame(index=form.coefficient_names)
        )
        if self.region is not None:
            lines[-1] += f", {system.log_likelihood(self._mode):.3f} at the regular mode"
            table["mode"] = self._mode
        table["SUR"] = system.estimate
        table["SUR se"] = np.linalg.norm(system.standard_errors(system.estimate), axis=1)
        center = Site(form, system.z.mean(axis=0, keepdims=True))
        elasticities = Local(center, self._draws if sampled else self._mode[None]).elasticities()
        estimate = "posterior median" if sampled else "mode"
        title = f"Price elasticities at the data's mean ({estimate}; fitted shares; rows respond)"
        matrix = pd.DataFrame(np.median(elasticities[:, 0], axis=0), form.inputs, form.inputs)
        return Summary(lines, {"Coefficients (SUR is unrestricted)": table, title: matrix.round(4)})

    def _add_pointwise_log_likelihood(self) -> None:
        system, draws = self._system, self._draws
        if len(draws) * system.rows > MAX_POINTWISE_VALUES or "log_likelihood" in self.idata:
            return
        whiten = residual_whitener(system)
        parts = chunks(len(draws), system.observed.size)
        values = np.vstack(
            [
                row_log_densities(system.observed - system.fitted(draws[part]), whiten)
                for part in parts
            ]
        )
        labelled = labelled_by_draw(self.idata, values, x_row=row_labels(self.data.index))
        self.idata["log_likelihood"] = xr.Dataset({"x": labelled})


def fit(
    form: CostForm,
    data: pd.DataFrame,
    *,
    region: Region | None,
    quantities: Sequence[str] | None = None,
    shares: Sequence[str] | None = None,
    cost: str | None = None,
    conditions: Any = None,
    sampler: str = "auto",
    **sample_kwargs: Any,
) -> Fit:
    """Sample the model of ``Coefficients``, ``DemandSystem`` and ``RegularityConstraint``.

    Parameters
    ----------
    region
        Where the conditions must hold. None gives the unrestricted fit.
    quantities, shares, cost
        Columns of ``data``, in the order of the form's prices: quantities, or shares and cost.
    sampler
        ``"auto"`` (``Reflect``), ``"mhara"`` or ``"gibbs"``. Its options go under the step's name,
        as in ``pm.sample``: ``mhara={"irregular": "redraw"}``.
    **sample_kwargs
        For ``pm.sample``; four chains by default. ``draws=0`` gives point estimates alone.
    """
    if sampler not in SAMPLERS:
        raise ValueError(f"sampler must be one of {list(SAMPLERS)}, not {sampler!r}.")
    check_sample_arguments(sample_kwargs)
    result = Fit(form, data, region, conditions, quantities, shares, cost)
    mode = result._mode  # raises at once if no coefficients meet the conditions
    if region is not None:
        region.warn_outside(form, result.data, "the data")
    if sample_kwargs.get("draws") == 0:
        return result
    step_class = SAMPLERS[sampler]
    options = dict(sample_kwargs.pop(step_class.name, {}))
    if "target_accept" in sample_kwargs:
        options["target_accept"] = sample_kwargs.pop("target_accept")
    compile_kwargs = sample_kwargs.get("compile_kwargs")
    step = step_class(
        model=result.model, initial_point={"beta": mode}, compile_kwargs=compile_kwargs, **options
    )
    result._idata = run_sampler(result.model, step, sample_kwargs)
    result._add_pointwise_log_likelihood()
    return result
