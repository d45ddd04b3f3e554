"""What a censored system's chain draws besides the coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.systems.censoring.marginal import Marginal
from pymc_regularity.estimation.systems.rows import compress
from pymc_regularity.estimation.systems.stages import (
    Stage,
    as_part_of,
    density_sum,
    fixed_features,
    rotated_parts,
    staged_parts,
)
from pymc_regularity.estimation.systems.whitening import Whitening
from pymc_regularity.numerics.chains.latent_shares import redraw_zeros
from pymc_regularity.numerics.likelihoods.regression import NormalDensity, inverse_wishart_root
from pymc_regularity.numerics.optimisation.peaks import Density

FIRST_SWEEPS = 20  # of the latent shares alone, from zero
ROWS_FOR_SUBTRACTING = 5  # times the columns; with fewer, cross-products may cancel to rounding


class LatentShares:
    """A ``Completion`` by data augmentation. Given the latent shares, it is an uncensored system.

    ``basis`` and ``stages`` are those of its first stages, as in ``stages.staged_parts``.
    """

    def __init__(
        self,
        marginal: Marginal,
        whitening: Whitening,
        basis: Array,
        stages: Sequence[Stage],
        prior: NormalDensity,
    ) -> None:
        self.marginal = marginal
        self.equations = marginal.equations
        self.whitening = whitening
        self.basis = basis
        self.stages = stages
        self.prior: Density = prior
        self.latent = self.equations.observed.copy()
        self._features = fixed_features(self.equations)
        self._zeros: Array | None = None
        self._latest = (b"", self.latent)

    def _means(self, beta: Array) -> Array:
        """The rest and the next latent shares are drawn at the same coefficients."""
        if self._latest[0] != beta.tobytes():
            equations = self.equations
            if (terms := equations.terms) is not None:
                means = self._features @ terms.combine(beta[None])[0]
            elif (expansion := equations.expansion) is not None:
                means = self._features @ expansion.mixes(beta)
            else:
                means = equations.fitted(beta[None], equations.z)[0]
            self._latest = beta.tobytes(), means
        return self._latest[1]

    @cached_property
    def _rotation(self) -> tuple[Array, Array]:
        """Orthonormal rows that span ``basis`` and then the features; and the features in them."""
        assert self._features is not None
        axes, triangle = np.linalg.qr(np.hstack([self.basis, self.whitening(self._features)]))
        return np.ascontiguousarray(axes.T), triangle[:, self.basis.shape[1] :]

    def _parts(self) -> list[Density]:
        if self._features is None:
            completed = self.equations.with_observed(self.latent.copy())
            return staged_parts(completed, self.whitening, self.basis, self.stages)
        axes, features = self._rotation
        whitened = self.whitening(self.latent)
        along = axes @ whitened
        if len(whitened) > ROWS_FOR_SUBTRACTING * len(axes):
            rest = np.linalg.cholesky(whitened.T @ whitened - along.T @ along).T
        else:
            rest = compress(whitened - axes.T @ along)
        rotated = np.zeros((len(axes) + len(rest), features.shape[1] + len(rest.T)))
        rotated[: len(axes)] = np.hstack([features, along])
        rotated[len(axes) :, features.shape[1] :] = rest
        return rotated_parts(self.equations, rotated, self.stages)

    def redraw(self, state: Array, rng: np.random.Generator) -> Density:
        marginal, layout = self.marginal, self.marginal.state
        m, at = layout.equations, marginal.positions
        _, added, precision = marginal.given_first_stages(state)
        means = self._means(state[: layout.count]).take(at, 0) + added.take(at, 0)
        sweeps = FIRST_SWEEPS if self._zeros is None else 1
        self._zeros = np.zeros((len(at), m)) if self._zeros is None else self._zeros
        for _ in range(sweeps):
            self.latent[at] = redraw_zeros(
                tuple(marginal.zeros), means, precision[:m, :m].copy(), self._zeros, rng
            )
        parts = self._parts()
        if isinstance(self.prior, NormalDensity):
            self.prior = as_part_of(self.prior, parts[0], layout.count)
        return density_sum([*parts, self.prior], layout.count)

    def draw_rest(self, beta: Array, rng: np.random.Generator) -> Array:
        """The shares' covariance; and then the regression of the first stages on their errors."""
        layout, whitening = self.marginal.state, self.whitening
        errors = whitening(self.latent - self._means(beta))
        own = inverse_wishart_root(errors.T @ errors, self.stages[0].freedom, rng)
        if layout.size == layout.equations:
            return layout.pack(own @ own.T)
        design = np.hstack([whitening(layout.regressors), errors])
        response = whitening(layout.least_errors)
        spread = np.linalg.inv(np.linalg.cholesky(design.T @ design)).T
        parts = spread.T @ (design.T @ response)
        scatter = response.T @ response - parts.T @ parts
        given = inverse_wishart_root(scatter, self.stages[-1].freedom, rng)
        drawn = spread @ (parts + rng.standard_normal(parts.shape) @ given.T)
        shifts, slopes = np.split(drawn, [layout.regressors.shape[1]])
        root = np.block([[own, np.zeros(slopes.shape)], [slopes.T @ own, given]])
        return np.append(shifts, layout.pack(root @ root.T))


class NormalRest:
    """A ``Completion`` with no latent data, for a state that is normal with this lower root."""

    def __init__(self, centre: Array, lower: Array, count: int) -> None:
        self.centre = centre
        self.lower = lower
        self.count = count
        self.density = NormalDensity.around(centre[:count], lower[:count, :count])

    def redraw(self, state: Array, rng: np.random.Generator) -> Density:
        return self.density

    def mean_of_rest(self, beta: Array) -> Array:
        """Given the coefficients."""
        standardized = self.density.design[:, 0] @ (beta - self.centre[: self.count])
        return self.centre[self.count :] + self.lower[self.count :, : self.count] @ standardized

    def draw_rest(self, beta: Array, rng: np.random.Generator) -> Array:
        spread = self.lower[self.count :, self.count :]
        return self.mean_of_rest(beta) + spread @ rng.standard_normal(len(spread))
