"""A regression whose entities have effects, as the kernels take it; and its parts by name."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.composed_errors import Rows
from pymc_regularity.estimation.frontiers.inefficiency import NO_LOG_VARIANCE
from pymc_regularity.estimation.frontiers.maximum import coefficients_of_one
from pymc_regularity.estimation.frontiers.options import (
    EXPONENTIAL,
    NOISE,
    RANDOM,
    SCALE,
    ErrorOptions,
)
from pymc_regularity.numerics.likelihoods.heterogeneous import (
    GivenEffects,
    Panel,
    draw_effects,
    evaluate,
)
from pymc_regularity.numerics.likelihoods.heterogeneous_posterior import (
    PanelRegression,
    errors_at,
    log_likelihood,
    unit_moments,
)

# The components of the error, each by the name of its scale
TRANSIENT, ROW_NOISE, EFFECT, PERSISTENT = "sigma_u", "sigma_v", "sigma_w", "sigma_h"


def has_level(matrix: Array) -> bool:
    """Whether some coefficients make every row 1."""
    if not matrix.size:
        return False
    scaled = matrix / np.linalg.norm(matrix, axis=0)
    return bool(np.allclose(scaled @ coefficients_of_one(scaled), 1, rtol=0, atol=1e-7))


class PanelRows(NamedTuple):
    """In the user's order and units. The groups of ``law`` are the entities."""

    law: Rows
    matrix: Array
    means: Array  # of the regressors that shift the effects, centred
    response: Array
    weights: Array

    def subset(self, chosen: Array | slice) -> PanelRows:
        """Some whole entities' rows."""
        return PanelRows(self.law.subset(chosen), *(each[chosen] for each in self[1:]))


