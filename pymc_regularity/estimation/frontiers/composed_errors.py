"""Noise plus inefficiency: the data as the likelihood takes them."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_regularity.base.columns import missing_column, name_rows
from pymc_regularity.base.errors import DataError, DataWarning, warn
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.design import Design
from pymc_regularity.estimation.frontiers.determinants import Determinants
from pymc_regularity.estimation.frontiers.options import (
    DECAY,
    ETA,
    EXPONENTIAL,
    INDEPENDENT,
    MEAN,
    NOISE,
    ROLES,
    SCALE,
    TRUNCATED,
    ErrorOptions,
)
from pymc_regularity.estimation.ids import has_column_or_level
from pymc_regularity.estimation.layout import NEW_ROWS, Layout
from pymc_regularity.numerics.likelihoods.composed import Sample


class Rows(NamedTuple):
    """Rows to evaluate the error law on, in the user's order."""

    groups: Array  # from 0 up; the rows of one group share an inefficiency
    lags: Array  # periods before the fitted panel's last
    terms: dict[str, Array]  # by role

    def subset(self, chosen: Array | slice) -> Rows:
        """Some of the rows, with their groups numbered afresh."""
        groups = np.unique(self.groups[chosen], return_inverse=True)[1]
        return Rows(groups, self.lags[chosen], {role: t[chosen] for role, t in self.terms.items()})


class ComposedErrors:
    """Which rows share an inefficiency, and the terms that its law and the noise depend on."""

    def __init__(
        self,
        options: ErrorOptions,
        sign: float,
        design: Design,
        frame: pd.DataFrame,
        layout: Layout,
    ) -> None:
        self.options = options
        self.sign = sign
        self.design = design
        self.layout = layout
        roles = ROLES if options.errors == TRUNCATED else (SCALE, NOISE)
        self.determinants = {r: Determinants(r, options.formulas.get(r), frame) for r in roles}
        self.determinants[SCALE].require_intercept()
        self.determinants[NOISE].require_intercept()
        self.in_panel = options.inefficiency != INDEPENDENT
        self.decays = options.inefficiency == DECAY
        terms = {role: each.matrix for role, each in self.determinants.items()}
        lags = layout.times.max() - layout.times if self.decays else np.zeros(layout.rows)
        self.rows = Rows(np.arange(layout.rows), lags, {MEAN: np.zeros((layout.rows, 0))} | terms)
        if self.in_panel:
            self.rows = self._by_entity(self.rows, layout)
        if self.in_panel and not 1 < layout.entities < layout.rows:
            raise DataError(
                f"inefficiency={options.inefficiency!r} needs several values of "
                f"{options.entity!r}, and some with more than one row. Check entity=, or leave out "
                "inefficiency=."
            )

    def _by_entity(self, rows: Rows, layout: Layout) -> Rows:
        for role in (MEAN, SCALE):
            if layout.varies_within(rows.terms[role]):
                raise DataError(
                    f"With inefficiency={self.options.inefficiency!r} an entity has one "
                    f"inefficiency, so the terms of {role}= may not change within it. Use each "
                    "entity's mean, or inefficiency='independent'."
                )
        return rows._replace(groups=layout.codes)

    def rows_of(self, frame: pd.DataFrame) -> Rows:
        """Other rows whose errors are not seen. Each stands alone, so scenarios may repeat one."""
        lags = np.zeros(len(frame))
        if self.decays:
            lags = self.layout.times.max() - self.layout.times_of(frame, NEW_ROWS)
        terms = {role: each.at(frame, NEW_ROWS) for role, each in self.determinants.items()}
        return Rows(np.arange(len(frame)), lags, {MEAN: np.zeros((len(frame), 0))} | terms)

    def scored_rows_of(self, frame: pd.DataFrame) -> Rows:
        """Other rows whose errors are seen. In a panel, an entity's rows inform each other."""
        rows, entity, time = self.rows_of(frame), self.layout.entity, self.layout.time
        if entity is None or not self.in_panel:
            return rows
        if not has_column_or_level(frame, entity):
            if len(frame) > 1:
                alone = "So each row is scored as an entity of its own."
                warn(f"{missing_column(frame, entity, NEW_ROWS)} {alone}", DataWarning)
            return rows
        rows = self._by_entity(rows, Layout(frame, entity))
        if time is not None and has_column_or_level(frame, time):
            times = rows.lags if self.decays else frame.reset_index(drop=time in frame)[time]
            self.report_repeats(frame.index, rows.groups, np.asarray(times))
        return rows

    def report_repeats(self, index: pd.Index, groups: Array, times: Array) -> None:
        """Of an entity and a time, among rows to score."""
        repeated = pd.MultiIndex.from_arrays([groups, times]).duplicated(keep=False)
        if not repeated.any():
            return
        message = (
            f"The same {self.layout.entity!r} and {self.layout.time!r} is repeated in "
            f"{name_rows(index, repeated)} of {NEW_ROWS}. An entity's rows are scored together, "
            "so each repeat counts as more evidence. Give each scenario an id of its own."
        )
        if self.decays:
            raise DataError(message)
        warn(message, DataWarning)

    @property
    def law_names(self) -> list[str]:
        """The names of the parameters that follow the coefficients."""
        names = [
            f"{role}[{name}]" for role, each in self.determinants.items() for name in each.names
        ]
        return names + ([ETA] if self.decays else [])

    def part(self, role: str) -> slice:
        """Where a role's coefficients lie among the parameters."""
        sizes = [self.rows.terms[each].shape[1] for each in ROLES]
        start = len(self.design.names) + sum(sizes[: ROLES.index(role)])
        return slice(start, start + sizes[ROLES.index(role)])

    def loadings(self, vectors: Array, lags: Array) -> Array:
        """``h = exp(eta * lag)``, by draw and row: each row's share in its group's inefficiency."""
        eta = vectors[:, -1:] if self.decays else np.zeros((len(vectors), 1))
        return np.exp(eta * lags)

    def sample_of(self, rows: Rows, matrix: Array, response: Array) -> tuple[Sample, Array]:
        """A regression on these rows as the kernel takes it, and the order that it puts them in."""
        order = np.lexsort((rows.lags, rows.groups))
        starts = np.flatnonzero(np.diff(rows.groups[order], prepend=-1, append=-1))
        lags, periods = np.unique(rows.lags[order], return_inverse=True)
        firsts = order[starts[:-1]]
        sample = Sample(
            np.ascontiguousarray(self.sign * matrix[order].T),
            self.sign * response[order],
            starts,
            periods,
            lags if self.decays else lags[:0],
            np.ascontiguousarray(rows.terms[MEAN][firsts]),
            np.ascontiguousarray(rows.terms[SCALE][firsts]),
            np.ascontiguousarray(rows.terms[NOISE][order]),
            self.options.errors == EXPONENTIAL,
        )
        return sample, order

    @cached_property
    def sample(self) -> Sample:
        """The fit's own data, as the kernel takes them."""
        design = self.design
        sample, order = self.sample_of(self.rows, design.matrix, design.observed - design.offset)
        if not self.layout.is_weighted:
            return sample
        return sample._replace(weights=self.layout.weights[order[sample.starts[:-1]]])
