"""Some of a model's variables as one flat vector, and the model's graphs as functions of it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_regularity.base.types import Array, Graph, Options
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.model.compat import Unwrapped
from pymc_regularity.model.graphs import depends_on
from pymc_regularity.model.target.bounds import Bounded
from pymc_regularity.numerics.walls.mapped import AffineMap
from pymc_regularity.numerics.walls.wall import Wall

Point = dict[str, Array]


class Slot(NamedTuple):
    """One value variable's slice of the vector."""

    value: Graph
    name: str
    part: slice
    shape: tuple[int, ...]
    dtype: str
    bounded: Bounded | None


class Conditioned:
    """A function of the flat vector, at the current values of the other variables."""

    def __init__(
        self, function: Callable[..., list[Array]], names: list[str], values: Point
    ) -> None:
        self.function = function
        self.names = names
        self.values = values

    def __call__(self, *arguments: Array) -> list[Array]:
        if not self.names:
            return self.function(*arguments)
        return self.function(*arguments, *[self.values[name] for name in self.names])


class FlatVector:
    """The value variables ``vars`` of a model, laid end to end in one vector.

    ``natural`` are random variables to take without their transform, where that can be done. The
    model's other variables are held at their values in the last point that was ravelled.
    """

    def __init__(
        self, model: pm.Model, vars: Sequence[Graph], point: Point, natural: Collection[Graph] = ()
    ) -> None:
        self.model = model
        self.initial_point = point
        self.others: Point = {}  # those that some function here depends on
        self.slots: list[Slot] = []
        self.size = 0
        for value in vars:
            rv = model.values_to_rvs[value]
            initial = np.asarray(point[value.name])
            part = slice(self.size, self.size + initial.size)
            bounded = Bounded.find(model, rv) if rv in natural else None
            self.slots.append(Slot(value, value.name, part, initial.shape, value.dtype, bounded))
            self.size = part.stop
        self.flat = pt.tensor("flat", dtype="float64", shape=(self.size,))
        self._bounded = [slot.bounded for slot in self.slots if slot.bounded]
        self._last: tuple[Array, list[Array]] | None = None

    def mask_of(self, rvs: Collection[Graph]) -> Array:
        """Whether each entry of the vector belongs to one of these random variables."""
        mask = np.zeros(self.size, dtype=bool)
        for slot in self.slots:
            mask[slot.part] = self.model.values_to_rvs[slot.value] in rvs
        return mask

    def bounds(self) -> list[Wall]:
        """The finite bounds of the variables taken without their transform, as walls."""
        slots = (slot for slot in self.slots if slot.bounded)
        return [w for s in slots if s.bounded for w in s.bounded.walls(s.shape, s.part, self.size)]

    def ravel(self, point: Point) -> Array:
        """The flat vector of a point, whose other variables are conditioned on from now."""
        for name in self.others:
            self.others[name] = np.asarray(point[name])
        values = [point[slot.name] for slot in self.slots]
        if self._last is not None and all(map(operator.is_, values, self._last[1])):
            return self._last[0]
        for index, slot in enumerate(self.slots):
            if slot.bounded:
                values[index] = slot.bounded.to_natural(np.asarray(values[index]))
        return np.concatenate(values, axis=None, dtype=float)

    def unravel(self, x: Array, point: Point) -> Point:
        """A copy of ``point``, with this vector's variables set from ``x``."""
        point = point.copy()  # the trace reads values by position, so the order must stay
        values = []
        for _, name, part, shape, dtype, bounded in self.slots:
            value = x[part] if len(shape) == 1 else x[part].reshape(shape)
            if bounded:
                value = bounded.to_value(value)
            point[name] = value = value if dtype == "float64" else value.astype(dtype)
            values.append(value)
        self._last = x, values
        return point

    def log_jacobian_graph(self) -> Graph:
        """The log Jacobians of the transforms that are left out, as a graph.

        The model's log density has that term, and the flat vector's has not.
        """
        return sum((bounded.log_jacobian_graph() for bounded in self._bounded), start=0.0)

    def log_jacobian(self, point: Point) -> float:
        """The value of ``log_jacobian_graph`` at a point."""
        return float(sum(b.log_jacobian(np.asarray(point[b.value.name])) for b in self._bounded))

    def _pieces(self) -> dict[Graph, Graph]:
        return {
            slot.value: slot.value.type.filter_variable(
                self.flat[slot.part].reshape(slot.shape).astype(slot.dtype)
            )
            for slot in self.slots
        }

    def of_values(self, graph: Graph) -> Graph:
        """A graph of value variables, as a graph of the flat vector."""
        pieces = self._pieces()
        pieces |= {b.value: b.forward(pieces[b.value]) for b in self._bounded}
        return graph_replace(graph, pieces, strict=False)

    def of_variables(self, graph: Graph) -> Graph:
        """An expression in the model's random variables, as a graph of the flat vector."""
        pieces = self._pieces()
        natural = {bounded.rv: pieces[bounded.value] for bounded in self._bounded}
        [graph] = replace_rvs_by_values(
            [graph],
            rvs_to_values=self.model.rvs_to_values | natural,
            rvs_to_transforms=self.model.rvs_to_transforms | dict.fromkeys(natural),
        )
        return self.of_values(graph)

    def _others_in(self, graphs: list[Graph]) -> list[Graph]:
        needed = set(ancestors(graphs))
        return [value for value in self.model.value_vars if value in needed]

    def _conditioned(
        self, function: Callable[..., list[Array]], others: list[Graph]
    ) -> Conditioned:
        for value in others:
            self.others.setdefault(value.name, np.asarray(self.initial_point[value.name]))
        return Conditioned(function, [value.name for value in others], self.others)

    def interpret(self, graph: Graph) -> Conditioned:
        """A graph of the flat vector, run without compiling. It gives a list of one array."""
        others = self._others_in([graph])
        interpreter = Interpreter([self.flat, *others], graph)
        return self._conditioned(lambda *arguments: [interpreter(*arguments)], others)

    def compile(self, graphs: list[Graph], options: Options, *more_inputs: Graph) -> Conditioned:
        """Graphs as one compiled function of the flat vector, and then of ``more_inputs``."""
        others = self._others_in(graphs)
        inputs = [self.flat, *more_inputs, *others]
        function = compile_graph(inputs, graphs, on_unused_input="ignore", **options)
        return self._conditioned(Unwrapped(function), others)

    def affine_map(self, graph: Graph) -> AffineMap | None:
        """A vector's graph as an affine map of the flat vector alone; None if it is not one.

        Its gradient must be free of the flat vector. Steps have no gradient at all, so the result
        is also held against the graph at probes of both signs and many sizes.
        """
        if self._others_in([graph]):
            return None
        weights = pt.dvector()
        try:
            pulled = pt.grad((weights * graph).sum(), self.flat, disconnected_inputs="ignore")
        except (NotImplementedError, TypeError):
            return None
        if depends_on(pulled, [self.flat]):
            return None
        value = Interpreter([self.flat], graph)
        origin = np.zeros(self.size)
        offset = np.array(value(origin), dtype=float)
        row = Interpreter([self.flat, weights], pulled)
        mapping = AffineMap(offset, np.array([row(origin, axis) for axis in np.eye(len(offset))]))
        probes = np.logspace(-3, 9, 7)[:, None] * np.random.default_rng(0).normal(size=self.size)
        rounding = 1e-10 if all(slot.dtype == "float64" for slot in self.slots) else 1e-5
        for x in (*probes, *-probes):
            slack = rounding * (np.abs(mapping.matrix) @ np.abs(x) + np.abs(offset))
            if not np.all(np.abs(value(x) - mapping(x)) <= slack):
                return None
        return mapping
