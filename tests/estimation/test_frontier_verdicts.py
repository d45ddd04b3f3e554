"""A frontier's maximum is at least that of what it nests, and a degenerate one is named."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from simulations import frontier_panel
from support import QUICK

import pymc_regularity as pr

FORMULA = "log(y) ~ log(x)"
IDS = {"entity": "farm", "time": "year"}
SHORT = QUICK | {"draws": 100, "tune": 150, "chains": 2, "compute_convergence_checks": False}
no_model = pytest.mark.no_model


def frontier(data, formula=FORMULA, kind="production", **options):
    return pr.fit_frontier(formula, data, kind, **{"errors": "half-normal", "draws": 0} | options)


def countries(seed):
    """Capital is high and grows where inefficiency is low, so least squares overrates it."""
    rng = np.random.default_rng(seed)
    farm, year = np.divmod(np.arange(30 * 20), 20)
    u = np.abs(rng.normal(0, 1.0, 30))
    x = (rng.normal(0, 0.4, 30) - 2 * u)[farm] + (rng.normal(0.04, 0.01, 30) - 0.03 * u)[
        farm
    ] * year
    y = 0.5 * x - u[farm] + rng.normal(0, 0.01, 30)[farm] * year + rng.normal(0, 0.1, 600)
    return pd.DataFrame({"farm": farm, "year": year, "x": np.exp(x), "y": np.exp(y)})


@no_model
@pytest.mark.filterwarnings("ignore::pymc_regularity.RegularityWarning")
def test_decay_is_never_under_the_constant_model():
    for seed in range(8):
        constant, decay = (
            frontier(countries(seed), f"{FORMULA} + year", inefficiency=name, **IDS)
            .maximum_likelihood()
            .log_likelihood
            for name in ("constant", "decay")
        )
        assert decay > constant - 1e-6


@no_model
def test_an_interior_peak_is_kept_under_a_slightly_higher_edge_which_is_named():
    states = pr.datasets.load("equipment")
    best = frontier(states, "log(value_added) ~ log(capital) + log(labor)").maximum_likelihood()
    x = np.c_[np.ones(25), np.log(states[["capital", "labor"]])]
    y = np.log(states["value_added"].to_numpy())
    above = optimize.LinearConstraint(x, lb=y)
    squares = optimize.minimize(lambda b: np.mean((x @ b - y) ** 2), [3, 0, 1], constraints=above)
    edge = 25 * (stats.halfnorm.logpdf(1) - np.log(squares.fun) / 2)
    assert not best.boundary and f"higher still, by {edge - best.log_likelihood:.2f}" in str(best)


@no_model
def test_a_maximum_with_no_noise_is_not_tested_by_chi_square():
    rng = np.random.default_rng(0)
    x = rng.normal(size=30)
    data = pd.DataFrame({"x": np.exp(x), "y": np.exp(x - rng.exponential(0.3, 30))})
    best = frontier(data, errors="exponential").maximum_likelihood()
    assert "no noise" in best.boundary and "bootstrap" in best.test(19, random_seed=0).method


def farms_with(inefficiency, rows=200):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, rows))
    y = 0.5 * x + rng.normal(0, 0.1, rows) - inefficiency(z, np.abs(rng.normal(size=rows)))
    return pd.DataFrame({"x": np.exp(x), "y": np.exp(y), "z": z, "old": 1.0 * (z > 0)})


@no_model
def test_an_inefficiency_that_is_just_its_mean_is_named():
    data = farms_with(lambda z, _: np.maximum(0, 0.2 + 0.3 * z))
    fit = frontier(data, errors="truncated-normal", inefficiency_mean="z")
    best = fit.maximum_likelihood()
    assert "sigma_u runs to 0" in best.boundary and best.estimates["se"].isna().all()
    assert best.estimates.loc["inefficiency_mean[z]", "estimate"] == pytest.approx(0.3, abs=0.04)
    assert "sigma_u runs to 0" in str(fit.summary())


@no_model
def test_a_group_with_no_inefficiency_names_the_parameter_that_runs_off():
    data = farms_with(lambda z, u: np.where(z > 0, 0, 0.4 * u), rows=400)
    data["y"] = np.where(
        data["old"], np.sqrt(data["y"] * data["x"] ** 0.5), data["y"]
    )  # half the noise
    best = frontier(data, f"{FORMULA} + old", inefficiency_scale="old").maximum_likelihood()
    assert "no finite best value of ['inefficiency_scale[old]']" in best.boundary
    assert best.estimates["se"].isna().all()


@no_model
@pytest.mark.parametrize(
    "options",
    [
        {"inefficiency_scale": "age"},
        {"noise_scale": "age"},
        {"errors": "truncated-normal", "inefficiency_mean": "age"},
        {"inefficiency": "constant", **IDS},
    ],
    ids=str,
)
def test_the_wrong_kind_warns_whatever_the_law_and_the_right_kind_does_not(options):
    panel = "inefficiency" in options
    data = frontier_panel(np.random.default_rng(0), farms=400, years=3 if panel else 1)
    frontier(data, **options)
    with pytest.warns(pr.RegularityWarning) as caught:
        frontier(data, kind="cost", **options)
    assert any("wrong skew for this cost frontier" in str(each.message) for each in caught)


@no_model
def test_a_two_piece_maximum_says_when_its_skew_is_wrong():
    data = frontier_panel(np.random.default_rng(0), farms=200, years=1)
    summaries = (
        frontier(data, kind=k, errors="two-piece").summary() for k in ("production", "cost")
    )
    assert ["wrong skew" in str(summary) for summary in summaries] == [False, True]


@pytest.mark.parametrize(
    "sampling", [{}, pytest.param(SHORT, marks=pytest.mark.slow)], ids=["mode", "draws"]
)
def test_absurd_scores_warn(sampling):
    """Firms differ by far more than inefficiency could explain."""
    data = frontier_panel(np.random.default_rng(0))
    data["y"] *= np.exp(-100 * data["u"])
    with pytest.warns(pr.DataWarning, match="scores are absurd"):
        fit = frontier(data, inefficiency="constant", **IDS, **sampling)
    assert "scores are absurd" in str(fit.summary())


@pytest.mark.slow
def test_a_posterior_says_that_its_likelihood_is_highest_on_a_boundary():
    data = farms_with(lambda z, _: np.maximum(0, 0.2 + 0.3 * z))
    with warnings.catch_warnings(action="ignore", category=pr.SamplerWarning):
        fit = frontier(data, errors="truncated-normal", inefficiency_mean="z", **SHORT)
    assert "highest on a boundary: sigma_u runs to 0" in str(fit.summary())


@no_model
def test_a_higher_peak_that_only_bends_the_trend_is_named_and_not_taken():
    data = frontier_panel(np.random.default_rng(0), farms=40, years=8)
    data["y"] *= np.exp(-0.004 * data["year"] ** 2)
    options = {"errors": "truncated-normal", "inefficiency": "decay", **IDS}
    best = frontier(data, f"{FORMULA} + year", **options).maximum_likelihood()
    assert best.efficiency.mean() > 0.5 and "may need a squared trend" in str(best)
