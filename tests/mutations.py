"""Can the tests fail? Make one small fault at a time, and see whether any test notices.

    python tests/mutations.py                     # every target
    python tests/mutations.py p-values warnings   # some targets
    python tests/mutations.py checking.py         # the modules whose path contains that
    python tests/mutations.py --resume            # skip the mutants that the last run killed
    python tests/mutations.py --list              # check the tables, and run nothing

``mutation_targets.py`` says what is mutated, and which tests answer for it. No source file is
changed. The tests run once as they are, which loads the kernels and shows which lines each test
reaches. Then each mutant is a forked child, in which one function's code or one constant has been
replaced. It runs the tests that reach the edit, the likeliest killer for its cost first, until one
fails. The exit status is 1 if any mutant survives. It needs ``fork``, which Windows lacks.
"""

import argparse
import ast
import copy
import gc
import importlib
import json
import os
import resource
import signal
import sys
import time
import traceback
import warnings
from collections import Counter, defaultdict
from contextlib import suppress
from itertools import accumulate
from pathlib import Path
from types import CodeType, FunctionType
from typing import NamedTuple

import pytest
from _pytest.runner import runtestprotocol
from mutation_targets import EQUIVALENT, TARGETS, TUNING

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "pymc_regularity"
KILLED_SO_FAR = ROOT / "build" / "mutations.json"
# A test may take this many times its usual CPU time, and these seconds more, before it is a hang.
SLOWDOWN, GRACE = 4, 2.0
MAX_BYTES = 6 * 2**30

OPERATORS = [
    (ast.Lt, ast.Gt),
    (ast.LtE, ast.GtE),
    (ast.Eq, ast.NotEq),
    (ast.Is, ast.IsNot),
    (ast.In, ast.NotIn),
    (ast.And, ast.Or),
    (ast.Add, ast.Sub),
]
NAMES = [
    ("RISING", "FALLING"),
    ("CONCAVE", "CONVEX"),
    ("HOLDS", "FAILS"),
    ("all", "any"),
    ("min", "max"),
]
OPPOSITE = {a: b for pair in OPERATORS + NAMES for a, b in (pair, pair[::-1])}
OPPOSITE |= {"UNDECIDED": "HOLDS"}
SOURCES_OF_NAMES = ["regularity/conditions/theory.py", "numerics/provers/matrices.py"]
SAFETY_NETS = ("warn", "refuse", "verify")  # a call that begins so is removed


class Mutant(NamedTuple):
    module: str  # its path in the package
    scope: str  # the function or constant, as in "Class.method"
    lines: range  # of its statement, up to the end of the edit
    index: int  # of the edited node, in the order of ast.walk
    replacement: ast.AST
    edit: str
    is_constant: bool

    @property
    def key(self):
        return f"{self.module} {self.index} {self.edit}"

    def __str__(self):
        return f"{self.module}:{self.lines[-1]} {self.scope}: {self.edit}"


# Making mutants


def changed(node, **fields):
    node = copy.copy(node)
    vars(node).update(fields)
    return node


def doubled(node):
    return ast.BinOp(node, ast.Mult(), ast.Constant(2))


def name_of(node):
    return getattr(node, "id", None) or getattr(node, "attr", "")


