"""The Berndt-Wood data. The targets come from independent NumPy and conic-solver programs."""

import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import (
    GL,
    KLEM,
    PRICE_CONDITIONS,
    PRICES,
    QUANTITIES,
    QUICK,
    assert_mean,
    assert_same_mean,
    diewert_wales_cost,
    differences,
    fit_klem,
    klem_box,
)

import pymc_regularity as pr

RANGES = {"y": (KLEM.y.min(), KLEM.y.max()), "t": (1, 25)}
MODES = [
    (None, None, 493.969, [-0.0974, -0.1315, 0.0040]),
    (pr.Points(KLEM.head(1)), "all", 493.713, [-0.1166, -0.1355, -0.0410]),
    (pr.Points(KLEM), "all", 493.713, [-0.1166, -0.1355, -0.0410]),
    (pr.String(KLEM), "all", 493.713, [-0.1166, -0.1355, -0.0410]),
    (klem_box(1, 1.5), "all", 493.292, [-0.1350, -0.1373, -0.0535]),
    (klem_box(0.5, 3, pinned=True), PRICE_CONDITIONS, 488.702, [-0.1405, -0.0582, -0.0548]),
    (pr.Everywhere(), "concave_prices", 484.359, [-0.0856, 0, -0.0536]),
    (pr.Points(klem_box(0.5, 3).grid(GL, 6)), "all", 475.632, [-0.2284, -0.0661, -0.0424]),
]


def elasticities_1947(technology):
    return technology.elasticities(KLEM.head(1), quantities=QUANTITIES).to_numpy()[..., 0, :, :]


def five_elasticities(fit):
    return np.moveaxis(
        elasticities_1947(fit.posterior)[..., [0, 0, 1, 2, 3], [0, 2, 1, 2, 3]], -1, 0
    )


@pytest.mark.parametrize(("region", "conditions", "log_likelihood", "elasticities"), MODES)
def test_modes(region, conditions, log_likelihood, elasticities):
    fit = fit_klem(region, conditions=conditions, draws=0)
    assert fit.log_likelihood(fit.mode()) == pytest.approx(log_likelihood, abs=1e-3)
    assert_allclose(elasticities_1947(fit.mode())[[0, 0, 3], [0, 2, 3]], elasticities, atol=1e-4)
    assert region is None or fit.mode().check(region, conditions).proved


def test_the_whole_box_costs_a_little_more_than_its_grid():
    fit = fit_klem(klem_box(0.5, 3), conditions="all", draws=0)
    assert 475.5 < fit.log_likelihood(fit.mode()) < 475.632


POSTERIORS = [
    (None, None, [-0.098, -0.132, -0.188, -0.619, 0.0], [0.061, 0.043, 0.232, 0.128, 0.098]),
    (
        pr.String(KLEM),
        "all",
        [-0.146, -0.141, -0.397, -0.665, -0.111],
        [0.049, 0.041, 0.173, 0.120, 0.066],
    ),
    (
        klem_box(0.5, 3, pinned=True),
        PRICE_CONDITIONS,
        [-0.158, -0.042, -0.352, -0.574, -0.114],
        [0.051, 0.023, 0.167, 0.111, 0.064],
    ),
]


@pytest.mark.parametrize(("region", "conditions", "means", "deviations"), POSTERIORS)
def test_posteriors(region, conditions, means, deviations):
    fit = fit_klem(region, conditions=conditions, **QUICK)
    for draws, mean, deviation in zip(five_elasticities(fit), means, deviations, strict=True):
        assert_mean(draws, mean, 5e-4)  # the targets have three decimals
        assert_mean((draws - mean) ** 2, deviation**2, 1e-3 * deviation)


@pytest.mark.long_run
@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "gibbs"},
        {"sampler": "mhara", "chains": 2},
        {"sampler": "mhara", "chains": 2, "mhara": {"irregular": "redraw", "moves": 20}},
    ],
    ids=["gibbs", "reject", "redraw"],
)
def test_the_samplers_agree(string_fit, options):
    fit = fit_klem(pr.String(KLEM), conditions="all", **options, **QUICK)
    for draws, others in zip(five_elasticities(fit), five_elasticities(string_fit), strict=True):
        assert_same_mean(draws, others)
    assert fit.idata["sample_stats"]["irregular"].sum() > 0


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["integrated", "drawn"])
def test_the_hand_written_model_agrees(string_fit, covariance):
    with pm.Model():
        beta = pr.Coefficients("beta", GL)
        pr.DemandSystem("x", GL, beta, data=KLEM, quantities=QUANTITIES, covariance=covariance)
        pr.RegularityConstraint("regular", GL, beta, region=pr.String(KLEM), conditions="all")
        idata = pm.sample(500, tune=500, chains=2, random_seed=2, cores=1)  # with the progress bar
    ours = elasticities_1947(GL.bind(idata["posterior"]["beta"]))[..., 1, 1]
    expected = five_elasticities(string_fit)[2]
    assert_same_mean(ours, expected)
    assert_same_mean((ours - expected.mean()) ** 2, (expected - expected.mean()) ** 2)
    assert {"acceptance", "irregular", "bounces"} <= set(idata["sample_stats"].data_vars)


