"""Ordinary priors on constrained coefficients are sampled rightly, and without a struggle."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import QUICK, assert_mean

import pymc_regularity as pr

FORM = pr.GeneralizedLeontief(["p", "q"])  # its demands are a + b * sqrt(q / p), and c + ...
REGION = pr.Points({"p": [1.0], "q": [1.0]})
SLOW = [pytest.mark.slow, pytest.mark.long_run]
PRIORS = {
    "uniform": (pm.Uniform, {"lower": 0, "upper": 1}, stats.uniform()),
    "half-normal": (pm.HalfNormal, {"sigma": 1}, stats.halfnorm()),
    "log-normal": (pm.LogNormal, {"mu": -1, "sigma": 1}, stats.lognorm(1, scale=np.exp(-1))),
    "gamma, infinite at 0": (pm.Gamma, {"alpha": 0.5, "beta": 1}, stats.gamma(0.5)),
    "laplace": (pm.Laplace, {"mu": 0.2, "b": 0.5}, stats.laplace(0.2, 0.5)),
}


def sample_under(distribution, settings, **options):
    """The cross term is uniform, and may not be under minus either of the others."""
    with pm.Model():
        first, last = distribution("first", **settings), distribution("last", **settings, shape=1)
        cross = pm.Uniform("cross", -1, 0.2)
        beta = pt.stack([first, cross, last[0]])
        pr.RegularityConstraint("regular", FORM, beta, REGION, "monotone_prices")
        return pm.sample(chains=2, compute_convergence_checks=False, **QUICK | options)


def regular_draws(law):
    rng = np.random.default_rng(0)
    own = law.rvs((2, 400_000), random_state=rng)
    return own[0, own.min(axis=0) + rng.uniform(-1, 0.2, 400_000) > 0]


@pytest.mark.parametrize(
    "name", [name if name == "uniform" else pytest.param(name, marks=SLOW) for name in PRIORS]
)
def test_a_prior_agrees_with_accept_reject_in_few_gradients(name):
    distribution, settings, law = PRIORS[name]
    idata = sample_under(distribution, settings)
    for share in (0.1, 0.5, 0.9):
        assert_mean(idata["posterior"]["first"] < np.quantile(regular_draws(law), share), share)
    statistics = idata["sample_stats"]
    assert statistics["diverging"].mean() < 0.005 and statistics["gradients"].mean() < 100


@pytest.mark.slow
def test_a_flat_prior_moves_beside_a_variable_of_another_step():
    with pm.Model():
        cross = pm.Uniform("cross", -1, 1) * pm.Bernoulli("included", 0.5)
        own = pm.Normal("own", 3, 0.1, shape=2)
        pr.RegularityConstraint("regular", FORM, pt.stack([own[0], cross, own[1]]), REGION)
        idata = pm.sample(1500, tune=300, chains=2, compute_convergence_checks=False, **QUICK)
    assert_mean(idata["posterior"]["cross"] > 0, 2 / 3)
    assert idata["sample_stats"]["diverging"].mean() < 0.005
