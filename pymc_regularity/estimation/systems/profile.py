"""A system's normal likelihood as a function of its coefficients alone.

The error covariance, any fixed effects and any further parameters are at their best values.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations, Expansion
from pymc_regularity.estimation.systems.rows import (
    LinearRows,
    compress,
    regression_of,
    residuals_of,
    tangent_rows,
)
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.numerics.likelihoods.regression import Regression, gaussian_log_likelihood
from pymc_regularity.numerics.optimisation.peaks import Density

NO_COEFFICIENTS = np.zeros(0)


class Profile(Protocol):
    """A likelihood with all but the coefficients at their best."""

    def linearize(self, x: Array) -> Regression:
        """A regression that agrees with it to first order at ``x``."""

    def log_likelihood(self, x: Array) -> float:
        """With its constants."""

    def parameters_at(self, x: Array) -> dict[str, float]:
        """The best values of the errors' parameters, with any effects integrated out."""


@dataclass(frozen=True)
class LinearProfile:
    """Of equations that are linear in the coefficients, from rows that are already independent."""

    regression: Regression  # its rows are the degrees of freedom
    rows: int
    log_weights: float  # their sum

    @staticmethod
    def of(whitening: Whitening, rows: LinearRows) -> LinearProfile:
        """Of rows that ``whitening`` makes independent."""
        return Compressed.of(whitening, rows.columns).profile(rows.weights)

    @property
    def density(self) -> Density:
        """The posterior under flat priors, of the coefficients and then any other parameters."""
        return self.regression

    def linearize(self, x: Array) -> Regression:
        return self.regression

    def log_likelihood(self, x: Array) -> float:
        scatter = self.regression.scatter(x)
        return gaussian_log_likelihood(scatter, self.rows) + len(scatter) * self.log_weights / 2

    def parameters_at(self, x: Array) -> dict[str, float]:
        return {}


@dataclass(frozen=True)
class Compressed:
    """Features and observations, rotated into a few rows that serve whatever weights they get."""

    rotated: Array
    whitening: Whitening

    @staticmethod
    def of(whitening: Whitening, columns: Array) -> Compressed:
        """Of columns whose rows ``whitening`` makes independent."""
        return Compressed(compress(whitening(columns)), whitening)

    @cached_property
    def log_weights(self) -> float:
        """The sum of the logs of the rows' weights."""
        return float(np.log(self.whitening.layout.weights).sum())

    def profile(self, weights: Array) -> LinearProfile:
        """Of the ``LinearRows`` that have these weights."""
        regression = regression_of(self.rotated, weights, self.whitening.freedom)
        return LinearProfile(regression, self.whitening.layout.rows, self.log_weights)


Compressor = Callable[[Array], Compressed]


class NonlinearProfile:
    """Of other equations. It goes back to the rows each time, and hands them to ``compressor``."""

    def __init__(self, equations: Equations, compressor: Compressor) -> None:
        self.equations = equations
        self.compressor = compressor
        self._latest: tuple[bytes, Regression] | None = None  # a search asks twice for most

    def _of_rows(self, rows: LinearRows) -> LinearProfile:
        return self.compressor(rows.columns).profile(rows.weights)

    def _of_tangent(self, x: Array) -> LinearProfile:
        return self._of_rows(tangent_rows(self.equations, x))

    def _of_residuals(self, x: Array) -> LinearProfile | None:
        residuals = residuals_of(self.equations, x)
        finite = np.isfinite(residuals**2).all()
        return self._of_rows(LinearRows.constant(residuals)) if finite else None

    def linearize(self, x: Array) -> Regression:
        latest = self._latest
        if latest is None or latest[0] != x.tobytes():
            self._latest = latest = x.tobytes(), self._of_tangent(x).linearize(x)
        return latest[1]

    def log_likelihood(self, x: Array) -> float:
        profile = self._of_residuals(x)
        return -np.inf if profile is None else profile.log_likelihood(NO_COEFFICIENTS)

    def parameters_at(self, x: Array) -> dict[str, float]:
        profile = self._of_residuals(x)
        return {} if profile is None else profile.parameters_at(NO_COEFFICIENTS)


class ExpandedProfile(NonlinearProfile):
    """Of equations that have an ``Expansion``. Its columns are compressed once."""

    def __init__(self, equations: Equations, compressor: Compressor, expansion: Expansion) -> None:
        super().__init__(equations, compressor)
        self.expansion = expansion
        self.compressed = compressor(np.hstack([expansion.columns, equations.observed]))

    def _of_tangent(self, x: Array) -> LinearProfile:
        return self.compressed.profile(self.expansion.weights(x))

    def _of_residuals(self, x: Array) -> LinearProfile | None:
        profile = self.compressed.profile(self.expansion.mixes(x)[:, :, None])
        return profile if np.isfinite(profile.regression.response**2).all() else None


def profile_of(equations: Equations, compressor: Compressor) -> Profile:
    """Linear equations are compressed once and for all."""
    if equations.terms is not None:
        rows = tangent_rows(equations, equations.first_guess())
        return compressor(rows.columns).profile(rows.weights)
    if (expansion := equations.expansion) is not None:
        return ExpandedProfile(equations, compressor, expansion)
    return NonlinearProfile(equations, compressor)
