"""A Gibbs sampler around a reflecting chain, for coefficients that are easy given latent data."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy.linalg import eigvalsh

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains.chain import Statistics
from pymc_regularity.numerics.chains.reflection import ReflectingChain
from pymc_regularity.numerics.linear.threads import one_blas_thread
from pymc_regularity.numerics.optimisation.peaks import Density

CORRELATION = 0.6  # between stored draws, at most: each is then worth a quarter of a free one
MOST_SWEEPS = 60
UNTUNED_SWEEPS = 4  # if tuning was too short to tell
SWEEPS_PER_DIMENSION = 4  # of tuning, that do tell


class Completion(Protocol):
    """The part of a sweep that has no walls. A state is the coefficients, and then the *rest*."""

    def redraw(self, state: Array, rng: np.random.Generator) -> Density:
        """Draw the latent data. Gives the coefficients' density, with the rest integrated out."""

    def draw_rest(self, beta: Array, rng: np.random.Generator) -> Array:
        """Given the coefficients, and the latest latent data."""


def slowest_mix(states: Array) -> float:
    """The largest lag-one correlation of any linear mix of a reversible chain's entries."""
    centred = (states - states.mean(axis=0)) / (states.std(axis=0) + 1e-300)
    lagged, spread = centred[1:].T @ centred[:-1], centred.T @ centred
    return float(eigvalsh((lagged + lagged.T) / 2, spread + 1e-9 * np.eye(len(spread)))[-1])


class AugmentedChain:
    """Each sweep draws the latent data, moves the coefficients, and draws the rest.

    The more that the latent data hide, the slower it mixes. So tuning finds how many sweeps make
    one stored draw. ``inner`` is for a conditional problem in the coefficients alone.
    """

    def __init__(self, inner: ReflectingChain, completion: Completion) -> None:
        self.inner = inner
        self.completion = completion
        self.sweeps: int | None = None
        self._history: list[Array] = []

    def _sweep(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        self.inner.set_density(self.completion.redraw(x, rng))
        beta, statistics = self.inner.step(x[: self.inner.dimensions], rng, tuning)
        return np.append(beta, self.completion.draw_rest(beta, rng)), statistics

    def _sweeps_needed(self, dimensions: int) -> int:
        settled = np.array(self._history[len(self._history) // 5 :])
        if len(settled) < SWEEPS_PER_DIMENSION * dimensions:
            return UNTUNED_SWEEPS
        slowest = np.clip(slowest_mix(settled), CORRELATION, 1 - 1e-9)
        return int(min(MOST_SWEEPS, round(np.log(CORRELATION) / np.log(slowest))))

    @one_blas_thread()
    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        """The next state, and the statistics of its last sweep."""
        if not tuning and self.sweeps is None:
            self.sweeps = self._sweeps_needed(len(x))
        diverging = False
        for _ in range(self.sweeps or 1):
            x, statistics = self._sweep(x, rng, tuning)
            diverging |= bool(statistics["diverging"])
        self._history += [x] if tuning else []
        return x, statistics | {"diverging": diverging}
