"""A function's value and derivatives at fixed points, for many coefficient vectors at once.

Derivatives are taken with respect to the logarithm of the variables marked ``log_scaled``, and to
the others as they are.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.calculus.polynomial import Atom, NotPolynomialError, Polynomial, Terms

# The variables to differentiate by: () is the value, (0, 1) a cross derivative.
Entry = tuple[int, ...]
Entries = tuple[Entry, ...]
# From coefficients (draw, coefficient) to values (draw, point, entry)
Evaluator = Callable[[Array], Array]
GRAPH_TEMPORARIES = 40  # about how many arrays of a graph's rows are alive at once


class PolynomialCalculus:
    """Exact derivatives, term by term, of a function that is linear in its coefficients."""

    def __init__(
        self, polynomial: Polynomial, n_coefficients: int, log_scaled: Sequence[bool]
    ) -> None:
        self.n_coefficients = n_coefficients
        self.log_scaled = log_scaled
        self._derivatives: dict[Entry, Polynomial] = {(): polynomial}
        self._terms: dict[Entries, Terms] = {}

    def derivative(self, *variables: int) -> Polynomial:
        """The derivative by the variables at these positions; with none, the function itself."""
        if variables not in self._derivatives:
            *earlier, last = variables
            lower = self.derivative(*earlier)
            self._derivatives[variables] = lower.derivative(last, self.log_scaled[last])
        return self._derivatives[variables]

    def terms(self, entries: Entries) -> Terms:
        """The derivatives in ``entries``, as arrays over their monomials."""
        if entries not in self._terms:
            polynomials = [self.derivative(*sorted(entry)) for entry in entries]
            self._terms[entries] = Terms.of(polynomials, self.n_coefficients)
        return self._terms[entries]

    def evaluator(self, entries: Entries, z: Array) -> Evaluator:
        """A function from coefficients to the derivatives at ``z``: draw, point, entry."""
        terms = self.terms(entries)
        features = terms.features(z)
        return lambda betas: features @ terms.combine(betas)

    def jacobian(self, entries: Entries, beta: Array, z: Array) -> Array:
        """The entries' derivatives in the coefficients: point, entry, coefficient.

        They are the same for all coefficients, so ``beta`` is not used.
        """
        terms = self.terms(entries)
        return np.tensordot(terms.features(z), terms.weights[:, :, 1:], axes=1)

    def symbolic(self, entries: Entries, beta: Graph, z: Array | Graph) -> Graph:
        """The derivatives in ``entries`` as a graph in ``beta``: point, entry."""
        terms = self.terms(entries)
        offset, slopes = terms.flat
        combined = (pt.dot(beta, slopes) + offset).reshape(terms.weights.shape[:2])
        features = terms.features(z) if isinstance(z, np.ndarray) else terms.symbolic_features(z)
        return pt.dot(features, combined)


class GraphCalculus:
    """Derivatives of any other function, by PyTensor, with a row for each draw and point."""

    def __init__(self, beta: Graph, z: Graph, value: Graph, log_scaled: Sequence[bool]) -> None:
        self.logged = np.array(log_scaled, dtype=float)
        self.betas = pt.matrix("betas", shape=(None, *beta.type.shape))
        self.z = pt.matrix("z", shape=(None, len(log_scaled)))
        self.direction = pt.vector("direction", shape=(len(log_scaled),))
        rows = vectorize_graph(value, {beta: self.betas, z: self.z})
        slopes = self._differentiate(rows)
        # By order; the last is one row of second derivatives, picked by ``direction``.
        self.graphs = [rows[:, None], slopes, self._differentiate(slopes * self.direction)]
        self.inputs = [self.betas, self.z, self.direction]
        self.programs = [Interpreter(self.inputs, graph) for graph in self.graphs]
        self._jacobians: dict[int, Interpreter] = {}

    def _differentiate(self, rows: Graph) -> Graph:
        gradient = pt.grad(rows.sum(), self.z, disconnected_inputs="ignore")
        return gradient * (self.z * self.logged + (1 - self.logged))

    def _columns(self, entries: Entries, run: Callable[[int, Array], Graph]) -> list[Graph]:
        unit = np.eye(len(self.logged))
        blocks: dict[tuple[int, int], Graph] = {}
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
        """A function from coefficients to the derivatives at ``z``: draw, point, entry."""

        def evaluate(betas: Array) -> Array:
            parts = chunks(len(betas), GRAPH_TEMPORARIES * len(z))
            return np.concatenate([self._rows(entries, betas[part], z) for part in parts])

        return evaluate

    def jacobian(self, entries: Entries, beta: Array, z: Array) -> Array:
        """The entries' derivatives in the coefficients: point, entry, coefficient.

        The entries may be values and first derivatives only.
        """
        if not self._jacobians:
            for order, rows in enumerate([self.graphs[0], self.graphs[1] * self.direction]):
                gradient = pt.grad(rows.sum(), self.betas, disconnected_inputs="ignore")
                self._jacobians[order] = Interpreter(self.inputs, gradient)
        unit = np.eye(z.shape[1])
        betas = np.tile(beta, (len(z), 1))
        blocks = [self._jacobians[len(e)](betas, z, unit[e[0] if e else 0]) for e in entries]
        return np.stack(blocks, axis=1)

    def symbolic(self, entries: Entries, beta: Graph, z: Array | Graph) -> Graph:
        """The derivatives in ``entries`` as a graph in ``beta``: point, entry."""
        betas = pt.broadcast_to(beta, (z.shape[0], self.betas.type.shape[1]))

        def run(order: int, unit: Array) -> Graph:
            # A copy, because PyMC rewrites its graphs in place.
            values = [betas, pt.as_tensor(z), pt.constant(unit)]
            pairs = zip(self.inputs, values, strict=True)
            return graph_replace(clone_replace(self.graphs[order]), dict(pairs), strict=False)

        return pt.stack(self._columns(entries, run), axis=1)


Calculus = PolynomialCalculus | GraphCalculus


def _as_variable(atom: Atom, power: float) -> Polynomial | None:
    return Polynomial.atom("z", atom[1], power) if atom[0] == "signed" else None


def calculus_of(
    beta: Graph, z: Graph, value: Graph, log_scaled: Sequence[bool], positive: Sequence[bool]
) -> Calculus:
    """What differentiates ``value``: its terms if it has powers and logs alone, or its graph."""
    [count] = beta.type.shape
    coefficients = np.array([Polynomial.atom("beta", k) for k in range(count)], dtype=object)
    kinds = ["z" if is_positive else "signed" for is_positive in positive]
    variables = np.array([Polynomial.atom(kind, j) for j, kind in enumerate(kinds)], dtype=object)
    try:
        expanded = np.asarray(Interpreter([beta, z], value)(coefficients, variables)).item()
    except NotPolynomialError:
        return GraphCalculus(beta, z, value, log_scaled)
    return PolynomialCalculus(Polynomial.of(expanded).substitute(_as_variable), count, log_scaled)
