"""What the parameters say of inefficiency: its law, and its law given the errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.composed_errors import ComposedErrors, Rows
from pymc_regularity.estimation.frontiers.determinants import INTERCEPT
from pymc_regularity.estimation.frontiers.options import EXPONENTIAL, MEAN, NOISE, SCALE
from pymc_regularity.numerics.likelihoods.composed import Sample, evaluate

SLOPE_STEP = 1e-5


def _log_mills(x: Array) -> Array:
    """``log Phi(x) + x ** 2 / 2``, without cancelling."""
    return np.where(x < 0, np.log(erfcx(np.abs(x) / np.sqrt(2)) / 2), log_ndtr(x) + x**2 / 2)


class CutNormal(NamedTuple):
    """A row's inefficiency: ``spread`` times a unit normal around ``shape``, cut at zero."""

    shape: Array
    spread: Array

    def mean(self) -> Array:
        """``spread * (shape + phi(shape) / Phi(shape))``."""
        return self.spread * (self.shape + np.exp(-_log_mills(self.shape)) / np.sqrt(2 * np.pi))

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


class ErrorLaw:
    """The law of some rows' errors before any is seen, for each of ``vectors``: draw, row."""

    def __init__(self, errors: ComposedErrors, rows: Rows, vectors: Array) -> None:
        self.errors = errors
        self.rows = rows
        self.vectors = vectors
        self.indexes = {role: vectors[:, errors.part(role)] @ t.T for role, t in rows.terms.items()}
        self.loadings = errors.loadings(vectors, rows.lags)
        self.is_exponential = errors.options.errors == EXPONENTIAL

    def _cut_normal(self, mean: Array, log_variance: Array) -> CutNormal:
        scale = np.exp(log_variance / 2)
        return CutNormal(mean / scale, self.loadings * scale)

    def _mean(self, mean: Array, log_variance: Array) -> Array:
        law = self._cut_normal(mean, log_variance)
        return law.spread if self.is_exponential else law.mean()

    def draw(self, rng: np.random.Generator) -> Array:
        """Errors, with the sign that they have in the response."""
        law = self._cut_normal(self.indexes[MEAN], self.indexes[SCALE])
        tails = 1 - rng.random(law.shape.shape)[:, self.rows.groups]
        inefficiency = -law.spread * np.log(tails) if self.is_exponential else law.quantile(tails)
        noise = np.exp(self.indexes[NOISE] / 2) * rng.standard_normal(tails.shape)
        return noise + self.errors.sign * inefficiency

    def marginal_effects(self) -> dict[str, Array]:
        """The slope of mean inefficiency in each term, through its mean and scale (Wang 2002)."""
        mean = self.indexes[MEAN]
        log_variance = self.indexes[SCALE]
        step = SLOPE_STEP * np.exp(log_variance / 2)
        slopes = {
            MEAN: (self._mean(mean + step, log_variance) - self._mean(mean - step, log_variance))
            / (2 * step),
            SCALE: (
                self._mean(mean, log_variance + SLOPE_STEP)
                - self._mean(mean, log_variance - SLOPE_STEP)
            )
            / (2 * SLOPE_STEP),
        }
        effects: dict[str, Array] = {}
        for role, slope in slopes.items():
            names = self.errors.determinants[role].names if role in self.errors.determinants else []
            for name, coefficient in zip(
                names, self.vectors[:, self.errors.part(role)].T, strict=True
            ):
                if name != INTERCEPT:
                    effects[name] = effects.get(name, 0.0) + coefficient[:, None] * slope
        return effects
