"""Checking coefficients against conditions on a region."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.errors import LimitError
from pymc_regularity.base.progress import activity, with_progress
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.provers.matrices import FAILS, HOLDS, UNDECIDED
from pymc_regularity.regularity.conditions.decider import Decider
from pymc_regularity.regularity.conditions.shaped import (
    Conditions,
    Requirement,
    ShapedFunction,
    resolve_conditions,
)
from pymc_regularity.regularity.conditions.theory import Quasi, Theory
from pymc_regularity.regularity.proofs.choice import deciders_on
from pymc_regularity.regularity.proofs.everywhere import (
    METHOD,
    declared_restrictions,
    sufficient_restrictions,
)
from pymc_regularity.regularity.proofs.pointwise import Pointwise
from pymc_regularity.regularity.proofs.quasi import NO_GRADIENT, broken_chords, has_its_gradient
from pymc_regularity.regularity.regions.regions import Region, require_region
from pymc_regularity.regularity.regions.shapes import ConvexHull, Orthant, Shape
from pymc_regularity.regularity.report import Report, Status, Verdict

DRAWS_FOR_SHARE = 200


class _Search:
    """One condition's outcome so far, draw by draw."""

    def __init__(self, function: ShapedFunction, condition: Requirement, betas: Array) -> None:
        self.function = function
        self.condition = condition
        self.betas = betas
        self.failed = np.zeros(len(betas), dtype=bool)
        self.undecided = np.zeros(len(betas), dtype=bool)
        self.witness: tuple[int, Array | None] | None = None
        self.exact = True
        self.n_points = 0
        self.broken_share = 0.0  # of the chords, in draws that fail only on those
        self.methods: list[str] = []

    def _all_hold(self, deciders: Sequence[Decider] | None) -> bool:
        if deciders is None or not all(decider.exact for decider in deciders):
            return False
        # One draw first: where the larger set fails, it usually fails for all.
        parts = self.betas[:1], self.betas[1:]
        return all(
            np.all(d.verdicts(part) == HOLDS) for part in parts if len(part) for d in deciders
        )

    def _larger_piece(self, shape: Shape) -> tuple[str, Shape] | None:
        """One that holds this piece, and on which all the draws are proved; and the method."""
        function = self.function
        condition = self.condition
        if not isinstance(condition, Theory):
            return None
        if isinstance(shape, Orthant):
            restrictions = sufficient_restrictions(function, condition, shape)
            return (METHOD, shape) if self._all_hold(restrictions) else None
        if isinstance(shape, ConvexHull):
            box = shape.bounding_box()
            with suppress(LimitError):
                if self._all_hold(deciders_on(function, condition, box)):
                    return "the box around the hull", box
        return None

    def cover(self, shape: Shape) -> None:
        condition = self.condition
        if isinstance(condition, Theory) and self._all_hold(
            declared_restrictions(self.function, condition)
        ):
            self.methods.append(METHOD)
            return
        larger = self._larger_piece(shape)
        if larger is None:
            self._decide(shape)
        else:
            self.methods.append(larger[0])
        if isinstance(condition, Quasi):
            self._require_gradient(condition, shape, shape if larger is None else larger[1])

    def _decide(self, shape: Shape) -> None:
        deciders = deciders_on(self.function, self.condition, shape)
        self.methods += [decider.method for decider in deciders] or ["by the form itself"]
        self.n_points += max((len(decider.nodes) for decider in deciders), default=0)
        for decider in deciders:
            self.exact &= decider.exact
            blocks = chunks(len(self.betas), len(decider.nodes))
            for part in with_progress(blocks, f"Checking {self.condition.name}"):
                verdicts = decider.verdicts(self.betas[part])
                self.failed[part] |= verdicts == FAILS
                self.undecided[part] |= verdicts == UNDECIDED
                if self.witness is None and self.failed.any():
                    draw = int(self.failed.argmax())
                    self.witness = draw, decider.witness(self.betas[draw])

    def _require_gradient(self, condition: Quasi, shape: Shape, tested_on: Shape) -> None:
        """Draws that pass the bordered test without it are undecided, unless a chord breaks."""
        passed = np.flatnonzero(~self.failed)
        if not len(passed):
            return
        enough, exact = has_its_gradient(self.function, condition, tested_on, self.betas[passed])
        self.exact &= exact
        doubtful = passed[~enough]
        if not len(doubtful):
            return
        self.undecided[doubtful] = True
        self.methods.append(NO_GRADIENT)
        broken, middles = broken_chords(self.function, condition, shape, self.betas[doubtful])
        self.failed[doubtful] = broken.any(axis=1)
        if broken.any():
            self.broken_share = float(broken[broken.any(axis=1)].mean())
        if self.witness is None and broken.any():
            draw, chord = np.argwhere(broken)[0]
            self.witness = int(doubtful[draw]), middles[chord]

    def _share_of_region(self, shapes: list[Shape]) -> float:
        failing = np.flatnonzero(self.failed)
        betas = self.betas[failing[:: max(1, len(failing) // DRAWS_FOR_SHARE)]]
        shares = []
        for shape in shapes:
            points = shape.spread()
            count = 0
            for block in chunks(len(points), len(self.function.variables) ** 2):
                test = Pointwise(self.function, self.condition, points[block])
                for part in test.chunks(len(betas)):
                    count += int(np.sum(~(test.lowest(betas[part]) >= 0)))
            shares.append(count / (len(betas) * len(points)))
        return float(np.mean(shares))

    def verdict(self, shapes: list[Shape]) -> Verdict:
        method = "; ".join(dict.fromkeys(self.methods))
        undecided = int(np.sum(self.undecided & ~self.failed))
        if self.witness is None:
            status: Status = "undecided" if undecided else "proved" if self.exact else "checked"
            return Verdict(status, method, self.n_points, undecided_draws=undecided)
        draw, z = self.witness
        witness = self.function.to_table(np.array([z]))
        shares = float(self.failed.mean()), self._share_of_region(shapes) or self.broken_share
        return Verdict("violated", method, self.n_points, *shares, witness, draw, undecided)


@activity("checking")
def check(
    function: ShapedFunction, coefficients: xr.DataArray, region: Region, conditions: Conditions
) -> Report:
    """Prove each condition on the region for every draw, find where it fails, or test points.

    ``coefficients`` has the dimension ``coefficient`` last.
    """
    shapes = require_region(region).shapes(function)
    betas = np.array(coefficients.to_numpy().reshape(-1, function.n_coefficients), order="C")
    verdicts = {}
    regular = np.ones(len(betas), dtype=bool)
    for condition in resolve_conditions(function, conditions):
        search = _Search(function, condition, betas)
        for shape in shapes:
            search.cover(shape)
        verdicts[condition.name] = search.verdict(shapes)
        regular &= ~search.failed
    template = coefficients.isel(coefficient=0, drop=True)
    draws = template.copy(data=regular.reshape(template.shape)).rename("regular")
    note = function.global_note if any(isinstance(shape, Orthant) for shape in shapes) else ""
    return Report(repr(region), verdicts, draws, note)
