"""Composed errors: panels, determinants and maximum likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from simulations import frontier_panel
from support import QUICK, assert_mean

import pymc_regularity as pr
from pymc_regularity.estimation.frontiers.composed_edges import on_the_edge_without_noise
from pymc_regularity.estimation.frontiers.composed_maximum import (
    noise_maximum,
)
from pymc_regularity.numerics.likelihoods.composed import Sample, evaluate
from pymc_regularity.numerics.likelihoods.deterministic import density_without_noise
from pymc_regularity.numerics.walls.domain import Domain

FORMULA = "log(y) ~ log(x)"
IDS = {"entity": "farm", "time": "year"}
RUN = QUICK | {"draws": 400, "tune": 400, "chains": 2}
PANEL = frontier_panel(np.random.default_rng(0), eta=0.1, age_effect=0.8).sample(
    frac=0.85, random_state=0
)
CASES = {
    "half-normal": {},
    "exponential": {"errors": "exponential"},
    "mean": {"errors": "truncated-normal", "inefficiency_mean": "age"},
    "scales": {"inefficiency_scale": "age", "noise_scale": "log(x)"},
    "constant": {"errors": "exponential", "inefficiency": "constant", **IDS},
    "decay": {"inefficiency": "decay", "inefficiency_scale": "age", **IDS},
    "truncated decay": {
        "errors": "truncated-normal",
        "inefficiency": "decay",
        "inefficiency_mean": "age",
        **IDS,
    },
}


def frontier(data=PANEL, formula=FORMULA, kind="production", **options):
    return pr.fit_frontier(formula, data, kind, **{"errors": "half-normal", "draws": 0} | options)


def by_quadrature(estimates, options):
    """The log likelihood and the scores, integrating each unit's inefficiency numerically."""

    def index(role, column):
        known = estimates.filter(like=f"{role}[")
        return known.iloc[0] + known.iloc[1] * column if len(known) else 0 * column

    age = PANEL.age.to_numpy()
    errors = (estimates.iloc[0] + estimates.iloc[1] * np.log(PANEL.x) - np.log(PANEL.y)).to_numpy()
    mean = index("inefficiency_mean", age)
    spread = estimates.get("sigma_u", 1) * np.exp(index("inefficiency_scale", age) / 2)
    noise = estimates.get("sigma_v", 1) * np.exp(index("noise_scale", np.log(PANEL.x.values)) / 2)
    loading = np.exp(-estimates.get("eta", 0) * (PANEL.year.to_numpy() - 4))
    units = PANEL.farm.to_numpy() if "inefficiency" in options else np.arange(len(PANEL))
    u, total, scores = np.linspace(0, 4, 4001), 0.0, np.empty(len(PANEL))
    for unit in np.unique(units):
        rows = units == unit
        m, s = mean[rows][0], spread[rows][0]
        density = stats.norm.pdf(u, m, s) / stats.norm.cdf(m / s)
        if options.get("errors") == "exponential":
            density = stats.expon.pdf(u, 0, s)
        shifts = np.outer(u, loading[rows])
        density = density * stats.norm.pdf(errors[rows], shifts, noise[rows]).prod(axis=1)
        mass = integrate.simpson(density, x=u)
        total += np.log(mass)
        scores[rows] = integrate.simpson(density * np.exp(-shifts.T), x=u) / mass
    return total, scores


@pytest.mark.parametrize("case", CASES)
def test_the_maximum_and_its_scores_match_numerical_integration(case):
    best = frontier(**CASES[case]).maximum_likelihood()
    estimates = best.estimates["estimate"]
    height, scores = by_quadrature(estimates, CASES[case])
    assert best.log_likelihood == pytest.approx(height, abs=1e-4) and not best.boundary
    assert_allclose(best.efficiency, scores, atol=1e-5)
    for step in np.random.default_rng(0).normal(0, 0.1, (2, len(estimates))):
        assert by_quadrature(estimates + step * best.estimates["se"], CASES[case])[0] < height
    in_order = frontier(PANEL.sort_index(), **CASES[case]).maximum_likelihood()
    assert_allclose(in_order.efficiency.loc[PANEL.index], best.efficiency, atol=1e-5)


