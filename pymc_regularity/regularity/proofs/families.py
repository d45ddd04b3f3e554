"""Conditions as matrices of polynomials that are linear in the coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pymc_regularity.base.arrays import Array, unpack
from pymc_regularity.calculus.derivatives import PolynomialCalculus
from pymc_regularity.calculus.polynomial import Atom, Polynomial, Terms
from pymc_regularity.economics.cost.form import Form

Triangle = list[Polynomial]  # a symmetric matrix's lower triangle, by rows


@dataclass(frozen=True)
class Family:
    """One wall for each point ``z``: ``terms`` at ``z - origin`` must be positive semidefinite."""

    condition: str
    terms: Terms
    origin: Array

    @property
    def size(self) -> int:
        return int(np.sqrt(2 * self.terms.weights.shape[1]))

    def features(self, z: Array) -> Array:
        return self.terms.features(z - self.origin)

    def wall(self, z: Array) -> Array:
        return np.tensordot(self.features(z[None])[0], self.terms.weights, axes=1)


def condition_matrices(form: Form, condition: str) -> list[Triangle] | None:
    """Matrices that are positive semidefinite just where the condition holds, if there are any."""
    calculus = form.calculus
    if not isinstance(calculus, PolynomialCalculus):
        return None
    d, inputs, outputs = calculus.derivative, form.input_positions, form.output_positions
    if condition in ("monotone_prices", "monotone_inputs", "monotone_output"):
        return [[d(j)] for j in (outputs if condition == "monotone_output" else inputs)]
    if condition == "concave_prices":
        kept = inputs[:-1]  # homogeneity makes the last row redundant
        matrix = [d(i) * float(i == j) - d(j, i) for i in kept for j in kept[: i + 1]]
        # In logs the shares' outer product is subtracted too: that is a Schur complement.
        return [matrix + [d(j) for j in kept] + [Polynomial.of(1.0)] if form.in_logs else matrix]
    if condition == "convex_output" and not form.in_logs:
        return [[d(j, i) for i in outputs for j in outputs if j <= i]]
    return None


def _clear_denominators(matrix: Triangle) -> Triangle:
    """Multiply by a power of each price index, which is positive, and expand."""
    for atom in sorted({a for entry in matrix for a in entry.atoms() if a[0] == "sum"}):
        lowest = min(dict(m).get(atom, 0.0) for entry in matrix for m in entry.terms)
        index = Polynomial.total(Polynomial.atom("z", j) * weight for j, weight in atom[1])

        def expand(
            found: Atom, power: float, atom: Atom = atom, index: Polynomial = index
        ) -> Polynomial | None:
            return index**power if found == atom else None

        matrix = [(entry * Polynomial.atom(*atom, -lowest)).substitute(expand) for entry in matrix]
    return matrix


def _divide_common_factor(matrix: Triangle, positive: list[int]) -> Triangle:
    monomials = [dict(monomial) for entry in matrix for monomial in entry.terms]
    lowest = [min((m.get(("z", j), 0.0) for m in monomials), default=0.0) for j in positive]
    factors = (Polynomial.atom("z", j, -power) for j, power in zip(positive, lowest, strict=True))
    factor = math.prod(factors, start=Polynomial.of(1.0))
    return [entry * factor for entry in matrix]


def _fix_prices(matrix: Triangle, form: Form) -> Triangle:
    """Set each price to the value that gives it unit weight in the form's price index."""
    indexes = [dict(a[1]) for entry in matrix for a in entry.atoms() if a[0] == "sum"]
    prices = {j: 1 / indexes[0].get(j, 1.0) if indexes else 1.0 for j in form.input_positions}

    def value(atom: Atom, power: float) -> float | None:
        kind, key = atom
        if kind == "sum":
            return sum(weight * prices[j] for j, weight in key) ** power
        return prices[key] ** power if kind == "z" and key in prices else None

    return [entry.substitute(value) for entry in matrix]


def without_null_space(weights: Array) -> Array:
    """Drop rows and columns that are redundant for all coefficients: they leave no interior."""
    size = int(np.sqrt(2 * weights.shape[1]))
    stacked = unpack(np.moveaxis(weights, 1, -1), size).reshape(-1, size)
    lengths = np.abs(stacked).max(axis=1, initial=0.0)
    stacked = stacked[lengths > 0] / lengths[lengths > 0, None]
    kept: list[int] = []
    for row in range(size if len(stacked) else 0):
        if np.linalg.matrix_rank(stacked[:, [*kept, row]], tol=1e-10) > len(kept):
            kept.append(row)
    entries = [i * (i + 1) // 2 + j for i in kept for j in kept if j <= i]
    return np.ascontiguousarray(weights[:, entries])


def families_of(form: Form, condition: str, center: Array | None) -> list[Family] | None:
    """The condition's families, less those that are zero throughout; None if it has none.

    Measuring the trend and shifters from ``center`` keeps calendar years from swamping the bounds.
    """
    matrices = condition_matrices(form, condition)
    if matrices is None:
        return None
    positive = [form.variables.index(name) for name in form.positive]
    origin = np.zeros(len(form.variables)) if center is None else center.copy()
    origin[positive] = 0.0

    def shift(atom: Atom, power: float) -> Polynomial | None:
        moved = atom[0] == "z" and origin[atom[1]] != 0
        return (Polynomial.atom(*atom) + origin[atom[1]]) ** power if moved else None

    families = []
    for matrix in matrices:
        if condition in form.price_free_conditions:
            matrix = _fix_prices(matrix, form)
        matrix = _divide_common_factor(_clear_denominators(matrix), positive)
        terms = Terms.of([entry.substitute(shift) for entry in matrix], form.n_coefficients)
        if terms.monomials:
            reduced = Terms(terms.monomials, without_null_space(terms.weights))
            families.append(Family(condition, reduced, origin))
    return families
