"""The likelihood of censored shares and of any first stages, with the latent shares integrated out.

Let ``u`` be a row's errors, with precision ``P`` times the row's own. By Fisher's identity, its
gradient in the means is ``P E[u]``, and that in the covariance ``(P E[u u'] P - P) / 2``. By
Louis's (1982), its information on the means is ``P - P Cov(u) P``. All are given what was seen.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.equations import Equations
from pymc_regularity.estimation.layout import Layout
from pymc_regularity.estimation.systems.censoring.state import StateLayout
from pymc_regularity.estimation.systems.censoring.zeros import zero_rows
from pymc_regularity.estimation.systems.rows import residuals_of
from pymc_regularity.numerics.likelihoods.censored import (
    COARSE,
    FINE,
    Fineness,
    integrate_rows,
    rule_for,
)

STEP = 1e-6  # for differences of the gradient; all its terms are smooth
# Of the information that uncensored shares would give. It bounds a Newton step far from the peak.
LEAST_INFORMATION = 1e-6
HIDDEN = 1e-4  # of that information too


class Expected(NamedTuple):
    """At one state. ``errors`` and ``spreads`` are the mean and covariance of ``u``."""

    of_shares: Array  # each row's log density, given its first stages
    of_stages: Array
    errors: Array  # row, error
    spreads: Array  # for the rows with zeros, and the shares' errors alone
    precision: Array


def _normal_heights(errors: Array, precision: Array, weights: Array) -> Array:
    volume = np.linalg.slogdet(precision)[1] + len(precision) * np.log(weights / (2 * np.pi))
    return (volume - weights * np.einsum("ra,ra->r", errors @ precision, errors)) / 2


class Marginal:
    """Rows count by their sampling weights. A call gives the log likelihood and its gradient."""

    def __init__(
        self, equations: Equations, layout: Layout, shares: Array, state: StateLayout
    ) -> None:
        self.equations = equations
        self.state = state
        self.counts = layout.sampling_weights
        self.precisions = layout.weights / layout.sampling_weights
        self.positions, self.zeros = zero_rows(shares, self.precisions)
        self._most_zeros = int(self.zeros.counts.max(initial=1))

    def nodes(self, fineness: Fineness) -> int:
        """How many one evaluation visits."""
        return int(
            np.diff(rule_for(self._most_zeros, fineness).starts)[self.zeros.counts - 1].sum()
        )

    def given_first_stages(self, x: Array) -> tuple[Array, Array, Array]:
        """``v``; what it adds to the shares' means; and the precision of all the errors."""
        m = self.state.equations
        whiten = np.linalg.inv(self.state.roots(x))
        precision, first = whiten.T @ whiten, self.state.first_errors(x)
        return first, first @ -np.linalg.solve(precision[:m, :m], precision[:m, m:]).T, precision

    def expected(self, x: Array, fineness: Fineness = FINE, gaps: Array | None = None) -> Expected:
        """``gaps`` are the shares less their latent means, if those are known already."""
        m, at = self.state.equations, self.positions
        gaps = residuals_of(self.equations, x[: self.state.count]) if gaps is None else gaps
        first, added, precision = self.given_first_stages(x)
        own, errors = precision[:m, :m].copy(), gaps - added
        heights = _normal_heights(errors, own, self.precisions)
        rule = tuple(rule_for(self._most_zeros, fineness))
        means = self.zeros.shares[:, :m] - errors[at]
        heights[at], errors[at], spreads = integrate_rows(tuple(self.zeros), rule, means, own)
        heights[at] += (np.linalg.slogdet(own)[1] + m * np.log(self.zeros.weights)) / 2
        root = self.state.roots(x)[m:]
        of_stages = _normal_heights(first, np.linalg.inv(root @ root.T), self.precisions)
        return Expected(heights, of_stages, np.hstack([errors + added, first]), spreads, precision)

    def _pulls(self, found: Expected, counts: Array) -> Array:
        """The gradient in each row's means."""
        return (counts * self.precisions)[:, None] * (found.errors @ found.precision)

    def gradient(self, x: Array, found: Expected, counts: Array) -> Array:
        """Of the rows' log densities, first stages included, when they count so much."""
        m, precision, equations = self.state.equations, found.precision, self.equations
        weights, pulls = counts * self.precisions, self._pulls(found, counts)
        scatter = found.errors.T * weights @ found.errors
        scatter[:m, :m] += np.tensordot(weights[self.positions], found.spreads, axes=1)
        in_covariance = (precision @ scatter @ precision - counts.sum() * precision) / 2
        return np.concatenate(
            [
                equations.pull_back(x[: self.state.count], pulls[:, :m].copy(), equations.z),
                (self.state.regressors.T @ pulls[:, m:]).ravel(),
                self.state.pull_back(x, in_covariance),
            ]
        )

    def __call__(self, x: Array, fineness: Fineness = FINE) -> tuple[float, Array]:
        try:
            with np.errstate(all="ignore"):
                found = self.expected(x, fineness)
                height = float(self.counts @ (found.of_shares + found.of_stages))
                gradient = self.gradient(x, found, self.counts)
        except np.linalg.LinAlgError:  # a covariance so far out that it is singular in rounding
            return -np.inf, np.zeros(len(x))
        return (height, gradient) if np.isfinite([height, *gradient]).all() else (-np.inf, 0 * x)

    def design(self, x: Array, rows: slice = slice(None)) -> Array:
        """The means' slopes in the coefficients and the shifts: row, error, entry."""
        state, m = self.state, self.state.equations
        slopes = self.equations.jacobian(x[: state.count], self.equations.z[rows])
        design = np.zeros((len(slopes), state.size, state.shifts.stop))
        design[:, :m, : state.count] = slopes
        for stage in range(state.size - m):
            design[:, m + stage, state.count + stage :: state.size - m] = state.regressors[rows]
        return design

    def _row_spreads(self, found: Expected) -> Array:
        m = self.state.equations
        spreads = np.zeros((len(found.errors), self.state.size, self.state.size))
        spreads[self.positions, :m, :m] = found.spreads
        return spreads

    def scores(self, x: Array) -> Array:
        """Each row's part of the gradient: row, entry."""
        found = self.expected(x)
        seconds = self._row_spreads(found) + found.errors[:, :, None] * found.errors[:, None]
        precision = found.precision
        in_covariance = (
            self.precisions[:, None, None] * (precision @ seconds @ precision) - precision
        )
        in_root = self.counts[:, None] * self.state.pull_back(x, in_covariance / 2)
        in_means = np.einsum("rak,ra->rk", self.design(x), self._pulls(found, self.counts))
        return np.hstack([in_means, in_root])

    def _information_on_means(self, x: Array, found: Expected) -> tuple[Array, Array]:
        """Observed, and as if nothing were censored; both for means that are linear."""
        count, precision = self.state.shifts.stop, found.precision
        hidden = self.precisions[:, None, None] * (precision @ self._row_spreads(found) @ precision)
        weights = (self.counts * self.precisions)[:, None, None]
        whole, missing = np.zeros((2, count, count))
        for rows in chunks(len(hidden), self.state.size * count):
            design = self.design(x, rows)
            weighted = (weights[rows] * design).reshape(-1, count).T
            whole += weighted @ (precision @ design).reshape(-1, count)
            missing += weighted @ (hidden[rows] @ design).reshape(-1, count)
        return whole - missing, whole

    def hidden_coefficients(self, x: Array) -> Array:
        """A mask of those that censoring leaves next to nothing of, as the maximum runs off."""
        count = self.state.count
        observed, whole = self._information_on_means(x, self.expected(x, COARSE))
        values, axes = eigh(observed[:count, :count], whole[:count, :count])
        variances = axes**2 @ (1 / np.maximum(np.abs(values), 1e-12))
        return np.asarray(variances * HIDDEN > (axes**2).sum(axis=1))

    def _bending(self, beta: Array, pulls: Array, steps: Array) -> Array:
        """The part of the Hessian that comes from the means' own curvature."""
        equations = self.equations
        if equations.terms is not None:
            return np.zeros((len(beta), len(beta)))
        here, *moved = (
            equations.pull_back(point, pulls, equations.z)
            for point in [beta, *(beta + np.diag(steps))]
        )
        return (np.array(moved) - here) / steps[:, None]

    def scale_at(self, x: Array, fineness: Fineness = COARSE) -> Array:
        """A root of the inverse observed information, whose eigenvalues count by their size."""
        state, m = self.state, self.state.equations
        count, means = state.count, state.shifts.stop
        gaps = residuals_of(self.equations, x[:count])
        found = self.expected(x, fineness, gaps)
        gradient = self.gradient(x, found, self.counts)
        information = np.zeros((len(x), len(x)))
        information[:means, :means], whole = self._information_on_means(x, found)
        steps = STEP * np.sqrt(len(gaps) / np.diag(whole)[:count])
        pulls = self._pulls(found, self.counts)[:, :m].copy()
        information[:count, :count] -= self._bending(x[:count], pulls, steps)
        for entry in range(means, len(x)):
            moved = x + STEP * (np.arange(len(x)) == entry)
            slope = self.gradient(moved, self.expected(moved, fineness, gaps), self.counts)
            information[entry] = information[:, entry] = (gradient - slope) / STEP
        lengths = np.sqrt(np.diag(whole))
        root = np.linalg.cholesky(whole / np.outer(lengths, lengths)) * lengths[:, None]
        of_root = np.diag(np.abs(np.diag(information)[means:]) ** -0.5)
        unit = block_diag(np.linalg.inv(root).T, of_root)
        values, vectors = np.linalg.eigh(unit.T @ (information + information.T) @ unit / 2)
        return unit @ (vectors / np.sqrt(np.maximum(np.abs(values), LEAST_INFORMATION)))
