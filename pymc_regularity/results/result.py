"""What the results of all fits share."""

from __future__ import annotations

import json
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regularity.base.errors import SamplerWarning, warn
from pymc_regularity.base.interrupts import interrupts_held
from pymc_regularity.base.types import Array, Record
from pymc_regularity.economics.common.form import CoefficientValues, Form
from pymc_regularity.economics.common.technology import BoundForm
from pymc_regularity.model.compat import InferenceData, dataset, groups
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.regularity.conditions.shaped import Conditions, Requirement, resolve_conditions
from pymc_regularity.regularity.regions.regions import Points, Region
from pymc_regularity.regularity.regular_set import RegularSet
from pymc_regularity.results import specification
from pymc_regularity.results.replacing import replace_file
from pymc_regularity.results.saved_file import GROUP, file_image

FORMAT_VERSION = 2
Estimate = TypeVar("Estimate", bound=BoundForm, covariant=True)


class Result(Generic[Estimate]):
    """``model`` and whatever else is derived is rebuilt on demand, so results pickle and load."""

    saved_name: ClassVar[str]
    _derived: ClassVar[tuple[str, ...]] = ("model", "posterior", "_domain", "_regularity_lines")
    data: pd.DataFrame
    coefficient_names: list[str]

    def __init__(
        self, form: Form[Estimate] | None, region: Region | None, conditions: Conditions
    ) -> None:
        self.form = form
        self.region = region
        self.conditions: list[Requirement] = (
            [] if form is None else resolve_conditions(form, conditions)
        )
        self._idata: InferenceData | None = None

    @property
    def idata(self) -> InferenceData:
        """The draws, for ArviZ."""
        if self._idata is None:
            raise ValueError(
                "This fit was made with draws=0. Fit again with draws for a posterior."
            )
        return self._idata

    @cached_property
    def _domain(self) -> Domain:
        if self.form is None or self.region is None:
            return Domain()
        return RegularSet(
            self.form, self.region, self.conditions, self.form.read(self.data).mean(axis=0)
        )

    def _bind(self, coefficients: CoefficientValues) -> Estimate:
        if self.form is None:
            raise ValueError("A formula defines no technology. Fit a form, or use fit.idata.")
        technology = self.form.bind(coefficients)
        technology.region = self.region
        return technology

    @cached_property
    def posterior(self) -> Estimate:
        """The technology with every draw of the coefficients."""
        return self._bind(dataset(self.idata, "posterior")["beta"])

    def _draws_of(self, name: str) -> Array:
        """Draw, entry."""
        values = dataset(self.idata, "posterior")[name].to_numpy()
        return np.ascontiguousarray(values.reshape(values.shape[0] * values.shape[1], -1))

    @property
    def _draws(self) -> Array:
        return self._draws_of("beta")

    def _by_draw(self, values: Array, **axes: Array) -> xr.DataArray:
        """``values``, one row for each stored draw, with the posterior's chain and draw labels."""
        posterior = dataset(self.idata, "posterior")
        coords = xr.Coordinates({"chain": posterior["chain"], "draw": posterior["draw"], **axes})
        names = ["chain", "draw", *axes]
        return xr.DataArray(values.reshape([coords.sizes[name] for name in names]), coords, names)

    def mean(self) -> Estimate:
        """The technology at the posterior mean. Warns if that is irregular on the region."""
        mean = self._draws.mean(axis=0)
        if not self._domain.contains(mean):
            finding = (
                "could be neither proved regular on the region nor shown not to be"
                if self._domain.undecided(mean)
                else "is irregular on the region: this regular set is not convex"
            )
            warn(f"The posterior mean {finding}. Use the mode or one of the draws.", SamplerWarning)
        return self._bind(mean)

    def _regularity_of(self, estimate: BoundForm) -> list[str]:
        """The proof, and then the theory's conditions that were not imposed."""
        assert self.form is not None
        if self.region is None:
            return [
                "No conditions were imposed.",
                str(estimate.check(Points(self.data), self.conditions)),
            ]
        lines = [str(estimate.check(self.region, self.conditions))]
        imposed = [condition.name for condition in self.conditions]
        if omitted := [name for name in self.form.default_conditions if name not in imposed]:
            lines.append(f"Not imposed: {', '.join(omitted)}. At the data:")
            lines.append(str(estimate.check(Points(self.data), omitted)))
        return lines

    @cached_property
    def _regularity_lines(self) -> list[str]:
        return self._regularity_of(self.posterior)

    @interrupts_held()
    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one netCDF file, which ``load`` and ArviZ open."""
        form = self.form
        group, data = specification.describe_data(self.data)
        described = {
            "result": self.saved_name,
            "form": form and specification.describe_form(form),
            "region": form and self.region and specification.describe_region(self.region, form),
            "conditions": specification.describe_conditions(self.conditions),
            "data": data,
            "settings": self._settings(),
        }
        group.attrs = {
            "format_version": FORMAT_VERSION,
            "specification": json.dumps(described, default=lambda value: value.item()),
        }
        draws = {} if self._idata is None else groups(self._idata)
        replace_file(Path(path), file_image(draws | {GROUP: group}).getvalue())

    def _settings(self) -> Record:
        """What defines the fit besides form, data, region and conditions; see docs/saving.md."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key not in self._derived}

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.form!r}, {len(self.data)} rows, region={self.region!r})"
        )
