"""Restrictions on the coefficients that make a condition hold at all positive values."""

import numpy as np

from pymc_regularity.base.arrays import Array
from pymc_regularity.calculus.derivatives import PolynomialCalculus
from pymc_regularity.calculus.polynomial import Terms
from pymc_regularity.economics.cost.form import Form
from pymc_regularity.regularity.proofs.families import Family, families_of, without_null_space
from pymc_regularity.regularity.proofs.provers import PointProver, Prover


def _constant_provers(form: Form, condition: str, walls: list[Array]) -> list[Prover]:
    reduced = [without_null_space(wall[None]) for wall in walls if wall.any()]
    distinct = {(w.shape, (w / np.abs(w).max()).round(12).tobytes()): w for w in reduced}
    anywhere = np.ones((1, len(form.variables)))
    families = [Family(condition, Terms(((),), w), 0 * anywhere[0]) for w in distinct.values()]
    return [PointProver(family, anywhere, "global restrictions") for family in families]


def declared_restrictions(form: Form, condition: str) -> list[Prover] | None:
    rows = form.regular_coefficients(condition)
    return None if rows is None else _constant_provers(form, condition, [row[None] for row in rows])


def sufficient_restrictions(form: Form, condition: str) -> list[Prover] | None:
    """The form's own, or else: every term has the right sign alone. None if there are none."""
    if (declared := declared_restrictions(form, condition)) is not None:
        return declared
    families = families_of(form, condition, None)
    if families is None:
        return None
    walls = []
    for family in families:
        for monomial, wall in zip(family.terms.monomials, family.terms.weights, strict=True):
            takes_both_signs = any(atom[0] == "log" for atom, _ in monomial)
            walls += [wall, -wall] if takes_both_signs else [wall]
    return _constant_provers(form, condition, walls)


def imposed_restrictions(form: Form, condition: str) -> list[Prover] | None:
    """What ``Everywhere`` imposes: the sufficient restrictions, but for a translog's concavity.

    Those would leave a Cobb-Douglas, so it gets the usual restriction of Diewert and Wales (1987).
    """
    calculus = form.calculus
    if condition == "concave_prices" and form.in_logs and isinstance(calculus, PolynomialCalculus):
        kept = form.input_positions[:-1]
        second = calculus.terms(tuple((j, i) for i in kept for j in kept[: i + 1]))
        if second.monomials == ((),):
            return _constant_provers(form, condition, [-second.weights[0]])
    return sufficient_restrictions(form, condition)
