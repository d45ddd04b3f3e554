"""The integral over one entity's effect, by quadrature.

The integrand is a product of *factors*, each the density of normal noise plus an inefficiency. In
``t``, the effect less a first guess at it, it is

    exp(pull t - precision t ** 2 / 2) prod_k Phi(shape_k + rate_k t)

That is log-concave. Its log has a curvature of at most ``precision + sum rate_k ** 2``, where a
factor counts only while its ``Phi`` is short of 1. Nodes are spaced by that bound, so accuracy does
not depend on the parameters. With little noise a factor is a cliff, which Gauss-Hermite nodes
around the mode would not resolve.

Most integrals take the trapezoid rule, whose error for a normal curve is
``2 exp(-2 (pi / step) ** 2)`` in its standard deviations (Trefethen and Weideman 2014). The others
take Gauss-Legendre panels, which are short at the cliffs.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.likelihoods.normal_lanes import at_most, decay, scaled_cdf
from pymc_regularity.numerics.likelihoods.normal_tails import LOG_ROOT_TWO_PI, log_cdf
from pymc_regularity.numerics.linear.compiling import helper, kernel
from pymc_regularity.numerics.linear.lanes import (
    CACHE_LINE,
    WIDTH,
    get,
    largest,
    put,
    repeated,
    total,
)

# In the smallest standard deviation that the curvature allows. Each has an error under 1e-10.
STEP = 0.9
PANEL = 18.0
FLAT = 7.0  # past this, Phi is 1 to twelve digits
REACH = 8.5  # guessed standard deviations to each side of the guess
MOST_EVEN_BLOCKS = 3  # of the trapezoid rule; with more, panels are cheaper
NEGLIGIBLE = 2e-10  # the share of the integral at an end node
FALLS = (26.0, 40.0)  # of the log integrand, between which panels end
MOST_STEPS = 200  # of a search that doubles or halves
FOLD = 16  # factors whose product cannot underflow
LEVEL = 1e-6  # a relative change in the integrand that counts as none

COUNTING = np.arange(WIDTH, dtype=float)[None]
LEGENDRE = np.array(np.polynomial.legendre.leggauss(WIDTH))  # nodes on (-1, 1), and weights


class Integrand(NamedTuple):
    """As in the formula above. Only the first ``factors`` of ``shapes`` and ``rates`` count."""

    pull: float
    precision: float
    shapes: Array
    rates: Array
    factors: int
    spread: float  # a guess at the standard deviation of t


class Nodes(NamedTuple):
    """Space for blocks of ``WIDTH`` nodes, in rising order."""

    places: Array  # block, lane
    widths: Array  # the rule's own weights
    weights: Array  # each node's share of the integral
    exponents: Array  # space to work in
    hazards: Array  # phi / Phi, in row ``block * factors + factor``


@kernel
def new_nodes(factors: int, refinement: int) -> Nodes:
    """Enough for any integrand of at most this many factors."""
    blocks = refinement * (24 + 2 * int(math.sqrt(factors)))
    size = blocks * (4 + factors) * WIDTH
    spare = np.empty(size + CACHE_LINE // 8)
    first = (CACHE_LINE - np.int64(spare.ctypes.data) % CACHE_LINE) // 8
    space = spare[first : first + size].reshape(-1, WIDTH)
    return Nodes(
        space[:blocks],
        space[blocks : 2 * blocks],
        space[2 * blocks : 3 * blocks],
        space[3 * blocks : 4 * blocks],
        space[4 * blocks :],
    )


@helper
def _weigh(integrand: Integrand, nodes: Nodes, blocks: int) -> float:
    """Fill the weights and the hazards at the places, and give the log of the integral."""
    top = -np.inf
    for block in range(blocks):
        t = get(nodes.places, block)
        exponent = t * (integrand.pull - 0.5 * integrand.precision * t)
        product = repeated(1.0)
        for k in range(integrand.factors):
            if k % FOLD == FOLD - 1:
                put(nodes.exponents, block, product)
                for lane in range(WIDTH):
                    nodes.exponents[block, lane] = np.log(nodes.exponents[block, lane])
                exponent, product = exponent + get(nodes.exponents, block), repeated(1.0)
            z = integrand.shapes[k] + integrand.rates[k] * t
            scaled, hazard = scaled_cdf(z)
            put(nodes.hazards, block * integrand.factors + k, hazard)
            below = at_most(z, 0.0)
            exponent, product = exponent - 0.5 * below * below, product * scaled
        put(nodes.exponents, block, exponent)
        put(nodes.weights, block, product * get(nodes.widths, block))
        top = max(top, largest(exponent))
    mass = 0.0
    for block in range(blocks):
        weights = get(nodes.weights, block) * decay(top - get(nodes.exponents, block))
        put(nodes.weights, block, weights)
        mass += total(weights)
    for block in range(blocks):
        put(nodes.weights, block, get(nodes.weights, block) * (1 / mass))
    return top + np.log(mass)


@helper
def _height_and_slope(integrand: Integrand, t: float) -> tuple[float, float]:
    """Of the log integrand."""
    height = t * (integrand.pull - integrand.precision * t / 2)
    slope = integrand.pull - integrand.precision * t
    for k in range(integrand.factors):
        z = integrand.shapes[k] + integrand.rates[k] * t
        if z < FLAT:
            log_mass = log_cdf(z)
            height += log_mass
            # Far out, the difference of the two logs has no digits left.
            hazard = -z - 1 / z if z < -1e3 else np.exp(-z * z / 2 - LOG_ROOT_TWO_PI - log_mass)
            slope += integrand.rates[k] * hazard
    return height, slope


@helper
def _near_the_mode(integrand: Integrand) -> tuple[float, float]:
    """A point and its height, which is within 1 of the highest.

    It brackets the mode and bisects. By concavity, an end's tangent bounds all that lies beyond.
    """
    near = 0.0
    near_height, near_slope = _height_and_slope(integrand, near)
    stride = math.copysign(integrand.spread, near_slope)
    is_bracketed = False
    for _ in range(MOST_STEPS):
        height, slope = _height_and_slope(integrand, near + stride)
        if slope * stride > 0:
            near, near_height, near_slope = near + stride, height, slope
        else:
            is_bracketed = True
            if abs(slope * stride) < 1:
                return near + stride, height
        if is_bracketed and abs(near_slope * stride) < 1:
            return near, near_height
        stride *= 0.5 if is_bracketed else 2.0
    return np.nan, np.nan


@helper
def _end(integrand: Integrand, mode: float, top: float, side: float) -> float:
    """Where the integrand has fallen to nothing. From outside, Newton's steps stay outside."""
    t = mode + side * REACH * integrand.spread
    for _ in range(MOST_STEPS):
        height, slope = _height_and_slope(integrand, t)
        if top - height < FALLS[0] - 1:
            t += t - mode
        elif top - height > FALLS[1]:
            t += (top - FALLS[0] - height) / slope
        else:
            return t
    return np.nan


