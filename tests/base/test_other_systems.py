"""Windows and macOS, simulated: processes that start afresh, and consoles that are not UTF-8."""

import io
import multiprocessing
import platform
import subprocess
import sys
import types
from pathlib import Path
from textwrap import indent

import pymc as pm
import pytest
from support import KLEM, fit_klem

import pymc_regularity as pr
from pymc_regularity.model.processes import script_is_unguarded, starts_afresh

OPENING = """
import multiprocessing
multiprocessing.set_start_method({method!r}, force=True)
import pymc as pm, pymc_regularity as pr
klem = pr.datasets.load("klem")
form = pr.Translog(["pK", "pL", "pE", "pM"], "y")
columns = dict(quantities=["xK", "xL", "xE", "xM"], region=pr.Points(klem))
options = dict(draws=20, tune=20, chains=2, random_seed=1, progressbar=False)
"""
FITS = """
print(pr.fit(form, klem, **columns, **options).idata["posterior"]["beta"].sum().item())
with pr.fit(form, klem, draws=0, **columns).model:
    print(pm.sample(cores=2, **options)["posterior"]["beta"].shape)
"""


def run_script(text, folder):
    (folder / "script.py").write_text(text)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=folder, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return done


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_a_script_gives_the_same_fit_with_or_without_a_guard(method, tmp_path):
    opening = OPENING.format(method=method)
    bare = run_script(opening + FITS, tmp_path)
    guarded = run_script(opening + 'if __name__ == "__main__":' + indent(FITS, "    "), tmp_path)
    assert bare.stdout == guarded.stdout and "(2, 20, 15)" in bare.stdout
    assert bare.stderr.count("one after another") == 1  # only where cores=2 was asked for
    assert "Sequential" not in guarded.stderr


WHILE_A_CHAIN_STARTS = """
import os, signal, time
if __name__ != "__main__":  # as if Ctrl-C came while this process was importing
    time.sleep(1)
    os.kill(os.getppid(), signal.SIGINT)
    os._exit(1)
signal.signal(signal.SIGINT, signal.default_int_handler)
"""


@pytest.mark.slow
def test_ctrl_c_while_a_fresh_process_starts_is_an_interrupt(tmp_path):
    call = """
if __name__ == "__main__":
    try:
        pr.fit(form, klem, cores=2, **columns, **options)
    except KeyboardInterrupt:
        print("interrupted")
"""
    script = WHILE_A_CHAIN_STARTS + OPENING.format(method="spawn") + call
    assert run_script(script, tmp_path).stdout == "interrupted\n"


CALL = "answers.append(script_is_unguarded())"
IN_A_THREAD = f"""
from concurrent.futures import ThreadPoolExecutor
ThreadPoolExecutor(1).submit(lambda: {CALL}).result()
"""


@pytest.mark.parametrize(
    ("script", "names", "unguarded"),
    [
        (CALL, {}, True),
        (f"def main(): {CALL}\nmain()", {}, True),
        (f"if __name__ == '__main__': pass\n{CALL}", {}, True),
        (f"if __name__ != '__main__': pass\nelse: {CALL}", {}, True),
        (f"def main(): {CALL}\nif __name__ == '__main__':\n    main()", {}, False),
        (f"if '__main__' == __name__:\n  for _ in [1]:\n    {CALL}", {}, False),
        (f"if __name__:\n    {CALL}", {"__name__": "__mp_main__"}, True),
        (IN_A_THREAD, {}, True),
        ("if __name__ == '__main__':\n" + indent(IN_A_THREAD, "    "), {}, False),
        (CALL, {"__file__": None}, False),  # a notebook
        (CALL, {"__spec__": types.SimpleNamespace(name="study.__main__")}, False),
        (CALL, {"__spec__": types.SimpleNamespace(name="study.run")}, True),
    ],
)
def test_a_missing_guard_is_noticed(script, names, unguarded, tmp_path):
    file = tmp_path / "script.py"
    file.write_text(script)
    answers = []
    names = {"__name__": "__main__", "__file__": str(file), "answers": answers} | names
    names = {name: value for name, value in names.items() if value is not None}
    exec(compile(script, file, "exec"), names | {"script_is_unguarded": script_is_unguarded})
    assert answers == [unguarded]


@pytest.mark.parametrize("machine", [("Darwin", "arm"), ("Darwin", "i386"), ("Linux", "x86_64")])
@pytest.mark.parametrize("context", [None, "fork", "spawn", multiprocessing.get_context("spawn")])
def test_we_know_how_pymc_starts_its_processes(machine, context, monkeypatch):
    from pymc.sampling.parallel import _initialize_multiprocessing_context

    monkeypatch.setattr(platform, "system", lambda: machine[0])
    monkeypatch.setattr(platform, "processor", lambda: machine[1])
    method = _initialize_multiprocessing_context(context).get_start_method()
    assert starts_afresh(context) == (method != "fork")


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_output_that_is_not_unicode_loses_no_fit(encoding, monkeypatch):
    output = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", output)
    short = {"draws": 20, "tune": 20, "chains": 2, "cores": 1, "random_seed": 1}
    form = pr.CobbDouglas(["a", "b"])
    with pm.Model():
        beta = pr.Coefficients("beta", form, sigma=1)
        pr.RegularityConstraint("regular", form, beta, pr.Everywhere())
        assert pr.sample_prior(**short)["prior"].sizes["draw"] == 20
    print(fit_klem(pr.Points(KLEM), **short).summary())
    states = pr.datasets.load("equipment")
    formula = "log(value_added) ~ log(capital) + log(labor)"
    print(pr.fit_frontier(formula, states, "production", **short).summary(), flush=True)
    assert output.buffer.getvalue().count(b"2 chains of 20 draws") == 2


def test_our_own_words_are_ascii():
    """So that whatever we print can be printed anywhere."""
    files = Path(pr.__file__).parent.rglob("*.py")
    assert [file.name for file in files if not file.read_bytes().isascii()] == []


@pytest.mark.parametrize("encoding", ["cp1252", "cp437"])
def test_a_bare_sample_prints_its_bar_on_such_output(encoding, monkeypatch):
    output = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", output)
    # PyMC 5 draws its bar on standard error, which Python opens so that it refuses nothing.
    errors = io.TextIOWrapper(io.BytesIO(), encoding, "backslashreplace")
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", errors, raising=False)
    with fit_klem(pr.Points(KLEM), draws=0).model:
        idata = pm.sample(draws=20, tune=20, chains=2, cores=1, random_seed=1)
    printed = output.buffer.getvalue() + errors.buffer.getvalue()
    assert idata["posterior"].sizes["draw"] == 20 and b"Accept" in printed
    with pytest.raises(UnicodeEncodeError):  # the user's own text is still never changed
        print("模型")
