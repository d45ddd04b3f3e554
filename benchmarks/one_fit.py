"""One timed fit of simulated data, by whichever version of the package is on the path.

Usage: python benchmarks/one_fit.py CASE [OPTIONS AS JSON]. It prints its measurements as JSON.
"""

import json
import logging
import resource
import sys
import warnings
from pathlib import Path

import arviz as az
from simulated import survey_data, translog_data
from timing import QUIET, timed

import pymc_regularity as pr


def of_cost(**arguments):
    data, form, shares = translog_data(2_727, 6, 4, **arguments)
    return data, form, {"shares": shares, "cost": "cost"}


def of_demand(*arguments, **named):
    data, form, shares = survey_data(*arguments, **named)
    return data, form, {"shares": shares}


CASES = {
    "hard": lambda: of_cost(curvature=1.3, spread=0.3, noise=0.03),
    "dairy": lambda: of_cost(curvature=0.7, spread=0.4, noise=0.03),
    "nine_goods": lambda: of_demand(4_847, 9, 5, response=0.65),
    "nine_goods_quadratic": lambda: of_demand(4_847, 9, 5, response=0.65, quadratic=True),
    "survey": lambda: of_demand(5_000, 12, 10),
    "large_survey": lambda: of_demand(50_000, 12, 10),
}


def warm_up(form):
    """Load or compile the kernels, on a small fit that uses the same ones."""
    if isinstance(form, pr.AlmostIdeal):
        data, form, named = of_demand(
            600, 6, 2, response=0.9, quadratic=form.kernel_model.quadratic
        )
    else:
        data, form, shares = translog_data(600, 6, 2, curvature=1.3, spread=0.3)
        named = {"shares": shares, "cost": "cost"}
    pr.fit(form, data, region=pr.Points(data), draws=20, tune=20, chains=1, **named, **QUIET)


def peak_resident_megabytes():
    """Of this process. On Linux, getrusage would count the peak of the one that started it."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3


def measure(case, free=False, summary=False, **options):
    data, form, named = CASES[case]()
    warm_up(form)
    region = None if free else pr.Points(data)
    fit, seconds = timed(pr.fit, form, data, region=region, **named, **QUIET, **options)
    found = {"seconds": seconds, "height": fit.log_likelihood(fit.mode())}
    if options.get("draws") != 0:
        statistics = fit.idata["sample_stats"]
        found |= {name: float(statistics[name].mean()) for name in ("gradients", "bounces")}
        found["sampling"] = fit.idata["posterior"].attrs["sampling_time"]
        found["ess"] = float(az.ess(fit.idata, var_names=["beta"])["beta"].min())
    if summary:
        found["summary"] = timed(lambda: str(fit.summary()))[1]
    return found | {"megabytes": peak_resident_megabytes()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(json.dumps(measure(sys.argv[1], **json.loads(sys.argv[2] if sys.argv[2:] else "{}"))))
