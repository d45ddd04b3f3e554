"""A PyMC model as the kernels see it: a density and a domain over one flat vector.

Its terms are picked from the model's own log density, so transforms and dependencies count as they
do for PyMC. A ``DemandSystem`` that is as it was built is replaced by its compressed likelihood.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError

from pymc_regularity.base.types import Array, Graph, Options
from pymc_regularity.model.compat import observed_variables
from pymc_regularity.model.graphs import depends_on, unwrapped
from pymc_regularity.model.target.claims import coefficient_variables
from pymc_regularity.model.target.densities import (
    CompiledDensity,
    CompiledDensityAndMap,
    CompiledMap,
    MappedDensity,
    SummedDensity,
)
from pymc_regularity.model.target.folding import fold_affine_parts
from pymc_regularity.model.target.vector import FlatVector, Point
from pymc_regularity.model.terms.indicator import Indicator, constraints_of, indicator_of
from pymc_regularity.model.terms.marks import MarkedSystem, SystemMark, systems_of
from pymc_regularity.numerics.chains.chain import Problem
from pymc_regularity.numerics.optimisation.blocks import start_in_blocks
from pymc_regularity.numerics.optimisation.peaks import Density
from pymc_regularity.numerics.optimisation.starts import with_barrier
from pymc_regularity.numerics.optimisation.survey import Survey
from pymc_regularity.numerics.walls.domain import PRIOR_BOUNDS, Cut, Domain, Intersection
from pymc_regularity.numerics.walls.mapped import AffineMap, Preimage
from pymc_regularity.numerics.walls.wall_domain import WallDomain

BOUND_REACH = 3.0  # standard deviations from the start


class Constraint(NamedTuple):
    """A regularity constraint of the model, and the coefficients that it is put on.

    ``mapping`` gives them from the flat vector, and is None unless that map is affine.
    """

    indicator: Indicator
    beta: Graph  # of the flat vector
    mapping: AffineMap | None


class MappedSystem(NamedTuple):
    """A ``DemandSystem`` whose coefficients are affine in the flat vector."""

    system: MarkedSystem
    mapping: AffineMap


def _is_identity(mapping: AffineMap) -> bool:
    return not mapping.offset.any() and np.array_equal(
        mapping.matrix, np.eye(mapping.matrix.shape[1])
    )


def _are_equal(first: AffineMap, second: AffineMap | None) -> bool:
    return (
        second is not None
        and np.array_equal(first.offset, second.offset)
        and np.array_equal(first.matrix, second.matrix)
    )


def _intersection(parts: Sequence[Domain]) -> Domain:
    return parts[0] if len(parts) == 1 else Intersection(parts) if parts else Domain()


class Target:
    """The conditional distribution of ``vars``, which are value variables of ``model``.

    Without ``jacobian`` it is the density of the variables as the user wrote them, for a mode.
    Coefficients with bounds are taken without PyMC's transform, unless they are ``transformed``.
    """

    def __init__(
        self,
        model: pm.Model,
        vars: Sequence[Graph],
        point: Point,
        compile_kwargs: Options | None = None,
        needs_gradient: bool = True,
        jacobian: bool = True,
        transformed: Sequence[Graph] = (),
    ) -> None:
        self.model = model
        self.compile_kwargs = compile_kwargs or {}
        self.jacobian = jacobian
        self._coefficient_rvs = coefficient_variables(model)
        natural = [rv for rv in self._coefficient_rvs if rv not in transformed]
        self.vector = vector = FlatVector(model, vars, point, natural)
        drawn = [mark.rv.name for mark in systems_of(model) if not mark.integrated]
        left_out = [] if jacobian else [f"{name}_jacobian" for name in drawn]
        potentials = [term for term in model.potentials if term.name not in left_out]
        owners = [*model.free_RVs, *observed_variables(model), *potentials]
        self.all_terms = model.logp(vars=owners, sum=False, jacobian=jacobian)
        # Each random variable or potential whose log density involves ours, walls apart
        self.terms = {
            owner: term
            for owner, term in zip(owners, self.all_terms, strict=True)
            if not indicator_of(owner) and depends_on(term, vars)
        }
        betas = ((node.op, vector.of_variables(node.inputs[0])) for node in constraints_of(model))
        self.constraints = [
            Constraint(op, beta, vector.affine_map(beta))
            for op, beta in betas
            if depends_on(beta, [vector.flat])
        ]
        self.likelihoods: list[MappedSystem] = []
        self._compiled_terms = dict(self.terms)
        self._extra_graphs: list[Graph] = []
        self._parts = [part for mark in systems_of(model) for part in self._shortcut(mark)]
        self._nonlinear_map: CompiledMap | None = None
        self.density = self._density(needs_gradient)
        self.domain = self._domain()

    def _state_map(self, mark: SystemMark, coefficients: AffineMap) -> AffineMap | None:
        """From the flat vector to a system's state, if its parameters are still those it made."""
        parameters = [unwrapped(parameter) for parameter in mark.parameters]
        masks = [self.vector.mask_of([parameter]) for parameter in parameters]
        for parameter, mask in zip(parameters, masks, strict=True):
            if not (self.jacobian and mask.any()) or parameter in self._coefficient_rvs:
                return None
        offset = np.append(coefficients.offset, np.zeros(len(masks)))
        return AffineMap(offset, np.vstack([coefficients.matrix, *masks]))

    def _shortcut(self, mark: SystemMark) -> list[Density]:
        """Take a system's terms out of those to compile, if something faster can stand for them."""
        system = mark.system
        vector = self.vector
        joint = self.model.named_vars.get(f"{mark.rv.name}_joint")
        if joint not in self.terms or not mark.has_its_data:
            return []
        mapping = vector.affine_map(vector.of_variables(mark.beta))
        self.likelihoods += [] if mapping is None else [MappedSystem(system, mapping)]
        if not mark.integrated:
            return []
        for owner in (mark.rv, joint):
            self._compiled_terms.pop(owner, None)
        to_state = None if mapping is None else self._state_map(mark, mapping)
        if system.density is None or to_state is None:
            graph = system.joint_graph(mark.beta, mark.value, mark.parameters, None)
            self._extra_graphs.append(vector.of_variables(graph))
            return []
        for parameter in mark.parameters:  # the system's density has their priors
            del self._compiled_terms[unwrapped(parameter)]
        if _is_identity(to_state):
            return [system.density]
        return [MappedDensity(system.density, to_state)]

    def log_density_graph(self, terms: Sequence[Graph]) -> Graph:
        """The sum of some of ``terms``, as a graph of the flat vector."""
        total = sum((term.sum() for term in terms), start=pt.constant(0.0, dtype="float64"))
        return self.vector.of_values(
            total - (self.vector.log_jacobian_graph() if self.jacobian else 0)
        )

    def _gradient(self, graph: Graph, needed: bool) -> Graph:
        try:
            return pt.grad(graph, self.vector.flat, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            if needed:
                raise ValueError(
                    "The model has no gradient. Sample it with step=pr.MHARA()."
                ) from None
            return pt.zeros_like(self.vector.flat)

    def _density(self, needs_gradient: bool) -> Density:
        nonlinear = [
            constraint.beta for constraint in self.constraints if constraint.mapping is None
        ]
        parts = self._parts[:]
        if self._compiled_terms or self._extra_graphs or nonlinear:
            logp = self.log_density_graph(list(self._compiled_terms.values())) + sum(
                self._extra_graphs
            )
            logp = rewrite_pregrad(fold_affine_parts(logp))
            graphs = [logp, self._gradient(logp, needs_gradient)]
            if nonlinear:
                weights = pt.dvector("weights")
                betas = pt.concatenate(nonlinear)
                graphs += [betas, self._gradient((weights * betas).sum(), needs_gradient)]
                count = sum(
                    c.indicator.regular_set.form.n_coefficients
                    for c in self.constraints
                    if c.mapping is None
                )
                shared = CompiledDensityAndMap(
                    self.vector.compile(graphs, self.compile_kwargs, weights), count
                )
                self._nonlinear_map = CompiledMap(shared)
                parts.append(shared)
            else:
                parts.append(CompiledDensity(self.vector.compile(graphs, self.compile_kwargs)))
        return parts[0] if len(parts) == 1 else SummedDensity(parts)

    def _domain(self) -> Domain:
        bounds = self.vector.bounds()
        parts: list[Domain] = [WallDomain(bounds, PRIOR_BOUNDS)] if bounds else []
        nonlinear = []
        for indicator, _, mapping in self.constraints:
            regular_set = indicator.regular_set
            if mapping is None:
                nonlinear.append(regular_set)
            else:
                parts.append(
                    regular_set if _is_identity(mapping) else Preimage(regular_set, mapping)
                )
        if self._nonlinear_map is not None:
            ends = np.cumsum([0] + [regular_set.form.n_coefficients for regular_set in nonlinear])
            stacked = [
                Preimage(regular_set, AffineMap.selecting(slice(start, end), ends[-1]))
                for regular_set, start, end in zip(nonlinear, ends[:-1], ends[1:], strict=True)
            ]
            parts.append(Preimage(_intersection(stacked), self._nonlinear_map))
        return _intersection(parts)

    def _constraint_on(self, likelihood: MappedSystem) -> Constraint | None:
        """The first constraint that is on just the coefficients of this system."""
        own = (c for c in self.constraints if _are_equal(likelihood.mapping, c.mapping))
        return next(own, None)

    def _regular_set_of(self, likelihood: MappedSystem) -> Domain:
        constraint = self._constraint_on(likelihood)
        return Domain() if constraint is None else constraint.indicator.regular_set

    def guesses(self) -> tuple[list[Array], Array]:
        """The initial point, with each system's coefficients at its peaks; and a metric."""
        guesses = [self.vector.ravel(self.vector.initial_point)]
        scale = np.eye(self.vector.size)
        for likelihood in self.likelihoods:
            system, mapping = likelihood
            peaks = system.peaks(self._regular_set_of(likelihood))
            inverse = np.linalg.pinv(mapping.matrix)
            moves = [inverse @ (peak.point - mapping(guesses[0])) for peak in peaks]
            guesses = [x + moves[0] for x in guesses] + [guesses[0] + move for move in moves[1:]]
            used = mapping.matrix.any(axis=0)
            if used.sum() == len(mapping.matrix) == np.linalg.matrix_rank(mapping.matrix):
                scale[np.ix_(used, used)] = inverse[used] @ peaks[0].scale
        return guesses, scale

    def _core(self) -> Array:
        """The coefficients' variables, less those that multiply others, as a scale does.

        The joint mode of a scale and what it multiplies lies far from where their mass is.
        """
        whole = self.vector.mask_of(self._coefficient_rvs)
        mapping = self._nonlinear_map
        if mapping is None or not whole.any():
            return whole
        x = self.vector.ravel(self.vector.initial_point)
        step = 0.1 * (np.abs(x) + (x == 0)) * np.cos(np.arange(len(x)))

        def is_affine(mask: Array) -> bool:
            before, at, after = (mapping(x + sign * step * mask).copy() for sign in (-1, 0, 1))
            return np.allclose(after - at, at - before, rtol=1e-6, atol=1e-12 * np.abs(at).max())

        masks = (self.vector.mask_of([rv]) for rv in self._coefficient_rvs)
        core, *smaller = sorted(masks, key=np.count_nonzero, reverse=True)
        if not is_affine(core):
            return whole
        for mask in smaller:
            if is_affine(core | mask):
                core = core | mask
        return core

    @cached_property
    def _problem_and_survey(self) -> tuple[Problem, Survey]:
        conditional = bool(self.vector.others)
        if len(self.likelihoods) == 1 and self.density is self.likelihoods[0].system.density:
            [likelihood] = self.likelihoods
            own = self._constraint_on(likelihood)
            has_other_constraints = any(constraint is not own for constraint in self.constraints)
            if not has_other_constraints:
                regular_set = self._regular_set_of(likelihood)
                start = likelihood.system.start(regular_set, self.domain)
                found = likelihood.system.survey(regular_set)
                return Problem(self.density, self.domain, start), found
        core = self._core()
        bounds = [Cut(PRIOR_BOUNDS, wall) for wall in self.vector.bounds()]
        start, found = start_in_blocks(
            with_barrier(self.density, bounds),
            self.domain,
            *self.guesses(),
            core if core.any() else ~core,
        )
        start.known.cuts = bounds + [cut for cut in start.known.cuts if cut.name != PRIOR_BOUNDS]
        return Problem(self.density, self.domain, start, conditional), found

    def near_steep_bounds(self) -> list[Graph]:
        """The variables whose posterior reaches a bound that only their transform makes smooth."""
        x, scale, _ = self.problem.start
        reach = BOUND_REACH * np.linalg.norm(scale, axis=1)
        return [
            bounded.rv
            for _, _, part, shape, _, bounded in self.vector.slots
            if bounded
            and bounded.has_steep_bound_within(
                self.model, x[part].reshape(shape), reach[part].reshape(shape)
            )
        ]

    @property
    def problem(self) -> Problem:
        """The density, the domain and a regular start, which is searched for on first use."""
        return self._problem_and_survey[0]

    @property
    def survey(self) -> Survey:
        """What that search found besides the start."""
        return self._problem_and_survey[1]
