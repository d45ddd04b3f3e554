"""The package's errors and warnings."""

import sys
import warnings
from types import FrameType


class DataError(ValueError):
    """The data, a region or a benchmark cannot be used as given."""


class InfeasibleError(ValueError):
    """No coefficients meet the conditions, or a sampler cannot find any."""


class LimitError(ValueError):
    """A request is past one of the size limits, or a proof is past its budget."""


class RegularityWarning(UserWarning):
    """The base of this package's warnings."""


class RegionWarning(RegularityWarning):
    """Points lie outside the region, or global restrictions cost flexibility."""


class SamplerWarning(RegularityWarning):
    """The draws or an estimate may not be what was asked for."""


class DataWarning(RegularityWarning):
    """Input was adjusted, or gives a result that needs care."""


def warn(message: str, category: type[RegularityWarning]) -> None:
    """Warn, and point at the user's own line, however deep in this package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


_NOT_THE_USER = ("pymc_regularity.", "pymc.", "pytensor.", "functools")
