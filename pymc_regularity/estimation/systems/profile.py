"""A system's normal likelihood as a function of its coefficients alone.

The error covariance, any fixed effects and any further parameters are at their best values.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.estimation.systems.rows import LinearRows, compress, residuals_of, tangent_rows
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
        layout = whitening.layout
        regression = rows.regression(compress(whitening(rows.columns)), whitening.freedom)
        return LinearProfile(regression, layout.rows, float(np.log(layout.weights).sum()))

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


class NonlinearProfile:
    """Of other equations. It goes back to the rows each time, and hands them to ``of_rows``."""

    def __init__(
        self, equations: Equations, of_rows: Callable[[LinearRows], LinearProfile]
    ) -> None:
        self.equations = equations
        self.of_rows = of_rows

    def _of_residuals(self, x: Array) -> LinearProfile | None:
        residuals = residuals_of(self.equations, x)
        finite = np.isfinite(residuals**2).all()
        return self.of_rows(LinearRows.constant(residuals)) if finite else None

    def linearize(self, x: Array) -> Regression:
        return self.of_rows(tangent_rows(self.equations, x)).linearize(x)

    def log_likelihood(self, x: Array) -> float:
        profile = self._of_residuals(x)
        return -np.inf if profile is None else profile.log_likelihood(NO_COEFFICIENTS)

    def parameters_at(self, x: Array) -> dict[str, float]:
        profile = self._of_residuals(x)
        return {} if profile is None else profile.parameters_at(NO_COEFFICIENTS)


def profile_of(equations: Equations, of_rows: Callable[[LinearRows], LinearProfile]) -> Profile:
    """Linear equations are compressed once and for all."""
    if equations.terms is None:
        return NonlinearProfile(equations, of_rows)
    return of_rows(tangent_rows(equations, equations.first_guess()))
