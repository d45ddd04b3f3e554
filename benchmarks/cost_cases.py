"""Cost systems."""

import numpy as np
import pandas as pd
import plain_pymc
import pymc as pm
import pytensor.tensor as pt
from simulated import leontief_panel, translog_data
from timing import (
    ONE_CORE,
    QUIET,
    best_plain,
    peak_megabytes,
    rate,
    report_convergence,
    smallest_ess,
    timed,
    verdict,
)

import pymc_regularity as pr

KLEM = pr.datasets.load("klem")
PRICES, QUANTITIES = ["pK", "pL", "pE", "pM"], ["xK", "xL", "xE", "xM"]
FORM = pr.GeneralizedLeontief(PRICES, output="y", trend="t")
OBSERVED = KLEM[QUANTITIES].to_numpy() / KLEM[["y"]].to_numpy()


def fit_klem(region, **options):
    return pr.fit(FORM, KLEM, quantities=QUANTITIES, region=region, conditions="all", **options)


def flat_draws(idata):
    return idata["posterior"]["beta"].to_numpy().reshape(-1, FORM.n_coefficients)


def string():
    """KLEM on the string, all conditions, against plain PyMC."""

    def build(beta):
        errors = 300 * (OBSERVED - plain_pymc.demand_means(FORM, KLEM, beta))
        pm.Potential("x", -len(KLEM) / 2 * pt.log(pt.linalg.det(errors.T @ errors)))
        plain_pymc.grid_potential(FORM, pr.String(KLEM).grid(FORM), beta, convex_output=True)

    rates = []
    for _ in range(8):  # in turn, since a run lasts a second or two; the first one compiles
        fit, whole = timed(fit_klem, pr.String(KLEM), **ONE_CORE)
        regular, unrestricted = fit.idata, fit_klem(None, **ONE_CORE).idata
        rates.append((rate("default", regular, whole=whole), rate("unrestricted", unrestricted)))
    ours, free = np.median(rates[1:], axis=0)
    print(f"  medians: {ours:.0f} and {free:.0f} ESS/s")
    center = flat_draws(regular).mean(axis=0)
    best = max(
        best_plain(
            f"the {label} posterior's covariance", build, center, np.cov(flat_draws(idata).T)
        )
        for label, idata in (("unrestricted", unrestricted), ("regular", regular))
    )
    verdict("times the best plain sampler", ours / best, "112 or more")
    verdict("fraction of unrestricted", ours / free, "0.7 or more")


def box():
    """KLEM on a proved box, against MHARA on the paper's grid."""
    region = pr.Box(
        dict.fromkeys(PRICES, (0.5, 3)) | {v: (KLEM[v].min(), KLEM[v].max()) for v in "yt"}
    )
    fit, whole = timed(fit_klem, region, **ONE_CORE)
    ours = rate("default", fit.idata, whole=whole)
    print("  proved for every draw:", fit.posterior.check(region, "all").proved)
    # MHARA's mixing comes from a long run on the box, its cost from a short run on the grid.
    per_draw = smallest_ess(fit_klem(region, sampler="mhara", **ONE_CORE).idata) / (4 * 6_000)
    grid = region.shield(FORM, 10)
    short = fit_klem(
        pr.Points(grid) | pr.Points(KLEM), sampler="mhara", **QUIET, draws=30, tune=30, chains=1
    )
    peer = per_draw / (short.idata["posterior"].attrs["sampling_time"] / 60)
    print(f"  {f'MHARA, {len(grid):,} points':<26}{peer:9.3f} ESS/s")
    verdict("times MHARA on the grid", ours / peer, "50 or more")


def student():
    """A hand-written model with Student-t errors and normal priors, against plain PyMC."""

    def observe(mean):
        scale = pm.LogNormal("scale", np.log(OBSERVED.std(axis=0) / 3), 1)
        pm.StudentT("x", nu=5, mu=mean, sigma=scale, observed=OBSERVED)

    with pm.Model():
        beta = pm.Normal("beta", 0, 50, shape=FORM.n_coefficients)
        observe(FORM.symbolic(beta, KLEM).demands / KLEM[["y"]].to_numpy())
        pr.RegularityConstraint("regular", FORM, beta, pr.String(KLEM))
        idata, whole = timed(pm.sample, **ONE_CORE)
    bare = rate("bare pm.sample()", idata, names=("beta", "scale"), whole=whole)

    def build(beta):
        pm.Potential("prior", pm.logp(pm.Normal.dist(0, 50), beta).sum())
        observe(plain_pymc.demand_means(FORM, KLEM, beta))
        plain_pymc.grid_potential(FORM, pr.String(KLEM).grid(FORM), beta, convex_output=False)

    draws, label = flat_draws(idata), "the regular posterior's covariance"
    best = best_plain(label, build, draws.mean(axis=0), np.cov(draws.T), ("beta", "scale"))
    verdict("times the best plain sampler", bare / best, "12 or more")


