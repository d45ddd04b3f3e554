"""Share systems whose price terms need not be symmetric, or homogeneous.

With ``n`` goods, the matrix of the shares' slopes in log prices becomes ``Gamma + N``. ``Gamma`` is
the form's own. The columns of ``N`` sum to zero, so the shares still add up. With ``C = [I; -1']``,

    N = C A C' + C h 1' / n

where an antisymmetric ``A`` breaks symmetry, and ``h`` homogeneity. No good has a special place in
that. The shares gain ``N log p``. An equation for log cost or profit gains ``log p' N log p / 2``,
and so does the almost ideal system's price index (Deaton and Muellbauer 1980).
"""

from __future__ import annotations

from functools import partial
from itertools import combinations, combinations_with_replacement

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array, Graph
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.equations import Equations, Expansion, Observed
from pymc_regularity.economics.consumer.equations import BudgetShares
from pymc_regularity.economics.consumer.expansion import ShareExpansion
from pymc_regularity.economics.consumer.forms import EXPENDITURE
from pymc_regularity.economics.consumer.function import Demands, require_demand
from pymc_regularity.estimation.systems.added_terms import (
    AddedEquations,
    AddedTerms,
    JoinedExpansion,
    WithAddedTerms,
)
from pymc_regularity.estimation.systems.system import SystemLikelihood

ROUNDING = 1e-8  # of a term, what is left when the form's own terms have fitted it
# Of the log prices' spread. Prices that were normalised and then rounded keep less than this.
LEAST_VARIATION = 1e-4


def _relative_and_level(positions: list[int], z: Array) -> tuple[Array, Array]:
    """``l = C' log p``, the log prices less the last; and their level, ``1' log p / n``."""
    logs = np.log(z[:, positions])
    return logs[:, :-1] - logs[:, -1:], logs.mean(axis=1, keepdims=True)


def _index_terms(positions: list[int], z: Array) -> Array:
    """The slopes of ``log p' N log p / 2`` in ``h``. ``A`` cancels from it."""
    relative, level = _relative_and_level(positions, z)
    return relative * level / 2


def _features(positions: list[int], homogeneous: bool, has_total: bool, z: Array) -> Array:
    relative, level = _relative_and_level(positions, z)
    if homogeneous:
        return relative
    return np.hstack([relative, level, *([_index_terms(positions, z)] if has_total else [])])


def _has_total(equations: Equations) -> bool:
    """Whether an equation for log cost or profit comes before those of the shares."""
    return len(equations.good_equations) < len(equations.names)


def _price_terms(equations: Equations, homogeneous: bool) -> AddedTerms:
    """The entries of ``A`` above its diagonal, and then unless ``homogeneous`` those of ``h``."""
    function, shares = equations.function, equations.good_equations
    goods, m = function.block_labels[PRICES], len(shares)
    pairs = list(combinations(range(m), 2))
    names = [f"asymmetry:{goods[i]}:{goods[j]}" for i, j in pairs]
    names += [] if homogeneous else [f"price level:{good}" for good in goods[:-1]]
    features = partial(
        _features, function.block_positions[PRICES], homogeneous, _has_total(equations)
    )
    weights = np.zeros((features(equations.z[:1]).shape[1], len(equations.names), len(names)))
    for k, (i, j) in enumerate(pairs):
        weights[j, shares[i], k], weights[i, shares[j], k] = 1.0, -1.0
    if not homogeneous:
        weights[m, shares, len(pairs) :] = np.eye(m)
        if _has_total(equations):
            weights[m + 1 :, 0, len(pairs) :] = np.eye(m)
    return AddedTerms(names, features, weights)


