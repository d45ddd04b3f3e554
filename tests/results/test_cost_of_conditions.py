"""A fit says how far the conditions moved it, where they bind, and what its proof leaves out."""

import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from simulations import PANEL_COLUMNS, leontief_design, leontief_panel, two_good_shares, two_inputs
from support import KLEM, SHARE_COLUMNS, fit_klem, simulated_translog

import pymc_regularity as pr

pytestmark = pytest.mark.no_model
PRODUCTION = pr.TranslogProduction(["k"], "y")
FRONTIER = {"errors": "half-normal", "conditions": "monotone_inputs", "draws": 0}
LEONTIEF = pr.GeneralizedLeontief(list("abc"))


def text_of(fit):
    return "\n".join(fit.summary().lines)


def distance_in(fit):
    return float(re.search(r"by ([\d.]+) standard errors in all", text_of(fit))[1])


def farms(slope=0.5, stragglers=(), rows=1_000):
    """Log output has the slope ``slope - 0.2 log k``, which is negative for a huge farm."""
    rng = np.random.default_rng(0)
    k = np.append(rng.uniform(-1.5, 1.5, rows), stragglers)
    y = slope * k - 0.1 * k**2 + rng.normal(0, 0.05, len(k)) - np.abs(rng.normal(0, 0.1, len(k)))
    return pd.DataFrame(np.exp(np.c_[k, y]), [f"farm {j}" for j in range(len(k))], ["k", "y"])


def test_a_straggler_is_named_and_cover_frees_the_fit_from_it():
    data = farms(stragglers=[3.5, 4.0])
    with pytest.warns(pr.RegionWarning, match=r"A few unusual rows .* cover=0.99"):
        fit = pr.fit_frontier(PRODUCTION, data, region=pr.Points(data), **FRONTIER)
    [(condition, row, weight, k)] = fit.binding().to_numpy()
    assert (condition, row, weight, k) == ("monotone_inputs", "farm 1001", 1, np.exp(4.0))
    assert fit.summary().lines[1].startswith("Cost of the conditions: FAR")
    assert "irregular at 2 of 1,002 rows (rows farm 1000, farm 1001)" in text_of(fit)

    fit = pr.fit_frontier(PRODUCTION, data, region=pr.String(data, cover=0.99), **FRONTIER)
    assert fit.binding().empty and "Cost of the conditions: none" in text_of(fit)
    assert "10 of the 1,002 rows. The mode is irregular at 2 of them (rows farm" in text_of(fit)
    assert abs(fit.mode().coefficients[2] + 0.2) < 0.015


def test_data_that_disagree_at_large_get_other_advice_whatever_the_cover():
    data = farms(slope=0.05)
    for cover in (1, 0.99):
        with pytest.warns(pr.RegionWarning, match="disagree with the conditions at large"):
            pr.fit_frontier(PRODUCTION, data, region=pr.Points(data, cover=cover), **FRONTIER)


def test_a_region_far_wider_than_the_data_is_blamed_and_its_corner_named():
    with pytest.warns(pr.RegionWarning, match="regular at every row.* away from the data"):
        fit = pr.fit_frontier(PRODUCTION, farms(), region=pr.Box({"k": (0.1, 100)}), **FRONTIER)
    assert "monotone_inputs at k=100 (100%)" in text_of(fit)
    assert fit.binding()["row"].tolist() == [None]


def test_a_scenario_among_the_points_is_not_taken_for_an_unusual_row():
    data = farms()
    region = pr.Points(pd.concat([data, data.head(1).assign(k=100.0)]))
    with pytest.warns(pr.RegionWarning, match="away from the data"):
        pr.fit_frontier(PRODUCTION, data, region=region, **FRONTIER)


def test_one_unusual_row_is_found_in_a_sample_too_small_for_a_twentieth():
    logs = np.append(np.linspace(-0.3, 0.3, 14), 2.6)
    share = 0.5 + 0.15 * logs + np.random.default_rng(0).normal(0, 0.005, 15)
    data = pd.DataFrame({"a": np.exp(logs), "b": 1.0, "s": share, "t": 1 - share})
    with pytest.warns(pr.RegionWarning, match=r"A few unusual rows .* cover=0.86"):
        pr.fit(pr.Translog(["a", "b"]), data, shares=["s", "t"], region=pr.Points(data), draws=0)


