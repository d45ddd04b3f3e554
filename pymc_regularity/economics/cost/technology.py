"""A technology: a form with coefficients, for one estimate or for every draw."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regularity.base.arrays import (
    MAX_RESULT_VALUES,
    Array,
    chunks,
    require_within,
    with_progress,
)
from pymc_regularity.base.columns import as_frame, name_rows, read_columns, require_columns
from pymc_regularity.base.errors import DataWarning
from pymc_regularity.economics.cost.form import Form
from pymc_regularity.economics.cost.local import Local, Site
from pymc_regularity.regularity.regions.regions import Region

if TYPE_CHECKING:
    from pymc_regularity.regularity.report import Report

TINY_SHARE = 1e-3
POINTS_PER_BLOCK = 2_000


def _labelled_coefficients(form: Form, given: Any) -> xr.DataArray:
    names = list(form.coefficient_names)
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if isinstance(given, pd.Series) and not pd.api.types.is_integer_dtype(given.index):
        given = xr.DataArray(given.to_numpy(), coords={"coefficient": list(given.index)})
    if not isinstance(given, xr.DataArray):
        values = np.atleast_1d(np.asarray(given, dtype=float))
        leading = {1: [], 2: ["draw"], 3: ["chain", "draw"]}.get(values.ndim)
        extra = [f"dim_{axis}" for axis in range(values.ndim - 1)]
        given = xr.DataArray(values, dims=[*(extra if leading is None else leading), "coefficient"])
    candidates = [dim for dim in given.dims if dim not in ("chain", "draw", "sample")]
    last = "coefficient" if "coefficient" in given.dims else (candidates or given.dims)[-1]
    if given.sizes[last] != len(names):
        raise ValueError(
            f"{type(form).__name__} has {len(names)} coefficients, but {given.sizes[last]} were "
            "given. Give one for each of form.coefficient_names, along the last axis."
        )
    labels = list(given[last].to_numpy())
    if set(labels) == set(names):
        given = given.sel({last: names})
    elif last == "coefficient" and isinstance(labels[0], str):
        raise ValueError(
            f"The coefficients {sorted(map(str, set(labels) - set(names)))} are not this form's. "
            "Label them with form.coefficient_names, or give a plain array."
        )
    if not np.isfinite(given).all():
        raise ValueError("The coefficients have missing or infinite values. Give finite numbers.")
    given = given.transpose(..., last).drop_vars(last, errors="ignore").astype(float)
    return given.rename({last: "coefficient"}).assign_coords(coefficient=names)


class BoundForm:
    """What cost and production technologies share.

    ``at`` is a DataFrame. Results have the coefficients' leading dimensions, then ``point``.
    ``region`` is where regularity was imposed, if it was.
    """

    def __init__(self, form: Form, coefficients: Any, region: Region | None = None) -> None:
        self.form, self.region = form, region
        self.coefficients = _labelled_coefficients(form, coefficients)

    def _evaluate(
        self, at: Any, name: str, quantity: Callable[[Local, slice], Array], **axes: Sequence[str]
    ) -> xr.DataArray:
        frame = as_frame(at, "the points")
        z = self.form.read(frame, "the points")
        betas = self.coefficients.to_numpy().reshape(-1, self.form.n_coefficients)
        shape = (len(betas), len(z), *map(len, axes.values()))
        way_out = "Ask for fewer rows, thin the draws, or use a point estimate such as fit.mean()."
        require_within(np.prod(shape, dtype=float), MAX_RESULT_VALUES, "values", way_out)
        values = np.empty(shape)
        blocks = [slice(i, i + POINTS_PER_BLOCK) for i in range(0, len(z), POINTS_PER_BLOCK)]
        draws = chunks(len(betas), min(len(z), POINTS_PER_BLOCK) * len(self.form.inputs) ** 2)
        site = None
        for block, part in with_progress([(b, d) for b in blocks for d in draws], name):
            site = Site(self.form, z[block]) if site is None or part.start == 0 else site
            values[part, block] = quantity(Local(site, betas[part]), block)
        leading = self.coefficients.isel(coefficient=0, drop=True)
        points = frame.index.to_flat_index().to_numpy()
        return xr.DataArray(
            values.reshape(*leading.shape, *shape[1:]),
            dims=[*leading.dims, "point", *axes],
            coords=leading.coords,
            name=name,
        ).assign_coords({"point": points} | {axis: list(labels) for axis, labels in axes.items()})

    def technical_change(self, at: Any) -> xr.DataArray:
        """The rate at which cost falls (or output rises) per unit of the trend."""
        self._require_trend()
        sign = 1.0 if isinstance(self, ProductionTechnology) else -1.0
        return self._evaluate(at, "technical_change", lambda local, _: sign * local.trend_slope)

    def _require_trend(self) -> None:
        if self.form.trend is None:
            raise ValueError("Technical change needs a form with a trend. Give it trend=.")

    def check(self, region: Region, conditions: Any = None) -> Report:
        """Prove each condition on the region, find where it fails, or check it at points."""
        from pymc_regularity.regularity.report import check

        return check(self.form, self.coefficients, region, conditions)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.form!r}, {dict(self.coefficients.sizes)})"


class Technology(BoundForm):
    """A cost function with coefficients. Make one with ``form.bind``."""

    benchmark: pd.DataFrame | None = None  # where it was calibrated, if it was

    def cost(self, at: Any) -> xr.DataArray:
        return self._evaluate(at, "cost", lambda local, _: local.cost)

    def demands(self, at: Any) -> xr.DataArray:
        """The gradient of cost in prices."""
        return self._evaluate(at, "demand", lambda local, _: local.demands, input=self.form.inputs)

    def shares(self, at: Any) -> xr.DataArray:
        return self._evaluate(at, "share", lambda local, _: local.shares, input=self.form.inputs)

    def hessian(self, at: Any) -> xr.DataArray:
        """Second derivatives of cost in prices."""
        labels = self.form.inputs
        return self._evaluate(
            at, "hessian", lambda local, _: local.hessian, input=labels, price=labels
        )

    def elasticities(
        self, at: Any, kind: str = "price", *, quantities: Sequence[str] | None = None
    ) -> xr.DataArray:
        """How each ``input`` responds to each ``price``, at fixed output.

        ``kind`` is ``"price"`` (``e_ij = d log x_i / d log p_j``), ``"allen"`` (``e_ij / s_j``),
        ``"morishima"`` (``e_ij - e_jj``) or ``"shadow"`` (the share-weighted mean of the two
        Morishima elasticities). They divide by fitted demands, unless ``quantities`` names
        columns of observed ones.
        """
        frame, labels = as_frame(at, "the points"), self.form.inputs
        spending = None
        if quantities is not None:
            if len(quantities) != len(labels):
                raise ValueError(f"Give one column of quantities for each of {labels}.")
            observed = read_columns(frame, quantities, quantities, "the points")
            spending = observed * self.form.read(frame, "the points")[:, : len(labels)]
        tiny = np.zeros((len(frame), len(labels)))

        def compute(local: Local, block: slice) -> Array:
            shares = local.shares if spending is None else spending[block] / local.cost[..., None]
            tiny[block] += (shares < TINY_SHARE).sum(axis=0)
            return local.elasticities(kind, shares)

        result = self._evaluate(frame, f"{kind}_elasticity", compute, input=labels, price=labels)
        flagged: Any = tiny > 0.25 * self.coefficients.size / self.form.n_coefficients
        if flagged.any():
            warnings.warn(
                f"The share of {[labels[j] for j in np.flatnonzero(flagged.any(axis=0))]} is under "
                f"{TINY_SHARE:.1%} in {name_rows(frame.index, flagged.any(axis=1))}. Elasticities "
                "divide by it, so they are unreliable there.",
                DataWarning,
                stacklevel=2,
            )
        return result.assign_attrs(shares="fitted" if spending is None else "observed")

    def returns_to_scale(self, at: Any) -> xr.DataArray:
        """One over the elasticity of cost to all outputs: above 1 means economies of scale."""
        if not self.form.outputs:
            raise ValueError("Returns to scale need a form with an output. Give it output=.")
        return self._evaluate(
            at, "returns_to_scale", lambda local, _: 1 / local.cost_elasticities.sum(axis=-1)
        )

    def technical_bias(self, at: Any) -> xr.DataArray:
        """The change in each share per unit of the trend: negative if change saves that input."""
        self._require_trend()
        return self._evaluate(
            at, "technical_bias", lambda local, _: local.share_trends, input=self.form.inputs
        )

    def scenario(
        self, at: Any, factors: Mapping[str, float], *, interval: float = 0.9
    ) -> pd.DataFrame:
        """The percentage change in each demand and in cost when columns are multiplied.

        ``{"pE": 1.1}`` makes energy 10% dearer; an input's label serves for its price. For draws,
        the table has their mean and equal-tailed interval. Warns about points outside the region.
        """
        if not 0 < interval < 1:
            raise ValueError(f"interval is a probability such as 0.9, not {interval}.")
        frame, form = as_frame(at, "the points"), self.form
        columns = dict(zip(form.inputs, form.input_columns, strict=True)) | {
            v: v for v in form.variables
        }
        require_columns(columns, list(factors), "the form")
        before = pd.DataFrame(form.read(frame, "the points"), frame.index, form.variables)
        after = before.copy()
        for name, factor in factors.items():
            after[columns[name]] *= factor
        z = form.read(after, "the scenario")
        if self.region is not None:
            self.region.warn_outside(form, before, "the starting points")
            self.region.warn_outside(form, after, "the scenario")
        betas = self.coefficients.to_numpy().reshape(-1, form.n_coefficients)
        tables = []
        for block in with_progress(chunks(len(z), len(betas) * len(form.inputs)), "scenario"):
            old, new = (
                Local(Site(form, points[block]), betas) for points in (before.to_numpy(), z)
            )
            change = 100 * (np.dstack([new.demands / old.demands, new.cost / old.cost]) - 1)
            bounds = np.quantile(change, [0.5 - interval / 2, 0.5 + interval / 2], axis=0)
            tables.append(np.stack([change.mean(axis=0), *bounds], axis=-1).reshape(-1, 3))
        rows = pd.MultiIndex.from_product(
            [frame.index.to_flat_index(), [*form.inputs, "cost"]], names=["point", "quantity"]
        )
        return pd.DataFrame(np.vstack(tables), rows, ["percent_change", "lower", "upper"])

    def domains(
        self, at: Any = None, *, tolerance: float = 0.25, points: int | None = None
    ) -> xr.Dataset:
        """The fractions of the price simplex that are regular, or near the benchmark ``at``.

        Gives ``monotonic``, ``concave``, ``outer`` (both) and ``inner``, where each ``norm`` of
        the change in elasticities is within ``tolerance`` (Perroni and Rutherford 1998). Prices
        are relative to those of ``at``, one row, which also fixes the other variables.
        """
        from pymc_regularity.economics.cost.calibration.domains import domains

        return domains(self, at, tolerance, points)

    def to_nested_ces(self, at: Any = None) -> Technology:
        """The globally regular nested CES with this cost, shares and elasticities at one row."""
        from pymc_regularity.economics.cost.calibration.matching import to_nested_ces

        return to_nested_ces(self, at)

    def to_frame(self) -> pd.DataFrame:
        """The coefficients as a long table; for a nested CES, by parameter, nest and input."""
        from pymc_regularity.economics.cost.calibration.matching import parameter_table

        return parameter_table(self)


class ProductionTechnology(BoundForm):
    """A production function with coefficients. Make one with ``form.bind``."""

    def output(self, at: Any) -> xr.DataArray:
        return self._evaluate(at, "output", lambda local, _: local.cost)

    def output_elasticities(self, at: Any) -> xr.DataArray:
        return self._evaluate(
            at, "output_elasticity", lambda local, _: local.shares, input=self.form.inputs
        )

    def returns_to_scale(self, at: Any) -> xr.DataArray:
        """The sum of the output elasticities."""
        return self._evaluate(at, "returns_to_scale", lambda local, _: local.shares.sum(axis=-1))
