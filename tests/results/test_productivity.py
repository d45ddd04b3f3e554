"""Productivity growth, against formulas worked out from each function's values alone."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from growth_support import (
    FREE,
    FRONTIERS,
    PANEL,
    PRICES,
    QUANTITIES,
    ByHand,
    as_shares,
    fit_frontier,
    fit_system,
    frontier_by_hand,
    half_normal_given,
    quietly,
    simulate,
)
from numpy.testing import assert_allclose
from support import GL, KLEM, QUICK, fit_klem

import pymc_regularity as pr
from pymc_regularity.base import arrays
from pymc_regularity.results import productivity

DATA = simulate()
TRANSLOG = pr.Translog(PRICES, ["a", "b"], "t")
LEONTIEF = pr.GeneralizedLeontief(PRICES, "a", "t")


@pytest.fixture(scope="module")
def production():
    return fit_frontier("production", DATA)


@pytest.fixture(scope="module")
def sampled():
    return fit_frontier("production", DATA, draws=200, tune=200, chains=2, **QUICK)


def assert_parts(table, expected, atol=1e-7):
    for name, values in expected.items():
        assert_allclose(table[name], values, atol=atol, rtol=0, err_msg=name)
    assert table.columns[-1] == "total"
    assert_allclose(table.iloc[:, :-1].sum(axis=1), table["total"], atol=1e-12, rtol=0)


def scales_of(fit):
    return fit.maximum_likelihood().estimates["estimate"][["sigma_u", "sigma_v"]]


def cost_by_hand(data, technology, outputs, observed="cost"):
    hand = ByHand(data, technology.cost)
    elasticities = hand.elasticities(outputs)
    made, prices = hand.index(as_shares(elasticities)), hand.index(hand.observed_shares())
    return hand, {
        "technical": -hand.shift("t"),
        "scale": made - hand.index(elasticities),
        "efficiency": 0,
        "price": prices - hand.index(hand.elasticities(PRICES)),
        "noise": hand.change(hand.logs) - hand.growth(observed),
        "total": made - hand.growth(observed) + prices,
    }


# The parts


@pytest.mark.parametrize("kind", FRONTIERS)
def test_each_kind_of_frontier_has_the_parts_of_its_formulas(kind):
    fit = fit_frontier(kind, DATA)
    table = fit.productivity()
    expected, _, hand = frontier_by_hand(kind, DATA, fit.mode(), *scales_of(fit))
    if kind == "cost":
        expected["price"] = 0
        assert "Price is 0 by assumption" in repr(table)
    if kind == "output distance":
        slope = fit.mode().coefficients.sel(coefficient="zone[south]").item()
        expected["shifters"] = -slope * hand.change(hand.data["zone"] == "south")
    assert set(table) == set(expected) and table["efficiency"].std() > 0.05
    assert_parts(table, expected)
    later = hand.data[hand.follows]
    assert table.index.names == ["firm", "start", "end"]
    assert table.index.droplevel("start").tolist() == list(zip(later.firm, later.year, strict=True))


@pytest.mark.parametrize(
    "options", [{}, {"effects": "fixed", "errors": "ar1"}, {"equations": "cost"}], ids=str
)
def test_a_translog_system_has_no_remainder_and_no_efficiency_change(options):
    fit = fit_system(TRANSLOG, DATA, **options)
    table = fit.productivity()
    assert list(table) == ["technical", "scale", "efficiency", "price", "noise", "total"]
    assert_parts(table, cost_by_hand(DATA, fit.mode(), "ab")[1])
    assert "a system has no inefficiency" in repr(table)


@pytest.mark.parametrize("form", [LEONTIEF, pr.CES(PRICES, "a", "t")], ids=["leontief", "ces"])
def test_another_forms_remainder_is_reported_and_is_not_in_noise(form):
    fit = fit_system(form, DATA)
    table = fit.productivity()
    assert_parts(table, cost_by_hand(DATA, fit.mode(), "a")[1])
    assert table["remainder"].abs().max() > 1e-6


def test_a_form_of_your_own_has_a_remainder_only_beyond_the_second_order():
    class Power(pr.CostForm):
        coefficient_names = ("level", "size", "time")
        power = 2

        def log_cost(self, beta, x):
            unit = (np.array([0.5, 0.3, 0.2]) * np.log(x.prices)).sum()
            return unit + beta[0] + beta[1] * np.log(x.outputs[0]) + beta[2] * x.trend**self.power

    class Cubic(Power):
        power = 3

    class Mixed(Power):
        def log_cost(self, beta, x):
            return super().log_cost(beta, x) + 0.01 * np.log(x.outputs[0]) * x.trend**2

    columns = {"quantities": None, "cost": "cost"}
    assert_parts(fit_system(Mixed(PRICES, "a", "t"), DATA, **columns).productivity(), {})
    assert "remainder" not in fit_system(Power(PRICES, "a", "t"), DATA, **columns).productivity()
    fit = fit_system(Cubic(PRICES, "a", "t"), DATA, **columns)
    hand = ByHand(DATA, fit.mode().cost)
    slope = fit.mode().coefficients.sel(coefficient="time").item()
    # The trapezoid rule overstates the rise of t ** 3 by half the cube of the step.
    expected = {"remainder": slope * hand.change(hand.data["t"]) ** 3 / 2, "price": 0}
    assert_parts(fit.productivity(), expected)


def test_with_fixed_inputs_total_growth_is_output_over_all_inputs_at_shadow_prices():
    data = DATA.assign(**{x: DATA[x] * DATA["variable"] / DATA["cost"] for x in QUANTITIES})
    fit = fit_system(pr.Translog(PRICES, "a", "t", fixed=["k"]), data)
    hand, variable = cost_by_hand(data, fit.mode(), "a", "variable")
    shadow = -hand.middle(hand.slope("k"))
    used = hand.growth("variable") - hand.index(hand.observed_shares()) + shadow * hand.growth("k")
    expected = {name: variable[name] / (1 + shadow) for name in ("technical", "price", "noise")}
    assert shadow.mean() > 0.1
    assert_parts(fit.productivity(), expected | {"total": hand.growth("a") - used / (1 + shadow)})

    form = pr.Translog(PRICES, "a", "t", fixed=["k"])
    options = FREE | PANEL | {"cost": "variable", "errors": "half-normal"}
    frontier = quietly(pr.fit_frontier, form, data, **options)
    hand = ByHand(data, frontier.mode().cost)
    u = half_normal_given(np.log(hand.data["variable"]) - hand.logs, *scales_of(frontier))[0]
    expected = {"efficiency": -hand.change(u) / (1 - hand.middle(hand.slope("k")))}
    assert_parts(frontier.productivity(), expected)


def test_constant_returns_leave_no_part_for_scale():
    form = pr.Translog(PRICES, ["a", "b"], "t", fixed=["k"], constant_returns=True)
    table = fit_system(form, DATA).productivity()
    assert_parts(table, {"scale": 0}, atol=1e-12)
    assert "Scale is 0 by assumption" in repr(table)


def test_a_unit_cost_function_has_the_dual_index_of_growth():
    fit = fit_system(pr.Translog(PRICES, trend="t"), DATA)
    hand, table = ByHand(DATA, fit.mode().cost), fit.productivity()
    total = hand.index(hand.observed_shares()) - hand.growth("cost")
    assert_parts(table, {"scale": 0, "total": total})
    assert "cost is taken as that of one unit" in repr(table)


def test_effects_that_move_log_cost_have_their_own_part():
    fit = fit_system(LEONTIEF, DATA, effects="fixed")
    hand, expected = cost_by_hand(DATA, fit.mode(), "a")
    per_unit = fit.effects().loc[hand.data["firm"]].to_numpy() * hand.data[PRICES].to_numpy()
    own = np.log(np.exp(hand.logs) + hand.data["a"].to_numpy() * per_unit.sum(axis=1))
    expected["noise"] = hand.change(own) - hand.growth("cost")
    assert_parts(fit.productivity(), expected | {"effects": hand.change(hand.logs - own)})

    fit = fit_system(TRANSLOG.restrict("t = 0", "t:t = 0"), DATA, effects="two-way")
    hand, expected = cost_by_hand(DATA, fit.mode(), "ab")
    expected["effects"] = -hand.change(fit.effects(by="time")["log_cost"][hand.data["year"]])
    expected["noise"] = -hand.change(fit.residuals()["log_cost"][hand.data.index])
    assert_parts(fit.productivity(), expected)
    assert "technical change that they absorb" in repr(fit.productivity("all"))


def test_a_two_piece_error_is_one_residual():
    fit = fit_frontier("production", DATA, errors="two-piece")
    table = fit.productivity()
    expected, *_ = frontier_by_hand("production", DATA, fit.mode(), 1.0, 1.0)
    expected["residual"] = expected.pop("efficiency") + expected.pop("noise")
    assert set(table) == set(expected) and "does not split" in repr(table)
    assert_parts(table, expected)


def test_constant_inefficiency_does_not_change_in_any_draw():
    data = DATA.assign(y=DATA["y"] * np.exp(-((DATA["firm"] / 40) ** 3)))
    means = fit_frontier("production", data, inefficiency="constant").productivity("time")
    assert (means.xs("efficiency", level="part") == 0).all(axis=None)
    assert (means.xs("noise", level="part")["sd"] > 0).all()
    assert "0 by assumption, under inefficiency='constant'" in repr(means)


# Pairs and means


def test_means_are_per_period_and_spread_a_gap_over_its_periods():
    fit = fit_system(TRANSLOG, DATA, sampling_weights="n")
    pairs = fit.productivity()
    firm, start, end = (pairs.index.get_level_values(j).to_numpy() for j in range(3))
    n = DATA.set_index(["firm", "year"])["n"]
    weights = np.array([n[f, s] + n[f, e] for f, s, e in pairs.index])
    rates = pairs.to_numpy() / (end - start)[:, None]

    def mean(chosen, periods=end - start):
        return np.average(rates[chosen], axis=0, weights=(weights * periods)[chosen])

    assert_allclose(fit.productivity("all")["mean"], mean(firm >= 0), atol=1e-14)
    by_entity, by_time = fit.productivity("entity"), fit.productivity("time")
    assert by_entity.index.unique("firm").tolist() == list(range(1, 40))
    for each in (1, 2, 39):
        assert_allclose(by_entity.loc[each, "mean"], mean(firm == each), atol=1e-14)
    assert by_time.index.unique("year").tolist() == [2002, 2003, 2004, 2005]
    for year in range(2002, 2006):
        expected = mean((start < year) & (year <= end), 1)
        assert_allclose(by_time.loc[year, "mean"], expected, atol=1e-14)
    gaps = f"Pairs with a gap: {np.sum(end - start > 1)} of {len(pairs)}, up to 3 periods apart."
    assert f"{gaps} Their rows hold the growth over the whole gap." in repr(pairs)
    assert f"{gaps} Each is spread evenly" in repr(by_time)
    assert "Seen once, and so in no pair: 'firm' 0." in repr(pairs)
    assert "weighted by 'n'" in repr(by_time) and "weighted" not in repr(pairs)


def test_a_series_with_no_time_follows_its_trend_and_a_missing_year_halves_the_rate():
    fit = fit_klem(None, GL, KLEM.drop(index=10).iloc[::-1], draws=0)
    pairs, means = fit.productivity(), fit.productivity("time")
    assert pairs.index[8:11].tolist() == [(9, 10), (10, 12), (12, 13)]
    assert_allclose(means.loc[12, "mean"], pairs.iloc[9] / 2)
    assert_allclose(fit.productivity("all")["mean"], pairs.sum() / 24, atol=1e-15)
    assert "Seen once" not in repr(pairs)
    with pytest.raises(ValueError, match="needs a fit with entity="):
        fit.productivity("entity")


@pytest.mark.parametrize(
    "respell",
    [
        lambda d: d.sort_values("y").set_index(["firm", "year"]),
        lambda d: d.assign(a=1000 * d["a"], y=d["y"] / 50, t=12 * d["t"] + 100, z=3 * d["z"]),
        lambda d: d.assign(firm=d["firm"].map("F{:02d}".format), year=d["year"].map("FY{}".format)),
        lambda d: d.assign(year=pd.to_datetime(d["year"].map("{}-12-31".format))),
        lambda d: d.assign(
            year=d["year"].map({2001 + j: 200111 + j + 88 * (j > 1) for j in range(5)})
        ),
    ],
    ids=["order", "units", "text", "dates", "month codes"],
)
def test_growth_does_not_depend_on_how_the_data_are_written(production, respell):
    fit = fit_frontier("production", respell(DATA))
    assert_allclose(fit.productivity(), production.productivity(), atol=1e-5)
    means, expected = (each.productivity("time", random_seed=0) for each in (fit, production))
    assert_allclose(means["mean"], expected["mean"], atol=1e-5)
    assert_allclose(means["sd"], expected["sd"], rtol=0.1)


def test_a_panel_with_no_time_follows_its_trend(production):
    fit = fit_frontier("production", DATA, time=None)
    assert_allclose(fit.productivity("time")["mean"], production.productivity("time")["mean"])
    assert fit.productivity("time").index.names == ["t", "part"]


# Uncertainty


def means_by_firm(hand):
    """What takes the pairs' growth to each firm's mean, and what takes the rows' values to it."""
    firms, gaps = hand.data["firm"][hand.follows].to_numpy(), hand.change(hand.data["year"])
    means = (firms[:, None] == np.arange(1, 40)) / np.bincount(firms, gaps)[1:]
    return means, hand.change(np.eye(len(DATA))) @ means


