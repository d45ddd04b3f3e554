import numpy as np
import pandas as pd
import pymc as pm
import pytest
from support import GL, KLEM, PRICES, QUANTITIES, fit_klem, klem_box

import pymc_regularity as pr

ELECTRICITY = pr.datasets.load("electricity").set_index("firm")
SHARES = ["s_labor", "s_capital", "s_fuel"]


def with_value(column, value, data=KLEM, row=7):
    changed = data.astype({column: object if isinstance(value, str) else float})
    changed.loc[row, column] = value
    return changed


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (KLEM.rename(columns={"pE": "pE "}), "'pE' is missing.*Did you mean 'pE '"),
        (with_value("pE", np.nan), "'pE'.*missing values in row 7"),
        (with_value("xK", np.inf), "'xK'.*infinite values in row 7"),
        (with_value("pL", 0), "'pL'.*positive.*row 7"),
        (with_value("xL", -1), "'xL'.*negative in row 7"),
        (with_value("y", "1,5"), "'y'.*'1,5'.*decimal comma"),
        (with_value("y", "15%"), "'y'.*'15%'.*percent"),
        (with_value("y", "n/a"), "'y'.*row 7.*'n/a'"),
        (KLEM.head(10), "at least 16 rows"),
        (KLEM.head(0), "no rows"),
        (KLEM.assign(t=1), "pK:t.*collinear"),
        (KLEM.assign(xK=0.05 * KLEM.y), "exactly"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(pr.DataError, match=message):
        fit_klem(None, data=data)


def test_equal_prices_are_collinear_in_a_translog():
    with pytest.raises(pr.DataError, match="collinear"):
        fit_klem(None, pr.Translog(PRICES, "y"), KLEM.assign(pK=KLEM.pM, pL=KLEM.pM, pE=KLEM.pM))


def test_shares_may_miss_one_only_by_rounding():
    form = pr.Translog(["p_labor", "p_capital", "p_fuel"], "output")

    def fit(data):
        return pr.fit(form, data, shares=SHARES, cost="cost", region=None, draws=0)

    rounded = fit(ELECTRICITY.round(dict.fromkeys(SHARES, 2))).mode().shares(ELECTRICITY)
    assert np.allclose(rounded, fit(ELECTRICITY).mode().shares(ELECTRICITY), atol=0.005)
    misprinted = with_value("s_fuel", 0.3909, with_value("s_fuel", 0.6554, ELECTRICITY, 45), 112)
    with pytest.raises(pr.DataError, match=r"rows (45, 112|112, 45).*typo"):
        fit(misprinted)
    with pytest.raises(pr.DataError, match="percentages"):
        fit(ELECTRICITY.assign(**{s: 100 * ELECTRICITY[s] for s in SHARES}))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: pr.Box({"pK": (2, 1)}), pr.DataError, "'pK' are reversed"),
        (lambda: fit_klem(pr.Box({"pK": (1, 2)})), pr.DataError, "'pL' is missing from the region"),
        (
            lambda: fit_klem(pr.String(KLEM.drop(columns="t"))),
            pr.DataError,
            "'t' is missing from the region",
        ),
        (lambda: fit_klem(klem_box(0, 1)), pr.DataError, "'pK' must be positive"),
        (lambda: fit_klem(KLEM), TypeError, "Expected a region"),
        (
            lambda: fit_klem(pr.String(KLEM), conditions="concave"),
            ValueError,
            "'concave' is unknown",
        ),
        (lambda: fit_klem(None, sampler="nuts"), ValueError, "sampler must be"),
        (lambda: fit_klem(None, nuts_sampler="nutpie"), ValueError, "diverge at the walls"),
        (lambda: fit_klem(None, pr.NestedCES(PRICES)), ValueError, "to_nested_ces"),
        (lambda: pr.fit(GL, KLEM, region=None), ValueError, "either quantities"),
        (lambda: pr.fit(GL, KLEM, quantities=["xK"], region=None), ValueError, "for each input"),
        (lambda: GL.bind(np.zeros(29)), ValueError, "30 coefficients, but 29"),
        (lambda: pr.datasets.load("wool"), ValueError, "klem"),
        (lambda: klem_box(1, 2).grid(GL, 50), pr.LimitError, "15,625,000,000 grid points"),
        (
            lambda: GL.bind(np.ones((20_000, 30))).elasticities(KLEM.loc[[0] * 2000]),
            pr.LimitError,
            "fewer rows",
        ),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_too_many_vertices_are_refused():
    form = pr.Translog([f"p{i}" for i in range(20)])
    with pytest.raises(pr.LimitError, match="1,048,576 vertices"):
        form.bind(np.zeros(form.n_coefficients)).check(
            pr.Box(dict.fromkeys(form.variables, (1, 2)))
        )


