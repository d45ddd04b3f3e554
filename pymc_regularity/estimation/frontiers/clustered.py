"""A frontier's uncertainty when its rows are clustered, or carry sampling weights.

The estimate maximises the weighted likelihood, and its covariance is the sandwich. The posterior
keeps its shape, and is stretched about its peak until it has that covariance: the curvature
adjustment of Ribatet, Cooley and Davison (2012). The posterior's peak is always interior, so that
also serves where the likelihood is highest on an edge.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy.linalg import polar, rq

from pymc_regularity.base.columns import name_rows
from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array, Graph
from pymc_regularity.estimation.clusters import Clusters
from pymc_regularity.estimation.frontiers.maximum import FrontierPeak
from pymc_regularity.estimation.frontiers.options import ErrorOptions
from pymc_regularity.estimation.frontiers.state_posterior import StatePosterior
from pymc_regularity.estimation.layout import Layout
from pymc_regularity.model.compat import run_in_python_under_numba
from pymc_regularity.numerics.inference.sandwich import Sandwich, Scores
from pymc_regularity.numerics.linear.stacks import triangular_factor
from pymc_regularity.numerics.optimisation.densities import density_peaks
from pymc_regularity.numerics.optimisation.peaks import Density, Peak
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.mapped import over_states

STEP = 1e-3  # standard errors, for central differences


class ClusteredUnits(NamedTuple):
    """The *units* are what has a likelihood of its own: rows, or else whole entities."""

    clusters: Clusters
    firsts: Array  # a row of each unit
    row_weights: Array
    matrix: Array  # the regressors
    informative: Array  # and what is left of them beside any entities' effects

    @staticmethod
    def read(
        frame: pd.DataFrame, options: ErrorOptions, layout: Layout, matrix: Array
    ) -> ClusteredUnits:
        """With no ``cluster``, each unit is one. Refuses clusters or weights that split a unit."""
        parameters = matrix.shape[1] + 2  # any law has at least two
        if not options.joins_rows:
            clusters = Clusters.read(frame, options.cluster, parameters)
            return ClusteredUnits(clusters, np.arange(len(frame)), layout.weights, matrix, matrix)
        clusters = Clusters.read(frame, options.cluster or options.entity, parameters)
        firsts = np.unique(layout.codes, return_index=True)[1]
        for role, values in (("cluster", clusters.codes), ("sampling_weights", layout.weights)):
            if (differs := values != values[firsts[layout.codes]]).any():
                raise DataError(
                    f"With {options.joins_rows} an entity's rows are one "
                    f"observation, so {role}={getattr(options, role)!r} may not change within a "
                    f"value of {options.entity!r}, as it does in {name_rows(frame.index, differs)}"
                    ". Give each entity one value, or leave out that argument."
                )
        return ClusteredUnits(clusters, firsts, layout.weights, matrix, matrix)

    @property
    def weights(self) -> Array:
        """By unit."""
        return self.row_weights[self.firsts]

    def _sandwich(self, basis: Array, others: int) -> Sandwich:
        """For regressors with this orthonormal ``basis``, and parameters that all rows share."""
        roots = np.sqrt(self.row_weights / self.row_weights.sum())
        count = basis.shape[1]

        def design(rows: Array) -> Array:
            values = np.zeros((len(rows), 1 + others, count + others))
            values[:, 0, :count] = basis[rows]
            values[:, 1:, count:] = roots[rows, None, None] * np.eye(others)
            return values

        return Sandwich(design, self.clusters.codes, self.row_weights)

    def least_squares(self, response: Array) -> tuple[Array, Array]:
        """The weighted estimate, and a square root of its covariance."""
        roots = np.sqrt(self.row_weights)
        basis, triangle = np.linalg.qr(roots[:, None] * self.matrix)
        estimate = np.linalg.solve(triangle, basis.T @ (roots * response))
        scores = self.clusters.sums(basis * (roots * (response - self.matrix @ estimate))[:, None])
        return estimate, np.linalg.solve(triangle, self._sandwich(basis, 0).root(scores))

    def scores(self, by_unit: Callable[[Array], Array], point: Array, scale: Array) -> Scores:
        """Of the log likelihoods ``by_unit``, at a peak whose inverse curvature is ``scale``'s.

        A cluster's share of the information is taken as its leverage in least squares for the
        coefficients, and as its share of the weight for the law's parameters.
        """
        count, size = self.matrix.shape[1], len(point)
        # Upper triangular, so that the first coordinates move the coefficients alone.
        scale = rq(scale, mode="r")
        by_row = np.zeros((len(self.matrix), size))
        for axis, step in enumerate(STEP * scale.T):
            change = by_unit(point + step) - by_unit(point - step)
            by_row[self.firsts, axis] = self.weights * change / (2 * STEP)
        weighted = np.sqrt(self.row_weights)[:, None] * self.informative
        basis = polar(weighted @ scale[:count, :count])[0]
        return Scores(scale, self.clusters.sums(by_row), self._sandwich(basis, size - count))


def with_sandwich(peak: FrontierPeak, scores: Scores) -> FrontierPeak:
    """On an edge, which has no standard errors, it only gives the coefficients a metric."""
    root = scores.scale @ scores.root()
    return peak._replace(
        scale=peak.scale if peak.boundary else root,
        coefficient_scale=triangular_factor(root[: len(peak.coefficients)].T).T,
    )


class _Term(Op):
    """A Python function from a vector to a number."""

    def __init__(self, function: Callable[[Array], float]) -> None:
        self.function = function
        run_in_python_under_numba(_Term)

    def make_node(self, vector: Graph) -> Apply:
        return Apply(self, [vector], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = np.array(self.function(np.array(inputs[0], dtype=float)))


class StretchedPosterior(StatePosterior):
    """``free``, which has no conditions, with the sandwich's spread and then cut to ``domain``.

    In coordinates where its peak has unit curvature, the estimate varies by the sandwich ``J``.
    The prior's part ``P`` of that curvature is no sampling error, and stays. So it is stretched by
    the symmetric root of ``J + P``.
    """

    def __init__(self, free: StatePosterior, units: ClusteredUnits, domain: Domain) -> None:
        self._free = free
        self._domain = domain
        self.count = free.count
        self.centre = free.peaks[0].point
        self.scores = units.scores(free.by_unit, self.centre, free.peaks[0].scale)
        scale, root = self.scores.scale, self.scores.root()
        prior = free.density_with(np.zeros(len(units.firsts)))
        changes = [prior(self.centre - s)[1] - prior(self.centre + s)[1] for s in STEP * scale.T]
        curvature = np.array(changes) @ scale / (2 * STEP)
        values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        values, axes = np.linalg.eigh(root @ root.T + axes * values.clip(0, 1) @ axes.T)
        self._plain = free.density_with(np.ones(len(units.firsts)))
        self._scale = scale @ (axes * np.sqrt(values) @ axes.T)
        self._shrink = scale @ np.linalg.inv(self._scale)

    def density(self, x: Array) -> tuple[float, Array]:
        height, gradient = self._free.density(self.centre + self._shrink @ (x - self.centre))
        return height, gradient @ self._shrink

    def density_with(self, weights: Array) -> Density:
        return self._free.density_with(weights)

    def by_unit(self, x: Array) -> Array:
        return self._free.by_unit(x)

    def shifted(self, x: Array, direction: float) -> Array:
        return self._free.shifted(x, direction)

    @cached_property
    def peaks(self) -> list[Peak]:
        apart = [peak.point - self.centre for peak in self._free.peaks]
        starts = [self.centre + np.linalg.solve(self._shrink, each) for each in apart]
        projector = Projector(over_states(self._domain, self.count, len(self.centre)))
        return density_peaks(self.density, starts, self._scale, projector)

    def add_potential(self) -> None:
        """Make the plain model in context this one. The term has no gradient in PyTensor."""
        model = pm.modelcontext(None)
        values = []
        for rv in model.free_RVs:
            transform = model.rvs_to_transforms[rv]
            values.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))

        def stretched_less_plain(variables: Array) -> float:
            x = self.shifted(variables, -1.0)
            return self.density(x)[0] - self._plain(x)[0]

        state = pt.concatenate([value.ravel() for value in values])
        pm.Potential("sandwich", _Term(stretched_less_plain)(state))
