"""Coefficients that reproduce a benchmark's cost, shares and elasticities."""

import numpy as np
from scipy.optimize import least_squares

from pymc_regularity.base.errors import DataError
from pymc_regularity.base.types import Array
from pymc_regularity.calculus.derivatives import PolynomialCalculus
from pymc_regularity.calculus.function import Function
from pymc_regularity.economics.common.duality import PRICES
from pymc_regularity.economics.cost.calibration.benchmark import Benchmark
from pymc_regularity.economics.cost.local import OUTPUTS
from pymc_regularity.regularity.regions.shapes import halton


def matching_coefficients(form: Function, benchmark: Benchmark) -> Array:
    """Solve for the value and two derivatives, with constant returns and no technical change."""
    inputs = form.block_positions[PRICES]
    extras = len(form.variables) - len(inputs)
    others = (
        np.vstack([np.ones(extras), 0.5 + 1.5 * halton(2 * (extras + 1) ** 2, extras)])
        if extras
        else np.ones((1, 0))
    )
    z = np.hstack([np.tile(benchmark.prices, (len(others), 1)), others])
    entries = ((), *((j,) for j in inputs), *((i, j) for i in inputs for j in inputs))
    shares = benchmark.shares
    cost = benchmark.cost[:, None] * z[:, form.block_positions[OUTPUTS]].prod(axis=1)
    second = benchmark.curvature + shares[:, :, None] * np.eye(len(inputs))
    if form.in_logs:
        second = second - shares[:, :, None] * shares[:, None, :]
    relative = np.hstack([np.ones((len(shares), 1)), shares, second.reshape(len(shares), -1)])
    targets = relative[:, None] * (np.ones_like(cost) if form.in_logs else cost)[:, :, None]
    if form.in_logs:
        targets[:, :, 0] = np.log(cost)
    targets = targets.reshape(len(shares), -1)
    evaluate = form.calculus.evaluator(entries, z)
    if isinstance(form.calculus, PolynomialCalculus):
        design = form.calculus.jacobian(entries, np.zeros(0), z).reshape(-1, form.n_coefficients)
        lengths = np.linalg.norm(design, axis=0) + 1e-300
        offset = evaluate(np.zeros((1, form.n_coefficients))).ravel()
        scaled = np.linalg.lstsq(design / lengths, (targets - offset).T)[0].T
        # A term that should be absent would, as rounding, break a condition far from the benchmark.
        scaled *= np.abs(scaled) > 1e-12 * np.abs(scaled).max(axis=1, keepdims=True)
        betas = scaled / lengths
    else:
        tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)

        def gap(beta: Array, target: Array) -> Array:
            return evaluate(beta[None]).ravel() - target

        betas = np.array(
            [least_squares(gap, form.initial_coefficients(), args=(t,), **tight).x for t in targets]
        )
    miss = np.abs(evaluate(betas).reshape(targets.shape) - targets).max(axis=1) / np.abs(
        targets
    ).max(axis=1)
    if not np.all(miss < 1e-8):
        raise DataError(
            f"{type(form).__name__} cannot reproduce this benchmark (it misses by "
            f"{miss.max():.2g}). Use a flexible form, such as NestedCES or Translog."
        )
    return betas