def test_with_draws_each_part_is_taken_draw_by_draw_and_intervals_hold_drawn_inefficiency(sampled):
    scales = (sampled.idata["posterior"][s].to_numpy()[..., None] for s in ("sigma_u", "sigma_v"))
    parts, variance, hand = frontier_by_hand("production", DATA, sampled.posterior, *scales)
    assert_parts(sampled.productivity(), {k: v.mean(axis=(0, 1)) for k, v in parts.items()})

    table = sampled.productivity("entity", interval=0.8, random_seed=0)
    assert table["mean"].equals(sampled.productivity("entity", random_seed=1)["mean"])
    assert table.equals(sampled.productivity("entity", interval=0.8, random_seed=0))
    means, loadings = means_by_firm(hand)
    for name in ("technical", "scale", "shifters", "total"):
        draws = (parts[name] @ means).reshape(400, -1)
        expected = [draws.mean(axis=0), draws.std(axis=0), *np.quantile(draws, [0.1, 0.9], axis=0)]
        assert_allclose(table.xs(name, level="part").T, expected, atol=1e-7)
    open_variance = variance.mean(axis=(0, 1)) @ loadings**2
    for name in ("efficiency", "noise"):
        expected = np.sqrt((parts[name] @ means).var(axis=(0, 1)) + open_variance)
        ratios = table.xs(name, level="part")["sd"] / expected
        assert abs(ratios.mean() - 1) < 0.03 and abs(ratios - 1).max() < 0.2


