"""A form's equations with further regressors, which only a test of their coefficients needs.

The form stands in for the original in any ``SystemLikelihood``, so it has every law of the errors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from pymc_regularity.base.types import Array, Graph, Table
from pymc_regularity.calculus.polynomial import Terms
from pymc_regularity.economics.common.equations import Equations, Expansion, Observed
from pymc_regularity.economics.common.form import CoefficientValues, Equality, Form
from pymc_regularity.numerics.likelihoods.regression import density_of_errors
from pymc_regularity.numerics.optimisation.peaks import Density

ONLY_FOR_TESTS = "A form with added terms has equations, but no function behind them."


class AddedTerms(NamedTuple):
    """The fitted values gain ``features(z) @ weights @ added``, for the added coefficients.

    A point ``z`` holds the original form's variables, and then any further ``columns``.
    """

    names: list[str]  # of the coefficients
    features: Callable[[Array], Array]  # gives row, feature
    weights: Array  # feature, equation, coefficient
    columns: Array | None = None  # row of the data, column


class WithAddedTerms(Form[Any]):
    """The parent's coefficients, and then the added ones. The search begins at ``start``."""

    def __init__(self, parent: Form[Any], added: AddedTerms, start: Array) -> None:
        self.parent = parent
        self.added = added
        self.coefficient_names = [*parent.coefficient_names, *added.names]
        self.start = self.padded(start)
        further = 0 if added.columns is None else added.columns.shape[1]
        self.variables = [*parent.variables, *(f"added column {j + 1}" for j in range(further))]
        self.log_scaled = [*parent.log_scaled, *[False] * further]
        self.block_positions = parent.block_positions
        self.block_labels = parent.block_labels
        self.positive = parent.positive
        self.non_negative = parent.non_negative
        self.category_levels = parent.category_levels
        self.trend = parent.trend
        self.shifters = parent.shifters
        self.in_logs = parent.in_logs

    def padded(self, beta: Array) -> Array:
        """The leading coefficients, with zeros for the rest."""
        return np.pad(beta, (0, self.n_coefficients - len(beta)))

    def initial_coefficients(self) -> Array:
        return self.padded(self.parent.initial_coefficients())

    def table_columns(self) -> list[str]:
        return self.parent.table_columns()

    def read(self, table: Table, owner: str = "the data") -> Array:
        """With further columns, the table must be the data that they belong to."""
        z = self.parent.read(table, owner)
        return z if self.added.columns is None else np.hstack([z, self.added.columns])

    def system_equations(self, frame: pd.DataFrame, named: Observed) -> Equations:
        return AddedEquations(self, frame, named)

    def graph(self, beta: Graph, z: Graph) -> NoReturn:
        raise TypeError(ONLY_FOR_TESTS)

    def bind(self, coefficients: CoefficientValues) -> NoReturn:
        raise TypeError(ONLY_FOR_TESTS)

    def restrict(self, *equalities: Equality) -> NoReturn:
        raise TypeError(ONLY_FOR_TESTS)

    def __repr__(self) -> str:
        return f"{self.parent!r} with {self.added.names}"


def joined_weights(original: Array, added: Array) -> Array:
    """On ``[1, *beta, *added]``, from the original features' weights and the added ones'."""
    before, after = original.shape[2], added.shape[2]
    unchanged = ((0, 0), (0, 0))
    return np.vstack(
        [np.pad(original, (*unchanged, (0, after))), np.pad(added, (*unchanged, (before, 0)))]
    )


@dataclass(frozen=True)
class _JoinedTerms(Terms):
    """The added features follow the monomials."""

    more: Callable[[Array], Array]

    def features(self, z: Array) -> Array:
        return np.hstack([super().features(z), self.more(z)])


class JoinedExpansion(Expansion):
    """The original's columns, and then the added features."""

    def __init__(self, original: Expansion, features: Array, weights: Array) -> None:
        self._original = original
        self._weights = weights
        self._count = weights.shape[2]
        self.columns = np.hstack([original.columns, features])

    def mixes(self, x: Array) -> Array:
        beta, added = np.split(x, [-self._count])
        return np.vstack([self._original.mixes(beta), self._weights @ added])

    def weights(self, x: Array) -> Array:
        return joined_weights(self._original.weights(x[: -self._count]), self._weights)


