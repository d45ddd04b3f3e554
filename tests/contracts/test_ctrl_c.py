"""Ctrl-C at any moment raises KeyboardInterrupt or returns the draws, for each law and sampler."""

import signal
import time

import numpy as np
import pytest
from contract_support import our_warnings, parameters
from registry import CASES

ONE_FOR_EACH = {(c.errors, c.sampler): c for c in reversed(CASES) if c.sampled and not c.own_model}


@pytest.fixture
def press_after():
    """Sets a timer that presses Ctrl-C."""
    old_interrupt = signal.signal(signal.SIGINT, signal.default_int_handler)
    old_alarm = signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGINT))
    yield lambda seconds: signal.setitimer(signal.ITIMER_REAL, seconds)
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, old_alarm)
    signal.signal(signal.SIGINT, old_interrupt)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that sends a signal")
@pytest.mark.parametrize("case", parameters(ONE_FOR_EACH.values(), quick=[]))
def test_an_interrupt_raises_or_keeps_the_draws(case, press_after):
    data, _ = case.simulate()
    with our_warnings():
        case.fit(data)  # compiles
        begun = time.perf_counter()
        whole = case.fit(data).idata["posterior"]["beta"].to_numpy()
        seconds = time.perf_counter() - begun
    for fraction in (0.1, 0.4, 0.7, 0.9):
        try:
            with our_warnings() as caught:
                press_after(fraction * seconds)
                fit = case.fit(data)
                press_after(0)
        except KeyboardInterrupt:
            continue
        kept = fit.idata["posterior"]["beta"].to_numpy()
        np.testing.assert_array_equal(kept[0], whole[0, : kept.shape[1]])
        assert kept.shape == whole.shape or any("interrupted" in str(w.message) for w in caught)