def test_a_demand_system_names_the_household_whose_share_binds():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.exp(rng.normal(0, 0.2, (400, 2))), columns=["p", "x"]).assign(q=1.0)
    data.loc[17, "x"] = np.exp(4.0)
    share = two_good_shares(np.array([0.3, -0.15, 0]), *np.log(data[["p", "x"]].to_numpy().T))[0]
    share = np.maximum(share + rng.normal(0, 0.02, 400), 0)
    form = pr.AlmostIdeal(["p", "q"], "x")
    options = {"shares": ["s", "t"], "conditions": "monotone_prices", "draws": 0}
    with pytest.warns(pr.RegionWarning, match="A few unusual rows"):
        fit = pr.fit(form, data.assign(s=share, t=1 - share), region=pr.Points(data), **options)
    assert fit.binding()["row"].tolist() == [17]


def test_the_distance_and_the_weights_are_those_of_least_squares_by_hand():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.exp(rng.normal(0, 0.3, (200, 3))), columns=list("abc"))
    design = leontief_design(data)
    observed = design @ [1, -0.02, -0.012, 1, 0.3, 1] + rng.normal(0, 0.1, (200, 3))
    data[PANEL_COLUMNS["quantities"]] = observed
    limits = [
        pr.Condition(lambda local, name=name: local.coefficient(name), name)
        for name in ("a:b", "a:c")
    ]
    options = {"region": pr.Points(data), "conditions": limits, "draws": 0}
    fit = pr.fit(LEONTIEF, data, **options, **PANEL_COLUMNS)
    free, mode = (t.coefficients.to_numpy() for t in (fit.unrestricted(), fit.mode()))
    assert (free[1:3] < 0).all() and (mode[1:3] < 1e-6).all()

    def scatter(beta):
        return np.cov((observed - design @ beta).T, bias=True)

    information = np.einsum("rak,ab,rbl->kl", design, np.linalg.inv(scatter(free)), design)
    assert abs(distance_in(fit) - np.sqrt((mode - free) @ information @ (mode - free))) < 0.06
    errors = lambda beta: observed - design @ beta  # noqa: E731
    slopes = optimize.approx_fprime(mode, lambda b: np.linalg.slogdet(errors(b).T @ errors(b))[1])
    work = (slopes * (mode - free))[1:3]
    weights = fit.binding().groupby("condition")["weight"].sum()
    assert_allclose(weights, work / work.sum(), atol=1e-3)
    assert fit.binding()["weight"].is_monotonic_decreasing


def test_a_restriction_that_is_the_same_at_every_point_is_blamed_on_no_row():
    data = two_inputs(np.random.default_rng(0), cross=-0.1).rename(columns={"p1": "weight"})
    form = pr.GeneralizedLeontief(["weight", "p2"])
    fit = pr.fit(form, data, quantities=["x1", "x2"], region=pr.Points(data), draws=0)
    table = fit.binding()
    assert list(table) == ["condition", "row", "weight", "weight (column)", "p2"]
    assert table.drop(columns=["condition", "weight"]).isna().all(axis=None) and len(table) == 1
    assert "concave_prices on the coefficients (100%)" in text_of(fit)


def test_global_restrictions_are_called_far_but_warn_only_if_very_far():
    options = {"quantities": ["xK", "xL", "xE", "xM"], "region": pr.Everywhere(), "draws": 0}
    form = pr.GeneralizedLeontief(["pK", "pL", "pE", "pM"], "y", "t")
    assert "FAR" in text_of(pr.fit(form, KLEM, **options))
    data = two_inputs(np.random.default_rng(0), rows=500, cross=-0.3)
    options["quantities"] = ["x1", "x2"]
    with pytest.warns(pr.RegionWarning, match="at large"):
        pr.fit(pr.GeneralizedLeontief(["p1", "p2"]), data, **options)


