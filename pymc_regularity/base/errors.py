"""The package's errors and warnings."""

import sys
import warnings
from types import FrameType


class DataError(ValueError):
    """The data, a region or a benchmark cannot be used as given.

    Examples
    --------
    >>> try:
    ...     pr.CobbDouglas(["a", "b"]).bind([0, 0.5]).cost({"a": -1, "b": 1})
    ... except pr.DataError:
    ...     print("refused")
    refused
    """


class PassAgainError(DataError):
    """A saved file is whole, but part of the fit is code, which it cannot hold."""


class InfeasibleError(ValueError):
    """No coefficients meet the conditions, or a sampler cannot find any.

    Examples
    --------
    >>> form = pr.Translog(["pK", "pL"])
    >>> options = {"quantities": ["xK", "xL"], "region": pr.Everywhere(), "draws": 0}
    >>> try:
    ...     pr.fit(form, pr.datasets.load("klem"), **options)
    ... except pr.InfeasibleError:
    ...     print("refused")
    refused
    """


class LimitError(ValueError):
    """A request is past one of the size limits, or a proof is past its budget.

    Examples
    --------
    >>> try:
    ...     pr.Box({"a": (1, 2), "b": (1, 2)}).grid(pr.CobbDouglas(["a", "b"]), 10_000)
    ... except pr.LimitError:
    ...     print("refused")
    refused
    """


class RegularityWarning(UserWarning):
    """The base of this package's warnings.

    Examples
    --------
    >>> import warnings
    >>> technology = pr.CobbDouglas(["a", "b"]).bind([0, 1e-5])
    >>> with warnings.catch_warnings(action="error", category=pr.RegularityWarning):
    ...     try:
    ...         technology.elasticities({"a": 1, "b": 1})  # of an input with a tiny share
    ...     except pr.RegularityWarning:
    ...         print("stopped")
    stopped
    """


class RegionWarning(RegularityWarning):
    """Points lie outside the region, or the conditions moved the estimate far.

    Examples
    --------
    >>> import warnings
    >>> klem = pr.datasets.load("klem")
    >>> form = pr.Translog(["pK", "pL"])
    >>> options = {"quantities": ["xK", "xL"], "draws": 0}
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     fit = pr.fit(form, klem, region=pr.Points(klem.head(3)), **options)
    >>> pr.RegionWarning in [each.category for each in caught]
    True
    """


class SamplerWarning(RegularityWarning):
    """The draws or an estimate may not be what was asked for.

    Examples
    --------
    >>> import warnings
    >>> form = pr.CobbDouglas(["a", "b"])
    >>> with pm.Model(), warnings.catch_warnings(record=True, action="always") as caught:
    ...     beta = pr.Coefficients("beta", form, sigma=1)
    ...     regular = pr.RegularityConstraint("regular", form, beta, pr.Everywhere())
    ...     biased = pr.MHARA(irregular="redraw-uncorrected")
    >>> pr.SamplerWarning in [each.category for each in caught]
    True
    """


class DataWarning(RegularityWarning):
    """Input was adjusted, or gives a result that needs care.

    Examples
    --------
    >>> import warnings
    >>> technology = pr.CobbDouglas(["a", "b"]).bind([0, 1e-5])
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     elasticities = technology.elasticities({"a": 1, "b": 1})  # a tiny share
    >>> pr.DataWarning in [each.category for each in caught]
    True
    """


def warn(message: str, category: type[RegularityWarning]) -> None:
    """Warn, and point at the user's own line, however deep in this package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


_NOT_THE_USER = ("pymc_regularity.", "pymc.", "pytensor.", "functools", "contextlib")
