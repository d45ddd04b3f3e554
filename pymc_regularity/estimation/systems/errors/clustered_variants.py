"""Clustered and robust errors for the likelihoods whose information is not least squares'.

Their sandwich has the observed Hessian as its bread. Its scores allow for every other parameter:
the first stages and the error covariance.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.linalg import rq

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.estimation.clusters import WILD
from pymc_regularity.estimation.likelihood import Draws
from pymc_regularity.estimation.systems.censoring.completions import NormalRest
from pymc_regularity.estimation.systems.corrections import Corrections
from pymc_regularity.estimation.systems.errors.censored import Censored
from pymc_regularity.estimation.systems.errors.clustered import Clustered, Robust
from pymc_regularity.estimation.systems.errors.simultaneous import Simultaneous
from pymc_regularity.estimation.systems.instrument_strength import (
    require_shared_instruments,
    strength_table,
)
from pymc_regularity.estimation.systems.rows import residuals_of, tangent_rows
from pymc_regularity.estimation.systems.stages import Stage, volume_weights
from pymc_regularity.numerics.inference.bootstrap import Bootstrap, refitted_statistics
from pymc_regularity.numerics.inference.sandwich import Scores, sandwich_like
from pymc_regularity.numerics.likelihoods.censored import FINE, Fineness
from pymc_regularity.numerics.likelihoods.regression import NormalDensity
from pymc_regularity.numerics.linear.stacks import triangular_factor
from pymc_regularity.numerics.walls.domain import Domain


class ClusteredSimultaneous(Clustered, Simultaneous):
    """With instruments or implicit equations."""

    def _read_corrections(
        self, frame: pd.DataFrame, corrections: Corrections
    ) -> dict[str, pd.Series]:
        columns = super()._read_corrections(frame, corrections)
        if self.first_stages is not None:
            require_shared_instruments(self.first_stages, self.clusters)
        return columns

    def first_stage_table(self) -> pd.DataFrame:
        assert self.first_stages is not None
        return strength_table(self.first_stages, self.clusters)

    def _whitened_design(self, scale: Array) -> Array:
        """The fitted values' slopes along the columns of ``scale``: row, equation, coordinate."""
        rows = tangent_rows(self.equations, self.estimate)
        return np.tensordot(self.whitening()(rows.features), rows.weights[:, :, 1:] @ scale, axes=1)

    def _stage_scores(self, design: Array, stage: Stage) -> Array:
        """How one stage's gradient moves with each row's weight: row, coordinate.

        For its residuals ``r`` with cross-products ``S``, that is ``n D_t' S ** -1 r_t``. ``D`` is
        the design less its projection on the stage's columns, and on ``r`` itself.
        """
        whitening, first = self.whitening(), self.first_stages
        errors = residuals_of(self.equations, self.estimate)
        if first is not None and stage.projected:
            columns = np.hstack([first.regressors, first.logs])[:, : stage.projected]
            errors = errors - columns @ np.linalg.lstsq(whitening(columns), whitening(errors))[0]
        left = whitening(errors)
        basis = np.hstack([self.staged.basis[:, : stage.projected], np.linalg.qr(left)[0]])
        design = design - np.tensordot(basis, np.tensordot(basis.T, design, axes=1), axes=1)
        pulls = self._cluster_errors(errors) @ np.linalg.inv(left.T @ left)
        return stage.sign * stage.freedom * np.einsum("rak,ra->rk", design, pulls)

    @cached_property
    def _own_scores(self) -> Scores:
        x, first = self.estimate, self.first_stages
        scale = self._observed_scale(x)
        design = self._whitened_design(scale)
        by_row = sum(self._stage_scores(design, stage) for stage in self.staged.stages)
        if self.equations.is_implicit:
            weights = volume_weights(self.whitening())
            gradients = self.equations.volume_gradients(x) @ scale
            by_row = by_row + weights[:, None] * (gradients - np.average(gradients, 0, weights))
        if first is not None:  # a row's leverage is in what the instruments explain
            errors = first.basis[:, first.width :]
            design -= np.tensordot(errors, np.tensordot(errors.T, design, axes=1), axes=1)
        whiten = np.linalg.inv(np.linalg.cholesky(self.error_covariance(x).to_numpy()))
        sandwich = sandwich_like(whiten @ design, 0, self.clusters.codes, self.layout.weights)
        return Scores(scale, self.clusters.sums(np.asarray(by_row)), sandwich)

    def _scores_at_estimate(self) -> Scores:
        return self._own_scores

    def bootstrap(self, domain: Domain) -> Bootstrap:
        """The scores are the estimate's, as the Hessian need not be definite at the null."""
        scores, count = self._scores_at_estimate(), len(self.estimate)
        scale = np.linalg.solve(self.maximum(domain).scale, scores.scale[:count])
        resample = scores.sandwich.resampler(scores.by_cluster, scale)
        return Bootstrap(partial(refitted_statistics, resample, count), WILD, self.clusters.count)


class RobustSimultaneous(Robust, ClusteredSimultaneous):
    """The same, with each row as its own cluster."""


class ClusteredCensored(ClusteredSimultaneous, Censored):
    """The whole state has a normal quasi-posterior, as expected shares need its covariance too."""

    @cached_property
    def _own_scores(self) -> Scores:
        marginal, state = self.marginal, self.best_state(self.estimate)
        means, weights = marginal.state.shifts.stop, self.layout.weights
        # Upper triangular, so that the first coordinates move the means alone.
        scale = rq(self._state_scale_at(self.estimate), mode="r")
        whiten = np.linalg.inv(marginal.state.roots(state))
        design = whiten @ marginal.design(state) @ scale[:means, :means]
        design *= np.sqrt(weights)[:, None, None]
        sandwich = sandwich_like(design, len(state) - means, self.clusters.codes, weights)
        return Scores(scale, self.clusters.sums(marginal.scores(state) @ scale), sandwich)

    @cached_property
    def _law(self) -> NormalRest:
        scores = self._own_scores
        lower = triangular_factor((scores.scale @ scores.root()).T).T
        return NormalRest(self.best_state(self.estimate), lower, len(self.estimate))

    @cached_property
    def _sandwich(self) -> tuple[Array, Array]:
        count = len(self.estimate)
        return self._law.lower[:count, :count], self._own_scores.effective_clusters()[:count]

    @cached_property
    def _quasi_posterior(self) -> NormalDensity:
        return NormalDensity.around(self._law.centre, self._law.lower)

    def state_scale(self, domain: Domain) -> Array:
        return self._law.lower

    def _start_state(self, beta: Array) -> Array:
        return np.append(beta, self._law.mean_of_rest(beta))

    def _completion(self) -> NormalRest:
        return self._law

    def _posterior(self, state: Array, fineness: Fineness = FINE) -> tuple[float, Array]:
        return self._quasi_posterior(np.ascontiguousarray(state))

    def _rows_graph(self, observed: Graph, state: Graph) -> Graph:
        normal, state = self._quasi_posterior, self._of_its_own_data(observed, state)
        return -((normal.response[:, 0] - normal.design[:, 0] @ state) ** 2) / 2

    def _rest_graph(self, state: Graph) -> Graph:
        """The quasi-posterior is all, so this takes the covariance's prior out again."""
        return -self.marginal.state.jeffreys_slopes @ state

    def heights(self, draws: Draws) -> Array:
        return Simultaneous.heights(self, draws)


class RobustCensored(Robust, ClusteredCensored):
    """The same, with each row as its own cluster."""
