"""Stochastic frontiers."""

import warnings

import numpy as np
import plain_pymc
import pymc as pm
import pytensor.tensor as pt
from simulated import farm_panel, rice_twin, two_piece_data
from timing import QUIET, rate, report_convergence, smallest_ess, timed, verdict

import pymc_regularity as pr

COMPOSED = ("beta", "sigma_u", "sigma_v")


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
    waits = []
    for label, sampler in (("default", ours), ("nutpie", peer)):
        (idata, sampling), whole = timed(sampler, 1_000)
        rate(label, idata, sampling, names, whole)
        # Set-up and tuning are paid once; the time for draws grows with the ESS that is wanted.
        waits.append(whole + sampling * 1_000 / 1_400 * (1_000 / smallest_ess(idata, names) - 1))
    print(f"  seconds to an ESS of 1,000: {waits[0]:.1f} against {waits[1]:.1f}")
    verdict("times sooner", waits[1] / waits[0], "3 or more")


CASES = (frontier, quasiconcave, wrong_skew, frontier_panel)