@pytest.mark.parametrize("case", ["mean", "scales", "constant", "truncated decay"])
def test_fits_save_and_load(case, tmp_path):
    fit = frontier(**CASES[case], **RUN)
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.efficiency(random_seed=0), fit.efficiency(random_seed=0))


def test_a_simulated_truth_is_recovered_with_its_scores_ranks_and_effects():
    data = frontier_panel(np.random.default_rng(1), farms=300, eta=0.1, age_effect=0.8)
    fit = frontier(data, **CASES["decay"], **RUN)
    table = fit.summary().estimates
    truth = {"log(x)": 0.6, "eta": 0.1, "inefficiency_scale[age]": 0.8, "sigma_v": 0.1}
    for name, value in truth.items():
        assert abs(table.loc[name, "mean"] - value) < 3.5 * table.loc[name, "sd"]
    scores = fit.efficiency(random_seed=0)
    assert np.exp(-data.u).between(scores.lower, scores.upper).mean() == pytest.approx(
        0.9, abs=0.06
    )
    ranks = fit.ranks(random_seed=0)
    assert data.groupby("farm").u.mean().rank().between(ranks.lower, ranks.upper).mean() > 0.83
    again = fit.efficiency(random_seed=0, new_rows=data[data.farm == 3])
    assert_allclose(again.efficiency, scores.efficiency[again.index], atol=0.01)
    effect = fit.marginal_effects().iloc[0]
    assert abs(effect["mean"] - 0.8 / 2 * data.u.mean()) < 3.5 * effect["sd"]
    new = frontier_panel(np.random.default_rng(2), farms=300, eta=0.1, age_effect=0.8)
    band = fit.predict(new, random_seed=0)
    assert np.log(new.y).between(band.lower, band.upper).mean() == pytest.approx(0.9, abs=0.05)


def test_the_wrong_skew_gives_least_squares_and_samples_cheaply():
    with pytest.warns(pr.DataWarning, match="wrong skew"):
        fit = frontier(kind="cost", **RUN)
    best = fit.maximum_likelihood()
    assert "no inefficiency" in best.boundary and best.test(random_seed=0).p_value == 1
    assert_allclose(
        best.estimates["estimate"][:2], np.polyfit(*np.log([PANEL.x, PANEL.y]), 1)[::-1]
    )
    assert fit.idata["sample_stats"]["gradients"].mean() < 100
    assert_mean(fit.idata["posterior"]["beta"][..., 1], best.estimates["estimate"].iloc[1], 0.003)


def test_the_test_of_no_inefficiency_allows_for_the_boundary():
    data = PANEL.head(100)
    best = frontier(data).maximum_likelihood()
    log_x, log_y = np.log([data.x, data.y])
    residuals = log_y - np.polyval(np.polyfit(log_x, log_y, 1), log_x)
    noise_alone = stats.norm.logpdf(residuals, 0, residuals.std()).sum()
    test = best.test(random_seed=0)
    assert test.statistic == pytest.approx(2 * (best.log_likelihood - noise_alone))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=1e-9)


@pytest.mark.slow
@pytest.mark.no_model
def test_the_bootstrap_survives_samples_whose_noise_vanishes():
    states = pr.datasets.load("equipment")
    form = pr.TranslogProduction(["capital", "labor"], "value_added")
    fit = pr.fit_frontier(form, states, errors="half-normal", region=pr.Points(states), draws=0)
    test = fit.maximum_likelihood().test(replications=19, random_seed=1)
    assert 0 < test.statistic < stats.chi2.isf(0.1, 1) and test.p_value > 0.05
    # Half of the samples have the wrong skew, and so a ratio of zero.
    assert round(20 * test.p_value - 1) <= stats.binom.isf(0.001, 19, 0.5)


