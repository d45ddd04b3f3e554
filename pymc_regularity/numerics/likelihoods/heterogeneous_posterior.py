"""A linear frontier whose entities have effects: its likelihood and its posterior.

A *point* of the likelihood is the coefficients, the law of ``heterogeneous``, and the slopes of the
effects in the entities' means of the regressors.

A *state* of the posterior is that of ``composed_posterior``, for the rows' own errors, with mean
persistent inefficiency in the intercept too. Then come the log of the effects' standard deviation
``tau``, the logit of the fraction ``sd(h) / tau``, and those slopes. The prior of ``tau / sigma``
is half-Cauchy, that of the fraction uniform, and that of the slopes flat.

Fixed effects leave the frontier's level free. It is set so that they average zero over the rows:
``e - E[u]`` then has a normal mean around zero, whose log density is added without its constant.
"""

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array, Fields
from pymc_regularity.numerics.likelihoods.composed import Sample
from pymc_regularity.numerics.likelihoods.composed_posterior import (
    Parametrisation,
    parameters_at,
    with_prior,
)
from pymc_regularity.numerics.likelihoods.heterogeneous import (
    HALF_NORMAL_MEAN,
    HALF_NORMAL_VARIANCE,
    Panel,
    evaluate,
)
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.products import (
    add_multiple,
    copy_into,
    inner,
    multiply,
    multiply_transposed,
)


class PanelRegression(NamedTuple):
    """On the rows of a ``Panel``. All is signed so that inefficiency raises the response."""

    columns: Array  # coefficient, row
    means: Array  # regressor, row: its entity's mean
    response: Array
    level_precision: float  # of one row, in the term that sets the level; 0 if there is none


@helper
def unit_moments(exponential: bool) -> tuple[float, float]:
    """The mean and the standard deviation of an inefficiency whose scale is 1."""
    return (1.0, 1.0) if exponential else (HALF_NORMAL_MEAN, np.sqrt(HALF_NORMAL_VARIANCE))


@kernel
def errors_at(regression: PanelRegression, point: Array) -> Array:
    """``d + v + u``, by row."""
    errors, fitted = regression.response.copy(), np.empty(len(regression.response))
    multiply_transposed(regression.columns, point, fitted)
    add_multiple(errors, -1.0, fitted)
    multiply_transposed(regression.means, point[len(point) - len(regression.means) :], fitted)
    add_multiple(errors, -1.0, fitted)
    return errors


@kernel
def _level_term(
    precision: float, panel: Panel, errors: Array, law: Array, error_slopes: Array, slopes: Array
) -> float:
    """Its log density. Its gradient is added to that in the errors and in the law."""
    unit_mean = unit_moments(panel.exponential)[0]
    mass = excess = mean = 0.0
    excess_slopes = np.zeros(panel.scale_terms.shape[1])
    for entity, weight in enumerate(panel.weights):
        for row in range(panel.starts[entity], panel.starts[entity + 1]):
            if row == 0 or len(excess_slopes) > 1:
                mean = unit_mean * np.exp(inner(panel.scale_terms[row], law) / 2)
            mass += weight
            excess += weight * (errors[row] - mean)
            add_multiple(excess_slopes, -weight * mean / 2, panel.scale_terms[row])
    pull = -precision * excess / mass if mass > 0 else 0.0
    add_multiple(slopes[: len(excess_slopes)], pull, excess_slopes)
    for entity, weight in enumerate(panel.weights):
        for row in range(panel.starts[entity], panel.starts[entity + 1]):
            error_slopes[row] += weight * pull
    return pull * excess / 2


@kernel
def log_likelihood(
    regression_fields: Fields, panel_fields: Fields, point: Array
) -> tuple[float, Array]:
    """With its gradient."""
    regression, panel = PanelRegression(*regression_fields), Panel(*panel_fields)
    count, means_at = len(regression.columns), len(point) - len(regression.means)
    errors, law = errors_at(regression, point), point[count:means_at]
    _, height, error_slopes, law_slopes = evaluate(panel, errors, law)
    precision = regression.level_precision
    if precision > 0:
        height += _level_term(precision, panel, errors, law, error_slopes, law_slopes)
    gradient = np.empty(len(point))
    multiply(regression.columns, error_slopes, gradient)
    multiply(regression.means, error_slopes, gradient[means_at:])
    for j in range(len(point)):
        gradient[j] = law_slopes[j - count] if count <= j < means_at else -gradient[j]
    return height, gradient


@helper
def persistent_mean(tail: Array, exponential: bool) -> float:
    """From ``log tau`` and the logit of its fraction, if there is one."""
    mean, spread = unit_moments(exponential)
    return np.exp(tail[0]) / (1 + np.exp(-tail[1])) * mean / spread if len(tail) > 1 else 0.0


@kernel
def log_density(
    pooled_fields: Fields,
    setup_fields: Fields,
    regression_fields: Fields,
    panel_fields: Fields,
    x: Array,
) -> tuple[float, Array, Array]:
    """The log posterior of the state ``x`` up to a constant, its gradient, and its point."""
    pooled, setup = Sample(*pooled_fields), Parametrisation(*setup_fields)
    count = len(setup.intercept_shift)
    at = count + 2 + setup.to_law.shape[1]  # where the effects' entries begin
    tail = x[at : len(x) - len(PanelRegression(*regression_fields).means)]
    mean = persistent_mean(tail, pooled.exponential)
    head = x[:at].copy()
    add_multiple(head[:count], mean, setup.intercept_shift)
    parameters = parameters_at(pooled, setup, head)
    point = x.copy()
    copy_into(point[:at], parameters)
    fraction = 0.0
    if len(tail):
        point[at] = 2 * tail[0]
    if len(tail) > 1:
        fraction = 1 / (1 + np.exp(-tail[1]))
        point[at] += np.log((1 + fraction) / (1 + np.exp(tail[1])))  # 1 - fraction ** 2
        point[at + 1] = 2 * (tail[0] + np.log(fraction / unit_moments(pooled.exponential)[1]))

    height, gradient = log_likelihood(regression_fields, panel_fields, point)
    height += with_prior(pooled, setup, head, parameters, gradient[:at])
    if not len(tail):
        return height, gradient, point
    of_effect = gradient[at]
    of_persistent = 0.0  # the slope in log sigma_h, which also moves the intercept
    if len(tail) > 1:
        of_persistent = 2 * gradient[at + 1] + mean * inner(setup.intercept_shift, gradient)
        gradient[at + 1] = (1 - fraction) * of_persistent - np.tanh(tail[1] / 2)
        gradient[at + 1] -= 2 * fraction**2 / (1 + fraction) * of_effect
        height -= 2 * np.log(np.cosh(tail[1] / 2))
    log_ratio = tail[0] - x[count]
    gradient[at] = 2 * of_effect + of_persistent - np.tanh(log_ratio)
    gradient[count] += np.tanh(log_ratio)
    return height - np.log(np.cosh(log_ratio)), gradient, point
