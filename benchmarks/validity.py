"""Simulation studies: the test's size and power, interval coverage, and sampler calibration.

Usage: python benchmarks/validity.py [study ...] [--datasets N]
"""

import argparse
import logging
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from scipy import stats

import pymc_regularity as pr

PRICES, QUANTITIES = ["a", "b", "c"], ["xa", "xb", "xc"]
FORM = pr.GeneralizedLeontief(PRICES)
CENTER = dict.fromkeys(PRICES, 1.0)
# Cross coefficients ab, ac, bc. Their standard errors are about 0.03.
TRUTHS = {
    "inside": (0.3, 0.2, 0.1),
    "on a face": (0.3, 0.0, 0.0),
    "at the vertex": (0.0, 0.0, 0.0),
    "irregular": (0.3, -0.12, -0.12),
}
QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1, "chains": 1}


def simulated_fit(truth, seed, **options):
    """A fit on the string to 50 simulated rows of a generalized Leontief, and the truth."""
    rng = np.random.default_rng([seed, list(TRUTHS).index(truth)])
    cross = dict(zip(["a:b", "a:c", "b:c"], TRUTHS[truth], strict=True))
    technology = FORM.bind({"a:a": 1.0, "b:b": 1.0, "c:c": 1.0} | cross)
    data = pd.DataFrame(np.exp(rng.normal(0, 0.3, (50, 3))), columns=PRICES)
    errors = rng.multivariate_normal(np.zeros(3), 0.05**2 * (0.7 * np.eye(3) + 0.3), 50)
    data[QUANTITIES] = technology.demands(data).to_numpy() + errors
    return pr.fit(FORM, data, quantities=QUANTITIES, region=pr.String(data), **options), technology


def rejects(truth, seed):
    test = simulated_fit(truth, seed, draws=0)[0].test(replications=99, random_seed=seed)
    return test.statistics["p_value"].to_numpy()[[0, 2]] <= 0.05


def covers(truth, seed):
    fit, technology = simulated_fit(truth, seed, random_seed=seed, tune=400, **QUIET)
    low, high = fit.posterior.elasticities(CENTER).quantile([0.05, 0.95], ("chain", "draw"))
    true = technology.elasticities(CENTER)
    return ((low < true) & (true < high)).to_numpy().ravel()


def frontier_ranks(seed):
    """Ranks of parameters drawn from the prior among 99 thinned posterior draws."""
    rng = np.random.default_rng(seed)
    # With three coefficients, this prior makes omega ** 2 inverse gamma with shape (9 - 3) / 2.
    prior = pr.FrontierPrior(mean=0.0, precision=1.0, shape=9.0, rate=6.0, standardized=False)
    omega, gamma = np.sqrt(6 / rng.chisquare(6)), rng.random()
    beta, x = rng.normal(0, omega, 3), rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 30)
    errors = omega * np.abs(rng.normal(size=30)) * (1 - gamma - (rng.random(30) < gamma))
    data = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": beta[0] + x @ beta[1:] + errors})
    options = {"draws": 495, "tune": 400, "random_seed": seed, **QUIET}
    posterior = pr.fit_frontier("y ~ a + b", data, "cost", prior=prior, **options).idata[
        "posterior"
    ]
    draws = np.column_stack([posterior[name][0, ::5] for name in ("beta", "omega", "gamma")])
    return (draws < [*beta, omega, gamma]).sum(axis=0)


def size(run):
    for truth in TRUTHS:
        ratio, wald = run(partial(rejects, truth)).mean(axis=0)
        print(f"truth {truth}: rejected at 5% by the likelihood ratio {ratio:.1%}, Wald {wald:.1%}")


def coverage(run):
    rates = run(partial(covers, "inside")).mean(axis=0)
    print(f"90% intervals of 9 elasticities cover {rates.mean():.1%}", end=" ")
    print(f"(from {rates.min():.1%} to {rates.max():.1%})")


def calibration(run):
    for name, ranks in zip(
        ["intercept", "a", "b", "omega", "gamma"], run(frontier_ranks).T, strict=True
    ):
        counts = np.bincount(ranks // 10, minlength=10)
        print(
            f"{name:<10} ranks by decile {counts}, uniformity p = {stats.chisquare(counts)[1]:.2f}"
        )


STUDIES = {study.__name__: study for study in (size, coverage, calibration)}
logging.getLogger("pymc").setLevel(logging.ERROR)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"out of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--datasets", type=int, default=400)
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        for name in arguments.studies or STUDIES:
            print(f"{name}, {arguments.datasets} simulated data sets", flush=True)
            STUDIES[name](lambda one: np.array(list(pool.map(one, range(arguments.datasets)))))
