"""How a ``DemandSystem`` is found again in any copy of a model, and what a step may ask of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.economics.common.form import Form
from pymc_regularity.model.callers import predictive_model
from pymc_regularity.model.compat import (
    observed_variables,
    rewrite_in_every_mode,
    run_in_python_under_numba,
)
from pymc_regularity.numerics.optimisation.peaks import Density, Peak
from pymc_regularity.numerics.optimisation.starts import Start
from pymc_regularity.numerics.optimisation.survey import Survey
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.regularity.regular_set import RegularSet


class MarkedSystem(Protocol):
    """A system's likelihood, as far as it can spare a step from compiling and searching.

    Its *state* is the coefficients, and then its own parameters on PyMC's unconstrained scale.
    """

    equations: Equations
    data: pd.DataFrame

    @property
    def form(self) -> Form[object]:
        """With the coefficients that the equations identify."""

    @property
    def density(self) -> Density | None:
        """Of the state, with flat coefficients and its parameters' priors; None if it has none."""

    def joint_graph(
        self, beta: Graph, observed: Graph, parameters: Sequence[Graph], covariance: Graph | None
    ) -> Graph:
        """The log likelihood of all the rows. A covariance of None is integrated out."""

    def peaks(self, domain: Domain) -> list[Peak]:
        """The distinct maxima of the coefficients inside a domain, highest first."""

    def warn_of_constraint(self, regular_set: RegularSet) -> None:
        """Of a region or conditions that do not suit its data."""

    def start(self, domain: Domain, over_state: Domain) -> Start:
        """Where chains for ``density`` begin. ``over_state`` is ``domain`` as a set of states."""

    def survey(self, domain: Domain) -> Survey:
        """Where else the mass of ``density`` lies."""


class ShapedLikeObservations(Op):
    """An operation with no gradient, whose result is by row and equation."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def make_node(self, *inputs: Graph) -> Apply:
        output = pt.tensor(dtype="float64", shape=self.shape)
        return Apply(self, [pt.as_tensor(value) for value in inputs], [output])

    def infer_shape(self, *_: object) -> list[tuple[int, ...]]:
        return [self.shape]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False] for _ in node.inputs]

    def pullback(
        self, inputs: list[Graph], outputs: list[Graph], cotangents: list[Graph]
    ) -> list[Graph]:
        return [DisconnectedType()() for _ in inputs]

    L_op = pullback

    def do_constant_folding(self, *_: object) -> bool:
        return False


class Observations(ShapedLikeObservations):
    """The value of ``data``, a constant or a ``pm.Data``; and the mark of ``system``.

    Its inputs, the coefficients and then the system's own parameters, are only there to be found.
    ``integrated`` says whether the error covariance is integrated out.
    """

    def __init__(self, system: MarkedSystem, integrated: bool, data: Graph) -> None:
        super().__init__(system.equations.observed.shape)
        self.system = system
        self.integrated = integrated
        self.data = data
        run_in_python_under_numba(Observations)

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = np.array(Interpreter([], self.data)(), float)


class SystemMark(NamedTuple):
    """A ``DemandSystem`` as it stands in one model."""

    system: MarkedSystem
    integrated: bool
    rv: Graph
    value: Graph  # what the model has observed
    beta: Graph
    parameters: list[Graph]

    def observed(self) -> Array:
        """The model's data for it, which ``pm.observe`` may have replaced."""
        return Interpreter([], self.value)()

    @property
    def has_its_data(self) -> bool:
        """Whether those are still the data that it was built on."""
        return np.array_equal(self.observed(), self.system.equations.observed)


def systems_of(model: pm.Model) -> list[SystemMark]:
    """Each ``DemandSystem`` that is observed in a model."""
    marks = []
    for rv in observed_variables(model):
        for node in (parameter.owner for parameter in rv.owner.inputs):
            if node is not None and isinstance(op := node.op, Observations):
                beta, *parameters = node.inputs
                value = model.rvs_to_values[rv]
                marks.append(SystemMark(op.system, op.integrated, rv, value, beta, parameters))
    return marks


@rewrite_in_every_mode(Observations)
def observations_of_the_model_in_use(graph: FunctionGraph, node: Apply) -> dict[Graph, Graph]:
    """For predictive draws, put in the model's own data, which ``pm.observe`` may have replaced."""
    model = predictive_model()
    for mark in [] if model is None else systems_of(model):
        if mark.system is node.op.system:
            own = Observations(mark.system, mark.integrated, mark.value)
            return {node.default_output(): own(*node.inputs)}
    return {}
