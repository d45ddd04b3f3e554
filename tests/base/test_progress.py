"""What a long call shows, and where."""

import io
import os
import sys
import threading
import time
from types import SimpleNamespace

import pytest
from support import KLEM, fit_klem

import pymc_regularity as pr
from pymc_regularity.base import progress, pymc_bar
from pymc_regularity.estimation.systems.system import SystemLikelihood


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    for name, seconds in {"QUIET_SECONDS": 0, "WORTH_NAMING": 0, "REFRESH_SECONDS": 0.002}.items():
        monkeypatch.setattr(progress, name, seconds)
    search = SystemLikelihood._find_maximum
    monkeypatch.setattr(
        SystemLikelihood, "_find_maximum", lambda *given: time.sleep(0.1) or search(*given)
    )


def errors_to(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    return stream


def test_a_terminal_shows_the_search_for_the_mode_and_is_left_clean(hasty, monkeypatch):
    terminal, threads = errors_to(Terminal(), monkeypatch), threading.active_count()
    fit_klem(pr.String(KLEM), draws=0, progressbar=True, quiet=False)
    shown = terminal.getvalue()
    assert "Fitting: searching for the mode (" in shown and "\n" not in shown
    assert shown.split("\r")[-2].isspace() and threading.active_count() == threads


@pytest.mark.parametrize(("stream", "bar"), [(io.StringIO, True), (Terminal, False)])
def test_a_file_gets_nothing_and_nor_does_a_user_who_wants_no_bar(hasty, monkeypatch, stream, bar):
    errors = errors_to(stream(), monkeypatch)
    fit_klem(pr.String(KLEM), draws=0, progressbar=bar, quiet=False)
    assert errors.getvalue() == ""


@pytest.mark.no_model
def test_a_short_call_shows_nothing(monkeypatch):
    terminal = errors_to(Terminal(), monkeypatch)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 1e6)
    with progress.activity("working"):
        time.sleep(2 * progress.REFRESH_SECONDS)
    assert terminal.getvalue() == ""


def test_a_notebook_with_no_widgets_shows_the_mode_and_the_chains(hasty, monkeypatch):
    shown = []

    def display(bundle, **options):
        shown.append(bundle["text/plain"])
        return SimpleNamespace(update=display)

    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    monkeypatch.setattr(pymc_bar, "find_spec", lambda name: None)
    fit_klem(pr.String(KLEM), draws=100, tune=100, chains=1, progressbar=True, quiet=False)
    assert any(text.startswith("Fitting: searching for the mode") for text in shown)
    assert any(text.startswith("Sampling") and "%" in text for text in shown) and shown[-1] == ""


@pytest.mark.no_model
def test_an_error_ends_the_line_though_its_traceback_keeps_the_loop(hasty, monkeypatch):
    terminal = errors_to(Terminal(), monkeypatch)
    with pytest.raises(ZeroDivisionError), progress.activity("working"):
        items = progress.with_progress([2, 1, 0], "dividing")
        [time.sleep(0.05) or 1 / item for item in items]
    shown = terminal.getvalue()
    time.sleep(0.02)
    assert "Working: dividing 33%" in shown and terminal.getvalue() == shown


@pytest.mark.no_model
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_no_thread_of_ours_runs_across_a_fork(hasty, monkeypatch):
    errors_to(Terminal(), monkeypatch)
    threads = threading.active_count()
    with progress.activity("working"):
        assert threading.active_count() == threads + 1
        if (child := os.fork()) == 0:
            os._exit(0)
        os.waitpid(child, 0)
        assert threading.active_count() == threads