def test_a_truth_on_the_boundary_is_not_called_far():
    for seed in range(20):
        data = two_inputs(np.random.default_rng(seed), rows=200, cross=0.0)
        form = pr.GeneralizedLeontief(["p1", "p2"])
        pr.fit(form, data, quantities=["x1", "x2"], region=pr.Points(data), draws=0)


def test_without_a_region_nothing_binds_and_there_is_nothing_to_plot():
    fit = fit_klem(None, draws=0)
    with pytest.raises(ValueError, match="imposes no conditions"):
        fit.binding()
    with pytest.raises(ValueError, match="imposes no conditions"):
        pr.plots.free_against_regular(fit)


def test_the_plot_shows_both_estimates():
    fit = fit_klem(pr.Everywhere(), draws=0)
    ax = pr.plots.free_against_regular(fit, KLEM.tail(1))
    drawn = {line.get_label(): line.get_xdata() for line in ax.lines}
    for name, technology in (("free", fit.unrestricted()), ("regular", fit.mode())):
        assert_allclose(drawn[name], technology.elasticities(KLEM.tail(1)).to_numpy().ravel())
    assert ax.get_yticklabels()[1].get_text() == "pK to pL"
    plt.close("all")


# Fixed effects


def rows_that_break(fit):
    found = re.search(r"average entity's function.*, (no|[\d,]+)", text_of(fit).split("(rows")[0])
    return 0 if found[1] == "no" else int(found[1])


def test_a_translogs_rows_are_counted_with_their_own_firms_shares():
    rng = np.random.default_rng(0)
    data = simulated_translog(240, rng, curvature=0.8, noise=0.003).assign(firm=np.arange(240) // 6)
    own = rng.uniform(-0.12, 0.12, (40, 3))[data["firm"]]
    columns = SHARE_COLUMNS["shares"]
    data[columns] += own - own.mean(axis=1, keepdims=True)
    options = {"entity": "firm", "effects": "fixed", "region": None, "draws": 0}
    fit = pr.fit(pr.Translog(list("abc"), "y"), data, **options, **SHARE_COLUMNS)
    s = data[columns[:2]].to_numpy() - fit.residuals()[["a", "b"]].to_numpy()
    second = fit.mode().coefficients.sel(coefficient=["a:a", "a:b", "a:b", "b:b"]).to_numpy()
    slutsky = second.reshape(2, 2) + s[:, :, None] * (s[:, None] - np.eye(2))
    assert rows_that_break(fit) == np.sum(np.linalg.eigvalsh(slutsky)[:, 1] > 0) > 10


def test_a_leontiefs_rows_break_only_by_a_negative_demand():
    data = leontief_panel(np.random.default_rng(0), effects=0.1)
    options = {"entity": "firm", "effects": "fixed", "region": pr.Points(data), "draws": 0}
    assert rows_that_break(pr.fit(LEONTIEF, data, **options, **PANEL_COLUMNS)) == 0
    data["xc"] = data["xc"].mask(data["firm"] == "firm 3", 0.0)
    fit = pr.fit(LEONTIEF, data, **options, **PANEL_COLUMNS)
    assert rows_that_break(fit) == np.sum(data["xc"] < fit.residuals()["c"]) > 0


def test_households_are_counted_with_their_own_shares():
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.2, (2, 300))
    own = rng.uniform(-0.3, 0.3, 50).repeat(6)
    share = two_good_shares(np.array([0.5, 0.05, 0.2]), *logs)[0] + own + rng.normal(0, 0.005, 300)
    data = pd.DataFrame({"p": np.exp(logs[0]), "q": 1, "x": np.exp(logs[1]), "s": share})
    data = data.assign(t=1 - share, home=np.arange(300) // 6)
    options = {"entity": "home", "effects": "fixed", "region": None, "draws": 0}
    with warnings.catch_warnings(action="ignore"):
        fit = pr.fit(pr.AlmostIdeal(["p", "q"], "x"), data, shares=["s", "t"], **options)
    average, slutsky = two_good_shares(fit.mode().coefficients.to_numpy(), *logs)
    fitted = share - fit.residuals()["p"].to_numpy()
    expected = np.sum(slutsky + fitted * (fitted - 1) - average * (average - 1) > 0)
    assert rows_that_break(fit) == expected > 10
