"""Speed and memory, as ratios to peers in the same run. docs/benchmarks.md gives the method.

Usage: python benchmarks/run.py [case ...]
"""

import argparse
import logging
import os
import sys

import cost_cases
import demand_cases
import frontier_cases
import pymc as pm
from timing import timed, verdict

import pymc_regularity as pr


def study():
    """Perroni and Rutherford's whole study: both sets of shares."""
    seconds = sum(timed(pr.compare_forms, shares)[1] for shares in ([1 / 3] * 3, [0.35, 0.6, 0.05]))
    verdict("seconds", seconds, "under 30")


CASES = {
    case.__name__: case
    for case in (*cost_cases.CASES, *frontier_cases.CASES, *demand_cases.CASES, study)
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
