"""What PyMC knows but does not pass to a plug-in, read from the functions that are calling it.

A step's ``competence`` is given a variable, not its model, and a mark on the variable would be lost
when PyMC copies or freezes the model. Nothing here changes PyMC.
"""

import sys
from collections.abc import Iterator, Mapping
from types import FrameType

import pymc as pm


def _frames_in(*modules: str) -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(modules):
            yield frame
        frame = frame.f_back


def is_called_from(*modules: str) -> bool:
    return next(_frames_in(*modules), None) is not None


def locals_of(function: str) -> Mapping[str, object]:
    """Of PyMC's function of this name, if it is running; else empty."""
    frames = _frames_in("pymc.sampling")
    return next((frame.f_locals for frame in frames if frame.f_code.co_name == function), {})


def calling_models() -> Iterator[pm.Model]:
    """The models that PyMC is working on, innermost first; then the one in context."""
    for frame in _frames_in("pymc."):
        if isinstance(model := frame.f_locals.get("model"), pm.Model):
            yield model
    if (model := pm.Model.get_context(error_if_none=False)) is not None:
        yield model.root
