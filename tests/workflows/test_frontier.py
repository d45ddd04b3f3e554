import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import QUICK, assert_mean, assert_same_mean

import pymc_regularity as pr

EQUIPMENT, ELECTRICITY = pr.datasets.load("equipment"), pr.datasets.load("electricity")
PRODUCTION = "log(value_added) ~ log(capital) + log(labor)"
COST = (
    "log(cost / p_fuel) ~ log(output) + I(log(output) ** 2)"
    " + log(p_labor / p_fuel) + log(p_capital / p_fuel)"
)


def parameters(idata):
    posterior = idata["posterior"]
    return [
        *np.moveaxis(posterior["beta"].to_numpy(), -1, 0),
        posterior["omega"],
        posterior["gamma"],
    ]


@pytest.fixture(scope="module")
def equipment():
    return pr.fit_frontier(PRODUCTION, EQUIPMENT, kind="production", **QUICK)


def test_equipment(equipment):
    """The means are from an independent sampler, and least squares is Nakatsuma's Table 3.

    Its means are 1.939, 0.252, 0.786, 0.495 and 0.553, from a sampler whose printed weights for the
    pieces of a line leave out their scales and heights.
    """
    for draws, mean in zip(
        parameters(equipment.idata), [1.975, 0.257, 0.777, 0.497, 0.568], strict=True
    ):
        assert_mean(draws, mean, 5e-4)
    assert_mean(equipment.idata["posterior"]["gamma"] > 0.5, 0.68, 5e-3)
    summary = equipment.summary()
    assert_allclose(summary.estimates["OLS"].dropna(), [1.8444, 0.2454, 0.8052, 0.2357], atol=1e-4)
    assert "skewed to the left" in str(summary) and f"{equipment.skew_probability():.2f}" in str(
        summary
    )


def test_electricity():
    """The means are from an independent sampler, and the probability is Nakatsuma's Table 2.

    Its means are -7.209, 0.389, 0.0315, 0.243, 0.074, 0.2922 and 0.475: its sampler differs as
    above, and its copy of the data differs a little from the public one.
    """
    fit = pr.fit_frontier(COST, ELECTRICITY, kind="cost", **QUICK)
    means, digits = [-7.301, 0.395, 0.0310, 0.257, 0.070, 0.2905, 0.477], [3, 3, 4, 3, 3, 4, 3]
    for draws, mean, printed in zip(parameters(fit.idata), means, digits, strict=True):
        assert_mean(draws, mean, 0.5 * 10.0**-printed)
    assert abs(fit.skew_probability() - 0.62) < 0.04


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler", [pytest.param("nuts", marks=pytest.mark.long_run), "hit-and-run"]
)
def test_the_same_model_written_out_agrees(sampler):
    x = np.log(ELECTRICITY[["output", "p_fuel"]].to_numpy()[:60])
    x, y = x - x.mean(axis=0), np.log(ELECTRICITY["cost"].to_numpy()[:60])
    prior = pr.FrontierPrior(mean=0.5, precision=4.0, shape=5.0, rate=1.0, standardized=False)
    data = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": y})
    fit = pr.fit_frontier("y ~ a + b", data, "cost", prior=prior, **QUICK)
    with pm.Model():
        # The prior above, once its missing factor omega ** -3 is put back
        omega = pm.Deterministic("omega", pm.InverseGamma("variance", 1.0, 0.5) ** 0.5)
        beta = pm.Normal("beta", 0.5, omega / 2, shape=3)
        pr.TwoPieceNormal("y", beta[0] + x @ beta[1:], omega, pm.Uniform("gamma"), observed=y)
        # The posterior narrows to a funnel as gamma nears 0, where NUTS sticks with long steps.
        nuts = {"nuts_sampler": "pymc", "target_accept": 0.99}
        # Beside HitAndRun, gamma gets about one effective draw in twenty, so it needs a long run.
        options = nuts if sampler == "nuts" else {"step": pr.HitAndRun(), "draws": 5_000}
        idata = pm.sample(chains=2, tune=500, **options, **QUICK)
    assert sampler == "nuts" or options["step"].exact
    for theirs, ours in zip(parameters(idata), parameters(fit.idata), strict=True):
        assert_same_mean(theirs, ours)


@pytest.mark.parametrize("conditions", ["monotone_inputs", None])
def test_a_regular_frontier_is_the_unrestricted_one_truncated(conditions):
    form, region = pr.TranslogProduction(["capital", "labor"], "value_added"), pr.Points(EQUIPMENT)
    free = pr.fit_frontier(form, EQUIPMENT, draws=10_000, **QUICK)
    regular = free.posterior.check(region, conditions).regular_draws.to_numpy()
    assert 0.01 < regular.mean() < 0.8
    fit = pr.fit_frontier(
        form,
        EQUIPMENT,
        region=region,
        conditions=conditions,
        draws=400,
        tune=400,
        chains=2,
        **QUICK,
    )
    assert fit.posterior.check(region, conditions).proved
    assert fit.posterior.output_elasticities(EQUIPMENT).min() >= 0
    for ours, theirs in zip(parameters(fit.idata), parameters(free.idata), strict=True):
        assert_same_mean(ours, np.asarray(theirs)[regular][None])


