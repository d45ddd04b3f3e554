"""From a latent share system to its expected shares: draws of the errors' law, and their jets."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pymc_regularity.base.types import Array
from pymc_regularity.calculus.jet import Jet, Site
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.common.expectations import Noise, expected_shares
from pymc_regularity.economics.common.groups import Groups

ROW_POINTS = 2_048  # for one row's own result; each is used with both signs
GROUP_POINTS = 8_192  # at least, shared out over the rows of an average
PATH_NODES = 3  # of Gauss and Legendre, between the prices before and after a change


@lru_cache(maxsize=4)
def _normal_points(dimensions: int, doublings: int) -> Array:
    """The start of one fixed Sobol sequence: dimension, point."""
    cube = qmc.Sobol(dimensions, rng=0).random_base2(doublings)
    return np.ascontiguousarray(ndtri(cube + 2.0**-31).T)  # mid-cell, so that none is infinite


class Allotment(NamedTuple):
    """Each row's stretch of the sequence of points."""

    starts: Array
    counts: Array

    @staticmethod
    def each_its_own(rows: int) -> Allotment:
        """The same stretch for all, so that no row's result depends on the others."""
        return Allotment(np.zeros(rows, dtype=np.int64), np.full(rows, ROW_POINTS, dtype=np.int64))

    @staticmethod
    def shared(groups: Groups, sizes: Array | float, keys: Array) -> Allotment:
        """One sequence for each group, of which a row gets more the more it counts.

        Rows take their turns by weight, so that neighbours' errors cancel. ``keys`` break ties, so
        that the frame's order changes nothing.
        """
        codes, weights = groups.codes, sizes * groups.weights
        wanted = GROUP_POINTS * weights / np.bincount(codes, weights)[codes]
        # Sobol points are even in runs of a power of two that start at a multiple of it.
        counts = 2 ** np.ceil(np.log2(np.clip(wanted, 1, ROW_POINTS)) - 1e-9).astype(np.int64)
        order = np.lexsort((*keys.T, -weights, codes))
        before = np.cumsum(counts[order]) - counts[order]
        starts = np.empty_like(counts)
        starts[order] = before - before[np.searchsorted(codes[order], codes[order])]
        return Allotment(starts, counts)


class LatentErrors(NamedTuple):
    """Draws of the law of the latent errors, for the rows of one table."""

    loadings: Array  # as in ``Noise``
    scores: Array
    allotment: Allotment
    precisions: Array  # of each row, relative to that law

    @staticmethod
    def of(
        roots: Array, goods: Sequence[str], allotment: Allotment, precisions: Array
    ) -> LatentErrors:
        """``roots`` are square roots of the covariance of all the errors but the last, by draw."""
        complete = np.concatenate([roots, -roots.sum(axis=1, keepdims=True)], axis=1)
        # Made triangular in the order of the labels, so that the goods' own order changes nothing.
        axes, triangles = np.linalg.qr(complete[:, np.argsort(goods)[:-1]].mT)
        loadings = complete @ axes * np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]
        return LatentErrors(loadings, np.linalg.pinv(loadings).mT, allotment, precisions)

    def of_draws(self, draws: slice) -> LatentErrors:
        """Those of some of the draws."""
        loadings, scores = (np.ascontiguousarray(each[draws]) for each in self[:2])
        return self._replace(loadings=loadings, scores=scores)

    def _noise(self, rows: Array) -> Noise:
        """With only the points that these rows use."""
        starts, counts = (each[rows] for each in self.allotment)
        ends = starts + counts
        used = np.cumsum(np.bincount(starts, minlength=ends.max() + 1) - np.bincount(ends)) > 0
        doublings = int(self.allotment.starts.max() + ROW_POINTS - 1).bit_length()
        points = _normal_points(self.loadings.shape[-1], doublings).take(np.flatnonzero(used), 1)
        starts, sharpness = np.cumsum(used)[starts] - 1, np.sqrt(self.precisions[rows])
        return Noise(self.loadings, self.scores, points, starts, counts, sharpness)

    def added_to(self, jets: Sequence[Jet], rows: Array, draws: slice) -> list[Jet]:
        """The jets of expected shares, from the latent ones before and after any change."""
        noise = self.of_draws(draws)._noise(rows)
        return [CensoredJet(jet, noise, jets[0].z) for jet in jets]


class CensoredJet(Jet):
    """A log cost function whose slopes in the log prices are the expected shares.

    It is right in prices alone. Expected shares are the slopes of no one function, so its value is
    their integral along the straight line in log prices from the points ``start``.

    A demand system's shares are not its function's slopes, so its measures use only ``expected``.
    """

    def __init__(self, latent: Jet, noise: Noise, start: Array) -> None:
        super().__init__(latent.site, latent.betas)
        self._latent = latent
        self.noise = noise
        self._start = start

    def expected(self, means: Array, with_slopes: bool = False) -> tuple[Array, Array]:
        """The expected shares at these latent means, and if asked for their slopes in those."""
        return expected_shares(tuple(self.noise), np.ascontiguousarray(means), with_slopes)

    @cached_property
    def _shares(self) -> Array:
        return self.expected(self._latent.slopes(PRICES))[0]

    @cached_property
    def value(self) -> Array:
        """The latent function, with what censoring adds to its change since ``start``."""
        value = self._latent.value
        prices = self.function.block_positions[PRICES]
        moves = np.log(self.z[:, prices] / self._start[:, prices])
        nodes, weights = np.polynomial.legendre.leggauss(PATH_NODES)
        for node, weight in zip(nodes, weights, strict=True) if moves.any() else ():
            z = self._start.copy()
            z[:, prices] *= np.exp(moves * (1 + node) / 2)
            means = Jet(Site(self.function, z), self.betas).slopes(PRICES)
            value = value + weight / 2 * ((self.expected(means)[0] - means) * moves).sum(axis=-1)
        return value

    def slopes(self, block: str) -> Array:
        return self._shares if block == PRICES else self._latent.slopes(block)

    def second(self, first: str, other: str) -> Array:
        latent = self._latent.second(first, other)
        if first != PRICES:
            return latent
        self._shares, slopes = self.expected(self._latent.slopes(PRICES), with_slopes=True)
        return slopes @ latent
