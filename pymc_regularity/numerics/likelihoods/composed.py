"""The likelihood of noise plus inefficiency, with the inefficiency integrated out.

A row's error, signed so that inefficiency raises it, is ``e = h u + v``. The noise ``v`` is normal
with precision ``w``. An entity has one ``u > 0``, with density in proportion to
``exp(b u - p u ** 2 / 2)``: a normal cut at zero, or with ``p = 0`` an exponential. Given the
errors, ``u`` has the same law with ``A = p + sum w h ** 2`` and ``B = b + sum w h e``. So with
``Z`` the log of that law's integral, an entity's log likelihood is

    sum (log w - log 2 pi - w e ** 2) / 2 + Z(A, B) - Z(p, b)

(Battese and Coelli 1992). ``dZ/dB`` is the mean of ``u``, and ``dZ/dA`` minus half of that of its
square.

The parameters are the coefficients; those of the normal's mean; those of the log
variances of ``u`` and of ``v``; and, if inefficiency decays, ``eta`` in ``h = exp(eta * lag)``.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.products import (
    add_multiple,
    inner,
    multiply,
    multiply_transposed,
)

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
FAR_TAIL = -6.0  # under this, sums cancel; Laplace's continued fraction is then exact in 25 terms
FRACTION_TERMS = 25


class Sample(NamedTuple):
    """The data as ``evaluate`` takes them. Rows are sorted by entity."""

    columns: Array  # coefficient, row; times the sign
    response: Array  # times the sign
    starts: Array  # of each entity's rows, then their total
    periods: Array  # each row's position in ``lags``
    lags: Array  # periods before the panel's last; empty if inefficiency does not decay
    mean_terms: Array  # entity, term
    scale_terms: Array  # entity, term; the first is the constant
    noise_terms: Array  # row, term; likewise
    exponential: bool
    weights: Array = np.zeros(0)  # of each entity's log likelihood; empty if all are 1

    @property
    def row_weights(self) -> Array | None:
        """Each row's entity's, or None if all are 1."""
        return np.repeat(self.weights, np.diff(self.starts)) if len(self.weights) else None


class Evaluation(NamedTuple):
    """The likelihood at one point, and the law of each entity's ``u`` given its errors."""

    gradient: Array
    by_entity: Array  # log likelihoods
    precisions: Array  # A
    pulls: Array  # B
    loadings: Array  # h, by row
    total: float  # of the weighted log likelihoods


@helper
def cut_normal(x: float) -> tuple[float, float, float]:
    """For a unit normal around ``x``, cut at zero: its log width, its mean and its variance.

    The width is the integral over the integrand's peak, so its log is ``Z - max(x, 0) ** 2 / 2``.
    """
    if x > FAR_TAIL:
        log_mass = LOG_ROOT_TWO_PI + np.log(math.erfc(-x / np.sqrt(2.0)) / 2)
        hazard = np.exp(-log_mass - x * x / 2)
        return log_mass + min(x, 0.0) ** 2 / 2, x + hazard, 1 - hazard * (x + hazard)
    rest = 0.0
    for k in range(FRACTION_TERMS, 1, -1):
        rest = k / (rest - x)
    mean = 1 / (rest - x)
    return -np.log(mean - x), mean, mean * (rest - mean)


@helper
def _law(precision: float, pull: float) -> tuple[float, float, float]:
    """The log width, the mean and the variance of ``u``."""
    if precision == 0.0:
        return -np.log(-pull), -1 / pull, 1 / pull**2
    root = np.sqrt(precision)
    log_width, mean, variance = cut_normal(pull / root)
    return log_width - np.log(root), mean / root, variance / precision


