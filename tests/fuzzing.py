"""Random formulas and edited specifications, which must give a result or one of our own errors.

    python tests/fuzzing.py formulas|specifications COUNT [SEED]

Case ``j`` depends on ``SEED + j`` alone. The process caps its own memory and each case's time, and
fails if a case reaches ``eval``. It prints how the cases ended.
"""

import copy
import faulthandler
import json
import random
import resource
import sys
import time
import traceback
import warnings
from collections import Counter
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
from simulations import frontier_panel

import pymc_regularity as pr
from pymc_regularity.estimation.formulas.expressions import ARITHMETIC, CONSTANTS
from pymc_regularity.estimation.formulas.mistakes import require_no_mistakes
from pymc_regularity.estimation.formulas.saved import SavedText
from pymc_regularity.estimation.formulas.text import FormulaText
from pymc_regularity.estimation.frontiers.design import FormulaDesign
from pymc_regularity.results import saved_fit
from pymc_regularity.results.saved_file import GROUP, read_groups
from pymc_regularity.workflows.loading import rebuild

MEMORY_BYTES = 2**30  # beyond what the imports took
CPU_SECONDS = 10  # of one case; far more than any takes, so that a slow machine passes
PACKAGE = str(Path(pr.__file__).parent)
BAIT = "bait"  # in every piece of Python that a case plants

DATA = frontier_panel(np.random.default_rng(0), farms=12).assign(
    g=lambda rows: np.array(["north", "south", "a (b"])[rows.farm % 3],
    h=lambda rows: pd.Categorical(rows.year % 2, ordered=True),
    np=lambda rows: rows.x + rows.u,
    **{"a b": lambda rows: rows.u, f"open('{BAIT}')": lambda rows: rows.u**2},
)
COLUMNS = ["x", "u", "age", "year", "g", "h", "np", "`a b`", f"`open('{BAIT}')`"]
NUMBERS = ["0", "1", "2", "3", "0.5", "-1", "40", "1e308", "9" * 30, "9" * 5_000, "1j", "1_0"]
WORDS = ["'north'", "'np'", "'a b'", "None", "True", f"'{BAIT}'", BAIT, "''", *CONSTANTS]
CALLS = ["I", "C", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "Treatment"]
CALLS = [*CALLS * 3, *ARITHMETIC, "np.where", "np.log", "contr.poly", "contr.helmert"]
KEYWORDS = ["df", "degree", "knots", "levels", "raw", "center", "constraints", "out", "_state"]
PYTHON = [
    f"__import__('os').getenv('{BAIT}')",
    f"x.pipe(lambda {BAIT}: x)",
    f"[{BAIT} for {BAIT} in x]",
    f"f'{{{BAIT}}}'",
    f"({BAIT} := x)",
    f"print.__self__.eval('{BAIT}')",
    f"np.where(print.__self__.{BAIT})",
]
SIGNS = ["+", "-", "*", "/", "**", "//", "%", "&", "|", "^", "<", ">=", "==", "@", "<<", " in "]
TERM_SIGNS = ["+", "+", "+", "-", "*", ":", "/", "%in%", "**", "^", "|", "+-"]
STRAYS = [*"()[]{}`'\"\\~#.,=:;-+*^% \n\0\ud800é0123456789", "**", "'''", "factor0_", "_column0_"]


def expression(rng, depth):
    kind = rng.random()
    if depth <= 0 or kind < 0.3:
        return rng.choice(rng.choices([COLUMNS, NUMBERS, WORDS, PYTHON], [30, 14, 4, 1])[0])
    parts = [expression(rng, depth - 1) for _ in range(3)]
    if kind < 0.55:
        return f"({parts[0]} {rng.choice(SIGNS)} {parts[1]})"
    if kind < 0.6:
        return rng.choice(["-{}", "~{}", "[{}, {}]", "[[{}], [{}]]", "{}[{}]"]).format(*parts)
    return call(rng, depth)


def call(rng, depth):
    arguments = [expression(rng, depth - 1) for _ in range(rng.choice([1, 1, 1, 1, 2, 2, 3, 0]))]
    if rng.random() < 0.2:
        arguments.append(f"{rng.choice(KEYWORDS)}={expression(rng, 1)}")
    return f"{rng.choice(CALLS)}({', '.join(arguments)})"


def terms(rng, depth):
    kind = rng.random()
    if depth <= 0 or kind < 0.35:
        choices = [rng.choice(COLUMNS), call(rng, 3), f"{{{expression(rng, 2)}}}", "1", "0"]
        return rng.choices(choices, [10, 8, 1, 1, 1])[0]
    sign = rng.choice(TERM_SIGNS)
    is_power = sign in ("**", "^") and rng.random() < 0.9
    right = rng.choice(NUMBERS) if is_power else terms(rng, depth - 1)
    text = f"{terms(rng, depth - 1)} {sign} {right}"
    return f"({text})" if kind < 0.7 else text


def mangled(rng, text):
    start, end = sorted(rng.randrange(len(text) + 1) for _ in range(2))
    repeats = rng.choice([2, 10, 100, 3_000])
    return rng.choice(
        [
            text[:start] + rng.choice(STRAYS) + text[start:],
            text[:start] + text[end:],
            text[:start] + text[start:end] * repeats + text[end:],
            text[:start] + "I(" * repeats + text[start:end] + ")" * repeats + text[end:],
        ]
    )


