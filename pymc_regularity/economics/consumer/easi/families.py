"""An EASI system's conditions at given utility, as families of walls.

Their variables are the form's, and then ``a`` and ``b``: the ends of a band of utility ``y``. Each
condition is a matrix that is a polynomial in ``y``. On the band, that is a mixture of its Bernstein
control matrices, so it holds there if it holds at each of those. The first control is the matrix at
``y = a``, and the last the one at ``y = b``.

==========  ==================================================
Shares      ``diag(w)``
Negativity  ``[[diag(w) - Gamma, w], [w', 1]]``, less one good
Rising      ``d log cost / d y``
==========  ==================================================
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from math import comb

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.polynomial import Monomial, Polynomial, Terms
from pymc_regularity.economics.consumer.easi.at_points import RISING, SHARES
from pymc_regularity.economics.consumer.easi.function import EasiFunction
from pymc_regularity.economics.consumer.easi.parameters import (
    centring,
    maps_of_all_goods,
    multipliers,
)
from pymc_regularity.numerics.linear.stacks import diagonal_entries
from pymc_regularity.regularity.proofs.families import Family

# A polynomial in the variables, times packed entries that are weights on [1, *beta]
Term = tuple[Polynomial, Array]


def _diagonal(entries: Array) -> Array:
    packed = np.zeros((len(entries) * (len(entries) + 1) // 2, entries.shape[1]))
    packed[diagonal_entries(len(entries))] = entries
    return packed


def _bordered(shares: Array) -> Array:
    """The part of the matrix of negativity that comes from a term of the shares."""
    return np.vstack([_diagonal(shares[:-1]), shares[:-1], np.zeros(shares.shape[1])])


class Families:
    """Written in variables that are measured from the point ``typical``, to keep their digits."""

    def __init__(self, function: EasiFunction, typical: Array) -> None:
        self._sizes = sizes = function.sizes
        [logs], [budget], [shifters] = function.split(typical[None])
        center = budget - logs.mean()
        first = len(logs) + 1  # of the shifters
        self._origin = np.concatenate([np.zeros(first), shifters, [center, center]])
        self._unit = np.append(typical[:first], np.ones(len(shifters) + 2))
        self._logs = [Polynomial.atom("log", j) + float(log) for j, log in enumerate(logs)]
        self._budget = Polynomial.atom("log", len(logs)) + float(budget - center)
        self._shifters = [Polynomial.atom("z", j) + float(s) for j, s in enumerate(shifters, first)]
        to_theta = centring(sizes, center) @ function.to_theta
        self._curves, self._matrices = maps_of_all_goods(sizes, to_theta)
        self._one = np.eye(1, to_theta.shape[1])

    def _powers(self, degree: int, control: int) -> list[Polynomial]:
        """What stands for each power of ``y`` in one control: its blossom (Ramshaw 1989)."""
        a, b = (Polynomial.atom("z", len(self._origin) - back) for back in (2, 1))
        return [
            Polynomial.total(
                a ** (r - k) * b**k * (comb(control, k) * comb(degree - control, r - k))
                for k in range(r + 1)
            )
            * (1 / comb(degree, r))
            for r in range(degree + 1)
        ]

    def _shares(self, powers: list[Polynomial]) -> Iterator[Term]:
        of_curves, of_matrices = multipliers(self._sizes, powers, self._shifters)
        yield from zip(of_curves, self._curves, strict=True)
        for multiplier, matrix in zip(of_matrices, self._matrices, strict=True):
            yield from (
                (multiplier * log, row) for log, row in zip(self._logs, matrix, strict=True)
            )

    def _negativity(self, powers: list[Polynomial]) -> Iterator[Term]:
        yield from ((each, _bordered(shares)) for each, shares in self._shares(powers))
        goods = self._sizes.goods
        border = np.zeros((goods + 1, self._one.size))
        of_matrices = multipliers(self._sizes, powers, self._shifters)[1]
        for multiplier, matrix in zip(of_matrices, self._matrices, strict=True):
            yield multiplier, np.vstack([-matrix[np.tril_indices(goods)], border])
        yield powers[0], _diagonal(np.vstack([border[1:], self._one]))

    def _log_cost(self, powers: list[Polynomial]) -> Iterator[Term]:
        of_curves, of_matrices = multipliers(self._sizes, powers, self._shifters)
        yield powers[1], self._one
        for i, log in enumerate(self._logs):
            for multiplier, curve in zip(of_curves, self._curves, strict=True):
                yield multiplier * log, curve[[i]]
            for multiplier, matrix in zip(of_matrices, self._matrices, strict=True):
                for j in range(i + 1):
                    yield multiplier * log * self._logs[j], matrix[i, [j]] / (1 + (i == j))

    def _family(self, name: str, terms: Iterator[Term] | list[Term]) -> Family:
        totals: dict[Monomial, Array] = defaultdict(lambda: np.zeros(()))
        for polynomial, entries in terms:
            for monomial, weight in polynomial.terms.items():
                totals[monomial] = totals[monomial] + weight * entries
        kept = {each: weights for each, weights in totals.items() if weights.any() or not each}
        laid_out = Terms(tuple(kept), np.array(list(kept.values())))
        return Family(name, laid_out, self._origin, self._unit)

    def degree(self, condition: int) -> int:
        """Of a condition in ``y``. It has one more control than that."""
        return self._sizes.order - (condition == RISING)

    def control(self, name: str, condition: int, control: int) -> Family:
        """One control matrix of a condition."""
        powers = self._powers(self.degree(condition), control)
        if condition == RISING:
            slopes = [Polynomial(), *(lower * r for r, lower in enumerate(powers, 1))]
            return self._family(name, self._log_cost(slopes))
        if condition == SHARES:
            return self._family(name, [(each, _diagonal(w)) for each, w in self._shares(powers)])
        return self._family(name, self._negativity(powers))

    def end_of_band(self, name: str, upper: bool) -> Family:
        """That the budget is at least the cost of ``a``; or if ``upper``, at most that of ``b``."""
        order, sign = self._sizes.order, 1.0 if upper else -1.0
        terms = [*self._log_cost(self._powers(order, order * upper)), (self._budget, -self._one)]
        return self._family(name, [(polynomial, sign * entries) for polynomial, entries in terms])
