"""Timing calls and reporting sampling rates."""

import time
import tracemalloc

import arviz as az
import plain_pymc
import pymc as pm

QUIET = {"progressbar": False, "random_seed": 1, "compute_convergence_checks": False}
ONE_CORE = QUIET | {"draws": 5_000, "tune": 1_000, "chains": 4, "cores": 1}


def timed(function, *args, **kwargs):
    started = time.perf_counter()
    return function(*args, **kwargs), time.perf_counter() - started


def smallest_ess(idata, names=("beta",)):
    sizes = az.ess(idata, var_names=list(names))
    return min(float(sizes[name].min()) for name in names)


def rate(label, idata, seconds=None, names=("beta",), whole=None):
    seconds = seconds or idata["posterior"].attrs["sampling_time"]
    ess = smallest_ess(idata, names)
    statistics = idata["sample_stats"]
    diverging = float(statistics["diverging"].mean()) if "diverging" in statistics else 0.0
    print(
        f"  {label:<26}{ess / seconds:9.1f} ESS/s  (ESS {ess:.0f} in {seconds:.2f} s, "
        f"{diverging:.1%} divergent)" + (f"; whole call {whole:.1f} s" if whole else "")
    )
    return ess / seconds


def verdict(label, value, target):
    print(f"  => {label}: {value:.3g} (target {target})")


def peak_megabytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return peak


def report_convergence(idata, names=("beta",)):
    largest = max(float(az.rhat(idata, var_names=[name])[name].max()) for name in names)
    print(f"  => largest R-hat: {largest:.4f} (target under 1.01)")
    print(f"  => smallest ESS: {smallest_ess(idata, names):.0f} (target over 400)")


def best_plain(label, build, center, covariance, names=("beta",), options=ONE_CORE):
    print(f"  plain PyMC, whitened by {label}:")
    with pm.Model() as model:
        build(plain_pymc.whitened_coefficients(center, covariance))
    return max(rate(*result, names) for result in plain_pymc.plain_samplers(model, options))