@pytest.mark.no_model
def test_a_regular_peak_is_found_in_any_units_when_the_free_one_has_no_noise():
    states = pr.datasets.load("equipment")[["capital", "labor", "value_added"]]
    k, n, y = (np.log(states) - np.log(states).mean()).to_numpy().T
    design = np.c_[np.ones(len(y)), k, n, k * k / 2, k * n, n * n / 2]

    def loss(x):
        u, v = np.exp(x[6:])
        return -stats.skewnorm.logpdf(y - design @ x[:6], -u / v, scale=np.hypot(u, v)).sum()

    def conditions(x):
        """Both elasticities, and the bordered Hessian's determinant."""
        a, b = x[1] + x[3] * k + x[4] * n, x[2] + x[4] * k + x[5] * n
        return np.r_[a, b, 2 * a * b * x[4] - a * a * (x[5] - b) - b * b * (x[3] - a)]

    start = np.r_[0.2, 0.3, 0.7, 0, 0, 0, np.log([0.25, 0.15])]
    walls = {"type": "ineq", "fun": conditions}
    expected = -optimize.minimize(loss, start, method="SLSQP", constraints=walls, tol=1e-10).fun
    form = pr.TranslogProduction(["capital", "labor"], "value_added")
    for units in 10 ** np.random.default_rng(0).uniform(-3, 3, (4, 3)):
        data = states * units
        fit = pr.fit_frontier(form, data, errors="half-normal", region=pr.Points(data), draws=0)
        assert fit.maximum_likelihood().log_likelihood == pytest.approx(expected, abs=1e-4)


def test_a_truncated_normal_that_runs_to_the_exponential_says_so():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.exp(rng.normal(size=400))})
    data["y"] = data.x * np.exp(rng.normal(0, 0.1, 400) - rng.gamma(0.4, 0.6, 400))
    best = frontier(data, errors="truncated-normal").maximum_likelihood()
    limit = frontier(data, errors="exponential").maximum_likelihood()
    assert "minus infinity" in best.boundary
    assert best.log_likelihood == pytest.approx(limit.log_likelihood)
    assert best.estimates.loc["mu", "estimate"] == -np.inf
    assert_allclose(best.efficiency, limit.efficiency, atol=1e-6)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (PANEL, {"errors": "two-piece", "noise_scale": "age"}, "Give errors="),
        (PANEL, {"inefficiency_mean": "age"}, "truncated-normal"),
        (PANEL, {"inefficiency": "decay", "entity": "farm"}, "needs time="),
        (PANEL, {"inefficiency_scale": "age + I(2 * age)"}, "Drop one"),
        (PANEL, CASES["constant"] | {"inefficiency_scale": "x"}, "may not change"),
        (pd.concat([PANEL, PANEL.head(1)]), CASES["decay"], "repeated"),
        (PANEL.assign(y=PANEL.y.mask(PANEL.index == PANEL.index[0], 0)), {}, "y"),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        frontier(data, **options)


def cross_section(design, response, mean_terms, scale_terms, exponential):
    return Sample(
        columns=design.T.copy(),
        response=response,
        starts=np.arange(len(response) + 1),
        periods=np.zeros(len(response), dtype=int),
        lags=np.zeros(0),
        mean_terms=mean_terms.copy(),
        scale_terms=scale_terms.copy(),
        noise_terms=np.ones((len(response), 1)),
        exponential=exponential,
    )


