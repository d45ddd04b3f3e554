"""A form's estimating equations with an error structure: its likelihood and its modes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Generic, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from scipy.linalg import block_diag

from pymc_regularity.base.columns import as_frame, columns_to_keep
from pymc_regularity.base.errors import SamplerWarning, warn
from pymc_regularity.base.suspicions import warn_of_repeats, warn_of_totals, warn_of_twin_labels
from pymc_regularity.base.types import Array, Graph, Table
from pymc_regularity.economics.common.equations import Equations, Observed
from pymc_regularity.economics.common.form import Bound, Form
from pymc_regularity.estimation.systems import validation
from pymc_regularity.estimation.systems.densities import joint_log_density
from pymc_regularity.estimation.systems.errors.autoregressive import RHO_GRID, SerialProfile
from pymc_regularity.estimation.systems.errors.choice import Dependence
from pymc_regularity.estimation.systems.errors.normal import Independent, Profile
from pymc_regularity.estimation.systems.nonlinear import (
    NonlinearProfile,
    nonlinear_density,
    residuals_of,
    tangent_rows,
)
from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.optimisation.likelihoods import Likelihood, find_peaks, nearest_peak
from pymc_regularity.numerics.optimisation.peaks import HALVINGS, Density, Peak
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.optimisation.starts import Start, mass_elsewhere, start_near
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.mapped import AffineMap, Preimage

GAUSS_NEWTON_STEPS = 50
RHO_STARTS = (-0.5, 0.5, 0.95)  # a trend and a persistent error can each explain the same data


def _profile_of(equations: Equations, errors: Independent) -> Profile | NonlinearProfile:
    if equations.terms is None:
        return NonlinearProfile(equations, errors)
    return errors.profile(tangent_rows(equations, equations.first_guess()))


class System(Generic[Bound]):
    """``form`` is the given one, without the coefficients that the equations do not identify."""

    def __init__(
        self, form: Form[Bound], data: Table, named: Observed, dependence: Dependence
    ) -> None:
        if not isinstance(form, Form):
            raise TypeError(f"Expected a form, such as Translog, got {type(form).__name__}.")
        frame = as_frame(data)
        self.dependence = dependence
        self.equations = form.system_equations(frame, named)
        self.form = cast(Form[Bound], self.equations.function)
        self.errors = dependence.on(frame)
        self.data = columns_to_keep(frame, [self.equations.data, self.errors.layout.columns])
        validation.require_enough_rows(self.equations, self.errors)
        self.profile = _profile_of(self.equations, self.errors)
        # Least squares takes the rows as independent, which serves to find a start.
        plain = Independent(self.errors.layout, self.errors.effects)
        self._plain = _profile_of(self.equations, plain) if self.errors.has_rho else self.profile
        guess = self.equations.first_guess()
        validation.require_identified(self.equations, self.errors, self._plain.linearize(guess))
        self._peaks: dict[Domain, list[Peak]] = {}

    def warn_of_suspicions(self) -> None:
        warn_of_totals(self.equations.data)
        warn_of_repeats(self.data)
        warn_of_twin_labels(self.data)
        self.equations.warn_of_suspicions()
        self.form.warn_of_data(self.equations.z)

    def residuals(self, x: Array) -> Array:
        """Observed less fitted, with any effects still in: row, equation."""
        return residuals_of(self.equations, x)

    def log_likelihood(self, x: Array) -> float:
        """Gaussian, with constants, at the best covariance, effects and rho."""
        with np.errstate(all="ignore"):
            return self.profile.log_likelihood(x)

    def _least_squares(self) -> Array:
        """With equal relative weights on the equations; Gauss-Newton if they are not linear."""
        equations = self.equations
        spreads = (
            np.ones(len(equations.names)) if self.form.in_logs else validation.spreads_of(equations)
        )
        x = equations.first_guess()
        if equations.terms is not None:
            return self._plain.linearize(x).least_squares(np.diag(spreads**2))[0]
        whitening = self.errors.whitening()

        def squares(point: Array) -> float:
            return float(np.sum((whitening(self.residuals(point)) / spreads) ** 2))

        for _ in range(GAUSS_NEWTON_STEPS):
            step = self._plain.linearize(x).least_squares(np.diag(spreads**2))[0] - x
            before = squares(x)
            trials = (x + fraction * step for fraction in 0.5 ** np.arange(HALVINGS))
            x = next((trial for trial in trials if squares(trial) < before), x)
            if not squares(x) < 0.999 * before:
                break
        return x

    def _other_starts(self, x: Array) -> list[Array]:
        starts = self.equations.other_guesses(x)
        if isinstance(self.profile, SerialProfile):
            for rho in RHO_STARTS:
                regression = self.profile.given_rho(rho)
                starts.append(regression.least_squares(regression.covariance(x))[0])
        return starts

    def _search(
        self, likelihood: Likelihood, x: Array, domain: Domain, others: list[Array]
    ) -> list[Peak]:
        with np.errstate(all="ignore"):
            peaks = find_peaks(likelihood, x, Projector(domain), others)
        if not peaks[0].converged:
            warn(
                "The search for the mode did not converge; the result is the best point found.",
                SamplerWarning,
            )
        return peaks

    @cached_property
    def _free_peaks(self) -> list[Peak]:
        with np.errstate(all="ignore"):
            x = self._least_squares()
        validation.require_noise(self.equations, self._plain.linearize(x), x)
        return self._search(self.profile, x, Domain(), self._other_starts(x))

    @property
    def estimate(self) -> Array:
        """The unrestricted maximum likelihood estimate."""
        return self._free_peaks[0].point

    @cached_property
    def quasi_likelihood(self) -> Regression | None:
        if self.errors.has_likelihood:
            return None
        return self.errors.quasi_likelihood(
            tangent_rows(self.equations, self.estimate), self.estimate
        )

    @property
    def objective(self) -> Likelihood:
        """What the mode maximises, and the test compares."""
        return self.quasi_likelihood or self.profile

    @cached_property
    def density(self) -> Density | None:
        """The posterior under flat priors, of the coefficients and then logit rho if there is one.

        None if only compiling the equations' graph would make it fast.
        """
        if self.quasi_likelihood is not None:
            return self.quasi_likelihood
        if isinstance(self.profile, Profile):
            return self.profile.density
        return nonlinear_density(self.equations, self.errors)

    def standard_errors(self, x: Array) -> Array:
        """A square root of the estimate's covariance, at the residuals of ``x``."""
        return self.objective.linearize(x).standard_errors(x)

    @cached_property
    def unit(self) -> Array:
        """Brings the residuals' cross-products near the identity."""
        return np.linalg.inv(
            np.linalg.cholesky(self._plain.linearize(self.estimate).scatter(self.estimate))
        )

    def peaks(self, domain: Domain) -> list[Peak]:
        """The distinct maxima inside a domain, highest first."""
        if domain not in self._peaks:
            free = [] if self.quasi_likelihood else self._free_peaks
            if free and type(domain) is Domain:
                return free
            others = [peak.point for peak in free[1:]] + (
                self._other_starts(self.estimate) if free else []
            )
            self._peaks[domain] = self._search(self.objective, self.estimate, domain, others)
        return self._peaks[domain]

    def mode(self, domain: Domain) -> Array:
        return self.peaks(domain)[0].point

    def mass_elsewhere(self, domain: Domain) -> float:
        """The approximate share of the posterior that lies on other peaks than the mode's."""
        objective = self.objective

        def density(x: Array) -> tuple[float, Array]:
            return objective.log_likelihood(x), objective.linearize(x)(x)[1]

        return mass_elsewhere(density, self.peaks(domain))

    def state_domain(self, domain: Domain) -> Domain:
        count = self.form.n_coefficients
        if not self.errors.has_rho:
            return domain
        return Preimage(domain, AffineMap.selecting(slice(count), count + 1))

    def start(self, domain: Domain, over_state: Domain) -> Start:
        """At the highest peak. ``over_state`` is ``domain``, as a set of states."""
        peak = self.peaks(domain)[0]
        count = len(peak.point)
        selection = np.eye(count, count + self.errors.has_rho)
        if not self.errors.has_rho:
            start = start_near(self.objective.linearize(peak.point), peak)
            return start._replace(known=start.known.through(selection, over_state))
        # Most of the mass can lie far from the most likely rho, so start at its posterior mean.
        profile = self.errors.profile(tangent_rows(self.equations, peak.point))
        assert isinstance(profile, SerialProfile)
        weights = profile.marginal_rho()
        logits = 2 * np.arctanh(RHO_GRID)
        logit = weights @ logits
        spread = np.sqrt(weights @ (logits - logit) ** 2 + np.diff(logits)[0] ** 2 / 12)
        regression = profile.given_rho(np.tanh(logit / 2))
        if self.equations.terms is not None:
            peak = nearest_peak(regression, peak.point, peak.projector.copy())
        start = start_near(regression, peak)
        known = start.known.through(selection, over_state)
        return Start(np.append(start.point, logit), block_diag(start.scale, spread), known)

    def joint_graph(
        self, beta: Graph, observed: Graph, parameters: Sequence[Graph], covariance: Graph | None
    ) -> Graph:
        """The log likelihood of all the rows together."""
        equations = self.equations
        if (quasi := self.quasi_likelihood) is not None:
            message = (
                "Clustered errors come from the data that DemandSystem was given. Build it again."
            )
            beta = CheckAndRaise(ValueError, message)(
                beta, pt.all(pt.eq(observed, equations.observed))
            )
            return -((quasi.response[:, 0] - quasi.design[:, 0] @ beta) ** 2).sum() / 2
        errors = pt.specify_shape(observed - equations.symbolic(beta), equations.observed.shape)
        whitening = self.errors.whitening(next(iter(parameters), None), pt)
        return joint_log_density(whitening, self.errors.freedom, errors, self.unit, covariance)
