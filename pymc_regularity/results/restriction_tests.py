"""Are the data consistent with homogeneity and symmetry, which every form builds in?"""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd
from scipy.stats import chi2

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.progress import activity
from pymc_regularity.base.result_table import ResultTable, add_note
from pymc_regularity.estimation.likelihood import FittedModel
from pymc_regularity.estimation.systems import free_prices
from pymc_regularity.estimation.systems.nested_tests import (
    hotelling_p_value,
    needs_wald,
    nested_statistic,
    refitted,
    share_first_stages,
)
from pymc_regularity.estimation.systems.system import SystemLikelihood
from pymc_regularity.numerics.linear.threads import one_blas_thread

PURPOSE = "A test of homogeneity and symmetry"
ROWS = ["homogeneity", "symmetry"]
LEVEL = 0.05
MATERIAL = 1.25  # a correction is shown if it would raise a p-value of LEVEL by this factor


class _Test(NamedTuple):
    statistic: float
    df: int
    p_value: float
    corrected: float  # the p-value, for a small sample
    is_rough: bool  # whether the sample is small enough for that to matter


NOTHING_TO_TEST = _Test(0.0, 0, 1.0, 1.0, False)


def _share_system(fitted: FittedModel) -> SystemLikelihood:
    system = fitted.built_in(PURPOSE)
    if not isinstance(system, SystemLikelihood):
        raise ValueError(
            f"{PURPOSE} needs share equations, and a frontier has none. Fit the shares with pr.fit."
        )
    title = system.form.title
    if not system.form.in_logs:
        raise ValueError(
            f"{PURPOSE} frees the shares' slopes in log prices, and {title} is a form in levels, "
            "which has none. Test with a translog."
        )
    if not system.equations.good_equations:
        raise ValueError(
            f"{PURPOSE} needs share equations, and this fit is of cost alone. Give shares= or "
            "quantities=, and leave out equations='cost'."
        )
    if not free_prices.has_free_gamma(system.equations):
        raise ValueError(
            f"{PURPOSE} needs a form whose shares have free slopes in the log prices. This "
            f"{title} restricts them further, and a rejection could be of that. Test with a "
            "translog or a demand system, with no equality on its second-order price terms."
        )
    free_prices.require_varying_level(system)
    return system


def _freed(
    system: SystemLikelihood, nested: SystemLikelihood, homogeneous: bool
) -> SystemLikelihood:
    form = free_prices.with_free_prices(system, nested.maximum().coefficients, homogeneous)
    try:
        larger = refitted(system, form)
        larger.maximum()
    except ValueError as error:
        dropped = "symmetry" if homogeneous else "homogeneity and symmetry"
        raise DataError(f"The system cannot be fitted without {dropped}. {error}") from error
    return larger


def _corrected_p_value(larger: SystemLikelihood, statistic: float, df: int) -> float:
    if (factors := larger.small_sample_factors(df)) is not None:
        # Bartlett's factor is for the plain ratio, as it allows for any fixed effects itself.
        statistic *= factors[0] * larger.layout.rows / larger.freedom
    return float(chi2.sf(statistic, df))


def _test(nested: SystemLikelihood, larger: SystemLikelihood) -> _Test:
    statistic, df = nested_statistic(nested, larger)
    if needs_wald(larger) or not share_first_stages(nested, larger):
        p_value = hotelling_p_value(statistic, df, larger.independent_units)
        return _Test(statistic, df, p_value, p_value, False)
    corrected = _corrected_p_value(larger, statistic, df)
    is_rough = _corrected_p_value(larger, chi2.isf(LEVEL, df), df) > MATERIAL * LEVEL
    return _Test(statistic, df, float(chi2.sf(statistic, df)), corrected, is_rough)


def _method(system: SystemLikelihood) -> str:
    if needs_wald(system):
        return "Wald, in the sandwich covariance"
    return "likelihood ratio" + (", scaled for the fixed effects" if system.has_effects else "")


def _cautions(system: SystemLikelihood, free: SystemLikelihood, tests: list[_Test]) -> list[str]:
    lines = []
    if not tests[1].df:
        lines.append("With two goods, homogeneity implies symmetry, so nothing is left to test.")
    if any(test.is_rough for test in tests):
        pairs = zip(ROWS, tests, strict=True)
        values = " and ".join(f"{test.corrected:.3g} for {row}" for row, test in pairs if test.df)
        lines.append(
            f"On so few rows these reject too often. Bartlett's correction gives p = {values}."
        )
    if not share_first_stages(system, free):
        lines.append(
            "Without homogeneity the level of prices needs a first stage too, so that test is "
            "Wald's."
        )
    if free.short_series is not None:
        lines.append("The rows are too few to bound the likelihood, so its maxima are local peaks.")
    if free_prices.depends_on_units(system.equations):
        lines.append(
            "Without symmetry the model depends on the prices' units, and so do the tests."
        )
    return lines + system.dependence_lines()


@activity("testing")
@one_blas_thread()
def restrictions_table(fitted: FittedModel) -> pd.DataFrame:
    """Homogeneity against free price terms, and symmetry given homogeneity, with no region."""
    system = _share_system(fitted)
    has_pairs = len(system.equations.good_equations) > 1
    homogeneous = _freed(system, system, homogeneous=True) if has_pairs else system
    free = _freed(system, homogeneous, homogeneous=False)
    tests = [_test(homogeneous, free), _test(system, homogeneous) if has_pairs else NOTHING_TO_TEST]
    rows = [(test.statistic, test.df, test.p_value) for test in tests]
    table = ResultTable(rows, ROWS, ["statistic", "df", "p_value"])
    table.attrs["method"] = method = _method(system)
    law = "Hotelling's" if needs_wald(system) else "chi-square"
    add_note(
        table,
        f"Method: {method}; {law} p-values; {system.describe_errors()}. Symmetry is given "
        "homogeneity, and no region is imposed.",
    )
    for line in _cautions(system, free, tests):
        add_note(table, line)
    return table
