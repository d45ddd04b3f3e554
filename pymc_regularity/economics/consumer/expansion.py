"""An almost ideal system's shares as mixes of a few columns of the data.

The notation is that of ``kernels``. Real expenditure is ``r = Z c``, where the columns ``Z`` are
``(1, l, s, log x, l_i l_j, s_k l_i)`` and ``c`` is affine in ``theta``. So the shares are

    w = Z (A + c beta') + q lambda'

with ``A`` linear in ``theta``. Their derivative in ``theta`` needs ``Z`` alone, and for the last
term ``dq = 2 r exp(-beta'l) Z dc - q l' dbeta``. The Jacobian itself has many times the columns.
"""

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Expansion
from pymc_regularity.economics.consumer import kernels
from pymc_regularity.economics.consumer.function import DemandFunction
from pymc_regularity.numerics.linear.stacks import diagonal_entries


class ShareExpansion(Expansion):
    """Of the shares at the kernels' ``points``. The quadratic system's ``q`` is not in it."""

    def __init__(self, function: DemandFunction, points: Array) -> None:
        self._function = function
        self._model = model = function.kernel_model
        m = model.goods
        self._prices, shifters = points[:, :m], points[:, m + 1 :]
        first, second = np.tril_indices(m)
        self.columns = np.column_stack(
            [
                np.ones(len(points)),
                self._prices,
                shifters,
                points[:, m],
                self._prices[:, first] * self._prices[:, second],
                (shifters[:, :, None] * self._prices[:, None]).reshape(len(points), -1),
            ]
        )
        # All that is affine in theta is kept by its weights on [1, *beta], on the last axis.
        at = kernels.parameters_in(model, np.arange(len(function.to_theta), dtype=float))
        alpha, self._beta, gamma, self._lambdas, delta = (
            function.to_theta[part.astype(int)] for part in at
        )
        count = alpha.shape[1]
        entries = np.empty((m, m), dtype=int)
        entries[first, second] = entries[second, first] = np.arange(len(first))
        self._direct = np.vstack([alpha[None], gamma[entries], delta.reshape(-1, m, count)])  # A
        halved = gamma.copy()
        halved[diagonal_entries(m)] /= 2
        one = np.eye(1, count)
        no_shifters = np.zeros((model.shifters, count))
        self._real = np.vstack([-model.alpha0 * one, -alpha, no_shifters, one, -halved, -delta])

    def mixes(self, x: Array) -> Array:
        """``A + c beta'``."""
        padded = np.append(1.0, x)
        mixes = np.outer(self._real @ padded, self._beta @ padded)
        mixes[: len(self._direct)] += self._direct @ padded
        return mixes

    def weights(self, x: Array) -> Array:
        """By the product rule, whose two terms each give ``c beta'`` at ``x``."""
        padded = np.append(1.0, x)
        real, beta = self._real @ padded, self._beta @ padded
        weights = self._real[:, None] * beta[:, None]
        moving = np.flatnonzero(self._beta.any(axis=0))
        weights[:, :, moving] += real[:, None, None] * self._beta[:, moving]
        weights[:, :, 0] -= np.outer(real, beta)
        weights[: len(self._direct)] += self._direct
        return weights

    def quadratic_tangent(self, x: Array) -> tuple[Array, Array]:
        """Features and weights that give ``q lambda'`` to first order around ``x``."""
        padded = np.append(1.0, x)
        real = self.columns @ (self._real @ padded)
        deflated = real * np.exp(-self._prices @ (self._beta @ padded))
        square = (real * deflated)[:, None]
        moving = self._real[:, 1:].any(axis=1)
        features = [square, square * self._prices, deflated[:, None] * self.columns[:, moving]]
        changes = np.vstack([-self._beta, 2 * self._real[moving]])  # of q, from its value at x
        changes[:, 0] -= changes @ padded
        through_q = changes[:, None] * (self._lambdas @ padded)[:, None]
        return np.hstack(features), np.vstack([self._lambdas[None], through_q])
