"""A condition's matrices, as a wall for each point of a piece."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.derivatives import PolynomialCalculus
from pymc_regularity.calculus.polynomial import Atom, Polynomial, Terms
from pymc_regularity.numerics.linear.stacks import packed_size, unpack
from pymc_regularity.numerics.walls.domain import Cut
from pymc_regularity.numerics.walls.wall import Wall
from pymc_regularity.regularity.conditions.shaped import ShapedFunction
from pymc_regularity.regularity.conditions.theory import Curvature, Matrix, Theory
from pymc_regularity.regularity.regions.shapes import Orthant, Shape, bounds_of

Entries = list[Polynomial]


@dataclass(frozen=True)
class Family:
    """One wall for each point ``z``: ``terms`` at ``(z - origin) / unit``.

    A ``redundant`` family repeats another with other rounding, and gives no walls while that does.
    """

    name: str
    terms: Terms
    origin: Array
    unit: Array
    negatives: int = 0
    redundant: bool = False

    @property
    def size(self) -> int:
        """The order of the wall's matrix."""
        return packed_size(self.terms.weights.shape[1])

    def standardize(self, z: Array) -> Array:
        """The points in the coordinates that ``terms`` are written in."""
        return (z - self.origin) / self.unit

    def features(self, z: Array) -> Array:
        """The value of each monomial at the points ``z``: point, feature."""
        return self.terms.features(self.standardize(z))

    def wall(self, z: Array) -> Wall:
        """The wall in the coefficients at one point ``z``."""
        return Wall(np.tensordot(self.features(z[None])[0], self.terms.weights, 1), self.negatives)

    def cut(self, z: Array) -> Cut:
        """That wall, with the condition and the point that it comes from."""
        return Cut(self.name, self.wall(z), None if self.terms.monomials == ((),) else z)

    def exponents(self) -> tuple[Array, Array]:
        """The powers of each variable, and those of its logarithm: feature, variable."""
        count = len(self.origin)
        return self.terms.exponents("z", count), self.terms.exponents("log", count)


def _clear_denominators(entries: Entries) -> Entries:
    """Multiply by a power of each price index, which is positive, and expand."""
    for atom in sorted({a for entry in entries for a in entry.atoms() if a[0] == "sum"}):
        lowest = min(dict(m).get(atom, 0.0) for entry in entries for m in entry.terms)
        index = Polynomial.total(Polynomial.atom("z", j) * weight for j, weight in atom[1])

        def expand(
            found: Atom, power: float, atom: Atom = atom, index: Polynomial = index
        ) -> Polynomial | None:
            return index**power if found == atom else None

        entries = [(e * Polynomial.atom(*atom, -lowest)).substitute(expand) for e in entries]
    return entries


def _divide_common_factor(entries: Entries, positive: list[int]) -> Entries:
    monomials = [dict(monomial) for entry in entries for monomial in entry.terms]
    lowest = [min((m.get(("z", j), 0.0) for m in monomials), default=0.0) for j in positive]
    factors = (Polynomial.atom("z", j, -power) for j, power in zip(positive, lowest, strict=True))
    factor = math.prod(factors, start=Polynomial.of(1.0))
    return [entry * factor for entry in entries]


def _pinned(entries: Entries, values: dict[int, float]) -> Entries:
    def value(atom: Atom, power: float) -> float | None:
        kind, key = atom
        if kind == "sum":
            known = all(j in values for j, _ in key)
            return sum(weight * values[j] for j, weight in key) ** power if known else None
        return values[key] ** power if kind == "z" and key in values else None

    return [entry.substitute(value) for entry in entries] if values else entries


def _at_each_anchor(
    function: ShapedFunction, condition: Curvature, calculus: PolynomialCalculus, typical: Array
) -> list[Matrix]:
    """A price-free Hessian where one price alone is positive, for each price.

    All say the same, but in odd units only the price that dominates the index keeps its digits.
    The one that does so at ``typical`` comes first.
    """
    prices = function.block_positions[condition.block]
    indexes = [dict(a[1]) for a in calculus.derivative().atoms() if a[0] == "sum"]
    weights = np.array([indexes[0].get(j, 1.0) if indexes else 1.0 for j in prices])
    matrices = []
    for anchor in np.argsort(-weights * typical[prices]).tolist():
        [matrix] = condition.matrices(function, calculus, dropped=anchor)
        kept = [Polynomial.atom("z", j) for j in prices if j != prices[anchor]]
        scalings = [left * right for row, left in enumerate(kept) for right in kept[: row + 1]]
        hessian = [entry / by for entry, by in zip(matrix.entries, scalings, strict=True)]
        at = dict.fromkeys(prices, 0.0) | {prices[anchor]: 1 / weights[anchor]}
        matrices.append(Matrix(_pinned(hessian, at)))
    return matrices


