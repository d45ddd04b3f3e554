"""The covariance of an estimate from independent clusters of rows, also when those are few.

Everything is in coordinates with unit information. Cluster ``g`` of ``G`` has the summed score
``s_g``, and its rows ``D_g`` of the design give the share ``H_g = D_g' D_g`` of the information.

1. Leaving it out moves the estimate by ``t_g = (I - H_g) ** -1 s_g``. The jackknife's covariance is
   ``J = (G - 1) / G sum t_g t_g'`` (CR3; MacKinnon, Nielsen and Webb 2023).
2. ``J`` estimates each single variance well. But some of its eigenvalues are too small by chance,
   and with fewer clusters than coefficients some are zero. A mode or a truncation would lean on
   those. So they get a floor, and keep their mean. They are taken relative to the covariance ``T``
   of a simple model: noise in each row, plus a shock to each cluster.
3. Residuals show little of what a very few clusters determine, and nothing of what one does. The
   jackknife blows that little up. So each ``t_g`` is damped by ``(I - H_g ** 2) ** 0.5``, and ``T``
   stands in: with ``M = sum H_g ** 3``, it adds ``T ** 0.5 M T ** 0.5``. For a dummy that ``n``
   equal clusters have, that is ``1 / n ** 2`` of its variance.
4. The result is widened to the variance of a t with ``G - 1`` degrees of freedom.

No step depends on how the coefficients are written. The floor and those powers were chosen by
simulation; benchmarks/validity.py checks them on other data sets.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.types import Array
from pymc_regularity.numerics.inference.bootstrap import Resampler
from pymc_regularity.numerics.likelihoods.regression import NormalDensity
from pymc_regularity.numerics.linear.stacks import triangular_factor

Design = Callable[[Array], Array]  # from positions of rows, to row, equation, coefficient

FLOOR = 0.4  # times k / (k + G) for k coefficients, and times the eigenvalues' mean
ALONE = 1e-6  # the others' share of the information, under which a cluster has all of it
SHOCK_RATIOS = np.append(0.0, np.logspace(-3, 5, 161))  # tried, of a shock's variance to noise's
MOST_KEPT_VALUES = 20_000_000  # of the design; past that, the work on it is done again each time
# Each has mean 0 and variance 1. Few clusters need more than two values (Webb 2023).
MULTIPLIERS = np.sqrt([0.5, 1.0, 1.5]) * [[-1], [1]]


def _widening(freedom: int) -> float:
    """A t's standard deviation; where that is huge or infinite, its 95% point over the normal's."""
    if freedom > 3:
        return float(np.sqrt(freedom / (freedom - 2)))
    return float(stdtrit(freedom, 0.95) / ndtri(0.95))


class _Batch(NamedTuple):
    """Clusters of one size."""

    clusters: Array
    roots: Array  # cluster, direction, coefficient: orthogonal rows whose cross-products are H_g
    shares: Array  # cluster, direction: the eigenvalues of H_g
    totals: Array  # cluster, equation, coefficient: the score that a unit shock to its rows gives

    def along(self, factors: Array, vectors: Array) -> Array:
        """``R' diag(factors) R`` times each cluster's vector."""
        inner = factors * np.einsum("gdk,gk->gd", self.roots, vectors)
        return np.einsum("gdk,gd->gk", self.roots, inner)


class Sandwich:
    """For one design and its clusters. ``design`` has rows that are weighted already.

    Parameters
    ----------
    codes
        Each row's cluster, from 0 up with none missing.
    weights
        The rows' weights.
    """

    def __init__(self, design: Design, codes: Array, weights: Array) -> None:
        self._design = design
        self._weights = weights
        self._order = np.argsort(codes, kind="stable")
        self._sizes = np.bincount(codes)
        self.clusters = len(self._sizes)
        self._equations, self.size = design(self._order[:1]).shape[1:]
        values = np.minimum(self._sizes * self._equations, self.size).sum() * self.size
        self._kept = list(self._new_batches()) if values <= MOST_KEPT_VALUES else None

    def _batch(self, clusters: Array, rows: Array) -> _Batch:
        """``rows`` has the positions of each cluster's."""
        count = len(clusters)
        roots = np.zeros((count, 0, self.size))
        totals = np.zeros((count, self._equations, self.size))
        for part in chunks(rows.shape[1], totals.size):
            design = self._design(rows[:, part].ravel()).reshape(count, -1, *totals.shape[1:])
            totals += np.einsum("gr,grak->gak", np.sqrt(self._weights[rows[:, part]]), design)
            roots = np.concatenate([roots, design.reshape(count, -1, self.size)], axis=1)
            roots = triangular_factor(roots) if roots.shape[1] > self.size else roots
        shares, axes = np.linalg.eigh(roots @ roots.mT)
        return _Batch(clusters, axes.mT @ roots, shares, totals)

    def _new_batches(self) -> Iterator[_Batch]:
        starts = np.cumsum(self._sizes) - self._sizes
        for size in np.unique(self._sizes):
            alike = np.flatnonzero(self._sizes == size)
            for part in chunks(len(alike), size * self._equations * self.size):
                rows = self._order[starts[alike[part], None] + np.arange(size)]
                yield self._batch(alike[part], rows)

    def _batches(self) -> Iterator[_Batch]:
        return self._new_batches() if self._kept is None else iter(self._kept)

    @cached_property
    def _structure(self) -> tuple[Array, Array, Array]:
        """The eigenvalues and vectors of ``C``, the covariance that unit shocks to clusters give.

        With them goes the symmetric root of ``M``.
        """
        shocks, leverage = np.zeros((2, self.size, self.size))
        for batch in self._batches():
            totals = batch.totals.reshape(-1, self.size)
            shocks += totals.T @ totals
            powers = (batch.shares[..., None] * batch.roots).reshape(-1, self.size)
            leverage += powers.T @ powers
        (values, powers), (axes, others) = np.linalg.eigh([shocks, leverage])
        return np.maximum(values, 0.0), axes, others * np.sqrt(np.maximum(powers, 0.0)) @ others.T

    def _moves(self, scores: Array) -> Array:
        """Each damped ``t_g``. A direction that one cluster alone determines has no score."""
        moves = scores.copy()
        for batch in self._batches():
            # Along a row of R with the share h, a score grows by sqrt((1 + h) / (1 - h)).
            rest = np.maximum(1 - batch.shares, ALONE)
            factors = 2 / (rest + np.sqrt(rest * (2 - rest)))  # that, less 1, over h
            factors[rest == ALONE] = -1.0
            moves[batch.clusters] += batch.along(factors, scores[batch.clusters])
        return moves * np.sqrt(1 - 1 / self.clusters)

    def _shock_ratio(self, moves: Array) -> float:
        """The ``r`` in ``T = a (I + r C)`` under which normal moves are likeliest."""
        values, axes, _ = self._structure
        variances = ((moves @ axes) ** 2).sum(axis=0)
        shapes = 1 + np.outer(SHOCK_RATIOS / values.max(), values)
        misfit = np.log((variances / shapes).mean(axis=1)) + np.log(shapes).mean(axis=1)
        return float(SHOCK_RATIOS[misfit.round(9).argmin()] / values.max())

    def root(self, scores: Array) -> Array:
        """A square root of the estimate's covariance, from each cluster's scores."""
        values, axes, leverage = self._structure
        moves = self._moves(scores)
        spreads = np.sqrt(1 + self._shock_ratio(moves) * values)
        relative = moves @ axes / spreads
        eigenvalues, vectors = np.linalg.eigh(relative.T @ relative)
        level = eigenvalues.mean()
        floored = np.maximum(eigenvalues, level * FLOOR * self.size / (self.size + self.clusters))
        floored *= level / floored.mean()
        root = axes * spreads @ (vectors * np.sqrt(floored))
        unseen = axes * spreads @ axes.T @ leverage * np.sqrt(level)
        root = triangular_factor(np.hstack([root, unseen]).T).T
        return root * _widening(self.clusters - 1)

    def effective_clusters(self, scores: Array, combinations: Array) -> Array:
        """How many equal clusters would tell each row of ``combinations``' variance as well.

        With ``v_g`` a cluster's part of that variance under ``T``, it is
        ``(sum v_g) ** 2 / sum v_g ** 2`` (Carter, Schnepel and Steigerwald 2017).
        """
        ratio = self._shock_ratio(self._moves(scores))
        sums, squares = np.zeros((2, len(combinations)))
        for batch in self._batches():
            parts = ((batch.roots @ combinations.T) ** 2).sum(axis=1)
            parts += ratio * ((batch.totals @ combinations.T) ** 2).sum(axis=1)
            sums += parts.sum(axis=0)
            squares += (parts**2).sum(axis=0)
        return sums**2 / squares

    def resampler(self, scores: Array, scale: Array) -> Resampler:
        """The wild bootstrap of scores at the null, for the coefficients ``scale @ v``.

        Each cluster's are multiplied by a random number, and the covariance is worked out anew
        (Kline and Santos 2012). With a design too large to keep, it stays as it was.
        """
        fixed = self.root(scores) if self._kept is None else None

        def draw(rng: np.random.Generator) -> NormalDensity:
            drawn = rng.choice(MULTIPLIERS.ravel(), (self.clusters, 1)) * scores
            estimate = drawn.sum(axis=0)
            for batch in self._kept or ():
                fitted = np.einsum("gdk,gd->gk", batch.roots, batch.roots @ estimate)
                drawn[batch.clusters] -= fitted
            root = self.root(drawn) if fixed is None else fixed
            return NormalDensity.around(scale @ estimate, triangular_factor((scale @ root).T).T)

        return draw


