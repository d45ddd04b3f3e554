"""Deciding one family of walls over one piece of a region."""

from __future__ import annotations

from fractions import Fraction
from math import comb, lcm
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.arrays import (
    MAX_VERTICES,
    Array,
    product_grid,
    require_within,
    smallest_eigenvalue,
    unpack,
)
from pymc_regularity.numerics.provers import segments as proofs
from pymc_regularity.regularity.proofs.families import Family
from pymc_regularity.regularity.regions.shapes import (
    ConvexHull,
    Cuboid,
    PointSet,
    Shape,
    Star,
    middle,
)

MAX_DEGREE = 32
SCREENED_AT_ONCE = 128
MAX_RATIO = 3.0  # between a segment's ends, beyond which bounds on its curvature get loose


class Prover:
    """``exact`` says whether HOLDS speaks for the whole piece, or only for ``nodes``."""

    family: Family
    nodes: Array
    method: str
    exact = True
    _screened: tuple[Array, Array]  # features at nodes, and their bends if they have any

    def search(self, beta: Array, slack: float = 0.0) -> tuple[int, Array | None]:
        """The verdict, and a point unless the family holds."""
        raise NotImplementedError

    def doubtful(self, betas: Array) -> list[int]:
        """The draws that need a ``search``; a quick bound proves the others."""
        features, bends = self._screened
        weights, size, starts = (
            self.family.terms.weights,
            self.family.size,
            range(0, len(betas), SCREENED_AT_ONCE),
        )
        held = [
            proofs.screen(weights, size, features, bends, betas[i : i + SCREENED_AT_ONCE])
            for i in starts
        ]
        return np.flatnonzero(~np.concatenate(held)).tolist()

    def worst_point(self, beta: Array) -> Array | None:
        """A point where the violation is near its deepest: the best place for a new wall."""
        worst, slack = None, 0.0
        for _ in range(200):
            verdict, z = self.search(beta, slack)
            if z is None or verdict == proofs.UNDECIDED:
                return z if worst is None else worst
            matrix = unpack(self.family.wall(z) @ np.append(1.0, beta), self.family.size)
            worst, slack = z, 1.3 * max(slack, -float(smallest_eigenvalue(matrix)), 1e-300)
        return worst

    def margins(self, betas: Array, chosen: Array | slice = slice(None)) -> Array:
        """The smallest eigenvalue at the chosen nodes: draw, node."""
        packed = self.family.features(self.nodes[chosen]) @ self.family.terms.combine(betas)
        return smallest_eigenvalue(unpack(packed, self.family.size))


class PointProver(Prover):
    def __init__(self, family: Family, nodes: Array, method: str, exact: bool = True) -> None:
        self.family, self.nodes, self.method, self.exact = family, nodes, method, exact
        features = family.features(nodes)
        self._arguments, self._screened = (
            (family.terms.weights, family.size, features),
            (features, features[:0]),
        )

    def search(self, beta: Array, slack: float = 0.0) -> tuple[int, Array | None]:
        verdict, index = proofs.search_points(*self._arguments, beta, slack)
        return verdict, None if verdict == proofs.HOLDS else self.nodes[index]


def _exponents(family: Family) -> tuple[Array, Array]:
    count = len(family.origin)
    return family.terms.exponents("z", count), family.terms.exponents("log", count)


def _bends(starts: Array, ends: Array, powers: Array, logs: Array) -> Array:
    """An eighth of the largest second derivative of each monomial on each segment."""
    bounds = np.zeros((3, len(starts), len(powers)))
    bounds[0] = 1.0
    for j in np.flatnonzero(powers.any(axis=0) | logs.any(axis=0)):
        sides = np.abs([starts[:, j], ends[:, j]])[:, :, None]
        speed = np.abs(ends[:, j] - starts[:, j])[:, None]
        a, b = powers[:, j], logs[:, j]

        def term(weight: Array, base: Array, exponent: Array) -> Array:
            return (np.abs(weight) * base ** np.where(weight == 0, 0.0, exponent)).max(axis=0)

        factors = [
            (
                term(np.ones_like(a), sides, a),
                term(a, sides, a - 1) * speed,
                term(a * (a - 1), sides, a - 2) * speed**2,
            )
        ]
        if b.any():
            log, rate = np.abs(np.log(sides)), speed / sides.min(axis=0)
            slope = term(b, log, b - 1)
            curve = term(b * (b - 1), log, b - 2) + slope
            factors.append((term(np.ones_like(b), log, b), slope * rate, curve * rate**2))
        for f0, f1, f2 in factors:  # the product rule
            g0, g1, g2 = bounds
            bounds = np.array([g0 * f0, g1 * f0 + g0 * f1, g2 * f0 + 2 * g1 * f1 + g0 * f2])
    return bounds[2] / 8


