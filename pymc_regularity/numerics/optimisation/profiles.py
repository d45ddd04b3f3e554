"""A likelihood in its first few parameters, with the others at their best, by Newton steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import rq

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.likelihoods.regression import NormalDensity
from pymc_regularity.numerics.optimisation.peaks import HALVINGS, Density

SETTLED = 1e-4  # standard errors; the last step is then taken unseen
POLISHED = 1e-9  # standard errors
NEAR = 0.3  # standard errors; within these, a step is trusted whatever rounding does to the height
SLOW = 0.3  # of the last step's length; a longer step asks for the curvature again
BESIDE = 0.02  # standard errors; a curvature that is a tenth off then errs by 2e-5
MOST_STEPS = 50
KEPT_SCALES = 10
LONGEST_MOVE = 1.0  # of any other parameter in one step; they are logs, or of about that size


class Best(NamedTuple):
    """A state whose other parameters are best for its first."""

    state: Array
    height: float
    gradient: Array  # in the first


class _Metric(NamedTuple):
    """Of a normal law: the first parameters' root, and the others' slopes and root given them."""

    first: Array
    slopes: Array
    others: Array

    @staticmethod
    def of(scale: Array, count: int) -> _Metric:
        lower = rq(scale[::-1], mode="r")[::-1, ::-1]
        first = lower[:count, :count]
        return _Metric(
            first, np.linalg.solve(first.T, lower[count:, :count].T).T, lower[count:, count:]
        )


def _shortened(move: Array) -> Array:
    return move / max(1.0, np.abs(move).max() / LONGEST_MOVE)


class Profiled:
    """An ``Objective`` in the first ``count`` entries of a state.

    ``scale_at`` gives a root of the inverse curvature of ``density``, which may be rough. Each
    search starts where the last ended, the first at ``start``. A curvature that was found within
    ``reach`` standard errors of a state serves there too.
    """

    def __init__(
        self,
        density: Density,
        scale_at: Callable[[Array], Array],
        start: Array,
        count: int,
        reach: float = 0.0,
    ) -> None:
        self.density = density
        self.scale_at = scale_at
        self.count = count
        self._state = start
        self.reach = reach
        self._scales: list[tuple[Array, Array]] = []  # each with the state that it was found at
        self._metric = self._metric_near(start)
        self._known: dict[bytes, Best] = {}
        self._polished: dict[bytes, Array] = {}
        self._normals: dict[bytes, NormalDensity] = {}

    def _metric_near(self, state: Array) -> _Metric:
        for centre, scale in reversed(self._scales):
            if np.linalg.norm(np.linalg.solve(scale, state - centre)) < self.reach:
                return _Metric.of(scale, self.count)
        self._scales = [*self._scales[-KEPT_SCALES:], (state, self.scale_at(state))]
        return _Metric.of(self._scales[-1][1], self.count)

    def _first_guess(self, x: Array) -> tuple[Array, float, Array]:
        """The others move as the metric says. Far away that can be worse than their staying."""
        move, others = x - self._state[: self.count], self._state[self.count :]
        guesses = [others + _shortened(self._metric.slopes @ move)]
        if np.linalg.norm(np.linalg.solve(self._metric.first, move)) > np.sqrt(len(x)):
            guesses.append(others)
        states = [np.append(x, guess) for guess in guesses]
        return max(((state, *self.density(state)) for state in states), key=lambda each: each[1])

    def _search(self, x: Array) -> Best:
        count, metric = self.count, self._metric
        state, height, gradient = self._first_guess(x)
        before = np.inf
        for _ in range(MOST_STEPS if np.isfinite(height) else 0):
            if np.linalg.norm(gradient[count:] @ metric.others) > SLOW * before:
                metric = _Metric.of(self.scale_at(state), count)
            pull = gradient[count:] @ metric.others
            step = np.append(np.zeros(count), _shortened(metric.others @ pull))
            before = float(np.linalg.norm(pull))
            if before < SETTLED:
                self._state, self._metric = state + step, metric
                slope = gradient[:count] + gradient[count:] @ metric.slopes
                return Best(state + step, height + before**2 / 2, slope)
            for fraction in 0.5 ** np.arange(HALVINGS):
                found = self.density(state + fraction * step)
                if found[0] > height - (before if before < NEAR else 0.0):
                    break
            else:
                break
            state, (height, gradient) = state + fraction * step, found
        return Best(state, height, gradient[:count])

    def best(self, x: Array) -> Best:
        """For these first parameters. It is searched for once."""
        if (key := x.tobytes()) not in self._known:
            try:
                with np.errstate(all="ignore"):
                    self._known[key] = self._search(x)
            except np.linalg.LinAlgError:  # so far out that no curvature can be found
                self._known[key] = Best(np.append(x, self._state[self.count :]), -np.inf, 0 * x)
        return self._known[key]

    def polished_state(self, x: Array) -> Array:
        """The best state to all the digits that are shown, wherever its search began."""
        if (key := x.tobytes()) not in self._polished:
            state, height, _ = self.best(x)
            self._polished[key] = self._polish(state) if np.isfinite(height) else state
        return self._polished[key]

    def _polish(self, state: Array) -> Array:
        """Newton steps for as long as they shrink. The height is too flat here to judge them."""
        count, others = self.count, self._metric_near(state).others
        before = NEAR
        for _ in range(MOST_STEPS):
            pull = self.density(state)[1][count:] @ others
            if not (length := float(np.linalg.norm(pull))) < before:
                break
            state, before = state + np.append(np.zeros(count), others @ pull), length
            if length < POLISHED:
                break
        return state

    def log_likelihood(self, x: Array) -> float:
        """Right beside the point that was last linearized, its normal density gives the height."""
        for key, normal in self._normals.items():
            centre = self._known[key].state[: self.count]
            is_beside = np.linalg.norm(normal.design[:, 0] @ (x - centre)) < BESIDE
            if is_beside and x.tobytes() not in self._known:
                gain = normal.log_likelihood(x) - normal.log_likelihood(centre)
                return self._known[key].height + gain
        return self.best(x).height

    def linearize(self, x: Array) -> NormalDensity:
        if (key := x.tobytes()) not in self._normals:
            state, _, gradient = self.best(x)
            self._state, self._metric = state, self._metric_near(state)
            root = self._metric.first
            self._normals = {key: NormalDensity.around(x + root @ (gradient @ root), root)}
        return self._normals[key]

    def parameters_at(self, x: Array) -> dict[str, float]:
        return {}
