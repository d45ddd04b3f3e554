"""Running ``pm.sample`` for a whole fit."""

from __future__ import annotations

import warnings
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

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


def run_sampler(model: Any, step: Any, arguments: dict[str, Any]) -> Any:
    return pm.sample(model=model, step=step, **({"chains": DEFAULT_CHAINS} | arguments))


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
        f"  {chains} chains of {draws:,} draws; largest R-hat {r_hat:.3f}, smallest bulk ESS {ess:,.0f}",
    ]
    shown = [name for name in ("acceptance", "irregular", "bounces") if name in statistics]
    means = ", ".join(f"{name} {float(statistics[name].mean()):.3g}" for name in shown)
    return lines + ([f"  mean per draw: {means}"] if shown else [])
