"""What a model owes to a ``Fit``. Every table, test and safeguard is written against this.

A likelihood has a vector of coefficients, ``beta``, on which conditions can be imposed, and named
parameters of its own. docs/architecture.md says how to add one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm

from pymc_regularity.base.errors import SamplerWarning, warn
from pymc_regularity.base.progress import activity
from pymc_regularity.base.types import Array, Options, Record
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.estimate_law import EstimateLaw
from pymc_regularity.estimation.layout import Layout
from pymc_regularity.model.steps.base import ChainStep
from pymc_regularity.numerics.chains.chain import Problem
from pymc_regularity.numerics.inference.bootstrap import Bootstrap
from pymc_regularity.numerics.optimisation.pressure import Load, loads_of, pushes_at
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.optimisation.survey import Survey
from pymc_regularity.numerics.walls.binding import count_binding
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.regularity.conditions.shaped import Requirement

BETA = "beta"
Draws: TypeAlias = Mapping[str, Array]  # for beta and each parameter: draw, entry
NO_CONDITIONS = Domain()
NUDGE = 1e-3  # standard errors; a maximum clears the walls that bind by far less


class Maximum(NamedTuple):
    """The highest peak of a likelihood inside a domain."""

    coefficients: Array
    log_likelihood: float
    scale: Array  # a square root of the coefficients' covariance, were no condition to bind
    projector: Projector  # knows the walls around the peak; copy it before use
    converged: bool
    gradient: Array | None  # in the coefficients; None on an edge where the likelihood has a cliff
    boundary: str = ""  # the edge of the likelihood's own parameters that it lies on, if any
    mass_elsewhere: float = 0.0  # the approximate share of the mass that is on other peaks

    def is_on_a_wall(self) -> bool:
        """Whether a condition binds."""
        nudged = self.coefficients + NUDGE * np.vstack([self.scale.T, -self.scale.T])
        # A proof beside a curved wall is slow, so the constraints that are known go first.
        known = self.projector.known.watched()
        if any((curved.depths(nudged, keys) < 0).any() for curved, keys in known):
            return True
        return not self.projector.domain.contains_each(nudged).all()

    def count_binding(self) -> int:
        """How many independent restrictions hold with equality."""
        cuts = self.projector.known.linearized(self.coefficients, self.scale)
        return count_binding([cut.wall for cut in cuts])

    def why_no_standard_errors(self) -> str:
        """Empty if the estimate is about normal, with the covariance that ``scale`` gives."""
        if self.boundary:
            return f"the maximum is on a boundary, where {self.boundary}"
        return "a condition binds at the maximum" if self.is_on_a_wall() else ""


class Pointwise(NamedTuple):
    """Log densities of the units that cross-validation leaves out: rows, or whole entities."""

    variable: str  # the observed variable
    axis: str
    labels: Array
    values: Callable[[Draws], Array]  # gives draw, unit
    is_costly: bool = False  # if so, they wait until a fit is cross-validated
    is_conditional: bool = False  # on the entity's other rows, so that their sum is no density


class SummaryParts(NamedTuple):
    """A model's own part of a summary. The fit adds convergence, regularity and the posterior."""

    heading: str
    diagnostics: list[str]  # what casts doubt on the fit; they come before its regularity
    notes: list[str]  # and these after
    title: str  # of the first table
    estimates: pd.DataFrame  # given draws, a row for each coefficient and each parameter's entry
    tables: dict[str, pd.DataFrame]


