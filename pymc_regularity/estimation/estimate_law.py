"""The law of an estimate around an interior maximum, which stands in for the posterior."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from pymc_regularity.base.types import Array

BISECTIONS = 50


class EstimateLaw(NamedTuple):
    """A mixture of normal laws of the coefficients: one for each value of the other parameters.

    In a small sample the errors' variance is uncertain too. Intervals then take each normal as a t
    with ``freedom`` degrees of freedom, whose scale is ``widening`` times the normal's.
    """

    weights: Array  # component
    centres: Array  # component, coefficient
    scales: Array  # component, coefficient, coefficient: square roots of the covariances
    parameters: Mapping[str, Array]  # each by component
    freedom: float = np.inf
    widening: float = 1.0

    @staticmethod
    def normal(centre: Array, scale: Array) -> EstimateLaw:
        """With the covariance ``scale @ scale.T``."""
        return EstimateLaw(np.ones(1), centre[None], scale[None], {})

    def covariance(self) -> Array:
        """Of the coefficients, as in a large sample."""
        apart = self.centres - self.weights @ self.centres
        within = np.einsum("c,cij->ij", self.weights, self.scales @ self.scales.mT)
        return within + (self.weights * apart.T) @ apart

    def of_linear(self, slopes: Array, origin: Array, tails: list[float]) -> tuple[Array, Array]:
        """The standard deviation and quantiles of each column of ``(beta - origin) @ slopes``."""
        means = (self.centres - origin) @ slopes
        spreads = np.array([np.linalg.norm(scale.T @ slopes, axis=0) for scale in self.scales])
        variance = self.weights @ (spreads**2 + (means - self.weights @ means) ** 2)
        spreads *= self.widening
        # The mixture's quantile lies between those of its components.
        each = means + stdtrit(self.freedom, tails)[:, None, None] * spreads
        low, high = each.min(axis=1), each.max(axis=1)
        for _ in range(BISECTIONS if len(self.weights) > 1 else 0):
            middle = (low + high) / 2
            with np.errstate(all="ignore"):  # a constant has no spread
                below = self.weights @ stdtr(self.freedom, (middle[:, None] - means) / spreads)
            is_short = below < np.array(tails)[:, None]
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return np.sqrt(variance), (low + high) / 2

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, dict[str, Array]]:
        """The coefficients, and each other parameter: draw, entry. Components come in order."""
        chosen = np.sort(rng.choice(len(self.weights), count, p=self.weights))
        noise = self.widening * rng.standard_normal((count, self.centres.shape[1]))
        if np.isfinite(self.freedom):
            noise *= np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        betas = self.centres[chosen]
        for component in np.unique(chosen):
            betas[chosen == component] += noise[chosen == component] @ self.scales[component].T
        return betas, {name: values[chosen, None] for name, values in self.parameters.items()}