class SegmentProver(Prover):
    method = "curvature bounds on each line"

    def __init__(self, family: Family, star: Star) -> None:
        powers, logs = _exponents(family)
        singular = logs.any(axis=0) | (powers % 1 != 0).any(axis=0)
        nodes = star.vertices()
        segments = np.column_stack([np.zeros(len(star.ends), int), np.arange(1, len(nodes))])
        while True:
            ratios = np.abs(np.diff(np.log(nodes[:, singular])[segments], axis=1))[:, 0]
            long = np.flatnonzero(ratios.max(axis=1, initial=0.0) > np.log(MAX_RATIO))
            if not len(long):
                break
            middles = len(nodes) + np.arange(len(long))
            nodes = np.vstack([nodes, nodes[segments[long]].mean(axis=1)])
            segments = np.vstack([segments, np.column_stack([middles, segments[long, 1]])])
            segments[long, 1] = middles
        self.family, self.nodes, self._segments = family, nodes, segments
        shifted = nodes - family.origin
        bends = _bends(shifted[segments[:, 0]], shifted[segments[:, 1]], powers, logs)
        geometry = shifted, family.features(nodes), segments, bends, powers, logs
        self._arguments = family.terms.weights, family.size, *geometry
        # Thirds of each segment bend a ninth as much, which spares most draws a search.
        parts = 3 if len(segments) < 500 else 1
        along = np.linspace(0, 1, parts + 1)[:, None, None]
        points = (1 - along) * nodes[segments[:, 0]] + along * nodes[segments[:, 1]]
        self._screened = (
            family.features(points.reshape(-1, nodes.shape[1])),
            np.tile(bends / parts**2, (parts + 1, 1)),
        )

    def search(self, beta: Array, slack: float = 0.0) -> tuple[int, Array | None]:
        verdict, segment, along = proofs.search_segments(*self._arguments, beta, slack)
        if verdict == proofs.HOLDS:
            return verdict, None
        start, end = self.nodes[self._segments[segment]]
        return verdict, (1 - along) * start + along * end


class Axis(NamedTuple):
    """A variable in which the family is a polynomial in ``z ** root``, or in ``log z`` at 0."""

    root: float
    degrees: Array  # of each monomial

    def forward(self, z: float) -> float:
        return z**self.root if self.root else np.log(z)

    def backward(self, u: Array) -> Array:
        return u ** (1 / self.root) if self.root else np.exp(u)


def polynomial_axes(family: Family) -> list[Axis] | None:
    axes = []
    for powers, logs in zip(*(table.T for table in _exponents(family)), strict=True):
        parts = lcm(
            *(Fraction(power).limit_denominator(MAX_DEGREE).denominator for power in powers)
        )
        degrees = logs if logs.any() else powers * parts
        whole = np.allclose(degrees, degrees.round(), rtol=0, atol=1e-12)
        if (logs.any() and powers.any()) or not whole or degrees.max() > MAX_DEGREE:
            return None
        axes.append(Axis(0.0 if logs.any() else 1 / parts, degrees.round().astype(int)))
    return axes


def _bernstein(low: float, high: float, exponents: Array, degree: int) -> Array:
    """The Bernstein coefficients of each ``u ** exponent`` on an interval: control, monomial."""

    def control(i: int, e: int) -> float:
        terms = (
            comb(i, j) * comb(degree - i, e - j) * high**j * low ** (e - j) for j in range(e + 1)
        )
        return sum(terms) / comb(degree, e)

    table = [[control(i, e) for e in range(degree + 1)] for i in range(degree + 1)]
    return np.array(table)[:, exponents]


