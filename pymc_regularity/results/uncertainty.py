"""Where every table gets its intervals: from the posterior, the mode's curvature, or nowhere."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regularity.base.result_table import ResultTable
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.technology import tails_of
from pymc_regularity.estimation.estimate_law import EstimateLaw
from pymc_regularity.estimation.likelihood import (
    BETA,
    NUDGE,
    Draws,
    FittedModel,
    Likelihood,
    Maximum,
)
from pymc_regularity.estimation.tables import (
    COLUMNS,
    FROM_CURVATURE,
    draws_table,
    why_no_intervals,
    without_intervals,
)
from pymc_regularity.model.compat import InferenceData, dataset
from pymc_regularity.numerics.walls.domain import Domain

Quantity = Callable[[Array], Array]  # from coefficients by draw, to any values by draw


class Uncertainty(ABC):
    """What is known of the coefficients.

    Attributes
    ----------
    source
        Where a table's spreads come from, or why it has none.
    """

    source: str

    @property
    @abstractmethod
    def example(self) -> Array:
        """One value of the coefficients that the fit allows."""

    @property
    def points(self) -> Array:
        """Every draw, or else the one estimate, by rows."""
        return self.example[None]

    @abstractmethod
    def covariance(self) -> Array:
        """Of the coefficients."""

    @abstractmethod
    def _statistics(self, quantity: Quantity, index: pd.Index, interval: float) -> pd.DataFrame:
        """The table, before its source is noted."""

    def table(self, quantity: Quantity, index: pd.Index, interval: float) -> pd.DataFrame:
        """``mean``, ``sd``, ``lower`` and ``upper``, in a row for each of a quantity's values."""
        tails_of(interval)
        table = self._statistics(quantity, index, interval)
        table.attrs["uncertainty"] = self.source
        return table


def _not_recorded(name: str) -> ValueError:
    return ValueError(f"The posterior has no draws of {name!r}. Sample without var_names=.")


class _Recorded(dict[str, Array]):
    """Draws by name, of which ``pm.sample(var_names=...)`` may have left some out."""

    def __missing__(self, name: str) -> Array:
        raise _not_recorded(name)


class Posterior(Uncertainty):
    """Draws of a model. They are read afresh each time, as users may thin or extend ``idata``."""

    source = "the posterior"

    def __init__(self, fitted: FittedModel, idata: InferenceData) -> None:
        self.idata = idata
        entries = {BETA: fitted.coefficient_names} | fitted.parameters
        self._variables = {name: fitted.variable_name(name) for name in entries}
        # Kernels do not check their indices, so the shapes are checked here.
        for name, variable in self._variables.items():
            if (values := self._dataset.get(variable)) is None:
                continue
            size = len(entries[name])
            is_by_draw = values.dims[:2] == ("chain", "draw") and values.dtype.kind in "fiub"
            if not is_by_draw or prod(values.shape[2:]) != size:
                raise ValueError(f"The draws of {name!r} are not {size} numbers by chain and draw.")
        labels = self.coefficients[self.coefficients.dims[-1]].to_numpy().tolist()
        if labels != fitted.coefficient_names:
            raise ValueError(f"The draws are of {labels}, not of {fitted.coefficient_names}.")

    @property
    def _dataset(self) -> xr.Dataset:
        return dataset(self.idata, "posterior")

    @property
    def coefficients(self) -> xr.DataArray:
        """By chain, draw and coefficient."""
        if self._variables[BETA] not in self._dataset:
            raise _not_recorded(BETA)
        return self._dataset[self._variables[BETA]]

    @property
    def draws(self) -> Draws:
        """Of the coefficients and the model's parameters, with the chains one after another."""
        posterior = self._dataset
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        return _Recorded(
            (name, np.ascontiguousarray(posterior[variable], dtype=float).reshape(count, -1))
            for name, variable in self._variables.items()
            if variable in posterior
        )

    def by_draw(self, values: Array, **axes: Array) -> xr.DataArray:
        """``values``, one row for each draw, with the posterior's chain and draw labels."""
        posterior = self._dataset
        coords = xr.Coordinates({"chain": posterior["chain"], "draw": posterior["draw"], **axes})
        names = ["chain", "draw", *axes]
        return xr.DataArray(values.reshape([coords.sizes[name] for name in names]), coords, names)

    @property
    def example(self) -> Array:
        return self.draws[BETA][0]

    @property
    def points(self) -> Array:
        return self.draws[BETA]

    def covariance(self) -> Array:
        return np.atleast_2d(np.cov(self.draws[BETA], rowvar=False, ddof=0))

    def _statistics(self, quantity: Quantity, index: pd.Index, interval: float) -> pd.DataFrame:
        return draws_table(quantity(self.draws[BETA]), index, interval)


class Sample(Uncertainty):
    """Draws of a posterior, as an array with a row for each."""

    source = Posterior.source

    def __init__(self, points: Array) -> None:
        self._points = points

    @property
    def points(self) -> Array:
        return self._points

    @property
    def example(self) -> Array:
        return self._points[0]

    def covariance(self) -> Array:
        return np.atleast_2d(np.cov(self._points, rowvar=False, ddof=0))

    def _statistics(self, quantity: Quantity, index: pd.Index, interval: float) -> pd.DataFrame:
        return draws_table(quantity(self._points), index, interval)


class AroundMode(Uncertainty):
    """The law of an estimate at an interior maximum, carried to a quantity by the delta method.

    Normal draws would not do: they stray from a likelihood whose ridge is curved, by an amount that
    depends on how the coefficients are written.
    """

    source = FROM_CURVATURE

    def __init__(self, maximum: Maximum, law: EstimateLaw) -> None:
        self._maximum = maximum
        self._law = law

    @property
    def example(self) -> Array:
        return self._maximum.coefficients

    def covariance(self) -> Array:
        return self._law.covariance()

    def _statistics(self, quantity: Quantity, index: pd.Index, interval: float) -> pd.DataFrame:
        mode, scale = self.example, self._maximum.scale
        steps = NUDGE * np.vstack([np.zeros(len(mode)), scale.T, -scale.T])
        values = quantity(mode + steps).reshape(len(steps), -1)
        above, below = np.split(values[1:], 2)
        slopes = np.linalg.solve(scale.T, above - below) / (2 * NUDGE)
        spreads, bounds = self._law.of_linear(slopes, mode, tails_of(interval))
        columns = [values[0], spreads, *(values[0] + bounds)]
        return ResultTable(np.column_stack(columns), index, COLUMNS)


class NoUncertainty(Uncertainty):
    """An estimate whose law is not normal, and has not been sampled."""

    def __init__(self, estimate: Array, cause: str) -> None:
        self._estimate = estimate
        self._cause = cause
        self.source = why_no_intervals(cause)

    @property
    def example(self) -> Array:
        return self._estimate

    def covariance(self) -> Array:
        raise ValueError(self.source)

    def _statistics(self, quantity: Quantity, index: pd.Index, interval: float) -> pd.DataFrame:
        estimates = ResultTable({"mean": quantity(self._estimate[None]).ravel()}, index)
        return without_intervals(estimates.reindex(columns=COLUMNS), self._cause)


def uncertainty_at(likelihood: Likelihood, domain: Domain) -> Uncertainty:
    """Of a fit with no draws."""
    maximum = likelihood.maximum(domain)
    if cause := maximum.why_no_standard_errors():
        return NoUncertainty(maximum.coefficients, cause)
    return AroundMode(maximum, likelihood.estimate_law(domain))
