"""Every exact sampler against truncated normals whose moments come from plain rejection."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import QUICK, assert_mean

import pymc_regularity as pr

ONE_POINT = pr.Points(pd.DataFrame({"a": [1.0], "b": [1.0], "c": [1.0]}))
STEPS = {
    "reflect": lambda: None,
    "reject": lambda: pr.MHARA(moves=4),
    "redraw": lambda: pr.MHARA(irregular="redraw"),
    "gibbs": pr.GibbsAcceptReject,
    "hit-and-run": pr.HitAndRun,
}
OPTIONS = QUICK | {"chains": 2, "draws": 1500, "tune": 500, "compute_convergence_checks": False}


class Linear(pr.CostForm):
    """Its demands are ``slopes @ beta``, so monotonicity is any set of half-spaces."""

    def __init__(self, slopes):
        super().__init__(["a", "b"])
        self.slopes = np.array(slopes, dtype=float)
        self.coefficient_names = [f"b{j}" for j in range(self.slopes.shape[1])]

    def cost(self, beta, x):
        return (pt.dot(self.slopes, beta) * x.prices).sum()


def semidefinite(b):
    return (b[:, 0] + b[:, 1] >= 0) & (
        b[:, 0] * b[:, 1] + b[:, 0] * b[:, 2] + b[:, 1] * b[:, 2] >= 0
    )


CROSS_TERMS = pr.GeneralizedLeontief(["a", "b", "c"]).restrict({"a:a": 1, "b:b": 1, "c:c": 1})
SETS = {
    "half-space": (Linear([[1, 1], [1, 1]]), "monotone_prices", lambda b: b.sum(axis=1) >= 0),
    "wedge": (
        Linear([[0, 1], [0.15, -1]]),
        "monotone_prices",
        lambda b: (b[:, 1] >= 0) & (b[:, 1] <= 0.15 * b[:, 0]),
    ),
    "matrix": (CROSS_TERMS, "concave_prices", semidefinite),
}


def assert_matches_rejection(draws, proposals, inside):
    kept = proposals[inside(proposals)]
    assert inside(draws.reshape(-1, draws.shape[-1])).all()
    for j in range(draws.shape[-1]):
        for moment in (lambda x: x, np.square):
            exact = moment(kept[:, j])
            assert_mean(moment(draws[..., j]), exact.mean(), 4 * exact.std() / np.sqrt(len(exact)))


@cache
def standard_normals(count):
    return np.random.default_rng(0).normal(size=(1_000_000, count))


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("shape", SETS)
def test_recovers_a_truncated_normal(shape, step):
    form, condition, inside = SETS[shape]
    with pm.Model():
        beta = pr.Coefficients("beta", form, mu=-0.2, sigma=1)  # the default start is irregular
        pr.RegularityConstraint("regular", form, beta, ONE_POINT, condition)
        idata = pm.sample(step=STEPS[step](), **OPTIONS)
    proposals = standard_normals(form.n_coefficients) - 0.2
    assert_matches_rejection(idata["posterior"]["beta"].to_numpy(), proposals, inside)


@pytest.mark.parametrize("step", ["reflect", "hit-and-run"])
def test_a_curved_wall_that_is_not_convex(step):
    form = Linear(np.eye(2))
    with pm.Model():
        beta = pr.Coefficients("beta", form, sigma=1)
        pr.RegularityConstraint(
            "ring", form, beta, ONE_POINT, lambda local: (local.demands**2).sum(axis=-1) - 1
        )
        draws = pm.sample(step=STEPS[step](), **OPTIONS)["posterior"]["beta"]
    assert_mean((draws**2).sum("coefficient"), 3.0)  # a chi-square with 2 degrees is memoryless


@pytest.mark.long_run
@pytest.mark.slow
def test_the_uncorrected_redraw_is_biased():
    form, means = Linear([[1], [1]]), {}
    with pm.Model():
        beta = pr.Coefficients("beta", form, sigma=1)
        pr.RegularityConstraint("regular", form, beta, ONE_POINT)
        for rule in ("reject", "redraw"):
            means[rule] = pm.sample(step=pr.MHARA(irregular=rule, covariance=1, moves=8), **OPTIONS)
        with pytest.warns(pr.SamplerWarning, match="biased"):
            step = pr.MHARA(irregular="redraw-uncorrected", covariance=1, moves=8)
        biased = pm.sample(step=step, **OPTIONS)["posterior"]["beta"][..., 0]
    for idata in means.values():
        assert_mean(idata["posterior"]["beta"][..., 0], np.sqrt(2 / np.pi))
    assert_mean(biased, 0.908, 0.001)
    assert biased.mean() > 0.85


def test_coefficients_assembled_from_several_variables():
    form, condition, inside = SETS["matrix"]
    with pm.Model():
        parts = [pm.Normal("first", shape=2), pm.Normal("second")[None]]
        beta = pm.Deterministic("beta", 2 * pt.concatenate(parts) - 0.5)
        pr.RegularityConstraint("regular", form, beta, ONE_POINT, condition)
        draws = pm.sample(**OPTIONS)["posterior"]["beta"].to_numpy()
    assert_matches_rejection(draws, 2 * standard_normals(3) - 0.5, inside)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (lambda: pm.HalfNormal("beta", shape=2), stats.halfnorm),
        (lambda: pm.Uniform("beta", -1, 2, shape=2), stats.uniform(-1, 3)),
        (lambda: pm.Beta("beta", 2, 3, shape=2), stats.beta(2, 3)),
        (
            lambda: pm.Deterministic("beta", pt.exp(pm.Normal("z", 0, 0.5, shape=2))),
            stats.lognorm(0.5),
        ),
    ],
    ids=["half-line", "interval", "unit interval", "nonlinear map"],
)
def test_priors_with_transforms(prior, law):
    form = Linear([[1, -2], [1, -2]])
    with pm.Model():
        pr.RegularityConstraint("regular", form, prior(), ONE_POINT)
        draws = pm.sample(**OPTIONS)["posterior"]["beta"].to_numpy()
    assert_matches_rejection(
        draws, law.ppf(stats.norm.cdf(standard_normals(2))), lambda b: b[:, 0] >= 2 * b[:, 1]
    )


def test_other_variables_are_left_to_pymc_and_two_constraints_both_hold():
    with pm.Model() as model:
        center = pm.Normal("center")  # declared first, while the coefficient starts irregular
        beta = pm.Normal("beta", center - 1, 1, shape=1)
        pr.RegularityConstraint("above", Linear([[1], [1]]), beta, ONE_POINT)
        pr.RegularityConstraint("below", Linear([[1], [1]]), 1 - beta, ONE_POINT)
    idata = pm.sample(model=model, **OPTIONS)
    expected = stats.truncnorm(1 / np.sqrt(2), 2 / np.sqrt(2), -1, np.sqrt(2)).mean()
    assert_mean(idata["posterior"]["beta"][..., 0], expected)
    assert_mean(idata["posterior"]["center"], (expected + 1) / 2)
    assert idata["sample_stats"]["diverging"].sum() == 0 < idata["sample_stats"]["bounces"].sum()


def test_the_constrained_prior_ignores_the_data():
    form = Linear([[1], [1]])
    with pm.Model() as model:
        beta = pr.Coefficients("beta", form, sigma=1)
        pm.Normal("x", beta[0], 0.01, observed=5.0)
        pr.RegularityConstraint("regular", form, beta, ONE_POINT)
        assert_mean(pr.sample_prior(**OPTIONS)["prior"]["beta"][..., 0], np.sqrt(2 / np.pi))
    assert len(model.observed_RVs) == 1
    with pm.Model(), pytest.raises(ValueError, match="flat"):
        pr.Coefficients("beta", form)
        pr.sample_prior()
