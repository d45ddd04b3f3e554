"""The transform that makes dependent rows independent, on arrays and on graphs.

Row ``t`` has variance in proportion to ``1 / weight``. Weighted errors follow a first-order
autoregression within each entity, and ``rho = 0`` is independence. With fixed effects, each entity
has a constant; the constants sum to zero over the weighted rows. Any effects of periods are then
projected out (Frisch and Waugh 1933). The notation is that of
``numerics.likelihoods.autoregression``.
"""

from __future__ import annotations

from functools import cached_property
from types import ModuleType

import numpy as np
import pytensor.tensor as pt

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.estimation.layout import Layout
from pymc_regularity.estimation.systems.period_effects import PeriodEffects

RHO = "rho"


class Whitening:
    """``rho`` is None for independent rows. ``library`` is NumPy or PyTensor.

    Methods take and give arrays with one row for each row of the data, and one more axis.
    """

    def __init__(
        self,
        layout: Layout,
        effects: bool,
        rho: float | Graph | None,
        library: ModuleType = np,
        periods: PeriodEffects | None = None,
    ) -> None:
        self.layout = layout
        self.effects = effects
        self.serial = rho is not None
        # Each effect but one costs a degree of freedom.
        self.freedom = layout.rows - (layout.entities - 1 if effects else 0)
        self.freedom -= 0 if periods is None else periods.count
        self.periods = periods
        self.library = library
        self.roots = np.sqrt(layout.weights)[:, None]
        self.carried: Array | float = 0.0  # f
        self.scales = np.ones_like(self.roots)  # s
        if rho is not None:
            gaps = layout.gaps[:, None]
            self.carried = (gaps > 0) * rho ** np.maximum(gaps, 1)
            self.scales = library.sqrt((1 - rho**2) / (1 - self.carried**2))

    def _sum_at(self, positions: Array, length: int, values: Array) -> Array:
        if self.library is not np:
            return pt.inc_subtensor(pt.zeros((length, values.shape[1]))[positions], values)
        return np.transpose([np.bincount(positions, column, length) for column in values.T])

    def _by_entity(self, values: Array) -> Array:
        if self.library is np:
            return self.layout.sum_by_entity(values)
        return self._sum_at(self.layout.codes, self.layout.entities, values)

    def innovations(self, errors: Array) -> Array:
        """The part of each weighted error that its entity's row before does not predict."""
        weighted = self.roots * errors if self.layout.is_weighted else errors
        if not self.serial:
            return weighted
        return self.scales * (weighted - self.carried * weighted[self.layout.previous])

    def _transposed(self, values: Array) -> Array:
        """The adjoint of ``innovations``."""
        if self.serial:
            scaled = self.scales * values
            values = scaled - self._sum_at(
                self.layout.previous, self.layout.rows, self.carried * scaled
            )
        return self.roots * values if self.layout.is_weighted else values

    @cached_property
    def _constant(self) -> Array:
        """``c``: the innovations of an error that is 1 in every row."""
        return self.innovations(np.ones_like(self.roots))

    @cached_property
    def precisions(self) -> Array:
        """``q``: of each entity's constant, relative to an innovation's."""
        return self._by_entity(self._constant**2)

    @cached_property
    def _masses(self) -> Array:
        """``N``: each entity's summed weights."""
        return self.layout.sum_by_entity(self.roots**2)

    @cached_property
    def grand_variance(self) -> float:
        """``V``: of the constants' weighted sum, were it free."""
        return (self._masses**2 / self.precisions).sum()

    def centred(self, constants: Array) -> Array:
        """The nearest constants that sum to zero, in the metric of their precisions."""
        total = (self._masses * constants).sum(axis=0)
        return constants - self._masses / self.precisions * total / self.grand_variance

    def _entity_effects(self, errors: Array) -> Array:
        sums = self._by_entity(self._constant * self.innovations(errors))
        return self.centred(sums / self.precisions)

    def _within_entities(self, errors: Array) -> Array:
        return errors - self._entity_effects(errors)[self.layout.codes]

    @cached_property
    def period_columns(self) -> Array:
        """``D``: the innovations of the periods' contrasts, less the entities' effects."""
        assert self.periods is not None
        return self.innovations(self._within_entities(self.periods.columns))

    @cached_property
    def period_covariance(self) -> Array:
        """``(D'D) ** -1``: of the contrasts' estimates, relative to an innovation's variance."""
        return self.library.linalg.inv(self.period_columns.T @ self.period_columns)

    @cached_property
    def period_spread(self) -> Array:
        """A square root of that."""
        return np.linalg.cholesky(self.period_covariance)

    def best_contrasts(self, errors: Array) -> Array:
        """The generalized least squares estimate of the periods' effects: contrast, equation."""
        return self.period_covariance @ (self.period_columns.T @ self.innovations(errors))

    def _without_periods(self, errors: Array) -> Array:
        if self.periods is None:
            return errors
        return errors - (self.periods.contrasts @ self.best_contrasts(errors))[self.periods.codes]

    def best_effects(self, errors: Array, contrasts: Array | None = None) -> Array:
        """That of the entities' effects: entity, equation. The periods' are best, or as given."""
        if contrasts is None or self.periods is None:
            return self._entity_effects(self._without_periods(errors))
        return self._entity_effects(
            errors - (self.periods.contrasts @ contrasts)[self.periods.codes]
        )

    def without_effects(self, errors: Array) -> Array:
        """The errors less the best effects of their entities and periods, if there are any."""
        return self._within_entities(self._without_periods(errors)) if self.effects else errors

    def __call__(self, errors: Array) -> Array:
        """Rows whose cross-products are the likelihood's."""
        return self.innovations(self.without_effects(errors))

    def times_precision(self, whitened: Array) -> Array:
        """``P E``, from this transform of ``E``, where the cross-products are ``E' P E``."""
        return self._transposed(whitened)

    def precision_diagonal(self) -> Array:
        """Of ``P``: how closely the other rows determine each one."""
        diagonal = self.scales**2
        if self.serial:
            diagonal = diagonal + self._sum_at(
                self.layout.previous, self.layout.rows, diagonal * self.carried**2
            )
        diagonal = diagonal * self.roots**2
        if not self.effects:
            return diagonal
        taken = 1 / self.precisions - (self._masses / self.precisions) ** 2 / self.grand_variance
        diagonal = diagonal - self._transposed(self._constant) ** 2 * taken[self.layout.codes]
        if self.periods is None:
            return diagonal
        pulled = self._transposed(self.period_columns)
        return diagonal - ((pulled @ self.period_covariance) * pulled).sum(axis=1, keepdims=True)

    def log_volume(self) -> float:
        """For each equation: the transform's log Jacobian, with the effects integrated out."""
        log = self.library.log
        volume = log(self.scales * self.roots).sum()
        if self.effects:
            volume -= (log(self.precisions).sum() + log(self.grand_variance)) / 2
        if self.periods is not None:
            volume += self.library.linalg.slogdet(self.period_covariance)[1] / 2
        return volume

    def colour(self, innovations: Array) -> Array:
        """The errors that have these innovations."""
        errors = innovations / self.scales
        if self.serial:
            carried = np.broadcast_to(self.carried, self.roots.shape)
            for rows in self.layout.by_position[1:]:
                errors[rows] += carried[rows] * errors[self.layout.previous[rows]]
        return errors / self.roots
