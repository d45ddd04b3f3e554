"""The likelihood of a frontier whose entities have effects, which are integrated out.

A row's error, signed so that inefficiency raises it, is ``e = d + v + u``. With ``S(x; a, b)`` the
density of normal noise of scale ``a`` plus an inefficiency of scale ``b``, an entity has the
likelihood

    integral of  g(d) prod_t S(e_t - d; sigma_v, sigma_u)  over d

Under fixed effects ``g`` is the number of rows, which gives the density of the deviations from
their mean (Chen, Schmidt and Wang 2014). Under random effects it is ``S(d; sigma_w, sigma_h)``
(Colombi, Kumbhakar, Martini and Vittadini 2014), which with no ``sigma_h`` is normal (Greene 2005).

With ``s = hypot(a, b)``, for a half-normal and an exponential inefficiency,

    S = (2 / s) phi(x / s) Phi(x b / (a s))
    S = exp((a / b) ** 2 / 2 - x / b) Phi(x / a - a / b) / b

Both are kept as ``log S = constant - q x ** 2 / 2 - r x + log Phi(alpha + beta x)``.

Given ``x``, the inefficiency is a normal cut at zero, whose mean over its spread is the argument of
``Phi``. The gradient is the mean, over ``d`` given the errors, of that of the log integrand.

The *law* is the coefficients of the log variances of ``u`` and of ``v``; under random effects, the
log variance of ``w``; and with persistent inefficiency, that of ``h``.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.likelihoods.effect_integral import (
    Integrand,
    Nodes,
    integrate,
    new_nodes,
    quantiles_of,
)
from pymc_regularity.numerics.likelihoods.normal_lanes import at_most, decay, scaled_cdf
from pymc_regularity.numerics.likelihoods.normal_tails import LOG_ROOT_TWO_PI
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.lanes import Lanes, get, repeated, total
from pymc_regularity.numerics.linear.products import add_multiple, inner

HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
HALF_NORMAL_VARIANCE = 1 - 2 / math.pi
NO_EXPONENTIAL = 1e-12  # a ratio of variances, under which its formula would cancel to nothing
LEAST_EFFECT = 1e-13  # the variance of w over that of an entity's mean error, which stands for 0
DRAW_REFINEMENT = 2  # makes a drawn effect's quantiles right to 0.01 of its standard deviation

# The columns of a table of factors. X is the argument of S, at the guessed effect.
X, Q, R, ALPHA, BETA, CONSTANT, NOISE_VARIANCE, SCALE_VARIANCE, SPREAD, MEAN, VARIANCE = range(11)
COLUMNS = 11


class Panel(NamedTuple):
    """How errors are grouped, and what their law depends on. Rows are sorted by entity."""

    starts: Array  # of each entity's rows, then their total
    scale_terms: Array  # row, term; the first is the constant
    noise_terms: Array
    exponential: bool
    weights: Array  # of each entity's log likelihood
    refinement: int = 1  # multiplies the nodes


class Evaluation(NamedTuple):
    """The log likelihoods, and the slopes of their weighted sum."""

    by_entity: Array
    total: float
    error_slopes: Array  # by row
    law_slopes: Array


class Expectations(NamedTuple):
    """Means given the errors. The first three are by row, and the others by entity."""

    transient_efficiency: Array  # exp(-u)
    overall_efficiency: Array  # exp(-u - h)
    transient: Array  # u
    persistent_efficiency: Array
    persistent: Array
    effect: Array  # d
    effect_variance: Array


class GivenEffects(NamedTuple):
    """Draws of each ``d``, and given those the cut normal of each ``u`` and each ``h``."""

    effects: Array
    shapes: Array
    spreads: Array
    persistent_shapes: Array
    persistent_spreads: Array


class Work(NamedTuple):
    """Space for one entity. Its last factor is that of the effect, if that is random."""

    table: Array  # factor, column
    shapes: Array
    rates: Array
    nodes: Nodes


class Integral(NamedTuple):
    """One entity's. The nodes in its ``Work`` are distances from ``guess``."""

    height: float
    guess: float
    rows: int
    factors: int
    blocks: int


@kernel
def _new_work(panel: Panel, refinement: int) -> Work:
    factors = 1
    for entity in range(len(panel.starts) - 1):
        factors = max(factors, 1 + panel.starts[entity + 1] - panel.starts[entity])
    table = np.zeros((factors, COLUMNS))
    return Work(table, np.empty(factors), np.empty(factors), new_nodes(factors, refinement))


