"""The two-piece normal law of a regression's errors, on arrays.

An error ``e`` has the scale ``s = gamma omega`` below zero and ``s = (1 - gamma) omega`` above, and
the density ``sqrt(2 / pi) / omega * exp(-e ** 2 / (2 s ** 2))``, as in Nakatsuma. Functions take
``log omega`` and ``logit gamma``, in which ``omega / s = 1 + exp(sign(e) logit gamma)`` stays
accurate as gamma nears 0 or 1.
"""

import numpy as np

from pymc_regularity.base.types import Array


def _odds(errors: Array, logit_gamma: Array | float) -> Array:
    """``omega / s - 1`` for each error."""
    return np.exp(np.where(errors > 0, logit_gamma, np.negative(logit_gamma)))


def log_densities(errors: Array, log_omega: Array | float, logit_gamma: Array | float) -> Array:
    """Of each error. The arguments broadcast."""
    standardized = errors * (1 + _odds(errors, logit_gamma)) * np.exp(np.negative(log_omega))
    return np.log(2 / np.pi) / 2 - log_omega - standardized**2 / 2


def log_likelihood(
    design: Array, response: Array, x: Array, weights: Array | float = 1.0
) -> tuple[float, Array]:
    """With its gradient, where ``x`` is the coefficients, log omega and logit gamma."""
    log_omega, logit_gamma = x[-2:]
    errors = response - design @ x[:-2]
    odds = _odds(errors, logit_gamma)
    pulls = weights * errors * ((1 + odds) * np.exp(-log_omega)) ** 2  # w e / s ** 2
    squares = pulls * errors
    slopes = np.sum(squares - weights), -squares @ (np.sign(errors) * odds / (1 + odds))
    height = np.sum(weights * log_densities(errors, log_omega, logit_gamma))
    return float(height), np.append(pulls @ design, slopes)


def standard_deviation(omega: Array, gamma: Array) -> Array:
    """Of an error."""
    return omega * np.sqrt(gamma * (1 - gamma) + (1 - 2 / np.pi) * (1 - 2 * gamma) ** 2)


def draw_errors(
    omega: Array | float, gamma: Array | float, shape: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """A half normal on a side that is the lower one with probability gamma."""
    sides = np.where(rng.random(shape) < gamma, np.negative(gamma), np.subtract(1, gamma))
    return omega * sides * np.abs(rng.standard_normal(shape))
