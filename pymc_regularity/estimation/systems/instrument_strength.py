"""How strongly the excluded instruments move the endogenous columns."""

import numpy as np
import pandas as pd
from scipy.stats import f

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.result_table import ResultTable, add_note
from pymc_regularity.base.types import Array
from pymc_regularity.estimation.clusters import Clusters
from pymc_regularity.estimation.systems.first_stages import FirstStages
from pymc_regularity.numerics.inference.sandwich import Sandwich

WEAK = 10.0  # an F under this (Staiger and Stock 1997)
WHOLE = 1 - 1e-6  # of a cluster's indicator, which the regressors then fit exactly
CONDITIONAL = "conditional F"


def require_shared_instruments(stages: FirstStages, clusters: Clusters) -> None:
    """An instrument that fits a cluster's mean cannot be told from that cluster's own error."""
    weights = stages.whitening.layout.weights
    sums = clusters.sums(stages.whitening.times_precision(stages.basis[:, : stages.width]))
    fitted = np.cumsum(sums**2, axis=1) / np.bincount(clusters.codes, weights)[:, None] > WHOLE
    count = int(np.sum(fitted[:, -1] & ~fitted[:, -1 - stages.excluded]))
    if count > stages.excluded / 2:
        raise DataError(
            f"The instruments pick out {count:,} of the {clusters.in_words()} one by one, as their "
            "dummies would. A cluster's own error then passes for an instrument, and neither "
            "strength nor intervals can be judged. Use what differs between clusters, such as a "
            "local wage, or cluster by smaller groups."
        )


def _wald(stages: FirstStages, mix: Array, clusters: Clusters | None) -> float:
    """That the excluded instruments have no part in the first stage of ``e @ mix``."""
    k, whitening = stages.width, stages.whitening
    excluded = slice(k - stages.excluded, k)
    parts = stages.to_basis[:, k:] @ mix
    if clusters is None:
        return float(
            np.sum(parts[excluded] ** 2) / np.sum(parts[k:] ** 2) * (whitening.freedom - k)
        )
    design = stages.basis[:, :k]
    scores = clusters.sums(design * (stages.basis[:, k:] @ parts[k:])[:, None])
    sandwich = Sandwich(lambda rows: design[rows, None], clusters.codes, whitening.layout.weights)
    root = sandwich.root(scores)[excluded]
    return float(parts[excluded] @ np.linalg.solve(root @ root.T, parts[excluded]))


def _beside_the_others(explained: Array, stage: int) -> Array:
    """The mix of ``e`` that is left of one column after two-stage least squares on the others."""
    others = np.delete(explained, stage, axis=1)
    return np.insert(-np.linalg.lstsq(others, explained[:, stage])[0], stage, 1.0)


def strength_table(stages: FirstStages, clusters: Clusters | None) -> pd.DataFrame:
    """See ``Fit.first_stage``. The conditional F is Sanderson and Windmeijer's (2016)."""
    k, count, excluded = stages.width, stages.count, stages.excluded
    explained, left = stages.to_basis[k - excluded : k, k:], stages.to_basis[k:, k:]
    freedom = stages.whitening.freedom - k
    freedom = freedom if clusters is None else min(freedom, clusters.count - 1)
    statistics = np.array([_wald(stages, mix, clusters) for mix in np.eye(count)]) / excluded
    alone = [_wald(stages, _beside_the_others(explained, j), clusters) for j in range(count)]
    squares = (explained**2).sum(axis=0)
    columns = {
        "F": statistics,
        "df": excluded,
        "p_value": f.sf(statistics, excluded, freedom),
        "partial R2": squares / (squares + (left**2).sum(axis=0)),
        CONDITIONAL: np.array(alone) / (excluded - count + 1),
    }
    table = ResultTable(columns, pd.Index(stages.names, name="endogenous"))
    add_note(table, "" if clusters is None else f"Each F allows for {clusters.describe()}.")
    return table


def weak_instrument_lines(table: pd.DataFrame) -> list[str]:
    """A warning, if a ``strength_table`` has an F of either kind under ``WEAK``."""
    least = table[["F", CONDITIONAL]].min(axis=1)
    if (least >= WEAK).all():
        return []
    found = ", ".join(
        f"{value:.3g} for {name!r}" + ("" if own < WEAK else " beside the other columns")
        for name, own, value in zip(table.index, table["F"], least, strict=True)
        if value < WEAK
    )
    return [
        f"WEAK INSTRUMENTS: the first stage's F is {found}, which is under {WEAK:g}. Estimates may "
        "then be far off, and intervals and tests wrong. Find stronger instruments, or drop those "
        "that add little; fit.first_stage() has the figures."
    ]