class Scores(NamedTuple):
    """In coordinates ``v`` with unit information, where the parameters move by ``scale @ v``."""

    scale: Array
    by_cluster: Array  # cluster, coordinate
    sandwich: Sandwich

    def root(self) -> Array:
        """A square root of the covariance of ``v``."""
        return self.sandwich.root(self.by_cluster)

    def effective_clusters(self) -> Array:
        """For each parameter."""
        return self.sandwich.effective_clusters(self.by_cluster, self.scale)


def sandwich_like(design: Array, others: int, codes: Array, weights: Array) -> Sandwich:
    """For a likelihood whose rows have about the leverage that ``design`` gives in least squares.

    Its axes are row, equation and coordinate. It is turned as little as gives it unit information.
    Each row's part in ``others`` further coordinates, such as variances, goes by its weight.
    """
    equations, count = design.shape[1:]
    _, lengths, axes = np.linalg.svd(triangular_factor(design.reshape(-1, count)))
    to_unit = axes.T / lengths @ axes
    roots = np.sqrt(weights / weights.sum())

    def of_rows(rows: Array) -> Array:
        values = np.zeros((len(rows), equations + others, count + others))
        values[:, :equations, :count] = design[rows] @ to_unit
        values[:, equations:, count:] = roots[rows, None, None] * np.eye(others)
        return values

    return Sandwich(of_rows, codes, weights)
