"""Simulated household surveys with endogenous spending or zero shares, in plain NumPy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import pymc_regularity as pr

PRICES, SHARES = ["a", "b", "c", "d"], ["wa", "wb", "wc", "wd"]
BETA, CURVE, SIZE = np.array([[0.03, -0.04, 0.02], [-0.01, 0.015, 0.0], [-0.015, 0.02, 0.0]])
GAMMA = np.array([[-0.04, 0.02, 0.01], [0.02, 0.04, -0.02], [0.01, -0.02, 0.03]])
LINK = np.array([0.12, -0.1, -0.05])  # of the shares' errors on the error in log spending


@dataclass(frozen=True)
class Survey:
    """Four goods. With ``zeros``, a third of the households buy none of the first."""

    endogenous: bool = False
    zeros: bool = False
    easi: bool = False
    corrected: bool = True  # whether the fit allows for the first two
    villages: int = 0  # which share a part of their errors, and have sampling weights
    effects: bool = False  # of the villages, in place of clusters
    link: float = 1.0  # times ``LINK``
    sampled: bool = False  # under the conditions; else the fit has no region and no draws
    rows: int = 1_000

    @property
    def alpha(self):
        return np.array([0.035, 0.33, 0.3] if self.zeros else [0.25, 0.27, 0.24])

    def _noise(self, rng, columns):
        own = rng.normal(size=(self.rows, columns))
        if not self.villages:
            return own
        shared = rng.normal(size=(self.villages, columns))
        shared -= shared.mean(axis=0) if self.effects else 0.0
        return np.sqrt(0.8) * own + np.sqrt(0.2) * shared[np.arange(self.rows) % self.villages]

    def _latent_shares(self, logs, spending, size, errors):
        relative = logs[:, :3] - logs[:, 3:]
        tastes = self.alpha + np.outer(size, SIZE)
        real = spending - logs[:, 3] - ((tastes + relative @ GAMMA / 2) * relative).sum(axis=1)
        if not self.easi:
            return tastes + relative @ GAMMA + np.outer(real, BETA) + errors
        utility = real
        for _ in range(30):
            engel = np.outer(utility, BETA) + np.outer(utility**2, CURVE) + errors
            utility = real - (engel * relative).sum(axis=1)
        return tastes + relative @ GAMMA + engel

    def simulate(self, rng):
        logs, (size, income, v) = 0.2 * self._noise(rng, 4), self._noise(rng, 3).T
        spending = 0.25 * income + 0.05 * size + 0.25 * v
        errors = self._noise(rng, 4) * ([0.09, 0.06, 0.06, 0.06] if self.zeros else 0.04)
        errors = (errors - errors.mean(axis=1, keepdims=True))[:, :3]
        errors += np.outer(0.25 * v, self.link * LINK) if self.endogenous else 0.0
        latent = self._latent_shares(logs, spending, size, errors)
        bought = np.maximum(np.column_stack([latent, 1 - latent.sum(axis=1)]), 0)
        columns = np.hstack([np.exp(logs), bought / bought.sum(axis=1, keepdims=True)])
        return pd.DataFrame(columns, columns=PRICES + SHARES).assign(
            x=np.exp(spending),
            size=size,
            income=np.exp(income),
            village=np.arange(self.rows) % max(1, self.villages),
            expansion=rng.lognormal(5, 0.5, self.rows),
        )

    def truth(self):
        goods = PRICES[:3]
        vectors = {"alpha:{}": self.alpha, "alpha:{}:size": SIZE}
        vectors |= {"beta1:{}": BETA, "beta2:{}": CURVE} if self.easi else {"beta:{}": BETA}
        truth = {k.format(good): v[j] for k, v in vectors.items() for j, good in enumerate(goods)}
        pairs = zip(*np.triu_indices(3), strict=True)
        return pd.Series(truth | {f"gamma:{goods[i]}:{goods[j]}": GAMMA[i, j] for i, j in pairs})

    def fit(self, data, **options):
        form = pr.AlmostIdeal(PRICES, "x", shifters=["size"])
        if self.easi:
            form = pr.EASI(PRICES, "x", order=2, shifters=["size"])
        if self.endogenous and self.corrected:
            options |= {"endogenous": ["x"], "instruments": "log(income)"}
        if self.zeros and self.corrected:
            options |= {"zeros": "censored"}
        if self.effects:
            options |= {"entity": "village", "effects": "fixed"}
        elif self.villages:
            options |= {"cluster": "village", "sampling_weights": "expansion"}
        return pr.fit(form, data, shares=SHARES, **options)


SURVEYS = {
    "endogenous spending": Survey(endogenous=True, sampled=True),
    "the same, ignored": Survey(endogenous=True, corrected=False),
    "a third of zeros": Survey(zeros=True, sampled=True),
    "those zeros, ignored": Survey(zeros=True, corrected=False),
    "both": Survey(endogenous=True, zeros=True, sampled=True),
    "endogenous, 100 clusters and weights": Survey(endogenous=True, villages=100),
    "both, 100 clusters and weights": Survey(endogenous=True, zeros=True, villages=100),
    "endogenous, 250 fixed effects": Survey(endogenous=True, villages=250, effects=True),
    "EASI": Survey(easi=True, sampled=True),
    "EASI, endogenous": Survey(endogenous=True, easi=True),
}
EXOGENOUS_SURVEYS = {
    "independent rows": Survey(endogenous=True, link=0),
    "a third of zeros": Survey(endogenous=True, link=0, zeros=True),
    "100 clusters and weights": Survey(endogenous=True, link=0, villages=100),
    "250 fixed effects": Survey(endogenous=True, link=0, villages=250, effects=True),
}


def survey_coverage(survey, seed):
    """Of 90% intervals: by kind of coefficient, and in all."""
    data = survey.simulate(np.random.default_rng(seed))
    options = {"region": None, "draws": 0}
    if survey.sampled:
        options = {"region": pr.Points(data, cover=0.99), "draws": 500, "tune": 150, "chains": 1}
        options |= {"progressbar": False, "compute_convergence_checks": False, "random_seed": seed}
    fit = survey.fit(data, cores=1, **options)
    truth = survey.truth()
    table = fit.coefficient_table().loc[truth.index]
    covered = truth.between(table["lower"], table["upper"])
    kinds = covered.groupby(lambda name: "size" if "size" in name else name.split(":")[0]).mean()
    return kinds.to_dict() | {"all": covered.mean(), "zeros": (data["wa"] == 0).mean()}


def survey_rejections(survey, seed):
    """Whether true exogeneity, homogeneity and symmetry are rejected at 5%."""
    fit = survey.fit(survey.simulate(np.random.default_rng(seed)), region=None, draws=0)
    return np.append(fit.test_exogeneity().p_value, fit.test_restrictions()["p_value"]) <= 0.05
