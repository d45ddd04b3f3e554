"""Stochastic frontiers."""

import warnings
from functools import partial

import numpy as np
import plain_pymc
import pymc as pm
import pytensor.tensor as pt
from simulated import farm_panel, heterogeneous_farms, rice_twin, two_piece_data
from timing import QUIET, rate, report_convergence, smallest_ess, timed, verdict

import pymc_regularity as pr

COMPOSED = ("beta", "sigma_u", "sigma_v")
FOUR_SCALES = ("sigma_u", "sigma_v", "sigma_w", "sigma_h")
LATENT = ("one effect a farm", "both lasting parts", "every component")


def frontier():
    """Nakatsuma's simulated design, against nutpie on the same posterior."""
    names, formula = ("beta", "omega", "gamma"), "y ~ x1 + x2 + x3"

    def peer(data, draws):
        standard = (data - data.mean()) / data.std()
        with pm.Model() as model:
            beta, omega, gamma = (
                pm.Flat("beta", shape=4),
                pm.HalfFlat("omega", initval=1.0),
                pm.Uniform("gamma"),
            )
            mu = beta[0] + pt.dot(standard[["x1", "x2", "x3"]].to_numpy(), beta[1:])
            pr.TwoPieceNormal("y", mu, omega, gamma, observed=standard["y"].to_numpy())
            pm.Potential(
                "prior", -1.001 * pt.log(omega) - 0.001 * ((beta**2).sum() + 1) / (2 * omega**2)
            )
        return plain_pymc.with_nutpie(model, draws, 400, 4, 1)

    def ours(data, draws):
        options = QUIET | {"draws": draws, "tune": 400, "cores": 1}
        idata = pr.fit_frontier(formula, data, "cost", **options).idata
        return idata, idata["posterior"].attrs["sampling_time"]

    for count in (200, 20_000):
        data, results = two_piece_data(count), []
        for label, sampler in (("default", ours), ("nutpie", peer)):
            # A first run warms the caches, and says how many draws an ESS of 3,000 takes.
            draws = int(1_000 * 3_300 / smallest_ess(sampler(data, 1_000)[0], names))
            (idata, sampling), whole = timed(sampler, data, draws)
            results.append((rate(f"{label}, {count:,} rows", idata, sampling, names), whole))
            print(f"  {'':<26}whole call {whole:.2f} s")
        verdict(
            "times sooner, whole call",
            results[1][1] / results[0][1],
            "3 or more" if count == 200 else "1 or more",
        )
        verdict("ratio of ESS/s, sampling alone", results[0][0] / results[1][0], "1 or more")


def quasiconcave():
    """A translog frontier on 344 simulated farms: the default conditions against monotonicity."""
    data = rice_twin()
    form = pr.TranslogProduction(["area", "labor", "npk"], "rice")
    options = {"region": pr.Points(data), "cores": 1, **QUIET}
    for errors, names in (("two-piece", ("beta", "omega", "gamma")), ("half-normal", COMPOSED)):
        pr.fit_frontier(form, data, errors=errors, draws=10, tune=10, **options)
        rates = []
        for label, conditions in (("default", None), ("monotone", "monotone_inputs")):
            fit, whole = timed(
                pr.fit_frontier, form, data, errors=errors, conditions=conditions, **options
            )
            rates.append(rate(f"{errors}, {label}", fit.idata, None, names, whole))
        verdict("fraction of monotone", rates[0] / rates[1], "1/4 or more")


def wrong_skew():
    """The same farms as a cost frontier, with default arguments."""
    formula = "log(rice) ~ log(area) + log(labor) + log(npk)"
    with warnings.catch_warnings(action="ignore", category=pr.DataWarning):
        fit, whole = timed(
            pr.fit_frontier, formula, rice_twin(), "cost", errors="half-normal", **QUIET
        )
    rate("default", fit.idata, None, COMPOSED, whole)
    verdict("gradients a draw", float(fit.idata["sample_stats"]["gradients"].mean()), "under 100")
    report_convergence(fit.idata, COMPOSED)


def wait_for_ess(label, sampler, names):
    """Seconds to an ESS of 1,000, from a run of 400 tuning steps and 1,000 draws a chain."""
    (idata, sampling), whole = timed(sampler, 1_000)
    rate(label, idata, sampling, names, whole)
    # Set-up and tuning are paid once; the time for draws grows with the ESS that is wanted.
    return whole + sampling * 1_000 / 1_400 * (1_000 / smallest_ess(idata, names) - 1)