@helper
def _set_factor(factor: Array, noise: float, scale: float, exponential: bool) -> None:
    """All its columns but ``X``, from the two squared scales."""
    if noise == factor[NOISE_VARIANCE] and scale == factor[SCALE_VARIANCE]:
        return
    factor[NOISE_VARIANCE], factor[SCALE_VARIANCE] = noise, scale
    a, b = np.sqrt(noise), np.sqrt(scale)
    if exponential and scale > NO_EXPONENTIAL * noise:
        factor[Q], factor[R], factor[ALPHA], factor[BETA] = 0.0, 1 / b, -a / b, 1 / a
        factor[CONSTANT] = noise / (2 * scale) - np.log(b)
        factor[SPREAD], factor[MEAN], factor[VARIANCE] = a, b, noise + scale
    else:
        s = np.sqrt(noise + scale)
        factor[Q], factor[R], factor[ALPHA], factor[BETA] = 1 / s**2, 0.0, 0.0, b / (a * s)
        factor[CONSTANT] = np.log(2 / s) - LOG_ROOT_TWO_PI
        factor[SPREAD], factor[MEAN] = a * b / s, HALF_NORMAL_MEAN * b
        factor[VARIANCE] = noise + HALF_NORMAL_VARIANCE * scale


@helper
def _integral(
    panel: Panel, errors: Array, law: Array, entity: int, work: Work, refinement: int
) -> Integral:
    """The guess at the effect is its best linear predictor."""
    first, table = panel.starts[entity], work.table
    rows = panel.starts[entity + 1] - first
    noise_at = panel.scale_terms.shape[1]
    effect_at = noise_at + panel.noise_terms.shape[1]
    law_varies, is_random = effect_at > 2, len(law) > effect_at
    information = guess = noise = scale = 0.0
    for k in range(rows):
        if law_varies or k == 0:
            scale = np.exp(inner(panel.scale_terms[first + k], law))
            noise = np.exp(inner(panel.noise_terms[first + k], law[noise_at:]))
        _set_factor(table[k], noise, scale, panel.exponential)
        information += 1 / table[k, VARIANCE]
        guess += (errors[first + k] - table[k, MEAN]) / table[k, VARIANCE]
    if is_random:
        noise = max(np.exp(law[effect_at]), LEAST_EFFECT / information)
        scale = np.exp(law[-1]) if len(law) > effect_at + 1 else 0.0
        _set_factor(table[rows], noise, scale, panel.exponential)
        information += 1 / table[rows, VARIANCE]
        guess += table[rows, MEAN] / table[rows, VARIANCE]
    guess /= information

    factors = rows + int(is_random)
    height = 0.0 if is_random else np.log(rows)
    pull = precision = 0.0
    for k in range(factors):
        x, direction = (errors[first + k] - guess, -1.0) if k < rows else (guess, 1.0)
        table[k, X] = x
        height += table[k, CONSTANT] - x * (table[k, Q] * x / 2 + table[k, R])
        pull -= direction * (table[k, Q] * x + table[k, R])
        precision += table[k, Q]
        work.shapes[k] = table[k, ALPHA] + table[k, BETA] * x
        work.rates[k] = direction * table[k, BETA]
    spread = 1 / np.sqrt(information)
    integrand = Integrand(pull, precision, work.shapes, work.rates, factors, spread)
    log_integral, blocks = integrate(integrand, work.nodes, refinement)
    return Integral(height + log_integral, guess, rows, factors, blocks)


@helper
def _moments(nodes: Nodes, blocks: int) -> tuple[float, float]:
    """The mean and the variance of the effect's distance from the guess."""
    mean = square = 0.0
    for block in range(blocks):
        t = get(nodes.places, block)
        weighted = get(nodes.weights, block) * t
        mean += total(weighted)
        square += total(weighted * t)
    return mean, square - mean**2


@helper
def _variance_slopes(
    factor: Array, x: float, square: float, hazard: float, product: float
) -> tuple[float, float]:
    """Of ``log S`` in the log variances of the inefficiency and of the noise.

    The arguments are the means of ``x``, its square, ``phi / Phi``, and that times ``x``.
    """
    if factor[R] > 0:
        shared = (factor[ALPHA] ** 2 + factor[ALPHA] * hazard) / 2
        return (factor[R] * x - 1) / 2 - shared, shared - factor[BETA] * product / 2
    noise_share = factor[NOISE_VARIANCE] * factor[Q]
    scale_share = factor[SCALE_VARIANCE] * factor[Q]
    excess, skew = (factor[Q] * square - 1) / 2, factor[BETA] * product / 2
    return (
        scale_share * excess + noise_share * skew,
        noise_share * excess - (1 + noise_share) * skew,
    )