@helper
def _panel_end(integrand: Integrand, start: float, last: float) -> float:
    """The longest panel that the bound on the curvature allows. It may stop at a cliff's edge."""
    curvature = integrand.precision
    next_cliff = last
    for k in range(integrand.factors):
        rate = integrand.rates[k]
        edge = (FLAT - integrand.shapes[k]) / rate
        if rate < 0 and edge > start:
            next_cliff = min(next_cliff, edge)
        elif rate < 0 or edge > start:
            curvature += rate**2
    end = min(last, start + PANEL / np.sqrt(curvature))
    for k in range(integrand.factors):
        rate = integrand.rates[k]
        if rate < 0 and start < (FLAT - integrand.shapes[k]) / rate < end:
            curvature += rate**2
    return min(end, max(next_cliff, start + PANEL / np.sqrt(curvature)))


@helper
def _place_panels(integrand: Integrand, nodes: Nodes, refinement: int) -> int:
    """Gives the number of blocks; 0 if the integrand is not finite."""
    mode, top = _near_the_mode(integrand)
    start, last = _end(integrand, mode, top, -1.0), _end(integrand, mode, top, 1.0)
    blocks = 0
    while start < last:
        if blocks + refinement > len(nodes.places):
            return 0
        end = _panel_end(integrand, start, last)
        half = (end - start) / (2 * refinement)
        for part in range(refinement):
            put(nodes.places, blocks, start + half * (get(LEGENDRE, 0) + (2 * part + 1)))
            put(nodes.widths, blocks, half * get(LEGENDRE, 1))
            blocks += 1
        start = end
    return blocks


@helper
def integrate(integrand: Integrand, nodes: Nodes, refinement: int) -> tuple[float, int]:
    """The log of the integral, and how many blocks of ``nodes`` it filled.

    ``refinement`` multiplies the number of nodes.
    """
    curvature = integrand.precision
    for k in range(integrand.factors):
        curvature += integrand.rates[k] ** 2
    step = STEP / np.sqrt(curvature)
    needed = 2 * REACH * integrand.spread / (step * WIDTH)
    if needed < MOST_EVEN_BLOCKS:
        blocks = refinement * (1 + int(needed))
        step /= refinement
        for block in range(blocks):
            first = WIDTH * (block - blocks / 2)
            put(nodes.places, block, step * (get(COUNTING, 0) + first))
            put(nodes.widths, block, repeated(step))
        log_integral = _weigh(integrand, nodes, blocks)
        at_ends = nodes.weights[0, 0] + nodes.weights[blocks - 1, WIDTH - 1]
        if refinement * at_ends < NEGLIGIBLE:
            return log_integral, blocks
    blocks = _place_panels(integrand, nodes, refinement)
    return _weigh(integrand, nodes, blocks) if blocks else np.nan, blocks


@kernel
def quantiles_of(nodes: Nodes, blocks: int, probabilities: Array) -> Array:
    """Of ``t``, taking the log integrand as straight between the nodes."""
    found = np.full(len(probabilities), np.nan)
    places = nodes.places.ravel()
    heights, masses = np.empty(blocks * WIDTH), np.zeros(blocks * WIDTH)  # the mass up to each node
    for block in range(blocks):
        put(heights, block, get(nodes.weights, block) / get(nodes.widths, block))
    for node in range(1, len(heights)):
        left, right = heights[node - 1], heights[node]
        mean = (right - left) / np.log(right / left) if abs(right / left - 1) > LEVEL else left
        masses[node] = masses[node - 1] + mean * (places[node] - places[node - 1])
    for at in range(len(probabilities) if blocks else 0):
        wanted = probabilities[at] * masses[-1]
        node = 1
        while node < len(masses) - 1 and masses[node] < wanted:
            node += 1
        part = (wanted - masses[node - 1]) / (masses[node] - masses[node - 1])
        ratio = heights[node] / heights[node - 1]
        if abs(ratio - 1) > LEVEL:
            part = np.log(1 - part + part * ratio) / np.log(ratio)
        found[at] = places[node - 1] + part * (places[node] - places[node - 1])
    return found
