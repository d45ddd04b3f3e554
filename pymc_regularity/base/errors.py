"""The package's errors and warnings."""


class DataError(ValueError):
    """The data, a region or a benchmark cannot be used as given."""


class InfeasibleError(ValueError):
    """No coefficients meet the conditions, or a sampler cannot find any."""


class LimitError(ValueError):
    """A request is past one of the size limits."""


class RegularityWarning(UserWarning):
    """The base of this package's warnings."""


class RegionWarning(RegularityWarning):
    """Points lie outside the region, or global restrictions cost flexibility."""


class SamplerWarning(RegularityWarning):
    """The draws or an estimate may not be what was asked for."""


class DataWarning(RegularityWarning):
    """Input was adjusted, or gives a result that needs care."""
