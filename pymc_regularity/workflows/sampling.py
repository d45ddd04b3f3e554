"""Running ``pm.sample`` for a whole fit, so that Ctrl-C loses no draws."""

from __future__ import annotations

import multiprocessing
import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.base import IBaseTrace, MultiTrace
from pymc.sampling.parallel import Draw

from pymc_regularity.base import progress
from pymc_regularity.base.errors import SamplerWarning, warn
from pymc_regularity.base.interrupts import Hold, interrupts_held, safe_point
from pymc_regularity.base.pymc_bar import lacks_widgets, wants_silence, without_unprintable_bar
from pymc_regularity.base.types import Options
from pymc_regularity.model.compat import InferenceData, dataset
from pymc_regularity.model.processes import script_is_unguarded, starts_afresh
from pymc_regularity.model.steps.base import ChainStep

DEFAULT_CHAINS = 4
DEFAULT_TUNE = 1000  # PyMC's
Kept = TypeVar("Kept")


class _Watcher:
    """A callback that sees each chain's trace, and makes one interrupt stop all the chains."""

    def __init__(self, callback: Callable[..., None] | None, wanted: int, hold: Hold) -> None:
        self.callback = callback
        self.wanted = wanted  # draws after tuning, over all chains
        self.hold = hold
        self.traces: dict[int, IBaseTrace] = {}
        self.kept: Counter[int] = Counter()
        self.made = 0
        self.shown: progress.Counter | None = None

    def __call__(self, trace: IBaseTrace, draw: Draw) -> None:
        self.traces[draw.chain] = trace
        if self.shown is not None:
            self.shown.advance()
        if not draw.tuning:
            self.kept[draw.chain] += 1
            self.made += 1
        if self.hold.interrupted:  # running chains in turn, PyMC goes on to the next
            raise KeyboardInterrupt
        if self.made == self.wanted:
            self.hold.finishing = True
        if self.callback is not None:
            try:
                self.callback(trace=trace, draw=draw)
            except KeyboardInterrupt:
                self.hold.interrupted = self.hold.finishing = True
                raise
        safe_point()

    def require_draws(self) -> None:
        """An interrupt before the first draw leaves nothing to keep, so it goes through."""
        if not self.made:
            raise KeyboardInterrupt("Interrupted in tuning, before any draw was made.")

    def all_draws(self, names: list[str]) -> xr.Dataset:
        """Every draw made after tuning, in chains of any lengths."""
        chains = sorted(self.kept)
        variables = {}
        for name in names:
            values = np.concatenate(
                [self.traces[c].get_values(name)[-self.kept[c] :] for c in chains]
            )
            axis = "coefficient" if name == "beta" else f"{name}_dim_0"
            variables[name] = (("sample", axis)[: values.ndim], values)
        return xr.Dataset(
            variables, {"chain": ("sample", np.repeat(chains, [self.kept[c] for c in chains]))}
        )

    def equal_chains(self) -> MultiTrace:
        """The most draws that make chains of one length."""
        longest_first = self.kept.most_common()
        count = 1 + int(np.argmax([(1 + j) * kept for j, (_, kept) in enumerate(longest_first)]))
        length = longest_first[count - 1][1]
        chosen = sorted(longest_first[:count])
        return MultiTrace([self.traces[chain][-kept:][:length] for chain, kept in chosen])


def _with_defaults(given: Options) -> Options:
    arguments: Options = {"chains": DEFAULT_CHAINS, "draws": 1000}
    arguments |= {name: value for name, value in given.items() if value is not None}
    in_turn = starts_afresh(arguments.get("mp_ctx")) and script_is_unguarded()
    arguments.setdefault("cores", 1 if in_turn else min(DEFAULT_CHAINS, os.cpu_count() or 1))
    if multiprocessing.current_process().daemon:  # a pool's worker may not start processes
        arguments["cores"] = 1
    return arguments


@contextmanager
def _progress_of_chains(given: Options, watcher: _Watcher) -> Iterator[Options]:
    """The arguments for ``pm.sample``. Where its bar cannot be drawn, our line stands in."""
    arguments = without_unprintable_bar(given)
    if not wants_silence(given) and (lacks_widgets() or wants_silence(arguments)):
        arguments = arguments | {"progressbar": False}
        total = arguments["chains"] * (arguments["draws"] + arguments.get("tune", DEFAULT_TUNE))
        watcher.shown = progress.Counter("Sampling", total)
    try:
        with progress.silenced():
            yield arguments
    finally:
        if watcher.shown is not None:
            watcher.shown.close()


def _sample(
    model: pm.Model, step: ChainStep, arguments: Options, watcher: _Watcher
) -> InferenceData:
    hold = watcher.hold
    try:
        with _progress_of_chains(arguments, watcher) as shown:
            return pm.sample(model=model, step=step, **(shown | {"callback": watcher}))
    except Exception:
        # Ctrl-C reaches the chains' processes too, and PyMC may see their end first. It also
        # raises if no chain got past tuning.
        hold.finishing = True
        hold.run_handlers()
        if not hold.interrupted:
            raise
    watcher.require_draws()
    options = {"model": model} | arguments.get("idata_kwargs", {})
    return pm.to_inference_data(watcher.equal_chains(), **options)


def run_sampler(
    model: pm.Model, step: ChainStep, arguments: Options, keep: Callable[[InferenceData], Kept]
) -> Kept:
    """Sample, and return what ``keep`` makes of the draws. With any, Ctrl-C only stops chains."""
    arguments = _with_defaults(arguments)
    wanted = arguments["draws"] * arguments["chains"]
    with interrupts_held() as hold:
        watcher = _Watcher(arguments.get("callback"), wanted, hold)
        idata = _sample(model, step, arguments, watcher)
        hold.finishing = True
        watcher.require_draws()
        if watcher.made < wanted:
            idata["interrupted"] = watcher.all_draws([rv.name for rv in model.free_RVs])
        kept = keep(idata)
    if watcher.made < wanted:
        posterior = dataset(idata, "posterior")
        warn(
            f"Sampling was interrupted after {watcher.made:,} draws. The posterior has the "
            f"{posterior.sizes['chain'] * posterior.sizes['draw']:,} that make chains of equal "
            "length; fit.idata['interrupted'] has them all.",
            SamplerWarning,
        )
    elif hold.interrupted:
        warn("Sampling was interrupted after its last draw, so the fit is whole.", SamplerWarning)
    return kept
