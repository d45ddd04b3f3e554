"""The posterior of a composed-error frontier, as the chains take it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logit

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.composed_edges import law_parts
from pymc_regularity.estimation.frontiers.composed_errors import ComposedErrors
from pymc_regularity.estimation.frontiers.determinants import from_unit_terms
from pymc_regularity.estimation.frontiers.maximum import FrontierPeak
from pymc_regularity.estimation.frontiers.state_posterior import StatePosterior
from pymc_regularity.numerics.chains.frontier_gibbs import FrontierArrays
from pymc_regularity.numerics.likelihoods import composed_posterior
from pymc_regularity.numerics.likelihoods.composed import cut_normal, evaluate
from pymc_regularity.numerics.likelihoods.composed_posterior import Parametrisation, law_of
from pymc_regularity.numerics.optimisation.densities import density_peaks
from pymc_regularity.numerics.optimisation.peaks import Density, Peak
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.mapped import over_states

# Prior standard deviations. A mean of two sigma_u under zero makes nearly an exponential, and one
# two above it nearly a normal, so the first spans the shapes that data can tell apart.
MEAN_PRIOR = 2.0  # of each unit term of the mean, in sigma_u
SCALE_PRIOR = 1.0  # of each unit term of a log variance
DECAY_PRIOR = 1.5  # of the log of inefficiency's change over the whole panel
FIRST_FRACTIONS = (0.6, 0.9, 0.3)
FRACTION_RANGE, EXTRAS_RANGE = (0.05, 0.995), 4.0  # of a start


class ComposedPosterior(StatePosterior):
    """With the coefficients in ``domain``.

    If ``centred``, the state's intercept includes mean inefficiency, which mixes far better. The
    domain must then leave the intercept free. ``maximum`` gives the likelihood's, as a start.
    """

    def __init__(
        self,
        errors: ComposedErrors,
        arrays: FrontierArrays,
        domain: Domain,
        centred: bool,
        maximum: Callable[[], FrontierPeak],
    ) -> None:
        self._maximum = maximum
        self.errors = errors
        self._domain = domain
        self.sample = sample = errors.sample
        self.count = len(errors.design.names)
        mean = MEAN_PRIOR * from_unit_terms(sample.mean_terms)
        scales = [
            SCALE_PRIOR * from_unit_terms(t)[:, 1:]
            for t in (sample.scale_terms, sample.noise_terms)
        ]
        decay = [[[DECAY_PRIOR / np.ptp(sample.lags)]]] if errors.decays else []
        to_law = np.ascontiguousarray(block_diag(mean, *scales, *decay))
        constant = arrays.design @ arrays.intercept
        centred = centred and np.ptp(constant) == 0
        self.setup = Parametrisation(
            to_law,
            len(mean),
            sample.scale_terms.shape[1],
            sample.mean_terms.mean(axis=0) @ to_law[: len(mean)],
            -errors.sign * arrays.intercept / constant[0] if centred else np.zeros(self.count),
            np.bincount(sample.periods) / len(sample.periods),
            arrays.prior_rows,
            arrays.prior_offset,
            arrays.shape,
            arrays.rate,
        )
        self.extras = to_law.shape[1]
        self._density = self.density_with(sample.weights)

    def density(self, x: Array) -> tuple[float, Array]:
        return self._density(x)

    def density_with(self, weights: Array) -> Density:
        sample = self.sample._replace(weights=weights)
        return partial(composed_posterior.log_density, tuple(sample), tuple(self.setup))

    def shifted(self, x: Array, direction: float) -> Array:
        """With mean inefficiency taken out of the intercept (+1), or put into it (-1)."""
        coefficients, tail = np.split(x, [self.count])
        mean = law_of(self.sample, self.setup, tail)[-1]
        return np.append(coefficients + direction * mean * self.setup.intercept_shift, tail)

    def by_unit(self, x: Array) -> Array:
        law = law_of(self.sample, self.setup, x[self.count :])[:-1]
        return evaluate(self.sample, np.append(self.shifted(x, 1.0)[: self.count], law)).by_entity

    def _state_near(self, point: Array) -> Array:
        """For a point of the likelihood: ``law_of`` in reverse, drawn in from any edge."""
        sample, setup = self.sample, self.setup
        mean, scale, noise = law_parts(sample)
        law = point.copy()
        log_u = np.mean(sample.scale_terms @ point[scale])
        log_v = np.mean(sample.noise_terms @ point[noise])
        law[mean] /= np.exp(log_u / 2)
        law[scale.start] -= log_u
        law[noise.start] -= log_v
        extras = np.linalg.lstsq(setup.to_law, law[self.count :])[0]
        _, average, variance = (
            (0, 1, 1) if sample.exponential else cut_normal(float(setup.typical_shape @ extras))
        )
        spread = np.exp(log_u / 2) * np.sqrt(variance)
        sigma = np.hypot(spread, np.exp(log_v / 2))
        loading = setup.lag_shares @ np.exp(point[-1] * sample.lags) if len(sample.lags) else 1.0
        shift = np.exp(log_u / 2) * average * loading * setup.intercept_shift
        tail = np.log(sigma), logit(np.clip(spread / sigma, *FRACTION_RANGE))
        extras = np.clip(extras, -EXTRAS_RANGE, EXTRAS_RANGE)
        return np.concatenate([point[: self.count] - shift, tail, extras])

    def _guesses(self) -> tuple[list[Array], Array]:
        """The likelihood's peaks, least squares with several splits of the error; and a metric."""
        regression = self.errors.design.regression
        estimate = regression.least_squares(np.eye(1))[0]
        log_sigma = np.log(regression.covariance(estimate).item()) / 2
        states = [
            np.concatenate([estimate, [log_sigma, np.log(f / (1 - f))], np.zeros(self.extras)])
            for f in FIRST_FRACTIONS
        ]
        maximum = self._maximum()
        points = [p for p in (maximum.point, *maximum.others) if len(p) == len(states[0])]
        with np.errstate(all="ignore"):
            near = [state for state in map(self._state_near, points) if np.isfinite(state).all()]
        # The search for an interior maximum has tried such splits already.
        states = [*states, *near] if maximum.boundary else [*near, states[0]]
        return states, block_diag(
            regression.standard_errors(estimate), 0.1 * np.eye(2 + self.extras)
        )

    @cached_property
    def peaks(self) -> list[Peak]:
        starts, scale = self._guesses()
        domain = over_states(self._domain, self.count, len(scale))
        return density_peaks(self.density, starts, scale, Projector(domain))
