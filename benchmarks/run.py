"""Speed and memory, as ratios to peers in the same run. docs/benchmarks.md gives the method.

Usage: python benchmarks/run.py [case ...]
"""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

import arviz as az
import numpy as np
import plain_pymc
import pymc as pm
import pytensor.tensor as pt
from simulated import translog_data, two_piece_data

import pymc_regularity as pr

KLEM = pr.datasets.load("klem")
PRICES, QUANTITIES = ["pK", "pL", "pE", "pM"], ["xK", "xL", "xE", "xM"]
FORM = pr.GeneralizedLeontief(PRICES, output="y", trend="t")
OBSERVED = KLEM[QUANTITIES].to_numpy() / KLEM[["y"]].to_numpy()
QUIET = {"progressbar": False, "random_seed": 1, "compute_convergence_checks": False}
ONE_CORE = QUIET | {"draws": 5_000, "tune": 1_000, "chains": 4, "cores": 1}


def timed(function, *args, **kwargs):
    started = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - started


def smallest_ess(idata, names=("beta",)):
    sizes = az.ess(idata, var_names=list(names))
    return min(float(sizes[name].min()) for name in names)


def rate(label, idata, seconds=None, names=("beta",)):
    seconds = seconds or idata["posterior"].attrs["sampling_time"]
    ess, statistics = smallest_ess(idata, names), idata["sample_stats"]
    diverging = float(statistics["diverging"].mean()) if "diverging" in statistics else 0.0
    print(
        f"  {label:<26}{ess / seconds:9.1f} ESS/s  (ESS {ess:.0f} in {seconds:.2f} s, "
        f"{diverging:.1%} divergent)"
    )
    return ess / seconds


def verdict(label, value, target):
    print(f"  => {label}: {value:.3g} (target {target})")


def fit_klem(region, **options):
    return pr.fit(FORM, KLEM, quantities=QUANTITIES, region=region, conditions="all", **options)


def flat_draws(idata):
    return idata["posterior"]["beta"].to_numpy().reshape(-1, FORM.n_coefficients)


def best_plain(label, build, center, covariance, names=("beta",)):
    print(f"  plain PyMC, whitened by {label}:")
    with pm.Model() as model:
        build(plain_pymc.whitened_coefficients(center, covariance))
    return max(rate(*result, names) for result in plain_pymc.plain_samplers(model, ONE_CORE))


def string():
    """KLEM on the string, all conditions, against plain PyMC."""

    def build(beta):
        errors = 300 * (OBSERVED - plain_pymc.demand_means(FORM, KLEM, beta))
        pm.Potential("x", -len(KLEM) / 2 * pt.log(pt.linalg.det(errors.T @ errors)))
        plain_pymc.grid_potential(FORM, pr.String(KLEM).grid(FORM), beta, convex_output=True)

    regular, unrestricted = (fit_klem(r, **ONE_CORE).idata for r in (pr.String(KLEM), None))
    ours, free = rate("default", regular), rate("default, unrestricted", unrestricted)
    center = flat_draws(regular).mean(axis=0)
    best = max(
        best_plain(
            f"the {label} posterior's covariance", build, center, np.cov(flat_draws(idata).T)
        )
        for label, idata in (("unrestricted", unrestricted), ("regular", regular))
    )
    verdict("times the best plain sampler", ours / best, "300 or more")
    verdict("fraction of unrestricted", ours / free, "1/3 or more")


def box():
    """KLEM on a proved box, against MHARA on the paper's grid."""
    region = pr.Box(
        dict.fromkeys(PRICES, (0.5, 3)) | {v: (KLEM[v].min(), KLEM[v].max()) for v in "yt"}
    )
    fit = fit_klem(region, **ONE_CORE)
    ours = rate("default", fit.idata)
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
        idata = pm.sample(**ONE_CORE)
        joint = pm.sample(step=pr.Reflect(pm.modelcontext(None).free_RVs), **ONE_CORE)
    bare = rate("bare pm.sample()", idata, names=("beta", "scale"))
    ours = rate("Reflect on all variables", joint, names=("beta", "scale"))

    def build(beta):
        pm.Potential("prior", pm.logp(pm.Normal.dist(0, 50), beta).sum())
        observe(plain_pymc.demand_means(FORM, KLEM, beta))
        plain_pymc.grid_potential(FORM, pr.String(KLEM).grid(FORM), beta, convex_output=False)

    draws, label = flat_draws(idata), "the regular posterior's covariance"
    best = best_plain(label, build, draws.mean(axis=0), np.cov(draws.T), ("beta", "scale"))
    verdict("times the best plain sampler, Reflect on all", ours / best, "20 or more")
    verdict("the same for a bare pm.sample()", bare / best, "20 or more")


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
    print(f"  => largest R-hat: {float(az.rhat(fit.idata)['beta'].max()):.4f} (target under 1.01)")
    print(f"  => smallest ESS: {smallest_ess(fit.idata):.0f} (target over 400)")


def hard():
    """Simulated data that fight the theory: 2,727 rows, 6 inputs, 4 outputs, default arguments."""
    data, form, shares = translog_data(2_727, 6, 4, bend=1.3, spread=0.3, noise=0.03)
    converge(data, form, shares, pr.Points(data))


def ten_inputs():
    """A simulated translog with 10 inputs on a box, default arguments."""
    data, form, shares = translog_data(500, 10, bend=0.7)
    converge(data, form, shares, pr.Box.around(data))


def rows():
    """Simulated data of 10,000 and 100,000 rows on one box."""
    measured = []
    for count in (1_000, 10_000, 100_000):  # the first warms up
        data, form, shares = translog_data(count, 4, bend=0.5, spread=0.1)
        region = pr.Box(dict.fromkeys(form.input_columns, (0.55, 1.8)) | {"y0": (0.1, 10)})
        options = {"shares": shares, "cost": "cost", "region": region, "cores": 1, **QUIET}
        fit, seconds = timed(pr.fit, form, data, **options)
        sampling = fit.idata["posterior"].attrs["sampling_time"]
        tracemalloc.start()
        pr.fit(form, data, **options).summary()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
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
    verdict("seconds", seconds[1], "under 2")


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


def study():
    """Perroni and Rutherford's whole study: both sets of shares."""
    seconds = sum(timed(pr.compare_forms, shares)[1] for shares in ([1 / 3] * 3, [0.35, 0.6, 0.05]))
    verdict("seconds", seconds, "under 30")


def command():
    """The README's main command, beyond importing PyMC, with empty caches and then warm."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        first, warm, bare = (
            timed(
                subprocess.run,
                [sys.executable, *arguments],
                env=env,
                capture_output=True,
                check=True,
            )[1]
            for arguments in (
                ["-m", "pymc_regularity"],
                ["-m", "pymc_regularity"],
                ["-c", "import pymc"],
            )
        )
    verdict("first use, seconds", first - bare, "90 or less")
    verdict("warm, seconds", warm - bare, "10 or less")


CASES = {
    case.__name__: case
    for case in (string, box, student, hard, ten_inputs, rows, mode, frontier, study, command)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"out of {', '.join(CASES)}; all by default")
    chosen = parser.parse_args().cases or list(CASES)
    if unknown := set(chosen) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(f"PyMC {pm.__version__}, Python {sys.version.split()[0]}, {os.cpu_count()} cores")
    for name in chosen:
        print(f"{name}: {CASES[name].__doc__}", flush=True)
        CASES[name]()
