"""What a composed-error frontier says of each row, from draws of its parameters."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.result_table import ResultTable
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.technology import tails_of
from pymc_regularity.estimation.frontiers.composed_errors import ComposedErrors, Rows
from pymc_regularity.estimation.frontiers.inefficiency import CutNormal, ErrorLaw, given_errors
from pymc_regularity.estimation.tables import draws_table

MOST_RANKED_VALUES = 20_000_000  # draws times rows; past that the draws are thinned


def subset(rows: Rows, chosen: Array | slice) -> Rows:
    groups = np.unique(rows.groups[chosen], return_inverse=True)[1]
    return Rows(groups, rows.lags[chosen], {role: t[chosen] for role, t in rows.terms.items()})


class Scorer:
    def __init__(self, errors: ComposedErrors, rows: Rows, matrix: Array, response: Array) -> None:
        self.errors = errors
        self.rows = rows
        self.matrix = matrix
        self.response = response

    def _blocks(
        self, parameter_draws: Array, rng: np.random.Generator
    ) -> Iterator[tuple[Array, CutNormal, Array]]:
        """Whole entities at a time: their rows, the law of inefficiency, and efficiency drawn."""
        groups = self.rows.groups
        count = groups.max() + 1
        for part in with_progress(
            chunks(count, len(parameter_draws) * len(groups) // count), "Efficiency"
        ):
            chosen = np.flatnonzero((groups >= part.start) & (groups < part.stop))
            rows = subset(self.rows, chosen)
            sample, order = self.errors.sample_of(rows, self.matrix[chosen], self.response[chosen])
            law = given_errors(sample, order, parameter_draws)
            tails = 1 - rng.random((len(parameter_draws), part.stop - part.start))
            yield chosen, law, np.exp(-law.quantile(tails[:, rows.groups]))

    def scores(
        self, parameter_draws: Array, index: pd.Index, interval: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        tails = tails_of(interval)
        values = np.empty((len(index), 3))
        for chosen, law, draws in self._blocks(parameter_draws, rng):
            values[chosen] = np.column_stack(
                [law.efficiency().mean(axis=0), *np.quantile(draws, tails, axis=0)]
            )
        return ResultTable(values, index, ["efficiency", "lower", "upper"])

    def ranks(
        self,
        parameter_draws: Array,
        units: Array,
        labels: pd.Index,
        interval: float,
        rng: np.random.Generator,
    ) -> pd.DataFrame:
        """Of the rows' units, by their mean efficiency in each draw; 1 is best."""
        tails = tails_of(interval)
        parameter_draws = parameter_draws[
            :: 1 + len(parameter_draws) * len(labels) // MOST_RANKED_VALUES
        ]
        totals = np.zeros((len(labels), len(parameter_draws)))
        for chosen, _, draws in self._blocks(parameter_draws, rng):
            # Where a group has one inefficiency, its periods must not decide its rank.
            loadings = np.exp(parameter_draws[:, -1:] * self.rows.lags[chosen])
            np.add.at(totals, units[chosen], (draws ** (1 / loadings)).T)
        ranks = 1 + (-totals / np.bincount(units)[:, None]).argsort(axis=0).argsort(axis=0)
        low, high = np.quantile(ranks, tails, axis=1, method="inverted_cdf")
        columns = {"rank": ranks.mean(axis=1), "lower": low, "upper": high}
        return ResultTable(columns | {"probability_best": (ranks == 1).mean(axis=1)}, labels)


def average_marginal_effects(
    errors: ComposedErrors, rows: Rows, parameter_draws: Array, interval: float
) -> pd.DataFrame:
    totals: dict[str, Array] = {}
    for part in chunks(len(rows.groups), len(parameter_draws)):
        for name, effects in (
            ErrorLaw(errors, subset(rows, part), parameter_draws).marginal_effects().items()
        ):
            totals[name] = totals.get(name, 0.0) + effects.sum(axis=1) / len(rows.groups)
    if not totals:
        raise ValueError(
            "This fit has no determinants of inefficiency. Give inefficiency_mean= or "
            "inefficiency_scale=."
        )
    return draws_table(
        np.transpose(list(totals.values())), pd.Index(list(totals), name="term"), interval
    )