class _IndexExpansion(Expansion):
    """The linear system's shares lose ``beta`` times the index's gain, ``terms @ h``."""

    def __init__(self, rest: JoinedExpansion, terms: Array, to_beta: Array) -> None:
        self._rest = rest
        self._to_beta = to_beta  # good, 1 + coefficient
        self._to_h = np.eye(to_beta.shape[1])[-len(to_beta) :]
        self.columns = np.hstack([rest.columns, -terms])

    def mixes(self, x: Array) -> Array:
        padded = np.append(1.0, x)
        product = np.outer(self._to_h @ padded, self._to_beta @ padded)
        return np.vstack([self._rest.mixes(x), product])

    def weights(self, x: Array) -> Array:
        padded = np.append(1.0, x)
        h, beta = self._to_h @ padded, self._to_beta @ padded
        weights = self._to_h[:, None] * beta[:, None] + h[:, None, None] * self._to_beta
        weights[:, :, 0] -= np.outer(h, beta)
        return np.vstack([self._rest.weights(x), weights])


class _SharesWithFreeIndex(AddedEquations):
    """Of an almost ideal system. What its index gains is taken from log expenditure."""

    def __init__(self, function: WithAddedTerms, frame: pd.DataFrame, named: Observed) -> None:
        super().__init__(function, frame, named)
        self._demand = require_demand(self.original.function)
        self._goods = len(self.names)
        self._terms_at = partial(_index_terms, function.block_positions[PRICES])
        self._is_expenditure = np.eye(self.z.shape[1])[function.block_positions[EXPENDITURE][0]]

    def _deflated(self, beta: Array, z: Array) -> Array:
        gain = self._terms_at(z) @ beta[-self._goods :]
        return z * np.exp(-gain)[:, None] ** self._is_expenditure

    def _through_index(self, beta: Array, z: Array) -> Array:
        """The shares' slopes in ``h`` by way of the index: row, good, entry."""
        demands = Demands(self._demand, beta[: self._count], self._deflated(beta, z))
        return -demands.engel_slopes[:, :-1, None] * self._terms_at(z)[:, None]

    def fitted(self, betas: Array, z: Array) -> Array:
        shares = [self.original.fitted(b[None, : self._count], self._deflated(b, z)) for b in betas]
        return np.concatenate(shares) + self._gains(betas, z)

    def jacobian(self, beta: Array, z: Array) -> Array:
        jacobian = super().jacobian(beta, self._deflated(beta, z))
        jacobian[:, :, -self._goods :] += self._through_index(beta, z)
        return jacobian

    def pull_back(self, beta: Array, weights: Array, z: Array) -> Array:
        gradient = super().pull_back(beta, weights, self._deflated(beta, z))
        gradient[-self._goods :] += np.tensordot(weights, self._through_index(beta, z), axes=2)
        return gradient

    def symbolic(self, beta: Graph) -> Graph:
        gain = self._terms_at(self.z) @ beta[-self._goods :]
        z = pt.exp(-gain[:, None] * self._is_expenditure) * self.z
        shares = Demands(self._demand, beta[: self._count], z, pt).shares[:, :-1]
        return shares + self._symbolic_gains(beta)

    @property
    def expansion(self) -> Expansion | None:
        if (linear := self.original.expansion) is None:
            return None
        to_beta = self._demand.to_all_goods["beta"][:-1, 1:] @ self._demand.to_theta
        return _IndexExpansion(
            JoinedExpansion(linear, self._features, self._weights),
            self._terms_at(self.z),
            np.pad(to_beta, ((0, 0), (0, self._weights.shape[2]))),
        )

    def tangent(self, x: Array) -> tuple[Array, Array]:
        if (expansion := self.expansion) is not None:
            return expansion.columns, expansion.weights(x)
        beta, m = x[: self._count], self._goods
        linear = ShareExpansion(self._demand, self._demand.points(self._deflated(x, self.z)))
        columns, weights = linear.quadratic_tangent(beta)
        at_this_index = self._with_added_features(
            (np.hstack([linear.columns, columns]), np.vstack([linear.weights(beta), weights]))
        )
        assert at_this_index is not None
        changes = np.eye(1 + len(x))[-m:]  # of h, from its value at x
        changes[:, 0] = -x[-m:]
        of_index = np.einsum("ie,kc->ikec", np.eye(m), changes).reshape(m * m, m, -1)
        slopes = self._through_index(x, self.z).reshape(len(self.z), -1)
        return np.hstack([at_this_index[0], slopes]), np.vstack([at_this_index[1], of_index])

    def approximate_tangent(self, x: Array) -> None:
        return None