def formula(rng):
    text = f"{'log(y)' if rng.random() < 0.8 else expression(rng, 2)} ~ {terms(rng, 3)}"
    while rng.random() < 0.3 and len(text) < 10**5:
        text = mangled(rng, text)
    return text


def read_a_formula(rng):
    text = FormulaText(SavedText(formula(rng)), DATA)
    design = FormulaDesign(text, DATA)
    assert np.isfinite(design.matrix).all() and design.matrix.shape == (60, len(design.names))
    assert np.allclose(design.regressors_at(DATA.head(7))[1], design.matrix[:7])
    require_no_mistakes(text.text, DATA)


FILES = [
    read_groups(BytesIO(path.read_bytes()), path.name, saved_fit.FORMAT_VERSION)
    for path in sorted((Path(__file__).parent / "saved").glob("*.nc"))
]
VALUES = [None, True, 0, -1, 2, 5_000, 10**30, 0.5, float("nan"), float("inf"), "", [], {}]
VALUES += ["x" * 5_000, "U1000000000", "../zone", "1e999999999", *PYTHON]
VALUES += [{"__type__": "decimal", "parts": ["1e999999999"]}, {"__type__": "tuple", "parts": []}]
VALUES += [*pr.CostForm.by_saved_name, "String", "Hull", "Box", "Everywhere", "frontier"]


def places(value):
    """Each container with each of its keys, but only the ends of a long list."""
    keys = list(value) if isinstance(value, dict) else range(len(value))
    for key in keys if len(keys) < 15 else [keys[0], keys[-1]]:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def edit(rng, specification):
    container, key = rng.choice(list(places(specification)))
    old = container[key]
    other, other_key = rng.choice(list(places(json.loads(specification_of(rng.choice(FILES))))))
    kind = rng.random()
    if kind < 0.1:
        del container[key]
    elif kind < 0.4 or key == "formula":
        container[key] = formula(rng) if key == "formula" else copy.deepcopy(rng.choice(VALUES))
    elif kind < 0.7:
        container[key] = other[other_key]
    elif isinstance(old, str):
        container[key] = mangled(rng, old[:100])
    elif isinstance(old, list):
        container[key] = rng.choice([old[:1], old[::-1], old * 2, old[:2] * 500])
    elif isinstance(old, dict) and "class" in old:
        equality = mangled(rng, "(pK:pL:y + labor) * 2 = 1")
        container[key] = {"restricted": old, "equalities": [equality]}
    else:
        count = rng.choice([3, 50, 3_000])
        container[key] = rng.choice([[old], {"a": old}, [f"x{j}" for j in range(count)]])


def specification_of(file):
    return file[0][GROUP].attrs["specification"]


def load_an_edited_fit(rng):
    """What ``load`` does once the checksums agree, as they do if the editor renews them."""
    groups, version = file = rng.choice(FILES)
    specification = json.loads(specification_of(file))
    for _ in range(rng.choice([1, 1, 1, 2, 4])):
        edit(rng, specification)
    edited = groups[GROUP].assign_attrs(specification=json.dumps(specification))
    groups = (groups if rng.random() < 0.5 else {}) | {GROUP: edited}
    try:
        fit = rebuild(saved_fit.saved_fit_in(groups, version, "the file"), "the file")
    except ValueError as error:
        assert isinstance(error, pr.DataError)
        raise
    assert repr(fit) and len(fit.data)


def is_our_own(error):
    """A ``ValueError`` that a ``raise`` of ours gave, and not for want of memory."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = place.filename.startswith(PACKAGE) and place.line.startswith("raise")
    cause = error
    while cause.__cause__ is not None:
        cause = cause.__cause__
    return isinstance(error, ValueError) and is_ours and not isinstance(cause, MemoryError)


def refuse_planted_code(event, details):
    code = details[0] if event == "exec" else None
    if code is not None and not code.co_filename.endswith(".py"):
        held = repr([code.co_names, code.co_consts])
        if BAIT in held or code.co_filename == "":  # formulaic compiles with no file's name
            print("Evaluated:", held, flush=True)
            sys.exit(1)


def main(target, count, first_seed="0"):
    case = {"formulas": read_a_formula, "specifications": load_an_edited_fit}[target]
    warnings.simplefilter("ignore")
    for groups, version in FILES:  # compiles any kernels, which is no case's time
        rebuild(saved_fit.saved_fit_in(groups, version, "a file"), "a file")
    sys.addaudithook(refuse_planted_code)
    if sys.platform == "linux":
        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (in_use + MEMORY_BYTES,) * 2)
    endings = Counter()
    slowest = (0.0, 0)
    for seed in range(int(first_seed), int(first_seed) + int(count)):
        faulthandler.dump_traceback_later(10 * CPU_SECONDS, exit=True)
        started = time.process_time()
        try:
            case(random.Random(seed))
            endings["results"] += 1
        except Exception as error:
            endings["our own errors" if is_our_own(error) else "FAULTS"] += 1
            if not is_our_own(error):
                print(
                    f"Seed {seed}:",
                    ascii("".join(traceback.format_exception(error, limit=-2))[-900:]),
                )
        slowest = max(slowest, (time.process_time() - started, seed))
    print(json.dumps(endings), f"\nSlowest: {slowest[0]:.2f} s, seed {slowest[1]}")
    return "FAULTS" in endings or slowest[0] > CPU_SECONDS


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
