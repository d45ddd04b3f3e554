"""The posterior of a composed-error frontier, in coordinates where it is nearly normal.

Data tell the error's standard deviation ``sigma`` and the mean response well, and how those divide
between noise and inefficiency badly. So the state is the coefficients *with mean inefficiency in
the intercept*, log sigma, the logit of the fraction ``sd(u) / sigma``, and then the *extras*, each
with a standard normal prior: those of the mean, of the two log variances, and of the decay.
"""

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array, Fields
from pymc_regularity.numerics.likelihoods.composed import Sample, cut_normal, evaluate
from pymc_regularity.numerics.linear.compiling import kernel
from pymc_regularity.numerics.linear.products import (
    add_multiple,
    inner,
    multiply,
    multiply_transposed,
)

SLOPE_STEP = 1e-6  # for the small map to the law's parameters, by central differences


class Parametrisation(NamedTuple):
    """The error law's parameters are ``to_law @ extras``, but for the two scales."""

    to_law: Array  # its rows for the mean are then multiplied by sigma_u
    mean_terms: int
    scale_terms: int
    typical_shape: Array  # times the extras: the average of mean / sigma_u
    intercept_shift: Array  # how the coefficients move with mean inefficiency
    lag_shares: Array  # of the rows, for each of ``Sample.lags``
    # The prior's sum of squares is |prior_rows @ beta + prior_offset| ** 2 + rate
    prior_rows: Array
    prior_offset: Array
    shape: float
    rate: float


@kernel
def law_of(sample: Sample, setup: Parametrisation, tail: Array) -> Array:
    """From the state past the coefficients: the law's parameters, then mean inefficiency."""
    extras = tail[2:]
    law = np.zeros(len(tail) + 1)
    multiply(setup.to_law, extras, law)
    fraction = 1 / (1 + np.exp(-tail[1]))
    mean = spread = 1.0  # of u, per unit of sigma_u
    if not sample.exponential:
        _, mean, variance = cut_normal(inner(setup.typical_shape, extras))
        spread = np.sqrt(variance)
    sigma_u = np.exp(tail[0]) * fraction / spread
    for j in range(setup.mean_terms):
        law[j] *= sigma_u
    law[setup.mean_terms] += 2 * np.log(sigma_u)
    noise_share = (1 + fraction) / (1 + np.exp(tail[1]))  # 1 - fraction ** 2, without cancelling
    law[setup.mean_terms + setup.scale_terms] += 2 * tail[0] + np.log(noise_share)
    loading = 0.0 if len(sample.lags) else 1.0
    for period, lag in enumerate(sample.lags):
        loading += setup.lag_shares[period] * np.exp(law[-2] * lag)
    law[-1] = sigma_u * mean * loading
    return law


@kernel
def parameters_at(sample: Sample, setup: Parametrisation, x: Array) -> Array:
    """Those of the likelihood, at the state ``x``."""
    count = len(setup.intercept_shift)
    law = law_of(sample, setup, x[count:].copy())
    parameters = x.copy()
    add_multiple(parameters[:count], law[-1], setup.intercept_shift)
    for j in range(len(law) - 1):
        parameters[count + j] = law[j]
    return parameters


@kernel
def with_prior(
    sample: Sample, setup: Parametrisation, x: Array, parameters: Array, gradient: Array
) -> float:
    """The log prior of ``x``. The likelihood's ``gradient`` becomes the posterior's, in ``x``."""
    count = len(setup.intercept_shift)
    tail = x[count:].copy()
    precision = np.exp(-2 * tail[0])
    gaps = np.empty(len(setup.prior_offset))
    multiply(setup.prior_rows, parameters, gaps)
    add_multiple(gaps, 1.0, setup.prior_offset)
    squares = (inner(gaps, gaps) + setup.rate) * precision
    pull = np.empty(count)
    multiply_transposed(setup.prior_rows, gaps, pull)
    add_multiple(gradient[:count], -precision, pull)

    law_slopes = np.empty(len(tail) + 1)
    for j in range(len(tail)):
        law_slopes[j] = gradient[count + j]
    law_slopes[-1] = inner(setup.intercept_shift, gradient)
    for j in range(len(tail)):
        tail[j] = x[count + j] + SLOPE_STEP
        above = inner(law_slopes, law_of(sample, setup, tail))
        tail[j] = x[count + j] - SLOPE_STEP
        below = inner(law_slopes, law_of(sample, setup, tail))
        tail[j] = x[count + j]
        gradient[count + j] = (above - below) / (2 * SLOPE_STEP) - (tail[j] if j >= 2 else 0.0)
    gradient[count] += squares - setup.shape
    gradient[count + 1] -= np.tanh(tail[1] / 2)
    uniform = -2 * np.log(np.cosh(tail[1] / 2))  # the logit's density, for a uniform fraction
    return float(uniform - setup.shape * tail[0] - (squares + inner(tail[2:], tail[2:])) / 2)


@kernel
def log_density(sample_fields: Fields, setup_fields: Fields, x: Array) -> tuple[float, Array]:
    """The log posterior of the state ``x``, up to a constant, with its gradient."""
    sample = Sample(*sample_fields)
    setup = Parametrisation(*setup_fields)
    parameters = parameters_at(sample, setup, x)
    result = evaluate(sample, parameters)
    return result.total + with_prior(sample, setup, x, parameters, result.gradient), result.gradient
