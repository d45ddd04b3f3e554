"""What a composed-error frontier says of each row, from draws or from around its maximum."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from pymc_regularity.base.arrays import chunks
from pymc_regularity.base.columns import name_rows
from pymc_regularity.base.progress import with_progress
from pymc_regularity.base.result_table import NOTE, ResultTable
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.technology import tails_of
from pymc_regularity.estimation.frontiers.around_maximum import DRAWS, AroundMaximum
from pymc_regularity.estimation.frontiers.composed_errors import ComposedErrors, Rows
from pymc_regularity.estimation.frontiers.inefficiency import CutNormal, given_errors

MOST_RANKED_VALUES = 20_000_000  # draws times rows; past that the draws are thinned
LOOSEST_SPREAD = 1.0  # the standard error of its log, past which a row gets no interval
FAR_BELOW = -1e3  # a shape under which a cut normal's mean cancels, and its series is exact
SCORE_COLUMNS = ["efficiency", "lower", "upper"]
RANK_COLUMNS = ["rank", "lower", "upper", "probability_best"]
OVERALL, TRANSIENT_PART, PERSISTENT_PART = PARTS = ("overall", "transient", "persistent")

Given = Callable[[Array], CutNormal]  # from parameters by draw, to some rows' law given the errors
Laws = Callable[[Given], CutNormal]  # from that, to draws of the law


def _linear_laws(around: AroundMaximum, normals: Array, given: Given) -> CutNormal:
    """Its shape and the log of its spread are taken as linear, so that every draw is a law."""

    def shape_and_log_spread(vectors: Array) -> Array:
        law = given(vectors)
        return np.stack([law.shape, np.log(law.spread)], axis=1)

    shape, log_spread = around.draws(shape_and_log_spread, normals).swapaxes(0, 1)
    return CutNormal(shape, np.exp(log_spread))


def ranks_table(efficiencies: Array, labels: pd.Index, interval: float) -> pd.DataFrame:
    """From each unit's efficiency by draw."""
    ranks = 1 + (-efficiencies).argsort(axis=0).argsort(axis=0)
    bounds = np.quantile(ranks, tails_of(interval), axis=1, method="inverted_cdf")
    values = [ranks.mean(axis=1), *bounds, (ranks == 1).mean(axis=1)]
    return ResultTable(dict(zip(RANK_COLUMNS, values, strict=True)), labels)


def without_intervals(table: pd.DataFrame, loose: Array, kept: list[str]) -> pd.DataFrame:
    """The table, with only the ``kept`` columns left in the ``loose`` rows, and the reason."""
    if loose.any():
        for name in table.columns.drop(kept):
            table[name] = np.where(loose, np.nan, table[name])
        table.attrs["uncertainty"] = table.attrs[NOTE] = (
            f"There are no intervals in {name_rows(table.index, loose)}, as the data hardly fix "
            "the scale of inefficiency or of noise there. Fit with draws for intervals."
        )
    return table