def test_conditions_that_nothing_meets_are_named():
    with pytest.raises(pr.InfeasibleError, match="meet monotone_output on"):
        fit_klem(pr.String(KLEM), pr.CobbDouglas(PRICES, "y").restrict("y = -1"))

    def falling(local):
        return -1 - local.demands[..., 0]

    with (
        pm.Model(),
        pytest.raises(pr.InfeasibleError, match="monotone_prices together with falling"),
    ):
        pr.RegularityConstraint(
            "r", GL, pr.Coefficients("beta", GL), pr.Points(KLEM), ["all", falling]
        )


def test_a_coefficient_vector_of_the_wrong_length():
    with pm.Model():
        beta = pm.Normal("beta", shape=29)
        with pytest.raises(ValueError, match=r"30 coefficients.*\(29,\)"):
            pr.RegularityConstraint("regular", GL, beta, pr.String(KLEM))
        with pytest.raises(ValueError, match="30 coefficients"):
            pr.DemandSystem("x", GL, beta, KLEM, quantities=QUANTITIES)


def test_a_region_that_leaves_out_data_warns():
    region = pr.String(KLEM.head(23))
    with pytest.warns(pr.RegionWarning, match="2 of 25 rows.*23, 24"):
        pr.fit(GL, KLEM, quantities=QUANTITIES, region=region, draws=0)
    with pm.Model(), pytest.warns(pr.RegionWarning, match="2 of 25"):
        beta = pr.Coefficients("beta", GL)
        pr.RegularityConstraint("regular", GL, beta, region)
        pr.DemandSystem("x", GL, beta, KLEM, quantities=QUANTITIES)


TWO_PRICES = pr.Translog(["pK", "pL"])
SQUARE = pr.Box({"pK": (1, 2), "pL": (1, 2)})
LEVELS = pd.DataFrame({f"group{j}": list("abcde") for j in range(12)})
GROUPED = pr.Translog(["pK", "pL"], shifters=list(LEVELS)).with_categories(LEVELS)


@pytest.mark.parametrize(
    "call",
    [
        lambda: pr.Hull(KLEM).grid(TWO_PRICES, 10**4),
        lambda: pr.Hull(KLEM.head(1)).grid(TWO_PRICES, 10**12),
        lambda: pr.String(KLEM).grid(TWO_PRICES, 10**12),
        lambda: SQUARE.grid(TWO_PRICES, 10**12),
        lambda: SQUARE.grid(TWO_PRICES, np.int64(2**32)),
        lambda: (SQUARE | SQUARE).grid(TWO_PRICES, 1_100),
        lambda: SQUARE.shield(TWO_PRICES, 10**12),
        lambda: SQUARE.grid(GROUPED, 2),
        lambda: pr.Everywhere().grid(GROUPED),
        lambda: pr.AIM(PRICES, order=5000),
        lambda: pr.AIM(PRICES, order=10**12),
        lambda: pr.compare_forms([0.3, 0.3, 0.4], steps=10**12),
    ],
)
def test_a_limit_is_met_before_anything_is_made(call):
    with pytest.raises(pr.LimitError, match="the limit is"):
        call()


@pytest.mark.parametrize("region", [pr.Points(KLEM), pr.String(KLEM), pr.Hull(KLEM), SQUARE])
def test_a_grid_is_counted_rightly(region):
    [shape] = region.shapes(TWO_PRICES)
    assert shape.grid_size(6) == len(region.grid(TWO_PRICES, 6))
