"""Running ``pm.sample`` for a whole fit."""

from __future__ import annotations

import multiprocessing
import os
from collections import Counter
from collections.abc import Callable

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.base import IBaseTrace
from pymc.sampling.parallel import Draw

from pymc_regularity.base.errors import SamplerWarning, warn
from pymc_regularity.base.types import Options
from pymc_regularity.model.compat import InferenceData, dataset
from pymc_regularity.model.steps.base import ChainStep

DEFAULT_CHAINS = 4
MAX_POINTWISE_VALUES = 20_000_000


class _Watcher:
    """A callback that sees each chain's trace, and makes one interrupt stop all the chains."""

    def __init__(self, callback: Callable[..., None] | None, draws: int, sequential: bool) -> None:
        self.callback = callback
        self.draws = draws
        self.sequential = sequential
        self.traces: dict[int, IBaseTrace] = {}
        self.kept: Counter[int] = Counter()

    def __call__(self, trace: IBaseTrace, draw: Draw) -> None:
        if draw.chain not in self.traces:
            # Running chains in turn, PyMC would go on to the next after an interrupt.
            if self.sequential and any(self.kept[chain] < self.draws for chain in self.traces):
                raise KeyboardInterrupt
            self.traces[draw.chain] = trace
        self.kept[draw.chain] += not draw.tuning
        if self.callback is not None:
            self.callback(trace=trace, draw=draw)

    def all_draws(self, names: list[str]) -> xr.Dataset:
        """Every draw made after tuning, in chains of any lengths."""
        chains = sorted(+self.kept)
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


def run_sampler(model: pm.Model, step: ChainStep, arguments: Options) -> InferenceData:
    arguments = {"chains": DEFAULT_CHAINS, "draws": 1000} | {
        k: v for k, v in arguments.items() if v is not None
    }
    arguments.setdefault("cores", min(DEFAULT_CHAINS, os.cpu_count() or 1))
    if multiprocessing.current_process().daemon:  # a pool's worker may not start processes
        arguments["cores"] = 1
    watcher = _Watcher(arguments.get("callback"), arguments["draws"], arguments["cores"] == 1)
    try:
        idata = pm.sample(model=model, step=step, **(arguments | {"callback": watcher}))
    except ValueError as error:
        if "Not enough samples" not in str(error):
            raise
        raise KeyboardInterrupt("Interrupted in tuning, before any draw was made.") from None
    made = watcher.kept.total()
    posterior = dataset(idata, "posterior")
    if made < arguments["draws"] * arguments["chains"]:
        idata["interrupted"] = watcher.all_draws([rv.name for rv in model.free_RVs])
        warn(
            f"Sampling was interrupted after {made:,} draws. The posterior has the "
            f"{posterior.sizes['chain'] * posterior.sizes['draw']:,} that make chains of equal "
            "length; fit.idata['interrupted'] has them all.",
            SamplerWarning,
        )
    return idata
