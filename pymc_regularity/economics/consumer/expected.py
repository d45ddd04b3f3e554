"""The tables of a censored almost ideal system, which are those of its expected shares ``W``.

The notation is that of ``kernels``. With ``J = dW / dw*`` and the index's slopes ``a``, the shares
move by ``J (beta + 2 lambda c)`` in log expenditure, and by ``J Gamma`` less that times ``a'``,
less ``J lambda beta' q``, in the log prices. The expected quantity is ``W_i x / p_i``.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import numpy as np

from pymc_regularity.base.types import Array, Fields
from pymc_regularity.calculus.jet import Jet
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.expectations import Noise, fill_expected
from pymc_regularity.economics.common.latent import CensoredJet
from pymc_regularity.economics.common.measures import Measure, Total
from pymc_regularity.economics.consumer.function import require_demand
from pymc_regularity.economics.consumer.kernels import (
    REAL,
    SQUARE,
    Model,
    features_at,
    parameters_in,
    share_terms,
)
from pymc_regularity.economics.consumer.measures import DemandMeasures
from pymc_regularity.numerics.linear.compiling import kernel
from pymc_regularity.numerics.linear.products import copy_into

LONGEST_STEP = 0.2  # of Runge and Kutta's method, in any log relative price
STAGE_TIMES = (0.0, 0.5, 0.5, 1.0)
STAGE_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


@kernel
def _latent_terms(fields: Fields, thetas: Array, points: Array) -> tuple[Array, Array, Array]:
    """By draw and point: all the goods' latent shares; the index's slopes; and ``r`` and ``q``."""
    model = Model(*fields)
    m = model.goods
    means = np.empty((len(thetas), len(points), m + 1))
    index = np.empty_like(means)
    powers = np.empty((2, len(thetas), len(points)))
    for draw in range(len(thetas)):
        p = parameters_in(model, thetas[draw])
        features, terms = features_at(model, p, points), share_terms(model, p)
        shares = features @ terms
        for row in range(len(points)):
            real, square = features[row, REAL], features[row, SQUARE]
            last_share = last_slope = 1.0
            for i in range(m):
                slope = shares[row, i] - terms[REAL, i] * real - terms[SQUARE, i] * square
                means[draw, row, i], index[draw, row, i] = shares[row, i], slope
                last_share -= shares[row, i]
                last_slope -= slope
            means[draw, row, m], index[draw, row, m] = last_share, last_slope
            powers[0, draw, row], powers[1, draw, row] = real, square
    return means, index, powers


@kernel
def _compensated(
    fields: Fields, of_noise: Fields, thetas: Array, first: Array, last: Array, steps: Array
) -> Array:
    """Log real expenditure at the prices of ``last``, by draw and point.

    Spending starts from that of ``first``, and its log moves by ``W' d log p`` along the straight
    line in log prices. There ``a`` is linear, and ``dr = (W - a)' dl``. Each row takes its own
    number of Runge-Kutta ``steps``.
    """
    model, noise = Model(*fields), Noise(*of_noise)
    m, rows = model.goods, len(first)
    reals = np.empty((len(thetas), rows))
    moves = last[:, :m] - first[:, :m]
    means, shares = np.empty((rows, m + 1)), np.empty((rows, m + 1))
    no_slopes = np.empty((0, m + 1, m + 1))
    for draw in range(len(thetas)):
        p = parameters_in(model, thetas[draw])
        errors = noise.loadings[draw] @ noise.points
        features, terms = features_at(model, p, first), share_terms(model, p)
        beta, lambdas, real = terms[REAL].copy(), terms[SQUARE].copy(), features[:, REAL].copy()
        terms[REAL:].fill(0.0)
        index, turns = features @ terms, moves @ terms[1 : 1 + m]  # a, and its whole change
        deflators, growths = first[:, :m].copy() @ beta, moves @ beta
        for step in range(steps.max()):
            start, rises = real.copy(), np.zeros(rows)
            for stage in range(4):
                for row in range(rows):
                    time = min(1.0, (step + STAGE_TIMES[stage]) / steps[row])
                    r, square = start[row] + STAGE_TIMES[stage] * rises[row], 0.0
                    if model.quadratic:
                        square = r * r * np.exp(-deflators[row] - time * growths[row])
                    rise, rest = 0.0, 1.0
                    for i in range(m):
                        a = index[row, i] + time * turns[row, i]
                        means[row, i] = a + beta[i] * r + lambdas[i] * square
                        rest -= means[row, i]
                        rise -= a * moves[row, i]
                    rises[row], means[row, m] = rise, rest
                shares.fill(0.0)
                fill_expected(noise, draw, errors, means, shares, no_slopes)
                for row in range(rows):
                    for i in range(m):
                        rises[row] += shares[row, i] * moves[row, i]
                    rises[row] *= (step < steps[row]) / steps[row]
                    real[row] += STAGE_WEIGHTS[stage] * rises[row]
        copy_into(reals[draw], real)
    return reals


class _Households:
    """The latent system at a censored jet's draws and points."""

    def __init__(self, jet: Jet) -> None:
        assert isinstance(jet, CensoredJet)
        self.jet = jet
        self._function = function = require_demand(jet.function)
        self._fields = tuple(function.kernel_model)
        self._thetas, self._points = function.thetas(jet.betas), function.points(jet.z)
        self._means, self.index_slopes, powers = _latent_terms(
            self._fields, self._thetas, self._points
        )
        self.real, self.square = powers
        self.budgets = jet.z[:, function.kernel_model.goods + 1]
        self.per_share = self.budgets[:, None] / jet.variables(PRICES)

    def parameter(self, name: str) -> Array:
        """Of all the goods, with the draws first."""
        matrix = self._function.to_all_goods[name]
        return matrix[..., 0] + np.tensordot(self._thetas, matrix[..., 1:], axes=(1, -1))

    def shares(self) -> Array:
        return self.jet.expected(self._means)[0]

    def responses(self) -> tuple[Array, Array, Array, Array]:
        """``W``; ``J``; the slopes of ``W`` in log expenditure; and ``J lambda q``."""
        shares, slopes = self.jet.expected(self._means, with_slopes=True)
        stacked = slopes.reshape(len(slopes), -1, slopes.shape[-1])

        def along(name: str) -> Array:
            return (stacked @ self.parameter(name)[..., None]).reshape(shares.shape)

        if not self._function.kernel_model.quadratic:
            return shares, slopes, along("beta"), np.zeros((*shares.shape[:2], 1))
        deflated = self.square / np.where(self.real == 0, 1.0, self.real)
        bends = along("lambda")
        engel = along("beta") + 2 * bends * deflated[..., None]
        return shares, slopes, engel, bends * self.square[..., None]

    def shortfall(self, other: _Households) -> Array:
        """What the ``other`` lack, at their own prices, to be compensated for a move from these."""
        first, last = self._points, other._points
        longest = np.abs(last - first)[:, : self._function.kernel_model.goods].max(axis=1)
        steps = 1 + (longest / LONGEST_STEP).astype(np.int64)
        real = _compensated(self._fields, tuple(self.jet.noise), self._thetas, first, last, steps)
        return other.budgets * np.expm1(real - other.real)


