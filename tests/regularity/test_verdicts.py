"""What "proved", a mode, a probability and a rejection say is true."""

import clarabel
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats
from simulations import leontief_design
from support import KLEM, PRICES, QUANTITIES, QUICK, fit_klem

import pymc_regularity as pr
from pymc_regularity.numerics.optimisation.conic import nearest_inside
from pymc_regularity.numerics.walls.wall import Wall


class TwoOutputs(pr.CostForm):
    coefficient_names = ("share", "slope", "curvature")

    def cost(self, beta, x):
        index = x.prices[0] ** beta[0] * x.prices[1] ** (1 - beta[0])
        return index * (1 + x.outputs[0] + beta[1] * x.outputs[1] + beta[2] * x.outputs[1] ** 2)


class Absolute(pr.CostForm):
    coefficient_names = ("a", "b", "gap")

    def cost(self, beta, x):
        first = beta[0] + beta[2] * pt.sqrt(x.shifters[0] ** 2)
        return first * x.prices[0] + beta[1] * x.prices[1]


class PowersAndLogs(pr.CostForm):
    coefficient_names = ("fixed", "linear", "log", "log_squared")

    def cost(self, beta, x):
        y = x.outputs[0]
        terms = pt.stack([1, y, y * pt.log(y), y * pt.log(y) ** 2])
        return x.prices.sum() * pt.dot(beta, terms)


def test_a_zero_output_is_judged_like_any_other():
    technology = TwoOutputs(["p", "q"], ["y", "z"]).bind([0.5, -0.5, -1.0])
    report = technology.check(pr.Points({"p": [1.0], "q": 1.0, "y": 1.0, "z": 0.0}), "all")
    assert report["monotone_output"].status == report["convex_output"].status == "violated"


def test_the_root_of_a_square_keeps_its_sign():
    technology = Absolute(["p", "q"], shifters=["gap"]).bind([1, 1, -1.0])
    assert technology.demands({"p": 1, "q": 1, "gap": -3})[0, 0] == pytest.approx(-2)
    box = pr.Box({"p": (1, 2), "q": (1, 2), "gap": (-3, 0.5)})
    assert technology.check(box)["monotone_prices"].status == "violated"


def test_powers_and_logs_are_decided_on_a_box_as_dense_search_decides_them():
    form, rng = PowersAndLogs(["p", "q"], "y"), np.random.default_rng(0)
    box, u = (
        pr.Box({"p": (0.3, 3), "q": (0.3, 3), "y": (1, 100)}),
        np.linspace(0, np.log(100), 5000),
    )
    seen = set()
    for beta in rng.normal([2, 3.8, -4, 1], 0.15, (40, 4)):
        lowest = (beta[0] + np.exp(u) * (beta[1] + beta[2] * u + beta[3] * u**2)).min()
        status = form.bind(beta).check(box, "monotone_prices")["monotone_prices"].status
        assert status == ("proved" if lowest > 0 else "violated")
        seen.add(status)
    assert len(seen) == 2


def test_a_very_wide_box_is_not_called_infeasible():
    box = pr.Box(dict.fromkeys(PRICES, (0.01, 100)) | {"y": (100, 1000), "t": (1, 25)})
    assert fit_klem(box, draws=0).mode().check(box).proved


def test_the_mode_and_the_chains_are_on_the_highest_peak():
    rng, rows = np.random.default_rng(2), 300
    prices = np.exp(0.3 * rng.standard_normal((rows, 4)))
    design = leontief_design(prices)
    observed = design @ [2, 0.106, -0.169, 0.126, 2, 0.12, -0.249, 2, 0.095, 2]
    observed += 0.02 * rng.standard_normal((rows, 4))

    def peak_from(whiten):
        for _ in range(100):
            stacked = (whiten @ design).reshape(-1, 10), (observed @ whiten.T).ravel()
            errors = observed - design @ optimize.nnls(*stacked)[0]
            whiten = np.linalg.inv(np.linalg.cholesky(errors.T @ errors / rows))
        return stats.multivariate_normal(cov=errors.T @ errors / rows).logpdf(errors).sum()

    peaks = [peak_from(rng.standard_normal((4, 4))) for _ in range(12)]
    assert max(peaks) > min(peaks) + 10
    data = pd.DataFrame(np.c_[prices, observed], columns=PRICES + QUANTITIES)
    fit = fit_klem(pr.Everywhere(), pr.GeneralizedLeontief(PRICES), data, draws=200, **QUICK)
    assert fit.log_likelihood(fit.mode()) == pytest.approx(max(peaks), abs=0.01)
    assert fit.log_likelihood(fit.posterior).mean() > max(peaks) - 15


