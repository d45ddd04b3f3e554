"""Metropolis moves for what a chain's own moves cannot reach: other peaks, and heavy tails."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.special import logsumexp

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains.adaptation import refined_scale
from pymc_regularity.numerics.chains.chain import Problem, Statistics
from pymc_regularity.numerics.optimisation.survey import Place, is_straight_path

JUMPS = "jumps"  # the statistic: accepted proposals with no straight way back
FREEDOM = 10.0  # of the proposals' Student t, whose tails must not be lighter than a peak's
TRIES = 5  # proposals after each draw
FEWEST_TO_LEARN = 40  # tuning draws
STRETCH = 1.5  # the standard deviation of a stretch's logarithm
STRETCHED_AT_ONCE = 4  # variables that get a move of their own after each draw


class Stepper(Protocol):
    """A ``Chain``, or one with further moves."""

    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        """The next draw after ``x``, and its statistics."""
        ...


class _Mixture:
    """Student t densities, in equal parts."""

    def __init__(self, parts: Sequence[tuple[Array, Array]]) -> None:
        self.centres, self.scales = map(np.array, zip(*parts, strict=True))
        self.whiten = np.linalg.inv(self.scales)
        self.log_volumes = np.linalg.slogdet(self.scales)[1]

    def log_densities(self, x: Array) -> Array:
        """Of each part, up to one constant."""
        squares = (np.einsum("pij,pj->pi", self.whiten, x - self.centres) ** 2).sum(axis=1)
        return -self.log_volumes - (FREEDOM + len(x)) / 2 * np.log1p(squares / FREEDOM)

    def draw(self, rng: np.random.Generator) -> Array:
        part = rng.integers(len(self.centres))
        noise = rng.standard_normal(self.centres.shape[1]) / np.sqrt(
            rng.chisquare(FREEDOM) / FREEDOM
        )
        return self.centres[part] + self.scales[part] @ noise


class JumpingChain:
    """One chain for each place where the mass lies, and independent proposals between them.

    In tuning each chain learns its own place. Afterwards the state belongs to the place whose
    density is highest there. That place's chain moves it, and a move into another's part is
    rejected, which keeps a reversible chain exact. Then come the proposals (Tierney 1994).
    """

    def __init__(
        self, problem: Problem, places: Sequence[Place], chains: Sequence[Stepper], home: int
    ) -> None:
        self.density, self.domain, *_ = problem
        self.places = places
        self.chains = chains
        self.home = home  # the chain whose tuning draws are shown
        self._visited = [[place.point] for place in places]
        self._mixture: _Mixture | None = None

    def _tune(self, x: Array, rng: np.random.Generator) -> tuple[Array, Statistics]:
        self._visited[self.home][-1] = x
        draws = [c.step(v[-1], rng, True) for c, v in zip(self.chains, self._visited, strict=True)]
        for visited, (draw, _) in zip(self._visited, draws, strict=True):
            visited.append(draw)
        return draws[self.home]

    def _proposals(self) -> _Mixture:
        """What each chain found, and then the search's own guesses, in case a chain strayed."""
        guesses = [(place.centre, place.scale) for place in self.places]
        if len(self._visited[0]) < FEWEST_TO_LEARN:
            return _Mixture(guesses)
        settled = (np.array(visited[len(visited) // 4 :]) for visited in self._visited)
        pairs = zip(settled, self.places, strict=True)
        return _Mixture([(x.mean(axis=0), refined_scale(x, p.scale)) for x, p in pairs] + guesses)

    def _jump(self, x: Array, mixture: _Mixture, rng: np.random.Generator) -> tuple[Array, int]:
        def log_weight(point: Array) -> float:
            return self.density(point)[0] - float(logsumexp(mixture.log_densities(point)))

        weight = log_weight(x)
        crossings = 0
        for _ in range(TRIES):
            y = mixture.draw(rng)
            proposed = log_weight(y)
            if -rng.exponential() < proposed - weight and self.domain.contains(y):
                crossings = crossings or not is_straight_path(self.density, self.domain, x, y)
                x, weight = y, proposed
        return x, int(crossings)

    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        """The next draw after ``x``, and its statistics."""
        if tuning:
            return self._tune(x, rng)
        mixture = self._mixture = self._mixture or self._proposals()

        def owner(point: Array) -> int:
            return int(mixture.log_densities(point)[: len(self.chains)].argmax())

        y, statistics = self.chains[owner(x)].step(x, rng, False)
        with np.errstate(all="ignore"):
            x, crossings = self._jump(y if owner(y) == owner(x) else x, mixture, rng)
        return x, statistics | {JUMPS: crossings}


class StretchingChain:
    """A chain, with moves that multiply the distance of some variables from a centre.

    In a polynomial tail the gradient fades, so trajectories wander. A stretch by ``exp(s)`` of
    ``k`` variables crosses such a tail in a few moves, and has the Jacobian ``exp(k s)``.
    """

    def __init__(self, problem: Problem, heavy: Sequence[int], chain: Stepper) -> None:
        self.density, self.domain, start, _ = problem
        self.centre = start.point
        self.heavy = np.array(heavy)
        self.chain = chain

    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        """The next draw after ``x``, and its statistics."""
        x, statistics = self.chain.step(x, rng, tuning)
        if tuning:  # a draw from far in a tail would spoil the metric
            return x, statistics
        height = self.density(x)[0]
        # All together too, for walls that let none go far alone
        for chosen in [*rng.permutation(self.heavy)[:STRETCHED_AT_ONCE, None], self.heavy]:
            s = STRETCH * rng.standard_normal()
            y = x.copy()
            y[chosen] += np.expm1(s) * (x - self.centre)[chosen]
            reached = self.density(y)[0]
            if -rng.exponential() < reached - height + s * len(chosen) and self.domain.contains(y):
                x, height = y, reached
        return x, statistics