def test_with_no_draws_intervals_add_the_estimates_error_to_that_of_inefficiency(production):
    around = production._parameters()[1]  # the coefficients, and two log variances
    steps = 1e-3 * around.scale.T
    vectors = around.point + np.vstack([0 * steps[0], steps, -steps])
    technology, scales = production.form.bind(vectors[:, :-2]), np.exp(vectors.T[-2:, :, None] / 2)
    parts, variance, hand = frontier_by_hand("production", DATA, technology, *scales)
    means, loadings = means_by_firm(hand)
    table = production.productivity("entity", random_seed=0)
    for name, values in parts.items():
        rows, (above, below) = table.xs(name, level="part"), np.split(values[1:] @ means, 2)
        error = np.linalg.norm(above - below, axis=0) / 2e-3
        rtol = 1e-3
        if name in ("efficiency", "noise"):
            error = np.sqrt(error**2 + variance[0] @ loadings**2)
            rtol = 4.5 / np.sqrt(2000)  # Monte Carlo errors, at most, of a width from 2,000 draws
        assert_allclose(rows["mean"], values[0] @ means, atol=1e-7)
        assert_allclose(rows["sd"], error, rtol=rtol)
        assert_allclose(rows["upper"] - rows["lower"], 2 * 1.645 * error, rtol=rtol)
    assert table.attrs["uncertainty"] == "the curvature at the maximum"


