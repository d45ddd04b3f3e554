"""The posterior of a frontier with effects, as the chains take it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import logit

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.composed_errors import ComposedErrors
from pymc_regularity.estimation.frontiers.composed_posterior import (
    FIRST_FRACTIONS,
    FRACTION_RANGE,
    ComposedPosterior,
)
from pymc_regularity.estimation.frontiers.effects.least_squares import normal_estimates
from pymc_regularity.estimation.frontiers.effects.maximum import from_least_squares
from pymc_regularity.estimation.frontiers.effects.sample import (
    EFFECT,
    PERSISTENT,
    ROW_NOISE,
    EffectsSample,
)
from pymc_regularity.estimation.frontiers.maximum import LAW_STEP, FrontierPeak
from pymc_regularity.numerics.chains.frontier_gibbs import FrontierArrays
from pymc_regularity.numerics.likelihoods.heterogeneous_posterior import (
    log_density,
    persistent_mean,
    unit_moments,
)
from pymc_regularity.numerics.optimisation.peaks import Density
from pymc_regularity.numerics.walls.domain import Domain

LEAST_SPREAD = 0.1  # of a start's effects, next to a row's own error
DISTINCT = 0.3  # in some entry of the law, between two starts


def _without_point(
    density: Callable[[Array], tuple[float, Array, Array]], x: Array
) -> tuple[float, Array]:
    return density(x)[:2]


class EffectsPosterior(ComposedPosterior):
    """``numerics.likelihoods.heterogeneous_posterior`` gives its state, which extends that one."""

    def __init__(
        self,
        effects: EffectsSample,
        errors: ComposedErrors,
        arrays: FrontierArrays,
        domain: Domain,
        centred: bool,
        maximum: Callable[[], FrontierPeak],
    ) -> None:
        self.effects = effects
        self._tail = slice(effects.parts[ROW_NOISE].stop, effects.law.stop)
        super().__init__(errors, arrays, domain, centred, maximum)
        self._density = self.density_with(effects.panel.weights)

    def _kernel(self, weights: Array) -> Callable[[Array], tuple[float, Array, Array]]:
        panel = self.effects.panel._replace(weights=weights)
        pooled, setup, regression = map(tuple, (self.sample, self.setup, self.effects.levelled))
        return partial(log_density, pooled, setup, regression, tuple(panel))

    def density_with(self, weights: Array) -> Density:
        return partial(_without_point, self._kernel(weights))

    def _persistent_shift(self, x: Array) -> Array:
        return persistent_mean(x[self._tail], self.sample.exponential) * self.setup.intercept_shift

    def shifted(self, x: Array, direction: float) -> Array:
        head = super().shifted(x[: self._tail.start], direction)
        head[: self.count] += direction * self._persistent_shift(x)
        return np.append(head, x[self._tail.start :])

    def by_unit(self, x: Array) -> Array:
        point = self._kernel(self.effects.panel.weights)(x)[2]
        return self.effects.by_entity(point) + self.effects.level_shares(point)

    def _state_near(self, point: Array) -> Array:
        state = point.copy()
        state[: self._tail.start] = super()._state_near(point[: self._tail.start])
        scales = self.effects.scales(point)
        mean, spread = unit_moments(self.sample.exponential)
        state[: self.count] -= mean * scales[PERSISTENT] * self.setup.intercept_shift
        lasting = spread * scales[PERSISTENT]
        tau = max(np.hypot(scales[EFFECT], lasting), LEAST_SPREAD * np.exp(state[self.count]))
        tail = np.log(tau), logit(np.clip(lasting / tau, *FRACTION_RANGE))
        state[self._tail] = tail[: self._tail.stop - self._tail.start]
        return state

    def _guesses(self) -> tuple[list[Array], Array]:
        """The ends of the likelihood's climbs, and least squares with both levels split."""
        point, scale = from_least_squares(self.effects, normal_estimates(self.effects)[0])
        law = self.effects.law
        scale[law, law] = LAW_STEP * np.eye(law.stop - law.start)
        split = self._state_near(point)
        fractions = [self.count + 1, *range(self._tail.start + 1, self._tail.stop)]
        split[fractions] = logit(FIRST_FRACTIONS[0])
        maximum = self._maximum()
        with np.errstate(all="ignore"):
            near = [self._state_near(each) for each in (maximum.point, *maximum.others)]
        # The prior keeps the posterior's peak off an edge, and the first climb must find it.
        states: list[Array] = []
        for state in [split, *near] if maximum.boundary else near:
            is_new = all(np.abs(state - other)[law].max() > DISTINCT for other in states)
            if is_new and np.isfinite(state).all():
                states.append(state)
        return states, scale