@kernel
def evaluate(panel: Panel, errors: Array, law: Array) -> Evaluation:
    """The formula above for each entity, and the gradient of their weighted sum."""
    work = _new_work(panel, panel.refinement)
    nodes, table = work.nodes, work.table
    noise_at = panel.scale_terms.shape[1]
    effect_at = noise_at + panel.noise_terms.shape[1]
    by_entity = np.empty(len(panel.starts) - 1)
    error_slopes, law_slopes = np.empty(len(errors)), np.zeros(len(law))
    scale_slopes, noise_slopes = law_slopes[:noise_at], law_slopes[noise_at:effect_at]
    for entity in range(len(by_entity)):
        integral = _integral(panel, errors, law, entity, work, panel.refinement)
        by_entity[entity] = integral.height
        weight = panel.weights[entity]
        shift, variance = _moments(nodes, integral.blocks)
        for k in range(integral.factors):
            direction = -1.0 if k < integral.rows else 1.0
            hazards, products = repeated(0.0), repeated(0.0)
            for block in range(integral.blocks):
                each = get(nodes.weights, block) * get(nodes.hazards, block * integral.factors + k)
                hazards, products = hazards + each, products + each * get(nodes.places, block)
            hazard = total(hazards)
            product = table[k, X] * hazard + direction * total(products)
            x = table[k, X] + direction * shift
            of_scale, of_noise = _variance_slopes(table[k], x, x * x + variance, hazard, product)
            if k < integral.rows:
                row = panel.starts[entity] + k
                slope = table[k, BETA] * hazard - table[k, Q] * x - table[k, R]
                error_slopes[row] = weight * slope
                add_multiple(scale_slopes, weight * of_scale, panel.scale_terms[row])
                add_multiple(noise_slopes, weight * of_noise, panel.noise_terms[row])
            else:
                law_slopes[effect_at] += weight * of_noise
                if len(law) > effect_at + 1:
                    law_slopes[-1] += weight * of_scale
    return Evaluation(by_entity, inner(panel.weights, by_entity), error_slopes, law_slopes)


@helper
def _cut_normal_means(z: Lanes, spread: float) -> tuple[Lanes, Lanes]:
    """The means of ``exp(-u)`` and of ``u``, for ``spread`` times a unit normal around ``z``.

    The first is ``exp(spread ** 2 / 2 - z spread) Phi(z - spread) / Phi(z)``.
    """
    scaled, hazard = scaled_cdf(z)
    clipped = at_most(z - at_most(z, 0.0), spread)
    efficiency = decay(clipped * (z - 0.5 * clipped)) * scaled_cdf(z - spread)[0] / scaled
    return efficiency, spread * (z + hazard)


@kernel
def expectations(panel: Panel, errors: Array, law: Array) -> Expectations:
    """By the same nodes as the likelihood."""
    work = _new_work(panel, panel.refinement)
    entities = len(panel.starts) - 1
    by_row, by_entity = np.zeros((3, len(errors))), np.zeros((4, entities))
    for entity in range(entities):
        integral = _integral(panel, errors, law, entity, work, panel.refinement)
        shift, by_entity[3, entity] = _moments(work.nodes, integral.blocks)
        by_entity[2, entity] = integral.guess + shift if integral.blocks else np.nan
        for block in range(integral.blocks):
            t, weights = get(work.nodes.places, block), get(work.nodes.weights, block)
            lasting = weights
            for k in range(integral.factors - 1, -1, -1):
                z = work.shapes[k] + work.rates[k] * t
                efficiency, mean = _cut_normal_means(z, work.table[k, SPREAD])
                if k == integral.rows:
                    lasting = weights * efficiency
                    by_entity[1, entity] += total(weights * mean)
                else:
                    row = panel.starts[entity] + k
                    by_row[0, row] += total(weights * efficiency)
                    by_row[1, row] += total(lasting * efficiency)
                    by_row[2, row] += total(weights * mean)
            by_entity[0, entity] += total(lasting)
    return Expectations(
        by_row[0], by_row[1], by_row[2], by_entity[0], by_entity[1], by_entity[2], by_entity[3]
    )


@kernel
def draw_effects(panel: Panel, errors: Array, law: Array, uniforms: Array) -> GivenEffects:
    """Given the errors, from ``uniforms`` by entity and draw. Fixed effects have no ``h``."""
    work = _new_work(panel, DRAW_REFINEMENT)
    entities, draws = uniforms.shape
    by_row, by_entity = np.zeros((2, len(errors), draws)), np.zeros((3, entities, draws))
    for entity in range(entities):
        integral = _integral(panel, errors, law, entity, work, DRAW_REFINEMENT)
        for draw, t in enumerate(quantiles_of(work.nodes, integral.blocks, uniforms[entity])):
            by_entity[0, entity, draw] = integral.guess + t
            for k in range(integral.factors):
                shape, spread = work.shapes[k] + work.rates[k] * t, work.table[k, SPREAD]
                if k < integral.rows:
                    row = panel.starts[entity] + k
                    by_row[0, row, draw], by_row[1, row, draw] = shape, spread
                else:
                    by_entity[1, entity, draw], by_entity[2, entity, draw] = shape, spread
    return GivenEffects(by_entity[0], by_row[0], by_row[1], by_entity[1], by_entity[2])
