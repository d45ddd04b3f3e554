"""What the results of all fits share."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, ClassVar, Generic, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regularity.base.arrays import MAX_RESULT_VALUES
from pymc_regularity.base.errors import DataError, SamplerWarning, warn
from pymc_regularity.base.interrupts import interrupts_held
from pymc_regularity.base.types import Array, Record
from pymc_regularity.economics.common.form import CoefficientValues, Form
from pymc_regularity.economics.common.technology import BoundForm
from pymc_regularity.model.compat import InferenceData, dataset, groups, inference_data
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.regularity.conditions.own import Condition
from pymc_regularity.regularity.conditions.shaped import Conditions, Requirement, resolve_conditions
from pymc_regularity.regularity.regions.regions import Points, Region
from pymc_regularity.regularity.regular_set import RegularSet
from pymc_regularity.results import specification
from pymc_regularity.results.file_limits import require_at_most
from pymc_regularity.results.plain_values import to_json
from pymc_regularity.results.replacing import replace_file
from pymc_regularity.results.saved_file import file_image, require_each_part_storable
from pymc_regularity.results.saved_fit import (
    FORMAT_VERSION,
    SavedFit,
    faults_as_damage,
    formulas_in,
    read_saved_fit,
)
from pymc_regularity.results.stored_data import describe_data, rebuild_data

Estimate = TypeVar("Estimate", bound=BoundForm, covariant=True)
MAX_POINTWISE_VALUES = 20_000_000


class Result(Generic[Estimate]):
    """``model`` and whatever else is derived is rebuilt on demand, so results pickle and load."""

    saved_name: ClassVar[str]
    _default_settings: ClassVar[Record]  # for those that an earlier release did not save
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
        """Write the fit to one netCDF file, which ``load`` and ArviZ open.

        The file is built and loaded in memory first, so what would not come back raises a
        ``DataError`` before anything is written. A failed write raises an ``OSError``, and leaves
        any earlier file as it was.
        """
        draws = {} if self._idata is None else groups(self._idata)
        image = file_image(draws, self._described())
        try:
            self._require_to_come_back(image, draws)
        except DataError as error:
            require_each_part_storable(draws)
            raise DataError(f"This fit cannot be saved, as it would not load: {error}") from error
        replace_file(Path(path), image.getvalue())

    def _described(self) -> xr.Dataset:
        """Its data, with all else that defines it in the attributes."""
        form = self.form
        group, data = describe_data(self.data)
        described = {
            "result": self.saved_name,
            "form": form and specification.describe_form(form),
            "region": form and self.region and specification.describe_region(self.region, form),
            "conditions": specification.describe_conditions(self.conditions),
            "data": data,
            "settings": self._settings(),
        }
        return group.assign_attrs(format_version=FORMAT_VERSION, specification=to_json(described))

    def _require_to_come_back(self, image: BinaryIO, draws: Mapping[str, xr.Dataset]) -> None:
        saved = read_saved_fit(image, "its file")
        own_formulas = list(formulas_in(self._settings()).values())
        own_conditions = [each for each in self.conditions if isinstance(each, Condition)]
        with faults_as_damage("its file"):
            saved = saved.with_own_formulas(own_formulas)
            self._from_saved(saved, self.form, own_conditions or None)._restore_draws(saved.draws)
        for name, group in draws.items():
            for key, variable in group.variables.items():
                if not variable.equals(saved.draws[name].variables.get(key)):
                    raise DataError(f"netCDF changes {key!r} of the group {name!r}.")

    def _settings(self) -> Record:
        """What defines the fit besides form, data, region and conditions; see docs/saving.md."""
        raise NotImplementedError

    @classmethod
    def _from_settings(
        cls,
        form: Any,
        data: pd.DataFrame,
        region: Region | None,
        conditions: Conditions,
        settings: Record,
    ) -> Self:
        """The reverse of ``_settings``. ``form`` is of whatever kind the file says."""
        raise NotImplementedError

    @classmethod
    def _from_saved(
        cls, saved: SavedFit, own_form: Form[object] | None, own_conditions: Conditions
    ) -> Self:
        """The fit that a file describes, with no draws yet."""
        described = saved.specification
        if unknown := set(described["settings"]) - set(cls._default_settings):
            raise ValueError(f"unknown settings {sorted(unknown)}")
        data = rebuild_data(saved.data, described["data"])
        for _, column in data.select_dtypes("category").items():
            specification.require_short_names(column.cat.categories)
        form = region = conditions = None
        if described["form"] is not None:
            form = specification.rebuild_form(described["form"], own_form)
            values = len(data) * form.n_coefficients
            require_at_most(values, MAX_RESULT_VALUES, "rows times coefficients")
            conditions = specification.rebuild_conditions(
                described["conditions"], form, own_conditions
            )
            if described["region"] is not None:
                region = specification.rebuild_region(described["region"], form)
        settings = cls._default_settings | described["settings"]
        return cls._from_settings(form, data, region, conditions, settings)

    def _draw_sizes(self) -> dict[str, int]:
        """The posterior's variables that this result reads, with the values in a draw of each."""
        return {"beta": len(self.coefficient_names)}

    def _restore_draws(self, draws: Mapping[str, xr.Dataset]) -> None:
        """Kernels do not check their indices, so the shapes are checked here."""
        if not draws:
            return
        posterior = draws["posterior"]
        labels = posterior["beta"]["coefficient"].to_numpy().tolist()
        if labels != self.coefficient_names:
            raise ValueError(f"the draws are of {labels}, not of {self.coefficient_names}")
        for name, size in self._draw_sizes().items():
            if (values := posterior.get(name)) is None:
                continue
            is_by_draw = values.dims[:2] == ("chain", "draw") and values.dtype.kind == "f"
            if not is_by_draw or prod(values.shape[2:]) != size:
                raise ValueError(f"the draws of {name!r} are not {size} numbers by chain and draw")
        self._idata = inference_data(draws)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key not in self._derived}

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.form!r}, {len(self.data)} rows, region={self.region!r})"
        )
