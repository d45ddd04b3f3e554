"""Whole calls, timed in turn with an earlier revision. docs/benchmarks.md gives the method.

Usage: python benchmarks/against_release.py REVISION [case ...]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from timing import timed, verdict

ROOT = Path(__file__).resolve().parents[1]
ENOUGH_ESS = 400


def python(version, *arguments, **variables):
    """What Python prints, run where the package is that ``version``'s."""
    options = {"env": os.environ | {"PYTHONPATH": str(version)} | variables, "cwd": version}
    return subprocess.run(
        [sys.executable, *arguments], check=True, stdout=subprocess.PIPE, text=True, **options
    ).stdout


def in_turn(versions, case, rounds=1, **options):
    """Each version's median measurements, from fresh processes."""
    arguments = ROOT / "benchmarks" / "one_fit.py", case, json.dumps(options)
    runs = [[json.loads(python(each, *arguments)) for each in versions] for _ in range(rounds)]
    medians = []
    for label, own in zip(("before", "now"), zip(*runs, strict=True), strict=True):
        medians.append({name: median(run[name] for run in own) for name in own[0]})
        print(f"  {label:<7}", *(f"{name} {value:.3f}" for name, value in medians[-1].items()))
    return medians


def sooner(versions, case, target, **options):
    before, now = in_turn(versions, case, **options)
    verdict("times sooner", before["seconds"] / now["seconds"], target)


def hard(versions):
    """A cost system that breaks concavity at every row, default arguments."""
    sooner(versions, "hard", 3, rounds=3)


def dairy(versions):
    """One of the same size that breaks it at some rows, default arguments."""
    sooner(versions, "dairy", 3, rounds=3)


def nine_goods(versions):
    """4,847 households, 9 goods and 5 shifters, regular at every row, default arguments."""
    before, now = (
        run["ess"] / run["seconds"] for run in in_turn(versions, "nine_goods", summary=True)
    )
    verdict("times the ESS per second", now / before, 8)


def quadratic(versions):
    """The quadratic system's regular mode on those households."""
    sooner(versions, "nine_goods_quadratic", 5, draws=0)


def survey(versions):
    """5,000 households, 12 goods and 10 shifters, regular, to an ESS of 400; from a short run."""
    before, now = (
        run["seconds"] + run["sampling"] * max(0, ENOUGH_ESS / run["ess"] - 1)
        for run in in_turn(versions, "survey", chains=2, tune=200, draws=400)
    )
    verdict("times sooner", before / now, 10)


def command(versions):
    """The README's command, beyond importing PyMC: with empty caches, and again."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {each: Path(folder, str(k)) for k, each in enumerate(versions)}

        def seconds(version, *arguments):
            cache = caches[version]
            variables = {
                "NUMBA_CACHE_DIR": str(cache),
                "PYTENSOR_FLAGS": f"base_compiledir={cache}",
            }
            return timed(python, version, "-W", "ignore", *arguments, **variables)[1]

        runs = [[seconds(each, "-m", "pymc_regularity") for each in versions] for _ in range(6)]
        bare = median(seconds(versions[0], "-c", "import pymc") for _ in range(5))
    again = [median(own) for own in zip(*runs[1:], strict=True)]
    for label, (before, now) in (("with empty caches", runs[0]), ("again", again)):
        print(f"  {label}: {before - bare:.1f} s before, {now - bare:.1f} s now")
        verdict("fraction", (now - bare) / (before - bare), "1/2 or less")


CASES = {case.__name__: case for case in (hard, dairy, nine_goods, quadratic, survey, command)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="of this repository")
    parser.add_argument("cases", nargs="*", help=f"out of {', '.join(CASES)}; all by default")
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}")
    with tempfile.TemporaryDirectory() as earlier:
        archive = ["git", "archive", given.revision, "pymc_regularity"]
        packed = subprocess.run(archive, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x", "-C", earlier], input=packed, check=True)
        for name in given.cases or CASES:
            print(f"{name}: {CASES[name].__doc__}", flush=True)
            CASES[name]((Path(earlier), ROOT))
