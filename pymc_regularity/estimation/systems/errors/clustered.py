"""Errors with any dependence within an entity, and none between entities.

The posterior is a normal quasi-posterior: centred on the estimate that takes rows as independent,
with the sandwich covariance (Mueller 2013). For entity ``g``, let ``s_g`` be its summed scores, and
``A`` the information. The covariance is ``A ** -1 (sum s_g s_g') A ** -1 G / (G - 1)``.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array, Graph
from pymc_regularity.estimation.systems.errors.normal import Normal
from pymc_regularity.estimation.systems.profile import NO_COEFFICIENTS, LinearProfile
from pymc_regularity.estimation.systems.rows import LinearRows, tangent_rows
from pymc_regularity.estimation.systems.serial_profile import RHO, SerialRows
from pymc_regularity.estimation.systems.terms import INTEGRATED
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.numerics.inference.bootstrap import Resampler
from pymc_regularity.numerics.likelihoods.regression import NormalDensity
from pymc_regularity.numerics.linear.stacks import triangular_factor
from pymc_regularity.numerics.optimisation.peaks import Peak
from pymc_regularity.numerics.walls.domain import Domain

SINGULAR = 1e-4  # a standard error this far under the one for independent rows is rounding


class Scores(NamedTuple):
    """In coordinates ``v`` with unit information, where the coefficients are ``scale @ v``."""

    scale: Array
    by_entity: Array  # entity, coefficient
    information: Array  # entity, coefficient, coefficient
    unseen: Array  # a root of the scores' variance that comes from the grand mean's error

    def root_for(self, by_entity: Array) -> Array:
        """A square root of the sandwich covariance, given each entity's scores."""
        correction = np.sqrt(len(by_entity) / (len(by_entity) - 1))
        return self.scale @ triangular_factor(np.vstack([correction * by_entity, self.unseen])).T


class Clustered(Normal):
    """Its ``profile`` is that of independent rows, and its ``objective`` the quasi-posterior."""

    name = "clustered"
    why_no_loo = (
        "with clustered errors the posterior comes from the estimate's sandwich covariance, and "
        "no row or entity has a likelihood of its own"
    )
    height_name = "Log likelihood as if the rows were independent, so no test"
    discount = np.inf  # few clusters can inflate the statistics without limit

    def _describe_law(self) -> str:
        return f"errors clustered by {self.layout.entities:,} values of {self.layout.entity!r}"

    def _require_layout(self) -> None:
        if self.layout.entity is None:
            raise ValueError("errors='clustered' needs entity=, the column to cluster by.")
        # With fixed effects, an entity with one row has no score.
        entities = int(np.sum(np.bincount(self.layout.codes) >= (2 if self.has_effects else 1)))
        coefficients = len(self.coefficient_names)
        if entities <= coefficients:
            raise DataError(
                f"Too few entities to cluster: {self.layout.entity!r} has {entities}"
                f"{' with two rows or more' if self.has_effects else ''}, and these {coefficients} "
                "coefficients need more than that. Use errors='ar1', or a smaller form."
            )

    @property
    def independent_units(self) -> int:
        return self.layout.entities

    def dependence_lines(self) -> list[str]:
        return []

    def _grand_mean_root(self, errors: Array) -> Array:
        """Of the covariance of the errors' weighted sum, by equation.

        Fixed effects make each entity's residuals sum to zero, so the sandwich cannot see it. It
        is taken from an AR(1) within entities if there is a time, and from independence if not.
        """
        rho = None
        if self.layout.has_periods:
            serial = SerialRows(self.whitening()).profile(LinearRows.constant(errors))
            rho = serial.parameters_at(NO_COEFFICIENTS)[RHO]
        whitening = Whitening(self.layout, self.has_effects, rho)
        whitened = whitening(errors)
        return np.linalg.cholesky(whitened.T @ whitened / self.freedom * whitening.grand_variance)

    def _scores(self, rows: LinearRows, x: Array) -> Scores:
        layout = self.layout
        regression = LinearProfile.of(self.whitening(), rows).regression
        whiten = np.linalg.inv(np.linalg.cholesky(regression.covariance(x)))
        scale = regression.standard_errors(x)
        slopes = whiten @ rows.weights[:, :, 1:] @ scale  # feature, equation, coefficient
        whitening = self.whitening()
        features = whitening(rows.features)
        errors = rows.residuals(x)
        whitened = whitening(errors) @ whiten.T
        by_entity = np.zeros((layout.entities, len(x)))
        information = np.zeros((layout.entities, len(x), len(x)))
        for part in chunks(layout.rows, len(x) ** 2):
            design = np.tensordot(features[part], slopes, axes=1)
            np.add.at(
                by_entity, layout.codes[part], np.einsum("rak,ra->rk", design, whitened[part])
            )
            np.add.at(information, layout.codes[part], design.transpose(0, 2, 1) @ design)
        unseen = np.zeros((0, len(x)))
        if self.has_effects:
            mean_design = np.tensordot(np.average(rows.features, 0, layout.weights), slopes, axes=1)
            unseen = (whiten @ self._grand_mean_root(errors)).T @ mean_design
        return Scores(scale, by_entity, information, unseen)

    @cached_property
    def objective(self) -> NormalDensity:
        scores = self._scores(tangent_rows(self.equations, self.estimate), self.estimate)
        root = scores.root_for(scores.by_entity)
        if np.linalg.svd(np.linalg.solve(scores.scale, root), compute_uv=False)[-1] < SINGULAR:
            raise DataError(
                f"The clustered covariance is singular: some coefficient rests on one value of "
                f"{self.layout.entity!r} alone, as a dummy for it would. Drop that term, or use "
                "errors='ar1'."
            )
        return NormalDensity.around(self.estimate, root)

    @cached_property
    def density(self) -> NormalDensity:
        return self.objective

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
                "errors='clustered' estimates the covariance itself. Leave out covariance=."
            )
        return super().add_terms(name, beta)

    def small_sample_factors(self, binding: int) -> tuple[float, float]:
        return 1.0, super().small_sample_factors(binding)[1]

    def resampler(self, rows: LinearRows) -> tuple[Resampler, str]:
        """Each entity's residuals take a random sign, and the sandwich is computed anew."""
        scores = self._scores(rows, np.zeros(rows.weights.shape[2] - 1))

        def draw(rng: np.random.Generator) -> NormalDensity:
            signed = rng.choice([-1.0, 1.0], (len(scores.by_entity), 1)) * scores.by_entity
            shift = signed.sum(axis=0) + rng.standard_normal(len(scores.unseen)) @ scores.unseen
            root = scores.root_for(signed - scores.information @ signed.sum(axis=0))
            return NormalDensity.around(scores.scale @ shift, root)

        return draw, "wild cluster bootstrap"

    def _simulate(
        self,
        integrated: bool,
        rng: np.random.Generator,
        errors: Array,
        covariance: Array,
        *own: Array,
    ) -> Array:
        """Each entity keeps its effect and its residuals' dependence, with a random sign."""
        within = self.whitening().without_effects(errors)
        signs = rng.choice([-1.0, 1.0], self.layout.entities)[self.layout.codes, None]
        return errors - within + signs * within
