"""The coefficients of a form that meet conditions on a region."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_regularity.base.arrays import Array, triangular_factor
from pymc_regularity.base.errors import InfeasibleError
from pymc_regularity.economics.cost.form import Form
from pymc_regularity.numerics.provers.segments import HOLDS
from pymc_regularity.numerics.walls.domain import Curved, Cut, Domain
from pymc_regularity.regularity.conditions.own import BuiltIn, Condition, resolve_conditions
from pymc_regularity.regularity.proofs.everywhere import declared_restrictions, imposed_restrictions
from pymc_regularity.regularity.proofs.families import families_of
from pymc_regularity.regularity.proofs.pointwise import Pointwise, evaluation_set
from pymc_regularity.regularity.proofs.provers import Prover, provers_for
from pymc_regularity.regularity.regions.regions import Region, require_region
from pymc_regularity.regularity.regions.shapes import Orthant, Shape, halton, middle

FEWEST_SCREENED = 4  # fewer draws are decided faster one by one


def tests_on(form: Form, condition: Condition, shape: Shape) -> list[Prover] | list[Pointwise]:
    """What decides a condition on one piece: provers where the structure allows them."""
    if isinstance(condition, BuiltIn) and not isinstance(shape, Orthant):
        families = families_of(form, condition.name, middle(shape))
        if families is not None:
            return [p for f in families for p in provers_for(f, shape, form.input_positions)]
    return [Pointwise(form, condition, *evaluation_set(form, condition, shape))]


class RegularSet(Domain):
    def __init__(self, form: Form, region: Region, conditions: Any = None) -> None:
        self.form, self.region = form, require_region(region)
        self.conditions = resolve_conditions(form, conditions)
        shapes = region.shapes(form)
        self.is_global = any(isinstance(shape, Orthant) for shape in shapes)
        tests = [t for c in self.conditions for shape in shapes for t in self._tests(c, shape)]
        self.provers = [test for test in tests if isinstance(test, Prover)]
        self.pointwise = [test for test in tests if isinstance(test, Pointwise)]
        self.curved = [Curved(test.condition.name, test.margins) for test in self.pointwise]
        self.advice = form.global_note if self.is_global else ""

    def _tests(self, condition: Condition, shape: Shape) -> list[Prover] | list[Pointwise]:
        form, name, built_in = self.form, condition.name, isinstance(condition, BuiltIn)
        if isinstance(shape, Orthant):
            imposed = imposed_restrictions(form, name) if built_in else None
            if imposed is None:
                raise InfeasibleError(
                    f"No restrictions are known that make {name} hold everywhere for "
                    f"{type(form).__name__}. Impose it on a wide Box instead."
                )
            return imposed
        declared = declared_restrictions(form, name) if built_in else None
        if declared is not None and (form.exact_restrictions or not declared):
            return declared
        return tests_on(form, condition, shape)

    def contains(self, x: Array) -> bool:
        for prover in self.provers:
            if prover.search(x)[0] != HOLDS:
                return False
        return all(np.all(test.margins(x[None]) >= 0) for test in self.pointwise)

    def contains_each(self, xs: Array) -> Array:
        xs = np.ascontiguousarray(xs)
        if len(xs) < FEWEST_SCREENED:
            return super().contains_each(xs)
        inside = np.ones(len(xs), dtype=bool)
        for prover in self.provers:
            for row in prover.doubtful(xs):
                inside[row] = inside[row] and prover.search(xs[row])[0] == HOLDS
        for test in self.pointwise:
            for part in test.chunks(len(xs)):
                inside[part] &= np.all(test.margins(xs[part]) >= 0, axis=1)
        return inside

    def cuts(self, x: Array) -> list[Cut]:
        found = [(prover.family, prover.worst_point(x)) for prover in self.provers]
        return [Cut(f.condition, f.wall(z)) for f, z in found if z is not None]

    def natural_scale(self) -> Array:
        """A metric for the coefficients that comes from the region alone, for use without data."""
        form = self.form
        z = np.vstack(
            [
                middle(shape)[None] if isinstance(shape, Orthant) else shape.spread()[:300]
                for shape in self.region.shapes(form)
            ]
        )
        z = np.resize(z, (max(len(z), 300), z.shape[1]))
        # A single point says nothing of the second-order terms, so look around it.
        z = z * (0.8 + 0.4 * halton(*z.shape))
        entries = ((), *((j,) for j in form.input_positions))
        design = form.calculus.jacobian(entries, form.initial_coefficients(), z).reshape(
            -1, form.n_coefficients
        )
        lengths = np.sqrt((design**2).mean(axis=0))
        lengths = np.where(lengths > 0, lengths, 1.0)
        stacked = np.vstack([design / lengths / np.sqrt(len(design)), 1e-5 * np.eye(len(lengths))])
        return np.linalg.inv(triangular_factor(stacked)) / lengths[:, None]
