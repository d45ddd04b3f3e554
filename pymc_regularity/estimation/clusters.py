"""The groups of rows that are independent of each other, and whether there are enough."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.ids import read_ids, require_one_name

FEWEST_CLUSTERS = 5
# Under any of these, intervals were not found to cover as they say.
FEW_CLUSTERS = 10
FEW_PER_COEFFICIENT = 2 / 3
FEW_EFFECTIVE = 1.5
NAMED = 5  # coefficients in a message
WILD = "wild cluster bootstrap"
NO_LOO = (
    "with clustered or robust errors the posterior comes from the estimate's sandwich covariance, "
    "and no row or entity has a likelihood of its own"
)


@dataclass(frozen=True)
class Clusters:
    """``name`` is their column, or None if each row is its own cluster."""

    name: str | None
    codes: Array  # each row's, from 0 up
    columns: dict[str, pd.Series]  # as they are kept with a fit

    @staticmethod
    def read(frame: pd.DataFrame, name: str | None, coefficients: int) -> Clusters:
        """Refuses a very few, unless they outnumber the coefficients."""
        require_one_name(cluster=name)
        clusters = Clusters(None, np.arange(len(frame)), {})
        if name is not None:
            ids = read_ids(frame, name)
            clusters = Clusters(name, pd.factorize(np.asarray(ids), sort=True)[0], {name: ids})
        if clusters.count < (needed := min(FEWEST_CLUSTERS, coefficients + 1)):
            raise DataError(
                f"Too few clusters: there are {clusters.in_words()}, and this fit needs at least "
                f"{needed}. Cluster by smaller groups, or model the dependence."
            )
        return clusters

    @property
    def count(self) -> int:
        """How many there are."""
        return int(self.codes.max()) + 1

    def in_words(self) -> str:
        """Such as "40 values of 'state'"."""
        return f"{self.count:,} {'rows' if self.name is None else f'values of {self.name!r}'}"

    def describe(self) -> str:
        """For a summary's heading."""
        return "robust errors" if self.name is None else f"errors clustered by {self.in_words()}"

    def sums(self, values: Array) -> Array:
        """Over each cluster's rows: cluster, column."""
        return np.transpose([np.bincount(self.codes, column, self.count) for column in values.T])

    def cells(self, groups: Array) -> Array:
        """For each row, a code of its cluster and its group together."""
        return np.unique(groups * self.count + self.codes, return_inverse=True)[1]

    def contain(self, groups: Array) -> bool:
        """Whether each of the groups, coded from 0 up, lies within one cluster."""
        return bool(self.cells(groups).max() == groups.max())

    def doubts(self, effective: Array, names: Sequence[str]) -> list[str]:
        """Given the ``effective`` number of clusters behind each of the named coefficients."""
        if self.count < max(FEW_CLUSTERS, FEW_PER_COEFFICIENT * len(names)):
            return [
                f"There are only {self.in_words()} as clusters, for {len(names)} coefficients. "
                "Intervals and tests are then rough. Use smaller clusters or a smaller form if you "
                "can."
            ]
        few = list(compress(names, effective < FEW_EFFECTIVE))
        if not few:
            return []
        more = f" and {len(few) - NAMED} more" if len(few) > NAMED else ""
        return [
            f"One of the {self.in_words()} all but decides {few[:NAMED]}{more}. No other cluster "
            "can show its error, so those coefficients' intervals assume that it is like the "
            "others', and may be too short. Look for a rare category, an extreme row, or a cluster "
            "or weight that dwarfs the rest."
        ]
