"""The graph operations behind a ``DemandSystem``, which mark it in any copy of a model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.raise_op import CheckAndRaise

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.estimation.systems.densities import joint_log_density
from pymc_regularity.estimation.systems.system import System
from pymc_regularity.model.callers import predictive_model
from pymc_regularity.model.compat import rewrite_in_every_mode


class _OfSystem(Op):
    """Gives a matrix of the observations' shape."""

    def __init__(self, system: System[object], integrated: bool) -> None:
        self.system = system
        self.integrated = integrated  # whether the error covariance is

    def make_node(self, *inputs: Graph) -> Apply:
        output = pt.tensor(dtype="float64", shape=self.system.equations.observed.shape)
        return Apply(self, [pt.as_tensor(value) for value in inputs], [output])

    def infer_shape(self, *_: object) -> list[tuple[int, ...]]:
        return [self.system.equations.observed.shape]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] for _ in node.inputs]

    def pullback(
        self, inputs: list[Graph], outputs: list[Graph], cotangents: list[Graph]
    ) -> list[Graph]:
        return [DisconnectedType()() for _ in inputs]

    L_op = pullback

    def do_constant_folding(self, *_: object) -> bool:
        return False


class Observations(_OfSystem):
    """The value of ``data``, a constant or a ``pm.Data``.

    Its inputs, the coefficients and rho, are only there to be found.
    """

    def __init__(self, system: System[object], integrated: bool, data: Graph) -> None:
        super().__init__(system, integrated)
        self.data = data

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = np.array(Interpreter([], self.data)(), float)


@rewrite_in_every_mode(Observations)
def observations_of_the_model_in_use(graph: FunctionGraph, node: Apply) -> dict[Graph, Graph]:
    """For predictive draws, put in the model's own data, which ``pm.observe`` may have replaced."""
    model = predictive_model()
    for mark in [] if model is None else systems_of(model):
        if mark.system is node.op.system:
            own = Observations(mark.system, mark.integrated, mark.value)
            return {node.default_output(): own(*node.inputs)}
    return {}


class Replication(_OfSystem):
    """New errors, from the residuals, rho, the covariance and a seed."""

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        residuals, rho, covariance, seed = inputs
        errors = self.system.errors
        outputs[0][0] = errors.replicate(
            residuals,
            float(rho) if errors.has_rho else None,
            None if self.integrated else covariance,
            np.random.default_rng(int(seed)),
        )


class SystemMark(NamedTuple):
    """A ``DemandSystem`` as it stands in one model."""

    system: System[object]
    integrated: bool
    rv: Graph
    value: Graph
    beta: Graph
    rho: Graph

    def observed(self) -> Array:
        return Interpreter([], self.value)()


def systems_of(model: pm.Model) -> list[SystemMark]:
    return [
        SystemMark(node.op.system, node.op.integrated, rv, model.rvs_to_values[rv], *node.inputs)
        for rv in model.observed_RVs
        for node in (parameter.owner for parameter in rv.owner.inputs)
        if node is not None and isinstance(node.op, Observations)
    ]


def joint_graph(
    system: System[object], beta: Graph, observed: Graph, rho: Graph, covariance: Graph | None
) -> Graph:
    """The log likelihood of all the rows together."""
    equations = system.equations
    if (quasi := system.quasi_likelihood) is not None:
        message = "Clustered errors come from the data that DemandSystem was given. Build it again."
        beta = CheckAndRaise(ValueError, message)(beta, pt.all(pt.eq(observed, equations.observed)))
        return -((quasi.response[:, 0] - quasi.design[:, 0] @ beta) ** 2).sum() / 2
    errors = pt.specify_shape(observed - equations.symbolic(beta), equations.observed.shape)
    whitening = system.errors.whitening(rho if system.errors.has_rho else None, pt)
    return joint_log_density(whitening, system.errors.freedom, errors, system.unit, covariance)