def frontier_panel():
    """2,000 simulated farms over 10 years, against nutpie with a latent inefficiency for each."""
    data = farm_panel(np.random.default_rng(0), 2_000, 10)
    names = (*COMPOSED, "eta")

    def ours(draws):
        options = QUIET | {"draws": draws, "tune": 400, "cores": 1, "chains": 2}
        panel = {"entity": "farm", "time": "year", "inefficiency": "decay", "errors": "half-normal"}
        idata = pr.fit_frontier("log(y) ~ log(x)", data, "production", **panel, **options).idata
        return idata, idata["posterior"].attrs["sampling_time"]

    def peer(draws):
        with pm.Model() as model:
            beta = pm.Normal("beta", 0, 5, shape=2)
            sigma_u, sigma_v = (pm.HalfNormal(name, 1) for name in COMPOSED[1:])
            decay = pt.exp(pm.Normal("eta", 0, 1.5 / 9) * np.arange(9, -1, -1))
            u = pm.HalfNormal("u", sigma_u, shape=(2_000, 1))  # centred, as ten rows inform each
            log_x, log_y = (np.log(data[name].to_numpy()).reshape(-1, 10) for name in "xy")
            pm.Normal("y", beta[0] + beta[1] * log_x - u * decay, sigma_v, observed=log_y)
        return plain_pymc.with_nutpie(model, draws, 400, 2, 1, jitter=True)

    ours(10)
    waits = [wait_for_ess(*each, names) for each in (("default", ours), ("nutpie", peer))]
    print(f"  seconds to an ESS of 1,000: {waits[0]:.1f} against {waits[1]:.1f}")
    verdict("times sooner", waits[1] / waits[0], "3 or more")


def four_components_with(latent, data, draws):
    """nutpie with these ``latent`` variables. Effects are centred, as ten rows inform each."""
    log_x, log_y = (np.log(data[name].to_numpy()).reshape(-1, 10) for name in "xy")
    farms = len(log_x), 1

    def composed(name, mean, noise, inefficiency, **options):
        spread = pt.sqrt(noise**2 + inefficiency**2)
        return pm.SkewNormal(name, mu=mean, sigma=spread, alpha=-inefficiency / noise, **options)

    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 5, shape=2)
        u, v, w, h = (pm.HalfNormal(name, 1, initval=0.2) for name in FOUR_SCALES)
        if latent == "one effect a farm":
            level = composed("level", beta[0], w, h, shape=farms)
        else:
            level = pm.Normal("level", beta[0] - h * pm.HalfNormal("h", shape=farms), w)
        if latent == "every component":
            transient = u * pm.HalfNormal("u", shape=log_x.shape)
            pm.Normal("y", level + beta[1] * log_x - transient, v, observed=log_y)
        else:
            composed("y", level + beta[1] * log_x, v, u, observed=log_y)
    return plain_pymc.with_nutpie(model, draws, 400, 2, 1, jitter=True)


def four_components():
    """2,000 simulated farms over 10 years, against nutpie with latent effects, in three ways."""
    names = ("beta", *FOUR_SCALES)

    def ours(data, draws):
        options = QUIET | {"draws": draws, "tune": 400, "cores": 1, "chains": 2}
        law = {"errors": "half-normal", "entity": "farm", "effects": "random", "persistent": True}
        idata = pr.fit_frontier("log(y) ~ log(x)", data, "production", **law, **options).idata
        return idata, idata["posterior"].attrs["sampling_time"]

    data = heterogeneous_farms(2_000)
    ours(heterogeneous_farms(200), 10)
    wait = wait_for_ess("default", partial(ours, data), names)
    for latent in LATENT:
        peer = wait_for_ess(latent, partial(four_components_with, latent, data), names)
        print(f"  seconds to an ESS of 1,000: {wait:.1f} against {peer:.1f}")
        verdict(f"times sooner than with {latent}", peer / wait, "10 or more")
    for farms in (500, 2_000, 8_000):
        idata, sampling = ours(heterogeneous_farms(farms), 200)
        gradients = float(idata["sample_stats"]["gradients"].mean())
        print(
            f"  {10 * farms:,} rows: {1e6 * sampling / 1_200 / (10 * farms):.2f} microseconds a "
            f"draw and row, {gradients:.1f} gradients a draw"
        )


CASES = (frontier, quasiconcave, wrong_skew, frontier_panel, four_components)