def replacements(node, parent):
    """The faulty versions of one node."""
    match node:
        case ast.Compare(ops=[op, *rest]) if type(op) in OPPOSITE:
            yield changed(node, ops=[OPPOSITE[type(op)](), *rest])
        case ast.BoolOp(op=op) | ast.BinOp(op=op) | ast.AugAssign(op=op) if type(op) in OPPOSITE:
            yield changed(node, op=OPPOSITE[type(op)]())
        case ast.AugAssign(op=ast.BitAnd() | ast.BitOr()):  # forget what was found before
            yield ast.Assign([node.target], node.value, lineno=node.lineno)
        case ast.UnaryOp(op=ast.Not() | ast.Invert() | ast.USub()):
            yield node.operand
        case ast.Name(id=name, ctx=ast.Load()) if name in OPPOSITE:
            yield changed(node, id=OPPOSITE[name])
        case ast.Attribute(attr=name) if name in OPPOSITE:
            yield changed(node, attr=OPPOSITE[name])
        case ast.Constant(value=bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(value=int(value) | float(value)) if value:
            if isinstance(parent, ast.BinOp | ast.Compare | ast.Assign):
                yield ast.Constant(2 * value)
        case ast.Assign(targets=[target]) if name_of(target).startswith("p_value"):
            yield changed(node, value=doubled(node.value))
        case ast.Expr(value=ast.Call(func=function)):
            if name_of(function).lstrip("_").startswith(SAFETY_NETS):
                yield ast.Pass()


def parts_of(node):
    """Without signatures, error messages, indices and axes, where an edit only crashes."""
    if isinstance(node, ast.FunctionDef):
        compiled = any(name_of(each) in ("kernel", "helper") for each in node.decorator_list)
        return [] if compiled else node.body
    if isinstance(node, ast.Raise | ast.Assert):
        return []
    if isinstance(node, ast.Subscript) and not isinstance(node.slice, ast.Compare | ast.UnaryOp):
        return [node.value]
    if isinstance(node, ast.keyword) and (node.arg or "").startswith(("axis", "strict")):
        return []
    if isinstance(node, ast.AnnAssign):
        return [node.value] if node.value else []
    return ast.iter_child_nodes(node)


def scopes_of(body, prefix=""):
    """Each function and each assignment of a module or a class, with its name."""
    for node in body:
        if isinstance(node, ast.ClassDef):
            yield from scopes_of(node.body, f"{prefix}{node.name}.")
        elif isinstance(node, ast.FunctionDef):
            yield prefix + node.name, node
        elif isinstance(node, ast.Assign):
            yield prefix + name_of(node.targets[0]), node


def described(node, parent, replacement):
    """A name or a number is shown in its surroundings."""
    before, after = (" ".join(ast.unparse(each).split()) for each in (node, replacement))
    if isinstance(node, ast.Constant | ast.Name):
        around = ast.unparse(parent).partition("\n")[0]
        return f"{before} -> {after} in {around[:60]}"
    return f"{before[:70]} -> {after[:70]}"


def parse(module):
    return ast.parse((PACKAGE / module).read_text(encoding="utf-8"))


def mutants_of(module, names):
    """``names`` are functions, classes or constants; with none, the whole module is mutated."""
    if not (PACKAGE / module).is_file():
        sys.exit(f"The target {module} is gone. Update tests/mutation_targets.py.")
    tree = parse(module)
    indices = {id(node): index for index, node in enumerate(ast.walk(tree))}
    scopes = list(scopes_of(tree.body))
    if gone := [n for n in names if not any(is_within(scope, [n]) for scope, _ in scopes)]:
        sys.exit(f"{module} no longer has {gone}. Update tests/mutation_targets.py.")

    def visit(node, parent, first_line):
        first_line = node.lineno if isinstance(node, ast.stmt) else first_line
        for replacement in replacements(node, parent):
            lines = range(first_line, node.end_lineno + 1)
            yield lines, indices[id(node)], replacement, described(node, parent, replacement)
        for part in parts_of(node):
            yield from visit(part, node, first_line)

    return [
        Mutant(module, scope, *found, is_constant=isinstance(node, ast.Assign))
        for scope, node in scopes
        if not names or is_within(scope, names)
        for found in visit(node, None, node.lineno)
    ]


def is_within(scope, names):
    return any(scope == name or scope.startswith(f"{name}.") for name in names)


def is_listed(mutant, entry):
    module, scope, text = entry
    return mutant.module == module and is_within(mutant.scope, [scope]) and text in mutant.edit


# Putting one in place, in a child


def mutated_tree(mutant):
    tree = parse(mutant.module)
    edited = list(ast.walk(tree))[mutant.index]

    class Edit(ast.NodeTransformer):
        def visit(self, node):
            return mutant.replacement if node is edited else self.generic_visit(node)

    return ast.fix_missing_locations(Edit().visit(tree))


def imported(module):
    return importlib.import_module(f"{PACKAGE.name}.{module.removesuffix('.py').replace('/', '.')}")


def codes_in(code):
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield each
            yield from codes_in(each)


def replace_function(mutant, tree, functions):
    """The function object stays, so every import, decorator and subclass has the new code."""
    path = str(PACKAGE / mutant.module)
    codes = {(c.co_qualname, c.co_firstlineno): c for c in codes_in(compile(tree, path, "exec"))}
    for function in functions[path, mutant.scope]:
        function.__code__ = codes[mutant.scope, function.__code__.co_firstlineno]
    assert functions[path, mutant.scope], f"{mutant.scope} was not found"


def replace_constant(mutant, tree):
    """Assign it again, and the constants after it, wherever the package has imported them."""
    module = imported(mutant.module)
    importers = [m for name, m in sys.modules.items() if name.startswith(PACKAGE.name)]
    owner = mutant.scope.rpartition(".")[0]
    holder = getattr(module, owner) if owner else module
    for scope, node in scopes_of(tree.body):
        is_sibling = isinstance(node, ast.Assign) and scope.rpartition(".")[0] == owner
        if not is_sibling or node.lineno < mutant.lines[0]:
            continue
        code = compile(ast.Expression(node.value), module.__file__, "eval")
        value = eval(code, vars(module), dict(vars(holder)))
        for name in map(name_of, node.targets):
            old = getattr(holder, name)
            for each in [holder] if owner else importers:
                if vars(each).get(name) is old:
                    setattr(each, name, value)


# Running the tests


def failures_of(test):
    """Through pytest's hook, whose wrappers apply the test's filters of warnings."""
    return test.ihook.pytest_runtest_protocol(item=test, nextitem=None)


def lines_reached(test, paths):
    reached = set()

    def trace(frame, event, argument):
        if (module := paths.get(frame.f_code.co_filename)) is None:
            return None
        reached.add((module, frame.f_lineno))
        return trace

    sys.settrace(trace)
    try:
        failures = failures_of(test)
    finally:
        sys.settrace(None)
    if failures:
        pytest.exit(f"{test.nodeid} fails with no mutant: {failures[0]}", 2)
    return reached


def in_child(prepare, tests, limits):
    """The CPU seconds of each test that passed before one failed, hung or crashed."""
    reading, writing = os.pipe()
    with warnings.catch_warnings(action="ignore"):  # of idle threads; the control run covers that
        child = os.fork()
    if not child:
        try:
            os.setsid()
            resource.setrlimit(resource.RLIMIT_DATA, (MAX_BYTES, MAX_BYTES))
            prepare()
            os.write(writing, b"ready\n")
            for test, limit in zip(tests, limits, strict=True):
                signal.setitimer(signal.ITIMER_PROF, limit)  # its signal ends the process
                signal.alarm(int(60 + 10 * limit))  # as does this, if it waits and uses no CPU
                start = time.process_time()
                if failures_of(test):
                    break
                os.write(writing, f"{time.process_time() - start}\n".encode())
        except Exception:
            os.write(writing, f"!{traceback.format_exc()}".encode())
        finally:
            os._exit(0)
    os.close(writing)
    try:
        os.waitid(os.P_PID, child, os.WEXITED | os.WNOWAIT)
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(child, signal.SIGKILL)  # with any chains' processes that it left
    hung = os.WIFSIGNALED(os.waitpid(child, 0)[1])
    with os.fdopen(reading) as pipe:
        lines = pipe.readlines()
    if not lines or any(line.startswith("!") for line in lines):
        pytest.exit(f"A mutant could not be run.\n{''.join(lines)}", 2)
    return [float(line) for line in lines[1:]], hung


class Run:
    """A pytest plug-in that takes over once the tests are collected."""

    def __init__(self, work, killed, seconds):
        self.seconds = seconds
        self.work = work  # each mutant, with the tests that its target names
        self.killed = killed
        self.survivors = []
        self.costs = {}
        self.kills = Counter()  # by function and test
        self.tries = Counter()
        self.functions = defaultdict(list)
        self.output = os.fdopen(os.dup(1), "w", buffering=1)  # pytest captures the real one

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_protocol(self, item):
        return [each.longreprtext for each in runtestprotocol(item, log=False) if each.failed]

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session):
        if session.testsfailed:
            pytest.exit("The tests could not be collected.", 2)
        named = tuple({name for _, names in self.work for name in names})
        tests = [test for test in session.items if test.nodeid.startswith(named)]
        if gone := [name for name in named if not any(t.nodeid.startswith(name) for t in tests)]:
            pytest.exit(f"The tests {gone} are gone. Update tests/mutation_targets.py.", 2)
        print(f"Running {len(tests)} tests with no mutant", file=self.output)
        paths = {str(PACKAGE / mutant.module): mutant.module for mutant, _ in self.work}
        reached = {test: lines_reached(test, paths) for test in tests}
        for each in gc.get_objects():
            if type(each) is FunctionType and each.__code__.co_filename in paths:
                self.functions[each.__code__.co_filename, each.__code__.co_qualname].append(each)
        gc.freeze()  # or each child's first collection would copy all the memory
        # A test that failed in any child would seem to kill every mutant.
        seconds, _ = in_child(lambda: None, tests, [600] * len(tests))
        if len(seconds) < len(tests):
            pytest.exit(f"{tests[len(seconds)].nodeid} fails in a child with no mutant.", 2)
        self.costs = dict(zip(tests, seconds, strict=True))
        for mutant, named in self.work:
            lines = {(mutant.module, line) for line in mutant.lines}
            own = [test for test in tests if test.nodeid.startswith(named)]
            self.judge(mutant, [t for t in own if mutant.is_constant or reached[t] & lines])
        return True

    def put_in_place(self, mutant):
        # An opposite that the module does not import would be killed by a NameError alone.
        for source in SOURCES_OF_NAMES:
            for name in OPPOSITE.keys() & vars(imported(source)).keys():
                vars(imported(mutant.module)).setdefault(name, getattr(imported(source), name))
        if mutant.is_constant:
            replace_constant(mutant, mutated_tree(mutant))
        else:
            replace_function(mutant, mutated_tree(mutant), self.functions)

    def judge(self, mutant, tests):
        place = mutant.module, mutant.scope

        def seconds_per_kill(test):
            chance = (self.kills[place, test] + 0.2) / (self.tries[place, test] + 1)
            return self.costs[test] / chance

        reaching = sorted(tests, key=seconds_per_kill)
        elapsed = accumulate(self.costs[test] for test in reaching)
        tests = [test for test, end in zip(reaching, elapsed, strict=True) if end < self.seconds]
        limits = [SLOWDOWN * self.costs[test] + GRACE for test in tests]
        seconds, hung = in_child(lambda: self.put_in_place(mutant), tests, limits)
        self.tries.update((place, test) for test in tests[: len(seconds) + 1])
        if len(seconds) == len(tests):
            self.survivors.append(mutant)
            print(
                f"SURVIVED {mutant}  [{len(tests)} of {len(reaching)} tests ran]", file=self.output
            )
            return
        killer = tests[len(seconds)]
        self.kills[place, killer] += 1
        self.killed.add(mutant.key)
        KILLED_SO_FAR.write_text(json.dumps(sorted(self.killed)))
        how = "hung or crashed in " if hung else ""
        print(f"killed   {mutant}  [{how}{killer.name}]", file=self.output)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("chosen", nargs="*", help=f"of {list(TARGETS)}, or parts of modules' paths")
    parser.add_argument("--resume", action="store_true")
    parser.add_argument(
        "--seconds", type=float, default=60, help="of tests for each mutant, at most"
    )
    parser.add_argument("--list", action="store_true")
    arguments = parser.parse_args()

    everything = [
        (name, mutant, tuple(f"tests/{test}" for test in row.tests))
        for name, rows in TARGETS.items()
        for row in rows
        for mutant in mutants_of(row.module, row.names)
    ]
    for entry in EQUIVALENT | TUNING:
        if not any(is_listed(mutant, entry) for _, mutant, _ in everything):
            sys.exit(f"No mutant matches {entry}. Update tests/mutation_targets.py.")
    chosen = [
        (mutant, tests)
        for name, mutant, tests in everything
        if any(word == name or word in mutant.module for word in arguments.chosen or [""])
    ]
    if not chosen:
        parser.error(f"nothing matches {arguments.chosen}")

    resumed = arguments.resume and KILLED_SO_FAR.exists()
    killed = set(json.loads(KILLED_SO_FAR.read_text()) if resumed else [])
    totals, work = Counter(), []
    for mutant, tests in chosen:
        if any(is_listed(mutant, entry) for entry in EQUIVALENT):
            totals["equivalent"] += 1
        elif any(is_listed(mutant, entry) for entry in TUNING):
            totals["tuning"] += 1
        elif mutant.key not in killed:
            work.append((mutant, tests))
    if arguments.list:
        print(*(mutant for mutant, _ in work), f"{len(work)} mutants to run", sep="\n")
        return 0

    os.chdir(ROOT)
    sys.path.insert(0, str(ROOT))  # this checkout, wherever the package is installed from
    KILLED_SO_FAR.parent.mkdir(exist_ok=True)
    run = Run(work, killed, arguments.seconds)
    files = sorted({test.partition("::")[0] for _, tests in work for test in tests})
    options = ["-qq", "-m", "not manual", "--tb=no", "--no-summary", "-p", "no:cacheprovider"]
    if work and (status := pytest.main([*files, *options], plugins=[run])):
        return int(status)
    print(*(f"SURVIVED {mutant}" for mutant in run.survivors), sep="\n")
    print(
        f"{len(chosen)} mutants: {len(chosen) - totals.total() - len(run.survivors)} killed, "
        f"{totals['equivalent']} equivalent, {totals['tuning']} of tuning, "
        f"{len(run.survivors)} survived"
    )
    return int(bool(run.survivors))


if __name__ == "__main__":
    sys.exit(main())
