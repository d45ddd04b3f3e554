"""An EASI system's shares at given utility, which are linear in the coefficients.

The notation is that of ``parameters``, with ``l`` the log prices less the last one.
"""

from __future__ import annotations

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.consumer.easi.function import EasiFunction
from pymc_regularity.economics.consumer.easi.parameters import centring, multipliers, positions


class Design:
    """At the points ``z``, the shares are ``columns(y) @ weights @ [1, *beta]``.

    The columns are the curves' multipliers, and then each matrix's times ``l``. Here ``y`` is
    measured from ``center``, and ``to_theta`` gives the coefficients that go with that.
    """

    def __init__(self, function: EasiFunction, z: Array) -> None:
        self.sizes = sizes = function.sizes
        logs, budgets, self.shifters = function.split(z)
        self.prices = logs[:, :-1] - logs[:, -1:]
        deflated = budgets - logs.mean(axis=1)
        self.center = float(deflated.mean())
        self.starts = deflated - self.center
        self.budgets = budgets - logs[:, -1] - self.center
        self.to_theta = centring(sizes, self.center) @ function.to_theta
        curves, matrices = positions(sizes)
        self.positions = np.vstack([curves, *matrices])  # in theta: column, good
        # Log cost is y + l'(columns * halved) mixes, beside the last log price.
        self.halved = np.where(np.arange(len(self.positions)) < sizes.curves, 1.0, 0.5)

    @property
    def weights(self) -> Array:
        """Column, good, 1 + coefficient."""
        return self.to_theta[self.positions]

    def mixes(self, beta: Array) -> Array:
        """``weights`` at these coefficients: column, good."""
        return (self.to_theta[:, 0] + self.to_theta[:, 1:] @ beta)[self.positions]

    def columns(self, y: Array, derivative: int = 0) -> Array:
        """Or their derivatives in ``y``: row, column."""
        powers = [np.ones_like(y)]
        for _ in range(self.sizes.order):
            powers.append(powers[-1] * y)
        for _ in range(derivative):
            powers = [np.zeros_like(y), *(r * lower for r, lower in enumerate(powers[:-1], 1))]
        curves, matrices = multipliers(self.sizes, powers, list(self.shifters.T))
        return np.vstack([*curves, *(each * self.prices.T for each in matrices)]).T

    def of_prices(self, columns: Array) -> Array:
        """With the curves' columns zeroed and the rest halved: those of ``Gamma l / 2``."""
        return columns * (1 - self.halved)

    def pull_back(self, in_mixes: Array) -> Array:
        """A gradient in ``mixes``, as one in the coefficients."""
        in_theta = np.bincount(self.positions.ravel(), in_mixes.ravel())
        return np.asarray(in_theta @ self.to_theta[:, 1:])

    def by_row(self, columns: Array) -> Array:
        """The gradient of each row's ``columns @ mixes @ l`` in the coefficients."""
        in_theta = np.zeros((self.sizes.length, len(columns)))
        for at, column in zip(self.positions, columns.T, strict=True):
            in_theta[at] += column * self.prices.T
        return np.asarray(in_theta.T @ self.to_theta[:, 1:])
