"""A PyMC model as the kernels see it: a density and a domain over one flat vector."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_regularity.base.arrays import Array
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.estimation.systems.system import System
from pymc_regularity.model.compat import Unwrapped
from pymc_regularity.model.target.bounds import Bounded
from pymc_regularity.model.terms.constraint import free_parents, indicator_of
from pymc_regularity.model.terms.demand_system import integrated_log_likelihood, residual_whitener
from pymc_regularity.numerics.optimisation.densities import (
    Density,
    Start,
    maximize_density,
    start_near,
)
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain, Intersection
from pymc_regularity.numerics.walls.mapped import AffineImage, NonlinearImage, affine_form
from pymc_regularity.numerics.walls.wall_domain import WallDomain

Point = dict[str, Array]


class Conditioned:
    """A function of the flat vector, at the target's current values of other variables."""

    def __init__(self, target: Target, graphs: list[Any], build: Callable[..., Any]) -> None:
        needed = set(ancestors(graphs))
        others = [v for v in target.model.value_vars if v in needed and v not in target.vars]
        self.names, self.values = [v.name for v in others], target.others
        self.values.update({name: target.initial_point[name] for name in self.names})
        self.function = build([target.flat, *others], graphs)

    def __call__(self, x: Array) -> Any:
        if not self.names:
            return self.function(x)
        return self.function(x, *[self.values[name] for name in self.names])


class FirstOutput:
    def __init__(self, compiled: Conditioned) -> None:
        self.compiled = compiled

    def __call__(self, x: Array) -> Array:
        return self.compiled(x)[0]


class CompiledDensity:
    def __init__(self, compiled: Conditioned, regression: Density | None) -> None:
        self.compiled, self.regression = compiled, regression

    def __call__(self, x: Array) -> tuple[float, Array]:
        try:
            value, gradient = self.compiled(x)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(x))
        if self.regression is None:
            return float(value), gradient
        likelihood, slope = self.regression(x)
        return float(value) + likelihood, gradient + slope


