"""Deciding one family of walls on a box."""

from __future__ import annotations

from fractions import Fraction
from math import lcm
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.arrays import MAX_VERTICES, product_grid, require_within
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.provers.bernstein import Patch, power_controls, search_patch
from pymc_regularity.numerics.provers.cells import Cell, search_cells
from pymc_regularity.numerics.provers.matrices import HOLDS
from pymc_regularity.regularity.proofs.families import Family
from pymc_regularity.regularity.proofs.provers import PointProver, Prover
from pymc_regularity.regularity.regions.shapes import Cuboid

MAX_DEGREE = 32  # of a Bernstein axis; the proof by cells takes any beyond


class Axis(NamedTuple):
    """A variable in which the family is a polynomial in ``z ** root``, or in ``log z`` at 0."""

    root: float
    degrees: Array  # of each feature

    def forward(self, z: float) -> float:
        """The polynomial's variable ``u``, from ``z``."""
        return z**self.root if self.root else np.log(z)

    def backward(self, u: float) -> float:
        """``z``, from the polynomial's variable ``u``."""
        return u ** (1 / self.root) if self.root else np.exp(u)


def _polynomial_axis(powers: Array, logs: Array) -> Axis | None:
    parts = lcm(*(Fraction(power).limit_denominator(MAX_DEGREE).denominator for power in powers))
    degrees = logs if logs.any() else powers * parts
    whole = np.allclose(degrees, degrees.round(), rtol=0, atol=1e-12)
    if (logs.any() and powers.any()) or not whole or degrees.max() > MAX_DEGREE:
        return None
    return Axis(0.0 if logs.any() else 1 / parts, degrees.round().astype(int))


def _degrees(axes: list[Axis], box: Cuboid) -> Array:
    return np.where(box.low < box.high, [axis.degrees.max() for axis in axes], 0)


def _restore(family: Family, box: Cuboid, standard: Array) -> Array:
    return np.clip(standard * family.unit + family.origin, box.low, box.high)


class PatchProver(Prover):
    """Proves a family on a box by Bernstein bounds, where it is a polynomial on each axis."""

    def __init__(self, family: Family, axes: list[Axis], box: Cuboid, method: str) -> None:
        self._axes = axes
        self._box = box
        degrees = _degrees(axes, box)
        low, high = (
            np.array(
                [axis.forward(z) for axis, z in zip(axes, family.standardize(end), strict=True)]
            )
            for end in (box.low, box.high)
        )
        basis = np.ones((1, len(family.terms.monomials)))
        for axis, first, last, degree in zip(axes, low, high, degrees, strict=True):
            table = (
                power_controls(first, last, axis.degrees, degree) if degree else first**axis.degrees
            )
            basis = (basis[:, None] * table).reshape(-1, basis.shape[1])
        fractions = product_grid(np.linspace(0, 1, degree + 1) for degree in degrees)
        self.family = family
        self._prepare(family, self._points_at((1 - fractions) * low + fractions * high), method)
        geometric = np.array([axis.root > 0 for axis in axes]) & (low > 0)
        corners = (fractions % 1 == 0).all(axis=1)
        self._patch = Patch(np.ascontiguousarray(basis), corners, degrees, low, high, geometric)
        self._screened = self._patch.basis, self._patch.basis[:0]

    def _points_at(self, u: Array) -> Array:
        columns = [axis.backward(values) for axis, values in zip(self._axes, u.T, strict=True)]
        return _restore(self.family, self._box, np.transpose(columns))

    def search(self, beta: Array, slack: float = 0.0) -> tuple[int, Array | None]:
        """The verdict on the box, and a point of it unless the family holds."""
        verdict, u = search_patch(self._claim, self._patch, beta, slack)
        return verdict, None if verdict == HOLDS else self._points_at(u)


class CellProver(Prover):
    """Proves a family on a box by curvature bounds on cells, for any powers and logs."""

    def __init__(self, family: Family, axes: list[Axis | None], box: Cuboid) -> None:
        powers, logs = family.exponents()
        # Only a positive variable can have a log, a root or a power past the polynomial axes'.
        self._logged = np.array([axis is None or axis.root != 1 for axis in axes])
        self._logged &= family.standardize(box.low) > 0
        involved = powers.any(axis=0) | logs.any(axis=0)
        self._box = box = Cuboid(box.low, np.where(involved, box.high, box.low))
        self._prepare(family, box.vertices(), "curvature bounds on each cell")
        low, high = (
            np.log(end, where=self._logged, out=end)
            for end in map(family.standardize, (box.low, box.high))
        )
        self._cell = Cell(
            np.where(self._logged, powers, 0.0),
            np.where(self._logged, logs, powers).astype(np.int64),
            np.array([axis is not None and axis.degrees.max() <= 1 for axis in axes]),
            low,
            high,
        )

    def search(self, beta: Array, slack: float = 0.0) -> tuple[int, Array | None]:
        """The verdict on the box, and a point of it unless the family holds."""
        verdict, u = search_cells(self._claim, self._cell, beta, slack)
        if verdict == HOLDS:
            return verdict, None
        return verdict, _restore(
            self.family, self._box, np.exp(u, where=self._logged, out=u.copy())
        )


def box_provers(
    family: Family, box: Cuboid, rays: list[int], most_controls: int | None = None
) -> list[Prover]:
    """The cheapest provers that decide a family on a box: by vertices, Bernstein or cells.

    If the family is homogeneous in the variables ``rays``, its sign is constant along their rays,
    and faces of the box that meet every ray are enough. Cells serve beyond ``most_controls``.
    """
    powers, logs = family.exponents()
    found = list(map(_polynomial_axis, powers.T, logs.T))
    axes = [axis for axis in found if axis is not None]
    homogeneous = bool(rays) and not logs[:, rays].any() and np.ptp(powers[:, rays].sum(1)) < 1e-12
    if len(axes) < len(found) or np.prod(_degrees(axes, box) + 1.0) > (most_controls or np.inf):
        return [
            CellProver(family, found, face)
            for face in (box.shield(rays, far=True) if homogeneous else [box])
        ]
    degrees = _degrees(axes, box)
    faces = box.shield(rays, far=True) if homogeneous and degrees[rays].max() > 1 else [box]
    require_within(
        sum(float(np.prod(_degrees(axes, face) + 1.0)) for face in faces),
        MAX_VERTICES,
        f"vertices and control points to prove {family.name} on the box",
        "Pin some variables, or use a String.",
    )
    if degrees.max() > 1:
        method = "Bernstein bounds" + (" on the shield" if len(faces) > 1 else "")
        return [PatchProver(family, axes, face, method) for face in faces]
    by_cells = PatchProver(family, axes, box, "vertices of cells")
    return [by_cells if family.negatives else PointProver(family, by_cells.nodes, "vertices")]