class Scorer:
    """Scores some rows. ``vectors`` are draws of the parameters, as the kernel takes them."""

    def __init__(self, errors: ComposedErrors, rows: Rows, matrix: Array, response: Array) -> None:
        self.errors = errors
        self.rows = rows
        self.matrix = matrix
        self.response = response

    def _given(self, chosen: Array | slice) -> Given:
        rows = self.rows.subset(chosen)
        sample, order = self.errors.sample_of(rows, self.matrix[chosen], self.response[chosen])
        return partial(given_errors, sample, order)

    def _blocks(
        self, laws: Laws, draws: int, rng: np.random.Generator
    ) -> Iterator[tuple[Array, CutNormal, Array]]:
        """Whole entities at a time: their rows, the law of inefficiency, and efficiency drawn."""
        groups = self.rows.groups
        count = groups.max() + 1
        for part in with_progress(chunks(count, draws * len(groups) // count), "Efficiency"):
            chosen = np.flatnonzero((groups >= part.start) & (groups < part.stop))
            law = laws(self._given(chosen))
            tails = 1 - rng.random((draws, part.stop - part.start))
            yield chosen, law, np.exp(-law.quantile(tails[:, groups[chosen] - part.start]))

    def means(self, vectors: Array) -> Array:
        """Each row's mean of ``exp(-u)`` given the errors, averaged over a few ``vectors``."""
        return self._given(slice(None))(vectors).efficiency().mean(axis=0)

    def mean_inefficiency(self, vectors: Array) -> Array:
        """The mean of ``u`` given the errors: draw, row.

        Far below zero, a shape ``a`` has the unit mean ``-1 / a + 2 / a ** 3``.
        """
        shape, spread = self._given(slice(None))(vectors)
        near = CutNormal(np.maximum(shape, FAR_BELOW), spread).unit_moments()[0]
        inverse = 1 / np.minimum(shape, FAR_BELOW)
        return spread * np.where(shape < FAR_BELOW, 2 * inverse**3 - inverse, near)

    def drawn_inefficiency(self, vectors: Array, rng: np.random.Generator) -> Array:
        """One draw of ``u`` given the errors for each vector, joint over the rows: draw, row."""
        groups = self.rows.groups
        tails = 1 - rng.random((len(vectors), groups.max() + 1))
        return self._given(slice(None))(vectors).quantile(tails[:, groups])

    def scores(
        self, vectors: Array, index: pd.Index, interval: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        """Each row's posterior mean of ``exp(-u)``, and its equal-tailed interval."""
        tails = tails_of(interval)
        values = np.empty((len(index), 3))
        for chosen, law, draws in self._blocks(lambda given: given(vectors), len(vectors), rng):
            values[chosen] = np.column_stack(
                [law.efficiency().mean(axis=0), *np.quantile(draws, tails, axis=0)]
            )
        return ResultTable(values, index, SCORE_COLUMNS)

    def _loose_rows(self, around: AroundMaximum) -> Array:
        """Those whose own scale the data hardly fix, as in a group with next to no inefficiency."""
        if around.cause:
            return np.zeros(len(self.response), dtype=bool)
        given = self._given(slice(None))
        return around.standard_errors(lambda x: np.log(given(x).spread)) > LOOSEST_SPREAD

    def scores_around(
        self, around: AroundMaximum, index: pd.Index, interval: float, rng: np.random.Generator
    ) -> pd.DataFrame:
        """The scores at the maximum, in intervals that allow for its error."""
        tails = tails_of(interval)
        values = np.full((len(index), 3), np.nan)
        values[:, 0] = self.means(around.point[None])
        if not around.cause:
            laws = partial(_linear_laws, around, around.normals(DRAWS, rng))
            for chosen, _, draws in self._blocks(laws, DRAWS, rng):
                values[chosen, 1:] = np.quantile(draws, tails, axis=0).T
        table = ResultTable(values, index, SCORE_COLUMNS)
        return without_intervals(around.noted(table), self._loose_rows(around), SCORE_COLUMNS[:1])

    def _by_unit(self, laws: Laws, vectors: Array, units: Array, rng: np.random.Generator) -> Array:
        """The mean efficiency of each unit's rows: unit, draw."""
        sizes = np.bincount(units)
        totals = np.zeros((len(sizes), len(vectors)))
        for chosen, _, draws in self._blocks(laws, len(vectors), rng):
            # Where a group has one inefficiency, its periods must not decide its rank.
            loadings = self.errors.loadings(vectors, self.rows.lags[chosen])
            np.add.at(totals, units[chosen], (draws ** (1 / loadings)).T)
        return totals / sizes[:, None]

    def ranks(
        self,
        vectors: Array,
        units: Array,
        labels: pd.Index,
        interval: float,
        rng: np.random.Generator,
    ) -> pd.DataFrame:
        """Of the rows' units, by their mean efficiency in each draw; 1 is best."""
        tails_of(interval)
        vectors = vectors[:: 1 + len(vectors) * len(labels) // MOST_RANKED_VALUES]
        efficiencies = self._by_unit(lambda given: given(vectors), vectors, units, rng)
        return ranks_table(efficiencies, labels, interval)

    def ranks_around(
        self,
        around: AroundMaximum,
        units: Array,
        labels: pd.Index,
        interval: float,
        rng: np.random.Generator,
    ) -> pd.DataFrame:
        """The mean ranks at the maximum, where units may tie. The rest allows for its error."""
        tails_of(interval)
        count = DRAWS // (1 + DRAWS * len(labels) // MOST_RANKED_VALUES)
        table: pd.DataFrame = ResultTable(np.nan, labels, RANK_COLUMNS)
        if not around.cause:
            normals = around.normals(count, rng)
            vectors = around.point + normals @ around.scale.T
            laws = partial(_linear_laws, around, normals)
            table = ranks_table(self._by_unit(laws, vectors, units, rng), labels, interval)
        fixed = np.tile(around.point, (count, 1))
        efficiencies = self._by_unit(lambda given: given(fixed[:1]), fixed, units, rng)
        table["rank"] = rankdata(-efficiencies, axis=0).mean(axis=1)
        loose = np.bincount(units, self._loose_rows(around)) > 0
        return without_intervals(around.noted(table), loose, RANK_COLUMNS[:1])
