"""The keywords that a fit hands on to PyMC and to its step, checked before any work is done."""

from collections.abc import Callable, Collection, Mapping
from difflib import get_close_matches
from inspect import Parameter, getattr_static, signature
from typing import NamedTuple

import pymc as pm

from pymc_regularity.base.arrays import require_count
from pymc_regularity.base.types import Options
from pymc_regularity.model.steps.base import ChainStep

_NOT_OPTIONS = ("self", "vars", "posterior", "arrays", "domain")


class Sampling(NamedTuple):
    """How a fit is to be sampled."""

    step_kind: type[ChainStep]
    for_step: Options
    for_pymc: Options


def named_parameters(function: Callable[..., object]) -> list[str]:
    """All of a function's parameters but ``*args`` and ``**kwargs``."""
    parameters = signature(function).parameters.values()
    return [
        p.name
        for p in parameters
        if p.kind not in (Parameter.VAR_KEYWORD, Parameter.VAR_POSITIONAL)
    ]


def require_known(given: Collection[str], known: Collection[str], owner: str) -> None:
    """Refuse a keyword that is not known, and suggest the nearest that is."""
    for name in given:
        if name not in known:
            close = get_close_matches(name, known, n=1, cutoff=0.5)
            hint = f"Did you mean {close[0]!r}?" if close else f"It takes {sorted(known)}."
            raise UnknownArgumentError(f"{owner} has no argument {name!r}. {hint}")


class UnknownArgumentError(TypeError, ValueError):
    """Python calls this a ``TypeError``, and PyMC a ``ValueError``."""


def split_arguments(
    arguments: Options,
    caller: Callable[..., object],
    step: type[ChainStep],
    option_keys: Mapping[str, bool],
) -> Sampling:
    """Sort a fit's further keywords into those for ``pm.sample`` and the step's options.

    ``option_keys`` are the keywords that hold options for some step, and whether it is this one.
    """
    for name in ("nuts_sampler", "nuts", "step"):
        if name in arguments:
            raise ValueError(
                f"{name}= does not apply here: NUTS samplers diverge at the walls, so the fit "
                "uses steps made for them. Sample fit.model yourself for another."
            )
    if arguments.get("return_inferencedata") is False:
        raise ValueError("A fit keeps its draws as inference data. Leave out return_inferencedata.")
    for_pymc = [name for name in named_parameters(pm.sample) if name != "model"]
    known = [*named_parameters(caller), *for_pymc, *option_keys, "target_accept"]
    require_known(arguments, known, caller.__name__)
    for name, least in (("draws", 0), ("tune", 0), ("chains", 1), ("cores", 1)):
        require_count(name, arguments.get(name), least)
    options: Options = {}
    for key, is_ours in option_keys.items():
        if key in arguments and not is_ours:
            raise ValueError(f"{key}= holds options for another sampler than the one in use.")
        options |= arguments.get(key, {})
    constructors = (getattr_static(cls, "__init__") for cls in step.__mro__[:2])
    accepted = {name for each in constructors for name in named_parameters(each)} - {*_NOT_OPTIONS}
    if "target_accept" in arguments:
        if "target_accept" not in accepted:
            raise ValueError(
                "target_accept= tunes Hamiltonian moves, and this fit's sampler makes none. Leave "
                "it out; for better mixing, raise tune and draws."
            )
        options["target_accept"] = arguments["target_accept"]
    require_known(options, accepted, step.__name__)
    return Sampling(
        step_kind=step,
        for_step={"compile_kwargs": arguments.get("compile_kwargs")} | options,
        for_pymc={name: value for name, value in arguments.items() if name in for_pymc},
    )
