"""What a form with coefficients shares across the kinds of function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_regularity.base.arrays import MAX_RESULT_VALUES, chunks, require_within
from pymc_regularity.base.columns import as_frame, name_rows, require_columns
from pymc_regularity.base.errors import DataWarning, warn
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.result_table import ResultTable
from pymc_regularity.base.types import Array, Table
from pymc_regularity.calculus.jet import Jet, Site
from pymc_regularity.economics.common.form import TREND, CoefficientValues, Form
from pymc_regularity.regularity.checking import check
from pymc_regularity.regularity.conditions.shaped import Conditions
from pymc_regularity.regularity.regions.regions import Region
from pymc_regularity.regularity.report import Report

POINTS_PER_BLOCK = 2_000
POINTS = "the points"
TINY = 1e-3  # a share or an elasticity that is too near zero to divide by
OFTEN_TINY = 0.05  # of the draws; an end of a 90% interval then rests on those
DRAWS_FOR_TINY = 400
Divisors = Callable[[Jet, slice], Array]  # at some rows of the points: draw, point, label


def tails_of(interval: float) -> list[float]:
    """The quantiles that end an equal-tailed interval."""
    if not 0 < interval < 1:
        raise ValueError(f"interval is a probability such as 0.9, not {interval}.")
    return [0.5 - interval / 2, 0.5 + interval / 2]


def _labelled_coefficients(form: Form[object], given: CoefficientValues) -> xr.DataArray:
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
    given = given.transpose(..., last).drop_vars([last], errors="ignore").astype(float)
    return given.rename({last: "coefficient"}).assign_coords(coefficient=names)


class BoundForm:
    """A form with coefficients: one estimate, or every draw.

    Methods take the points ``at``: a DataFrame, a row or a mapping. Their results have the
    coefficients' leading dimensions, such as chain and draw, and then ``point``.

    Parameters
    ----------
    form
        The functional form.
    coefficients
        One for each of ``form.coefficient_names``, along the last axis.
    region
        Where regularity was imposed, if it was.
    """

    def __init__(
        self, form: Form[object], coefficients: CoefficientValues, region: Region | None = None
    ) -> None:
        self.form = form
        self.region = region
        self.coefficients = _labelled_coefficients(form, coefficients)

    @property
    def _betas(self) -> Array:
        return self.coefficients.to_numpy().reshape(-1, self.form.n_coefficients)

    def _evaluate(
        self, at: Table, name: str, quantity: Callable[[Jet], Array], **axes: Sequence[str]
    ) -> xr.DataArray:
        return self._evaluate_rows(at, name, lambda jet, _: quantity(jet), axes)

    def _evaluate_rows(
        self,
        at: Table,
        name: str,
        quantity: Callable[[Jet, slice], Array],
        axes: Mapping[str, Sequence[str]],
    ) -> xr.DataArray:
        """A quantity at every draw and point, computed in chunks and labelled by ``axes``.

        ``quantity`` is given a jet, and the rows of ``at`` that the jet is at.
        """
        frame = as_frame(at, POINTS)
        z = self.form.read(frame, POINTS)
        betas = self._betas
        shape = (len(betas), len(z), *map(len, axes.values()))
        way_out = "Ask for fewer rows, thin the draws, or use a point estimate such as fit.mean()."
        require_within(np.prod(shape, dtype=float), MAX_RESULT_VALUES, "values", way_out)
        values = np.empty(shape)
        blocks = [slice(i, i + POINTS_PER_BLOCK) for i in range(0, len(z), POINTS_PER_BLOCK)]
        draws = chunks(len(betas), min(len(z), POINTS_PER_BLOCK) * len(self.form.variables) ** 2)
        site = None
        for block, part in with_progress([(b, d) for b in blocks for d in draws], name):
            site = Site(self.form, z[block]) if site is None or part.start == 0 else site
            values[part, block] = quantity(Jet(site, betas[part]), block)
        leading = self.coefficients.isel(coefficient=0, drop=True)
        points = frame.index.to_flat_index().to_numpy()
        return xr.DataArray(
            values.reshape(*leading.shape, *shape[1:]),
            dims=[*leading.dims, "point", *axes],
            coords=leading.coords,
            name=name,
        ).assign_coords({"point": points} | {axis: list(labels) for axis, labels in axes.items()})

    def _often_under(
        self, floor: float, at: Table, divisors: Divisors, labels: Sequence[str]
    ) -> tuple[list[str], str]:
        """The labels whose value is under ``floor`` in some rows; and those rows, in words."""
        frame = as_frame(at, POINTS)
        z = self.form.read(frame, POINTS)
        betas = self._betas[:: 1 + len(self._betas) // DRAWS_FOR_TINY]
        flagged = np.zeros((len(z), len(labels)), dtype=bool)
        for rows in chunks(len(z), len(betas) * len(self.form.variables)):
            with np.errstate(all="ignore"):
                values = divisors(Jet(Site(self.form, z[rows]), betas), rows)
            flagged[rows] = np.mean(~(values >= floor), axis=0) > OFTEN_TINY
        some = f", in over {OFTEN_TINY:.0%} of the draws" if len(betas) > 1 else ""
        where = name_rows(frame.index, flagged.max(axis=1))
        return list(compress(labels, flagged.max(axis=0))), where + some

    def _warn_of_tiny(
        self, at: Table, divisors: Divisors, labels: Sequence[str], subject: str = "share"
    ) -> None:
        """Of a result that divides by these, which should be positive."""
        tiny, where = self._often_under(TINY, at, divisors, labels)
        if tiny:
            warn(
                f"The {subject} of {tiny} is under {TINY:.1%} in {where}. These results divide by "
                "it, so they are unreliable there, and so is any average over the rows.",
                DataWarning,
            )

    def _warn_of_negative(self, after: Table, shares: Divisors, labels: Sequence[str]) -> None:
        """Of a change that ends at quantities that cannot be."""
        negative, where = self._often_under(0.0, after, shares, labels)
        if negative:
            warn(
                f"After the change, the share of {negative} is negative in {where}, so the results "
                "have no meaning there. Fit with a region that holds the points after the change.",
                DataWarning,
            )

    def _require_block(self, block: str, what: str, argument: str) -> None:
        if not self.form.block_positions[block]:
            raise ValueError(f"{what} Give it {argument}=.")

    def _trend_slope(self, at: Table, sign: float) -> xr.DataArray:
        self._require_block(TREND, "Technical change needs a form with a trend.", "trend")
        return self._evaluate(
            at, "technical_change", lambda jet: sign * jet.relative(jet.slopes(TREND))[..., 0]
        )

    def _before_and_after(
        self, at: Table, factors: Mapping[str, float]
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The points, and the same with some columns multiplied. Warns if they leave the region."""
        form = self.form
        frame = as_frame(at, POINTS)
        columns: dict[str, str] = {}
        for block in form.block_positions:
            columns |= form.labelled_columns(block)
        numeric = [name for name in form.table_columns() if name not in form.category_levels]
        columns = {label: c for label, c in columns.items() if c in numeric} | {
            c: c for c in numeric
        }
        require_columns(columns, list(factors), "the form")
        before = form.to_table(form.read(frame, POINTS), frame.index)
        after = before.copy()
        for name, factor in factors.items():
            after[columns[name]] *= factor
        form.read(after, "the scenario")
        if self.region is not None:
            self.region.warn_outside(form, before, "the starting points")
            self.region.warn_outside(form, after, "the scenario")
        return before, after

    def _change_table(
        self,
        points: tuple[pd.DataFrame, pd.DataFrame],
        change: Callable[[Jet, Jet], Array],
        names: Sequence[str],
        heading: str,
        interval: float,
    ) -> pd.DataFrame:
        """The mean and interval of ``change``, which gives draw, point, name."""
        tails = tails_of(interval)
        old, new = map(self.form.read, points)
        betas = self._betas
        tables = []
        for block in with_progress(chunks(len(old), len(betas) * len(names)), "scenario"):
            values = change(*(Jet(Site(self.form, z[block]), betas) for z in (old, new)))
            bounds = np.quantile(values, tails, axis=0)
            tables.append(np.stack([values.mean(axis=0), *bounds], axis=-1).reshape(-1, 3))
        index = pd.MultiIndex.from_product(
            [points[0].index.to_flat_index(), names], names=["point", "quantity"]
        )
        return ResultTable(np.vstack(tables), index, [heading, "lower", "upper"])

    def check(self, region: Region, conditions: Conditions = None) -> Report:
        """Prove each condition on the region, find where it fails, or check it at points.

        Parameters
        ----------
        region
            The values of the variables at which the conditions should hold.
        conditions
            Names, ``"all"``, or functions and ``Condition`` objects of your own. By default, the
            form's ``default_conditions``.

        Returns
        -------
        A ``Report`` with a verdict on each condition, over all the draws.
        """
        return check(self.form, self.coefficients, region, conditions)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.form!r}, {dict(self.coefficients.sizes)})"


class BoundSystem(BoundForm, ABC):
    """A bound form of a kind that ``fit`` can estimate, which has price elasticities."""

    default_kind = "price"

    @abstractmethod
    def elasticities(self, at: Table, kind: Any = "price") -> xr.DataArray:
        """How each ``input`` responds to each ``price``, at the points ``at``.

        Each subclass has its own choices for ``kind``, of which ``default_kind`` is one.
        """


def require_prices(technology: BoundForm) -> BoundSystem:
    """For what only a function of prices can say."""
    if not isinstance(technology, BoundSystem):
        raise ValueError(
            f"{technology.form.title} has no prices, so no price elasticities. Use its "
            "output_elasticities(at)."
        )
    return technology