class _WithFreeIndex(WithAddedTerms):
    def system_equations(self, frame: pd.DataFrame, named: Observed) -> Equations:
        return _SharesWithFreeIndex(self, frame, named)


def with_free_prices(system: SystemLikelihood, start: Array, homogeneous: bool) -> WithAddedTerms:
    """The system's form without symmetry, and unless ``homogeneous`` without homogeneity."""
    has_index = isinstance(system.equations, BudgetShares) and not homogeneous
    kind = _WithFreeIndex if has_index else WithAddedTerms
    return kind(system.form, _price_terms(system.equations, homogeneous), start)


def depends_on_units(equations: Equations) -> bool:
    """Whether the freed system does: its intercepts are also in an index or a total."""
    return isinstance(equations, BudgetShares) or _has_total(equations)


def _left_over(columns: Array, targets: Array) -> Array:
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)
    return targets - columns @ np.linalg.lstsq(columns, targets)[0]


def has_free_gamma(equations: Equations) -> bool:
    """Whether the form's own coefficients can move each symmetric entry of ``Gamma`` alone."""
    if not (
        equations.terms is not None or equations.is_implicit or isinstance(equations, BudgetShares)
    ):
        return False
    function, shares = equations.function, equations.good_equations
    shape = (function.n_coefficients + 5, len(function.variables))
    z = np.random.default_rng(0).uniform(0.3, 3, shape)
    relative = _relative_and_level(function.block_positions[PRICES], z)[0]
    pairs = list(combinations_with_replacement(range(len(shares)), 2))
    moves = np.zeros((len(z), len(equations.names), len(pairs)))
    for k, (i, j) in enumerate(pairs):
        moves[:, shares[i], k] += relative[:, j]
        moves[:, shares[j], k] += relative[:, i]
        if _has_total(equations):
            moves[:, 0, k] = relative[:, i] * relative[:, j]
    jacobian = equations.approximate_jacobian(function.initial_coefficients(), z)
    left = _left_over(jacobian.reshape(-1, jacobian.shape[2]), moves.reshape(-1, len(pairs)))
    return bool(np.abs(left).max() < ROUNDING)


def require_varying_level(system: SystemLikelihood) -> None:
    """Refuse prices whose level moves only with the shares' other regressors.

    An index or a cost equation might still identify ``h``, but by its shape alone.
    """
    form, z = system.form, system.equations.z
    prices = form.block_positions[PRICES]
    relative, level = _relative_and_level(prices, z)
    values = z.copy()
    values[:, form.log_scaled] = np.log(z[:, form.log_scaled])
    values[:, form.block_positions.get(EXPENDITURE, [])] -= level
    others = np.hstack([relative, np.delete(values, prices, axis=1)])
    whitening = system.whitening()
    columns = whitening(np.hstack([np.ones_like(level), others - others[0]]))
    left = _left_over(columns, whitening(level))
    spread = np.linalg.norm(whitening(relative - relative.mean(axis=0)))
    if np.linalg.norm(left) < LEAST_VARIATION * spread:
        effects = " and the fixed effects" if system.has_effects else ""
        raise DataError(
            "These data cannot test homogeneity: the level of the prices "
            f"{form.columns_of(PRICES)} never moves apart from their ratios, the other "
            f"variables{effects}. That is so if one price is constant, or if all were divided by "
            "one of them or by expenditure. Give the prices in money."
        )