def _spending(total: Total, jet: Jet) -> tuple[Array, Array]:
    households = _Households(jet)
    budgets = households.budgets[None, :, None]
    return total(households.shares() * budgets), total(budgets)


def _expenditure_responses(total: Total, jet: Jet) -> tuple[Array, Array]:
    households = _Households(jet)
    shares, _, engel, _ = households.responses()
    return total(households.per_share * (shares + engel)), total(households.per_share * shares)


def _price_responses(compensated: bool, total: Total, jet: Jet) -> tuple[Array, Array]:
    """Compensation is by Slutsky's equation, with the expected shares."""
    households = _Households(jet)
    shares, slopes, engel, bends = households.responses()
    per_share = households.per_share
    quantities = total(per_share * shares)
    slopes *= per_share[..., None]
    responses = (
        total(slopes) @ households.parameter("gamma")[:, None]
        - total.outer(per_share * engel, households.index_slopes)
        - total(per_share * bends)[..., None] * households.parameter("beta")[:, None, None]
        - quantities[..., None] * np.eye(shares.shape[-1])
    )
    if compensated:
        responses += total.outer(per_share * (shares + engel), shares)
    return responses, quantities


def _quantities(total: Total, *jets: Jet) -> list[Array]:
    return [total(each.per_share * each.shares()) for each in map(_Households, jets)]


def _variations(total: Total, old: Jet, new: Jet) -> tuple[Array, Array]:
    before, after = _Households(old), _Households(new)
    variations = np.dstack([before.shortfall(after), -after.shortfall(before)])
    return total(variations), total(np.ones((*old.shape, 1)))


class ExpectedDemandMeasures(DemandMeasures):
    """Each needs censored jets. No expected share is negative, so no outcome is checked."""

    @property
    def _shares(self) -> Measure:
        return super()._shares._replace(sums=_spending)

    def kinds(self) -> dict[str, Measure]:
        kinds = super().kinds()
        return {
            "marshallian": kinds["marshallian"]._replace(sums=partial(_price_responses, False)),
            "hicksian": kinds["hicksian"]._replace(sums=partial(_price_responses, True)),
            "expenditure": kinds["expenditure"]._replace(sums=_expenditure_responses),
        }

    def scenario(self, changed: Collection[str]) -> Measure:
        return super().scenario(changed)._replace(sums=_quantities, outcome=None)

    def welfare(self, changed: Collection[str], summed: bool) -> Measure:
        return super().welfare(changed, summed)._replace(sums=_variations, outcome=None)
