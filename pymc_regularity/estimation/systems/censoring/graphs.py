"""A censored system's parameters and its rows' densities, in a PyMC model."""

from __future__ import annotations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.estimation.systems.censoring.marginal import Expected, Marginal
from pymc_regularity.estimation.systems.censoring.state import StateLayout
from pymc_regularity.estimation.systems.terms import jeffreys_entries, unpacked_root
from pymc_regularity.model.compat import run_in_python_under_numba
from pymc_regularity.model.terms.flat import Flat

FIRST_STAGE, SIGMA = "first_stage", "sigma"


def _recorded(system: str, name: str, values: Graph, entries: list[str]) -> Graph:
    """Under its plain name, unless another system has that."""
    model = pm.modelcontext(None)
    name = f"{system}_{name}" if model.name_for(name) in model else name
    values.name = model.name_for(name)  # the mark of a system knows it by that
    model.add_coord(f"{values.name}_entry", entries)
    return pm.Deterministic(name, values, dims=f"{values.name}_entry")


def add_state(
    name: str, beta: Graph, layout: StateLayout, entries: dict[str, list[str]]
) -> tuple[Graph, list[Graph]]:
    """Add the variables of the system ``name``. Gives its state, and those of ``entries``."""
    parts, recorded = [beta], []
    if FIRST_STAGE in entries:
        offset, matrix = layout.to_first_stage
        parts.append(shifts := Flat(f"{name}_shifts", shape=len(offset)))
        recorded.append(
            _recorded(name, FIRST_STAGE, offset + matrix @ shifts, entries[FIRST_STAGE])
        )
    packed = jeffreys_entries(name, layout.size)
    root = unpacked_root(packed, layout.typical)
    recorded.append(_recorded(name, SIGMA, (root @ root.T)[layout.lower], entries[SIGMA]))
    state = pt.specify_shape(pt.concatenate([*parts, packed]), layout.dimensions)
    return state, recorded


def first_stage_densities(marginal: Marginal, state: Graph) -> Graph:
    """The log density of each row's endogenous columns."""
    layout = marginal.state
    m, count = layout.equations, layout.size - layout.equations
    if not count:
        return np.zeros(len(marginal.counts))
    errors = layout.least_errors - layout.regressors @ state[layout.shifts].reshape((-1, count))
    root = unpacked_root(state[layout.packed], layout.typical)[m:]
    covariance = root @ root.T
    distances = ((errors @ pt.linalg.inv(covariance)) * errors).sum(axis=1)
    volume = count * np.log(marginal.precisions / (2 * np.pi)) - pt.log(pt.linalg.det(covariance))
    return (volume - marginal.precisions * distances) / 2


class _Remembered:
    """A value and its gradient ask for the same integrals."""

    def __init__(self, marginal: Marginal) -> None:
        self.marginal = marginal
        self._latest: tuple[bytes, Expected] | None = None

    def __call__(self, state: Array) -> Expected:
        if self._latest is None or self._latest[0] != state.tobytes():
            with np.errstate(all="ignore"):
                self._latest = state.tobytes(), self.marginal.expected(np.array(state, float))
        return self._latest[1]


class _RowGradient(Op):
    """From a state and a weight for each row, the gradient of the weighted ``RowDensities``."""

    def __init__(self, expected: _Remembered) -> None:
        self.expected = expected
        run_in_python_under_numba(_RowGradient)

    def make_node(self, state: Graph, weights: Graph) -> Apply:
        return Apply(self, [state, pt.as_tensor(weights)], [state.type()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        state, weights = (np.array(each, float) for each in inputs)
        with np.errstate(all="ignore"):
            outputs[0][0] = self.expected.marginal.gradient(state, self.expected(state), weights)


class RowDensities(Op):
    """From a state, each row's log density, with that of its first stages."""

    def __init__(self, marginal: Marginal) -> None:
        self.expected = _Remembered(marginal)
        run_in_python_under_numba(RowDensities)

    def make_node(self, state: Graph) -> Apply:
        rows = len(self.expected.marginal.counts)
        return Apply(self, [pt.as_tensor(state)], [pt.tensor(dtype="float64", shape=(rows,))])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        found = self.expected(inputs[0])
        outputs[0][0] = np.nan_to_num(
            found.of_shares + found.of_stages, nan=-np.inf, neginf=-np.inf
        )

    def pullback(
        self, inputs: list[Graph], outputs: list[Graph], cotangents: list[Graph]
    ) -> list[Graph]:
        return [_RowGradient(self.expected)(inputs[0], cotangents[0])]

    L_op = pullback
