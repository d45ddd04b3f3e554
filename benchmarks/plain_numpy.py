"""The almost ideal system's maximum likelihood estimate by iterated least squares.

Given beta, the shares are linear in the other coefficients; given those, they are linear in beta.
So generalized least squares on each block in turn climbs to the maximum, from cross-products alone.
"""

import numpy as np


def iterated_least_squares(logs, spending, traits, shares, tolerance=1e-6):
    """The log likelihood at the maximum. Prices and spending are logs, less the last price's."""
    rows, m = shares.shape
    direct = np.column_stack([np.ones(rows), logs, traits])
    first, second = np.tril_indices(m)
    halves = np.where(first == second, 0.5, 1.0)
    # The price index is linear in theta = (alpha, the triangle of gamma, delta).
    index = np.column_stack(
        [
            logs,
            logs[:, first] * logs[:, second] * halves,
            (traits[:, :, None] * logs[:, None]).reshape(rows, -1),
        ]
    )
    columns = np.column_stack([direct, index, spending, shares])
    products = columns.T @ columns
    d, k = direct.shape[1], index.shape[1]
    of_direct, of_index, of_spending = slice(d), slice(d, d + k), d + k
    entries = np.empty((m, m), dtype=int)
    entries[first, second] = entries[second, first] = m + np.arange(len(first))
    places = np.vstack([np.arange(m), entries, np.arange(m + len(first), k).reshape(-1, m)])
    spread = np.eye(k)[places.ravel()]  # from theta to the coefficients of ``direct``

    beta, precision, height = np.zeros(m), np.eye(m), -np.inf
    while True:
        known = products[:, -m:] - np.outer(products[:, of_spending], beta)
        pull = precision @ beta
        crossed = spread.T @ np.kron(products[of_direct, of_index], pull[:, None])
        normal = spread.T @ np.kron(products[of_direct, of_direct], precision) @ spread
        normal += beta @ pull * products[of_index, of_index] - crossed - crossed.T
        right = (known[of_direct] @ precision).ravel() @ spread - known[of_index] @ pull
        theta = np.linalg.solve(normal, right)
        real = np.concatenate([np.zeros(d), -theta, [1.0], np.zeros(m)])
        errors = np.vstack([-theta[places], np.zeros((k + 1, m)), np.eye(m)])
        beta = real @ products @ errors / (real @ products @ real)
        errors -= np.outer(real, beta)
        covariance = errors.T @ products @ errors / rows
        precision = np.linalg.inv(covariance)
        before, height = height, -rows / 2 * (m + np.linalg.slogdet(2 * np.pi * covariance)[1])
        if height - before < tolerance:
            return height
