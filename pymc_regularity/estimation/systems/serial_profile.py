"""A system's profile likelihood under AR(1) errors, from moments of the rows that serve any rho.

``numerics.likelihoods.autoregression`` gives the notation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.estimate_law import EstimateLaw
from pymc_regularity.estimation.systems.profile import Compressed, LinearProfile
from pymc_regularity.estimation.systems.rows import LinearRows, compress
from pymc_regularity.estimation.systems.whitening import RHO, Whitening
from pymc_regularity.numerics.likelihoods import autoregression
from pymc_regularity.numerics.likelihoods.autoregression import Moments
from pymc_regularity.numerics.likelihoods.regression import Regression
from pymc_regularity.numerics.optimisation.peaks import Density

RHO_GRID = np.tanh(np.linspace(-3, 4, 57))  # on which its marginal posterior is summed
NEGLIGIBLE = 1e-5  # of the heaviest point of a grid
FINE_POINTS = 25
REFINEMENTS = 4  # at most; each narrows the grid over tenfold, if the posterior is that narrow


@dataclass(frozen=True)
class SerialProfile(LinearProfile):
    """``regression`` gives the weighted residuals in the basis that ``moments`` refer to."""

    moments: Moments
    plain_volume: float  # what integrating the effects out leaves at rho = 0

    @property
    def density(self) -> Density:
        return partial(
            autoregression.log_density, tuple(self.regression.arrays), tuple(self.moments)
        )

    def _best(self, x: Array) -> tuple[float, float]:
        errors = self.regression.response - self.regression.design @ x
        reduced = autoregression.reduce_moments(self.moments, errors)
        return autoregression.best_rho(self.moments, reduced, float(self.regression.rows))

    def parameters_at(self, x: Array) -> dict[str, float]:
        """The most likely rho. Integrating the effects out removes its bias (Nickell 1981)."""
        return {RHO: float(self._best(x)[0])}

    def log_likelihood(self, x: Array) -> float:
        """With fixed effects it is their integral, on the scale of the plain log likelihood.

        That is, it is multiplied by the rows over the degrees of freedom, and given the constant at
        which it equals that of independent rows when ``rho`` is 0. So the two can be compared.
        """
        equations = self.regression.response.shape[1]
        constant = self.rows * (1 + np.log(2 * np.pi / self.rows)) - self.log_weights
        height = self._best(x)[1] + equations * self.plain_volume / 2
        return float(height * self.rows / self.regression.rows - equations * constant / 2)

    def _at(self, rho: float) -> tuple[Regression, autoregression.AtRho]:
        regression = self.regression
        identity = autoregression.reduce_moments(self.moments, np.eye(len(regression.response)))
        state = autoregression.at_rho(self.moments, identity, rho)
        values, vectors = np.linalg.eigh(state.scatter)
        root = (vectors * np.sqrt(np.maximum(values, 0.0))).T
        design = np.tensordot(root, regression.design, axes=1)
        return Regression(design, root @ regression.response, regression.rows), state

    def given_rho(self, rho: float) -> Regression:
        """The regression on the innovations."""
        return self._at(rho)[0]

    def linearize(self, x: Array) -> Regression:
        return self.given_rho(self.parameters_at(x)[RHO])

    def marginal_rho(self, grid: Array = RHO_GRID) -> EstimateLaw:
        """The posterior weight of each rho of a grid that is even in atanh, by Laplace's method.

        Fitted coefficients soak up serial correlation, so the most likely ``rho`` is too low in a
        short series. Integrating them out allows for that. Each comes with their law given it.
        """
        heights, centres, scales = [], [], []
        for rho in grid:
            regression, state = self._at(rho)
            covariance = regression.response.T @ regression.response
            for _ in range(4):
                x, scale = regression.least_squares(covariance)
                covariance = regression.covariance(x)
            volume = len(covariance) * (state.log_scales - state.log_volume / 2)
            spacing = np.log1p(-(rho**2))
            heights.append(
                regression.log_likelihood(x) + volume + np.linalg.slogdet(scale)[1] + spacing
            )
            centres.append(x)
            scales.append(scale)
        weights = np.exp(np.array(heights) - max(heights))
        return EstimateLaw(
            weights / weights.sum(), np.array(centres), np.array(scales), {RHO: grid}
        )

    def fine_marginal_rho(self) -> EstimateLaw:
        """On a grid that is narrowed to where the mass is, until several points share that."""
        law = self.marginal_rho()
        for _ in range(REFINEMENTS):
            heavy = np.flatnonzero(law.weights > NEGLIGIBLE * law.weights.max())
            if len(heavy) > FINE_POINTS / 3:
                break
            ends = np.take(law.parameters[RHO], [heavy[0] - 1, heavy[-1] + 1], mode="clip")
            low, high = np.arctanh(ends)
            law = self.marginal_rho(np.tanh(np.linspace(low, high, FINE_POINTS)))
        return law


@dataclass(frozen=True)
class SerialCompressed(Compressed):
    """``rotated`` is in the basis that ``moments`` refer to."""

    moments: Moments

    @cached_property
    def _plain_volume(self) -> float:
        return self.log_weights - 2 * self.whitening.log_volume()

    def profile(self, weights: Array) -> SerialProfile:
        plain = super().profile(weights)
        return SerialProfile(
            plain.regression, plain.rows, plain.log_weights, self.moments, self._plain_volume
        )


def _terms_with_places(parts: list[Array], loadings: int, size: int) -> tuple[Array, Array]:
    """Of the terms that are not zero: each by basis, and each one's owner and loading."""
    terms = np.concatenate([np.zeros(0), *parts], axis=None).reshape(-1, loadings, size)
    used = terms.any(axis=2)
    return terms[used], np.ascontiguousarray(np.argwhere(used))


