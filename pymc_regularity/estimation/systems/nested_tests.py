"""Tests of a system against the same system with further coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import fdtrc

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.likelihood import NO_CONDITIONS
from pymc_regularity.estimation.systems.added_terms import AddedTerms, WithAddedTerms
from pymc_regularity.estimation.systems.dependence import Dependence
from pymc_regularity.estimation.systems.system import SystemLikelihood

SLACK = 1e-4  # in log likelihood: how far under its peak a search may stop


def refitted(system: SystemLikelihood, form: Form[Any]) -> SystemLikelihood:
    """Another form, on the same data and with the same errors, effects and weights."""
    return type(system).from_settings(form, system.data, system.settings())


def needs_wald(system: SystemLikelihood) -> bool:
    """Whether its errors have no assumed law, so that a ratio of likelihoods is no test."""
    settings = system.settings()
    law = Dependence(*(settings[name] for name in Dependence._fields)).law
    return law in ("clustered", "robust")


def share_first_stages(nested: SystemLikelihood, larger: SystemLikelihood) -> bool:
    """If not, their likelihoods are of different columns, and have no ratio."""
    stages = (getattr(each, "first_stages", None) for each in (nested, larger))
    return len({first and first.count for first in stages}) == 1


def _wald(larger: SystemLikelihood, count: int) -> float:
    if larger.independent_units <= count:
        raise DataError(
            f"Too few clusters: {larger.independent_units} cannot test {count} restrictions at "
            "once. Cluster by smaller groups, or merge goods."
        )
    estimate = larger.maximum().coefficients[-count:]
    covariance = larger.estimate_law(NO_CONDITIONS).covariance()[-count:, -count:]
    return float(estimate @ np.linalg.solve(covariance, estimate))


def hotelling_p_value(wald: float, df: int, clusters: int) -> float:
    """From ``F(df, G - df)``, since ``G`` clusters tell a covariance only roughly (Hotelling 1931).

    The sandwich is widened by ``(G - 1) / (G - 3)`` already, which is taken out again.
    """
    return float(fdtrc(df, clusters - df, wald * (clusters - df) / (df * max(clusters - 3, 1))))


def _ratio(nested: SystemLikelihood, larger: SystemLikelihood) -> float:
    """Fixed effects use up rows, and the plain ratio would grow by as much (Neyman-Scott)."""
    gain = larger.maximum().log_likelihood - nested.maximum().log_likelihood
    if not gain > -SLACK:
        raise DataError(
            "With the further coefficients the likelihood has no ordinary peak above the one "
            "without them, so there is no ratio to test. Add rows, or merge goods."
        )
    return 2 * max(gain, 0.0) * larger.freedom / larger.layout.rows


def nested_statistic(nested: SystemLikelihood, larger: SystemLikelihood) -> tuple[float, int]:
    """A chi-square statistic and its degrees of freedom, for zeros in ``larger``'s last places.

    It is the likelihood ratio, or with clustered or robust errors Wald's in the sandwich.
    """
    count = len(larger.coefficient_names) - len(nested.coefficient_names)
    has_ratio = not needs_wald(larger) and share_first_stages(nested, larger)
    return _ratio(nested, larger) if has_ratio else _wald(larger, count), count


def added_regressors_statistic(system: SystemLikelihood, columns: Array) -> tuple[float, int]:
    """``nested_statistic`` for ``columns`` (row, column) that enter every equation freely."""
    names, count = system.equations.names, columns.shape[1]
    added = AddedTerms(
        [f"{name}:added column {j + 1}" for j in range(count) for name in names],
        lambda z: z[:, -count:],
        np.eye(count * len(names)).reshape(count, len(names), -1),
        columns,
    )
    form = WithAddedTerms(system.form, added, system.maximum().coefficients)
    return nested_statistic(system, refitted(system, form))