def converge(data, form, shares, region):
    fit, seconds = timed(pr.fit, form, data, shares=shares, cost="cost", region=region, **QUIET)
    free = fit.unrestricted()
    broken = free.check(region)["concave_prices"].share_of_region
    gap = fit.log_likelihood(free) - fit.log_likelihood(fit.mode())
    print(
        f"  {form.n_coefficients} coefficients; unrestricted concavity fails on {broken:.0%}; log "
        f"likelihood gap {gap:.0f}"
    )
    print(f"  mean bounces per draw {float(fit.idata['sample_stats']['bounces'].mean()):.0f}")
    verdict("seconds", seconds, "converges; under 180 for the hard case")
    report_convergence(fit.idata)


def hard():
    """Simulated data that fight the theory: 2,727 rows, 6 inputs, 4 outputs, default arguments."""
    data, form, shares = translog_data(2_727, 6, 4, curvature=1.3, spread=0.3, noise=0.03)
    converge(data, form, shares, pr.Points(data))


def ten_inputs():
    """A simulated translog with 10 inputs on a box, default arguments."""
    data, form, shares = translog_data(500, 10, curvature=0.7)
    converge(data, form, shares, pr.Box.around(data))


def rows():
    """Simulated data of 10,000 and 100,000 rows on one box."""
    measured = []
    for count in (1_000, 10_000, 100_000):  # the first warms up
        data, form, shares = translog_data(count, 4, curvature=0.5, spread=0.1)
        region = pr.Box(dict.fromkeys(form.input_columns, (0.55, 1.8)) | {"y0": (0.1, 10)})
        options = {"shares": shares, "cost": "cost", "region": region, "cores": 1, **QUIET}
        fit, seconds = timed(pr.fit, form, data, **options)
        sampling = fit.idata["posterior"].attrs["sampling_time"]
        peak = peak_megabytes(lambda d=data, f=form, o=options: pr.fit(f, d, **o).summary())
        measured.append((sampling, seconds - sampling, peak))
        if count > 1_000:
            print(
                f"  {count:>7,} rows: {sampling / 8e-3:.0f} us a draw, set-up "
                f"{seconds - sampling:.2f} s, peak {peak:.0f} MB"
            )
    for label, ratio, target in zip(
        ("time per draw", "set-up", "memory"),
        np.divide(*measured[:0:-1]),
        ("about 1", "10 or less", "10 or less"),
        strict=True,
    ):
        verdict(f"{label}, tenfold rows", ratio, target)


def mode():
    """The KLEM mode on the string, warm."""
    seconds = [timed(lambda: fit_klem(pr.String(KLEM), draws=0).mode())[1] for _ in range(2)]
    verdict("seconds", seconds[1], "under 1")


def printed_test():
    """Printing the test of the conditions, against the fit: KLEM, and the hard case."""
    data, form, shares = translog_data(2_727, 6, 4, curvature=1.3, spread=0.3, noise=0.03)
    named = {"shares": shares, "cost": "cost", "region": pr.Points(data)}
    for label, fit_it in (
        ("KLEM", lambda: fit_klem(pr.String(KLEM), draws=0)),
        ("hard", lambda: pr.fit(form, data, draws=0, **named)),
    ):
        fit_it()
        fit, seconds = timed(fit_it)
        printing = timed(lambda fit=fit: str(fit.test()))[1]
        verdict(f"{label}, over a fit with no draws", printing / seconds, "1 or less")


