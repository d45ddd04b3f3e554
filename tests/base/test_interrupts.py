"""Ctrl-C at any moment gives a KeyboardInterrupt or the draws so far, and never a crash."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from numba.core import event
from support import KLEM, QUICK, TESTS, fit_klem

import pymc_regularity as pr
from pymc_regularity.base import interrupts
from pymc_regularity.base.interrupts import interrupts_held
from pymc_regularity.numerics.linear.compiling import kernel
from pymc_regularity.results import theory
from pymc_regularity.workflows import estimating

SHORT = QUICK | {"draws": 50, "tune": 50, "chains": 3}


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    """A test runner's worker, or a job in the background, may ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def pressing_first(function):
    def pressed(*arguments, **named):
        press_ctrl_c()
        return function(*arguments, **named)

    return pressed


@pytest.mark.parametrize("cores", [1, 2])
def test_an_interrupted_fit_keeps_its_draws(cores, tmp_path):
    seen = []

    def interrupt(trace, draw):
        if not draw.tuning:
            seen.append(draw.point["beta"])
            if len(seen) == 330:
                raise KeyboardInterrupt

    with pytest.warns(pr.SamplerWarning, match="interrupted after 330"):
        fit = fit_klem(
            pr.String(KLEM), callback=interrupt, draws=200, tune=100, **(QUICK | {"cores": cores})
        )
    fit.save(tmp_path / "fit.nc")
    kept = pr.load(tmp_path / "fit.nc").idata["interrupted"]["beta"]
    assert sorted(map(tuple, kept.to_numpy())) == sorted(map(tuple, seen))
    assert fit.posterior.check(pr.String(KLEM)).proved


def test_an_interrupt_that_comes_inside_a_kernel_keeps_the_draws():
    def interrupt_soon(trace, draw):
        if draw.draw_idx == 150:
            signal.setitimer(signal.ITIMER_REAL, 0.1)

    options = QUICK | {"errors": "ar1", "time": "t", "chains": 1, "tune": 100, "draws": 200_000}
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.warns(pr.SamplerWarning, match="interrupted after"):
            fit = fit_klem(pr.String(KLEM), callback=interrupt_soon, **options)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert fit.idata["posterior"].sizes["draw"] >= 50


def test_an_interrupt_before_the_first_draw_stops_every_chain(monkeypatch):
    begin = pr.Reflect._begin_chain

    def only_once(step, point):
        monkeypatch.undo()
        return pressing_first(begin)(step, point)

    monkeypatch.setattr(pr.Reflect, "_begin_chain", only_once)
    with pytest.raises(KeyboardInterrupt, match="before any draw"):
        fit_klem(pr.String(KLEM), **SHORT)


def test_an_interrupt_after_the_last_draw_loses_nothing(monkeypatch):
    whole = fit_klem(pr.String(KLEM), **SHORT)
    monkeypatch.setattr(estimating, "complete_draws", pressing_first(estimating.complete_draws))
    with pytest.warns(pr.SamplerWarning, match="after its last draw"):
        fit = fit_klem(pr.String(KLEM), **SHORT)
    for group in ("posterior", "log_likelihood"):
        assert fit.idata[group].equals(whole.idata[group])


def test_the_draws_are_kept_when_the_chains_processes_end_first():
    seen = []

    def end_the_chains(trace, draw):
        seen.extend([] if draw.tuning else [draw.point["beta"]])
        if len(seen) == 70 and not draw.tuning:
            for child in multiprocessing.active_children():
                if child.name.startswith("worker_chain"):
                    child.kill()
                    child.join()

    def press_when_the_pipe_ends(frame, what, argument):
        if what == "exception" and issubclass(argument[0], EOFError | ConnectionError):
            press_ctrl_c()
        return press_when_the_pipe_ends if "multiprocessing" in frame.f_code.co_filename else None

    sys.settrace(press_when_the_pipe_ends)
    try:
        with pytest.warns(pr.SamplerWarning, match="interrupted after 7"):
            options = SHORT | {"cores": 2, "draws": 500}
            fit = fit_klem(pr.String(KLEM), callback=end_the_chains, **options)
    finally:
        sys.settrace(None)
    assert len(fit.idata["interrupted"]["beta"]) == len(seen)
    posterior = fit.posterior.coefficients.to_numpy().reshape(-1, len(seen[0]))
    assert len(posterior) >= 35 and set(map(tuple, posterior)) <= set(map(tuple, seen))


def test_an_error_in_sampling_is_not_taken_for_an_interrupt():
    def fail(trace, draw):
        if not draw.tuning:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fit_klem(pr.String(KLEM), callback=fail, **SHORT)