class AddedEquations(Equations):
    """The ``original`` equations, with the added terms taken from their residuals."""

    function: WithAddedTerms

    def __init__(self, function: WithAddedTerms, frame: pd.DataFrame, named: Observed) -> None:
        self.original = original = function.parent.system_equations(frame, named)
        self.function = function
        self.named = named
        self.parts = original.parts
        self.names = original.names
        self.z = function.read(frame)
        self.data = original.data
        self.observed = original.observed
        self.observable = original.observable
        self.jacobian_offset = original.jacobian_offset
        self.jacobian_slopes = original.jacobian_slopes
        self.is_implicit = original.is_implicit
        self.has_pull_back = original.has_pull_back
        self._count = function.parent.n_coefficients
        self._weights = function.added.weights
        self._features = function.added.features(self.z)

    @property
    def good_equations(self) -> list[int]:
        return self.original.good_equations

    def _own(self, z: Array) -> Array:
        """The original's variables. It knows the data's points by their identity."""
        return self.original.z if z is self.z else z[:, : self.original.z.shape[1]]

    def _features_at(self, z: Array) -> Array:
        return self._features if z is self.z else self.function.added.features(z)

    def _gains(self, betas: Array, z: Array) -> Array:
        """What the added terms come to: draw, row, equation."""
        mixes = np.moveaxis(self._weights @ betas[:, self._count :].T, 2, 0)
        return self._features_at(z) @ mixes

    def _symbolic_gains(self, beta: Graph) -> Graph:
        return self._features @ (beta[self._count :] * self._weights).sum(axis=2)

    def _with_added_slopes(self, jacobian: Array, z: Array) -> Array:
        slopes = np.tensordot(self._features_at(z), self._weights, axes=1)
        return np.concatenate([jacobian, slopes], axis=2)

    def _with_added_features(
        self, tangent: tuple[Array, Array] | None
    ) -> tuple[Array, Array] | None:
        if tangent is None:
            return None
        return np.hstack([tangent[0], self._features]), joined_weights(tangent[1], self._weights)

    def to_columns(self, values: Array, z: Array) -> dict[str, Array]:
        return self.original.to_columns(values, self._own(z))

    def fitted(self, betas: Array, z: Array) -> Array:
        if self.is_implicit:
            return self.with_errors(betas, z, np.zeros((len(betas), len(z), len(self.names))))
        return self.original.fitted(betas[:, : self._count], self._own(z)) + self._gains(betas, z)

    def jacobian(self, beta: Array, z: Array) -> Array:
        return self._with_added_slopes(self.original.jacobian(beta[: self._count], self._own(z)), z)

    def approximate_jacobian(self, beta: Array, z: Array) -> Array:
        jacobian = self.original.approximate_jacobian(beta[: self._count], self._own(z))
        return self._with_added_slopes(jacobian, z)

    def symbolic(self, beta: Graph) -> Graph:
        return self.original.symbolic(beta[: self._count]) + self._symbolic_gains(beta)

    def residuals(self, betas: Array) -> Array:
        if not self.is_implicit:
            return super().residuals(betas)
        return self.original.residuals(betas[:, : self._count]) - self._gains(betas, self.z)

    def with_errors(self, betas: Array, z: Array, errors: Array) -> Array:
        if not self.is_implicit:
            return super().with_errors(betas, z, errors)
        errors = errors + self._gains(betas, z)
        return self.original.with_errors(betas[:, : self._count], self._own(z), errors)

    def symbolic_residuals(self, beta: Graph, observed: Graph) -> Graph:
        if not self.is_implicit:
            return super().symbolic_residuals(beta, observed)
        residuals = self.original.symbolic_residuals(beta[: self._count], observed)
        return residuals - self._symbolic_gains(beta)

    def log_volumes(self, betas: Array) -> Array:
        return self.original.log_volumes(betas[:, : self._count])

    def symbolic_log_volumes(self, beta: Graph, observed: Graph) -> Graph:
        return self.original.symbolic_log_volumes(beta[: self._count], observed)

    def volume_gradients(self, beta: Array, weights: Array | None = None) -> Array:
        gradients = self.original.volume_gradients(beta[: self._count], weights)
        zeros = np.zeros((*gradients.shape[:-1], len(beta) - self._count))
        return np.concatenate([gradients, zeros], axis=-1)

    def _added_gradient(self, weights: Array, z: Array) -> Array:
        return np.tensordot(self._features_at(z).T @ weights, self._weights, axes=2)

    def pull_back(self, beta: Array, weights: Array, z: Array) -> Array:
        gradient = self.original.pull_back(beta[: self._count], weights, self._own(z))
        return np.append(gradient, self._added_gradient(weights, z))

    def tangent(self, x: Array) -> tuple[Array, Array] | None:
        return self._with_added_features(self.original.tangent(x[: self._count]))

    def approximate_tangent(self, x: Array) -> tuple[Array, Array] | None:
        return self._with_added_features(self.original.approximate_tangent(x[: self._count]))

    @property
    def expansion(self) -> Expansion | None:
        expansion = self.original.expansion
        if expansion is None:
            return None
        return JoinedExpansion(expansion, self._features, self._weights)

    def expanded_density(self, rotated: Array, freedom: float) -> Density:
        """Not compiled, since no chain runs on it."""
        expansion = self.expansion
        assert expansion is not None
        columns, observed = np.hsplit(rotated, [expansion.columns.shape[1]])

        def density(x: Array) -> tuple[float, Array]:
            errors = observed - columns @ expansion.mixes(x)
            height, in_fit = density_of_errors(errors, float(freedom))
            if not np.isfinite(height):
                return -np.inf, np.zeros(len(x))
            return height, np.tensordot(columns.T @ in_fit, expansion.weights(x), axes=2)[1:]

        return density

    @cached_property
    def terms(self) -> Terms | None:
        if (terms := self.original.terms) is None:
            return None
        weights = joined_weights(terms.weights, self._weights)
        return _JoinedTerms(terms.monomials, weights, self.function.added.features)

    def first_guess(self) -> Array:
        return self.function.start

    def other_guesses(self, estimate: Array) -> list[Array]:
        """The start is one, as least squares leaves it: so no maximum is under the nested one."""
        others = self.original.other_guesses(estimate[: self._count])
        return [self.function.start, *map(self.function.padded, others)]
