"""A form's value and derivatives at fixed points, for many coefficient vectors at once.

The value is cost, or its logarithm for a form stated in logs. Derivatives are taken with respect
to the logarithm of the variables in ``form.log_scaled``, and to the others as they are.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph

from pymc_regularity.base.arrays import Array, chunks
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.calculus.polynomial import NotPolynomialError, Polynomial, Terms

if TYPE_CHECKING:
    from pymc_regularity.economics.cost.form import Form

# Each entry lists the variables to differentiate by: () is the value, (0, 1) a cross derivative.
Entries = tuple[tuple[int, ...], ...]
# From coefficients (draw, coefficient) to values (draw, point, entry)
Evaluator = Callable[[Array], Array]


class PolynomialCalculus:
    """For forms whose graph expands into terms that are linear in the coefficients."""

    def __init__(self, form: Form, polynomial: Polynomial) -> None:
        self.form = form
        self._derivatives: dict[tuple[int, ...], Polynomial] = {(): polynomial}
        self._terms: dict[Entries, Terms] = {}

    def derivative(self, *variables: int) -> Polynomial:
        if variables not in self._derivatives:
            *earlier, last = variables
            lower = self.derivative(*earlier)
            self._derivatives[variables] = lower.derivative(last, self.form.log_scaled[last])
        return self._derivatives[variables]

    def terms(self, entries: Entries) -> Terms:
        if entries not in self._terms:
            polynomials = [self.derivative(*sorted(entry)) for entry in entries]
            self._terms[entries] = Terms.of(polynomials, self.form.n_coefficients)
        return self._terms[entries]

    def evaluator(self, entries: Entries, z: Array) -> Evaluator:
        terms = self.terms(entries)
        features = terms.features(z)
        return lambda betas: features @ terms.combine(betas)

    def jacobian(self, entries: Entries, beta: Array, z: Array) -> Array:
        terms = self.terms(entries)
        return np.tensordot(terms.features(z), terms.weights[:, :, 1:], axes=1)

    def symbolic(self, entries: Entries, beta: Any, z: Array) -> Any:
        terms = self.terms(entries)
        offset, slopes = terms.flat
        combined = (pt.dot(beta, slopes) + offset).reshape(terms.weights.shape[:2])
        return pt.dot(terms.features(z), combined)


class GraphCalculus:
    """For any other form: PyTensor differentiates its graph, one row per draw and point."""

    def __init__(self, form: Form, beta: Any, z: Any, value: Any) -> None:
        self.form = form
        self.betas = pt.matrix("betas", shape=(None, form.n_coefficients))
        self.z = pt.matrix("z", shape=(None, len(form.variables)))
        self.direction = pt.vector("direction", shape=(len(form.variables),))
        rows = vectorize_graph(value, {beta: self.betas, z: self.z})
        slopes = self._differentiate(rows)
        # By order; the last is one row of second derivatives, picked by ``direction``.
        self.graphs = [rows[:, None], slopes, self._differentiate(slopes * self.direction)]
        self.inputs = [self.betas, self.z, self.direction]
        self.programs = [Interpreter(self.inputs, graph) for graph in self.graphs]
        self._jacobians: dict[int, Interpreter] = {}

    def _differentiate(self, rows: Any) -> Any:
        logged = np.array(self.form.log_scaled, dtype=float)
        gradient = pt.grad(rows.sum(), self.z, disconnected_inputs="ignore")
        return gradient * (self.z * logged + (1 - logged))

    def _columns(self, entries: Entries, run: Callable[[int, Array], Any]) -> list[Any]:
        unit = np.eye(len(self.form.variables))
        blocks: dict[tuple[int, int], Any] = {}
        columns = []
        for entry in entries:
            key = (len(entry), entry[0] if len(entry) == 2 else 0)
            if key not in blocks:
                blocks[key] = run(key[0], unit[key[1]])
            columns.append(blocks[key][:, entry[-1] if entry else 0])
        return columns

    def _rows(self, entries: Entries, betas: Array, z: Array) -> Array:
        rows = np.repeat(betas, len(z), axis=0), np.tile(z, (len(betas), 1))
        columns = self._columns(entries, lambda order, unit: self.programs[order](*rows, unit))
        return np.reshape(np.transpose(columns), (len(betas), len(z), len(entries)))

    def evaluator(self, entries: Entries, z: Array) -> Evaluator:
        def evaluate(betas: Array) -> Array:
            parts = chunks(len(betas), 40 * len(z))
            return np.concatenate([self._rows(entries, betas[part], z) for part in parts])

        return evaluate

    def jacobian(self, entries: Entries, beta: Array, z: Array) -> Array:
        """Of values and first derivatives, by the coefficients: point, entry, coefficient."""
        if not self._jacobians:
            for order, rows in enumerate([self.graphs[0], self.graphs[1] * self.direction]):
                gradient = pt.grad(rows.sum(), self.betas, disconnected_inputs="ignore")
                self._jacobians[order] = Interpreter(self.inputs, gradient)
        unit, betas = np.eye(z.shape[1]), np.tile(beta, (len(z), 1))
        blocks = [self._jacobians[len(e)](betas, z, unit[e[0] if e else 0]) for e in entries]
        return np.stack(blocks, axis=1)

    def symbolic(self, entries: Entries, beta: Any, z: Array) -> Any:
        betas = pt.broadcast_to(beta, (len(z), self.form.n_coefficients))

        def run(order: int, unit: Array) -> Any:
            # A copy, because PyMC rewrites its graphs in place.
            values = [betas, pt.constant(z), pt.constant(unit)]
            pairs = zip(self.inputs, values, strict=True)
            return graph_replace(clone_replace(self.graphs[order]), dict(pairs), strict=False)

        return pt.stack(self._columns(entries, run), axis=1)


def calculus_of(form: Form) -> PolynomialCalculus | GraphCalculus:
    beta = pt.vector("beta", shape=(form.n_coefficients,))
    z = pt.vector("z", shape=(len(form.variables),))
    value = pt.as_tensor(form.graph(beta, z))
    if value.ndim:
        raise TypeError(
            f"{type(form).__name__} must return one number for one point, not an array."
        )
    atoms = [
        np.array([Polynomial.atom(kind, j) for j in range(count)], dtype=object)
        for kind, count in (("beta", form.n_coefficients), ("z", len(form.variables)))
    ]
    try:
        polynomial = Polynomial.of(np.asarray(Interpreter([beta, z], value)(*atoms)).item())
        _require_defined_on_domain(polynomial, form)
    except NotPolynomialError:
        return GraphCalculus(form, beta, z, value)
    return PolynomialCalculus(form, polynomial)


def _require_defined_on_domain(polynomial: Polynomial, form: Form) -> None:
    """The proofs take roots, logarithms and quotients only of variables that are positive."""
    for monomial in polynomial.terms:
        for (kind, key), power in monomial:
            if kind == "beta" or (kind == "z" and power > 0 and power == int(power)):
                continue
            involved = [j for j, _ in key] if kind == "sum" else [key]
            if any(form.variables[j] not in form.positive for j in involved):
                raise NotPolynomialError
