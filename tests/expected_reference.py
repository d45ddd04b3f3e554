"""Censored share systems in plain NumPy, by brute force."""

import numpy as np
import pandas as pd

GOODS, COLUMNS = ["a", "b", "c"], ["u", "v", "w"]
# alpha, beta, Gamma and lambda of the first two goods. The first is often not bought.
QUADRATIC = np.array([0.03, 0.4, 0.06, -0.05, 0.04, -0.02, 0.05, 0.03, -0.02])
ROOT = np.array([[0.12, 0.0], [-0.05, 0.15]])


def latent_means(theta, logs):
    """Of all three goods, from the logs of the prices and expenditure on the last axis."""
    alpha, beta, gamma = theta[:2], theta[2:4], theta[[[4, 5], [5, 6]]]
    lambdas = theta[7:9] if len(theta) > 7 else np.zeros(2)
    prices = logs[..., :2] - logs[..., [2]]
    real = (
        logs[..., [3]] - logs[..., [2]] - ((alpha + prices @ gamma / 2) * prices).sum(-1)[..., None]
    )
    deflator = np.exp(prices @ beta)[..., None]
    two = alpha + prices @ gamma + beta * real + lambdas * real**2 / deflator
    return np.concatenate([two, 1 - two.sum(axis=-1, keepdims=True)], axis=-1)


def errors_of(root, count, seed):
    two = np.random.default_rng(seed).standard_normal((count, 2)) @ root.T
    return np.column_stack([two, -two.sum(axis=1)])


def seen(latent):
    return np.maximum(latent, 0) / np.maximum(latent, 0).sum(axis=-1, keepdims=True)


def expected_shares(means, root):
    """By the midpoint rule, on a grid of the two normal variables."""
    nodes = np.linspace(-5.5, 5.5, 151)
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])  # so that no kink runs along the grid
    points = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2) @ turn
    weights = np.exp(-(points**2).sum(axis=1) / 2)
    two = points @ root.T
    errors = np.column_stack([two, -two.sum(axis=1)])
    return weights @ seen(means[..., None, :] + errors) / weights.sum()


def quantities(theta, root, logs):
    return expected_shares(latent_means(theta, logs), root) * np.exp(logs[..., [3]] - logs[..., :3])


def slopes_of(function, logs, step=0.02):
    """In each of the logs, on a new last axis."""
    moves = step * np.eye(logs.shape[-1])
    return np.stack([function(logs + h) - function(logs - h) for h in moves], -1) / (2 * step)


def households(rows, theta=QUADRATIC[:7], root=ROOT, seed=0):
    """Simulated."""
    logs = np.random.default_rng(seed).normal(0, [0.25, 0.25, 0.25, 0.5], (rows, 4))
    data = pd.DataFrame(np.exp(logs), columns=[*GOODS, "x"])
    data[COLUMNS] = seen(latent_means(theta, logs) + errors_of(root, rows, seed + 1))
    return data


def logs_of(data):
    return np.log(data[[*GOODS, "x"]].to_numpy())
