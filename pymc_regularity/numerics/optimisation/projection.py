"""The nearest point of a domain, by cutting planes (Kelley 1960).

Project on the walls known so far, learn the walls that the result violates, and repeat. Walls that
are not convex enter by their linearisation at the latest point.
"""

from __future__ import annotations

import numpy as np

from pymc_regularity.base.errors import InfeasibleError, LimitError
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.optimisation.conic import nearest_inside
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.working_set import WorkingSet

MAX_ROUNDS = 500
DAMPED_AFTER = 20  # rounds; tangents of a curved wall can make the iteration circle
MAX_CIRCLES = 6  # rounds that find no new constraint; a nearer target then costs less than more
PRUNED_UNTIL = 100  # rounds; after that every wall is kept, so that the iteration must end
SPARE_WALLS = 20  # idle walls slow the solver, and come back if they matter
BINDING = 1e-5  # of the largest multiplier; the solver leaves idle ones near 1e-8
INTERIOR_MARGINS = (0.05, 1e-3, 1e-5)  # standard deviations, tried in turn
LARGEST_MARGIN = 0.1


class Projector:
    """Projects onto one domain again and again, keeping the walls that have mattered."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.known = WorkingSet(domain)
        self.binding = WorkingSet(domain)  # what held back the last projection
        self._undecided = False  # whether the last projection met a proof that gave up
        self._least_margin = 0.0

    def copy(self) -> Projector:
        """A projector that knows the same walls, and learns further ones by itself."""
        other = Projector(self.domain)
        other.known = self.known.copy()
        other.binding = self.binding.copy()
        other._least_margin = self._least_margin
        return other

    def project(
        self,
        target: Array,
        scale: Array,
        margin: float,
        start: Array | None = None,
        patient: bool = True,
    ) -> Array | None:
        """The regular point nearest ``target`` in the metric of ``scale``, or None.

        It clears the binding walls by ``margin`` standard deviations, which is what lets finitely
        many cuts end inside a set with infinitely many walls. Unless ``patient``, it soon gives
        up on circling round a curved wall.
        """
        x = target if start is None else start
        aim = np.linalg.solve(scale, target - x)
        self._undecided = False
        margin = max(margin, self._least_margin)
        circles = 0
        for rounds in range(MAX_ROUNDS):
            try:
                walls = [cut.wall for cut in self.known.linearized(x, scale)]
            except np.linalg.LinAlgError:  # a flat tangent led to where the walls overflow
                return None
            nearest = nearest_inside(walls, aim, margin)
            if nearest is None:
                return None if start is None else self._project_within(target, scale, margin, start)
            damped = rounds > DAMPED_AFTER and any(self.known.curved_keys)
            move = nearest.point / 2 if damped else nearest.point
            x = x + scale @ move
            aim = aim - move
            self.binding = self.known.copy()
            self.binding.keep(nearest.forces > BINDING * nearest.forces.max(initial=1.0))
            if len(self.known) > 2 * len(self.binding) + SPARE_WALLS and rounds < PRUNED_UNTIL:
                self.known = self.binding.copy()
            if self.domain.contains(x):
                return x
            if not self.known.learn(x):
                circles += any(self.known.curved_keys)
                if circles > MAX_CIRCLES and not patient:
                    return None
                # A known wall still fails, by curvature or rounding: stand further back from it.
                margin *= 2.0 if margin < (LARGEST_MARGIN if rounds > 10 else 1e-3) else 1.0
            if self.domain.undecided(x):
                # Proofs are short away from the walls. Later projections start from there too.
                self._undecided = True
                if margin >= LARGEST_MARGIN:
                    return None
                margin = self._least_margin = min(LARGEST_MARGIN, 10 * margin)
        return None

    def _project_within(
        self, target: Array, scale: Array, margin: float, anchor: Array
    ) -> Array | None:
        """Onto the convex part of the domain around ``anchor``, if that is a regular point.

        The convex parts of walls that are taken at an irregular point can contradict each other.
        Those that are taken at a regular one cannot.
        """
        if self.known.is_convex or any(self.known.curved_keys) or not self.domain.contains(anchor):
            return None
        aim = np.linalg.solve(scale, target - anchor)
        for _ in range(MAX_ROUNDS):
            walls = [cut.wall for cut in self.known.linearized(anchor, scale)]
            nearest = nearest_inside(walls, aim, margin)
            if nearest is None:
                return None
            x = anchor + scale @ nearest.point
            if self.domain.contains(x):
                return x
            if not self.known.learn(x):
                return None
        return None

    def interior(self, target: Array, scale: Array) -> Array:
        """A point near ``target`` that is well inside the domain."""
        # Tangents can point nowhere, so a domain that is not convex gets tries from elsewhere too.
        jumps = np.random.default_rng(0).normal(size=(3, len(target)))
        for start in (target, *(target + jumps @ scale.T)):
            for margin in INTERIOR_MARGINS:
                if (x := self.project(target, scale, margin, start)) is not None:
                    return x
                if not self.known.is_convex and self.domain.contains(
                    guess := self.domain.feasible_guess(target)
                ):
                    x = self._project_within(target, scale, margin, guess)
                    return guess if x is None else x
            if self.known.is_convex:
                break
        raise self.failure(target, scale)

    def failure(self, x: Array, scale: Array) -> ValueError:
        """The error that says why no point was found.

        Only walls that contradict each other show that none exists.
        """
        cuts = self.known.linearized(x, scale)

        def feasible(names: list[str]) -> bool:
            walls = [cut.wall for cut in cuts if cut.name in names]
            return nearest_inside(walls, np.zeros(len(x)), INTERIOR_MARGINS[-1]) is not None

        culprits = list(dict.fromkeys(cut.name for cut in cuts))
        if self._undecided or (self.known.is_convex and feasible(culprits)):
            return LimitError(
                "The search could not decide whether any coefficients meet the conditions on this "
                "region: it ran out of its budget. Some may exist. Use a narrower region, pin some "
                "variables, or use a String."
            )
        for name in list(culprits):
            if not feasible([other for other in culprits if other != name]):
                culprits.remove(name)
        named = " together with ".join(culprits) or "the conditions"
        advice = self.domain.advice or (
            "Drop a condition or a restriction, or shrink the region. If you mean an equality, "
            "state it with form.restrict."
        )
        caveat = "" if self.known.is_convex else " The search is local, so some may still exist."
        return InfeasibleError(
            f"Found no coefficients that meet {named} on the region with room to vary.{caveat} "
            f"{advice}"
        )
