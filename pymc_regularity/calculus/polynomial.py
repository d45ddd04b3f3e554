"""Sums of powers and logarithms, linear in the coefficients.

Most flexible forms are of this kind. Holding them term by term gives exact derivatives with no
compilation, and the structure that the proofs rest on.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.types import Array, Graph

# ("beta", k), ("z", j), ("log", j), or ("sum", ((j, weight), ...)) for a price index. While a graph
# is expanded, a variable that may be zero or negative is ("signed", j), which takes no root, log or
# quotient: sqrt(s ** 2) is not s.
Atom = tuple[str, Any]
Monomial = tuple[tuple[Atom, float], ...]


class NotPolynomialError(Exception):
    """The expression is not a sum of powers and logarithms that is linear in the coefficients."""


def _multiply(left: Monomial, right: Monomial) -> Monomial:
    exponents = dict(left)
    for atom, exponent in right:
        exponents[atom] = exponents.get(atom, 0.0) + exponent
    if sum(power for atom, power in exponents.items() if atom[0] == "beta") > 1:
        raise NotPolynomialError
    return tuple(sorted(item for item in exponents.items() if abs(item[1]) > 1e-13))


class Polynomial:
    """A weighted sum of monomials, each a product of powers of atoms.

    Arithmetic raises ``NotPolynomialError`` if its result would not be of this kind, or would not
    be linear in the coefficients.
    """

    def __init__(self, terms: Iterable[tuple[Monomial, float]] = ()) -> None:
        totals: dict[Monomial, float] = {}
        sizes: dict[Monomial, float] = {}
        for monomial, weight in terms:
            totals[monomial] = totals.get(monomial, 0.0) + weight
            sizes[monomial] = sizes.get(monomial, 0.0) + abs(weight)
        # What cancels up to rounding is zero; a remainder would hide the structure.
        self.terms = {
            key: total for key, total in totals.items() if abs(total) > 1e-14 * sizes[key]
        }

    @staticmethod
    def of(value: Polynomial | float) -> Polynomial:
        """A number as a constant polynomial; a polynomial as it is."""
        return value if isinstance(value, Polynomial) else Polynomial([((), float(value))])

    @staticmethod
    def atom(kind: str, key: Hashable, exponent: float = 1.0) -> Polynomial:
        """The atom ``(kind, key)`` raised to ``exponent``."""
        return Polynomial([(_multiply((), (((kind, key), exponent),)), 1.0)])

    @staticmethod
    def total(parts: Iterable[Polynomial | float]) -> Polynomial:
        """The sum of polynomials and numbers."""
        return Polynomial(term for part in parts for term in Polynomial.of(part).terms.items())

    def __add__(self, other: Polynomial | float) -> Polynomial:
        return Polynomial.total([self, other])

    def __mul__(self, other: Polynomial | float) -> Polynomial:
        return Polynomial(
            (_multiply(left, right), a * b)
            for left, a in self.terms.items()
            for right, b in Polynomial.of(other).terms.items()
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Polynomial:
        return self * -1.0

    def __sub__(self, other: Polynomial | float) -> Polynomial:
        return self + -Polynomial.of(other)

    def __rsub__(self, other: Polynomial | float) -> Polynomial:
        return -self + other

    def __truediv__(self, other: Polynomial | float) -> Polynomial:
        return self * Polynomial.of(other) ** -1.0

    def __rtruediv__(self, other: Polynomial | float) -> Polynomial:
        return self**-1.0 * other

    def __pow__(self, exponent: Polynomial | float) -> Polynomial:
        if isinstance(exponent, Polynomial):
            raise NotPolynomialError
        if exponent >= 0 and exponent == int(exponent):
            return math.prod([self] * int(exponent), start=Polynomial.of(1.0))
        if len(self.terms) == 1:
            monomial, weight = self._power_product()
            raised = tuple((atom, power * float(exponent)) for atom, power in monomial)
            return Polynomial([(raised, weight ** float(exponent))])
        plain = all(len(m) == 1 and m[0][0][0] == "z" and m[0][1] == 1 for m in self.terms)
        if not plain or exponent != int(exponent) or min(self.terms.values(), default=0) <= 0:
            raise NotPolynomialError
        index = tuple(sorted((monomial[0][0][1], w) for monomial, w in self.terms.items()))
        return Polynomial.atom("sum", index, float(exponent))

    def _power_product(self) -> tuple[Monomial, float]:
        if len(self.terms) == 1:
            [(monomial, weight)] = self.terms.items()
            if weight > 0 and all(atom[0] == "z" for atom, _ in monomial):
                return monomial, weight
        raise NotPolynomialError

    def log(self) -> Polynomial:
        """The logarithm, which exists only for one positive product of powers of variables."""
        monomial, weight = self._power_product()
        logs = [Polynomial.atom("log", atom[1]) * power for atom, power in monomial]
        return Polynomial.total([*logs, math.log(weight)])

    def derivative(self, variable: int, in_log: bool) -> Polynomial:
        """The derivative in a variable, or with ``in_log`` in its logarithm."""
        terms = []
        for monomial, weight in self.terms.items():
            for atom, power in monomial:
                kind, key = atom
                slope = (
                    dict(key).get(variable) if kind == "sum" else kind != "beta" and key == variable
                )
                if slope:
                    exponent = float(in_log) - (kind == "log")
                    factor = ((atom, -1.0), (("z", variable), exponent))
                    terms.append((_multiply(monomial, factor), weight * power * slope))
        return Polynomial(terms)

    def substitute(self, replace: Callable[[Atom, float], Polynomial | float | None]) -> Polynomial:
        """Replace each factor for which ``replace(atom, exponent)`` is not None."""
        parts = []
        for monomial, weight in self.terms.items():
            changed = [replace(*factor) for factor in monomial]
            kept = tuple(f for f, new in zip(monomial, changed, strict=True) if new is None)
            start = Polynomial([(kept, weight)])
            parts.append(math.prod((new for new in changed if new is not None), start=start))
        return Polynomial.total(parts)

    def atoms(self) -> set[Atom]:
        """Every atom that occurs in some term."""
        return {atom for monomial in self.terms for atom, _ in monomial}


@dataclass(frozen=True)
class Terms:
    """Polynomials as arrays: entry ``e`` is ``features(z) @ weights[:, e] @ [1, *beta]``."""

    monomials: tuple[Monomial, ...]
    weights: Array  # monomial, entry, 1 + coefficient

    @staticmethod
    def of(entries: Sequence[Polynomial], n_coefficients: int) -> Terms:
        """Polynomials laid out over the monomials in the variables that any of them has."""
        positions: dict[Monomial, int] = {}
        found = []
        for entry, polynomial in enumerate(entries):
            for monomial, weight in polynomial.terms.items():
                column = 0
                if monomial and monomial[0][0][0] == "beta":  # sorts first
                    column = 1 + monomial[0][0][1]
                    monomial = monomial[1:]
                found.append(
                    (positions.setdefault(monomial, len(positions)), entry, column, weight)
                )
        weights = np.zeros((len(positions), len(entries), 1 + n_coefficients))
        for row, entry, column, weight in found:
            weights[row, entry, column] = weight
        return Terms(tuple(positions), weights)

    def features(self, z: Array) -> Array:
        """The monomials' values: point, monomial."""
        values = np.ones((len(self.monomials), len(z)))
        factors: dict[tuple[Atom, float], Array] = {}
        for row, monomial in zip(values, self.monomials, strict=True):
            for factor in monomial:
                if factor not in factors:
                    factors[factor] = _atom_value(factor[0], z, np.log) ** factor[1]
                row *= factors[factor]
        return np.ascontiguousarray(values.T)

    def symbolic_features(self, z: Graph) -> Graph:
        """The monomials' values as a graph in ``z``: point, monomial."""
        ones = pt.ones_like(z[:, 0])
        columns = [
            math.prod(
                (_atom_value(atom, z, pt.log) ** power for atom, power in monomial), start=ones
            )
            for monomial in self.monomials
        ]
        return pt.stack(columns, axis=1) if columns else z[:, :0]

    @cached_property
    def flat(self) -> tuple[Array, Array]:
        """The weights as ``offset + beta @ slopes``, over monomials and then entries."""
        rows = self.weights.reshape(-1, self.weights.shape[2])
        return rows[:, 0].copy(), rows[:, 1:].T.copy()

    def combine(self, betas: Array) -> Array:
        """The monomials' weights under each coefficient vector: draw, monomial, entry."""
        offset, slopes = self.flat
        return (betas @ slopes + offset).reshape(len(betas), *self.weights.shape[:2])

    def exponents(self, kind: str, n_variables: int) -> Array:
        """Powers of each variable (``"z"``) or of its logarithm (``"log"``): monomial, variable."""
        rows = [dict(monomial) for monomial in self.monomials]
        table = [[row.get((kind, j), 0.0) for j in range(n_variables)] for row in rows]
        return np.array(table, dtype=float).reshape(len(rows), n_variables)


def _atom_value(atom: Atom, z: Array | Graph, log: Callable[..., Array]) -> Array | Graph:
    kind, key = atom
    if kind == "sum":
        return sum(weight * z[:, j] for j, weight in key)
    return log(z[:, key]) if kind == "log" else z[:, key]