def aim():
    """Modes of AIM forms, on simulated data that break concavity."""

    def seconds(order, rows, region, inputs=4, curvature=1.1, spread=0.3):
        data, form, shares = translog_data(rows, inputs, curvature=curvature, spread=spread)
        prices, quantities = form.input_columns, [f"x{i}" for i in range(inputs)]
        data[quantities] = data[shares].to_numpy() * data[["cost"]].to_numpy() / data[prices]
        form = pr.AIM(prices, "y0", order=order)
        return timed(pr.fit, form, data, quantities=quantities, region=region(data), draws=0)[1]

    seconds(1, 50, pr.String)
    on_points = seconds(2, 1_000, pr.Points)
    on_string = seconds(2, 1_000, pr.String)
    print(f"  AIM(2), 1,000 rows: {on_points:.1f} s on points, {on_string:.1f} s on the string")
    verdict("string over points", on_string / on_points, "5 or less")
    # AIM(3) needs fewer inputs for 100 rows, and wider prices, or its terms are collinear.
    third = seconds(3, 100, pr.String, inputs=3, curvature=0.3, spread=0.7)
    verdict("AIM(3), 3 inputs, a string of 100 rows", third, "under 30 s")


def panel():
    """A simulated panel of 2,000 firms and 10 years, on a box."""
    form = pr.GeneralizedLeontief(list("abc"))

    def fit(data, **options):
        region = pr.Box(dict.fromkeys("abc", (0.2, 5)))
        columns = {"quantities": ["xa", "xb", "xc"], "entity": "firm", "time": "year"}
        return pr.fit(form, data, region=region, cores=1, **columns, **QUIET, **options)

    def data(firms, **dependence):
        return leontief_panel(np.random.default_rng(0), (0.3, 0, 0), firms, 10, **dependence)[0]

    fit(data(50), errors="ar1", effects="fixed")
    firms = data(2_000, effects=0.1)
    pooled, fixed = (timed(fit, firms, effects=effects)[1] for effects in (None, "fixed"))
    print(f"  whole call: pooled {pooled:.1f} s, fixed effects {fixed:.1f} s")
    verdict("fixed effects over pooled", fixed / pooled, "2 or less")
    verdict("peak MB", peak_megabytes(lambda: fit(firms, effects="fixed").summary()), "under 2,000")
    plain = rate("independent", fit(data(2_000)).idata)
    sampling = []
    for count in (200, 2_000):
        serial, whole = timed(fit, data(count, rho=0.6), errors="ar1")
        speed = rate(f"AR(1), {10 * count:,} rows", serial.idata, None, ("beta", "rho"), whole)
        sampling.append(serial.idata["posterior"].attrs["sampling_time"])
    verdict("AR(1) over independent, ESS/s", speed / plain, "1/4 or more")
    verdict("AR(1) time per draw, tenfold rows", sampling[1] / sampling[0], "about 1")


def sectors():
    """Eight simulated sectors under a hierarchical prior, with a bare pm.sample()."""
    form = pr.Translog(["a", "b", "c"])
    typical = np.array([0, 0.3, 0.3, 0.17, -0.08, 0.15])
    for centred, target in ((True, 200), (False, 65)):
        rng = np.random.default_rng(0)
        with pm.Model():
            mean = pm.Normal("mean", 0, 1, shape=6)
            spread, noise = (pm.HalfNormal(name, 0.05) for name in ("spread", "noise"))
            if centred:
                betas = pm.Normal("beta", mean, spread, shape=(8, 6))
            else:
                betas = mean + spread * pm.Normal("z", shape=(8, 6))
            for k in range(8):
                rows = pd.DataFrame(np.exp(rng.normal(0, 0.2, (25, 3))), columns=form.variables)
                truth = form.bind(typical + 0.015 * rng.normal(size=6))
                observed = np.column_stack([np.log(truth.cost(rows)), truth.shares(rows)[:, :2]])
                fitted = form.symbolic(betas[k], rows)
                mu = pt.concatenate([fitted.log_cost[:, None], fitted.shares[:, :2]], axis=1)
                pm.Normal(f"y{k}", mu, noise, observed=observed + rng.normal(0, 0.02, (25, 3)))
                pr.RegularityConstraint(f"regular{k}", form, betas[k], pr.Points(rows))
            idata, whole = timed(pm.sample, **QUIET)
        names = list(idata["posterior"].data_vars)
        speed = rate("centred" if centred else "non-centred", idata, None, names, whole)
        verdict("ESS/s", speed, f"{target} or more")
        verdict("set-up, seconds", whole - idata["posterior"].attrs["sampling_time"], "under 18")


CASES = (string, box, student, sectors, hard, ten_inputs, rows, panel, mode, printed_test, aim)
