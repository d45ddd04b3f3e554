"""What is observed, and which of a function's derivatives fit it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_regularity.base.categories import as_categories
from pymc_regularity.base.columns import read_columns
from pymc_regularity.base.suspicions import rarely_bought
from pymc_regularity.base.types import Array, Graph
from pymc_regularity.calculus.derivatives import Entry, PolynomialCalculus
from pymc_regularity.calculus.function import Function
from pymc_regularity.calculus.polynomial import Polynomial, Terms
from pymc_regularity.numerics.linear.routines import Routine
from pymc_regularity.numerics.optimisation.peaks import Density
from pymc_regularity.numerics.walls.mapped import AffineMap


class Observed(NamedTuple):
    """The columns that a user names, and the choice of equations."""

    quantities: Sequence[str] | None = None
    shares: Sequence[str] | None = None
    cost: str | None = None
    equations: str | None = None

    def as_lists(self) -> Observed:
        """With arrays and indexes of names as lists. One name stays text, to be refused later."""
        quantities, shares = (
            names if names is None or isinstance(names, str) else list(names)
            for names in (self.quantities, self.shares)
        )
        return self._replace(quantities=quantities, shares=shares)

    @property
    def goods(self) -> list[str]:
        """The column of each good: its quantity, or else its share. Empty if neither is named."""
        columns = self.shares if self.quantities is None else self.quantities
        return [] if columns is None else list(columns)

    @property
    def columns(self) -> list[str]:
        """All the columns that are named: quantities, shares and cost."""
        named = [*(() if self.quantities is None else self.quantities)]
        named += () if self.shares is None else list(self.shares)
        return named + ([] if self.cost is None else [self.cost])


class Equation(NamedTuple):
    """Fits ``sign`` times one derivative, divided by the variables ``per``."""

    name: str
    entry: Entry
    per: tuple[int, ...] = ()
    sign: float = 1.0


class Response(NamedTuple):
    """What a frontier bounds: ``log(column)``, or zero for None, is the function plus the error."""

    kind: str
    sign: float  # +1 if inefficiency raises the error
    column: str | None


class Expansion(ABC):
    """Fitted values that are not linear in the coefficients, but always mix fixed ``columns``."""

    columns: Array  # row, feature

    @abstractmethod
    def mixes(self, x: Array) -> Array:
        """What takes the columns to the fitted values at ``x``: feature, equation."""

    @abstractmethod
    def weights(self, x: Array) -> Array:
        """``weights @ [1, *y]`` is ``mixes(y)``, to first order around ``x``."""


def used_columns(function: Function, frame: pd.DataFrame, others: Sequence[str]) -> pd.DataFrame:
    """A fresh copy of the function's columns and of ``others``: floats, and categories."""
    names = dict.fromkeys([*function.table_columns(), *others])
    columns = {
        name: as_categories(frame[name])
        if name in function.category_levels
        else read_columns(frame, [name])[:, 0]
        for name in names
    }
    return pd.DataFrame(columns, frame.index)


def require_one_each(columns: Sequence[str], labels: Sequence[str], what: str) -> None:
    """Refuse ``columns`` unless there is a distinct one for each of ``labels``."""
    if isinstance(columns, str) or len(columns) != len(labels) or len(set(columns)) < len(columns):
        raise ValueError(f"Give one distinct column for each {what}, {labels}, not {columns!r}.")


