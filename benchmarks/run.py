"""Speed and memory, as ratios to peers in the same run. docs/benchmarks.md gives the method.

Usage: python benchmarks/run.py [case ...]
"""

import argparse
import logging
import os
import subprocess
import sys
import tempfile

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
    verdict("first use, seconds", first - bare, "20 or less")
    verdict("warm, seconds", warm - bare, "10 or less")


CASES = {
    case.__name__: case
    for case in (*cost_cases.CASES, *frontier_cases.CASES, *demand_cases.CASES, study, command)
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