def test_a_small_probability_is_the_same_past_a_curved_wall_as_past_a_flat_one():
    rng = np.random.default_rng(0)
    log_p, log_y = 0.3 * rng.standard_normal((60, 2)), 0.5 * rng.standard_normal(60)
    log_cost = log_p @ [0.4, 0.6] + 0.925 * log_y + 0.05 * rng.standard_normal(60)
    data = pd.DataFrame(np.exp(np.c_[log_p, log_y, log_cost]), columns=["p", "q", "y", "cost"])
    data["s"] = 0.4 + 0.02 * rng.standard_normal(60)
    data["rest"] = 1 - data["s"]
    form = pr.CobbDouglas(["p", "q"], "y")
    fit = pr.fit(form, data, shares=["s", "rest"], cost="cost", region=None, draws=0)
    for region in (pr.Everywhere(), pr.Points(data)):
        test = fit.test(region, "convex_output", random_seed=0)
        # 1.4e-6 is from a Gibbs sampler that averages the normal tail given the covariance.
        assert abs(test.probability - 1.4e-6) < 5 * test.probability_error + 0.1e-6
        assert test.probability_error < 1e-6


def test_rejecting_sufficient_restrictions_is_not_called_rejecting_the_theory():
    rng, t = np.random.default_rng(0), np.arange(40) / 10
    p = np.exp(0.3 * rng.standard_normal((40, 2)))
    x = (1 - 0.2 * t + 0.02 * t**2)[:, None] + 0.3 * np.sqrt(p[:, ::-1] / p)  # regular everywhere
    data = pd.DataFrame(np.c_[p, x + rng.normal(0, 0.02, (40, 2))], columns=["p", "q", "x", "z"])
    form = pr.GeneralizedLeontief(["p", "q"], "y", "t", constant_returns=True)
    fit = pr.fit(form, data.assign(y=1.0, t=t), quantities=["x", "z"], region=None, draws=0)
    verdict = str(fit.test(pr.Everywhere(), random_seed=0))
    assert "sufficient" in verdict and "reject the theory" not in verdict


def test_fits_of_demands_and_of_shares_are_densities_of_the_same_quantities():
    for form in (pr.GeneralizedLeontief(PRICES, "y"), pr.Translog(PRICES, "y")):
        totals = []
        for unit in (1, 1000):
            data = KLEM.assign(**(KLEM[QUANTITIES] * unit))
            fit = fit_klem(None, form, data, draws=200, tune=200, chains=2, **QUICK)
            [pointwise] = fit.idata["log_likelihood"].data_vars.values()
            totals.append(float(pointwise.mean()))
        assert totals[0] - totals[1] == pytest.approx(4 * np.log(1000), abs=0.1)


@pytest.mark.parametrize("iterations", [*range(1, 12), 200])
def test_a_stalled_projection_is_the_nearest_point_or_none(iterations, monkeypatch):
    defaults = clarabel.DefaultSettings

    def stopping_early():
        settings = defaults()
        settings.max_iter = iterations
        return settings

    monkeypatch.setattr(clarabel, "DefaultSettings", stopping_early)
    target = np.array([-3.0, 0.001, 2.0])
    quadrant = [Wall(row[None]) for row in np.eye(4)[1:]]
    nearest = nearest_inside(quadrant, target)
    assert nearest is not None or iterations < 200
    assert nearest is None or np.linalg.norm(nearest.point - np.maximum(target, 0)) < 0.01
