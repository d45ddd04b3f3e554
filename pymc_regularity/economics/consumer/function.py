"""The variables and the coefficients of an almost ideal system."""

from __future__ import annotations

from functools import cached_property
from types import ModuleType

import numpy as np

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.function import Function
from pymc_regularity.economics.common.measures import Total
from pymc_regularity.economics.consumer.demands import BaseDemands, IndirectUtility
from pymc_regularity.economics.consumer.demands import DemandElasticityKind as DemandElasticityKind
from pymc_regularity.economics.consumer.kernels import Model
from pymc_regularity.economics.consumer.proofs import to_points


class DemandFunction(IndirectUtility):
    """A function whose demands the almost ideal system's kernels compute.

    ``theta = to_theta @ [1, *beta]`` is the kernels' coefficient vector, whatever restrictions the
    free coefficients ``beta`` are under.
    """

    kernel_model: Model
    to_theta: Array
    to_all_goods: dict[str, Array]  # from [1, *theta] to each parameter, on the last axis

    def thetas(self, betas: Array) -> Array:
        """The kernels' coefficient vectors, from the free coefficients on the last axis."""
        return self.to_theta[:, 0] + betas @ self.to_theta[:, 1:].T

    def points(self, z: Array) -> Array:
        """The kernels' points: log relative prices and expenditure, then the shifters."""
        return to_points(self.kernel_model.goods, np.ascontiguousarray(z, dtype=float))

    def demands_at(
        self, betas: Array | Graph, z: Array | Graph, library: ModuleType = np
    ) -> Demands:
        """What it yields at the points ``z``. ``library`` is NumPy, or PyTensor for graphs."""
        return Demands(self, betas, z, library)


def require_demand(function: Function) -> DemandFunction:
    """``function``, typed as the ``DemandFunction`` that it is known to be."""
    assert isinstance(function, DemandFunction)
    return function


class Demands(BaseDemands):
    """What the system yields at points, for all the goods: as arrays, or as graphs.

    The last axes are the point and then the goods. The formulas are those of ``kernels``, with
    ``mu = beta + 2 lambda c`` for the shares' slopes in log expenditure. ``effects`` are added
    to the shares, outside the price index.
    """

    def __init__(
        self,
        function: DemandFunction,
        betas: Array | Graph,
        z: Array | Graph,
        library: ModuleType = np,
        effects: Array | float = 0.0,
    ) -> None:
        self._library = library
        thetas = function.thetas(betas)
        alpha, beta, self._gamma, lambdas, delta = (
            matrix[..., 0]
            + library.tensordot(
                thetas, matrix[..., 1:], axes=[[thetas.ndim - 1], [matrix.ndim - 1]]
            )
            for matrix in function.to_all_goods.values()
        )
        goods = function.kernel_model.goods + 1
        self._identity = np.eye(goods)
        self._beta = beta[..., None, :]
        self._lambdas = lambdas[..., None, :]
        self._prices = z[:, :goods]
        self.expenditure = z[:, goods]
        logs = library.log(self._prices)
        intercepts = alpha[..., None, :]
        if function.kernel_model.shifters:
            intercepts = intercepts + z[:, goods + 1 :] @ delta
        price_effects = logs @ self._gamma
        self._index_slopes = intercepts + price_effects + effects
        self._log_index = function.kernel_model.alpha0 + (
            (intercepts + price_effects / 2) * logs
        ).sum(axis=-1)
        self._deflator = library.exp((self._beta * logs).sum(axis=-1))
        self._lambda_index = (self._lambdas * logs).sum(axis=-1)
        self._real = library.log(self.expenditure) - self._log_index
        self._deflated = self._real / self._deflator

    @cached_property
    def shares(self) -> Array:
        """Each good's share of expenditure."""
        engel = self._beta + self._lambdas * self._deflated[..., None]
        return self._index_slopes + engel * self._real[..., None]

    @cached_property
    def engel_slopes(self) -> Array:
        """``mu``: each share's slope in log expenditure."""
        return self._beta + 2 * self._lambdas * self._deflated[..., None]

    @cached_property
    def slutsky(self) -> Array:
        """``K``: the Slutsky matrix, times both prices and over expenditure."""
        w = self.shares
        square = (self._real * self._deflated)[..., None, None]
        return (
            self._gamma[..., None, :, :]
            + self.engel_slopes[..., :, None] * (w - self._index_slopes)[..., None, :]
            - square * self._lambdas[..., :, None] * self._beta[..., None, :]
            + w[..., :, None] * (w[..., None, :] - self._identity)
        )

    def summed_price_slopes(self, total: Total, scales: Array) -> Array:
        """Sums over the points of ``scales_i d w_i / d log p_j``; for arrays alone.

        The slope is ``gamma_ij - mu_i a_j - lambda_i beta_j r c``, with ``a`` the slopes of the
        price index. Each term is a product, so no point needs a matrix of its own.
        """
        square = (self._real * self._deflated)[..., None]
        return (
            total(scales[None])[..., None] * self._gamma[:, None]
            - total.outer(scales * self.engel_slopes, self._index_slopes)
            - (total(scales * square) * self._lambdas)[..., None] * self._beta[..., None, :]
        )

    @property
    def utility(self) -> Array:
        """The log of indirect utility: ``1 / (1 / c + lambda'l)``."""
        return self._deflated / (1 + self._lambda_index * self._deflated)

    def expenditure_for(self, utility: Array) -> Array:
        """The least spending that reaches a utility at these prices."""
        real = self._deflator * utility / (1 - self._lambda_index * utility)
        return self._library.exp(self._log_index + real)