class SerialRows:
    """Compresses rows that have a time. ``whitening`` takes them as independent."""

    def __init__(self, whitening: Whitening) -> None:
        self.whitening = whitening
        self.layout = layout = whitening.layout
        self._gaps = np.unique(layout.gaps)
        self._members = [np.flatnonzero(layout.gaps == gap) for gap in self._gaps]

    def _entity_terms(self, weighted: Array) -> Array:
        """The terms of ``u``: entity, loading, column."""
        layout = self.layout
        roots = np.sqrt(layout.weights)[:, None]
        earlier_roots = roots[layout.previous]
        earlier = weighted[layout.previous]
        pairs = (
            roots * weighted,
            roots * earlier + earlier_roots * weighted,
            earlier_roots * earlier,
        )
        return np.stack(
            [
                layout.sum_by_entity(pair * (layout.gaps == gap)[:, None])
                for gap in self._gaps
                for pair in pairs
            ],
            axis=1,
        )

    def _moments(self, basis: Array, periods: Array) -> Moments:
        size = basis.shape[1]
        products = []
        for rows in self._members:
            current = basis[rows]
            earlier = basis[self.layout.previous[rows]]
            crossed = current.T @ earlier
            products += [current.T @ current, crossed + crossed.T, earlier.T @ earlier]
        sums = []
        totals = []
        patterns = np.zeros((0, 1 + len(products)))
        entities: Array = np.zeros(0)
        if self.whitening.effects:
            terms = self._entity_terms(basis).reshape(self.layout.entities, -1)
            profiles = self._entity_terms(np.sqrt(self.layout.weights)[:, None])[:, :, 0]
            keys = np.column_stack([self.layout.sum_by_entity(self.layout.weights), profiles])
            patterns, which, entities = np.unique(
                keys, return_inverse=True, return_counts=True, axis=0
            )
            groups = np.split(terms[np.argsort(which.ravel())], np.cumsum(entities)[:-1].tolist())
            sums = [compress(group) if len(group) > group.shape[1] else group for group in groups]
            totals = [group.sum(axis=0) for group in groups]
        return Moments(
            self._gaps,
            np.array([len(rows) for rows in self._members]),
            np.vstack(products),
            *_terms_with_places(sums, len(products), size),
            np.repeat(np.arange(len(sums)), [len(rows) for rows in sums]),
            *_terms_with_places(totals, len(products), size),
            patterns[:, 1:].copy(),
            entities.astype(float),
            patterns[:, 0].copy(),
            np.ascontiguousarray(periods),
        )

    def profile(self, rows: LinearRows) -> SerialProfile:
        """Of these rows."""
        return self.compressed(rows.columns).profile(rows.weights)

    def compressed(self, columns: Array) -> SerialCompressed:
        """Features and observations, with their moments."""
        # Taking the entities' means out first changes nothing, and keeps large effects from
        # rounding.
        whitening, order = self.whitening, self.layout.order
        columns = whitening(columns)
        periods = columns[:, :0] if whitening.periods is None else whitening.period_columns
        sorted_basis, rotated = np.linalg.qr(np.hstack([periods, columns])[order])
        basis = np.empty_like(sorted_basis)
        basis[order] = sorted_basis
        moments = self._moments(basis, rotated[:, : periods.shape[1]])
        return SerialCompressed(rotated[:, periods.shape[1] :], whitening, moments)
