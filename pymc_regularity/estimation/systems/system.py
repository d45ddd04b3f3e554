"""A form's estimating equations as a likelihood: all that does not depend on the errors' law.

Each law is a subclass, in ``errors/``.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from types import ModuleType
from typing import Any, ClassVar, Literal, Self, TypeAlias, cast

import numpy as np
import pandas as pd
import pymc as pm

from pymc_regularity.base.columns import as_frame, columns_to_keep
from pymc_regularity.base.errors import DataError, DataWarning, SamplerWarning, warn
from pymc_regularity.base.result_table import ResultTable
from pymc_regularity.base.suspicions import warn_of_repeats, warn_of_totals, warn_of_twin_labels
from pymc_regularity.base.types import Array, Graph, Options, Record, Table
from pymc_regularity.calculus.jet import Jet
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.effects import JetWithEffects, added_slopes
from pymc_regularity.economics.common.equations import Equations, Observed
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.layout import NEW_ROWS, Layout
from pymc_regularity.estimation.likelihood import (
    BETA,
    NO_CONDITIONS,
    Draws,
    Likelihood,
    Maximum,
    SummaryParts,
)
from pymc_regularity.estimation.systems import validation
from pymc_regularity.estimation.systems.censoring.zeros import (
    require_prices_of_non_buyers,
    uncensored_zero_lines,
)
from pymc_regularity.estimation.systems.corrections import NO_CORRECTIONS, PLAIN, Corrections
from pymc_regularity.estimation.systems.dependence import Dependence
from pymc_regularity.estimation.systems.diagnostics import ResidualChecks
from pymc_regularity.estimation.systems.goods import require_varying_goods
from pymc_regularity.estimation.systems.least_squares import least_squares
from pymc_regularity.estimation.systems.period_effects import PeriodEffects
from pymc_regularity.estimation.systems.prediction import Located, predict
from pymc_regularity.estimation.systems.profile import (
    Compressed,
    LinearProfile,
    Profile,
    profile_of,
)
from pymc_regularity.estimation.systems.rows import LinearRows, residuals_of, tangent_rows
from pymc_regularity.estimation.systems.terms import INTEGRATED
from pymc_regularity.estimation.systems.whitening import RHO, Whitening
from pymc_regularity.estimation.tables import without_intervals
from pymc_regularity.model.steps.base import ChainStep
from pymc_regularity.model.target.target import Target
from pymc_regularity.model.terms.constraint import Coefficients, add_constraint
from pymc_regularity.numerics.chains.chain import Problem
from pymc_regularity.numerics.inference.bootstrap import (
    Bootstrap,
    Resampler,
    ratio_and_wald,
    refitted_statistics,
)
from pymc_regularity.numerics.optimisation.likelihoods import Objective, find_peaks, nested_peak
from pymc_regularity.numerics.optimisation.peaks import Peak
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.optimisation.starts import start_near
from pymc_regularity.numerics.optimisation.survey import Survey, peak_places, survey
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.regularity.conditions.shaped import Requirement
from pymc_regularity.regularity.conditions.theory import Theory
from pymc_regularity.regularity.regular_set import RegularSet
from pymc_regularity.regularity.rows import irregular_rows

OBSERVED = "x"  # the observed variable of a fit's model
FORECAST_DRAWS = 2_000  # for the predictions of a fit that has none
EquationChoice: TypeAlias = Literal["shares", "cost"] | None


class SystemLikelihood(Likelihood):
    """``observed = equations(beta) + effects + errors``, by row and equation.

    Attributes
    ----------
    form
        The given one, without the coefficients that the equations do not identify.
    freedom
        The rows, less one for each fixed effect but the first.
    periods
        None unless the periods have effects too.
    """

    saved_name = "cost_system"
    default_settings = Observed()._asdict() | Dependence()._asdict() | Corrections()._asdict()
    name: ClassVar[str]  # the value of errors= that asks for this law
    kind: ClassVar[str] = PLAIN  # which variant of that law it is; see ``Corrections.kind``
    by_name: ClassVar[dict[str, dict[str, type[SystemLikelihood]]]] = {}  # and then by kind
    height_name = "Log likelihood"
    estimator = "SUR"  # what a summary calls the unrestricted maximum
    form: Form[Any]

    def __init_subclass__(cls) -> None:
        SystemLikelihood.by_name.setdefault(cls.name, {})[cls.kind] = cls

    @staticmethod
    def of(
        form: Form[Any],
        data: Table,
        named: Observed,
        dependence: Dependence,
        corrections: Corrections = NO_CORRECTIONS,
    ) -> SystemLikelihood:
        """The likelihood that a user's arguments ask for."""
        laws = SystemLikelihood.by_name
        if not isinstance(form, Form):
            raise TypeError(f"Expected a form, such as Translog, got {type(form).__name__}.")
        if dependence.errors not in laws:
            raise ValueError(f"errors must be one of {sorted(laws)}, not {dependence.errors!r}.")
        dependence.validate()
        frame, named, corrections = as_frame(data), named.as_lists(), corrections.checked()
        require_prices_of_non_buyers(form, frame, named)
        equations = form.system_equations(frame, named)
        law = laws[dependence.law].get(corrections.kind(equations))
        if law is None:
            raise ValueError(
                f"errors={dependence.errors!r} is not supported with "
                f"{corrections.in_words(equations)}, whose likelihood is of independent rows. For "
                "rows that are related, give cluster= instead."
            )
        return law(equations, frame, named, dependence, corrections)

    def __init__(
        self,
        equations: Equations,
        frame: pd.DataFrame,
        named: Observed,
        dependence: Dependence,
        corrections: Corrections,
    ) -> None:
        super().__init__()
        self._settings = named._asdict() | dependence._asdict() | corrections._asdict()
        self.corrections = corrections
        self.equations = equations
        self.form = cast(Form[Any], equations.function)
        self.coefficient_names = self.form.coefficient_names
        self.layout = Layout(
            frame,
            entity=dependence.entity,
            time=dependence.time,
            weights=dependence.weights,
            sampling_weights=dependence.sampling_weights,
        )
        self.has_effects = dependence.effects is not None
        self.periods = PeriodEffects.of(self.layout) if dependence.effects == "two-way" else None
        own_columns = self._read_law(frame, dependence)
        whitening = self.whitening()
        self.freedom = whitening.freedom
        validation.require_room_for_effects(whitening)
        validation.require_enough_rows(equations, whitening)
        require_varying_goods(equations, whitening)
        instruments = self._read_corrections(frame, corrections)
        readings = [self.layout.columns, own_columns, instruments]
        self.data = columns_to_keep(frame, [equations.data, *readings])
        self.short_series = validation.short_series_of(equations, whitening)
        # Normal, independent rows: a start for any law, and a check of the data.
        self.independent = profile_of(equations, partial(Compressed.of, whitening))
        regression = self.independent.linearize(equations.first_guess())
        validation.require_identified(equations, whitening, regression)
        self._peaks: dict[Domain, list[Peak]] = {}

    def settings(self) -> Record:
        return self._settings

    @classmethod
    def from_settings(cls, form: Form[Any] | None, data: pd.DataFrame, settings: Record) -> Self:
        named = Observed(*(settings[name] for name in Observed._fields))
        dependence = Dependence(*(settings[name] for name in Dependence._fields))
        corrections = Corrections(*(settings[name] for name in Corrections._fields))
        return cast(Self, cls.of(cast(Form[Any], form), data, named, dependence, corrections))

    # What each law supplies

    @property
    @abstractmethod
    def profile(self) -> Profile:
        """The likelihood as a function of the coefficients alone."""

    @abstractmethod
    def add_terms(self, name: str, beta: Graph, covariance: str | Graph = INTEGRATED) -> Graph:
        """Add its parameters, and the observed variable ``name``, to the model in context.

        That variable's density must add ``equations.log_jacobian``, so that LOO compares forms.
        """

    @abstractmethod
    def forecast(
        self, errors: Array, draw: Mapping[str, Array], new: Located, rng: np.random.Generator
    ) -> Array:
        """Errors for new rows, given one draw of the parameters and its residuals."""

    @abstractmethod
    def resampler(self, rows: LinearRows) -> tuple[Resampler, str]:
        """Data sets like these rows whose true coefficients are zero, and the method's name."""

    @abstractmethod
    def _describe_law(self) -> str:
        """Such as "errors independent across rows"."""

    # What a law may change

    @property
    def objective(self) -> Objective:
        """What the mode maximises, and the test compares."""
        return self.profile

    @property
    def independent_units(self) -> int:
        """How many parts of the data are independent of each other."""
        return self.layout.rows

    def _read_law(self, frame: pd.DataFrame, dependence: Dependence) -> dict[str, pd.Series]:
        """Refuse a layout that does not suit the law; read and return any columns of its own."""
        return {}

    def _read_corrections(
        self, frame: pd.DataFrame, corrections: Corrections
    ) -> dict[str, pd.Series]:
        """The same for a variant of the law, and the arguments that ask for it."""
        return {}

    def _scale_at(self, x: Array) -> Array:
        """A square root of the inverse information of ``objective``, at one of its maxima."""
        return self.objective.linearize(x).standard_errors(x)

    def _other_starts(self, x: Array) -> list[Array]:
        """For the search, besides the estimate ``x``."""
        return self.equations.other_guesses(x)

    def _nested_maxima(self, domain: Domain) -> list[Array]:
        """Of the smaller models that this one is not linear beyond: further starts."""
        embedding = self.equations.nested_embedding()
        if embedding is None:
            return []
        guess = np.linalg.lstsq(embedding.matrix, self.equations.first_guess() - embedding.offset)[
            0
        ]
        with np.errstate(all="ignore"):
            return nested_peak(self.objective, embedding, guess, domain)

    def _serial_remedy(self) -> str:
        """What to do about residuals that are serially correlated."""
        if self.layout.entity is not None:
            return "Use errors='ar1' with time=, or errors='clustered'"
        return "For a time series use errors='ar1' with time=; for groups of rows, cluster="

    def whitening(
        self, parameters: Mapping[str, float | Graph] | None = None, library: ModuleType = np
    ) -> Whitening:
        """What makes the rows independent; with no ``parameters``, as if they were already."""
        rho = (parameters or {}).get(RHO)
        return Whitening(self.layout, self.has_effects, rho, library, self.periods)

    @property
    def forecasts_carry_over(self) -> bool:
        """Whether an entity's latest error bears on its next."""
        return False

    # The maximum

    def _search(
        self, objective: Objective, x: Array, domain: Domain, others: list[Array]
    ) -> list[Peak]:
        search = partial(find_peaks, objective, x, Projector(domain), others)
        with np.errstate(all="ignore"):
            return self.short_series.ordinary_peaks(search, x) if self.short_series else search()

    def _tangent_rows(self, x: Array) -> LinearRows:
        short = self.short_series
        return tangent_rows(self.equations, x) if short is None else short.tangent_rows(x)

    @cached_property
    def start_of_search(self) -> Array:
        """Least squares."""
        with np.errstate(all="ignore"):
            return least_squares(self.equations, self.whitening(), self.independent)

    @cached_property
    def _free_peaks(self) -> list[Peak]:
        x = self.start_of_search
        if self.short_series is None:
            regression = self.independent.linearize(x)
        else:
            regression = LinearProfile.of(self.whitening(), self._tangent_rows(x)).regression
        validation.require_noise(self.equations, regression, x)
        return self._search(self.profile, x, NO_CONDITIONS, self._other_starts(x))

    @property
    def estimate(self) -> Array:
        """The unrestricted maximum likelihood estimate."""
        return self._free_peaks[0].point

    def _find_peaks(self, domain: Domain) -> list[Peak]:
        if type(domain) is Domain:
            return self._free_peaks
        others = [peak.point for peak in self._free_peaks[1:]] + self._other_starts(self.estimate)
        others += self._nested_maxima(domain)
        return self._search(self.objective, self.estimate, domain, others)

    def peaks(self, domain: Domain) -> list[Peak]:
        """The distinct maxima inside a domain, highest first."""
        if domain not in self._peaks:
            self._peaks[domain] = self._find_peaks(domain)
        return self._peaks[domain]

    def _log_density(self, x: Array) -> tuple[float, Array]:
        """Of the coefficients, whose prior is flat; with its gradient."""
        return self.objective.log_likelihood(x), self.objective.linearize(x)(x)[1]

    def _find_maximum(self, domain: Domain) -> Maximum:
        peaks = self.peaks(domain)
        best = peaks[0]
        if not np.isfinite(best.height):
            raise DataError(
                "The search found no coefficients under which these data are possible. Look for "
                "extreme rows, use a smaller form, or put every row in the region."
            )
        return Maximum(
            coefficients=best.point,
            log_likelihood=self.log_likelihood(best.point),
            scale=self._scale_at(best.point),
            projector=best.projector,
            converged=best.converged and self._free_peaks[0].converged,
            gradient=self._log_density(best.point)[1],
            mass_elsewhere=Survey(peak_places(self._log_density, peaks)).mass_elsewhere,
        )

    def require_feasible(self, domain: Domain) -> None:
        self.maximum(domain)  # the chains start there too

    def _survey(self, domain: Domain) -> Survey:
        peaks = self.peaks(domain)
        start = start_near(self.objective.linearize(peaks[0].point), peaks[0])
        return survey(self._log_density, peaks, start)

    def log_likelihood(self, beta: Array) -> float:
        with np.errstate(all="ignore"):
            return self.profile.log_likelihood(beta)

    def parameters_at(self, beta: Array) -> dict[str, float]:
        return self.profile.parameters_at(beta)

    def residuals(self, beta: Array) -> pd.DataFrame:
        whitening = self.whitening(self.parameters_at(beta))
        errors = whitening.without_effects(residuals_of(self.equations, beta))
        return ResultTable(errors, self.data.index, self.equations.names)

    def effects(self, beta: Array) -> pd.DataFrame:
        if not self.has_effects:
            return super().effects(beta)
        whitening = self.whitening(self.parameters_at(beta))
        values = whitening.best_effects(residuals_of(self.equations, beta))
        return ResultTable(values, self.layout.labels, self.equations.names)

    def period_effects(self, beta: Array) -> pd.DataFrame:
        if self.periods is None:
            return super().period_effects(beta)
        whitening = self.whitening(self.parameters_at(beta))
        contrasts = whitening.best_contrasts(residuals_of(self.equations, beta))
        values = self.periods.contrasts @ contrasts
        return ResultTable(values, self.layout.period_labels, self.equations.names)

    def rows_irregular_with_effects(
        self, beta: Array, conditions: Sequence[Requirement]
    ) -> Array | None:
        if not self.has_effects:
            return None
        effects = residuals_of(self.equations, beta) - self.residuals(beta).to_numpy()
        added = added_slopes(self.equations, effects)
        in_prices = [c for c in conditions if isinstance(c, Theory) and c.block == PRICES]

        def with_effects(jet: Jet, rows: slice) -> Jet:
            return JetWithEffects(jet, added[rows])

        return irregular_rows(self.form, in_prices, self.equations.z, beta, with_effects)

    def error_covariance(self, beta: Array) -> pd.DataFrame:
        names = self.equations.names
        return ResultTable(self.profile.linearize(beta).covariance(beta), names, names)

    # The posterior

    def model(self, domain: Domain) -> pm.Model:
        with pm.Model(model=None) as model:
            beta = Coefficients(BETA, self.form)
            self.add_terms(OBSERVED, beta)
            if isinstance(domain, RegularSet):
                add_constraint("regular", domain, beta)
        return model

    def _point_at_mode(self, model: pm.Model, domain: Domain) -> dict[str, Array]:
        """With the other variables at zero. PyMC's own initial point would need compiling."""
        zeros = {value.name: np.zeros(value.type.shape) for value in model.value_vars}
        return zeros | {BETA: self.mode(domain)}

    def step(
        self, kind: type[ChainStep], model: pm.Model, domain: Domain, options: Options
    ) -> ChainStep:
        point = self._point_at_mode(model, domain)
        return kind(model.free_RVs, model=model, initial_point=point, **options)

    def heights(self, draws: Draws) -> Array:
        return np.apply_along_axis(self.objective.log_likelihood, 1, draws[BETA])

    def _locate(self, frame: pd.DataFrame) -> Located:
        rows = self.layout.new_rows(
            frame, NEW_ROWS, with_history=self.forecasts_carry_over, with_effects=self.has_effects
        )
        if self.periods is None:
            return Located(rows, np.zeros(len(frame), dtype=np.int64))
        return Located(rows, self.periods.codes_of(self.layout, frame))

    def predict(
        self, draws: Draws, frame: pd.DataFrame, interval: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        forecast = partial(self.forecast, rng=rng)
        return predict(self.equations, draws, frame, self._locate, forecast, interval)

    def predict_without_draws(
        self, domain: Domain, frame: pd.DataFrame, interval: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        mode = self.mode(domain)
        if cause := self.maximum(domain).why_no_standard_errors():
            own = {name: [value] for name, value in self.parameters_at(mode).items()}
            at_the_mode = {
                k: np.tile(v, (FORECAST_DRAWS, 1)) for k, v in ({BETA: mode} | own).items()
            }
            return without_intervals(self.predict(at_the_mode, frame, interval, rng), cause)
        betas, others = self.estimate_law(domain).draw(FORECAST_DRAWS, rng)
        forecast = partial(self.forecast, rng=rng)
        draws = {BETA: betas} | others
        return predict(self.equations, draws, frame, self._locate, forecast, interval, around=mode)

    # The test of the conditions

    def ratio_and_wald(self, domain: Domain) -> tuple[float, float]:
        return ratio_and_wald(
            self.objective, self.estimate, self.mode(domain), self.maximum().scale
        )

    def bootstrap(self, domain: Domain) -> Bootstrap:
        mode, _, scale, *_ = self.maximum(domain)
        rows = self._tangent_rows(mode).substitute(mode, scale)
        resample, method = self.resampler(rows)
        statistics = partial(refitted_statistics, resample, len(mode))
        return Bootstrap(statistics, method, self.independent_units)

    def free_posterior(self, tested: Domain) -> Problem:
        model = self.model(NO_CONDITIONS)
        return Target(model, model.value_vars, self._point_at_mode(model, NO_CONDITIONS)).problem

    # In words

    @property
    def observable(self) -> str:
        """What its rows' densities are of."""
        return self.equations.observable

    def describe_errors(self) -> str:
        layout = self.layout
        parts = [self._describe_law()]
        if self.has_effects:
            parts.append(f"fixed effects for {layout.entities:,} values of {layout.entity!r}")
        if self.periods is not None:
            count, period = len(self.periods.periods), layout.describe_period()
            parts.append(f"and for {count:,} periods of {layout.time!r} ({period})")
        if layout.weight_column is not None:
            parts.append(f"weights {layout.weight_column!r}")
        if layout.sampling_weight_column is not None:
            parts.append(f"sampling weights {layout.sampling_weight_column!r}")
        return ", ".join(parts)

    def warn_of_suspicions(self, domain: Domain = NO_CONDITIONS, sampled: bool = True) -> None:
        warn_of_totals(self.equations.data)
        warn_of_repeats(self.data)
        warn_of_twin_labels(self.data)
        self.equations.warn_of_suspicions()
        doubts = self.equations.doubts() + self._doubts_of_corrections()
        for message in doubts + self._weight_lines() + self._doubts_of_law():
            warn(message, DataWarning)
        self.form.warn_of_data(self.equations.z)
        if self.short_series is not None:
            warn(self.short_series.caveat(), SamplerWarning)

    def warn_of_constraint(self, regular_set: RegularSet) -> None:
        """Of conditions that a user's own model puts on these coefficients."""
        regular_set.region.warn_of_data_outside(regular_set.form, self.data)

    def warn_of_results(self, domain: Domain, draws: Draws | None) -> None:
        for message in [] if draws is None else self.stray_draws(draws[BETA]):
            warn(message, SamplerWarning)

    def stray_draws(self, betas: Array) -> list[str]:
        short = self.short_series
        return [] if short is None else short.stray_draws(self.objective, self.estimate, betas)

    def _checks_at(self, beta: Array) -> ResidualChecks:
        whitening = self.whitening(self.profile.parameters_at(beta))
        return ResidualChecks(self.equations, self.form.trend, whitening, beta)

    def dependence_lines(self) -> list[str]:
        # At the unrestricted estimate, where misfit to the theory adds no dependence.
        return self._checks_at(self.estimate).dependence_lines(self._serial_remedy())

    def _doubts_of_law(self) -> list[str]:
        """Signs that the data are too few for the law's results to mean what they say."""
        return []

    def _doubts_of_corrections(self) -> list[str]:
        """Signs that the data need one, or that it does not work on them."""
        return self._zero_lines()

    def _zero_lines(self) -> list[str]:
        return uncensored_zero_lines(self.equations)

    def _variance_lines(self, checks: ResidualChecks) -> list[str]:
        return checks.variance_lines()

    def _weight_lines(self) -> list[str]:
        if self.layout.weight_column is None:
            return []
        return self._checks_at(self.estimate).weight_lines()

    def doubts(self) -> list[str]:
        """A form that suits the data badly, errors unlike the law's, or rows that dominate."""
        checks = self._checks_at(self.estimate)
        local = [] if self.short_series is None else [self.short_series.caveat()]
        of_errors = self._weight_lines() + self.dependence_lines()
        if not of_errors and self.name == "independent":  # the remedies for those cover this too
            of_errors = self._variance_lines(checks)
        of_the_model = local + self.equations.doubts() + self._doubts_of_corrections()
        of_the_model += self._doubts_of_law()
        return of_the_model + of_errors + checks.influence_lines()

    def _point_estimates(self, domain: Domain) -> pd.DataFrame:
        points = {"mode": self.mode(domain)} if isinstance(domain, RegularSet) else {}
        points[self.estimator] = self.estimate
        own = [entry for entries in self.parameters.values() for entry in entries]
        columns = {}
        for title, beta in points.items():
            best = self.parameters_at(beta)
            columns[title] = [*beta, *(best.get(entry, np.nan) for entry in own)]
        errors = np.sqrt(np.diag(self.estimate_law(NO_CONDITIONS).covariance()))
        columns[f"{self.estimator} se"] = [*errors, *(np.nan for _ in own)]
        return pd.DataFrame(columns, [*self.coefficient_names, *own])

    def summary_parts(self, domain: Domain, draws: Draws | None) -> SummaryParts:
        equations = self.equations
        heights = f"{self.height_name}: {self.maximum().log_likelihood:.3f} unrestricted"
        if isinstance(domain, RegularSet):
            heights += f", {self.maximum(domain).log_likelihood:.3f} at the regular mode"
        notes = [heights]
        if self.why_no_loo:
            notes.append(f"LOO does not apply: {self.why_no_loo}.")
        elif draws is not None:
            notes.append(f"LOO is of {self.observable}; compare only with fits of the same.")
        at_mode = self._checks_at(self.mode(domain))
        of_what = "; dependence is of the innovations" if at_mode.whitening.serial else ""
        return SummaryParts(
            heading=(
                f"{self.form.title}: {self.form.n_coefficients} coefficients, {len(self.data):,} "
                f"rows, equations {equations.names}; {self.describe_errors()}"
            ),
            diagnostics=([] if draws is None else self.stray_draws(draws[BETA])) + self.doubts(),
            notes=notes,
            title=f"Coefficients ({self.estimator} is unrestricted)",
            estimates=self._point_estimates(domain),
            tables={f"Equations, at the mode{of_what}": at_mode.table()} | equations.overview(),
        )