def test_a_systems_error_is_that_of_the_delta_method():
    fit = fit_system(pr.CobbDouglas(PRICES, "a", "t"), DATA)
    mean, error, lower, upper = fit.coefficient_table(0.8).loc["t"]
    assert_allclose(fit.productivity("all", 0.8).loc["technical"], [-mean, error, -upper, -lower])


def test_blocks_and_thinning_leave_the_means_as_they_are(sampled, monkeypatch):
    pairs, means = sampled.productivity(), sampled.productivity("time", random_seed=0)
    monkeypatch.setattr(arrays, "CHUNK_VALUES", 20_000)
    assert_allclose(sampled.productivity(), pairs, atol=1e-14)
    assert_allclose(sampled.productivity("time", random_seed=0), means, atol=1e-14)
    monkeypatch.setattr(productivity, "MOST_KEPT", 1)
    monkeypatch.setattr(productivity, "FEWEST_DRAWS", 200)
    thinned = sampled.productivity("time", random_seed=0)
    assert_allclose(thinned["mean"], means["mean"], atol=1e-14)
    assert_allclose(thinned["sd"], means["sd"], rtol=0.2)
    assert not np.allclose(thinned["sd"], means["sd"], rtol=1e-3, atol=0)


@pytest.mark.parametrize("errors", ["half-normal", "exponential"])
def test_a_maximum_with_no_inefficiency_has_no_efficiency_change_and_no_intervals(errors):
    fit = fit_frontier(
        "production", DATA.assign(y=DATA["a"] * DATA["b"] / DATA["y"]), errors=errors
    )
    assert_parts(quietly(fit.productivity), {"efficiency": 0}, atol=1e-12)
    means = quietly(fit.productivity, "time")
    assert means["mean"].notna().all() and means.iloc[:, 1:].isna().all(axis=None)
    assert "on a boundary" in repr(means) and "on a boundary" in means.attrs["uncertainty"]