def _degrees(axes: list[Axis], box: Cuboid) -> Array:
    return np.array([axis.degrees.max() for axis in axes]) * (box.low < box.high)


class BoxProver(Prover):
    def __init__(self, family: Family, axes: list[Axis], box: Cuboid, method: str) -> None:
        self.family, self.method, self._axes, self._box = family, method, axes, box
        degrees = _degrees(axes, box)
        bounds = np.array([box.low, box.high]).T - family.origin[:, None]
        self._bounds = [
            (a.forward(lo), a.forward(hi)) for a, (lo, hi) in zip(axes, bounds, strict=True)
        ]
        basis = np.ones((1, len(family.terms.monomials)))
        for axis, (low, high), degree in zip(axes, self._bounds, degrees, strict=True):
            table = (
                _bernstein(low, high, axis.degrees, degree) if degree else low ** axis.degrees[None]
            )
            basis = (basis[:, None] * table).reshape(-1, basis.shape[1])
        fractions = product_grid(np.linspace(0, 1, degree + 1) for degree in degrees)
        self.nodes = self._place(fractions)
        basis = np.ascontiguousarray(basis)
        self._screened = basis, basis[:0]
        corners = (fractions % 1 == 0).all(axis=1)
        self._arguments = (
            family.terms.weights,
            family.size,
            basis,
            corners,
            degrees,
        )

    def _place(self, fractions: Array) -> Array:
        columns = [
            axis.backward(low + fraction * (high - low))
            for axis, (low, high), fraction in zip(
                self._axes, self._bounds, fractions.T, strict=True
            )
        ]
        return np.clip(np.transpose(columns) + self.family.origin, self._box.low, self._box.high)

    def search(self, beta: Array, slack: float = 0.0) -> tuple[int, Array | None]:
        verdict, fractions = proofs.search_box(*self._arguments, beta, slack)
        return verdict, None if verdict == proofs.HOLDS else self._place(fractions)


def _box_provers(family: Family, box: Cuboid, prices: list[int]) -> list[Prover] | None:
    axes = polynomial_axes(family)
    if axes is None:
        return None
    powers, logs = _exponents(family)
    degrees = _degrees(axes, box)
    homogeneous = not logs[:, prices].any() and np.ptp(powers[:, prices].sum(axis=1)) < 1e-12
    faces = box.shield(prices) if homogeneous and degrees[prices].max() > 1 else [box]
    require_within(
        sum(float(np.prod(_degrees(axes, face) + 1.0)) for face in faces),
        MAX_VERTICES,
        f"vertices and control points to prove {family.condition} on the box",
        "Pin some variables, or use a String.",
    )
    if degrees.max() <= 1:
        nodes = BoxProver(family, axes, box, "").nodes
        return [PointProver(family, nodes, "vertices")]
    method = "Bernstein bounds" + (" on the shield" if len(faces) > 1 else "")
    return [BoxProver(family, axes, face, method) for face in faces]


def _affine_on(family: Family, hull: ConvexHull) -> bool:
    powers, logs = _exponents(family)
    own, other = np.where(hull.logged, logs, powers), np.where(hull.logged, powers, logs)
    return not other.any() and bool(np.isin(own, (0, 1)).all() and own.sum(axis=1).max() <= 1)


def provers_for(family: Family, shape: Shape, prices: list[int]) -> list[Prover]:
    if family.terms.monomials == ((),):
        return [PointProver(family, middle(shape)[None], "the same at every point")]
    if isinstance(shape, PointSet):
        return [PointProver(family, shape.points, "each point")]
    if isinstance(shape, Star):
        return [SegmentProver(family, shape)]
    if isinstance(shape, ConvexHull) and _affine_on(family, shape):
        return [PointProver(family, shape.points, "vertices")]
    if isinstance(shape, Cuboid) and (provers := _box_provers(family, shape, prices)):
        return provers
    return [PointProver(family, shape.grid(), "a grid", exact=False)]
