"""Errors with any dependence within an entity, and none between entities.

The posterior is a normal quasi-posterior: centred on the estimate that takes rows as independent,
with the sandwich covariance (Mueller 2013). For entity ``g``, let ``s_g`` be its summed scores, and
``A`` the information. The covariance is ``A ** -1 (sum s_g s_g') A ** -1 G / (G - 1)``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.layout import Layout
from pymc_regularity.estimation.systems.errors.autoregressive import Autoregressive
from pymc_regularity.estimation.systems.errors.normal import Independent
from pymc_regularity.estimation.systems.rows import LinearRows
from pymc_regularity.numerics.inference.bootstrap import Resampler
from pymc_regularity.numerics.likelihoods.regression import NormalDensity, Regression
from pymc_regularity.numerics.linear.stacks import triangular_factor


class Scores(NamedTuple):
    """In coordinates ``v`` with unit information, where the coefficients are ``scale @ v``."""

    scale: Array
    by_entity: Array  # entity, coefficient
    information: Array  # entity, coefficient, coefficient
    unseen: Array  # a root of the scores' variance that comes from the grand mean's error

    def root_for(self, by_entity: Array) -> Array:
        """Of the covariance of the coefficients."""
        correction = np.sqrt(len(by_entity) / (len(by_entity) - 1))
        return self.scale @ triangular_factor(np.vstack([correction * by_entity, self.unseen])).T


class Clustered(Independent):
    name = "clustered"
    has_likelihood = False
    why_no_loo = (
        "with clustered errors the posterior comes from the estimate's sandwich covariance, and "
        "no row or entity has a likelihood of its own"
    )

    def __init__(self, layout: Layout, effects: bool) -> None:
        super().__init__(layout, effects)
        if layout.entity is None:
            raise ValueError("errors='clustered' needs entity=, the column to cluster by.")

    def _describe_errors(self) -> str:
        return f"errors clustered by {self.layout.entities:,} values of {self.layout.entity!r}"

    def require_enough(self, coefficients: int) -> None:
        # With fixed effects, an entity with one row has no score.
        sizes = np.bincount(self.layout.codes)
        entities = int(np.sum(sizes > self.effects))
        if entities <= coefficients:
            raise DataError(
                f"Too few entities to cluster: {self.layout.entity!r} has {entities}"
                f"{' with two rows or more' if self.effects else ''}, and these {coefficients} "
                "coefficients need more than that. Use errors='ar1', or a smaller form."
            )

    def selection_threshold(self) -> float:
        return float(np.sqrt(np.log(self.layout.entities)))

    def _grand_mean_root(self, errors: Array) -> Array:
        """Of the covariance of the errors' weighted sum, by equation.

        Fixed effects make each entity's residuals sum to zero, so the sandwich cannot see it. It
        is taken from an AR(1) within entities if there is a time, and from independence if not.
        """
        rho = None
        if self.layout.time is not None:
            serial = Autoregressive(self.layout, self.effects).profile(LinearRows.constant(errors))
            rho = serial.rho(np.zeros(0), integrated=True)
        whitening = self.whitening(rho)
        whitened = whitening(errors)
        return np.linalg.cholesky(whitened.T @ whitened / self.freedom * whitening.grand_variance)

    def _scores(self, rows: LinearRows, x: Array) -> Scores:
        layout = self.layout
        regression = self.profile(rows).regression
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
        if self.effects:
            mean_design = np.tensordot(np.average(rows.features, 0, layout.weights), slopes, axes=1)
            unseen = (whiten @ self._grand_mean_root(errors)).T @ mean_design
        return Scores(scale, by_entity, information, unseen)

    def quasi_likelihood(self, rows: LinearRows, estimate: Array) -> Regression:
        scores = self._scores(rows, estimate)
        root = scores.root_for(scores.by_entity)
        if np.linalg.svd(np.linalg.solve(scores.scale, root), compute_uv=False)[-1] < 1e-4:
            raise DataError(
                f"The clustered covariance is singular: some coefficient rests on one value of "
                f"{self.layout.entity!r} alone, as a dummy for it would. Drop that term, or use "
                "errors='ar1'."
            )
        return NormalDensity.around(estimate, root)

    def resampler(self, rows: LinearRows) -> tuple[Resampler, str]:
        """Each entity's residuals take a random sign, and the sandwich is computed anew."""
        scores = self._scores(rows, np.zeros(rows.weights.shape[2] - 1))

        def draw(rng: np.random.Generator) -> Regression:
            signed = rng.choice([-1.0, 1.0], (len(scores.by_entity), 1)) * scores.by_entity
            shift = signed.sum(axis=0) + rng.standard_normal(len(scores.unseen)) @ scores.unseen
            root = scores.root_for(signed - scores.information @ signed.sum(axis=0))
            return NormalDensity.around(scores.scale @ shift, root)

        return draw, "wild cluster bootstrap"

    def replicate(
        self, errors: Array, rho: float | None, covariance: Array | None, rng: np.random.Generator
    ) -> Array:
        """Each entity keeps its effect and its residuals' dependence, with a random sign."""
        within = self.whitening().without_effects(errors)
        signs = rng.choice([-1.0, 1.0], self.layout.entities)[self.layout.codes, None]
        return errors - within + signs * within
