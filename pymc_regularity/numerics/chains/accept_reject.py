"""Terrell's (1996) method: unrestricted draws, with the irregular ones dropped."""

from __future__ import annotations

import numpy as np

from pymc_regularity.base.errors import InfeasibleError
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains.chain import Chain, Problem, Statistics
from pymc_regularity.numerics.chains.reflection import ReflectingChain
from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.linear.compiling import kernel
from pymc_regularity.numerics.linear.products import multiply
from pymc_regularity.numerics.linear.symmetric import invert_positive
from pymc_regularity.numerics.walls.working_set import WorkingSet

SWEEPS_AT_ONCE = 500


@kernel
def _gibbs_sweeps(
    design: Array, response: Array, rows: float, x: Array, count: int, rng: np.random.Generator
) -> Array:
    """Draws from a regression's posterior. ``design`` has one row for each row and equation.

    Given the coefficients, the error precision ``P`` is Wishart with scale ``(E'E) ** -1``, drawn
    by Bartlett's factor. Given ``P``, the coefficients are normal, with precision
    ``sum_ab P_ab X_a' X_b`` and that times their mean equal to ``sum_ab P_ab X_a' y_b``.
    """
    equations = response.shape[1]
    k = len(x)
    crossed = np.zeros((equations, equations, k, k))
    pulls = np.zeros((equations, equations, k))
    for row in range(len(response)):
        for a in range(equations):
            for b in range(equations):
                for i in range(k):
                    entry = design[row * equations + a, i]
                    pulls[a, b, i] += entry * response[row, b]
                    for j in range(k):
                        crossed[a, b, i, j] += entry * design[row * equations + b, j]
    draws = np.empty((count, k))
    fitted = np.empty(response.size)
    for draw in range(count):
        multiply(design, x, fitted)
        errors = response - fitted.reshape(response.shape)
        inverse = errors.T @ errors
        invert_positive(inverse)
        bartlett = np.zeros((equations, equations))
        for a in range(equations):
            bartlett[a, a] = np.sqrt(rng.chisquare(rows - a))
            for b in range(a):
                bartlett[a, b] = rng.standard_normal()
        root = np.linalg.cholesky(inverse) @ bartlett
        precision = (root @ root.T).ravel()
        # With the coefficients' precision L L', the draw is L' \ (L \ pull + standard normals).
        factor = np.linalg.cholesky((precision @ crossed.reshape(-1, k * k)).reshape(k, k))
        x = precision @ pulls.reshape(-1, k)
        for i in range(k):
            for j in range(i):
                x[i] -= factor[i, j] * x[j]
            x[i] /= factor[i, i]
        for i in range(k - 1, -1, -1):
            x[i] += rng.standard_normal()
            for j in range(i + 1, k):
                x[i] -= factor[j, i] * x[j]
            x[i] /= factor[i, i]
        for i in range(k):
            draws[draw, i] = x[i]
    return draws


class AcceptRejectChain(Chain):
    """Runs a chain for the unrestricted density, and keeps its visits to the domain.

    Those visits are a Markov chain for the density truncated to the domain.
    """

    def __init__(self, problem: Problem, max_tries: int) -> None:
        super().__init__(problem)
        self.max_tries = max_tries
        self._free = ReflectingChain(problem.without_walls())
        self._sweeps: list[Array] = []

    def _unrestricted(self, x: Array, rng: np.random.Generator, tuning: bool) -> Array:
        if not isinstance(self.density, Regression):  # no conditional draws in closed form
            return self._free.step(x, rng, tuning)[0]
        if not self._sweeps and self.density.known_variance:
            mean, root = self.density.least_squares(np.eye(1))
            self._sweeps = list(mean + rng.standard_normal((SWEEPS_AT_ONCE, len(x))) @ root.T)
        if not self._sweeps:
            whitened = self.density.substitute(self.center, self.scale)
            design = whitened.design.reshape(-1, self.dimensions)
            u = self.whiten @ (x - self.center)
            rows = float(whitened.rows)
            draws = _gibbs_sweeps(design, whitened.response, rows, u, SWEEPS_AT_ONCE, rng)
            self._sweeps = list(self.center + draws[::-1] @ self.scale.T)
        return self._sweeps.pop()

    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        """The next unrestricted draw that is regular. Raises if ``max_tries`` bring none."""
        for tries in range(1, self.max_tries + 1):
            x = self._unrestricted(x, rng, tuning)
            if self.domain.contains(x):
                return x, {"acceptance": 1 / tries, "irregular": tries - 1}
        failing = WorkingSet(self.domain)
        failing.learn(x)
        names = dict.fromkeys(cut.name for cut in failing.linearized(x, self.scale))
        raise InfeasibleError(
            f"Gibbs accept-reject gave up: none of {self.max_tries:,} unrestricted draws in a row "
            f"was regular (the last broke {', '.join(names)}). The unrestricted posterior has "
            "almost no mass on the regular set. Use the default sampler (sampler='auto'), which "
            "stays inside it."
        )
