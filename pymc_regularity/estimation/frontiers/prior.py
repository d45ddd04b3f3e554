"""The prior of a frontier's coefficients and scale."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.estimation.frontiers.design import Design
from pymc_regularity.model.terms.flat import Flat, HalfFlat
from pymc_regularity.numerics.chains.frontier_gibbs import FrontierArrays


@dataclass(frozen=True)
class FrontierPrior:
    """Nakatsuma's prior, as it enters his equation (13). The defaults are his.

    With ``b`` the coefficients and ``w`` the error's scale, the density is
    ``w ** -(shape + 1) * exp(-(sum(precision * (b - mean) ** 2) + rate) / (2 * w ** 2))``,
    and the skew parameter is uniform.

    Parameters
    ----------
    mean, precision
        Numbers, or one for each coefficient.
    shape, rate
        Of the scale. The prior is proper when ``shape`` exceeds the number of coefficients.
    standardized
        Whether all of those refer to standardized data, or to your own units.

    Examples
    --------
    >>> pr.FrontierPrior(precision=0, rate=0).shape  # flat in the coefficients
    0.001
    """

    mean: float | Sequence[float] | Array = 0.0
    precision: float | Sequence[float] | Array = 0.001
    shape: float = 0.001
    rate: float = 0.001
    standardized: bool = True

    def __post_init__(self) -> None:
        scales = np.hstack([self.precision, self.shape, self.rate])
        if not (np.all(scales >= 0) and np.isfinite(np.hstack([scales, self.mean])).all()):
            raise ValueError("A prior's values must be finite, and all but its mean zero or more.")


def frontier_arrays(design: Design, prior: FrontierPrior) -> FrontierArrays:
    """The regression and the prior, both in the user's units."""
    response = design.observed - design.offset
    count = len(design.names)
    if any(np.shape(value) not in ((), (count,)) for value in (prior.mean, prior.precision)):
        raise ValueError(
            f"The prior's mean and precision must be numbers, or one for each of {design.names}."
        )
    constant = np.ptp(design.matrix, axis=0) == 0
    # standardized coefficients = (to_standard @ beta - shift) / spread
    to_standard = np.eye(count)
    shift = np.zeros(count)
    spread = 1.0
    if prior.standardized:
        x = design.unit_free
        spread = response.std(ddof=1)
        centered = x - constant.any() * x.mean(axis=0)
        lengths = np.sqrt((centered**2).sum(axis=0) / (len(x) - 1))
        standard = np.where(constant, 1.0, centered / np.where(constant, 1.0, lengths))
        to_standard = np.linalg.lstsq(standard, design.matrix)[0]
        shift = constant * response.mean()
    root = np.sqrt(np.broadcast_to(prior.precision, count))
    offset = -root * (shift + spread * np.asarray(prior.mean))
    intercept = np.eye(count)[constant.argmax()]
    rate = float(prior.rate * spread**2)
    return FrontierArrays(
        design.matrix,
        response,
        root[:, None] * to_standard,
        offset,
        float(prior.shape),
        rate,
        intercept,
    )


def add_prior(arrays: FrontierArrays, scale_name: str) -> tuple[Graph, Graph]:
    """Add the coefficients and the error's scale to the model in context, and return them."""
    beta = Flat("beta", shape=arrays.design.shape[1], dims="coefficient")
    scale = HalfFlat(scale_name)
    squares = ((pt.dot(arrays.prior_rows, beta) + arrays.prior_offset) ** 2).sum() + arrays.rate
    pm.Potential("prior", -(arrays.shape + 1) * pt.log(scale) - squares / (2 * scale**2))
    return beta, scale


def prior_decides_scale(
    prior: FrontierPrior, arrays: FrontierArrays, estimate: Array, residuals: Array
) -> list[str]:
    """If the default prior's sum of squares moves the scale by half its standard deviation.

    ``estimate`` is that of least squares, with its ``residuals`` in units of the prior's scale.
    """
    gaps = arrays.prior_rows @ estimate + arrays.prior_offset
    from_the_data = np.sum(residuals**2)
    inflation = np.sqrt(1 + (gaps @ gaps + arrays.rate) / from_the_data) - 1
    is_default = all(np.all(getattr(prior, k) == v) for k, v in vars(FrontierPrior()).items())
    if not is_default or inflation < 0.5 / np.sqrt(2 * len(residuals)):
        return []
    return [
        "The noise is so small next to the response's spread that the default prior decides "
        f"the error's scale: it raises it by about {inflation:.0%}. Give "
        "prior=FrontierPrior(precision=0, rate=0)."
    ]