class Target:
    """The conditional distribution of ``vars``, which are value variables of ``model``."""

    def __init__(
        self,
        model: Any,
        vars: Sequence[Any],
        initial_point: Point,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        self.model, self.vars, self.initial_point = model, list(vars), initial_point
        self.rvs = [model.values_to_rvs[v] for v in self.vars]
        self.compile_kwargs = compile_kwargs or {}
        self.others: Point = {}
        ends = np.cumsum([initial_point[v.name].size for v in self.vars])
        self._layout = [
            (
                v.name,
                slice(end - initial_point[v.name].size, end),
                initial_point[v.name].shape,
                v.dtype,
            )
            for v, end in zip(self.vars, ends.tolist(), strict=True)
        ]
        self.flat = pt.dvector("flat")
        found = [Bounded.find(model, rv) for rv in self.rvs]
        self._bounded = {bounded.value.name: bounded for bounded in found if bounded}
        self._bounds = [
            wall
            for name, part, shape, _ in self._layout
            if name in self._bounded
            for wall in self._bounded[name].walls(shape, part, ends[-1])
        ]
        self._last: tuple[Array, list[Array]] | None = None
        self.domain = self._domain()

    def ravel(self, point: Point) -> Array:
        """The flat vector of a point, whose other variables are conditioned on from now."""
        for name in self.others:
            self.others[name] = np.asarray(point[name])
        values = [point[entry[0]] for entry in self._layout]
        if self._last is not None and all(map(operator.is_, values, self._last[1])):
            return self._last[0]
        for index, (name, *_) in enumerate(self._layout):
            if name in self._bounded:
                values[index] = self._bounded[name].to_natural(np.asarray(values[index]))
        return np.concatenate(values, axis=None, dtype=float)

    def unravel(self, x: Array, point: Point) -> Point:
        point, values = point.copy(), []  # the trace reads values by position, so the order stays
        for name, part, shape, dtype in self._layout:
            value = x[part] if len(shape) == 1 else x[part].reshape(shape)
            if name in self._bounded:
                value = self._bounded[name].to_value(value)
            point[name] = value = value if dtype == "float64" else value.astype(dtype)
            values.append(value)
        self._last = x, values
        return point

    def _pieces(self) -> dict[Any, Any]:
        return {
            v: v.type.filter_variable(self.flat[part].reshape(shape).astype(dtype))
            for v, (_, part, shape, dtype) in zip(self.vars, self._layout, strict=True)
        }

    def _of_values(self, graph: Any) -> Any:
        """A graph of value variables, as a graph of the flat vector."""
        pieces = self._pieces()
        pieces |= {b.value: b.forward(pieces[b.value]) for b in self._bounded.values()}
        return graph_replace(graph, pieces, strict=False)

    def _of_variables(self, graph: Any) -> Any:
        """An expression in the model's random variables, as a graph of the flat vector."""
        pieces, model = self._pieces(), self.model
        natural = {b.rv: pieces[b.value] for b in self._bounded.values()}
        values, transforms = (
            model.rvs_to_values | natural,
            model.rvs_to_transforms | dict.fromkeys(natural),
        )
        [graph] = replace_rvs_by_values([graph], rvs_to_values=values, rvs_to_transforms=transforms)
        return self._of_values(graph)

    def interpret(self, graph: Any) -> Conditioned:
        """An expression in the model's random variables, run without compiling."""
        return Conditioned(
            self,
            [self._of_variables(graph)],
            lambda inputs, outputs: Interpreter(inputs, outputs[0]),
        )

    def depends(self, variable: Any) -> bool:
        return any(rv in self.rvs for rv in free_parents(self.model, variable))

    def terms(self) -> list[Any]:
        """The random variables and potentials whose log density involves ours, walls apart."""
        model = self.model
        rvs = [
            rv
            for rv in model.basic_RVs
            if rv in self.rvs or any(map(self.depends, rv.owner.inputs))
        ]
        potentials = [p for p in model.potentials if not indicator_of(p) and self.depends(p)]
        return [term for term in rvs + potentials if type(term.owner.op).__name__ != "FlatRV"]

    def _is_whole(self, beta: Any) -> bool:
        return self.rvs == [beta] and bool(
            self.model.rvs_to_transforms[beta] is None or self._bounded
        )

    def _domain(self) -> Domain:
        parts: list[Domain] = (
            [WallDomain(self._bounds, "the prior's bounds")] if self._bounds else []
        )
        for node in filter(None, map(indicator_of, self.model.potentials)):
            regular_set, [beta] = node.op.regular_set, node.inputs
            if self._is_whole(beta):
                parts.append(regular_set)
            elif self.depends(beta):
                mapping = self.interpret(beta)
                affine = None if mapping.names else affine_form(mapping, self._layout[-1][1].stop)
                if affine is None:
                    graphs = [self._of_variables(beta)]
                    parts.append(NonlinearImage(regular_set, FirstOutput(self.compile(graphs))))
                else:
                    parts.append(AffineImage(regular_set, *affine))
        return parts[0] if len(parts) == 1 else Intersection(parts)

    @cached_property
    def _own_likelihood(self) -> Any:
        """A ``DemandSystem``, unchanged since it was built, whose coefficients are our vector."""
        for rv in self.model.observed_RVs:
            system = getattr(rv.tag, "demand_system", None)
            if system is not None and self._is_whole(rv.tag.coefficients):
                data = getattr(self.model.rvs_to_values[rv], "data", None)
                if np.array_equal(data, system.observed):  # type: ignore[arg-type]
                    return rv
        return None

    @property
    def system(self) -> System | None:
        return None if self._own_likelihood is None else self._own_likelihood.tag.demand_system

    def compile(self, graphs: list[Any]) -> Conditioned:
        def build(inputs: list[Any], outputs: list[Any]) -> Any:
            return Unwrapped(
                compile_graph(inputs, outputs, on_unused_input="ignore", **self.compile_kwargs)
            )

        return Conditioned(self, graphs, build)

    def log_density_graph(self, terms: list[Any]) -> Any:
        if not terms:
            return pt.constant(0.0, dtype="float64")
        jacobians = sum(bounded.log_jacobian() for bounded in self._bounded.values())
        return self._of_values(self.model.logp(vars=terms) - jacobians)

    def density(self, needs_gradient: bool = True) -> Density:
        terms, system, regression, extra = self.terms(), self.system, None, 0.0
        joint = None if system is None else getattr(self._own_likelihood.tag, "joint_term", None)
        if system is not None and joint in terms:
            terms = [term for term in terms if term not in (joint, self._own_likelihood)]
            regression = system.regression
            if regression is None:
                errors = pt.specify_shape(
                    system.observed - system.symbolic_fitted(self.flat), system.observed.shape
                )
                extra = integrated_log_likelihood(errors, residual_whitener(system))
            elif not terms:
                return regression
        logp = rewrite_pregrad(self.log_density_graph(terms) + extra)
        try:
            gradient = pt.grad(logp, self.flat, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            if needs_gradient:
                raise ValueError(
                    "The model has no gradient. Sample it with step=pr.MHARA()."
                ) from None
            gradient = pt.zeros_like(self.flat)
        return CompiledDensity(self.compile([logp, gradient]), regression)

    def start(self, density: Density) -> Start:
        projector, system = Projector(self.domain), self.system
        x = self.ravel(self.initial_point)
        scale = np.eye(len(x))
        if system is not None:
            x, projector = system.mode(self.domain)
            scale = system.standard_errors(x)
        if system is None or density is not system.regression:
            x, scale = maximize_density(density, x, scale, projector)
        start = start_near(density, x, scale, projector)
        return start._replace(walls=start.walls + self._bounds)
