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

Effects of periods are further columns ``D`` beside the residuals. Integrating them out leaves the
Schur complement of their block of those cross-products, and the volume ``log |D'D|``.

Residuals come as coordinates in an orthonormal basis of the data's columns.
"""

from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array, Fields
from pymc_regularity.numerics.likelihoods.regression import RegressionArrays, fill_errors, pull_back
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.products import add_multiple, inner, multiply
from pymc_regularity.numerics.linear.symmetric import invert_positive

SLOPE_STEP = 1e-5  # in logit rho, for its derivative by central differences: accurate to 1e-9


class Moments(NamedTuple):
    """Entities whose ``q`` and ``N`` agree form a pattern, and are rotated into few rows.

    With irregular dates an entity has few of the gaps, so terms that are zero are left out.
    """

    gaps: Array  # the distinct d; 0 stands for a first row
    counts: Array  # of rows, by gap
    products: Array  # loading and basis flattened, basis
    sums: Array  # term, basis: the terms of u
    sum_places: Array  # each one's rotated entity and loading
    pattern_of: Array  # rotated entity
    totals: Array  # term, basis: the terms of a pattern's summed u
    total_places: Array  # each one's pattern and loading
    profiles: Array  # pattern, loading: the terms of q
    entities: Array  # by pattern
    masses: Array  # N, by pattern
    periods: Array  # basis, contrast: the columns D


class Reduced(NamedTuple):
    """The moments times the residuals, whose last axis is the equation and then ``D``."""

    products: Array  # loading, equation, equation
    half_products: Array  # loading and basis flattened
    sums: Array
    totals: Array


class AtRho(NamedTuple):
    """The innovations' cross-products at one rho, and the sums that they are made of."""

    scatter: Array
    log_scales: float  # sum log s
    log_volume: float  # sum log q + log V + log |D'D|: what integrating the effects out leaves
    loadings: Array
    precisions: Array  # q, by pattern
    entity_sums: Array  # u, by rotated entity
    grand_sum: Array  # v
    grand_variance: float  # V
    contrasts: Array  # the periods' best effects: contrast, equation


@kernel
def reduce_moments(moments: Moments, residuals: Array) -> Reduced:
    """The moments of these residuals, which are by basis and equation."""
    errors = np.empty((len(residuals), residuals.shape[1] + moments.periods.shape[1]))
    for row in range(len(errors)):
        for a in range(errors.shape[1]):
            beyond = a - residuals.shape[1]
            errors[row, a] = residuals[row, a] if beyond < 0 else moments.periods[row, beyond]
    size, equations = errors.shape
    half = moments.products @ errors
    products = np.zeros((len(half) // size, equations, equations))
    for loading in range(len(products)):
        for row in range(size):
            for a in range(equations):
                add_multiple(products[loading, a], errors[row, a], half[loading * size + row])
    return Reduced(products, half, moments.sums @ errors, moments.totals @ errors)


@helper
def _eliminate(scatter: Array, first: int) -> float:
    """Gauss-Jordan steps on the pivots from ``first`` on, in place; returns their log determinant.

    The block before them becomes the Schur complement, and that under it the regression on them.
    """
    log_determinant = 0.0
    for pivot in range(first, len(scatter)):
        size = scatter[pivot, pivot]
        log_determinant += np.log(size)
        for a in range(len(scatter)):
            scatter[pivot, a] /= size
        for a in range(len(scatter)):
            if a != pivot:
                add_multiple(scatter[a], -scatter[a, pivot], scatter[pivot])
    return log_determinant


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
    for term in range(len(reduced.sums)):
        row, j = moments.sum_places[term, 0], moments.sum_places[term, 1]
        add_multiple(entity_sums[row], loadings[j], reduced.sums[term])
    for row, pattern in enumerate(moments.pattern_of):
        u = entity_sums[row]
        for a in range(equations):
            add_multiple(scatter[a], -u[a] / precisions[pattern], u)
    grand_sum = np.zeros(equations)
    grand_variance = log_volume = 0.0
    for term in range(len(reduced.totals)):
        pattern, j = moments.total_places[term, 0], moments.total_places[term, 1]
        weight = moments.masses[pattern] / precisions[pattern]
        add_multiple(grand_sum, weight * loadings[j], reduced.totals[term])
    for pattern, q in enumerate(precisions):
        weight = moments.masses[pattern] / q
        grand_variance += moments.entities[pattern] * moments.masses[pattern] * weight
        log_volume += moments.entities[pattern] * np.log(q)
    if len(precisions):
        log_volume += np.log(grand_variance)
        for a in range(equations):
            add_multiple(scatter[a], grand_sum[a] / grand_variance, grand_sum)
    kept = equations - moments.periods.shape[1]
    log_volume += _eliminate(scatter, kept)
    return AtRho(
        scatter[:kept, :kept].copy(),
        log_scales,
        log_volume,
        loadings,
        precisions,
        entity_sums,
        grand_sum,
        grand_variance,
        scatter[kept:, :kept].copy(),
    )


@kernel
def height_at(state: AtRho, rows: float) -> float:
    """With the effects integrated out. Inverts ``state.scatter`` in place."""
    volume = len(state.scatter) * (state.log_scales - state.log_volume / 2)
    return volume - rows / 2 * invert_positive(state.scatter)


@kernel
def best_rho(moments: Moments, reduced: Reduced, rows: float) -> tuple[float, float]:
    """The likeliest rho, and the height there: by a grid in atanh rho, then golden sections."""
    spacing = 0.25
    best = 0.0
    top = -np.inf
    for angle in np.arange(-5, 5.01, spacing):  # out to 0.9999
        height = height_at(at_rho(moments, reduced, np.tanh(angle)), rows)
        if height > top:
            best = angle
            top = height
    low = best - spacing
    high = best + spacing
    while high - low > 1e-8:  # the height is then right to rounding
        wider = high - best if high - best > best - low else low - best
        trial = best + 0.382 * wider
        height = height_at(at_rho(moments, reduced, np.tanh(trial)), rows)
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
    return height_at(state, rows) + np.log1p(-rho * rho), state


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
    pulled = np.zeros((equations + len(state.contrasts), size))  # G E and G D, transposed
    for j, loading in enumerate(state.loadings):
        for a in range(len(pulled)):
            add_multiple(pulled[a], loading, reduced.half_products[j * size :, a])
    for term in range(len(moments.sums)):
        row, j = moments.sum_places[term, 0], moments.sum_places[term, 1]
        weight = -state.loadings[j] / state.precisions[moments.pattern_of[row]]
        for a in range(len(pulled)):
            add_multiple(pulled[a], weight * state.entity_sums[row, a], moments.sums[term])
    for term in range(len(moments.totals)):
        pattern, j = moments.total_places[term, 0], moments.total_places[term, 1]
        weight = state.loadings[j] * moments.masses[pattern] / state.precisions[pattern]
        for a in range(len(pulled)):
            share = state.grand_sum[a] / state.grand_variance
            add_multiple(pulled[a], weight * share, moments.totals[term])
    for contrast in range(len(state.contrasts)):
        for a in range(equations):
            add_multiple(pulled[a], -state.contrasts[contrast, a], pulled[equations + contrast])
    for row in range(size):
        for a in range(equations):
            errors[a, row] = regression.rows * inner(state.scatter[a], pulled[:equations, row])
    pull_back(regression, errors, gradient)
    return height if np.isfinite(height) else -np.inf, gradient
