"""How an EASI system's coefficients are laid out.

With ``l`` the log prices, ``z`` the shifters and ``y`` utility, the shares are ``h + Gamma l``:

    h     = sum_r b_r y ** r + C z + D z y
    Gamma = A_0 + B y + sum_k A_k z_k

The vector ``theta`` holds the *curves* ``b_0 ... b_R, C, D``, each with an entry for all goods but
the last. Then come the *matrices* ``A_0, B, A_k`` of those goods, packed.
"""

from __future__ import annotations

from math import comb
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.numerics.linear.stacks import unpack

Factor: TypeAlias = Any  # anything that multiplies: an array, a graph or a polynomial


class Sizes(NamedTuple):
    """How many terms of each kind there are. An interaction that is left out has none."""

    goods: int  # all but the last
    order: int
    shifters: int
    shifters_by_utility: int  # D
    prices_by_utility: int  # B
    prices_by_shifters: int  # A_k

    @property
    def curves(self) -> int:
        """The number of curves."""
        return self.order + 1 + self.shifters + self.shifters_by_utility

    @property
    def matrices(self) -> int:
        """The number of matrices."""
        return 1 + self.prices_by_utility + self.prices_by_shifters

    @property
    def length(self) -> int:
        """That of ``theta``."""
        return self.curves * self.goods + self.matrices * self.goods * (self.goods + 1) // 2


def positions(sizes: Sizes) -> tuple[Array, Array]:
    """Where the curves lie in ``theta``, by curve and good; and the matrices, in full."""
    curves, matrices = np.split(np.arange(sizes.length), [sizes.curves * sizes.goods])
    return curves.reshape(sizes.curves, -1), unpack(matrices.reshape(sizes.matrices, -1))


def of_all_goods(
    sizes: Sizes, thetas: Array | Graph, library: ModuleType = np, one: Array | float = 1.0
) -> tuple[Array, Array]:
    """The curves and the matrices, with the last good's entries from adding-up.

    The ``b_0`` sum to ``one``, and all else to zero.
    """
    curves, matrices = (library.take(thetas, at, axis=thetas.ndim - 1) for at in positions(sizes))
    complete = np.hstack([np.eye(sizes.goods), -np.ones((sizes.goods, 1))])
    last = np.outer(np.eye(sizes.curves)[0], np.eye(sizes.goods + 1)[-1])
    return curves @ complete + np.multiply.outer(one, last), complete.T @ matrices @ complete


def maps_of_all_goods(sizes: Sizes, to_theta: Array) -> tuple[Array, Array]:
    """``of_all_goods`` as weights on ``[1, *beta]``, which are on the last axis."""
    curves, matrices = of_all_goods(sizes, to_theta.T, one=np.eye(to_theta.shape[1])[0])
    return np.moveaxis(curves, 0, -1), np.moveaxis(matrices, 0, -1)


def centring(sizes: Sizes, center: float) -> Array:
    """The matrix that rewrites ``theta`` for ``y - center``, by the binomial theorem.

    That is the same system with money in another unit. Powers of a centred ``y`` keep their digits.
    """
    curves, matrices = positions(sizes)
    change = np.eye(sizes.length)
    for power in range(sizes.order + 1):
        for lower in range(power):
            change[curves[lower], curves[power]] = comb(power, lower) * center ** (power - lower)
    for k in range(sizes.order + 1, sizes.order + 1 + sizes.shifters_by_utility):
        change[curves[k], curves[k + sizes.shifters]] = center
    if sizes.prices_by_utility:
        change[matrices[0], matrices[1]] = center
    return change


def multipliers(
    sizes: Sizes, powers: list[Factor], shifters: list[Factor]
) -> tuple[list[Factor], list[Factor]]:
    """What each curve is multiplied by, and each matrix, given ``y ** 0`` to ``y ** R``.

    Given the derivatives of the powers, it gives those of the multipliers.
    """
    plain = [powers[0] * shifter for shifter in shifters]
    by_utility = [powers[1] * shifter for shifter in shifters[: sizes.shifters_by_utility]]
    of_matrices = [*powers[: 1 + sizes.prices_by_utility], *plain[: sizes.prices_by_shifters]]
    return [*powers, *plain, *by_utility], of_matrices
