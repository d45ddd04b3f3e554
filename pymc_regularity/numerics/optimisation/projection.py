"""The nearest point of a domain, by cutting planes and conic programs."""

from collections.abc import Sequence
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pymc_regularity.base.arrays import Array
from pymc_regularity.base.errors import InfeasibleError
from pymc_regularity.numerics.walls.domain import Cut, Domain
from pymc_regularity.numerics.walls.motion import diagonal_entries, normalize, substitute, wall_size

MAX_ROUNDS = 500


def _solve(*problem: Any) -> Any:
    """The solution, or None. Nearly parallel walls can stall the solver; shorter steps get by."""
    for step_fraction in (0.99, 0.8, 0.5):
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.chordal_decomposition_enable, settings.max_step_fraction = False, step_fraction
        solution = clarabel.DefaultSolver(*problem, settings).solve()
        status = str(solution.status)
        if "Infeasible" in status:
            break
        if "Solved" in status or max(solution.r_prim, solution.r_dual) < 1e-6:
            return solution
    return None


def nearest_inside(
    walls: Sequence[Array], target: Array, margin: float = 0.0
) -> tuple[Array, Array] | None:
    """The point nearest ``target`` that clears the walls by ``margin``, and each wall's force."""
    if not len(walls):
        return target, np.zeros(0)
    blocks, cones = [], []
    for wall in walls:
        size = wall_size(wall)
        block = wall * np.sqrt(2.0)  # the solver's convention for entries off the diagonal
        diagonal = diagonal_entries(size)
        block[diagonal] = wall[diagonal]
        block[diagonal, 0] -= margin
        blocks.append(block)
        cones.append(clarabel.PSDTriangleConeT(size) if size > 1 else clarabel.NonnegativeConeT(1))
    rows = np.vstack(blocks)
    if not np.isfinite(rows).all():
        return None
    identity, slopes = sparse.csc_matrix(np.eye(len(target))), sparse.csc_matrix(-rows[:, 1:])
    solution = _solve(identity, -target, slopes, rows[:, 0].copy(), cones)
    if solution is None:
        return None
    starts = np.cumsum([0] + [len(wall) for wall in walls[:-1]])
    return np.array(solution.x), np.add.reduceat(np.abs(solution.z), starts)


class Projector:
    """Projects onto one domain again and again, keeping the walls that have mattered."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.cuts: list[Cut] = []
        self.binding: list[Array] = []  # the walls that held back the last projection
        self._watched = [np.zeros(0, dtype=int) for _ in domain.curved]

    def copy(self) -> "Projector":
        other = Projector(self.domain)
        other.cuts, other.binding, other._watched = self.cuts[:], self.binding[:], self._watched[:]
        return other

    def walls(self, x: Array, scale: Array) -> list[Cut]:
        """The known walls in ``u``, for points ``x + scale @ u``; curved ones by their tangents."""
        found = [Cut(name, normalize(substitute(wall, x, scale))) for name, wall in self.cuts]
        for curved, chosen in zip(self.domain.curved, self._watched, strict=True):
            if len(chosen):
                rows = curved.tangents(x, scale, chosen)
                found += [Cut(curved.name, normalize(row[None])) for row in rows]
        return found

    def learn(self, x: Array) -> bool:
        """Take in what ``x`` violates. Returns whether any of it was new."""
        cuts = self.domain.cuts(x)
        new = [c for c in cuts if not any(np.array_equal(c.wall, k.wall) for k in self.cuts)]
        self.cuts += new
        grew = bool(new)
        for index, curved in enumerate(self.domain.curved):
            margins = curved.margins(x[None])[0]
            worst = np.argsort(margins)[:5]
            watched = np.union1d(self._watched[index], worst[margins[worst] < 0])
            grew |= len(watched) > len(self._watched[index])
            self._watched[index] = watched
        return grew

    def project(
        self, target: Array, scale: Array, margin: float, start: Array | None = None
    ) -> Array | None:
        """The regular point nearest ``target`` in the metric of ``scale``, or None.

        It clears the binding walls by ``margin`` standard deviations, which is what lets finitely
        many cuts end inside a set with infinitely many walls.
        """
        x = target if start is None else start
        aim = np.linalg.solve(scale, target - x)
        for rounds in range(MAX_ROUNDS):
            found = nearest_inside([cut.wall for cut in self.walls(x, scale)], aim, margin)
            if found is None:
                return None
            move, forces = found
            if any(len(chosen) for chosen in self._watched) and rounds > 20:
                move = move / 2  # tangents of a curved wall can make the iteration circle
            x, aim = x + scale @ move, aim - move
            threshold = 1e-5 * max(1.0, forces.max(initial=0.0))
            binding = [
                cut for cut, force in zip(self.cuts, forces, strict=False) if force > threshold
            ]
            self.binding = [cut.wall for cut in binding]
            if len(self.cuts) > 2 * len(binding) + 20 and rounds < 100:
                self.cuts = binding  # idle walls slow the solver, and come back if they matter
            if self.domain.contains(x):
                return x
            if not self.learn(x):
                margin *= 2.0 if margin < (0.1 if rounds > 10 else 1e-3) else 1.0
        return None

    def interior(self, target: Array, scale: Array) -> Array:
        """A point near ``target`` that is well inside the domain."""
        # Tangents of curved walls can point nowhere, so those get tries from elsewhere too.
        jumps = np.random.default_rng(0).normal(size=(3 if self.domain.curved else 0, len(target)))
        for start in (target, *(target + jumps @ scale.T)):
            for margin in (0.05, 1e-3, 1e-5):
                if (x := self.project(target, scale, margin, start)) is not None:
                    return x
        raise self.infeasible(target, scale)

    def infeasible(self, x: Array, scale: Array) -> InfeasibleError:
        walls = self.walls(x, scale)
        culprits = list(dict.fromkeys(cut.name for cut in walls))
        for name in list(culprits):
            others = [cut.wall for cut in walls if cut.name in culprits and cut.name != name]
            if nearest_inside(others, np.zeros(len(x)), 1e-5) is None:
                culprits.remove(name)
        named = " together with ".join(culprits) or "the conditions"
        advice = self.domain.advice or (
            "Drop a condition or a restriction, or shrink the region. If you mean an equality, "
            "state it with form.restrict."
        )
        return InfeasibleError(
            f"Found no coefficients that meet {named} on the region with room to vary. {advice}"
        )
