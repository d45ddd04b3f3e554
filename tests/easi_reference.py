"""An EASI system in plain NumPy, from its coefficients' names, and households simulated from it."""

import numpy as np
import pandas as pd

import pymc_regularity as pr

GOODS, SHARES = ["a", "b", "c"], ["wa", "wb", "wc"]
EVERY = ("price:utility", "shifter:utility", "price:shifter")
PLAIN = pr.EASI(GOODS, "x", shifters=["size"])
FULL = pr.EASI(GOODS, "x", shifters=["size"], interactions=EVERY, base={"a": 1.1, "b": 0.9, "c": 1})
TRUTH = {
    "alpha:a": 0.3,
    "alpha:b": 0.3,
    "beta1:a": -0.08,
    "beta1:b": 0.03,
    "beta2:a": 0.02,
    "beta3:b": -0.01,
    "alpha:a:size": 0.02,
    "gamma:a:a": 0.05,
    "gamma:a:b": -0.02,
    "gamma:b:b": 0.06,
}


def coefficients(form, changes=None):
    return pd.Series(TRUTH | (changes or {})).reindex(form.coefficient_names, fill_value=0.0)


class Reference:
    """Of the three goods at some rows, with the last one's price as the numeraire."""

    def __init__(self, form, beta, rows):
        self.named = dict(zip(form.coefficient_names, np.asarray(beta), strict=True))
        logs = np.log(rows[GOODS].to_numpy() / [(form.base or {}).get(g, 1) for g in GOODS])
        self.l, self.last = logs[:, :2] - logs[:, 2:], logs[:, 2]
        self.log_x, self.z = np.log(rows["x"].to_numpy()), rows["size"].to_numpy()[:, None]

    def vector(self, name, end=""):
        return np.array([self.named.get(f"{name}:{good}{end}", 0.0) for good in "ab"])

    def matrix(self, end=""):
        aa, ab, bb = (self.named.get(f"gamma:{pair}{end}", 0.0) for pair in ("a:a", "a:b", "b:b"))
        return np.array([[aa, ab], [ab, bb]])

    def curves(self, y):
        y = y[:, None]
        shifts = self.z * (self.vector("alpha", ":size") + y * self.vector("beta1", ":size"))
        powers = sum(self.vector(f"beta{r}") * y**r for r in range(1, 6))
        return self.vector("alpha") + shifts + powers

    def gamma(self, y):
        moving = self.z[..., None] * self.matrix(":size") + y[:, None, None] * self.matrix(
            ":utility"
        )
        return self.matrix() + moving

    def half_form(self, matrices):
        return (self.l[:, :, None] * matrices * self.l[:, None]).sum(axis=(1, 2)) / 2

    def log_cost(self, y, errors=0.0):
        linear = (self.l * (self.curves(y) + errors)).sum(axis=1)
        return y + self.last + linear + self.half_form(self.gamma(y))

    def utility(self, errors=0.0):
        low, width = self.log_x - self.last - 1.5, 3.0
        for _ in range(55):
            width /= 2
            low = low + width * (self.log_cost(low + width, errors) < self.log_x)
        return low

    def shares_at(self, y):
        return self.curves(y) + (self.gamma(y) * self.l[:, None]).sum(axis=2)

    def shares(self, errors=0.0):
        w = self.shares_at(self.utility(errors)) + errors
        return np.column_stack([w, 1 - w.sum(axis=1)])

    def largest_eigenvalues(self):
        y = self.utility()
        w = self.shares_at(y)
        return np.linalg.eigvalsh(self.gamma(y) + w[:, :, None] * (w[:, None] - np.eye(2)))[:, -1]

    def errors(self, w):
        stone = self.log_x - self.last - (w * self.l).sum(axis=1)
        y = (stone + self.half_form(self.gamma(0 * stone))) / (
            1 - self.half_form(self.matrix(":utility"))
        )
        return w - self.shares_at(y)

    def log_jacobians(self, w):
        moved = [(self.errors(w + h) - self.errors(w - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
        return np.log(np.linalg.det(np.dstack(moved)))

    def log_likelihood(self, w):
        errors, n = self.errors(w), len(w)
        spread = np.linalg.slogdet(errors.T @ errors / n)[1] + 2 * (1 + np.log(2 * np.pi))
        return self.log_jacobians(w).sum() - n / 2 * spread


def households(count, rng, form=PLAIN, changes=None, noise=0.02):
    rows = pd.DataFrame(np.exp(rng.normal(0, 0.25, (count, 3))), columns=GOODS)
    rows["x"], rows["size"] = np.exp(rng.normal(0, 0.4, count)), rng.uniform(-1, 1, count)
    errors = rng.normal(0, noise, (count, 2))
    rows[SHARES] = Reference(form, coefficients(form, changes), rows).shares(errors)
    return rows.set_axis([f"h{k}" for k in range(count)])


def nearby(form, rng, spread=0.02):
    return coefficients(form).to_numpy() + rng.normal(0, spread, form.n_coefficients)
