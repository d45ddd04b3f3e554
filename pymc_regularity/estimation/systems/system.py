"""A form's estimating equations on a data set."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_regularity.base.arrays import Array, chunks, triangular_factor
from pymc_regularity.base.columns import (
    as_frame,
    name_rows,
    normalized_shares,
    read_columns,
    require_full_rank,
)
from pymc_regularity.base.errors import DataError
from pymc_regularity.calculus.derivatives import PolynomialCalculus
from pymc_regularity.calculus.polynomial import Polynomial, Terms
from pymc_regularity.economics.cost.ces import NestedCES
from pymc_regularity.economics.cost.form import CostForm
from pymc_regularity.numerics.likelihoods.regression import Regression, gaussian_log_likelihood
from pymc_regularity.numerics.optimisation.densities import maximize_likelihood
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.domain import Domain

_COLLINEAR = "Drop a constant or repeated column, or fix some of them with form.restrict."


def _cost_and_shares(
    form: CostForm,
    frame: pd.DataFrame,
    prices: Array,
    quantities: Any,
    shares: Any,
    cost: str | None,
) -> tuple[Array, Array]:
    if (quantities is None) == (shares is None):
        raise ValueError(
            "Give either quantities=[...] or shares=[...] with cost=, not both or neither."
        )
    columns = shares if quantities is None else quantities
    if (
        isinstance(columns, str)
        or len(columns) != len(form.inputs)
        or len(set(columns)) < len(columns)
    ):
        raise ValueError(
            f"Give one distinct column for each input, {form.inputs}, not {columns!r}."
        )
    if quantities is None and cost is None:
        raise ValueError("Shares alone do not give the level of cost. Name its column with cost=.")
    values = read_columns(frame, columns, non_negative=columns)
    if quantities is None:
        total, described = read_columns(frame, [cost], [cost]), f"The shares {list(columns)}"  # type: ignore[list-item]
    else:
        spending = values * prices
        total = spending.sum(axis=1, keepdims=True)
        described = f"Prices times the quantities {list(columns)}, as shares of {cost!r},"
        if not total.all():
            where = name_rows(frame.index, total[:, 0] == 0)
            raise DataError(f"All of {list(columns)} are zero in {where}. Drop those rows.")
        total = total if cost is None else read_columns(frame, [cost], [cost])
        values = spending / total
    return total, normalized_shares(values, frame.index, described)


class System:
    """Demands (per unit of a single output), or log cost and all shares but the last."""

    def __init__(
        self,
        form: CostForm,
        data: pd.DataFrame,
        quantities: Sequence[str] | None = None,
        shares: Sequence[str] | None = None,
        cost: str | None = None,
    ) -> None:
        if not isinstance(form, CostForm):
            raise TypeError(
                f"Expected a cost form, got {type(form).__name__}. For a production function, use "
                "fit_frontier."
            )
        if isinstance(form, NestedCES):
            raise ValueError(
                "Data cannot identify the nests of a NestedCES. Fit a flexible form, then call "
                "to_nested_ces on its mode or posterior."
            )
        frame = as_frame(data)
        self.form, self.z = form, form.read(frame)
        prices = self.z[:, form.input_positions]
        total, fractions = _cost_and_shares(form, frame, prices, quantities, shares, cost)
        used = [
            *form.variables,
            *(shares if quantities is None else quantities),
            *([] if cost is None else [cost]),
        ]  # type: ignore[misc]
        used = list(dict.fromkeys(used))
        self.data = pd.DataFrame(read_columns(frame, used), frame.index, used)
        slopes = [(j,) for j in form.input_positions]
        self._per_output = form.output_positions if len(form.outputs) == 1 else []
        if form.in_logs:
            self.entries, self.equations = ((), *slopes[:-1]), ["log_cost", *form.inputs[:-1]]
            self.observed = np.column_stack([np.log(total), fractions[:, :-1]])
            self._divisors = np.ones_like(self.observed)
        else:
            self.entries, self.equations = tuple(slopes), form.inputs
            self._divisors = prices * self.z[:, self._per_output].prod(axis=1, keepdims=True)
            self.observed = total * fractions / self._divisors
        self.rows = len(self.z)
        self._modes: dict[Domain, tuple[Array, Projector]] = {}
        self.regression = (
            self._compress() if isinstance(form.calculus, PolynomialCalculus) else None
        )
        self._validate()

    def _compress(self) -> Regression:
        """Rotate the rows so that no more remain than there are regressors and responses."""
        polynomials = [self.form.calculus.derivative(*entry) for entry in self.entries]  # type: ignore[union-attr]
        for equation, entry in enumerate([] if self.form.in_logs else self.entries):
            for variable in (*entry, *self._per_output):
                polynomials[equation] /= Polynomial.atom("z", variable)
        terms = Terms.of(polynomials, self.form.n_coefficients)
        count = len(terms.monomials)
        r = np.zeros((0, count + len(self.entries)))
        for part in chunks(self.rows, r.shape[1]):
            block = np.hstack([terms.features(self.z[part]), self.observed[part]])
            r = triangular_factor(np.vstack([r, block]))
        fitted = np.tensordot(r[:, :count], terms.weights, axes=1)
        # A regressor that cancels to rounding is zero; scaled up, it would pass for information.
        sizes = np.tensordot(np.abs(r[:, :count]), np.abs(terms.weights), axes=1)
        fitted *= np.linalg.norm(fitted, axis=0) > 1e-13 * np.linalg.norm(sizes, axis=0)
        return Regression(fitted[:, :, 1:].copy(), r[:, count:] - fitted[:, :, 0], self.rows)

    def _validate(self) -> None:
        # If a mix of the equations can be fitted exactly, the likelihood has no maximum.
        rng, form = np.random.default_rng(0), self.form
        count, equations = form.n_coefficients, len(self.entries)
        beta = form.initial_coefficients() + rng.uniform(0.01, 0.1, count)
        z = rng.uniform(0.3, 3, (count + 5, len(form.variables)))
        generic = form.calculus.jacobian(self.entries, beta, z)
        if not form.in_logs:
            generic /= z[:, form.input_positions, None]
        needed = np.linalg.matrix_rank(rng.uniform(1, 2, equations) @ generic) + equations
        if self.rows < needed:
            raise DataError(
                f"Too few rows: {equations} equations with these {count} coefficients need at "
                f"least {needed} rows, and the data have {self.rows}. Add rows, or use a form "
                "with fewer coefficients."
            )
        design = self.linearize(form.initial_coefficients()).design / self._spreads()[:, None]
        require_full_rank(design.reshape(-1, count), form.coefficient_names, _COLLINEAR)

    def _spreads(self) -> Array:
        return np.sqrt((self.observed**2).mean(axis=0)) + 1e-300

    def fitted(self, betas: Array) -> Array:
        """Draw, row, equation."""
        return self.form.calculus.evaluator(self.entries, self.z)(betas) / self._divisors

    def symbolic_fitted(self, beta: Any) -> Any:
        return self.form.calculus.symbolic(self.entries, beta, self.z) / self._divisors

    def linearize(self, x: Array) -> Regression:
        if self.regression is not None:
            return self.regression
        design = self.form.calculus.jacobian(self.entries, x, self.z) / self._divisors[:, :, None]
        return Regression(design, self.observed - self.fitted(x[None])[0] + design @ x, self.rows)

    def scatter(self, x: Array) -> Array:
        if self.regression is not None:
            return self.regression.scatter(x)
        errors = self.observed - self.fitted(x[None])[0]
        return errors.T @ errors

    def log_likelihood(self, x: Array) -> float:
        with np.errstate(all="ignore"):
            return float(gaussian_log_likelihood(self.scatter(x), self.rows))

    def _least_squares(self) -> Array:
        """Equation by equation, with equal relative weights; Gauss-Newton if not linear."""
        variances = self._spreads() ** 2 if not self.form.in_logs else np.ones(len(self.entries))
        x = self.form.initial_coefficients()
        for _ in range(50 if self.regression is None else 1):
            step = self.linearize(x).least_squares(np.diag(variances))[0] - x
            before = np.diag(self.scatter(x)) @ (1 / variances)
            for fraction in 0.5 ** np.arange(30):
                after = np.diag(self.scatter(x + fraction * step)) @ (1 / variances)
                if after < before:
                    x = x + fraction * step
                    break
            if not after < 0.999 * before:
                break
        return x

    def _require_noise(self, x: Array) -> None:
        """Neither one equation alone nor a mix of them may be fitted exactly."""
        regression, spreads = self.linearize(x), self._spreads()
        relative = self.scatter(x) / self.rows / np.outer(spreads, spreads)
        exact = (
            []
            if np.linalg.eigvalsh(relative)[0] > 1e-20 + 1e-14 * np.trace(relative)
            else self.equations
        )
        for j, name in enumerate(self.equations):
            design, response = regression.design[:, j], regression.response[:, j]
            design = design / (np.linalg.norm(design, axis=0) + 1e-300)
            left = response - design @ np.linalg.lstsq(design, response)[0]
            if np.linalg.norm(left) < 1e-11 * spreads[j] * np.sqrt(self.rows):
                exact = [name]
        if exact:
            raise DataError(
                f"The form can fit {exact} exactly, alone or combined, so the error covariance is "
                "singular. Look for an input that is computed from other columns. For data "
                "without noise, use form.calibrate."
            )

    @cached_property
    def estimate(self) -> Array:
        """The unrestricted maximum likelihood estimate, by iterated SUR."""
        x = self._least_squares()
        self._require_noise(x)
        return maximize_likelihood(self, x, Projector(Domain()))

    def standard_errors(self, x: Array) -> Array:
        """A square root of the estimate's covariance, at the residuals of ``x``."""
        return self.linearize(x).least_squares(self.scatter(x) / self.rows)[1]

    def mode(self, domain: Domain) -> tuple[Array, Projector]:
        """The maximum inside a domain, and a projector of one's own that knows its walls."""
        if domain not in self._modes:
            x, projector = self.estimate, Projector(domain)
            if not domain.contains(x):
                x = maximize_likelihood(self, x, projector)
            self._modes[domain] = x, projector
        x, projector = self._modes[domain]
        return x, projector.copy()