class FittedModel(ABC):
    """Any model whose draws a ``Fit`` can show, whether or not its likelihood is ours.

    Attributes
    ----------
    form
        None for a regression that a formula gives.
    data
        The columns that the model reads.
    coefficient_names
        The entries of ``beta``.
    """

    saved_name: ClassVar[str]  # in a saved fit, for ever
    default_settings: ClassVar[Record]  # also for those that an earlier release did not save
    form: Form[Any] | None
    data: pd.DataFrame
    coefficient_names: list[str]
    why_no_loo = ""  # empty if rows or entities have densities of their own
    default_estimate: ClassVar[Literal["mode", "posterior mean"]] = "mode"

    @property
    def parameters(self) -> dict[str, list[str]]:
        """The posterior's variables besides ``beta``, each with the names of its entries."""
        return {}

    def variable_name(self, name: str) -> str:
        """What the posterior calls ``beta`` or one of the parameters."""
        return name

    @property
    def monitored(self) -> list[str]:
        """The posterior's variables whose chains must have converged."""
        return [BETA, *self.parameters]

    @abstractmethod
    def settings(self) -> Record:
        """What defines it besides its form and data; see docs/saving.md."""

    @classmethod
    @abstractmethod
    def from_settings(cls, form: Form[Any] | None, data: pd.DataFrame, settings: Record) -> Self:
        """The model that gave those ``settings``."""

    @abstractmethod
    def model(self, domain: Domain) -> pm.Model:
        """The PyMC model, with the coefficients confined to a domain."""

    @abstractmethod
    def mode(self, domain: Domain) -> Array:
        """The coefficients at the highest peak."""

    @abstractmethod
    def loads(self, domain: Domain) -> list[Load]:
        """The walls that bind at that peak."""

    @abstractmethod
    def mass_elsewhere(self, domain: Domain) -> float:
        """The approximate share of the posterior that lies on other peaks than the highest."""

    @abstractmethod
    def summary_parts(self, domain: Domain, draws: Draws | None) -> SummaryParts:
        """Its own lines and tables."""

    @abstractmethod
    def built_in(self, purpose: str) -> Likelihood:
        """Our likelihood behind it, or an error that says that ``purpose`` needs one."""

    @property
    def likelihood(self) -> Likelihood | None:
        """Our likelihood behind it, if there is one."""
        return None

    def pointwise(self) -> Pointwise | None:
        """Its densities on arrays. With None, PyMC compiles them from the model."""
        return None

    @property
    def sampling_weight_column(self) -> str | None:
        """The column of ``data`` that says how much of the population each row stands for."""
        return None if self.likelihood is None else self.likelihood.layout.sampling_weight_column

    def center(self) -> pd.DataFrame:
        """The mean row of the form's columns, with each category at its commonest level.

        Both count the rows by any sampling weights.
        """
        assert self.form is not None
        name = self.sampling_weight_column
        weights = pd.Series(np.ones(len(self.data)) if name is None else self.data[name].to_numpy())
        row = {}
        for column, values in self.data[self.form.table_columns()].items():
            if column in self.form.category_levels:
                row[column] = [weights.groupby(values.array, observed=True).sum().idxmax()]
            else:
                row[column] = [np.average(values.to_numpy(dtype=float), weights=weights)]
        return pd.DataFrame(row)


