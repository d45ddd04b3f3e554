"""What PyMC knows but does not pass to a plug-in, read from the functions that are calling it.

This is the only file that reads PyMC's stack frames, and it changes nothing in them.
docs/architecture.md says why each reading is needed. Each one first checks that PyMC still has the
function and the names that it reads, so a change in PyMC is an error and never a wrong guess.
"""

import sys
from collections.abc import Collection, Iterator
from importlib import import_module
from importlib.util import find_spec
from inspect import signature, unwrap
from types import FrameType
from typing import Any, NamedTuple

import pymc as pm

from pymc_regularity.base.types import Graph

_MCMC = "pymc.sampling.mcmc"
_FORWARD = "pymc.sampling.forward"


def _changed(what: str) -> RuntimeError:
    return RuntimeError(
        f"pymc_regularity reads {what}, which PyMC {pm.__version__} does not have. Upgrade "
        "pymc_regularity, or install an earlier PyMC."
    )


def _frames() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _locals_of(module: str, function: str, *names: str) -> list[Any] | None:
    """The values of some locals in the innermost call of a function; None if it is not running."""
    code = getattr(unwrap(getattr(import_module(module), function, print)), "__code__", None)
    if code is None:
        raise _changed(f"the function {module}.{function}")
    if gone := [name for name in names if name not in code.co_varnames + code.co_cellvars]:
        raise _changed(f"{gone} in {module}.{function}")
    frame = next((frame for frame in _frames() if frame.f_code is code), None)
    if frame is None:
        return None
    if unset := [name for name in names if name not in frame.f_locals]:
        raise _changed(f"{unset} at this point of {module}.{function}")
    return [frame.f_locals[name] for name in names]


def is_called_from(module: str) -> bool:
    """Whether a function of one of PyMC's modules or packages is running."""
    if module not in sys.modules and find_spec(module) is None:
        raise _changed(f"the module {module}")
    return any(frame.f_globals.get("__name__", "").startswith(module) for frame in _frames())


class StepChoice(NamedTuple):
    """The circumstances in which PyMC asks a step for its competence."""

    model: pm.Model | None
    assigned: Collection[Graph]  # the value variables that the user gave steps to
    in_sample: bool  # whether pm.sample is asking
    wants_nuts: bool  # whether that call names a NUTS sampler, or has options for one


def step_choice() -> StepChoice:
    """``competence`` is given a variable and not its model, and copying a model loses any mark."""
    in_context = pm.Model.get_context(error_if_none=False)
    assigning = _locals_of(_MCMC, "assign_step_methods", "model", "assigned_vars")
    model, assigned = assigning or (in_context and in_context.root, ())
    sampling = _locals_of(_MCMC, "sample", "nuts_sampler", "kwargs")
    if sampling is None:
        return StepChoice(model, assigned, in_sample=False, wants_nuts=False)
    nuts_sampler, options = sampling
    default = signature(import_module(_MCMC).sample).parameters["nuts_sampler"].default
    wants_nuts = nuts_sampler != default or bool({"nuts", "target_accept"} & set(options))
    return StepChoice(model, assigned, in_sample=True, wants_nuts=wants_nuts)


def predictive_model() -> pm.Model | None:
    """The model that PyMC is making predictive draws of, if it is.

    PyMC compiles the random variables alone, and they do not say what was observed.
    """
    for function in ("sample_posterior_predictive", "sample_prior_predictive"):
        if found := _locals_of(_FORWARD, function, "model"):
            return found[0]
    return None
