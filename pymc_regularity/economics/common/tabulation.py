"""A measure at a frame's rows or groups of them, for many draws, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Protocol

import numpy as np
import pandas as pd

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.columns import name_rows
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.result_table import ResultTable, add_note
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.jet import Jet, Site
from pymc_regularity.economics.common.doubts import (
    OFTEN_TINY,
    TINY,
    WITHIN_INTERVAL,
    Flagged,
    few_draws,
    how_often,
    often_under,
)
from pymc_regularity.economics.common.form import Form
from pymc_regularity.economics.common.groups import Groups
from pymc_regularity.economics.common.measures import Measure, Total

POINTS = "the points"
POINTS_PER_BLOCK = 2_000
NO_SIZES = (
    "Shares alone do not tell the rows' sizes, so each row's response is weighted by its share."
)


class Effects(Protocol):
    """Draws of what a measure needs beside the coefficients: entities' effects, or errors' laws."""

    def of_draws(self, draws: slice) -> Effects:
        """Those of some of the draws."""

    def added_to(self, jets: Sequence[Jet], rows: Array, draws: slice) -> list[Jet]:
        """The jets to measure, from those of the coefficients alone."""


Values = Callable[[Array, Effects | None], Array]  # from draws of both, to values: draw, value


class Tabulation:
    """A measure on *units*: the rows of a frame, or ``groups`` of them.

    ``frames`` is that frame alone, or for a change the rows before and after it.
    """

    def __init__(
        self,
        form: Form[object],
        measure: Measure,
        frames: Sequence[pd.DataFrame],
        groups: Groups | None = None,
    ) -> None:
        self._form = form
        self._measure = measure
        self._points = [form.read(frame, POINTS) for frame in frames]
        self._rows = frames[0].index
        self._groups = groups
        self._units = len(self._rows if groups is None else groups.labels)

    def _index(self, name_one_point: bool) -> pd.Index:
        levels: list[tuple[object, pd.Index]] = []
        if self._groups is not None:
            levels = [(name, pd.Index(key)) for name, key in self._groups.labels.items()]
        elif name_one_point or self._units > 1:
            levels = [("point", self._rows.to_flat_index())]
        axes = self._measure.axes
        unit, *entries = np.indices([self._units, *map(len, axes.values())]).reshape(
            1 + len(axes), -1
        )
        arrays = [values[unit] for _, values in levels]
        arrays += [pd.Index(axis)[at] for axis, at in zip(axes.values(), entries, strict=True)]
        names = [*(name for name, _ in levels), *axes]
        if len(names) == 1:
            return arrays[0].rename(names[0])
        return pd.MultiIndex.from_arrays(arrays, names=names)

    def _total(self, rows: Array) -> tuple[Total, Array]:
        """What adds up some rows that are in the units' order, and the unit of each sum."""
        if (groups := self._groups) is None:
            return Total(), rows
        units, starts = np.unique(groups.codes[rows], return_index=True)
        costs = None if groups.costs is None else groups.costs[rows]
        return Total(groups.weights[rows], starts.tolist(), costs), units

    def _values(
        self,
        measure: Measure,
        units: slice,
        betas: Array,
        effects: Effects | None,
        frames: slice,
    ) -> Array:
        """By draw, unit and the measure's axes; from the jets of the chosen ``frames``."""
        groups = self._groups
        rows = np.arange(units.start, units.stop) if groups is None else groups.rows_of(units)
        blocks = np.split(rows, range(POINTS_PER_BLOCK, len(rows), POINTS_PER_BLOCK))
        draws = chunks(len(betas), len(blocks[0]) * len(self._form.variables) ** 2)
        work = [(block, part) for block in blocks for part in draws]
        count = units.stop - units.start
        sums: list[Array] = []
        with np.errstate(divide="ignore", invalid="ignore"):  # the warnings name those rows
            # With several blocks of units, the bar is that of ``table``.
            for block, part in with_progress(work, measure.name) if count == self._units else work:
                if part.start == 0:
                    sites = [Site(self._form, z[block]) for z in self._points]
                    total, reached = self._total(block)
                jets = [Jet(site, betas[part]) for site in sites]
                if effects is not None:
                    jets = effects.added_to(jets, block, part)
                terms = measure.sums(total, *jets[frames])
                sums = sums or [np.zeros((len(betas), count, *term.shape[2:])) for term in terms]
                place = slice(reached[0] - units.start, reached[-1] - units.start + 1)
                for running, term in zip(sums, terms, strict=True):
                    running[part, place] += term
            return measure.value(*sums)

    def _blocks(self, measure: Measure, draws: int) -> list[slice]:
        return chunks(self._units, draws * prod(map(len, measure.axes.values())))

    def _flat_values(self, measure: Measure, units: slice, frames: slice = slice(None)) -> Values:
        def values(betas: Array, effects: Effects | None) -> Array:
            return self._values(measure, units, betas, effects, frames).reshape(len(betas), -1)

        return values

    @property
    def values(self) -> Values:
        """Of all the units at once, in the order of a table's rows."""
        return self._flat_values(self._measure, slice(0, self._units))

    def _warn(
        self, is_under: Callable[[float, Values, int], Array], draws: int, evidence: str
    ) -> None:
        """``is_under`` is given a floor, some values and their number, and gives a mask."""
        groups = self._groups
        evidence += ", unless it is missing there" if self._form.why_missing else ""
        describe = partial(name_rows, self._rows) if groups is None else groups.describe

        def flagged(measure: Measure, floor: float, frame: slice) -> Flagged:
            [labels] = measure.axes.values()
            masks = []
            for units in self._blocks(measure, draws):
                count = (units.stop - units.start) * len(labels)
                masks.append(is_under(floor, self._flat_values(measure, units, frame), count))
            return Flagged(np.hstack(masks).reshape(-1, len(labels)), labels, describe, evidence)

        if (divisor := self._measure.divisor) is not None:
            flagged(divisor, TINY, slice(0, 1)).warn_of_tiny(divisor.name)
        if (outcome := self._measure.outcome) is not None:
            flagged(outcome, 0.0, slice(1, 2)).warn_of_negative()

    def warn_of_draws(self, betas: Array, effects: Effects | None = None) -> None:
        """Of the units at which these draws divide by nearly nothing, or end below zero."""
        few = few_draws(len(betas))
        betas, effects = betas[few], None if effects is None else effects.of_draws(few)

        def is_under(floor: float, values: Values, _: int) -> Array:
            return often_under(floor, values(betas, effects))

        self._warn(is_under, len(betas), how_often(len(betas)))

    def warn_of_intervals(
        self, statistics: Callable[[float, Values, pd.Index], pd.DataFrame], draws: int
    ) -> None:
        """The same for an estimate, from ``statistics`` for an interval of a given probability."""

        def is_under(floor: float, values: Values, count: int) -> Array:
            table = statistics(1 - 2 * OFTEN_TINY, values, pd.RangeIndex(count))
            return ~(table["lower"].fillna(table["mean"]).to_numpy() >= floor)

        self._warn(is_under, draws, WITHIN_INTERVAL)

    def table(
        self,
        statistics: Callable[[Values, pd.Index], pd.DataFrame],
        draws: int,
        name_one_point: bool = True,
    ) -> pd.DataFrame:
        """The ``statistics`` of the values, for as many units at once as ``draws`` draws allow.

        The index has the level ``point``, or those of the groups, and then the measure's axes.
        """
        index = self._index(name_one_point)
        each = len(index) // self._units
        parts = [
            statistics(
                self._flat_values(self._measure, units),
                index[units.start * each : units.stop * each],
            )
            for units in with_progress(self._blocks(self._measure, draws), self._measure.name)
        ]
        table = ResultTable(np.vstack(parts), index, parts[0].columns)
        for part in parts:
            table.attrs |= part.attrs
        add_note(table, self._form.why_missing if table.iloc[:, 0].isna().any() else "")
        is_unsized = self._groups is not None and self._groups.costs is None
        if is_unsized and getattr(self._form, "shares_alone", False):
            add_note(table, NO_SIZES)
        return table
