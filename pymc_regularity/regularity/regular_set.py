"""The coefficients of a function that meet conditions on a region."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from pymc_regularity.base.errors import InfeasibleError
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.stacks import triangular_factor
from pymc_regularity.numerics.provers.matrices import FAILS, HOLDS, UNDECIDED
from pymc_regularity.numerics.walls.domain import Curved, Cut, Domain
from pymc_regularity.regularity.conditions.decider import Decider, Walled
from pymc_regularity.regularity.conditions.shaped import (
    Conditions,
    Pilot,
    Requirement,
    ShapedFunction,
    resolve_conditions,
)
from pymc_regularity.regularity.conditions.theory import Theory
from pymc_regularity.regularity.proofs.choice import deciders_on
from pymc_regularity.regularity.proofs.everywhere import (
    declared_restrictions,
    imposed_restrictions,
    restrictions_are_exact,
)
from pymc_regularity.regularity.proofs.provers import Prover
from pymc_regularity.regularity.regions.regions import Region, require_region
from pymc_regularity.regularity.regions.shapes import Orthant, Shape, halton, middle

METRIC_POINTS = 300


class RegularSet(Domain):
    """The coefficient vectors for which a form meets its conditions on a region.

    Parameters
    ----------
    form
        The function, with its conditions.
    region
        Where they must hold.
    conditions
        Which of them; by default the form's own choice.
    typical
        A point near the data, if there are any. It affects only the rounding.
    pilot
        An estimate from those data, for a form whose walls need one.
    """

    def __init__(
        self,
        form: ShapedFunction,
        region: Region,
        conditions: Conditions = None,
        typical: Array | None = None,
        pilot: Pilot | None = None,
    ) -> None:
        self.form = form
        self.region = require_region(region)
        self.conditions = resolve_conditions(form, conditions)
        self._typical = typical
        # The point last asked about, and its first verdict that was not HOLDS
        self._latest = (b"", HOLDS)
        shapes = region.shapes(form)
        self._orthants = [shape for shape in shapes if isinstance(shape, Orthant)]
        self.is_global = bool(self._orthants)
        theory = [each for each in self.conditions if isinstance(each, Theory)]
        own = [form.walls_for(theory, shape, pilot) if theory else None for shape in shapes]
        self._walled: list[Walled] = [walls for walls in own if walls is not None]
        found: list[Decider] = [*self._walled]
        for condition, (shape, walls) in product(self.conditions, zip(shapes, own, strict=True)):
            if walls is None or not isinstance(condition, Theory):
                found += self._deciders(condition, shape)
        self.provers = [decider for decider in found if isinstance(decider, Prover)]
        self.curved = [decider for decider in found if isinstance(decider, Curved)]
        self.is_convex = not (self.curved or any(p.family.negatives for p in self.provers))
        self.deciders = sorted(found, key=lambda each: isinstance(each, Curved))  # cheap first
        self.advice = form.global_note if self.is_global else ""

    def _deciders(self, condition: Requirement, shape: Shape) -> Sequence[Decider]:
        form = self.form
        if isinstance(shape, Orthant):
            imposed = None
            if isinstance(condition, Theory):
                imposed = imposed_restrictions(form, condition, shape, self._typical)
            if imposed is None:
                raise InfeasibleError(
                    f"No restrictions are known that make {condition.name} hold everywhere for "
                    f"{type(form).__name__}. Impose it on a wide Box instead."
                )
            return imposed
        declared = declared_restrictions(form, condition) if isinstance(condition, Theory) else None
        if declared is not None and (form.exact_restrictions or not declared):
            return declared
        return deciders_on(form, condition, shape)

    def feasible_guess(self, x: Array) -> Array:
        """The form's own guess at regular coefficients, whatever ``x`` is."""
        return self.form.regular_guess()

    @property
    def rests_on_pilot(self) -> bool:
        """Whether a better pilot would bring the set nearer to what the conditions say."""
        return bool(self._walled)

    @property
    def is_theory(self) -> bool:
        """Whether the set is what the conditions say, and not restrictions that stand for them."""
        return all(
            isinstance(condition, Theory) and restrictions_are_exact(self.form, condition, shape)
            for shape in self._orthants
            for condition in self.conditions
        )

    def contains(self, x: Array) -> bool:
        """Whether every decider finds that ``x`` holds. An undecided one counts against it."""
        x = np.ascontiguousarray(x, dtype=float)
        verdicts = (
            (decider.verdict(x) for decider in self.deciders) if np.isfinite(x).all() else [FAILS]
        )
        self._latest = (
            x.tobytes(),
            next((verdict for verdict in verdicts if verdict != HOLDS), HOLDS),
        )
        return self._latest[1] == HOLDS

    def contains_each(self, xs: Array) -> Array:
        """``contains`` for each row. Each decider sees only the rows that are still in."""
        if len(xs) == 1:
            return np.array([self.contains(xs[0])])
        xs = np.ascontiguousarray(xs, dtype=float)
        inside = np.asarray(np.isfinite(xs).all(axis=1))
        for decider in self.deciders:
            if inside.all():
                inside = decider.verdicts(xs) == HOLDS
            elif inside.any():
                inside[inside] = decider.verdicts(xs[inside]) == HOLDS
        return inside

    def undecided(self, x: Array) -> bool:
        """Whether some proof for ``x`` ran out of its budget, and none found a violation."""
        if self._latest == (x.tobytes(), FAILS):
            return False
        verdicts = {decider.verdict(x) for decider in self.deciders}
        return UNDECIDED in verdicts and FAILS not in verdicts

    def cuts(self, x: Array) -> list[Cut]:
        """The wall at each prover's witness. Redundant families count only if no other fails."""
        x = np.ascontiguousarray(x)
        for redundant in (False, True):
            found = [(p, p.witness(x)) for p in self.provers if p.family.redundant == redundant]
            if cuts := [p.family.cut(z) for p, z in found if z is not None]:
                return cuts
        return [cut for walls in self._walled for cut in walls.cuts(x)]

    def natural_scale(self) -> Array:
        """A metric for the coefficients that comes from the region alone, for use without data.

        It is that of a regression of the value and the first block's slopes on the region's points.
        """
        form = self.form
        z = np.vstack(
            [
                middle(shape)[None]
                if isinstance(shape, Orthant)
                else shape.spread()[:METRIC_POINTS]
                for shape in self.region.shapes(form)
            ]
        )
        z = np.resize(z, (max(len(z), METRIC_POINTS), z.shape[1]))
        # A single point says nothing of the second-order terms, so look around it.
        z = z * (0.8 + 0.4 * halton(*z.shape))
        entries = ((), *((j,) for j in next(iter(form.block_positions.values()))))
        design = form.calculus.jacobian(entries, form.initial_coefficients(), z)
        design = design.reshape(-1, form.n_coefficients)
        lengths = np.sqrt((design**2).mean(axis=0))
        lengths = np.where(lengths > 0, lengths, 1.0)
        ridge = 1e-5 * np.eye(len(lengths))  # for coefficients that the region cannot tell apart
        stacked = np.vstack([design / lengths / np.sqrt(len(design)), ridge])
        return np.linalg.inv(triangular_factor(stacked)) / lengths[:, None]
