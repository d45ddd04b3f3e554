"""Checking a technology on a region, and saying how far the answer is proved."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regularity.base.arrays import Array, chunks, with_progress
from pymc_regularity.base.errors import LimitError
from pymc_regularity.base.printing import Printable
from pymc_regularity.economics.cost.form import Form
from pymc_regularity.numerics.provers.segments import FAILS, HOLDS, UNDECIDED
from pymc_regularity.regularity.conditions.own import BuiltIn, Condition, resolve_conditions
from pymc_regularity.regularity.proofs.everywhere import (
    declared_restrictions,
    sufficient_restrictions,
)
from pymc_regularity.regularity.proofs.pointwise import Pointwise
from pymc_regularity.regularity.proofs.provers import Prover
from pymc_regularity.regularity.regions.regions import Region, require_region
from pymc_regularity.regularity.regions.shapes import ConvexHull, Orthant, Shape
from pymc_regularity.regularity.regular_set import tests_on

DRAWS_FOR_SHARE = 200


@dataclass(frozen=True)
class Verdict:
    """One condition's result, over all draws.

    ``status`` is ``"proved"``, ``"violated"`` or ``"checked"`` (no violation at ``n_points``
    points, and no proof). ``witness`` is a point where draw ``witness_draw`` fails.
    ``share_of_region`` is the part of the region that fails, averaged over the failing draws.
    """

    status: str
    method: str
    n_points: int = 0
    share_of_draws: float = 0.0
    share_of_region: float = 0.0
    witness: pd.DataFrame | None = None
    witness_draw: int | None = None

    def describe(self, several_draws: bool) -> str:
        if self.witness is None:
            if self.status == "checked":
                return f"checked at {self.n_points:,} points ({self.method}); no proof is available"
            return f"proved on the whole region ({self.method})"
        draws = f"in {100 * self.share_of_draws:.3g}% of draws, " if several_draws else ""
        share = f"{100 * self.share_of_region:.3g}%" if self.share_of_region else "a sliver"
        place = ", ".join(f"{name}={value:.6g}" for name, value in self.witness.iloc[0].items())
        return f"violated {draws}on {share} of the region; witness: {place}"


class Report(Printable):
    """The verdicts of ``check``, by condition: ``report["concave_prices"].status``."""

    def __init__(
        self, region: str, verdicts: Mapping[str, Verdict], regular_draws: xr.DataArray, note: str
    ) -> None:
        self._region, self._verdicts, self._note = region, dict(verdicts), note
        self.regular_draws = regular_draws

    @property
    def regular(self) -> bool:
        """Whether no draw violates a condition."""
        return bool(self.regular_draws.all())

    @property
    def proved(self) -> bool:
        """Whether every condition is proved, for every draw, on the whole region."""
        return all(verdict.status == "proved" for verdict in self._verdicts.values())

    def __getitem__(self, condition: str) -> Verdict:
        return self._verdicts[condition]

    def __iter__(self) -> Iterator[str]:
        return iter(self._verdicts)

    def __bool__(self) -> bool:
        return self.regular

    def to_frame(self) -> pd.DataFrame:
        fields = ["status", "method", "n_points", "share_of_draws", "share_of_region"]
        rows = {name: [getattr(v, f) for f in fields] for name, v in self._verdicts.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=fields)

    def __str__(self) -> str:
        draws = self.regular_draws.size
        width = max(map(len, self._verdicts))
        lines = [f"Regularity on {self._region}" + (f", {draws:,} draws" if draws > 1 else "")]
        lines += [f"  {n:<{width}}  {v.describe(draws > 1)}" for n, v in self._verdicts.items()]
        return "\n".join(lines + ([self._note] if self._note else []))


class _Search:
    """One condition's outcome so far, draw by draw."""

    def __init__(self, form: Form, condition: Condition, betas: Array) -> None:
        self.form, self.condition, self.betas = form, condition, betas
        self.failed = np.zeros(len(betas), dtype=bool)
        self.witness: tuple[int, Array] | None = None
        self.proved, self.n_points = True, 0
        self.methods: list[str] = []

    def _fail(self, draw: int, z: Any) -> None:
        self.failed[draw] = True
        self.witness = self.witness or (draw, z)

    def _all_hold(self, provers: Sequence[Any] | None) -> bool:
        if provers is None or not all(isinstance(p, Prover) and p.exact for p in provers):
            return False
        betas = self.betas
        return all(p.search(betas[d])[0] == HOLDS for p in provers for d in p.doubtful(betas))

    def _shortcut(self, shape: Shape) -> str | None:
        """A proof for all draws on something larger than the piece."""
        form, name = self.form, self.condition.name
        if not isinstance(self.condition, BuiltIn):
            return None
        restrictions = (
            sufficient_restrictions if isinstance(shape, Orthant) else declared_restrictions
        )
        if self._all_hold(restrictions(form, name)):
            return "global restrictions"
        try:
            if isinstance(shape, ConvexHull) and self._all_hold(
                tests_on(form, self.condition, shape.bounding_box())
            ):
                return "the box around the hull"
        except LimitError:
            return None
        return None

    def cover(self, shape: Shape) -> None:
        if method := self._shortcut(shape):
            self.methods.append(method)
            return
        tests = tests_on(self.form, self.condition, shape)
        self.methods += [test.method for test in tests] or ["zero throughout"]
        self.n_points += max((len(test.nodes) for test in tests), default=0)
        for test in tests:
            self.proved &= test.exact
            if isinstance(test, Prover):
                self._prove(test)
            else:
                self._evaluate(test)

    def _prove(self, prover: Prover) -> None:
        blocks = chunks(len(self.betas), len(prover.nodes))
        for part in with_progress(blocks, f"Checking {self.condition.name}"):
            for draw in [part.start + row for row in prover.doubtful(self.betas[part])]:
                verdict, z = prover.search(self.betas[draw])
                self.proved &= verdict != UNDECIDED
                if verdict == FAILS:
                    self._fail(draw, z if self.witness else prover.worst_point(self.betas[draw]))

    def _evaluate(self, test: Pointwise) -> None:
        for part in with_progress(test.chunks(len(self.betas)), f"Checking {self.condition.name}"):
            lowest = test.lowest(self.betas[part])
            for row in np.flatnonzero(~np.all(lowest >= 0, axis=1)):
                self._fail(part.start + int(row), test.nodes[lowest[row].argmin()])

    def _share_of_region(self, shapes: list[Shape]) -> float:
        failing = np.flatnonzero(self.failed)
        betas = self.betas[failing[:: max(1, len(failing) // DRAWS_FOR_SHARE)]]
        shares = []
        for shape in shapes:
            points, count = shape.spread(), 0
            for block in chunks(len(points), len(self.form.inputs) ** 2):
                test = Pointwise(self.form, self.condition, points[block])
                count += sum(
                    int(np.sum(~(test.lowest(betas[part]) >= 0)))
                    for part in test.chunks(len(betas))
                )
            shares.append(count / (len(betas) * len(points)))
        return float(np.mean(shares))

    def verdict(self, shapes: list[Shape]) -> Verdict:
        method = "; ".join(dict.fromkeys(self.methods))
        if self.witness is None:
            return Verdict("proved" if self.proved else "checked", method, self.n_points)
        draw, z = self.witness
        witness = pd.DataFrame([z], columns=self.form.variables)
        shares = float(self.failed.mean()), self._share_of_region(shapes)
        return Verdict("violated", method, self.n_points, *shares, witness, draw)


def check(form: Form, coefficients: xr.DataArray, region: Region, conditions: Any) -> Report:
    shapes = require_region(region).shapes(form)
    betas = np.array(coefficients.to_numpy().reshape(-1, form.n_coefficients), order="C")
    verdicts, regular = {}, np.ones(len(betas), dtype=bool)
    for condition in resolve_conditions(form, conditions):
        search = _Search(form, condition, betas)
        for shape in shapes:
            search.cover(shape)
        verdicts[condition.name] = search.verdict(shapes)
        regular &= ~search.failed
    template = coefficients.isel(coefficient=0, drop=True)
    draws = template.copy(data=regular.reshape(template.shape)).rename("regular")
    note = form.global_note if any(isinstance(shape, Orthant) for shape in shapes) else ""
    return Report(repr(region), verdicts, draws, note)
