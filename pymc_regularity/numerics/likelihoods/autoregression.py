"""A system's density under first-order autoregressive errors, at a cost free of the rows.

A row that comes ``d`` periods after its entity's last has the innovation ``s (e - f e_last)``, with
``f = rho ** d`` and ``s ** 2 = (1 - rho ** 2) / (1 - f ** 2)``. A first row has ``f = 0``, which
gives it its stationary variance. So the innovations' cross-products are a sum over the gaps ``d``,
with the three *loadings* ``s ** 2``, ``-s ** 2 f`` and ``s ** 2 f ** 2`` on fixed moments of the
rows.

An entity's constant has innovations ``c``. Integrating it out subtracts ``u'u / q``, with
``u = sum c * innovation`` and ``q = sum c ** 2``; those are sums over the same loadings. The
constants sum to zero under weights ``N``, which adds back ``v'v / V``, with ``v = sum N u / q`` and
``V = sum N ** 2 / q``.

Residuals come as coordinates in an orthonormal basis of the data's columns.
"""

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array, Fields
from pymc_regularity.numerics.likelihoods.regression import RegressionArrays, fill_errors
from pymc_regularity.numerics.linear.compiling import kernel
from pymc_regularity.numerics.linear.products import add_multiple, inner, multiply
from pymc_regularity.numerics.linear.symmetric import invert_positive

SLOPE_STEP = 1e-5  # in logit rho, for its derivative by central differences: accurate to 1e-9


class Moments(NamedTuple):
    """Entities whose ``q`` and ``N`` agree form a pattern, and are rotated into few rows."""

    gaps: Array  # the distinct d; 0 stands for a first row
    counts: Array  # of rows, by gap
    products: Array  # loading and basis flattened, basis
    sums: Array  # rotated entity and loading flattened, basis: the terms of u
    pattern_of: Array  # rotated entity
    totals: Array  # pattern and loading flattened, basis: the terms of its summed u
    profiles: Array  # pattern, loading: the terms of q
    entities: Array  # by pattern
    masses: Array  # N, by pattern


class Reduced(NamedTuple):
    """The moments times the residuals, whose last axis is the equation."""

    products: Array  # loading, equation, equation
    half_products: Array  # loading and basis flattened
    sums: Array
    totals: Array


class AtRho(NamedTuple):
    """The innovations' cross-products at one rho, and the sums that they are made of."""

    scatter: Array
    log_scales: float  # sum log s
    log_volume: float  # sum log q + log V: what integrating the constants out leaves
    loadings: Array
    precisions: Array  # q, by pattern
    entity_sums: Array  # u, by rotated entity
    grand_sum: Array  # v
    grand_variance: float  # V


