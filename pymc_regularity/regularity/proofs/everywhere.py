"""Restrictions on the coefficients that make a condition hold at all positive values."""

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.derivatives import PolynomialCalculus
from pymc_regularity.calculus.polynomial import Terms
from pymc_regularity.regularity.conditions.shaped import ShapedFunction
from pymc_regularity.regularity.conditions.theory import Matrix, Theory
from pymc_regularity.regularity.proofs.families import (
    Family,
    families_of,
    family_of,
    without_null_space,
)
from pymc_regularity.regularity.proofs.provers import PointProver, Prover
from pymc_regularity.regularity.regions.shapes import Orthant

METHOD = "global restrictions"


def _up_to_scale(weights: Array) -> bytes:
    """Equal for positive multiples. Each entry is rounded relative to itself, for its units."""
    fractions, exponents = np.frexp(weights / np.abs(weights).max())
    return np.ldexp(fractions.round(13), exponents).tobytes()


def _constant_provers(family: Family, walls: list[Array]) -> list[Prover]:
    reduced = [without_null_space(wall[None]) for wall in walls if wall.any()]
    distinct = {_up_to_scale(weights): weights for weights in reduced}
    anywhere = np.ones((1, len(family.origin)))
    return [
        PointProver(replace(family, terms=Terms(((),), weights)), anywhere, METHOD)
        for weights in distinct.values()
    ]


def declared_restrictions(function: ShapedFunction, condition: Theory) -> list[Prover] | None:
    """Provers of the global restrictions that the form itself states; None if it has none."""
    rows = function.regular_coefficients(condition.name)
    if rows is None or not function.claim_applies("regular_coefficients"):
        return None
    count = len(function.variables)
    template = Family(condition.name, Terms((), rows[:0]), np.zeros(count), np.ones(count))
    return _constant_provers(template, [row[None] for row in rows])


def _term_by_term(families: list[Family]) -> list[Prover] | None:
    provers = []
    for family in families:
        if family.negatives and len(family.terms.monomials) > 1:
            return None  # two terms with one negative eigenvalue each can add up to two
        walls = []
        for monomial, wall in zip(family.terms.monomials, family.terms.weights, strict=True):
            takes_both_signs = any(atom[0] == "log" for atom, _ in monomial)
            walls += [wall, -wall] if takes_both_signs else [wall]
        provers += _constant_provers(family, walls)
    return provers


def sufficient_restrictions(
    function: ShapedFunction, condition: Theory, shape: Orthant, typical: Array | None = None
) -> list[Prover] | None:
    """Provers of restrictions that make a condition hold everywhere; None if none are known.

    They are the form's own, or else that every term has the right sign alone.
    """
    if (declared := declared_restrictions(function, condition)) is not None:
        return declared
    families = families_of(function, condition, shape, typical)
    return None if families is None else _term_by_term(families)


def _customary(function: ShapedFunction, condition: Theory) -> Matrix | None:
    calculus = function.calculus
    if not isinstance(calculus, PolynomialCalculus):
        return None
    return condition.customary_restriction(function, calculus)


def imposed_restrictions(
    function: ShapedFunction, condition: Theory, shape: Orthant, typical: Array | None
) -> list[Prover] | None:
    """What ``Everywhere`` imposes: the customary restriction, or else sufficient ones."""
    if customary := _customary(function, condition):
        family = family_of(function, condition.name, customary, shape)
        return _term_by_term([] if family is None else [family])
    return sufficient_restrictions(function, condition, shape, typical)


def _each_term_can_dominate(family: Family) -> bool:
    """A product of powers does so somewhere, unless its exponents are a mixture of the others'."""
    powers, logs = family.exponents()
    if len(powers) == 1 or logs.any():
        return not logs.any()
    terms = np.vstack([powers.T, np.ones(len(powers))])
    gaps = (nnls(np.delete(terms, m, axis=1), terms[:, m])[1] for m in range(len(powers)))
    return all(gap > 1e-9 for gap in gaps)


def restrictions_are_exact(function: ShapedFunction, condition: Theory, shape: Orthant) -> bool:
    """Whether all coefficients that meet the condition everywhere meet what is imposed."""
    if declared_restrictions(function, condition) is not None:
        return function.exact_restrictions
    families = None if _customary(function, condition) else families_of(function, condition, shape)
    return families is not None and all(map(_each_term_can_dominate, families))