def test_a_binding_condition_leaves_the_means_with_no_intervals():
    means = fit_klem(pr.Points(KLEM), draws=0).productivity("all")
    assert means["mean"].notna().all() and means.iloc[:, 1:].isna().all(axis=None)
    assert "a condition binds" in repr(means) and "per period" in repr(means)


def test_a_model_of_your_own_gives_what_fit_does(free_fit):
    with pm.Model() as model:
        beta = pr.Coefficients("beta", GL)
        pr.DemandSystem("x", GL, beta, data=KLEM, quantities=["xK", "xL", "xE", "xM"])
    own = pr.as_fit(free_fit.idata.copy(), model)
    pd.testing.assert_frame_equal(own.productivity("time"), free_fit.productivity("time"))
    slopes = free_fit.posterior.technical_change(KLEM).rolling(point=2).mean().dropna("point")
    technical = own.productivity("time").xs("technical", level="part")
    assert_allclose(technical["upper"], slopes.quantile(0.95, ("chain", "draw")))


def test_a_saved_or_pickled_fit_gives_the_same_tables(sampled, tmp_path):
    dated = DATA.assign(year=pd.to_datetime(DATA["year"].map("{}-06-30".format)))
    system = fit_system(TRANSLOG, dated.set_index("firm"), effects="fixed", sampling_weights="n")
    for fit in (sampled, system):
        fit.save(tmp_path / "fit.nc")
        for copy in (pr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
            for by in (None, "entity"):
                table, expected = (each.productivity(by, random_seed=0) for each in (copy, fit))
                pd.testing.assert_frame_equal(table, expected, rtol=1e-9)
                assert table.attrs == expected.attrs


# Doubts and refusals


def test_weights_that_divide_by_nearly_nothing_are_told():
    data = DATA.assign(y=DATA["y"] * DATA["b"] ** -0.75)  # elasticities of 0.5 and -0.45
    form = pr.CobbDouglasProduction(["a", "b"], "y", "t")
    fit = quietly(pr.fit_frontier, form, data, errors="half-normal", **FREE | PANEL)
    with pytest.warns(pr.DataWarning, match=f"near zero in rows .* and {len(DATA) - 9} more"):
        assert "unreliable" in repr(fit.productivity("all"))


def test_with_fixed_inputs_such_weights_spoil_every_part():
    data = DATA.assign(variable=DATA["variable"] * DATA["k"] ** 1.3)  # cost rises with the input
    options = FREE | PANEL | {"cost": "variable", "errors": "half-normal"}
    fit = quietly(pr.fit_frontier, pr.Translog(PRICES, "a", "t", fixed=["k"]), data, **options)
    with pytest.warns(pr.DataWarning, match="all the parts are unreliable"):
        fit.productivity()


def test_a_fitted_cost_that_is_not_positive_is_told(free_fit):
    idata = free_fit.idata.copy()
    idata["posterior"]["beta"][0, 0] *= -1
    with pm.Model() as model:
        beta = pr.Coefficients("beta", GL)
        pr.DemandSystem("x", GL, beta, data=KLEM, quantities=["xK", "xL", "xE", "xM"])
    with pytest.warns(pr.DataWarning, match="fitted cost is not positive"):
        assert quietly(pr.as_fit, idata, model).productivity()["technical"].isna().all()


def formula():
    return pr.fit_frontier("log(y) ~ log(a) + t", DATA, "production", draws=0, **PANEL)


def profit():
    form = pr.GeneralizedLeontiefProfit(["a"], PRICES, "t")
    return fit_system(form, DATA, quantities=["y", *QUANTITIES])


def zero_output():
    data = DATA.assign(b=DATA["b"].mask(DATA["firm"] == 1, 0.0))
    return fit_system(pr.GeneralizedLeontief(PRICES, ["a", "b"], "t"), data)


NO_TREND = pr.Translog(PRICES, "a")
REFUSED = {
    "A formula does not say": formula,
    "GeneralizedLeontiefProfit is none of those": profit,
    "needs a trend, to give technical change. Give": lambda: fit_system(NO_TREND, DATA),
    "periods are no substitute": lambda: fit_system(NO_TREND, DATA, effects="two-way"),
    "shares alone does not identify": lambda: fit_system(TRANSLOG, DATA, equations="shares"),
    "'t' repeats, .* entity=": lambda: fit_system(TRANSLOG, DATA, entity=None, time=None),
    "within a value of 'zone'.* time=": lambda: fit_system(
        TRANSLOG, DATA, entity="zone", time=None
    ),
    "'t' cannot be counted in whole periods": lambda: fit_system(
        TRANSLOG, DATA.assign(t=np.log(DATA["t"])), time=None
    ),
    "No value of 'firm' has more than one row": lambda: fit_system(
        TRANSLOG, DATA.assign(firm=DATA.index)
    ),
    r"\['b'\] hold zeros in rows": zero_output,
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_fit_that_shows_no_growth_is_refused_with_its_reason(message):
    fit = quietly(REFUSED[message])
    with pytest.raises(ValueError, match=message):
        fit.productivity()


def test_bad_arguments_are_refused(production):
    with pytest.raises(ValueError, match="by must be None, 'time', 'entity' or 'all', not 'year'"):
        production.productivity("year")
    with pytest.raises(ValueError, match="interval is a probability"):
        production.productivity(interval=90)
