"""The Hit-and-Run step."""

from __future__ import annotations

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regularity.base.types import Graph
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.model.compat import observed_variables
from pymc_regularity.model.graphs import depends_on, free_parents, is_continuous
from pymc_regularity.model.steps.base import ChainStep
from pymc_regularity.model.target.claims import coefficient_variables
from pymc_regularity.model.target.target import Target
from pymc_regularity.model.target.vector import Point
from pymc_regularity.model.terms.two_piece_normal import TwoPieceNormalRV
from pymc_regularity.numerics.chains.chain import Chain, Problem
from pymc_regularity.numerics.chains.hit_and_run import HitAndRunChain, TwoPieceRegression
from pymc_regularity.numerics.walls.mapped import AffineMap


def _two_piece_observations(model: pm.Model) -> list[Graph]:
    return [rv for rv in observed_variables(model) if isinstance(rv.owner.op, TwoPieceNormalRV)]


class _ExactConditional:
    """A linear two-piece normal regression under normal or flat priors, at the current scales."""

    def __init__(self, target: Target, observed: Graph, mean: AffineMap) -> None:
        vector = target.vector
        values = Interpreter([], target.model.rvs_to_values[observed])()
        self.design = np.ascontiguousarray(mean.matrix)
        self.response = np.ravel(values) - mean.offset
        scales = pt.stack([scale.ravel()[0] for scale in observed.owner.inputs[3:]])
        self.scales = vector.interpret(vector.of_variables(scales))
        priors = target.log_density_graph(
            [t for rv, t in target.terms.items() if rv is not observed]
        )
        gradient = pt.grad(priors, vector.flat, disconnected_inputs="ignore")
        self.prior_gradient = vector.compile([gradient], target.compile_kwargs)

    def __call__(self) -> TwoPieceRegression:
        origin = np.zeros(self.design.shape[1])
        [pull] = self.prior_gradient(origin)
        precision = np.array([pull - self.prior_gradient(axis)[0] for axis in np.eye(len(origin))])
        left, right = self.scales(origin)[0] ** -2.0
        return TwoPieceRegression(self.design, self.response, left, right, precision, pull)

    @staticmethod
    def find(target: Target) -> _ExactConditional | None:
        model = target.model
        vector = target.vector
        observations = [rv for rv in _two_piece_observations(model) if rv in target.terms]
        if len(observations) != 1:
            return None
        [observed] = observations
        mu, *scales = observed.owner.inputs[2:]
        ours = [model.values_to_rvs[slot.value] for slot in vector.slots]

        def is_fixed(graph: Graph) -> bool:
            return not depends_on(vector.of_variables(graph), [vector.flat])

        normal = all(
            rv in ours
            and type(rv.owner.op).__name__ in ("NormalRV", "MvNormalRV")
            and all(map(is_fixed, rv.owner.op.dist_params(rv.owner)))
            for rv in target.terms
            if rv is not observed
        )
        plain = all(model.rvs_to_transforms[rv] is None for rv in ours)
        if not (normal and plain and all(is_fixed(s) and all(s.broadcastable) for s in scales)):
            return None
        shape = Interpreter([], model.rvs_to_values[observed])().shape
        mean = vector.affine_map(vector.of_variables(pt.broadcast_to(mu, shape).ravel()))
        return None if mean is None else _ExactConditional(target, observed, mean)


class HitAndRun(ChainStep):
    """Moves along random lines, one for each coefficient, whose directions adapt in tuning.

    For a linear ``TwoPieceNormal`` regression with normal or flat priors, each move is an exact
    draw from the conditional along its line (``exact`` is then True); elsewhere it is a slice
    move. With a ``RegularityConstraint`` it keeps to the regular chord.

    Parameters
    ----------
    vars
        By default a two-piece regression's coefficients, and constrained ones. It leaves other
        variables to PyMC.

    Examples
    --------
    >>> with pm.Model():
    ...     y = pr.TwoPieceNormal("y", pm.Normal("mode"), 1.0, 0.3, observed=[0.1, 0.9, 0.4])
    ...     pr.HitAndRun().exact
    True
    """

    name = "hit_and_run"

    def _default_variables(self, model: pm.Model) -> list[Graph]:
        means = [rv.owner.inputs[2] for rv in _two_piece_observations(model)]
        wanted = {*free_parents(model, means), *coefficient_variables(model)}
        chosen = [rv for rv in model.free_RVs if rv in wanted and is_continuous(rv)]
        return chosen or super()._default_variables(model)

    def _prepare(self, point: Point) -> None:
        super()._prepare(point)
        self._conditional = _ExactConditional.find(self.target)
        self.exact = self._conditional is not None

    def _new_chain(self, problem: Problem) -> Chain:
        return HitAndRunChain(problem, self._conditional)
