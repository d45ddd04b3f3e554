"""The result of fitting a system of equations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self, TypeVar

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.spatial.distance import cdist

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.columns import as_frame
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.types import Array, Record, Seed, Table
from pymc_regularity.economics.common.equations import Observed
from pymc_regularity.economics.common.form import Form
from pymc_regularity.economics.common.technology import BoundForm, BoundSystem
from pymc_regularity.estimation.layout import NEW_ROWS
from pymc_regularity.estimation.likelihood import BETA, Draws
from pymc_regularity.estimation.systems.system import Dependence, SystemLikelihood
from pymc_regularity.estimation.tables import draws_table, point_table
from pymc_regularity.model.compat import InferenceData
from pymc_regularity.numerics.optimisation.starts import other_peaks_in_words
from pymc_regularity.regularity.conditions.shaped import Conditions
from pymc_regularity.regularity.regions.regions import Points, Region
from pymc_regularity.regularity.regular_set import RegularSet
from pymc_regularity.results.result import MAX_POINTWISE_VALUES, Result
from pymc_regularity.results.summary import (
    Summary,
    convergence_lines,
    describe_draws,
    elasticities_at_center,
)
from pymc_regularity.results.theory import TheoryTest

Estimate = TypeVar("Estimate", bound=BoundSystem, covariant=True)
NORMAL_DRAWS = 4_000  # for the asymptotic intervals of a fit with no draws


class Fit(Result[Estimate]):
    """The result of ``fit``: a flat prior on the coefficients, Jeffreys on the error covariance.

    ``posterior`` and each point estimate are the form with coefficients, and share its methods.

    Attributes
    ----------
    form, region, conditions, data
        What was fitted. The form has any dummies, and only the coefficients that are identified.

    Examples
    --------
    >>> klem = pr.datasets.load("klem")
    >>> form = pr.Translog(["pK", "pL", "pE", "pM"])
    >>> columns = {"quantities": ["xK", "xL", "xE", "xM"], "equations": "shares"}
    >>> fit = pr.fit(form, klem, region=None, draws=0, **columns)
    >>> round(fit.log_likelihood(fit.mode()), 2)
    344.57
    """

    saved_name = "cost_system"
    _default_settings = Observed()._asdict() | Dependence()._asdict()
    _derived = (*Result._derived, "_system")
    form: Form[Estimate]

    def __init__(
        self,
        form: Form[Estimate],
        data: Table,
        region: Region | None,
        conditions: Conditions,
        quantities: Sequence[str] | None,
        shares: Sequence[str] | None,
        cost: str | None,
        equations: str | None = None,
        dependence: Dependence | None = None,
    ) -> None:
        self._named = Observed(quantities, shares, cost, equations).as_lists()
        self._dependence = dependence or Dependence()
        system = SystemLikelihood.of(form, data, self._named, self._dependence)
        super().__init__(system.form, region, conditions)
        self.data = system.data
        self.coefficient_names = system.form.coefficient_names
        vars(self)["_system"] = system

    def _settings(self) -> Record:
        return self._named._asdict() | self._dependence._asdict()

    @classmethod
    def _from_settings(
        cls,
        form: Form[Estimate],
        data: pd.DataFrame,
        region: Region | None,
        conditions: Conditions,
        settings: Record,
    ) -> Self:
        observed = {name: settings[name] for name in Observed._fields}
        dependence = Dependence(*(settings[name] for name in Dependence._fields))
        return cls(form, data, region, conditions, **observed, dependence=dependence)

    def _draw_sizes(self) -> dict[str, int]:
        return super()._draw_sizes() | {n: len(e) for n, e in self._system.parameters.items()}

    @cached_property
    def _system(self) -> SystemLikelihood:
        return SystemLikelihood.of(self.form, self.data, self._named, self._dependence)

    @cached_property
    def model(self) -> pm.Model:
        """The PyMC model."""
        return self._system.model(self._domain)

    @property
    def _mode(self) -> Array:
        return self._system.mode(self._domain)

    @property
    def _named_draws(self) -> Draws:
        return {name: self._draws_of(name) for name in [BETA, *self._system.parameters]}

    def unrestricted(self) -> Estimate:
        """The maximum likelihood estimate with no conditions, by iterated SUR."""
        return self.form.bind(self._system.estimate)

    def mode(self) -> Estimate:
        """The regular maximum likelihood estimate: the highest peak found from several starts.

        It needs no draws. With clustered errors it is the regular point nearest the unrestricted
        estimate, in the sandwich's metric.
        """
        return self._bind(self._mode)

    def best_draw(self) -> Estimate:
        """The draw with the highest likelihood: what the papers call the mode."""
        heights = self._system.heights(self._named_draws)
        return self._bind(self._draws[heights.argmax()])

    def minimum_loss(
        self, norm: float | Callable[[Array], Array] = 2, power: float = 2
    ) -> Estimate:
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

    def _coefficients_of(self, technology: BoundForm) -> xr.DataArray:
        if technology.form.coefficient_names != self.form.coefficient_names:
            raise ValueError(
                f"This fit is of {self.form!r}, but the technology is of {technology.form!r}."
            )
        return technology.coefficients

    def log_likelihood(self, technology: BoundForm) -> float | xr.DataArray:
        """Gaussian, with constants, at the best covariance, effects and rho; one for each draw."""
        coefficients = self._coefficients_of(technology)
        values = np.apply_along_axis(self._system.log_likelihood, -1, coefficients.to_numpy())
        if not values.ndim:
            return float(values)
        return (
            coefficients.isel(coefficient=0, drop=True).copy(data=values).rename("log_likelihood")
        )

    def _one_estimate(self, technology: BoundForm | None) -> Array:
        x = self._mode if technology is None else self._coefficients_of(technology).to_numpy()
        if x.ndim != 1:
            raise ValueError("Give one estimate, such as fit.mean(), not draws.")
        return x

    def rho(self, technology: BoundForm | None = None) -> float:
        """The most likely AR(1) coefficient, at an estimate: the mode by default."""
        rho = self._system.parameters_at(self._one_estimate(technology)).get("rho")
        if rho is None:
            raise ValueError("This fit has no rho. Fit with errors='ar1'.")
        return float(rho)

    def residuals(self, technology: BoundForm | None = None) -> pd.DataFrame:
        """Observed less fitted, and less any fixed effects: a column for each equation.

        They are at one estimate, the mode by default. AR(1) errors keep their serial correlation.
        """
        return self._system.residuals(self._one_estimate(technology))

    def effects(self, technology: BoundForm | None = None) -> pd.DataFrame:
        """Each entity's fixed effect in each equation, at one estimate: the mode by default."""
        return self._system.effects(self._one_estimate(technology))

    def error_covariance(self, technology: BoundForm | None = None) -> pd.DataFrame:
        """Across the equations, at one estimate: the mode by default.

        It is of a row of weight 1, and under AR(1) of the innovations. The divisor is the number of
        rows, less one for each fixed effect but the first.
        """
        return self._system.error_covariance(self._one_estimate(technology))

    def _table(
        self, values: Callable[[Array], Array], index: pd.Index, interval: float
    ) -> pd.DataFrame:
        if self._idata is not None:
            return draws_table(values(self._draws), index, interval)
        table = point_table(values(self._mode[None]), index)
        if self.region is None:
            # Normal draws with exactly the estimate's mean and covariance
            noise = np.random.default_rng(0).standard_normal((NORMAL_DRAWS // 2, len(self._mode)))
            noise = np.linalg.qr(np.vstack([noise, -noise]))[0] * np.sqrt(NORMAL_DRAWS)
            draws = self._mode + noise @ self._system.maximum().scale.T
            table = draws_table(values(draws), index, interval).assign(mean=table["mean"])
        return table

    def coefficient_table(self, interval: float = 0.9) -> pd.DataFrame:
        """Every coefficient's ``mean``, ``sd``, ``lower`` and ``upper``, the implied ones too.

        With ``draws=0`` the mean is the mode. The rest is then asymptotic if there is no region,
        and missing if there is one.
        """
        names, matrix = self.form.implied_coefficients()
        index = pd.Index(names, name="coefficient")
        return self._table(lambda betas: matrix[:, 0] + betas @ matrix[:, 1:].T, index, interval)

    def elasticity_table(
        self, at: Table | None = None, kind: str | None = None, interval: float = 0.9
    ) -> pd.DataFrame:
        """Price elasticities by ``input`` and ``price``, with the columns of ``coefficient_table``.

        ``at`` is the data's mean by default; several rows add the level ``point``. ``kind`` is as
        for the technology's ``elasticities``: by default ``"price"``, or for consumers
        ``"marshallian"``.
        """
        points = self._system.center() if at is None else as_frame(at, "the points")

        def elasticities(betas: Array) -> xr.DataArray:
            technology = self.form.bind(betas)
            return technology.elasticities(points, kind or technology.default_kind)

        first = elasticities(self._mode[None])
        levels = list(first.dims[1 if len(points) > 1 else 2 :])
        index = pd.MultiIndex.from_product(
            [first[name].to_numpy() for name in levels], names=levels
        )
        return self._table(lambda betas: elasticities(betas).to_numpy(), index, interval)

    def predict(
        self, new_rows: Table, interval: float = 0.9, random_seed: Seed = None
    ) -> pd.DataFrame:
        """The columns that were fitted, at new rows, with the noise included.

        Rows are indexed by ``point`` and ``column``: your quantities or shares, and cost. A known
        entity gets its own effect, and under AR(1) its latest earlier residual carries forward. An
        unknown one gets the spread of the known effects.
        """
        frame = as_frame(new_rows, NEW_ROWS)
        draws = self._named_draws
        if self.region is not None and not isinstance(self.region, Points):
            self.region.warn_outside(self.form, frame, NEW_ROWS)
        return self._system.predict(draws, frame, interval, np.random.default_rng(random_seed))

    def test(
        self,
        region: Region | None = None,
        conditions: Conditions = None,
        *,
        replications: int = 199,
        at: Table | None = None,
        random_seed: Seed = None,
    ) -> TheoryTest:
        """Are the data consistent with the conditions on the region? By default, the fit's own.

        ``replications`` sizes the bootstrap, which follows the error structure. ``at`` lists the
        points for the table of violations, the data by default. An unrestricted fit is tested at
        the data.
        """
        tested = self._domain
        if region is not None or conditions is not None or not isinstance(tested, RegularSet):
            tested = RegularSet(
                self.form,
                region or self.region or Points(self.data),
                self.conditions if conditions is None else conditions,
                self._system.equations.z.mean(axis=0),
            )
        return TheoryTest(
            self._system, tested, replications, self.data if at is None else at, random_seed
        )

    def loo(self, **options: object) -> object:
        """``arviz.loo`` of this fit, or an error that says why it does not apply."""
        if cause := self._system.why_no_loo:
            raise ValueError(f"Leave-one-out cross-validation does not apply: {cause}.")
        if "log_likelihood" not in self.idata:
            raise ValueError(
                "This fit has too many draws times rows to store their log likelihoods. Use "
                "pm.compute_log_likelihood on thinned draws, with fit.model."
            )
        return az.loo(self.idata, **options)

    def summary(self) -> Summary:
        """Convergence, dependence between rows and regularity first, then the estimates."""
        system = self._system
        mass = system.mass_elsewhere(self._domain)
        draws = None if self._idata is None else self._named_draws
        parts = system.summary_parts(self._domain, draws)
        table = parts.estimates
        if draws is None:
            convergence = [other_peaks_in_words(mass)] if mass else []
            regularity = self._regularity_of(self.mode())
            betas = self._mode[None]
        else:
            convergence = convergence_lines(self.idata, list(draws), mass)
            regularity = self._regularity_lines
            betas = draws[BETA]
            described = describe_draws(np.hstack(list(draws.values())), list(table.index))
            table = pd.concat([described, table], axis=1)
        elasticities = elasticities_at_center(self.form.bind(betas), system.center())
        return Summary(
            [parts.heading, *convergence, *parts.diagnostics, *regularity, *parts.notes],
            {parts.title: table} | elasticities | parts.tables,
        )

    def _keep_draws(self, idata: InferenceData) -> None:
        """Take the sampler's draws, and add their pointwise log likelihood."""
        self._idata = idata
        if self._system.why_no_loo:
            if "log_likelihood" in self.idata:
                del self.idata["log_likelihood"]
            return
        pointwise = self._system.pointwise()
        is_small = len(self._draws) * len(self.data) <= MAX_POINTWISE_VALUES
        if pointwise is not None and is_small and "log_likelihood" not in self.idata:
            values = pointwise.values(self._named_draws)
            labelled = self._by_draw(values, **{pointwise.axis: pointwise.labels})
            self.idata["log_likelihood"] = xr.Dataset({pointwise.variable: labelled})
