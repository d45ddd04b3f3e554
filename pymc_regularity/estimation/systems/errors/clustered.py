"""Errors with any dependence within a cluster of rows, and none between clusters.

The posterior is a normal quasi-posterior: centred on the estimate that takes rows as independent,
with the sandwich covariance (Mueller 2013) of ``numerics.inference.sandwich``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from scipy.sparse import csr_array

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.types import Array, Graph
from pymc_regularity.estimation.clusters import NO_LOO, WILD, Clusters
from pymc_regularity.estimation.estimate_law import EstimateLaw
from pymc_regularity.estimation.systems.dependence import Dependence
from pymc_regularity.estimation.systems.errors.normal import Normal
from pymc_regularity.estimation.systems.profile import NO_COEFFICIENTS, LinearProfile
from pymc_regularity.estimation.systems.rows import LinearRows, residuals_of, tangent_rows
from pymc_regularity.estimation.systems.serial_profile import SerialRows
from pymc_regularity.estimation.systems.terms import INTEGRATED
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.numerics.inference.bootstrap import Resampler
from pymc_regularity.numerics.inference.sandwich import Sandwich, Scores
from pymc_regularity.numerics.likelihoods.regression import NormalDensity
from pymc_regularity.numerics.optimisation.peaks import Peak
from pymc_regularity.numerics.walls.domain import Domain

NESTED = 1 - 1e-9  # a cluster's share of a group's weight, from which it holds the whole group


class Clustered(Normal):
    """Its ``profile`` is that of independent rows, and its ``objective`` the quasi-posterior."""

    name = "clustered"
    why_no_loo = NO_LOO
    height_name = "Log likelihood as if the rows were independent, so no test"
    discount = np.inf  # few clusters can inflate the statistics without limit

    def _describe_law(self) -> str:
        return self.clusters.describe()

    def _cluster_column(self, dependence: Dependence) -> str | None:
        return dependence.entity if dependence.cluster is None else dependence.cluster

    def _read_law(self, frame: pd.DataFrame, dependence: Dependence) -> dict[str, pd.Series]:
        column = self._cluster_column(dependence)
        self.clusters = Clusters.read(frame, column, len(self.coefficient_names))
        return self.clusters.columns

    @property
    def independent_units(self) -> int:
        return self.clusters.count

    def _weight_lines(self) -> list[str]:
        return []  # the sandwich is right whatever the rows' variances

    def dependence_lines(self) -> list[str]:
        """Only of entities, or a series, whose rows lie in several clusters."""
        layout = self.layout
        is_unordered = layout.entity is None and self.clusters.name is not None
        if is_unordered or self.clusters.contain(layout.codes):
            return []
        return super().dependence_lines()

    def _cluster_errors(self, errors: Array) -> Array:
        """The weighted errors of each row, as far as they show through any fixed effects.

        The effect of an entity or period that lies within one cluster cannot be told from a lasting
        error of that cluster, so it counts as one. That changes only the variance of the mean
        level, which is then the population's. Any other effect has taken a share of its rows' mean
        error in each cluster, which is restored as in Bell and McCaffrey (2002).
        """
        whitening, weights = self.whitening(), self.layout.weights
        within = whitening.without_effects(errors)
        groups = []
        if self.has_effects:
            groups.append((self.layout.codes, whitening.best_effects(errors)))
        if (periods := self.periods) is not None:
            groups.append((periods.codes, periods.contrasts @ whitening.best_contrasts(errors)))
        restored = within.copy()
        for codes, effects in groups:
            cells = self.clusters.cells(codes)
            masses = np.bincount(cells, weights)[cells, None]
            sums = np.transpose([np.bincount(cells, weights * column) for column in within.T])
            means = sums[cells] / masses
            shares = masses / np.bincount(codes, weights)[codes, None]
            taken = means * ((1 - np.minimum(shares, NESTED)) ** -0.5 - 1)
            restored += np.where(shares < NESTED, taken, effects[codes])
        return whitening.innovations(restored)

    def _scores(self, rows: LinearRows, x: Array) -> Scores:
        whitening = self.whitening()
        regression = LinearProfile.of(whitening, rows).regression
        whiten = np.linalg.inv(np.linalg.cholesky(regression.covariance(x)))
        scale = regression.standard_errors(x)
        features = whitening(rows.features)
        slopes = csr_array(rows.weights[:, :, 1:].reshape(len(rows.weights), -1))

        def design(chosen: Array | slice) -> Array:
            plain = (features[chosen] @ slopes).reshape(-1, len(x))
            return whiten @ (plain @ scale).reshape(-1, len(whiten), len(x))

        errors = self._cluster_errors(rows.residuals(x)) @ whiten.T
        by_row = np.empty((len(errors), len(x)))
        for part in chunks(len(errors), slopes.shape[1]):
            by_row[part] = np.einsum("rak,ra->rk", design(part), errors[part])
        sandwich = Sandwich(design, self.clusters.codes, self.layout.weights)
        return Scores(scale, self.clusters.sums(by_row), sandwich)

    def _scores_at_estimate(self) -> Scores:
        return self._scores(tangent_rows(self.equations, self.estimate), self.estimate)

    @cached_property
    def _sandwich(self) -> tuple[Array, Array]:
        """A root of the estimate's covariance, and each coefficient's effective clusters."""
        scores = self._scores_at_estimate()
        return scores.scale @ scores.root(), scores.effective_clusters()

    def _doubts_of_law(self) -> list[str]:
        return self.clusters.doubts(self._sandwich[1], self.coefficient_names)

    @cached_property
    def objective(self) -> NormalDensity:
        return NormalDensity.around(self.estimate, self._sandwich[0])

    @cached_property
    def density(self) -> NormalDensity:
        return self.objective

    def estimate_law(self, domain: Domain) -> EstimateLaw:
        return self._large_sample_law(domain)  # the sandwich allows for few clusters itself

    @property
    def forecasts_carry_over(self) -> bool:
        return self.has_effects and self.layout.has_periods

    @cached_property
    def _working_parameters(self) -> dict[str, float]:
        """An effect soaks up errors that persist. An AR(1) allows for that in a forecast."""
        if not self.forecasts_carry_over:
            return {}
        residuals = self.whitening().without_effects(residuals_of(self.equations, self.estimate))
        rows = SerialRows(Whitening(self.layout, True, None))  # the periods' effects are out
        return rows.profile(LinearRows.constant(residuals)).parameters_at(NO_COEFFICIENTS)

    def _forecast_parameters(self, draw: Mapping[str, Array]) -> Mapping[str, float]:
        return self._working_parameters

    def _find_peaks(self, domain: Domain) -> list[Peak]:
        return self._search(self.objective, self.estimate, domain, [])

    def joint_graph(
        self, beta: Graph, observed: Graph, parameters: Sequence[Graph], covariance: Graph | None
    ) -> Graph:
        message = "Clustered errors come from the data that DemandSystem was given. Build it again."
        unchanged = pt.all(pt.eq(observed, self.equations.observed))
        beta = CheckAndRaise(ValueError, message)(beta, unchanged)
        return (
            -((self.objective.response[:, 0] - self.objective.design[:, 0] @ beta) ** 2).sum() / 2
        )

    def add_terms(self, name: str, beta: Graph, covariance: str | Graph = INTEGRATED) -> Graph:
        if not (isinstance(covariance, str) and covariance == INTEGRATED):
            raise ValueError(
                f"errors={self.name!r} estimates the covariance itself. Leave out covariance=."
            )
        return super().add_terms(name, beta)

    def small_sample_factors(self, binding: int) -> tuple[float, float]:
        return 1.0, super().small_sample_factors(binding)[1]

    def resampler(self, rows: LinearRows) -> tuple[Resampler, str]:
        scores = self._scores(rows, np.zeros(rows.weights.shape[2] - 1))
        return scores.sandwich.resampler(scores.by_cluster, scores.scale), WILD

    def _simulate(
        self,
        integrated: bool,
        rng: np.random.Generator,
        errors: Array,
        covariance: Array,
        *own: Array,
    ) -> Array:
        """Effects stay, and each cluster keeps its residuals' dependence, with a random sign."""
        within = self.whitening().without_effects(errors)
        signs = rng.choice([-1.0, 1.0], self.clusters.count)[self.clusters.codes, None]
        return errors - within + signs * within


class Robust(Clustered):
    """Independent rows of any variances: each row is its own cluster."""

    name = "robust"
    height_name = "Log likelihood as if the rows had one variance, so no test"

    def _cluster_column(self, dependence: Dependence) -> None:
        return None
