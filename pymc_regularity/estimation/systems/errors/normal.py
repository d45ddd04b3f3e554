"""Normal errors that are independent across rows. The other structures build on this one.

A structure says how rows compress, how many degrees of freedom they have, what each row's density
is given the others, and how to simulate them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array, Graph
from pymc_regularity.estimation.layout import Layout
from pymc_regularity.estimation.systems.rows import LinearRows, compress
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.numerics.inference.bootstrap import Resampler, normal_resampler
from pymc_regularity.numerics.likelihoods.regression import Regression, gaussian_log_likelihood
from pymc_regularity.numerics.optimisation.likelihoods import Likelihood
from pymc_regularity.numerics.optimisation.peaks import Density


@dataclass(frozen=True)
class Profile:
    """A likelihood at the best covariance and effects, from rows that are already independent."""

    regression: Regression  # its rows are the degrees of freedom
    rows: int
    log_weights: float  # their sum

    @property
    def density(self) -> Density:
        """The posterior under flat priors, of the coefficients and then any other parameters."""
        return self.regression

    def linearize(self, x: Array) -> Regression:
        return self.regression

    def rho(self, x: Array, integrated: bool = False) -> float | None:
        return None

    def log_likelihood(self, x: Array) -> float:
        scatter = self.regression.scatter(x)
        return gaussian_log_likelihood(scatter, self.rows) + len(scatter) * self.log_weights / 2


class NewRows(NamedTuple):
    """Rows to predict."""

    codes: Array  # of a known entity, or -1
    weights: Array
    previous: Array  # the entity's latest earlier row in the data
    gaps: Array  # periods since that row; 0 if there is none


class Independent:
    name = "independent"
    has_rho = False
    has_likelihood = True  # else see ``quasi_likelihood``
    why_no_loo = ""

    def __init__(self, layout: Layout, effects: bool) -> None:
        self.layout = layout
        self.effects = effects
        if effects and layout.entity is None:
            raise ValueError("effects='fixed' needs entity=, the column that says whose row it is.")
        if effects and layout.entities == layout.rows:
            raise DataError(
                f"Every value of {layout.entity!r} has one row, so fixed effects would fit the "
                "data exactly. Name the column that groups the rows, or leave out effects=."
            )
        # Each effect but one costs a degree of freedom.
        self.freedom = layout.rows - (layout.entities - 1 if effects else 0)

    def describe(self) -> str:
        layout = self.layout
        parts = [self._describe_errors()]
        parts += [
            f"fixed effects for {layout.entities:,} values of {layout.entity!r}"
        ] * self.effects
        parts += [] if layout.weight_column is None else [f"weights {layout.weight_column!r}"]
        return ", ".join(parts)

    def _describe_errors(self) -> str:
        return "errors independent across rows"

    def whitening(self, rho: float | Graph | None = None, library: ModuleType = np) -> Whitening:
        return Whitening(self.layout, self.effects, rho, library)

    def profile(self, rows: LinearRows) -> Profile:
        regression = rows.regression(compress(self.whitening()(rows.columns)), self.freedom)
        return Profile(regression, self.layout.rows, float(np.log(self.layout.weights).sum()))

    def quasi_likelihood(self, rows: LinearRows, estimate: Array) -> Regression:
        """What takes the likelihood's place in the posterior, the mode and the test."""
        raise NotImplementedError

    def require_enough(self, coefficients: int) -> None:
        """Beyond the rows that any likelihood needs."""

    def selection_threshold(self) -> float:
        """How many standard errors from a wall a truth may be, and still count as on it."""
        return float(np.sqrt(np.log(self.layout.rows)))

    def resampler(self, rows: LinearRows) -> tuple[Resampler, str]:
        """Data sets like these rows whose true coefficients are zero, and the method's name."""
        profile = self.profile(rows)
        _, equations, count = profile.regression.design.shape
        # The residuals understate the errors, by the coefficients that each equation has fitted.
        covariance = profile.regression.scatter(np.zeros(count)) / (
            self.freedom - count / equations
        )
        resample = normal_resampler(profile.regression, covariance)

        def draw(rng: np.random.Generator) -> Likelihood:
            return Profile(resample(rng), profile.rows, 0.0)

        return draw, "parametric bootstrap"

    def _draw_root(
        self, whitened: Array, covariance: Array | None, rng: np.random.Generator
    ) -> Array:
        """Of the error covariance: the given one, or a draw from its inverse Wishart posterior."""
        if covariance is not None:
            return np.linalg.cholesky(covariance)
        equations = whitened.shape[1]
        bartlett = np.tril(rng.standard_normal((equations, equations)), -1)
        bartlett += np.diag(np.sqrt(rng.chisquare(self.freedom - np.arange(equations))))
        return np.linalg.cholesky(whitened.T @ whitened) @ np.linalg.inv(bartlett).T

    def _draw_effects(
        self, whitening: Whitening, errors: Array, noise: Callable[[int], Array]
    ) -> Array:
        if not self.effects:
            return np.zeros((self.layout.entities, errors.shape[1]))
        spread = noise(self.layout.entities) / np.sqrt(whitening.precisions)
        return whitening.best_effects(errors) + whitening.centred(spread)

    def replicate(
        self, errors: Array, rho: float | None, covariance: Array | None, rng: np.random.Generator
    ) -> Array:
        """New errors for the same rows, given the residuals of one draw. Effects are included."""
        whitening = self.whitening(rho)
        root = self._draw_root(whitening(errors), covariance, rng)

        def noise(count: int) -> Array:
            return rng.standard_normal((count, len(root))) @ root.T

        effects = self._draw_effects(whitening, errors, noise)
        return effects[self.layout.codes] + whitening.colour(noise(self.layout.rows))

    def forecast(
        self, errors: Array, rho: float | None, new: NewRows, rng: np.random.Generator
    ) -> Array:
        """Errors for new rows. An unknown entity borrows the effect of a known one, at random."""
        whitening = self.whitening(rho)
        root = self._draw_root(whitening(errors), None, rng)

        def noise(count: int) -> Array:
            return rng.standard_normal((count, len(root))) @ root.T

        effects = self._draw_effects(whitening, errors, noise)
        borrowed = rng.integers(self.layout.entities, size=len(new.codes))
        own = effects[np.where(new.codes < 0, borrowed, new.codes)]
        rho = rho or 0.0
        carried = np.where(new.gaps > 0, rho**new.gaps, 0.0)[:, None]
        last = (errors[new.previous] - own) * whitening.roots[new.previous]
        fresh = noise(len(own)) * np.sqrt((1 - carried**2) / (1 - rho**2))
        return own + (carried * last + fresh) / np.sqrt(new.weights)[:, None]