@pytest.mark.parametrize("errors", ["exponential", "half-normal"])
def test_with_no_noise_the_maximum_is_that_of_aigner_and_chu(errors):
    """Schmidt (1976): their linear and quadratic programs are these two laws' maxima."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(80), rng.normal(size=(80, 2))])
    y = x @ [1, 0.5, 0.3] - rng.exponential(0.3, 80)
    if errors == "exponential":
        slopes = optimize.linprog(x.sum(axis=0), -x, -y, bounds=(None, None)).x
        height = stats.expon.logpdf(u := np.abs(x @ slopes - y), scale=u.mean()).sum()
    else:
        above = optimize.LinearConstraint(x, lb=y)
        slopes = optimize.minimize(
            lambda b: np.sum((x @ b - y) ** 2), [2, 0, 0], constraints=above, tol=1e-13
        ).x
        u = np.abs(x @ slopes - y)
        height = stats.halfnorm.logpdf(u, scale=np.sqrt(np.mean(u**2))).sum()
    sample = cross_section(-x, -y, x[:, :0], x[:, :1], errors == "exponential")
    rough = noise_maximum(sample, Domain())
    rough = rough._replace(point=np.append(rough.point, -40.0), height=-np.inf)
    edge = on_the_edge_without_noise(sample, Domain(), rough, 0.1 * np.eye(5), rough.coefficients)
    assert_allclose(edge.coefficients, slopes, atol=1e-6)
    assert edge.height == pytest.approx(height, abs=1e-4)


def test_a_start_that_touches_the_frontier_is_not_taken_for_the_maximum():
    """With only an intercept, the frontier is the best row and the scale has a closed form."""
    y = -np.abs(np.random.default_rng(0).normal(0, 0.3, 400))
    ones = np.ones((len(y), 1))
    log_variance = np.log(np.mean((y.max() - y) ** 2))
    sample = cross_section(-ones, -y, ones[:, :0], ones, False)
    start = np.array([y.max() + 1e-13, log_variance + 2e-4, -40.0])
    near = noise_maximum(sample, Domain())._replace(point=start, height=-np.inf)
    edge = on_the_edge_without_noise(sample, Domain(), near, 0.1 * np.eye(3), near.coefficients)
    assert_allclose(edge.point[:2], [y.max(), log_variance], rtol=0, atol=2e-5)


@pytest.mark.parametrize("exponential", [True, False])
def test_the_density_without_noise_is_the_limit_of_the_composed_one(exponential):
    rng = np.random.default_rng(0)
    terms = np.column_stack([np.ones(20), rng.normal(size=20)])
    mean_terms = terms[:, : 0 if exponential else 2]
    sample = cross_section(terms, 2 + rng.random(20), mean_terms, terms, exponential)
    point = rng.normal(0, 0.2, 4 if exponential else 6)
    height, gradient = density_without_noise(sample, point)
    nearly = evaluate(sample, np.append(point, np.log(1e-8)))
    assert height == pytest.approx(nearly.by_entity.sum(), abs=1e-4)
    assert_allclose(gradient, nearly.gradient[:-1], atol=1e-4)


@pytest.mark.parametrize(("shape", "seed"), [(0.7, 0), (1.0, 7), (1.0, 21), (1.2, 4)])
@pytest.mark.filterwarnings("ignore::pymc_regularity.RegularityWarning")
def test_stopping_early_on_the_ridge_to_the_exponential_loses_no_height(shape, seed, monkeypatch):
    """The two with exponential inefficiency have their peak far out on that ridge."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"k": rng.normal(size=400)})
    data["y"] = data["k"] + rng.normal(0, 0.15, 400) - rng.gamma(shape, 0.4, 400)

    def maximum():
        fit = pr.fit_frontier("y ~ k", data, "production", errors="truncated-normal", draws=0)
        return fit.maximum_likelihood()

    early = maximum()
    monkeypatch.setattr(
        "pymc_regularity.estimation.frontiers.composed_maximum.FAR_ON_THE_RIDGE", -np.inf
    )
    patient = maximum()
    assert early.boundary == patient.boundary
    assert early.log_likelihood == pytest.approx(patient.log_likelihood, abs=1e-5)


@pytest.mark.parametrize(("errors", "seed"), [("exponential", 48), ("half-normal", 34)])
@pytest.mark.filterwarnings("ignore::pymc_regularity.RegularityWarning")
def test_a_regular_maximum_is_found_though_the_free_one_has_no_noise(errors, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.lognormal(0, 0.5, (30, 2)), columns=["k", "l"])
    data["y"] = data["k"] ** 0.8 * np.exp(rng.normal(0, 0.1, 30) - abs(rng.normal(0, 0.25, 30)))
    form = pr.CobbDouglasProduction(["k", "l"], output="y")
    fit = pr.fit_frontier(form, data, errors=errors, region=pr.Points(data), draws=0)
    assert fit.mode().check(pr.Points(data)).proved
    # Least squares on capital alone is regular, and is this model with no inefficiency.
    squares = np.polyfit(np.log(data["k"]), np.log(data["y"]), 1, full=True)[1][0]
    floor = -15 * (1 + np.log(2 * np.pi * squares / 30))
    assert floor < fit.maximum_likelihood().log_likelihood < np.inf