class Likelihood(FittedModel):
    """A law for the data given the coefficients, with its own parameters and their priors."""

    layout: Layout
    # A test skips its bootstrap if the statistic is overwhelming even when divided by this.
    discount = 10.0

    def __init__(self) -> None:
        self._maxima: dict[Domain, Maximum] = {}
        self._surveys: dict[Domain, Survey] = {}

    def built_in(self, purpose: str) -> Likelihood:
        return self

    @property
    def likelihood(self) -> Likelihood:
        return self

    @abstractmethod
    def describe_errors(self) -> str:
        """What is assumed of the errors, in a few words."""

    @abstractmethod
    def warn_of_suspicions(self, domain: Domain, sampled: bool) -> None:
        """Warn of data that can be fitted, but are probably a mistake."""

    def warn_of_results(self, domain: Domain, draws: Draws | None) -> None:
        """Warn of an estimate that can hardly be meant."""

    def stray_draws(self, betas: Array) -> list[str]:
        """A message if some of these draws have run off to where the likelihood is unbounded."""
        return []

    def require_feasible(self, domain: Domain) -> None:
        """Raise early, if that is cheap, when the data or the domain allow no estimate."""

    # The maximum

    @abstractmethod
    def _find_maximum(self, domain: Domain) -> Maximum:
        """Search from the likelihood's own starts, and on its boundaries."""

    def maximum(self, domain: Domain = NO_CONDITIONS) -> Maximum:
        """The highest peak inside a domain. It is searched for once."""
        if domain not in self._maxima:
            with activity("searching for the mode"):
                self._maxima[domain] = self._find_maximum(domain)
            if not self._maxima[domain].converged:
                warn(
                    "The search for the mode did not converge; the result is the best point found. "
                    "A parameter may be running off to infinity.",
                    SamplerWarning,
                )
        return self._maxima[domain]

    def mode(self, domain: Domain) -> Array:
        return self.maximum(domain).coefficients

    def estimate_law(self, domain: Domain) -> EstimateLaw:
        """Of the coefficients around that peak, were it interior."""
        maximum = self.maximum(domain)
        return EstimateLaw.normal(maximum.coefficients, maximum.scale)

    def loads(self, domain: Domain) -> list[Load]:
        free = self.maximum().coefficients
        if domain.contains(free):
            return []
        best = self.maximum(domain)
        move = np.linalg.solve(best.scale, best.coefficients - free)
        pull = -move if best.gradient is None else best.gradient @ best.scale
        return loads_of(pushes_at(best.coefficients, best.scale, pull, best.projector.known), move)

    @abstractmethod
    def log_likelihood(self, beta: Array) -> float:
        """With its constants, at the best values of the likelihood's own parameters."""

    @abstractmethod
    def residuals(self, beta: Array) -> pd.DataFrame:
        """Observed less fitted: a row for each row, and a column for each equation."""

    def parameters_at(self, beta: Array) -> dict[str, float]:
        """The best values of those of its parameters that a fit reports by name."""
        return {}

    def effects(self, beta: Array) -> pd.DataFrame:
        """Each entity's effect in each equation."""
        raise ValueError("This fit has no effects. Fit with entity= and effects='fixed'.")

    def period_effects(self, beta: Array) -> pd.DataFrame:
        """Each period's effect in each equation."""
        raise ValueError(
            "This fit has no effects of periods. Fit a system with time= and effects='two-way'."
        )

    def draw_entity_effects(self, draw: Mapping[str, Array], rng: np.random.Generator) -> Array:
        """Each entity's effects given one draw, with their own error: entity, equation."""
        return self.effects(draw[BETA]).to_numpy()

    def rows_irregular_with_effects(
        self, beta: Array, conditions: Sequence[Requirement]
    ) -> Array | None:
        """Where a row's own entity breaks the conditions in prices; None without effects."""
        return None

    @abstractmethod
    def error_covariance(self, beta: Array) -> pd.DataFrame:
        """Of the errors, across the equations."""

    # The posterior

    @abstractmethod
    def _survey(self, domain: Domain) -> Survey:
        """Search the posterior for other peaks and pieces, in the state of its chains."""

    def survey(self, domain: Domain) -> Survey:
        """Where the posterior's mass lies. It is searched for once."""
        if domain not in self._surveys:
            with activity("looking for other peaks"):
                self._surveys[domain] = self._survey(domain)
        return self._surveys[domain]

    def mass_elsewhere(self, domain: Domain) -> float:
        return self.survey(domain).mass_elsewhere

    @abstractmethod
    def step(
        self, kind: type[ChainStep], model: pm.Model, domain: Domain, options: Options
    ) -> ChainStep:
        """A step of this kind, for all the variables of ``self.model(domain)``."""

    def derived(self, draws: Draws) -> dict[str, Array]:
        """Draws of those of its parameters that the PyMC model does not record."""
        return {}

    @abstractmethod
    def heights(self, draws: Draws) -> Array:
        """For each draw, what the mode maximises."""

    @abstractmethod
    def predict(
        self, draws: Draws, frame: pd.DataFrame, interval: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        """What was observed, simulated at new rows: its mean, spread and interval."""

    @abstractmethod
    def predict_without_draws(
        self, domain: Domain, frame: pd.DataFrame, interval: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        """The same from the maximum in a domain; with no interval if it has no standard errors."""

    # The test of the conditions

    @abstractmethod
    def ratio_and_wald(self, domain: Domain) -> tuple[float, float]:
        """Two distances between the free maximum and that in the domain."""

    def small_sample_factors(self, binding: int) -> tuple[float, float] | None:
        """What takes the ratio to Bartlett's and Wald's statistic to an F, if those are known."""
        return None

    @abstractmethod
    def bootstrap(self, domain: Domain) -> Bootstrap:
        """New data whose truth is the maximum in the domain, in units of its ``scale``."""

    @abstractmethod
    def free_posterior(self, tested: Domain) -> Problem:
        """The posterior with no conditions, whose state begins with what ``tested`` restricts."""

    def dependence_lines(self) -> list[str]:
        """What to do, if the errors are plainly not as independent as it takes them to be."""
        return []
