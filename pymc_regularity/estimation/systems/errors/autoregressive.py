"""Errors that follow a first-order autoregression within each entity, with one ``rho``.

A system of shares needs the same ``rho`` in every equation, or its estimates would depend on which
share is dropped (Berndt and Savin 1975). Each first row is kept, with its stationary variance.
Without it a flat prior gives an improper posterior, which runs off to ``rho = 1``.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
from scipy.linalg import block_diag

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array, Graph
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.estimation.estimate_law import EstimateLaw
from pymc_regularity.estimation.systems.dependence import Dependence
from pymc_regularity.estimation.systems.errors.normal import Normal
from pymc_regularity.estimation.systems.profile import Profile, profile_of
from pymc_regularity.estimation.systems.rows import LinearRows, residuals_of, tangent_rows
from pymc_regularity.estimation.systems.serial_profile import (
    RHO_GRID,
    SerialProfile,
    SerialRows,
)
from pymc_regularity.estimation.systems.whitening import RHO, Whitening
from pymc_regularity.numerics.inference.bootstrap import Resampler
from pymc_regularity.numerics.likelihoods.autoregression import SLOPE_STEP
from pymc_regularity.numerics.likelihoods.regression import density_of_errors
from pymc_regularity.numerics.optimisation.likelihoods import nearest_peak, nested_peak
from pymc_regularity.numerics.optimisation.peaks import Density
from pymc_regularity.numerics.optimisation.starts import Start, start_near
from pymc_regularity.numerics.optimisation.survey import Place, Survey
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.mapped import AffineMap

RHO_STARTS = (-0.5, 0.5, 0.95)  # a trend and a persistent error can each explain the same data
FEW_INDEPENDENT = 2.5  # rows' worth, under which intervals for a level were found too short


class SerialRowsDensity:
    """Of the coefficients and logit rho, for equations that can pull a gradient back themselves.

    ``rho = tanh(logit / 2)`` is uniform, so the logit's prior is ``1 - rho ** 2``.
    """

    def __init__(
        self, equations: Equations, whitening: Callable[[Mapping[str, float]], Whitening]
    ) -> None:
        self.equations = equations
        self.whitening = whitening

    def _given(self, residuals: Array, logit: float) -> tuple[float, Array]:
        """The log density, and its gradient in the fitted values."""
        rho = np.tanh(logit / 2)
        whitening = self.whitening({RHO: rho})
        height, weights = density_of_errors(whitening(residuals), float(whitening.freedom))
        height += residuals.shape[1] * whitening.log_volume() + np.log1p(-(rho**2))
        return height, whitening.times_precision(weights)

    def __call__(self, x: Array) -> tuple[float, Array]:
        beta, logit = x[:-1], x[-1]
        residuals = residuals_of(self.equations, beta)
        height, weights = self._given(residuals, logit)
        if not height < np.inf:
            return -np.inf, np.zeros(len(x))
        gradient = self.equations.pull_back(beta, weights, self.equations.z)
        above, below = (self._given(residuals, logit + sign * SLOPE_STEP)[0] for sign in (1, -1))
        return float(height), np.append(gradient, (above - below) / (2 * SLOPE_STEP))


class Autoregressive(Normal):
    """``rho`` is uniform on (-1, 1)."""

    name = "ar1"
    discount = 10.0  # an estimated rho fattens the statistics' tail

    @property
    def parameters(self) -> dict[str, list[str]]:
        return {RHO: [RHO]}

    def _add_parameters(self, name: str) -> list[Graph]:
        model = pm.modelcontext(None)
        return [pm.Uniform(f"{name}_{RHO}" if model.name_for(RHO) in model else RHO, -1, 1)]

    def _read_law(self, frame: pd.DataFrame, dependence: Dependence) -> dict[str, pd.Series]:
        layout = self.layout
        if layout.time is None:
            raise ValueError("errors='ar1' needs time=, the column that puts the rows in order.")
        if not layout.gaps.any():
            raise DataError(
                f"No value of {layout.entity!r} has two rows, so there is no serial correlation to "
                "estimate. Leave out errors=, or check entity=."
            )
        if self.has_effects:
            self.height_name = "Log likelihood, with the effects integrated out"
        return {}

    def _describe_law(self) -> str:
        gaps = int(np.sum(self.layout.gaps > 1))
        period = self.layout.describe_period() + (f"; gaps: {gaps:,}" if gaps else "")
        return f"AR(1) errors in {self.layout.time!r} ({period})"

    def _serial_remedy(self) -> str:
        return "One rho does not explain it: use errors='clustered' in a panel, or add terms"

    @cached_property
    def _serial(self) -> SerialRows:
        return SerialRows(self.whitening())

    @cached_property
    def profile(self) -> Profile:
        return profile_of(self.equations, self._serial.compressed)

    def _nonlinear_density(self) -> Density:
        return SerialRowsDensity(self.equations, self.whitening)

    def _other_starts(self, x: Array) -> list[Array]:
        starts = super()._other_starts(x)
        if isinstance(self.profile, SerialProfile):
            for rho in RHO_STARTS:
                regression = self.profile.given_rho(rho)
                starts.append(regression.least_squares(regression.covariance(x))[0])
        return starts

    def _nested_maxima(self, domain: Domain) -> list[Array]:
        count = len(self.estimate)
        same = AffineMap.selecting(slice(count), count)
        with np.errstate(all="ignore"):
            independent = nested_peak(self.independent, same, self.estimate, domain)
        return super()._nested_maxima(domain) + independent

    def _logit_near(self, beta: Array) -> tuple[SerialProfile, float, float]:
        """The likelihood near these coefficients, and logit rho's mean and spread under it."""
        profile = self._serial.profile(tangent_rows(self.equations, beta))
        weights = profile.marginal_rho().weights
        logits = 2 * np.arctanh(RHO_GRID)
        logit = weights @ logits
        return (
            profile,
            logit,
            np.sqrt(weights @ (logits - logit) ** 2 + np.diff(logits)[0] ** 2 / 12),
        )

    def _survey(self, domain: Domain) -> Survey:
        def with_rho(place: Place) -> Place:
            rho = self.parameters_at(place.point)[RHO]
            logit, spread = 2 * np.arctanh(rho), self._logit_near(place.point)[2]
            point, centre = (np.append(x, logit) for x in (place.point, place.centre))
            return place._replace(point=point, centre=centre, scale=block_diag(place.scale, spread))

        found = super()._survey(domain)
        return found._replace(places=tuple(map(with_rho, found.places)))

    def start(self, domain: Domain, over_state: Domain) -> Start:
        """At the posterior mean of logit rho, whose mass can lie far from its likeliest value."""
        peak = self.peaks(domain)[0]
        count = len(peak.point)
        profile, logit, spread = self._logit_near(peak.point)
        regression = profile.given_rho(np.tanh(logit / 2))
        if self.equations.terms is not None:
            peak = nearest_peak(regression, peak.point, peak.projector.copy())
        start = start_near(regression, peak)
        known = start.known.through(np.eye(count, count + 1), over_state)
        return Start(np.append(start.point, logit), block_diag(start.scale, spread), known)

    @property
    def forecasts_carry_over(self) -> bool:
        return True

    @cached_property
    def _mixture(self) -> EstimateLaw:
        return self._serial.profile(self._tangent_rows(self.estimate)).fine_marginal_rho()

    def _large_sample_law(self, domain: Domain) -> EstimateLaw:
        """Over all that ``rho`` may be, as the variance of a level grows fast with it."""
        return self._mixture

    def _doubts_of_law(self) -> list[str]:
        return self.layout.clock.doubts() + self.layout.doubts_of_rho() + self._near_a_unit_root()

    def _near_a_unit_root(self) -> list[str]:
        """The rows tell the mean level as well as ``sum q / (1 - rho ** 2)`` independent ones."""
        if self.layout.entities > FEW_INDEPENDENT:  # each is worth one at least
            return []
        law = self._mixture
        rho = law.parameters[RHO][np.searchsorted(law.weights.cumsum(), 0.5)]
        precision = self.whitening({RHO: rho}).precisions.sum() / self.layout.weights.mean()
        if (worth := precision / (1 - rho**2)) > FEW_INDEPENDENT:
            return []
        return [
            f"With rho near {rho:.2f}, all the rows tell the errors' level only as well as "
            f"{worth:.1f} independent ones would. The errors may have a unit root. Intervals for "
            "intercepts, mean shares and trends are then too short, and so are those of what "
            "depends on them."
        ]

    def resampler(self, rows: LinearRows) -> tuple[Resampler, str]:
        """Each data set takes a ``rho`` of its own, from the marginal posterior."""
        weights = self._serial.profile(rows).marginal_rho().weights
        equations, count = rows.weights[0, :, 1:].shape

        def draw(rng: np.random.Generator) -> SerialProfile:
            whitening = self.whitening({RHO: rng.choice(RHO_GRID, p=weights)})
            whitened = whitening(rows.observed)
            root = np.linalg.cholesky(whitened.T @ whitened / (self.freedom - count / equations))
            errors = whitening.colour(rng.standard_normal(whitened.shape) @ root.T)
            return self._serial.profile(rows._replace(observed=errors))

        return draw, "parametric bootstrap of AR(1) errors"
