"""Simulation studies of frontiers with firm effects: calibration of the sampler, and coverage."""

import numpy as np
import pandas as pd
from scipy import stats

import pymc_regularity as pr

QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1, "chains": 1}
FOUR_COMPONENTS = ["intercept", "x", "sigma_u", "sigma_v", "sigma_w", "sigma_h", "u", "u + h"]
LAWS = {"half-normal": stats.halfnorm, "exponential": stats.expon}


def simulated_costs(rng, firms, years, beta, scales, law=stats.halfnorm, centred=False):
    """Simulated log costs, with the true u and h. ``centred`` effects average zero."""
    firm = np.repeat(np.arange(firms), years)
    x = rng.normal(size=firms)[firm] + rng.normal(size=len(firm))
    u = scales[0] * law.rvs(size=len(firm), random_state=rng)
    h = scales[3] * law.rvs(size=firms, random_state=rng)[firm]
    w = scales[2] * rng.normal(size=firms)[firm]
    noise = scales[1] * rng.normal(size=len(firm))
    ln_cost = beta[0] + beta[1] * x + w - centred * w.mean() + h + u + noise
    return pd.DataFrame({"firm": firm, "x": x, "ln_cost": ln_cost, "u": u, "h": h})


def four_component_ranks(errors, seed):
    """The truth is drawn from the prior. Its rank among 99 draws of the posterior is uniform."""
    rng, law = np.random.default_rng([seed, len(errors)]), LAWS[errors]
    prior = pr.FrontierPrior(mean=0.0, precision=1.0, shape=8.0, rate=0.25, standardized=False)
    sigma, fractions = np.sqrt(0.25 / rng.chisquare(6)), rng.random(2)
    spreads = np.array([sigma, sigma * abs(rng.standard_cauchy())])
    (u, h), (v, w) = spreads * fractions / law.std(), spreads * np.sqrt(1 - fractions**2)
    beta = rng.normal(0, sigma, 2)
    data = simulated_costs(rng, 25, 4, beta, (u, v, w, h), law)
    model = {"errors": errors, "entity": "firm", "effects": "random", "persistent": True}
    options = {"draws": 297, "tune": 300, "random_seed": seed, "logged": True, **QUIET}
    fit = pr.fit_frontier("ln_cost ~ x", data, "cost", prior=prior, **model, **options)
    posterior = fit.idata["posterior"]
    scales = [posterior[name][0, ::3] for name in FOUR_COMPONENTS[2:6]]
    ranks = (np.column_stack([posterior["beta"][0, ::3], *scales]) < [*beta, u, v, w, h]).sum(0)
    # The first row's true scores are ranked too, by the nested intervals that hold them.
    first = data[data["firm"] == 0]
    truths = np.exp(-np.array([first["u"].iloc[0], (first["u"] + first["h"]).iloc[0]]))
    deciles = np.zeros(2, dtype=int)
    for interval in (1e-9, 0.2, 0.4, 0.6, 0.8):
        scores = fit.efficiency(new_rows=first, interval=interval, random_seed=seed).iloc[0]
        deciles += truths > scores[["transient_upper", "upper"]].to_numpy()
        deciles += (truths > scores[["transient_lower", "lower"]].to_numpy()) & (interval > 0.1)
    return np.append(ranks, 10 * deciles)


def score_coverage(effects, draws, seed):
    """For 100 firms over 5 years, the shares that 90% intervals cover; NaN where there are none."""
    persistent = effects == "persistent"
    scales = 0.2, 0.1, 0.1, 0.25 * persistent
    rng = np.random.default_rng([seed, len(effects)])
    data = simulated_costs(rng, 100, 5, (1.0, 0.5), scales, centred=effects == "fixed")
    model = {"effects": "random" if persistent else effects, "persistent": persistent}
    options = {"draws": draws} | ({"tune": 200, "random_seed": seed, **QUIET} if draws else {})
    fit = pr.fit_frontier(
        "ln_cost ~ x", data, "cost", errors="half-normal", entity="firm", **model, **options
    )
    table = fit.coefficient_table()
    some = data[data["firm"] < 20]
    scores = fit.efficiency(new_rows=some, random_seed=seed)

    def inside(truth, lower, upper):
        return np.where(np.isnan(lower), np.nan, (lower < truth) & (truth < upper))

    return [
        *inside(np.array([1.0, 0.5]), table["lower"], table["upper"]),
        inside(np.exp(-some["u"]), scores["transient_lower"], scores["transient_upper"]).mean(),
        inside(np.exp(-some["u"] - some["h"]), scores["lower"], scores["upper"]).mean(),
    ]
