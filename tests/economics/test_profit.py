"""Profit functions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulations import leontief_design
from support import QUICK, assert_same_mean, differences, random_points

import pymc_regularity as pr

PRICES, QUANTITIES = ["p", "a", "b"], ["y", "xa", "xb"]
SIGNS = np.array([1, -1, -1])
FORMS = [
    pr.NormalizedQuadraticProfit(["p", "q"], ["a", "b"], "t", weights=[1, 2, 3, 4], fixed=["k"]),
    pr.GeneralizedLeontiefProfit(["p", "q"], ["a", "b"], "t", fixed=["k"]),
    pr.TranslogProfit(["p", "q"], ["a", "b"], "t", fixed=["k"]),
]
LEONTIEF = pr.GeneralizedLeontiefProfit(["p"], ["a", "b"])
TRUTH = np.array([8.0, -1.0, -0.03, -1.0, 0.02, -1.5])  # barely convex


def simulated(rows=40):
    rng = np.random.default_rng(0)
    prices = np.exp(rng.normal(0, 0.2, (rows, 3)))
    quantities = SIGNS * (leontief_design(prices) @ TRUTH) + rng.normal(0, 0.05, (rows, 3))
    return pd.DataFrame(np.c_[prices, quantities], columns=PRICES + QUANTITIES)


@pytest.mark.parametrize("form", FORMS, ids=lambda form: type(form).__name__)
@pytest.mark.filterwarnings("ignore:.*These results divide by it")
def test_hotellings_lemma_and_the_other_derivatives(form):
    rng, prices = np.random.default_rng(0), ["p", "q", "a", "b"]
    technology, rows = (
        form.bind(rng.normal(0, 0.3, form.n_coefficients)),
        random_points(form, 5, rng),
    )
    p = rows[prices].to_numpy()
    first, second = differences(technology.profit, rows, [*prices, "k"], step=2e-4)
    netputs = np.c_[technology.supplies(rows), -technology.demands(rows)]
    assert_allclose(netputs * p, first[:, :4], atol=1e-5)
    assert_allclose((netputs * p).sum(axis=1), technology.profit(rows))
    assert_allclose(technology.shadow_prices(rows)[:, 0] * rows.k.values, first[:, 4], atol=1e-5)
    elasticities = second[:, :4, :4] / first[:, :4, None]
    assert_allclose(technology.elasticities(rows), elasticities, rtol=1e-3, atol=1e-4)


def test_the_sampler_agrees_with_accept_reject():
    data = simulated()
    p = data[PRICES].to_numpy()

    def is_convex(draws):  # the Hessian, scaled by the prices, is minus a weighted Laplacian
        links = np.zeros((*draws.shape[:-1], len(p), 3, 3))
        for k, i, j in ((1, 0, 1), (2, 0, 2), (4, 1, 2)):
            links[..., i, j] = links[..., j, i] = draws[..., k, None] * np.sqrt(p[:, i] * p[:, j])
        hessian = links - links.sum(axis=-1, keepdims=True) * np.eye(3)
        return (np.linalg.eigvalsh(hessian[..., :2, :2])[..., 0] > -1e-10).all(axis=-1)

    design, observed = leontief_design(p), SIGNS * data[QUANTITIES].to_numpy()
    rng, beta = np.random.default_rng(0), np.tile(TRUTH, (8000, 1))
    for _ in range(8):  # many short Gibbs chains for the unrestricted posterior
        errors = observed - np.tensordot(beta, design, (1, 2))
        root = np.linalg.cholesky(np.linalg.inv(errors.mT @ errors))
        root = root @ rng.normal(size=(len(beta), 3, len(data)))
        weights = root @ root.mT
        covariance = np.linalg.inv(
            np.tensordot(weights, np.einsum("rak,rbl->abkl", design, design))
        )
        pull = np.tensordot(weights, np.einsum("rak,rb->abk", design, observed))[..., None]
        noise = np.linalg.cholesky(covariance) @ rng.normal(size=pull.shape)
        beta = (covariance @ pull + noise)[..., 0]
    kept = beta[is_convex(beta)]
    assert 0.05 < len(kept) / len(beta) < 0.9
    fit = pr.fit(LEONTIEF, data, quantities=QUANTITIES, region=pr.Points(data), chains=2, **QUICK)
    draws = fit.posterior.coefficients.to_numpy()
    assert is_convex(draws).all()
    for k in range(6):
        assert_same_mean(draws[..., k], kept[None, :, k])


@pytest.mark.parametrize(
    ("form", "everywhere"),
    [
        (pr.NormalizedQuadraticProfit(["p"], ["a", "b"], weights=[7, 2, 1.5]), True),
        (LEONTIEF, True),
        (pr.TranslogProfit(["p"], ["a", "b"]), False),
    ],
)
@pytest.mark.filterwarnings("ignore:The conditions moved")
def test_profit_works_wherever_cost_does(form, everywhere, tmp_path):
    data = simulated().assign(t=np.arange(40))
    region = pr.Everywhere() if everywhere else pr.Box.around(data, 0.2)
    options = {"conditions": "convex_prices", "errors": "ar1", "time": "t", "chains": 2, **QUICK}
    fit = pr.fit(form, data, quantities=QUANTITIES, region=region, draws=300, tune=300, **options)
    fit.save(tmp_path / "fit.nc")
    fit = pr.load(tmp_path / "fit.nc")
    assert fit.posterior.check(region, "convex_prices").proved and "proved" in str(fit.summary())
    assert (fit.posterior.scenario(data[:1], {"p": 1.1})["percent_change"].iloc[[0, -1]] > 0).all()
    assert fit.elasticity_table().loc[("a", "a"), "upper"] < 0
    test = fit.test(replications=19, random_seed=0)
    ratio = 2 * (fit.log_likelihood(fit.unrestricted()) - fit.log_likelihood(fit.mode()))
    assert test.statistics.loc["likelihood ratio", "statistic"] == pytest.approx(ratio)
    predicted = fit.predict(data.head(2).assign(t=[41, 42]), random_seed=0)["mean"].unstack()
    if everywhere:  # the forms in levels are near the simulated truth
        assert ratio < 2.7 and test.p_value > 0.1
        truth = SIGNS * (leontief_design(data[PRICES][:2]) @ TRUTH)
        assert_allclose(predicted[QUANTITIES], truth, rtol=0.05)
    else:  # no convex translog is
        assert ratio > 30 and test.p_value == 1 / 20
        assert predicted[QUANTITIES].notna().sum().sum() == 6
    assert pr.plots.elasticity_along(fit, "p", "a", "p").get_title()


@pytest.mark.parametrize(
    ("outputs", "inputs", "message"),
    [
        ([], ["a", "b"], "needs an output"),
        (["p"], [], "needs an output"),
        ({"a": "p"}, ["a"], "label"),
    ],
)
def test_too_few_prices_or_labels_are_refused(outputs, inputs, message):
    with pytest.raises(ValueError, match=message):
        pr.TranslogProfit(outputs, inputs)
    assert pr.TranslogProfit(["p"], ["a"]).variables == ["p", "a"]


def test_bad_quantities_are_refused():
    data = simulated()
    with pytest.raises(pr.DataError, match=r"xa.*positive numbers"):
        pr.fit(LEONTIEF, data.assign(xa=-data.xa), quantities=QUANTITIES, region=None)
    data.loc[7, "y"] = 0.1
    with pytest.raises(pr.DataError, match=r"not positive in row.* 7"):
        pr.fit(pr.TranslogProfit(["p"], ["a", "b"]), data, quantities=QUANTITIES, region=None)
