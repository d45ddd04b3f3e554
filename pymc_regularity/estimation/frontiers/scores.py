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


class Scorer:
    """Scores some rows. ``vectors`` are draws of the parameters, as the kernel takes them."""

    def __init__(self, errors: ComposedErrors, rows: Rows, matrix: Array, response: Array) -> None:
        self.errors = errors
        self.rows = rows
        self.matrix = matrix
        self.response = response

    def _blocks(
        self, vectors: Array, rng: np.random.Generator
    ) -> Iterator[tuple[Array, CutNormal, Array]]:
        """Whole entities at a time: their rows, the law of inefficiency, and efficiency drawn."""
        groups = self.rows.groups
        count = groups.max() + 1
        for part in with_progress(chunks(count, len(vectors) * len(groups) // count), "Efficiency"):
            chosen = np.flatnonzero((groups >= part.start) & (groups < part.stop))
            rows = self.rows.subset(chosen)
            sample, order = self.errors.sample_of(rows, self.matrix[chosen], self.response[chosen])
            law = given_errors(sample, order, vectors)
            tails = 1 - rng.random((len(vectors), part.stop - part.start))
            yield chosen, law, np.exp(-law.quantile(tails[:, rows.groups]))

    def scores(
        self, vectors: Array, index: pd.Index, interval: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        """Each row's posterior mean of ``exp(-u)``, and its equal-tailed interval."""
        tails = tails_of(interval)
        values = np.empty((len(index), 3))
        for chosen, law, draws in self._blocks(vectors, rng):
            values[chosen] = np.column_stack(
                [law.efficiency().mean(axis=0), *np.quantile(draws, tails, axis=0)]
            )
        return ResultTable(values, index, ["efficiency", "lower", "upper"])

    def ranks(
        self,
        vectors: Array,
        units: Array,
        labels: pd.Index,
        interval: float,
        rng: np.random.Generator,
    ) -> pd.DataFrame:
        """Of the rows' units, by their mean efficiency in each draw; 1 is best."""
        tails = tails_of(interval)
        vectors = vectors[:: 1 + len(vectors) * len(labels) // MOST_RANKED_VALUES]
        totals = np.zeros((len(labels), len(vectors)))
        for chosen, _, draws in self._blocks(vectors, rng):
            # Where a group has one inefficiency, its periods must not decide its rank.
            loadings = self.errors.loadings(vectors, self.rows.lags[chosen])
            np.add.at(totals, units[chosen], (draws ** (1 / loadings)).T)
        ranks = 1 + (-totals / np.bincount(units)[:, None]).argsort(axis=0).argsort(axis=0)
        low, high = np.quantile(ranks, tails, axis=1, method="inverted_cdf")
        columns = {"rank": ranks.mean(axis=1), "lower": low, "upper": high}
        return ResultTable(columns | {"probability_best": (ranks == 1).mean(axis=1)}, labels)


def average_marginal_effects(
    errors: ComposedErrors, rows: Rows, vectors: Array, interval: float
) -> pd.DataFrame:
    """A row for each term: the slope of mean inefficiency in it, averaged over the rows."""
    totals: dict[str, Array] = {}
    for part in chunks(len(rows.groups), len(vectors)):
        for name, effects in (
            ErrorLaw(errors, rows.subset(part), vectors).marginal_effects().items()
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
