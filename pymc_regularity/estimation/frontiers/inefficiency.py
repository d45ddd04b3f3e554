"""What the parameters say of inefficiency: its law, and its law given the errors."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.composed_errors import ComposedErrors, Rows
from pymc_regularity.estimation.frontiers.options import EXPONENTIAL, MEAN, NOISE, SCALE
from pymc_regularity.numerics.likelihoods.composed import Sample, evaluate

NO_LOG_VARIANCE = -200.0  # stands for minus infinity: every score rounds to 1


def _log_mills(x: Array) -> Array:
    """``log Phi(x) + x ** 2 / 2``, without cancelling."""
    return np.where(x < 0, np.log(erfcx(np.abs(x) / np.sqrt(2)) / 2), log_ndtr(x) + x**2 / 2)


class CutNormal(NamedTuple):
    """A row's inefficiency: ``spread`` times a unit normal around ``shape``, cut at zero."""

    shape: Array
    spread: Array

    def unit_moments(self) -> tuple[Array, Array]:
        """The mean and the variance, were ``spread`` 1.

        With the hazard ``l = phi(shape) / Phi(shape)`` they are ``m = shape + l`` and ``1 - l m``.
        """
        hazard = np.exp(-_log_mills(self.shape)) / np.sqrt(2 * np.pi)
        mean = self.shape + hazard
        return mean, np.maximum(1 - hazard * mean, 0.0)

    def efficiency(self) -> Array:
        """The mean of ``exp(-u)`` (Battese and Coelli 1988)."""
        shape, spread = self
        # Each form cancels where the other does not
        below = _log_mills(shape - spread) - _log_mills(shape)
        above = log_ndtr(shape - spread) - log_ndtr(shape) + spread * (spread / 2 - shape)
        return np.exp(np.minimum(0.0, np.where(shape < 0, below, above)))

    def quantile(self, upper_tail: Array) -> Array:
        """The value that is exceeded with probability ``upper_tail``."""
        standard = self.shape - ndtri_exp(log_ndtr(self.shape) + np.log(upper_tail))
        return self.spread * np.maximum(standard, 0.0)


def given_errors(sample: Sample, order: Array, vectors: Array) -> CutNormal:
    """The law of each row's inefficiency given the errors: draw, and row in the user's order."""
    groups = np.repeat(np.arange(len(sample.starts) - 1), np.diff(sample.starts))
    shape, spread = np.empty((2, len(vectors), len(order)))
    for draw, parameters in enumerate(vectors):
        result = evaluate(sample, parameters)
        root = np.sqrt(result.precisions)
        shape[draw, order] = (result.pulls / root)[groups]
        spread[draw, order] = result.loadings / root[groups]
    return CutNormal(shape, spread)


def without_inefficiency(errors: ComposedErrors, point: Array) -> Array:
    """The parameters of the whole law, from the coefficients and those of the noise alone."""
    count = len(errors.design.names)
    vector = np.append(point[:count], np.zeros(len(errors.law_names)))
    vector[errors.part(NOISE)] = point[count:]
    vector[errors.part(SCALE).start] = NO_LOG_VARIANCE
    return vector


class ErrorLaw:
    """The law of some rows' errors before any is seen, for each of ``vectors``: draw, row."""

    def __init__(self, errors: ComposedErrors, rows: Rows, vectors: Array) -> None:
        self.errors = errors
        self.rows = rows
        self.vectors = vectors
        self.indexes = {role: vectors[:, errors.part(role)] @ t.T for role, t in rows.terms.items()}
        self.loadings = errors.loadings(vectors, rows.lags)
        self.is_exponential = errors.options.errors == EXPONENTIAL

    @cached_property
    def _cut_normal(self) -> CutNormal:
        """The exponential law has no shape, and this spread is its mean."""
        scale = np.exp(self.indexes[SCALE] / 2)
        return CutNormal(self.indexes[MEAN] / scale, self.loadings * scale)

    @cached_property
    def _unit_moments(self) -> tuple[Array | float, Array | float]:
        return (1.0, 1.0) if self.is_exponential else self._cut_normal.unit_moments()

    def mean_inefficiency(self) -> Array:
        """The mean of ``u``."""
        return self._cut_normal.spread * self._unit_moments[0]

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of the error, as it is in the response."""
        of_inefficiency = self._cut_normal.spread**2 * self._unit_moments[1]
        spread = np.sqrt(of_inefficiency + np.exp(self.indexes[NOISE]))
        return self.errors.sign * self.mean_inefficiency(), spread

    def draw(self, rng: np.random.Generator) -> Array:
        """Errors, with the sign that they have in the response."""
        law = self._cut_normal
        tails = 1 - rng.random(law.shape.shape)[:, self.rows.groups]
        inefficiency = -law.spread * np.log(tails) if self.is_exponential else law.quantile(tails)
        noise = np.exp(self.indexes[NOISE] / 2) * rng.standard_normal(tails.shape)
        return noise + self.errors.sign * inefficiency

    def slopes_of_mean(self) -> dict[str, Array]:
        """Of mean inefficiency, in the normal's mean and in the log variance.

        The mean is ``spread * m(shape)``, and the slope of ``m`` is the unit variance.
        """
        shape, spread = self._cut_normal
        mean, variance = self._unit_moments
        return {MEAN: self.loadings * variance, SCALE: spread * (mean - shape * variance) / 2}
