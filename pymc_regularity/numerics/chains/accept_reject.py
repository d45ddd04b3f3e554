"""Terrell's method: unrestricted draws, with the irregular ones dropped."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymc_regularity.base.arrays import Array
from pymc_regularity.base.errors import InfeasibleError
from pymc_regularity.numerics.chains.chain import Chain, Statistics
from pymc_regularity.numerics.chains.reflection import ReflectingChain
from pymc_regularity.numerics.likelihoods.regression import Regression, gibbs_sweeps
from pymc_regularity.numerics.optimisation.densities import Density, Start
from pymc_regularity.numerics.walls.domain import Domain


class AcceptRejectChain(Chain):
    """A chain's visits to a set are a chain for the density truncated to that set."""

    def __init__(
        self, density: Density, domain: Domain, start: Start, conditional: bool, max_tries: int
    ) -> None:
        super().__init__(density, domain, start._replace(walls=[]), conditional)
        self.max_tries = max_tries
        self._free = ReflectingChain(density, Domain(), start._replace(walls=[]), conditional)
        self._sweeps: Iterator[Array] | None = None

    def _gibbs(self, regression: Regression, x: Array, rng: np.random.Generator) -> Iterator[Array]:
        whitened, u = (
            regression.substitute(self.center, self.scale),
            self.whiten @ (x - self.center),
        )
        arguments = whitened.design.reshape(-1, len(u)), whitened.response, whitened.rows
        while True:
            draws = gibbs_sweeps(*arguments, u, 500, rng)
            u = draws[-1].copy()
            yield from self.center + draws @ self.scale.T

    def _unrestricted(self, x: Array, rng: np.random.Generator, tuning: bool) -> Array:
        if not isinstance(self.density, Regression):  # no conditional draws in closed form
            return self._free.step(x, rng, tuning)[0]
        self._sweeps = self._sweeps or self._gibbs(self.density, x, rng)
        return next(self._sweeps)

    def step(self, x: Array, rng: np.random.Generator, tuning: bool) -> tuple[Array, Statistics]:
        for tries in range(1, self.max_tries + 1):
            x = self._unrestricted(x, rng, tuning)
            if self.domain.contains(x):
                return x, {"acceptance": 1 / tries, "irregular": tries - 1}
        failing = [cut.name for cut in self.domain.cuts(x)]
        failing += [c.name for c in self.domain.curved if not np.all(c.margins(x[None]) >= 0)]
        raise InfeasibleError(
            f"Gibbs accept-reject gave up: none of {self.max_tries:,} unrestricted draws in a row "
            f"was regular (the last broke {', '.join(dict.fromkeys(failing))}). The unrestricted "
            "posterior has almost no mass on the regular set. Use the default sampler "
            "(sampler='auto'), which stays inside it."
        )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_sweeps": None}
