"""Simulated data for the benchmarks and the simulation studies."""

import numpy as np
import pandas as pd

import pymc_regularity as pr


def translog_data(rows, inputs, outputs=1, *, bend=0.0, spread=0.15, noise=0.01, seed=0):
    """A simulated translog economy, its form and its share columns.

    Every cross Allen elasticity is about ``1 - bend`` at the centre, so concavity fails there
    when ``bend`` passes 1.
    """
    rng = np.random.default_rng(seed)
    log_p, log_y = rng.normal(0, spread, (rows, inputs)), rng.normal(0, 0.4, (rows, outputs))
    base = np.linspace(1, 3, inputs) / np.linspace(1, 3, inputs).sum()
    links = np.triu(rng.uniform(0.6, 1.4, (inputs, inputs)), 1) * bend * np.outer(base, base)
    second = np.diag((links + links.T).sum(axis=1)) - links - links.T
    errors = rng.normal(0, noise, (rows, inputs))
    shares = np.maximum(base + log_p @ second + errors - errors.mean(axis=1, keepdims=True), 1e-3)
    log_cost = log_p @ base + 0.5 * np.sum(log_p @ second * log_p, axis=1)
    log_cost += 0.9 * log_y.mean(axis=1) + rng.normal(0, 5 * noise, rows)
    prices, columns = [f"p{i}" for i in range(inputs)], [f"s{i}" for i in range(inputs)]
    products = [f"y{r}" for r in range(outputs)]
    values = [np.exp(log_p), np.exp(log_y), shares / shares.sum(axis=1, keepdims=True)]
    data = pd.DataFrame(np.hstack(values), columns=prices + products + columns)
    return data.assign(cost=np.exp(log_cost)), pr.Translog(prices, products), columns


def two_piece_data(rows, seed=0):
    """Nakatsuma's simulated design: three regressors correlated at 0.9, and gamma of 0.2."""
    rng = np.random.default_rng(seed)
    x = rng.multivariate_normal(np.zeros(3), 0.9 + 0.1 * np.eye(3), rows)
    errors = 3.7087 * np.abs(rng.normal(size=rows)) * np.where(rng.random(rows) < 0.2, -0.2, 0.8)
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(y=1 + x.sum(axis=1) + errors)
