"""What differs between PyMC 5 and 6, and between their versions of ArviZ."""

import warnings
from collections.abc import Mapping
from functools import cache
from typing import Any

import arviz as az
import pymc as pm
import xarray as xr

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6


def dataset(idata: Any, group: str) -> xr.Dataset:
    return idata[group].to_dataset() if PYMC_6 else idata[group]


def groups(idata: Any) -> dict[str, xr.Dataset]:
    return {name: dataset(idata, name) for name in idata}


def inference_data(datasets: Mapping[str, xr.Dataset]) -> Any:
    return xr.DataTree.from_dict(dict(datasets)) if PYMC_6 else az.InferenceData(**datasets)


def uniform_draws(size: Any, rng: Any) -> tuple[Any, Any]:
    """The next state of ``rng``, and standard uniform draws."""
    from pytensor.tensor.random import uniform

    if PYMC_6:
        return uniform(size=size, rng=rng, return_next_rng=True)
    return tuple(uniform(size=size, rng=rng).owner.outputs)


@cache
def run_in_python_under_numba(op_class: type) -> None:
    """Have the Numba backend call an Op's own ``perform``, without its warning about that."""
    from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

    @numba_funcify.register(op_class)
    def _(op: Any, node: Any = None, **kwargs: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return generate_fallback_impl(op, node, **kwargs)


class Unwrapped:
    """A compiled function without its checks of the inputs, which cost more than a small graph."""

    def __init__(self, function: Any) -> None:
        function.trust_input = True
        self._function = function
        # Shared variables are passed by the wrapper, so only a graph with none can do without it.
        self.call = function if function.get_shared() else getattr(function.vm, "jit_fn", function)

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Unwrapped, (self._function,)

    def __call__(self, *arguments: Any) -> Any:
        return self.call(*arguments)