@kernel
def evaluate(sample: Sample, parameters: Array) -> Evaluation:
    """The formula above for each entity, and the gradient of their weighted sum."""
    count, rows = sample.columns.shape
    entities = len(sample.starts) - 1
    mean_at = count
    scale_at = mean_at + sample.mean_terms.shape[1]
    noise_at = scale_at + sample.scale_terms.shape[1]
    eta_at = noise_at + sample.noise_terms.shape[1]
    gradient = np.zeros(len(parameters))
    by_entity = np.empty(entities)
    precisions = np.empty(entities)
    pulls = np.empty(entities)
    h = np.ones(rows)
    if len(sample.lags):
        by_period = np.exp(parameters[eta_at] * sample.lags)
        for row in range(rows):
            h[row] = by_period[sample.periods[row]]
    noise_varies = sample.noise_terms.shape[1] > 1
    log_variances = np.full(rows, parameters[noise_at])
    w = np.full(rows, np.exp(-parameters[noise_at]))
    for row in range(rows if noise_varies else 0):
        log_variances[row] = inner(sample.noise_terms[row], parameters[noise_at:])
        w[row] = np.exp(-log_variances[row])
    errors = np.empty(rows)
    multiply_transposed(sample.columns, parameters, errors)

    law_varies = sample.scale_terms.shape[1] > 1 or sample.mean_terms.shape[1] > 0
    p = b = law_width = law_mean = law_variance = 0.0
    noise_slope = eta_slope = total = 0.0
    for entity in range(entities):
        weight = sample.weights[entity] if len(sample.weights) else 1.0
        if law_varies or entity == 0:
            log_variance = inner(sample.scale_terms[entity], parameters[scale_at:])
            p = 0.0 if sample.exponential else np.exp(-log_variance)
            b = p * inner(sample.mean_terms[entity], parameters[mean_at:])
            b = -np.exp(-log_variance / 2) if sample.exponential else b
            law_width, law_mean, law_variance = _law(p, b)
        precision = p
        pull = b
        for row in range(sample.starts[entity], sample.starts[entity + 1]):
            e = errors[row] = sample.response[row] - errors[row]
            precision += w[row] * h[row] ** 2
            pull += w[row] * h[row] * e
        width, mean, variance = _law(precision, pull)
        # Squares are taken around the likeliest u: around 0 they cancel as either scale vanishes
        likeliest = max(pull / precision, 0.0)
        height = width - law_width
        if b > 0:
            height -= p * (likeliest - b / p) ** 2 / 2
        else:
            height += likeliest * (b - p * likeliest / 2)
        precisions[entity] = precision
        pulls[entity] = pull

        b_slope = mean - law_mean
        p_slope = (law_variance - variance - b_slope * (mean + law_mean)) / 2
        scale_slope = -b * b_slope / 2 if sample.exponential else -b * b_slope - p * p_slope
        add_multiple(gradient[mean_at:scale_at], weight * p * b_slope, sample.mean_terms[entity])
        add_multiple(gradient[scale_at:noise_at], weight * scale_slope, sample.scale_terms[entity])
        for row in range(sample.starts[entity], sample.starts[entity + 1]):
            e = errors[row]
            unexplained = e - h[row] * likeliest
            height -= LOG_ROOT_TWO_PI + (log_variances[row] + w[row] * unexplained**2) / 2
            noise = e - h[row] * mean
            slope = weight * (w[row] * (noise**2 + h[row] ** 2 * variance) - 1) / 2
            noise_slope += slope
            if noise_varies:
                add_multiple(gradient[noise_at:eta_at], slope, sample.noise_terms[row])
            if len(sample.lags):
                lag = sample.lags[sample.periods[row]]
                eta_slope += weight * w[row] * (noise * mean - h[row] * variance) * h[row] * lag
            errors[row] = weight * w[row] * noise  # from here on, the slope in the fit
        by_entity[entity] = height
        total += weight * height
    gradient[noise_at] = noise_slope
    if len(sample.lags):
        gradient[eta_at] = eta_slope
    multiply(sample.columns, errors, gradient)
    return Evaluation(gradient, by_entity, precisions, pulls, h, total)