@pytest.mark.parametrize("kind", ["string", "box"])
def test_every_draw_is_regular_by_finite_differences(string_fit, kind):
    rng, variables = np.random.default_rng(7), KLEM[GL.variables]
    if kind == "string":
        fit, at = (
            string_fit,
            variables.mean() + (variables - variables.mean()) * rng.random((25, 1)),
        )
    else:
        fit = fit_klem(klem_box(0.5, 3), conditions="all", chains=1, **QUICK)
        low, high = np.array([(0.5, 3)] * 4 + list(RANGES.values())).T
        at = pd.DataFrame(low + rng.beta(0.2, 0.2, (200, 6)) * (high - low), columns=GL.variables)
    draws = fit.posterior.coefficients.to_numpy().reshape(-1, 30)
    first, second = differences(lambda x: diewert_wales_cost(draws, x), at, [*PRICES, "y"])
    assert first.min() > -1e-4 and second[..., 4, 4].min() > -1e-4  # cost is in the hundreds
    assert np.linalg.eigvalsh(second[..., :3, :3]).max() < 1e-4
    assert fit.posterior.check(fit.region, "all").proved


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_defaults_converge_without_a_warning(caplog):
    fit = pr.fit(GL, KLEM, quantities=QUANTITIES, region=pr.String(KLEM), random_seed=1)
    assert az.rhat(fit.idata)["beta"].max() < 1.01
    assert az.ess(fit.idata)["beta"].min() > 1000
    assert not [record for record in caplog.records if record.levelname != "INFO"]
    text = str(fit.summary())
    assert text.index("R-hat") < text.index("proved") < text.index("pK:pL:y")


def test_one_seed_gives_the_same_draws_however_chains_run():
    def draws(**options):
        fit = fit_klem(pr.String(KLEM), draws=100, tune=150, chains=2, **(QUICK | options))
        return fit.idata["posterior"]["beta"].to_numpy()

    sequential = draws()
    assert not np.array_equal(*sequential)
    assert_array_equal(sequential, draws(cores=2, mp_ctx="spawn"))
    if sys.platform != "win32":
        assert_array_equal(sequential, draws(cores=2, mp_ctx="fork"))


def test_gibbs_gives_up_and_says_why():
    with pytest.raises(pr.InfeasibleError, match=r"gave up.*almost no mass"):
        fit_klem(klem_box(0.5, 3), sampler="gibbs", **QUICK)


def test_pointwise_log_likelihood_is_the_predictive_t(free_fit):
    draw = free_fit.posterior.coefficients[0, 0]
    errors = (KLEM[QUANTITIES].to_numpy() - GL.bind(draw).demands(KLEM).to_numpy()) / KLEM[
        ["y"]
    ].to_numpy()
    others = np.delete(errors, 3, axis=0)
    expected = stats.multivariate_t(shape=others.T @ others / 21, df=21).logpdf(errors[3])
    expected -= 4 * np.log(KLEM.y[3])  # of the quantities, not of the quantities per unit of output
    assert free_fit.idata["log_likelihood"]["x"][0, 0, 3] == pytest.approx(expected)
    logp = free_fit.model.logp().eval(
        {free_fit.model.value_vars[0]: draw.to_numpy()}, mode="FAST_COMPILE"
    )
    assert logp == pytest.approx(-12.5 * np.linalg.slogdet(errors.T @ errors)[1])
    assert np.isfinite(az.loo(free_fit.idata, pointwise=True).pareto_k).sum() == len(KLEM)


def test_arviz_and_posterior_predictive(string_fit):
    assert len(az.summary(string_fit.idata)) == 30
    assert az.plot_trace(string_fit.idata, coords={"coefficient": ["pK", "pL"]}) is not None
    replicated = pm.sample_posterior_predictive(
        string_fit.idata, model=string_fit.model, random_seed=1, progressbar=False
    )
    fitted = string_fit.posterior.demands(KLEM).to_numpy() / KLEM[["y"]].to_numpy()
    noise = replicated["posterior_predictive"]["x"].to_numpy() - fitted
    errors = KLEM[QUANTITIES].to_numpy() / KLEM[["y"]].to_numpy() - fitted
    for j in range(4):  # an inverse Wishart's mean is its scale over 25 - 4 - 1
        assert_mean((noise[..., j] ** 2).mean(axis=-1) / (errors[..., j] ** 2).sum(axis=-1), 1 / 20)


def test_point_estimates_are_regular_and_ordered(string_fit):
    estimates = [
        string_fit.unrestricted(),
        string_fit.mode(),
        string_fit.best_draw(),
        string_fit.minimum_loss(),
    ]
    heights = [string_fit.log_likelihood(estimate) for estimate in estimates]
    assert heights == sorted(heights, reverse=True)
    assert all(e.check(pr.String(KLEM), "all").proved for e in [*estimates[1:], string_fit.mean()])
    fit = fit_klem(pr.String(KLEM), draws=100, chains=1, **QUICK)
    draws = fit.posterior.coefficients.to_numpy()[0]
    for norm, power in ((1, 1), (2, 2), (np.inf, 1)):
        losses = (np.linalg.norm(draws[:, None] - draws, norm, axis=-1) ** power).sum(axis=1)
        assert_array_equal(fit.minimum_loss(norm, power).coefficients, draws[losses.argmin()])


@pytest.mark.slow
def test_the_main_command():
    output = subprocess.run(
        [sys.executable, "-m", "pymc_regularity"], capture_output=True, text=True, check=True
    ).stdout
    assert all(text in output for text in ("violated", "proved", "493.969", "493.713"))