class EffectsSample:
    """Rows sorted by entity, and signed so that inefficiency raises the response.

    Attributes
    ----------
    order
        The position of each row among those that were given.
    parts
        Where a point has the log variance of each component that the model has.
    """

    def __init__(self, rows: PanelRows, options: ErrorOptions, sign: float) -> None:
        self.rows, self.options, self.sign = rows, options, sign
        self.order = order = np.argsort(rows.law.groups, kind="stable")
        self.sizes = np.bincount(rows.law.groups)
        starts = np.append(0, np.cumsum(self.sizes))
        scale, noise = (np.ascontiguousarray(rows.law.terms[r][order]) for r in (SCALE, NOISE))
        weights = rows.weights[order[starts[:-1]]].astype(float)
        self.panel = Panel(starts, scale, noise, options.errors == EXPONENTIAL, weights)
        columns, means = (np.ascontiguousarray(sign * m[order].T) for m in rows[1:3])
        self.regression = PanelRegression(columns, means, sign * rows.response[order], 0.0)
        self.count = len(columns)
        self.is_random = options.effects == RANDOM
        lengths = {TRANSIENT: scale.shape[1], ROW_NOISE: noise.shape[1]}
        lengths |= {EFFECT: int(self.is_random), PERSISTENT: int(options.persistent)}
        ends = (self.count + np.cumsum(list(lengths.values()))).tolist()
        self.parts = {
            part: slice(end - length, end)
            for (part, length), end in zip(lengths.items(), ends, strict=True)
            if length
        }
        self.law = slice(self.count, ends[-1])
        self.size = ends[-1] + len(means)

    def entity_means(self, values: Array) -> Array:
        """Over the first axis, of the sorted rows."""
        return np.asarray((np.add.reduceat(values, self.panel.starts[:-1]).T / self.sizes).T)

    def within(self, values: Array) -> Array:
        """The sorted rows, less their entities' means."""
        return np.asarray(values - np.repeat(self.entity_means(values), self.sizes, axis=0))

    def as_given(self, values: Array) -> Array:
        """From the sorted rows, on the last axis, to the order that they were given in."""
        unsorted = np.empty_like(values)
        unsorted[..., self.order] = values
        return unsorted

    @cached_property
    def within_residuals(self) -> Array:
        """Of least squares with a dummy for each entity, by sorted row."""
        matrix = self.within(self.regression.columns.T)
        norms = np.linalg.norm(self.regression.columns, axis=1)
        response = self.within(self.regression.response)
        varies = np.linalg.norm(matrix, axis=0) > 1e-12 * norms
        matrix = matrix[:, varies] / np.linalg.norm(matrix[:, varies], axis=0)
        return np.asarray(response - matrix @ np.linalg.lstsq(matrix, response)[0])

    @cached_property
    def within_variance(self) -> float:
        """Of a row's own error, by those residuals."""
        return float(np.sum(self.within_residuals**2) / (len(self.order) - len(self.sizes)))

    @cached_property
    def levelled(self) -> PanelRegression:
        """The regression, with the term that sets the level if fixed effects leave that free."""
        if self.is_random or not has_level(self.rows.matrix):
            return self.regression
        return self.regression._replace(level_precision=1 / self.within_variance)

    @cached_property
    def _fields(self) -> tuple[tuple[object, ...], tuple[object, ...]]:
        return tuple(self.levelled), tuple(self.panel)

    def density(self, point: Array) -> tuple[float, Array]:
        """The log likelihood and its gradient."""
        return log_likelihood(*self._fields, point)

    def at(self, point: Array) -> tuple[Panel, Array, Array]:
        """The arguments of the kernels that take errors."""
        return self.panel, errors_at(self.regression, point), point[self.law]

    def by_entity(self, point: Array) -> Array:
        """The log likelihoods."""
        return evaluate(*self.at(point)).by_entity

    def given_effects(self, vectors: Array, rng: np.random.Generator) -> GivenEffects:
        """One draw for each vector, on the first axis. Equal vectors share their integrals."""
        runs = [vectors] if np.all(vectors == vectors[0]) else vectors[:, None]
        given = [
            draw_effects(*self.at(run[0]), rng.random((len(self.sizes), len(run)))) for run in runs
        ]
        return GivenEffects(*(np.hstack(field).T for field in zip(*given, strict=True)))

    def level_shares(self, point: Array) -> Array:
        """What, added to ``by_entity``, gives each entity its share of the level term's slopes."""
        excess = self.sizes * self.entity_means(self.at(point)[1] - self.transient_means(point))
        weights = self.panel.weights
        precision = self.levelled.level_precision / (weights @ self.sizes)
        return np.asarray(-precision * (weights @ excess) * excess)

    def transient_means(self, point: Array) -> Array:
        """Of ``u`` before any error is seen, by sorted row."""
        scales = np.exp(self.panel.scale_terms @ point[self.parts[TRANSIENT]] / 2)
        return np.asarray(unit_moments(self.panel.exponential)[0] * scales)

    @cached_property
    def _typical_terms(self) -> dict[str, Array]:
        terms = {TRANSIENT: self.panel.scale_terms, ROW_NOISE: self.panel.noise_terms}
        return {p: terms[p].mean(axis=0) if p in terms else np.ones(1) for p in self.parts}

    def scales(self, point: Array) -> dict[str, float]:
        """Of each component, at the mean of its determinants. One that the model lacks has 0."""
        found = {p: self._typical_terms[p] @ point[at] for p, at in self.parts.items()}
        return {EFFECT: 0.0, PERSISTENT: 0.0} | {p: np.exp(log / 2) for p, log in found.items()}

    def with_scales(self, point: Array, scales: dict[str, float]) -> Array:
        """The point with some of them changed. One of 0 loses its determinants too."""
        point, before = point.copy(), self.scales(point)
        for part, scale in scales.items():
            at = self.parts[part]
            if scale > 0:
                point[at.start] += 2 * np.log(scale / before[part])
            else:
                point[at] = 0.0
                point[at.start] = NO_LOG_VARIANCE
        return point

    def relative_error(self, part: str, scale: Array) -> float:
        """The standard error of the log of one of those scales, given a root of the covariance."""
        return float(np.linalg.norm(self._typical_terms[part] @ scale[self.parts[part]]) / 2)

    def is_absent(self, part: str, point: Array) -> bool:
        """Whether the model has this component, and the point does not."""
        return part in self.parts and bool(point[self.parts[part].start] == NO_LOG_VARIANCE)
