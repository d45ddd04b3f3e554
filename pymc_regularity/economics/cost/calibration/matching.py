"""Coefficients that reproduce a benchmark's cost, shares and elasticities."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from pymc_regularity.base.arrays import Array, smallest_eigenvalue
from pymc_regularity.base.errors import DataError
from pymc_regularity.calculus.derivatives import PolynomialCalculus
from pymc_regularity.economics.cost.calibration.benchmark import Benchmark, with_own_elasticities
from pymc_regularity.economics.cost.ces import NestedCES
from pymc_regularity.economics.cost.form import CostForm, Form
from pymc_regularity.economics.cost.levels import NormalizedQuadratic
from pymc_regularity.economics.cost.local import Local, Site
from pymc_regularity.economics.cost.technology import Technology
from pymc_regularity.regularity.regions.shapes import halton

NEGLIGIBLE = 1e-11


def _pivot(allen: Array) -> int:
    """The first input that can anchor a Leontief nest; the most elastic one always can."""
    tolerance = NEGLIGIBLE * max(1.0, np.abs(allen).max())
    for i, row in enumerate(allen):
        twins = np.abs(allen - row).max(axis=1) <= tolerance
        if np.all(twins | (row - row[i] > 1e-4 * (row.max() - row[i]))):
            return i
    return int(np.diag(allen).argmin())


def lower_triangular_nests(shares: Array, allen: Array) -> tuple[Array, Array]:
    """The share of each input in each nest, and the elasticity at each level.

    Each level splits off a Leontief nest that holds all of one input and as much of the others
    as their complementarity with it needs. What is left has one input fewer.
    """
    count = len(shares)
    nests, sigmas = np.zeros((count, count)), np.zeros(count - 1)
    inputs, left = np.arange(count), shares
    for level in range(count):
        if len(inputs) <= 1:
            nests[level, inputs] = left
            break
        i = _pivot(allen)
        sigmas[level] = gamma = max(0.0, np.delete(allen[i], i).max())
        gaps = gamma - allen
        if gaps[i, i] > NEGLIGIBLE:
            taken = np.clip(gaps[i] / gaps[i, i], 0.0, 1.0)
            gaps = gaps - np.outer(gaps[i], gaps[i]) / gaps[i, i]
        else:  # this input substitutes for nothing, so it is a nest alone
            taken = np.eye(len(inputs))[i]
        taken = np.where(taken > 1 - NEGLIGIBLE, 1.0, np.where(taken < NEGLIGIBLE, 0.0, taken))
        nests[level, inputs] = taken * left
        stays, rest = taken < 1, 1 - taken[taken < 1]
        remainder = rest * left[stays]
        allen = gamma - remainder.sum() / left.sum() * gaps[np.ix_(stays, stays)] / np.outer(
            rest, rest
        )
        inputs, left = inputs[stays], remainder
    return nests, sigmas


def _nested_coefficients(benchmark: Benchmark) -> Array:
    rows = []
    for cost, shares, allen in zip(*benchmark[1:], strict=True):
        nests, sigmas = lower_triangular_nests(shares, allen)
        rows.append(np.concatenate([benchmark.prices, cost * nests.ravel(), sigmas]))
    return np.array(rows)


def _matching_coefficients(form: CostForm, benchmark: Benchmark) -> Array:
    """Solve for the value and two derivatives, with constant returns and no technical change."""
    inputs, extras = form.input_positions, len(form.variables) - len(form.inputs)
    others = (
        np.vstack([np.ones(extras), 0.5 + 1.5 * halton(2 * (extras + 1) ** 2, extras)])
        if extras
        else np.ones((1, 0))
    )
    z = np.hstack([np.tile(benchmark.prices, (len(others), 1)), others])
    entries = ((), *((j,) for j in inputs), *((i, j) for i in inputs for j in inputs))
    shares, cost = (
        benchmark.shares,
        benchmark.cost[:, None] * z[:, form.output_positions].prod(axis=1),
    )
    second = benchmark.curvature + shares[:, :, None] * np.eye(len(inputs))
    if form.in_logs:
        second = second - shares[:, :, None] * shares[:, None, :]
    relative = np.hstack([np.ones((len(shares), 1)), shares, second.reshape(len(shares), -1)])
    targets = relative[:, None] * (np.ones_like(cost) if form.in_logs else cost)[:, :, None]
    if form.in_logs:
        targets[:, :, 0] = np.log(cost)
    targets, evaluate = targets.reshape(len(shares), -1), form.calculus.evaluator(entries, z)
    if isinstance(form.calculus, PolynomialCalculus):
        design = form.calculus.jacobian(entries, np.zeros(0), z).reshape(-1, form.n_coefficients)
        lengths = np.linalg.norm(design, axis=0) + 1e-300
        offset = evaluate(np.zeros((1, form.n_coefficients))).ravel()
        betas = np.linalg.lstsq(design / lengths, (targets - offset).T)[0].T / lengths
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


def calibrate_many(form: CostForm, benchmark: Benchmark) -> Technology:
    """One draw for each benchmark. Output, the trend and shifters are at 1."""
    if len(form.outputs) > 1:
        raise ValueError(
            "A benchmark has one unit of one output. Calibrate a form with one output, or none."
        )
    if isinstance(form, NormalizedQuadratic) and form.weights == "shares":
        weights = (benchmark.shares[0] / benchmark.prices).tolist()
        form = type(form)(**(form.settings() | {"weights": weights}))
    betas = (
        _nested_coefficients(benchmark)
        if isinstance(form, NestedCES)
        else _matching_coefficients(form, benchmark)
    )
    technology = form.bind(betas)
    at = dict.fromkeys(form.variables, 1.0) | dict(
        zip(form.input_columns, benchmark.prices, strict=True)
    )
    technology.benchmark = pd.DataFrame([at])
    return technology


def calibrate(form: CostForm, benchmark: Benchmark) -> Technology:
    technology = calibrate_many(form, benchmark)
    technology.coefficients = technology.coefficients.isel(draw=0)
    return technology


def benchmark_row(technology: Technology, at: Any) -> Array:
    """The variables at ``at``; by default where the technology was calibrated, or prices of 1."""
    form: Form = technology.form
    if at is None and technology.benchmark is None and len(form.variables) > len(form.inputs):
        raise ValueError(f"Give at=, one row with the benchmark values of {form.variables}.")
    default = (
        dict.fromkeys(form.variables, 1.0) if technology.benchmark is None else technology.benchmark
    )
    z = form.read(default if at is None else at, "the benchmark")
    if len(z) != 1:
        raise DataError(
            f"The benchmark is one point, but at= has {len(z)} rows. Pick one, as in data.tail(1)."
        )
    return z


def to_nested_ces(technology: Technology, at: Any) -> Technology:
    form, z = technology.form, benchmark_row(technology, at)
    local = Local(
        Site(form, z), technology.coefficients.to_numpy().reshape(-1, form.n_coefficients)
    )
    cost, shares, curvature = local.cost[:, 0], local.shares[:, 0], local.curvature[:, 0]
    largest = -smallest_eigenvalue(-curvature)
    bad = ~((cost > 0) & np.all(shares > 0, axis=1) & (largest < 1e-10))
    if bad.any():
        raise DataError(
            f"A nested CES needs positive shares and concavity at the benchmark, and {bad.sum()} "
            f"of {len(bad)} coefficient vectors lack them (smallest share {shares.min():.3g}, "
            f"largest eigenvalue {largest.max():.3g}). Fit with a region that includes this point."
        )
    single = len(form.outputs) == 1
    nested = NestedCES(
        dict(zip(form.inputs, form.input_columns, strict=True)), form.outputs if single else None
    )
    unit_cost = cost / (z[0, form.output_positions[0]] if single else 1.0)
    allen = with_own_elasticities(local.elasticities("allen")[:, 0], shares)
    betas = _nested_coefficients(Benchmark(z[0, form.input_positions], unit_cost, shares, allen))
    leading = technology.coefficients.isel(coefficient=0, drop=True)
    labelled = leading.expand_dims(coefficient=nested.coefficient_names, axis=-1)
    result = nested.bind(labelled.copy(data=betas.reshape(labelled.shape)))
    result.benchmark = pd.DataFrame(z, columns=form.variables)[nested.variables]
    return result


def parameter_table(technology: Technology) -> pd.DataFrame:
    table = technology.coefficients.to_dataframe(name="value").reset_index()
    if not isinstance(technology.form, NestedCES):
        return table
    parts = table.pop("coefficient").str.extract(
        r"^(?P<parameter>[a-z]+)(?:\[(?P<nest>\d+)\])?:?(?P<input>.*)$"
    )
    parts["nest"] = pd.to_numeric(parts["nest"]).astype("Int64")
    return pd.concat([table.drop(columns="value"), parts, table["value"]], axis=1)
