"""What differs between PyMC 5 and 6, and between their versions of ArviZ."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import cache
from typing import TypeAlias, cast

import arviz as az
import pymc as pm
import pytensor
import xarray as xr
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.raise_op import CheckAndRaise

from pymc_regularity.base.interrupts import call_uninterrupted
from pymc_regularity.base.types import Array, Graph

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
ROOT = "/"
FORKS_ON_APPLE_SILICON = not PYMC_6
# Under PyMC 5 it is ArviZ's InferenceData, which is indexed by group in the same way.
InferenceData: TypeAlias = xr.DataTree
Rewrite: TypeAlias = Callable[[FunctionGraph, Apply], dict[Graph, Graph]]


def dataset(idata: InferenceData, group: str) -> xr.Dataset:
    """One group of inference data."""
    found = idata[group]
    return found.to_dataset() if PYMC_6 else cast(xr.Dataset, found)


def groups(idata: InferenceData) -> dict[str, xr.Dataset]:
    """All of it, by path. What belongs to no group, if there is any, is under ``ROOT``."""
    if PYMC_6:
        found = {node.path[1:] or ROOT: node.to_dataset(inherit=False) for node in idata.subtree}
    else:
        found = {ROOT: xr.Dataset(attrs=idata.attrs)} | {
            str(n): dataset(idata, str(n)) for n in idata
        }
    if not (found[ROOT].attrs or found[ROOT].variables):
        del found[ROOT]
    return found


def inference_data(datasets: Mapping[str, xr.Dataset]) -> InferenceData:
    """The reverse of ``groups``."""
    if PYMC_6:
        return xr.DataTree.from_dict(dict(datasets))
    named = {name: group for name, group in datasets.items() if name != ROOT}
    return az.InferenceData(attrs=datasets.get(ROOT, xr.Dataset()).attrs, **named)


def observed_variables(model: pm.Model) -> list[Graph]:
    """A model's observed variables, once each.

    PyMC 5's ``sample_posterior_predictive`` appends them again to the model's own list. The terms
    that ``model.logp`` gives for such a list are out of order, and the last are None.
    """
    return list(dict.fromkeys(model.observed_RVs))


def uniform_draws(size: Graph, rng: Graph) -> tuple[Graph, Graph]:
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
    def _(op: Op, node: Apply | None = None, **kwargs: object) -> Callable[..., object]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return generate_fallback_impl(op, node, **kwargs)


def rewrite_in_every_mode(*op_classes: type) -> Callable[[Rewrite], Rewrite]:
    """Register a rewrite of these operations that runs first, also where nothing is optimised.

    The rewrite gives a replacement for each output that it changes. PyTensor only logs a rewrite's
    errors, and goes on without it; ours are raised when the function is called.
    """

    def register(rewrite: Rewrite) -> Rewrite:
        def or_raising(graph: FunctionGraph, node: Apply) -> dict[Graph, Graph]:
            try:
                return rewrite(graph, node)
            except Exception as error:
                fail = CheckAndRaise(RuntimeError, str(error))
                return {node.default_output(): fail(node.clone().default_output(), False)}

        walk = in2out(node_rewriter(op_classes)(or_raising), ignore_newtrees=True)
        tags = "minimum_compile", "fast_compile", "fast_run"
        optdb.register(f"pymc_regularity_{rewrite.__name__}", walk, *tags, position=-1)
        return rewrite

    return register


class Unwrapped:
    """A compiled function without its checks of the inputs, which cost more than a small graph."""

    def __init__(self, function: pytensor.compile.Function) -> None:
        function.trust_input = True
        self._function = function
        # Shared variables are passed by the wrapper, so only a graph with none can do without it.
        self.call = function if function.get_shared() else getattr(function.vm, "jit_fn", function)

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return Unwrapped, (self._function,)

    def __call__(self, *arguments: Array) -> list[Array]:
        return call_uninterrupted(self.call, arguments)
