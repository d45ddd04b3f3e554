"""The conditions of theory: monotonicity, curvature and quasi-curvature in a block of variables.

Each has two faces. Its *margins* are numbers at points, for any function. Its *matrices* are
polynomials that are linear in the coefficients, which proofs and walls are made from.

Let ``s`` be a function's slopes in the block and ``B`` its second derivatives, less ``diag(s)`` if
the variables are in logs. For a function in levels, ``B`` is its Hessian, up to scaling. For one in
logs the Hessian is ``B + s s'``, and a border makes that linear (by Schur complements):

==============  ==========================  ====================
Condition       Matrix                      Negative eigenvalues
==============  ==========================  ====================
Concave         ``[[-B, s], [s', 1]]``      none
Convex          ``[[B, s], [s', -1]]``      one
Quasi-concave   ``[[-B, s], [s', 0]]``      one
Quasi-convex    ``[[B, s], [s', 0]]``       one
==============  ==========================  ====================
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.derivatives import PolynomialCalculus
from pymc_regularity.calculus.function import Function
from pymc_regularity.calculus.jet import Jet
from pymc_regularity.calculus.polynomial import Polynomial
from pymc_regularity.numerics.linear.stacks import smallest_eigenvalue
from pymc_regularity.numerics.provers.matrices import ROUNDING
from pymc_regularity.regularity.conditions.decider import Decider
from pymc_regularity.regularity.regions.shapes import Shape

RISING = CONVEX = 1
FALLING = CONCAVE = -1
# Relative to the terms of a row. Second derivatives of a graph lose more digits than a sum does.
CURVATURE_ROUNDING = 1e-10


class Matrix(NamedTuple):
    """The condition holds just where this has at most ``negatives`` negative eigenvalues."""

    entries: list[Polynomial]  # the lower triangle, by rows
    negatives: int = 0


@dataclass(frozen=True)
class Theory(ABC):
    """A condition that the package knows, and may be able to prove."""

    name: str
    block: str

    @abstractmethod
    def margins(self, jet: Jet) -> Array:
        """Numbers free of units that are negative where it fails: draw, point, entry."""

    def matrices(self, function: Function, calculus: PolynomialCalculus) -> list[Matrix] | None:
        """The condition as matrices that are linear in the coefficients; None if it has none."""
        return None

    def own_deciders(self, function: Function, shape: Shape) -> list[Decider] | None:
        """The deciders of a condition that is not proved by its matrices; else None."""
        return None

    def customary_restriction(
        self, function: Function, calculus: PolynomialCalculus
    ) -> Matrix | None:
        """What the literature imposes for all points, if not a sufficient restriction."""
        return None


def _unit_free(jet: Jet, block: str) -> tuple[Array, Array]:
    """Positive factors that take the units out of the value, and out of each variable.

    Neither may be zero, or a condition could not fail at a zero output.
    """
    size = np.ones(jet.shape) if jet.function.in_logs else np.abs(jet.value)
    z = np.abs(jet.variables(block))
    lengths = np.ones_like(z) if jet.is_log_scaled(block) else np.where(z > 0, z, 1.0)
    return np.where(size == 0, 1.0, size)[..., None], lengths


@dataclass(frozen=True)
class Monotone(Theory):
    """That the function rises or falls in each variable of a block."""

    signs: int | tuple[int, ...]  # RISING or FALLING: one for all the variables, or one each

    def margins(self, jet: Jet) -> Array:
        """Each slope times its required sign, free of units: draw, point, variable."""
        size, lengths = _unit_free(jet, self.block)
        # Only slopes in logs share their units, and so may round each other, as shares do.
        allowance = ROUNDING if jet.is_log_scaled(self.block) else 0.0
        return np.array(self.signs) * jet.slopes(self.block) * lengths / size + allowance

    def matrices(self, function: Function, calculus: PolynomialCalculus) -> list[Matrix]:
        """One matrix of a single entry for each variable: its slope times the required sign."""
        positions = function.block_positions[self.block]
        signs = np.broadcast_to(self.signs, len(positions)).tolist()
        return [Matrix([calculus.derivative(j) * s]) for j, s in zip(positions, signs, strict=True)]


@dataclass(frozen=True)
class Curvature(Theory):
    """That the function is concave or convex in the variables of a block."""

    sign: int  # CONCAVE or CONVEX

    def _corner(self, function: Function) -> float | None:
        """The corner of the border; None if there is no border."""
        return -float(self.sign) if function.in_logs else None

    def _kept(self, function: Function, dropped: int = -1) -> list[int]:
        """Homogeneity makes one row of the Hessian redundant, and would leave it no interior."""
        kept = list(range(len(function.block_positions[self.block])))
        if function.homogeneous_in == self.block:
            del kept[dropped]
        return kept

    def margins(self, jet: Jet) -> Array:
        """A multiple of the least eigenvalue of the signed, scaled Hessian: draw, point, 1."""
        kept = self._kept(jet.function)
        if not kept:
            return np.ones((*jet.shape, 1))
        size, lengths = _unit_free(jet, self.block)
        scales = (lengths / np.sqrt(size))[..., kept]
        slopes = (jet.slopes(self.block) * lengths / size)[..., kept]
        hessian = jet.scaled_hessian(self.block)[..., kept, :][..., kept]
        matrix = self.sign * hessian * scales[..., :, None] * scales[..., None, :]
        terms = np.abs(np.diagonal(matrix, axis1=-2, axis2=-1))
        if jet.is_log_scaled(self.block):
            terms = terms + np.abs(slopes)
        return self._lowest(matrix, slopes, np.where(terms > 0, terms, 1e-30))[..., None]

    def _lowest(self, matrix: Array, slopes: Array, terms: Array) -> Array:
        """The lowest eigenvalue with each row scaled by its terms, so that none drowns another."""
        roots = np.sqrt(terms)
        lowest = smallest_eigenvalue(matrix / roots[..., :, None] / roots[..., None, :])
        return (lowest + CURVATURE_ROUNDING) * terms.mean(axis=-1)

    def matrices(
        self, function: Function, calculus: PolynomialCalculus, dropped: int = -1
    ) -> list[Matrix]:
        """The condition's matrix, as in this module's table; none if it would be empty.

        In a homogeneous block, the variable at the index ``dropped`` is left out.
        """
        positions = [function.block_positions[self.block][k] for k in self._kept(function, dropped)]
        derivative = calculus.derivative
        entries = [
            (derivative(j, i) - derivative(i) * float(i == j and function.log_scaled[i]))
            * self.sign
            for row, i in enumerate(positions)
            for j in positions[: row + 1]
        ]
        corner = self._corner(function)
        if corner is None or not entries:
            return [Matrix(entries)] if entries else []
        border = [*map(derivative, positions), Polynomial.of(corner)]
        return [Matrix(entries + border, negatives=int(corner <= 0))]

    def customary_restriction(
        self, function: Function, calculus: PolynomialCalculus
    ) -> Matrix | None:
        """A translog's: constant second derivatives, negative semidefinite (Diewert, Wales 1987).

        A sufficient restriction would leave it a Cobb-Douglas.
        """
        if not (
            function.in_logs and self.sign == CONCAVE and function.homogeneous_in == self.block
        ):
            return None
        kept = function.block_positions[self.block][:-1]
        entries = [-calculus.derivative(j, i) for i in kept for j in kept if j <= i]
        atoms = {atom[0] for entry in entries for atom in entry.atoms()}
        return Matrix(entries) if atoms == {"beta"} else None


@dataclass(frozen=True)
class Quasi(Curvature):
    """Curvature along the level sets: the Hessian's sign across the gradient."""

    def _corner(self, function: Function) -> float:
        return 0.0

    def _kept(self, function: Function, dropped: int = -1) -> list[int]:
        count = len(function.block_positions[self.block])
        return list(range(count)) if count > 1 else []

    def _lowest(self, matrix: Array, slopes: Array, terms: Array) -> Array:
        # Adding a multiple of s s' changes nothing across s, so this matrix serves in logs too.
        roots = np.sqrt(terms)
        border = slopes / roots
        count = border.shape[-1]
        bordered = np.zeros((*border.shape[:-1], count + 1, count + 1))
        bordered[..., :-1, :-1] = matrix / roots[..., :, None] / roots[..., None, :]
        bordered[..., -1, :-1] = bordered[..., :-1, -1] = border
        return (smallest_eigenvalue(bordered, skip=1) + CURVATURE_ROUNDING) * terms.mean(axis=-1)

    def customary_restriction(self, function: Function, calculus: PolynomialCalculus) -> None:
        """None, since no global restriction is customary for quasi-curvature."""
        return None