class Equations(ABC):
    """Equations on a data set. Subclasses set ``observed`` and say what it is a transform of.

    So that fits of different forms can be compared, the pointwise log likelihood is a density of
    ``observable``, in the user's own units. It adds ``log_jacobian`` to the errors' density.
    """

    observed: Array  # row, equation
    observable: str
    # log_jacobian is offset + observed @ slopes
    jacobian_offset: Array | float = 0.0
    jacobian_slopes: Array | None = None

    def __init__(
        self, function: Function, frame: pd.DataFrame, named: Observed, parts: Sequence[Equation]
    ) -> None:
        self.function = function
        self.named = named
        self.parts = list(parts)
        self.names = [part.name for part in parts]
        self.z = function.read(frame)
        self.data = used_columns(function, frame, named.columns)

    @property
    def good_equations(self) -> list[int]:
        """The positions of the equations that fit a share or a quantity, in the goods' order."""
        return [j for j, part in enumerate(self.parts) if part.entry]

    def with_observed(self, observed: Array) -> Self:
        """The same equations for other values. Implicit ones cannot take any."""
        if np.array_equal(observed, self.observed):
            return self
        if self.is_implicit:
            raise ValueError("This form depends on its observed shares. Build the system again.")
        changed = copy(self)
        changed.observed = observed
        return changed

    def log_jacobian(self, observed: Array | Graph) -> Array | Graph:
        """For each row, the log Jacobian of the map from ``observable`` to ``observed``."""
        offset = np.broadcast_to(self.jacobian_offset, len(self.z))
        return offset if self.jacobian_slopes is None else offset + observed @ self.jacobian_slopes

    @abstractmethod
    def to_columns(self, values: Array, z: Array) -> dict[str, Array]:
        """The user's columns that would give these values, whose last axes are row and equation."""

    def warn_of_suspicions(self) -> None:
        """Warn of data that can be fitted, but are probably a mistake."""
        return None

    def doubts(self) -> list[str]:
        """Where the form and the data do not suit each other. A fit warns; its summary repeats."""
        return rarely_bought(self.data[self.named.goods]) if self.good_equations else []

    def overview(self) -> dict[str, pd.DataFrame]:
        """Tables that show how the columns were read."""
        return {}

    @property
    def _entries(self) -> tuple[Entry, ...]:
        return tuple(part.entry for part in self.parts)

    def factors(self, z: Array) -> Array:
        """What each derivative is multiplied by to give its fitted value: row, equation."""
        return np.transpose([part.sign / z[:, list(part.per)].prod(axis=1) for part in self.parts])

    def fitted(self, betas: Array, z: Array) -> Array:
        """The fitted values at the points ``z``: draw, row, equation."""
        return self.function.calculus.evaluator(self._entries, z)(betas) * self.factors(z)

    def jacobian(self, beta: Array, z: Array) -> Array:
        """The fitted values' derivatives in the coefficients: row, equation, coefficient."""
        return self.function.calculus.jacobian(self._entries, beta, z) * self.factors(z)[:, :, None]

    def approximate_jacobian(self, beta: Array, z: Array) -> Array:
        """``jacobian`` of a linear approximation that needs fewer rows, if the form has one."""
        return self.jacobian(beta, z)

    def symbolic(self, beta: Graph) -> Graph:
        """The fitted values on the data, as a graph in ``beta``: row, equation."""
        return self.function.calculus.symbolic(self._entries, beta, self.z) * self.factors(self.z)

    # Implicit equations have the observed values on both sides. They replace the next six methods,
    # and their ``tangent`` and ``pull_back`` are of the observed values less the residuals.
    is_implicit = False

    def residuals(self, betas: Array) -> Array:
        """Of the data, with any effects still in: draw, row, equation."""
        return self.observed - self.fitted(betas, self.z)

    def with_errors(self, betas: Array, z: Array, errors: Array) -> Array:
        """The values at the points ``z`` that have these residuals: draw, row, equation."""
        return self.fitted(betas, z) + errors

    def symbolic_residuals(self, beta: Graph, observed: Graph) -> Graph:
        """Of any values ``observed`` at the data's points, as a graph: row, equation."""
        return observed - self.symbolic(beta)

    def log_volumes(self, betas: Array) -> Array:
        """The log Jacobian of the map from ``observed`` to the residuals: draw, row."""
        return np.zeros((len(betas), len(self.z)))

    def symbolic_log_volumes(self, beta: Graph, observed: Graph) -> Graph:
        """The same for any values ``observed``, as a graph."""
        return np.zeros(len(self.z))

    def volume_gradients(self, beta: Array, weights: Array | None = None) -> Array:
        """Of ``log_volumes`` in the coefficients: by row, or summed with the rows' ``weights``."""
        return np.zeros(len(beta) if weights is not None else (len(self.z), len(beta)))

    # Subclasses with a fast ``pull_back`` set this, which spares compiling their graph.
    has_pull_back = False

    def pull_back(self, beta: Array, weights: Array, z: Array) -> Array:
        """The gradient in the coefficients of ``(weights * fitted).sum()``."""
        return np.tensordot(weights, self.jacobian(beta, z), axes=2)

    def tangent(self, x: Array) -> tuple[Array, Array] | None:
        """Features and weights, as of an ``Expansion``, if they are fewer than the Jacobian's."""
        return None

    def approximate_tangent(self, x: Array) -> tuple[Array, Array] | None:
        """A far smaller ``tangent`` that is exact at ``x`` and near in its slopes, for a metric."""
        return None

    @property
    def expansion(self) -> Expansion | None:
        """The fitted values as mixes of fixed columns, if they are that without being linear."""
        return None

    def expanded_density(self, rotated: Array, freedom: float) -> Density:
        """``|E'E| ** (-freedom / 2)``, given the rotated rows of the expansion and ``observed``."""
        raise NotImplementedError(f"{type(self).__name__} has no expansion.")

    def weighted_density(self, roots: Array) -> Routine | None:
        """``|E'E| ** (-rows / 2)`` for errors times ``roots``, with any volumes; if compiled."""
        return None

    def first_guess(self) -> Array:
        """The coefficients at which estimation starts."""
        return self.function.initial_coefficients()

    def other_guesses(self, estimate: Array) -> list[Array]:
        """Further starts, for equations whose likelihood has several peaks."""
        return []

    def nested_embedding(self) -> AffineMap | None:
        """From the coefficients of a simpler form that this one nests, if its fit is a start."""
        return None

    @cached_property
    def terms(self) -> Terms | None:
        """The fitted values term by term, if they are linear in the coefficients."""
        calculus = self.function.calculus
        if not isinstance(calculus, PolynomialCalculus):
            return None
        polynomials = []
        for part in self.parts:
            polynomial = calculus.derivative(*part.entry) * part.sign
            for variable in part.per:
                polynomial /= Polynomial.atom("z", variable)
            polynomials.append(polynomial)
        return Terms.of(polynomials, self.function.n_coefficients)