@kernel
def reduce_moments(moments: Moments, errors: Array) -> Reduced:
    """The moments of these residuals, which are by basis and equation."""
    size, equations = errors.shape
    half = moments.products @ errors
    products = np.zeros((len(half) // size, equations, equations))
    for loading in range(len(products)):
        for row in range(size):
            for a in range(equations):
                add_multiple(products[loading, a], errors[row, a], half[loading * size + row])
    return Reduced(products, half, moments.sums @ errors, moments.totals @ errors)


@kernel
def at_rho(moments: Moments, reduced: Reduced, rho: float) -> AtRho:
    """Put the loadings of this rho on the moments, and integrate the constants out."""
    count, equations, _ = reduced.products.shape
    loadings = np.empty(count)
    log_scales = 0.0
    for k, gap in enumerate(moments.gaps):
        carried = rho**gap if gap else 0.0
        square = (1 - rho * rho) / (1 - carried * carried)
        loadings[3 * k] = square
        loadings[3 * k + 1] = -square * carried
        loadings[3 * k + 2] = square * carried * carried
        log_scales += moments.counts[k] * np.log(square) / 2
    scatter = np.zeros((equations, equations))
    for j in range(count):
        for a in range(equations):
            add_multiple(scatter[a], loadings[j], reduced.products[j, a])

    precisions = np.empty(len(moments.profiles))
    multiply(moments.profiles, loadings, precisions)
    entity_sums = np.zeros((len(moments.pattern_of), equations))
    for row, pattern in enumerate(moments.pattern_of):
        u = entity_sums[row]
        for j in range(count):
            add_multiple(u, loadings[j], reduced.sums[row * count + j])
        for a in range(equations):
            add_multiple(scatter[a], -u[a] / precisions[pattern], u)
    grand_sum = np.zeros(equations)
    grand_variance = log_volume = 0.0
    for pattern, q in enumerate(precisions):
        weight = moments.masses[pattern] / q
        for j in range(count):
            add_multiple(grand_sum, weight * loadings[j], reduced.totals[pattern * count + j])
        grand_variance += moments.entities[pattern] * moments.masses[pattern] * weight
        log_volume += moments.entities[pattern] * np.log(q)
    if len(precisions):
        log_volume += np.log(grand_variance)
        for a in range(equations):
            add_multiple(scatter[a], grand_sum[a] / grand_variance, grand_sum)
    return AtRho(
        scatter,
        log_scales,
        log_volume,
        loadings,
        precisions,
        entity_sums,
        grand_sum,
        grand_variance,
    )


@kernel
def height_at(state: AtRho, rows: float, integrated: bool) -> float:
    """With the constants integrated out, or at their best. Inverts ``state.scatter`` in place."""
    volume = state.log_volume / 2 if integrated else 0.0
    return len(state.scatter) * (state.log_scales - volume) - rows / 2 * invert_positive(
        state.scatter
    )


@kernel
def best_rho(
    moments: Moments, reduced: Reduced, rows: float, integrated: bool
) -> tuple[float, float]:
    """The likeliest rho, and the height there: by a grid in atanh rho, then golden sections."""
    spacing = 0.25
    best = 0.0
    top = -np.inf
    for angle in np.arange(-5, 5.01, spacing):  # out to 0.9999
        height = height_at(at_rho(moments, reduced, np.tanh(angle)), rows, integrated)
        if height > top:
            best = angle
            top = height
    low = best - spacing
    high = best + spacing
    while high - low > 1e-8:  # the height is then right to rounding
        wider = high - best if high - best > best - low else low - best
        trial = best + 0.382 * wider
        height = height_at(at_rho(moments, reduced, np.tanh(trial)), rows, integrated)
        if height > top:
            low, high = (best, high) if wider > 0 else (low, best)
            best = trial
            top = height
        else:
            low, high = (low, trial) if wider > 0 else (trial, high)
    return np.tanh(best), top


@kernel
def _log_posterior(
    moments: Moments, reduced: Reduced, rows: float, logit: float
) -> tuple[float, AtRho]:
    """``rho = tanh(logit / 2)`` is uniform, so the logit's prior is ``1 - rho ** 2``."""
    rho = np.tanh(logit / 2)
    state = at_rho(moments, reduced, rho)
    return height_at(state, rows, True) + np.log1p(-rho * rho), state


@kernel
def log_density(regression_fields: Fields, moment_fields: Fields, x: Array) -> tuple[float, Array]:
    """Of the coefficients and then logit rho, with its gradient.

    The arguments are plain tuples, which Numba takes in faster than named ones.
    """
    regression = RegressionArrays(*regression_fields)
    moments = Moments(*moment_fields)
    equations, size = regression.response.shape
    errors = np.empty((equations, size))
    fill_errors(regression, x[:-1], errors)
    reduced = reduce_moments(moments, np.ascontiguousarray(errors.T))
    height, state = _log_posterior(moments, reduced, regression.rows, x[-1])
    gradient = np.empty(len(x))
    above = _log_posterior(moments, reduced, regression.rows, x[-1] + SLOPE_STEP)[0]
    below = _log_posterior(moments, reduced, regression.rows, x[-1] - SLOPE_STEP)[0]
    gradient[-1] = (above - below) / (2 * SLOPE_STEP)

    # The scatter is E' G E, so the gradient in the fit is rows * G E (E' G E) ** -1.
    count = len(state.loadings)
    pulled = np.zeros((equations, size))  # G E, transposed
    for j, loading in enumerate(state.loadings):
        for a in range(equations):
            add_multiple(pulled[a], loading, reduced.half_products[j * size :, a])
            for row, pattern in enumerate(moments.pattern_of):
                weight = -loading * state.entity_sums[row, a] / state.precisions[pattern]
                add_multiple(pulled[a], weight, moments.sums[row * count + j])
            for pattern, q in enumerate(state.precisions):
                weight = loading * moments.masses[pattern] / q / state.grand_variance
                add_multiple(
                    pulled[a], weight * state.grand_sum[a], moments.totals[pattern * count + j]
                )
    for row in range(size):
        for a in range(equations):
            errors[a, row] = regression.rows * inner(state.scatter[a], pulled[:, row])
    multiply(regression.columns, errors.reshape(errors.size), gradient)
    return height if np.isfinite(height) else -np.inf, gradient
