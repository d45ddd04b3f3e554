"""Generalised least squares for a panel with effects: starts for a search, and Hausman's test."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.stats import f

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.effects.sample import EffectsSample
from pymc_regularity.numerics.linear.stacks import triangular_factor

RATIOS = np.logspace(-1.5, 3.5, 51)  # of the effects' standard deviation to a row's own


class Estimate(NamedTuple):
    """With normal errors, at one ratio of their scales."""

    coefficients: Array  # and then the slopes in the entities' means
    root: Array  # of their covariance
    sigma: float
    ratio: float
    height: float  # the log likelihood, up to a constant


class _Regression:
    """The deviations from the entities' means, reduced to a triangle; and those means."""

    def __init__(self, sample: EffectsSample) -> None:
        self.sample = sample
        table = np.vstack(sample.regression[:3]).T
        self.weights = sample.panel.weights
        roots = np.sqrt(np.repeat(self.weights, sample.sizes))
        self.within = triangular_factor(roots[:, None] * sample.within(table))
        self.means = sample.entity_means(table)

    def _solve(self, between: Array, rows: float, ratio: float) -> Estimate:
        triangle = triangular_factor(np.vstack([self.within, between]))
        sigma = float(abs(triangle[-1, -1]) / np.sqrt(rows))
        inverse = solve_triangular(triangle[:-1, :-1], np.eye(len(triangle) - 1))
        height = -rows * np.log(sigma) - self.weights @ np.log1p(self.sample.sizes * ratio**2) / 2
        return Estimate(inverse @ triangle[:-1, -1], sigma * inverse, sigma, ratio, height)

    def random(self, ratio: float) -> Estimate:
        """The mean of ``T`` rows has the variance ``sigma ** 2 (1 / T + ratio ** 2)``."""
        sizes = self.sample.sizes
        roots = np.sqrt(self.weights / (1 / sizes + ratio**2))
        return self._solve(roots[:, None] * self.means, float(self.weights @ sizes), ratio)

    def fixed(self) -> Estimate:
        """Only the mean of all rows is used, and that only if it sets the level."""
        masses = self.weights * self.sample.sizes
        level = masses @ self.means / np.sqrt(masses.sum())
        between = level[None] * (self.sample.levelled.level_precision > 0)
        return self._solve(between, masses.sum() - self.weights.sum(), 0.0)


def normal_estimates(sample: EffectsSample) -> list[Estimate]:
    """Each peak over the ratio, highest first. There can be two (Breusch 1987)."""
    regression = _Regression(sample)
    if not sample.is_random:
        return [regression.fixed()]
    estimates = [regression.random(ratio) for ratio in RATIOS]
    heights = np.pad([each.height for each in estimates], 1, constant_values=-np.inf)
    is_peak = (heights[1:-1] >= heights[:-2]) & (heights[1:-1] > heights[2:])
    return sorted((estimates[at] for at in np.flatnonzero(is_peak)), key=lambda e: -e.height)


def pooled_estimate(sample: EffectsSample) -> Estimate:
    """With no effects."""
    return _Regression(sample).random(0.0)


def p_value_of_means(sample: EffectsSample) -> float:
    """That the effects do not move with the entities' means: Mundlak's (1978) form of the test."""
    estimate, tested = normal_estimates(sample)[0], len(sample.regression.means)
    root = triangular_factor(estimate.root[-tested:].T).T
    wald = np.sum(np.linalg.solve(root, estimate.coefficients[-tested:]) ** 2)
    entities = len(sample.sizes)
    left = entities - len(estimate.coefficients)
    return float(f.sf(wald / tested * left / entities, tested, left)) if left > 0 else np.nan
