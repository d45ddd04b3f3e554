"""An EASI system's cost function, and the demands that it yields at nominal budgets.

In the notation of ``parameters``, over all the goods and with errors ``e``:

    log cost = y + l'(h + e + Gamma l / 2)
    w        = h + e + Gamma l

``y`` is the log of the spending that gives the same utility at the base prices.
"""

from __future__ import annotations

from functools import cached_property
from types import ModuleType

import numpy as np

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.function import Function
from pymc_regularity.economics.common.measures import Total
from pymc_regularity.economics.consumer.demands import BaseDemands, IndirectUtility
from pymc_regularity.economics.consumer.easi.parameters import Sizes, multipliers, of_all_goods
from pymc_regularity.economics.consumer.easi.utility import (
    rising_root,
    slope_at,
    symbolic_root,
    value_at,
)


class EasiFunction(IndirectUtility):
    """``theta = to_theta @ [1, *beta]``, whatever restrictions the free coefficients are under."""

    sizes: Sizes
    to_theta: Array
    log_base: Array

    def thetas(self, betas: Array) -> Array:
        """From the free coefficients on the last axis."""
        return self.to_theta[:, 0] + betas @ self.to_theta[:, 1:].T

    def split(self, z: Array, library: ModuleType = np) -> tuple[Array, Array, Array]:
        """Points as log prices over the base, log expenditure and shifters."""
        goods = self.sizes.goods + 1
        logs = library.log(z[:, :goods]) - self.log_base
        return logs, library.log(z[:, goods]), z[:, goods + 1 :]

    def demands_at(
        self, betas: Array | Graph, z: Array | Graph, library: ModuleType = np
    ) -> EasiDemands:
        """What it yields at the points ``z``. ``library`` is NumPy, or PyTensor for graphs."""
        return EasiDemands(self, betas, z, library)


def require_easi(function: Function) -> EasiFunction:
    """``function``, typed as the ``EasiFunction`` that it is known to be."""
    assert isinstance(function, EasiFunction)
    return function


class EasiDemands(BaseDemands):
    """At the utility that each point's budget buys; NaN where cost rises through no such level.

    ``effects`` are errors of all the goods, so they are in the cost function too.
    """

    def __init__(
        self,
        function: EasiFunction,
        betas: Array | Graph,
        z: Array | Graph,
        library: ModuleType = np,
        effects: Array | float = 0.0,
    ) -> None:
        self._arguments = function, betas, z, library
        self._library = library
        self._sizes = sizes = function.sizes
        curves, self._matrices = of_all_goods(sizes, function.thetas(betas), library)
        self._prices = z[:, : sizes.goods + 1]
        self.expenditure = z[:, sizes.goods + 1]
        self._logs, self._log_budget, shifters = function.split(z, library)
        self._shifters = [shifters[:, k] for k in range(sizes.shifters)]
        first = sizes.order + 1
        engel = [curves[..., power : power + 1, :] for power in range(first)]
        engel[0] = engel[0] + effects
        if sizes.shifters:
            engel[0] = engel[0] + shifters @ curves[..., first : first + sizes.shifters, :]
        if sizes.shifters_by_utility:
            engel[1] = engel[1] + shifters @ curves[..., first + sizes.shifters :, :]
        of_prices = [self._times_prices(k) for k in range(1 + sizes.prices_by_utility)]
        for k in range(sizes.prices_by_shifters):
            of_prices[0] += shifters[:, k : k + 1] * self._times_prices(len(of_prices) + k)
        # Polynomials in y: of the shares, and of those halfway to the base, which deflate cost
        self._share_polynomial, halfway = list(engel), list(engel)
        for power, term in enumerate(of_prices):
            self._share_polynomial[power] = engel[power] + term
            halfway[power] = engel[power] + term / 2
        self._cost_polynomial = [(term * self._logs).sum(axis=-1) for term in halfway]
        self._cost_polynomial[1] = self._cost_polynomial[1] + 1

    def _times_prices(self, matrix: int) -> Array:
        return self._logs @ self._matrices[..., matrix, :, :]

    def with_effects(self, effects: Array) -> tuple[BaseDemands, Array]:
        """The entity's own system, whose effects move its utility too; and its shares."""
        own = EasiDemands(*self._arguments, effects)
        return own, own.shares

    @cached_property
    def utility(self) -> Array:
        """``y``: log real expenditure."""
        constant, *others = self._cost_polynomial
        gap = [constant - self._log_budget, *others]
        starts = self._log_budget - self._logs.mean(axis=-1)
        if self._library is not np:
            return symbolic_root(gap, starts)
        return rising_root(gap, starts, np.ptp(self._logs, axis=-1))

    def expenditure_for(self, utility: Array) -> Array:
        """The least spending that reaches a utility at these prices."""
        return self._library.exp(value_at(self._cost_polynomial, utility))

    @cached_property
    def cost_slope(self) -> Array:
        """``d log cost / d y``, which is positive wherever utility is defined."""
        return slope_at(self._cost_polynomial, self.utility) + 0 * self.utility

    def shares_for(self, utility: Array) -> Array:
        """The compensated shares: those at these prices and a given utility."""
        return value_at(self._share_polynomial, utility[..., None])

    @cached_property
    def shares(self) -> Array:
        """Each good's share of expenditure."""
        return self.shares_for(self.utility)

    @cached_property
    def engel_slopes(self) -> Array:
        """``mu``: each share's slope in ``y``, over that of log cost."""
        in_utility = slope_at(self._share_polynomial, self.utility[..., None])
        return in_utility / self.cost_slope[..., None]

    @property
    def _of_matrices(self) -> list[Array]:
        powers = [self._library.ones_like(self.utility), self.utility]
        return multipliers(self._sizes, powers, self._shifters)[1]

    @cached_property
    def slutsky(self) -> Array:
        """``K = Gamma + w w' - diag(w)``."""
        w = self.shares
        matrix = w[..., :, None] * (w[..., None, :] - np.eye(self._sizes.goods + 1))
        for k, multiplier in enumerate(self._of_matrices):
            matrix += multiplier[..., None, None] * self._matrices[..., k : k + 1, :, :]
        return matrix

    def summed_price_slopes(self, total: Total, scales: Array) -> Array:
        """Sums over the points of ``scales_i (Gamma_ij - mu_i w_j)``; for arrays alone."""
        slopes = -total.outer(scales * self.engel_slopes, self.shares)
        for k, multiplier in enumerate(self._of_matrices):
            slopes += total(scales * multiplier[..., None])[..., None] * self._matrices[:, k, None]
        return slopes