IN_EVERY_KERNELS_RESULT = """
import signal, sys, warnings
import numpy as np, pymc as pm, pymc_regularity as pr
from simulations import frontier_panel
from support import KLEM, PRICES, QUANTITIES

warnings.simplefilter("ignore")
signal.signal(signal.SIGINT, signal.default_int_handler)
farms = frontier_panel(np.random.default_rng(0))
system = {"quantities": QUANTITIES, "region": pr.String(KLEM), "errors": "ar1", "time": "t"}
short = {"draws": 5, "tune": 5, "chains": 1, "progressbar": False}
form = pr.Translog(PRICES, "y")
frontier = pr.fit_frontier("log(y) ~ log(x)", farms, "production", errors="half-normal", **short)
calls = [
    lambda: pr.fit_frontier("log(y) ~ log(x)", farms, "production", errors="exponential", draws=0),
    lambda: pr.fit_frontier("log(y) ~ log(x)", farms, "production", **short),
    lambda: pr.fit(form, KLEM, **system, **short),
    lambda: frontier.efficiency(),
    lambda: frontier.maximum_likelihood().test(),
]

def press_in_a_new_place(frame, what, argument):
    if frame.f_globals.get("__name__", "").startswith(("numba.core.serialize", "ctypes")):
        while frame and not frame.f_globals.get("__name__", "").startswith(CALLERS):
            frame = frame.f_back
        place = frame and (frame.f_code.co_filename, frame.f_lineno)
        if place and place not in places:
            places.add(place)
            sys.settrace(None)
            signal.raise_signal(signal.SIGINT)

CALLERS = tuple(
    f"pymc_regularity.{part}"
    for part in "numerics.chains numerics.likelihoods numerics.provers numerics.walls estimation "
    "regularity workflows".split()
)
places = set()
for call in calls:
    call()
    before = None
    while len(places) != before:
        before = len(places)
        sys.settrace(press_in_a_new_place)
        try:
            result = call()
            sys.settrace(None)
            assert len(places) == before or "posterior" in result.idata
        except KeyboardInterrupt:
            pass
print(len(places))
"""


@pytest.mark.slow
def test_ctrl_c_while_numba_converts_arguments_or_results():
    """Those are the moments that crash Python. Each line that calls a kernel is hit once."""
    done = subprocess.run(
        [sys.executable, "-c", IN_EVERY_KERNELS_RESULT],
        cwd=TESTS,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    assert int(done.stdout) >= 10


def test_every_compiled_function_is_guarded():
    """Kernels are made in one place, so a new one cannot go without the guard."""
    sources = {file.name: file.read_text() for file in Path(pr.__file__).parent.rglob("*.py")}
    assert [name for name, text in sources.items() if "jit(" in text] == ["compiling.py"]


def test_a_first_compile_can_be_interrupted_and_tried_again():
    class Press(event.Listener):
        def on_start(self, started):
            press_ctrl_c()

        def on_end(self, ended):
            pass

    names = {"np": np}
    exec("def ones(count): return np.ones(count)", names)
    ones = kernel(names["ones"])
    with event.install_listener("numba:compile", Press()), pytest.raises(KeyboardInterrupt):
        ones(2)
    assert not ones.dispatcher.signatures
    assert ones(count=2).tolist() == [1, 1]


def test_a_second_ctrl_c_does_not_wait_for_a_safe_point(monkeypatch):
    monkeypatch.setattr(interrupts, "PATIENCE_SECONDS", 0.05)
    reached = []
    with pytest.raises(KeyboardInterrupt), interrupts_held():
        press_ctrl_c()
        reached.append("after the first")
        time.sleep(0.1)
        press_ctrl_c()
        reached.append("after the second")
    assert reached == ["after the first"]


def test_a_handler_of_the_users_own_runs_once_and_stays():
    calls = []

    def handler(number, frame):
        calls.append(number)

    before = signal.signal(signal.SIGTERM, handler)
    try:
        with interrupts_held():
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(0.01)
            assert not calls
        assert calls == [signal.SIGTERM] and signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_fit_runs_in_another_thread():
    fits = []
    thread = threading.Thread(target=lambda: fits.append(fit_klem(pr.String(KLEM), **SHORT)))
    thread.start()
    thread.join()
    assert fits[0].idata["posterior"].equals(fit_klem(pr.String(KLEM), **SHORT).idata["posterior"])


def test_an_interrupted_test_gives_the_same_numbers_when_asked_again(monkeypatch):
    fit = fit_klem(pr.Points(KLEM), draws=0)
    expected = fit.test(replications=39, random_seed=1).statistics
    simulate = theory.simulate_statistics

    def interrupted_at_its_end(*arguments):
        monkeypatch.undo()
        simulate(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(theory, "simulate_statistics", interrupted_at_its_end)
    test = fit.test(replications=39, random_seed=1)
    with pytest.raises(KeyboardInterrupt):
        _ = test.statistics
    assert test.statistics.equals(expected)
