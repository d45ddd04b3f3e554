"""Running ``pm.sample`` for a whole fit."""

from __future__ import annotations

import multiprocessing
import os
import warnings
from collections import Counter
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from pymc_regularity.base.errors import SamplerWarning
from pymc_regularity.model.compat import dataset

DEFAULT_CHAINS = 4
MAX_POINTWISE_VALUES = 20_000_000


def check_sample_arguments(arguments: dict[str, Any]) -> None:
    for name in ("nuts_sampler", "nuts", "step"):
        if name in arguments:
            raise ValueError(
                f"{name}= does not apply here: NUTS samplers diverge at the walls, so the fit "
                "uses steps made for them. Choose with sampler=, or sample fit.model yourself."
            )
    if arguments.get("return_inferencedata") is False:
        raise ValueError("A fit keeps its draws as inference data. Leave out return_inferencedata.")


class _Watcher:
    """A callback that sees each chain's trace, and makes one interrupt stop all the chains."""

    def __init__(self, callback: Any, draws: int, sequential: bool) -> None:
        self.callback, self.draws, self.sequential = callback, draws, sequential
        self.traces: dict[int, Any] = {}
        self.kept: Counter[int] = Counter()

    def __call__(self, trace: Any, draw: Any) -> None:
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
            variables[name] = (("sample", "coefficient")[: values.ndim], values)
        return xr.Dataset(
            variables, {"chain": ("sample", np.repeat(chains, [self.kept[c] for c in chains]))}
        )


def run_sampler(model: Any, step: Any, arguments: dict[str, Any]) -> Any:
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
    made, posterior = watcher.kept.total(), dataset(idata, "posterior")
    if made < arguments["draws"] * arguments["chains"]:
        idata["interrupted"] = watcher.all_draws([rv.name for rv in model.free_RVs])
        warnings.warn(
            f"Sampling was interrupted after {made:,} draws. The posterior has the "
            f"{posterior.sizes['chain'] * posterior.sizes['draw']:,} that make chains of equal "
            "length; fit.idata['interrupted'] has them all.",
            SamplerWarning,
            stacklevel=3,
        )
    return idata


def labelled_by_draw(idata: Any, values: Any, **axes: Any) -> xr.DataArray:
    """``values``, one row for each stored draw, with the posterior's chain and draw labels."""
    posterior = dataset(idata, "posterior")
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], **axes}
    return xr.DataArray(values.reshape([len(c) for c in coords.values()]), coords, list(coords))


def convergence_lines(idata: Any, names: list[str]) -> list[str]:
    posterior, statistics = dataset(idata, "posterior")[names], dataset(idata, "sample_stats")
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # short chains give NaN, reported below
        r_hats = az.rhat(posterior) if chains > 1 else None
        sizes = az.ess(posterior)
    r_hat = np.nan if r_hats is None else np.max([r_hats[name].max() for name in names])
    ess = np.min([sizes[name].min() for name in names])
    verdict = (
        "no sign of trouble"
        if r_hat < 1.01 and ess > 400
        else "NOT CONVERGED, or too few draws to tell: raise draws and tune"
    )
    lines = [
        f"Convergence: {verdict}",
        f"  {chains} chains of {draws:,} draws; largest R-hat {r_hat:.3f}, smallest bulk ESS "
        f"{ess:,.0f}",
    ]
    shown = [name for name in ("acceptance", "irregular", "bounces") if name in statistics]
    means = ", ".join(f"{name} {float(statistics[name].mean()):.3g}" for name in shown)
    return lines + ([f"  mean per draw: {means}"] if shown else [])
