"""What the results of all fits share."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pymc_regularity.base.arrays import Array
from pymc_regularity.base.errors import SamplerWarning
from pymc_regularity.base.printing import Printable, format_table
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.regularity.conditions.own import Condition, resolve_conditions
from pymc_regularity.regularity.regions.regions import Region
from pymc_regularity.regularity.regular_set import RegularSet
from pymc_regularity.regularity.report import Report


class Summary(Printable):
    """Lines of diagnostics, then titled tables. ``estimates`` is the first table."""

    def __init__(self, lines: Sequence[str], tables: dict[str, pd.DataFrame]) -> None:
        self.lines, self.tables = list(lines), tables
        self.estimates = next(iter(tables.values()))

    def __str__(self) -> str:
        tables = [f"\n{title}\n{format_table(table)}" for title, table in self.tables.items()]
        return "\n".join([*self.lines, *tables])


def describe_draws(draws: Array, names: Sequence[str]) -> pd.DataFrame:
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "5%": low, "95%": high}
    return pd.DataFrame(columns, index=list(names))


class Result:
    """``model`` and whatever else is derived is rebuilt on demand, so results pickle and load."""

    _derived = ("model", "posterior", "_domain", "_report", "_system")
    data: pd.DataFrame

    def __init__(self, form: Any, region: Region | None, conditions: Any) -> None:
        self.form, self.region = form, region
        self.conditions: list[Condition] = (
            [] if form is None else resolve_conditions(form, conditions)
        )
        self._idata: Any = None

    @property
    def idata(self) -> Any:
        """The draws, for ArviZ."""
        if self._idata is None:
            raise ValueError(
                "This fit was made with draws=0. Fit again with draws for a posterior."
            )
        return self._idata

    @cached_property
    def _domain(self) -> Domain:
        return (
            Domain() if self.region is None else RegularSet(self.form, self.region, self.conditions)
        )

    def _bind(self, coefficients: Any) -> Any:
        if self.form is None:
            raise ValueError("A formula defines no technology. Fit a form, or use fit.idata.")
        technology = self.form.bind(coefficients)
        technology.region = self.region
        return technology

    @cached_property
    def posterior(self) -> Any:
        """The technology with every draw of the coefficients."""
        return self._bind(self.idata["posterior"]["beta"])

    @property
    def _draws(self) -> Array:
        beta = self.idata["posterior"]["beta"].to_numpy()
        return np.ascontiguousarray(beta.reshape(-1, beta.shape[-1]))

    def mean(self) -> Any:
        """The technology at the posterior mean. Warns if that is irregular on the region."""
        mean = self._draws.mean(axis=0)
        if not self._domain.contains(mean):
            warnings.warn(
                "The posterior mean is irregular on the region: this regular set is not convex. "
                "Use the mode or one of the draws.",
                SamplerWarning,
                stacklevel=2,
            )
        return self._bind(mean)

    @cached_property
    def _report(self) -> Report:
        return self.posterior.check(self.region, self.conditions)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one netCDF file, which ``load`` and ArviZ open. The write is atomic."""
        from pymc_regularity.workflows.loading import save

        save(self, path)

    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments besides form, data, region and conditions."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in self._derived}

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.form!r}, {len(self.data)} rows, region={self.region!r})"
        )