def without_null_space(weights: Array) -> Array:
    """Drop rows and columns that are redundant for all coefficients: they leave no interior."""
    size = packed_size(weights.shape[1])
    stacked = unpack(np.moveaxis(weights, 1, -1)).reshape(-1, size)
    stacked = stacked[stacked.any(axis=1)]
    # Units scale both rows and columns. Balancing them in turn (Ruiz 2001) removes that, so that
    # a small number is never taken for a zero.
    for _ in range(12):
        for axis in (0, 1):
            largest = np.abs(stacked).max(axis=axis, initial=0.0, keepdims=True)
            stacked = stacked / np.sqrt(np.where(largest > 0, largest, 1.0))
    kept: list[int] = []
    for row in range(size if len(stacked) else 0):
        if np.linalg.matrix_rank(stacked[:, [*kept, row]], tol=1e-12) > len(kept):
            kept.append(row)
    entries = [i * (i + 1) // 2 + j for i in kept for j in kept if j <= i]
    return np.ascontiguousarray(weights[:, entries])


def _standard_coordinates(
    function: ShapedFunction, shape: Shape, logged: set[int]
) -> tuple[Array, Array]:
    """An origin and a unit near the piece, so that calendar years and odd units swamp no bound."""
    origin = np.zeros(len(function.variables))
    unit = np.ones(len(origin))
    if isinstance(shape, Orthant):
        return origin, unit
    for j, (low, high) in enumerate(zip(*bounds_of(shape), strict=True)):
        if j in logged:
            unit[j] = np.sqrt(low * high)
        elif function.variables[j] not in function.positive and high - low < abs(high + low) / 2:
            origin[j] = (low + high) / 2
    return origin, unit


def family_of(
    function: ShapedFunction, name: str, matrix: Matrix, shape: Shape, redundant: bool = False
) -> Family | None:
    """A condition's matrix as a family on one piece; None if it holds for all coefficients.

    Positive common factors and redundant rows are taken out, which changes no verdict.
    """
    positive = [function.variables.index(column) for column in function.positive]
    entries = _pinned(matrix.entries, shape.pinned if isinstance(shape, Orthant) else {})
    entries = _divide_common_factor(_clear_denominators(entries), positive)
    logged = {atom[1] for entry in entries for atom in entry.atoms() if atom[0] == "log"}
    origin, unit = _standard_coordinates(function, shape, logged)

    def standardized(atom: Atom, power: float) -> Polynomial | None:
        kind, j = atom
        if kind == "log" and unit[j] != 1:
            return (Polynomial.atom(*atom) + math.log(unit[j])) ** power
        if kind == "z" and (origin[j] != 0 or unit[j] != 1):
            return (Polynomial.atom(*atom) * unit[j] + origin[j]) ** power
        return None

    terms = Terms.of([entry.substitute(standardized) for entry in entries], function.n_coefficients)
    if not terms.monomials:
        return None
    reduced = Terms(terms.monomials, without_null_space(terms.weights))
    family = Family(name, reduced, origin, unit, matrix.negatives, redundant)
    return family if family.size > family.negatives else None


def families_of(
    function: ShapedFunction, condition: Theory, shape: Shape, typical: Array | None = None
) -> list[Family] | None:
    """The condition's families on a piece, or None if it is not linear in the coefficients."""
    calculus = function.calculus
    if not isinstance(calculus, PolynomialCalculus):
        return None
    anchored = False
    if (
        isinstance(condition, Curvature)
        and condition.name in function.price_free_conditions
        and function.claim_applies("price_free_conditions")
    ):
        near = np.mean(bounds_of(shape), axis=0) if typical is None else typical
        matrices: list[Matrix] | None = _at_each_anchor(function, condition, calculus, near)
        anchored = True
    else:
        matrices = condition.matrices(function, calculus)
    if matrices is None:
        return None
    families = (
        family_of(function, condition.name, matrix, shape, redundant=anchored and index > 0)
        for index, matrix in enumerate(matrices)
    )
    return [family for family in families if family is not None]