def test_a_cost_form_is_its_formula_in_any_units():
    form = pr.CobbDouglas(["p_labor", "p_capital", "p_fuel"], "output")
    rescaled = ELECTRICITY.assign(
        output=ELECTRICITY.output * 1e-6, p_labor=ELECTRICITY.p_labor * 1e6
    )
    by_form = pr.fit_frontier(form, rescaled, cost="cost", **QUICK)
    formula = "log(cost / p_fuel) ~ log(p_labor / p_fuel) + log(p_capital / p_fuel) + log(output)"
    by_formula = pr.fit_frontier(formula, ELECTRICITY, "cost", **QUICK)
    for first, second in zip(
        parameters(by_form.idata)[1:], parameters(by_formula.idata)[1:], strict=True
    ):
        assert_same_mean(first, second)


@pytest.mark.parametrize(
    ("errors", "kind"), [("half-normal", "production"), ("exponential", "cost")]
)
def test_composed_errors(errors, kind):
    rng, sign = np.random.default_rng(14), 1 if kind == "cost" else -1
    law = stats.halfnorm if errors == "half-normal" else stats.expon
    u, x = law.rvs(scale=0.4, size=300, random_state=rng), rng.normal(size=300)
    data = pd.DataFrame({"x": x, "y": 1 + x + sign * u + rng.normal(0, 0.1, 300)})
    options = QUICK | {"chains": 2, "draws": 500}
    fit = pr.fit_frontier("y ~ x", data, kind, errors=errors, **options)
    table = fit.summary().estimates.loc[["Intercept", "x", "sigma_u", "sigma_v"]]
    assert np.all(np.abs(table["mean"] - [1, 1, 0.4, 0.1]) < 4 * table["sd"])
    scores = fit.efficiency(random_seed=1)
    assert 0.8 < np.mean((scores["lower"] < np.exp(-u)) & (np.exp(-u) < scores["upper"])) < 0.97

    posterior, grid = fit.idata["posterior"], np.linspace(0, 4, 2001)
    error = (data.y[0] - posterior["beta"].to_numpy() @ [1, x[0]])[..., None]
    sigma_u, sigma_v = (posterior[name].to_numpy()[..., None] for name in ("sigma_u", "sigma_v"))
    joint = law.pdf(grid, scale=sigma_u) * stats.norm.pdf(error - sign * grid, scale=sigma_v)
    density = np.trapezoid(joint, grid)
    assert_allclose(fit.idata["log_likelihood"]["y"][..., 0], np.log(density), atol=1e-3)
    assert scores["efficiency"][0] == pytest.approx(
        np.mean(np.trapezoid(joint * np.exp(-grid), grid) / density), abs=1e-3
    )
    wrong_way = pr.fit_frontier("y ~ 1", data, kind, **options)
    assert az.compare({"right": fit.idata, "no slope": wrong_way.idata}).index[0] == "right"


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ group", "y ~ 0 + C(size)"])
@pytest.mark.parametrize("sign", [1, -1])
def test_ties_dummies_and_extreme_skew(formula, sign):
    rng = np.random.default_rng(15)
    y = sign * np.abs(rng.normal(size=300)).round(2)
    data = pd.DataFrame(
        {"y": y, "group": rng.choice(["north", "south"], 300), "size": rng.choice([1, 2], 300)}
    )
    fit = pr.fit_frontier(formula, data, "cost", **QUICK)
    assert abs(fit.idata["posterior"]["gamma"].mean() - (sign < 0)) < 0.05
    assert max(float(r.max()) for r in az.rhat(fit.idata).data_vars.values()) < 1.02


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (
            PRODUCTION,
            EQUIPMENT.assign(labor=EQUIPMENT.labor.mask(EQUIPMENT.index == 4)),
            "'labor'.*row 4",
        ),
        (
            PRODUCTION,
            EQUIPMENT.assign(labor=EQUIPMENT.labor * (EQUIPMENT.index != 4)),
            r"log\(labor\).*row 4.*log of zero",
        ),
        (PRODUCTION, EQUIPMENT.assign(labor=2 * EQUIPMENT.capital), r"log\(capital\).*collinear"),
        (PRODUCTION, EQUIPMENT.head(2), "Too few rows"),
        ("value_added ~ land", EQUIPMENT, "'land' is missing"),
        (
            "value_added ~ labor",
            EQUIPMENT.assign(labor=[f"{i},5" for i in range(25)]),
            "decimal comma",
        ),
        ("labor", EQUIPMENT, "no response"),
    ],
)
def test_bad_input(formula, data, message):
    with pytest.raises(ValueError, match=message):
        pr.fit_frontier(formula, data, "production")


def test_two_piece_errors_give_no_efficiency(equipment):
    with pytest.raises(ValueError, match="half-normal"):
        equipment.efficiency()
