"""Every model, listed once: small simulated cases that between them hold each pair of options.

The contract tests run on all of them, and ``benchmarks/validity.py`` builds its own from ``Case``.
A new form joins in ``economies.py``. A new law of errors joins by itself; give it noise there.
"""

import zlib
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from economies import (
    ECONOMIES,
    FRONTIERS,
    SYSTEMS,
    censored,
    frontier_noise,
    regressors,
    system_noise,
    with_endogenous_price,
)

import pymc_regularity as pr
from pymc_regularity.estimation.frontiers.frontier import FrontierLikelihood
from pymc_regularity.estimation.systems.system import SystemLikelihood

REGIONS = {
    None: lambda data: None,
    "points": pr.Points,
    "string": pr.String,
    "hull": pr.Hull,
    "box": pr.Box.around,
    "everywhere": lambda data: pr.Everywhere(),
}
QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1}


def inelastic(local):
    """A condition of a user's own."""
    return 1 + local.elasticities()[..., 0, 0]


@dataclass(frozen=True)
class Case:
    """A form, a region and the arguments of a fit, with a simulated panel that suits them."""

    economy: str
    region: str | None = None
    errors: str = "independent"
    sampled: bool = False
    categories: bool = False  # whether the text column is a shifter
    effects: str | None = None
    weights: str | None = None
    cluster: str | None = None
    sampling_weights: str | None = None
    instrumented: bool = False  # whether the price b moves with the errors, and has an instrument
    zeros: str = "observed"
    equations: str | None = None
    sampler: str = "auto"
    inefficiency: str = "independent"
    persistent: bool = False
    mundlak: bool = False
    determinant: str | None = None  # the argument that takes the firms' ages
    own_model: bool = False  # written out in PyMC, and given to as_fit
    own_condition: bool = False
    truth: str = "inside"
    firms: int = 40
    years: int = 4
    sigma_v: float = 0.1  # of a composed error's noise

    def __str__(self):
        changed = {k: v for k, v in vars(self).items() if v != getattr(Case, k, None)}
        words = (
            v if isinstance(v, str) else k if v is True else f"{v} {k}" for k, v in changed.items()
        )
        return ", ".join(words)

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def is_frontier(self):
        return self.economy in FRONTIERS

    @property
    def has_sandwich(self):
        """Whether its errors are clustered or robust, by name or by implication."""
        return self.errors in ("clustered", "robust") or bool(self.cluster or self.sampling_weights)

    @property
    def options(self):
        """The arguments that describe the errors."""
        options = {"errors": self.errors, "entity": "firm", "time": "year"}
        options |= {"cluster": self.cluster, "sampling_weights": self.sampling_weights}
        if not self.is_frontier:
            options |= {"endogenous": ["b"], "instruments": "freight"} if self.instrumented else {}
            return options | {name: getattr(self, name) for name in ("effects", "weights", "zeros")}
        determinants = {self.determinant: "age"} if self.determinant else {}
        panel = ("inefficiency", "effects", "persistent", "mundlak")
        return options | {name: getattr(self, name) for name in panel} | determinants

    @property
    def conditions(self):
        return ["all", pr.Condition(inelastic)] if self.own_condition else None

    def form(self, goods=None):
        economy = ECONOMIES[self.economy]
        return economy.build(list(goods or economy.goods), ["zone"] if self.categories else [])

    def simulate(self, seed=0):
        """The data, and the true technology."""
        economy = ECONOMIES[self.economy]
        rng = np.random.default_rng([seed, zlib.crc32(self.economy.encode())])
        data = regressors(rng, self.firms, self.years)
        form = self.form().with_categories(data)
        names = form.coefficient_names
        truth = {name: 0.02 * np.cos(k) if "zone[" in name else 0.0 for k, name in enumerate(names)}
        truth |= economy.truth | (
            {} if self.truth == "inside" else economy.other_truths[self.truth]
        )
        technology = form.bind(truth)
        if self.is_frontier:
            noise = frontier_noise(rng, data, self.options, economy.sign, self.sigma_v)
        else:
            noise = system_noise(rng, data, self.options)
        if self.instrumented:
            data = with_endogenous_price(data, noise, system_noise(rng, data, self.options))
        if self.zeros == "censored":
            return censored(economy.observe, technology, data, noise), technology
        return data.assign(**economy.observe(technology, data, noise)), technology

    def _observed(self, goods):
        """The arguments that name the columns."""
        observed_as = ECONOMIES[self.economy].observed_as
        if "profit" in self.economy:
            goods = ["a", *(good for good in goods if good != "a")]
        if observed_as == "quantities":
            return {"quantities": [f"x{good}" for good in goods]}
        shares = {"shares": [f"s{good}" for good in goods], "equations": self.equations}
        has_cost = "cost" in observed_as and self.zeros == "observed"
        return shares | ({"cost": "cost"} if has_cost else {})

    def _write_out(self, form, data, region, observed, sampling):
        form = form.with_categories(data)
        with pm.Model():
            beta = pr.Coefficients("slopes", form)
            pr.DemandSystem("observed", form, beta, data, **observed, **self.options)
            if region is not None:
                pr.RegularityConstraint("theory", form, beta, region, self.conditions)
            return pr.as_fit(pm.sample(**sampling))

    def fit(self, data, goods=None, **sampling):
        """``goods`` is their order in the form, and ``sampling`` is for ``pm.sample``."""
        goods = list(goods or ECONOMIES[self.economy].goods)
        form, region = self.form(goods), REGIONS[self.region](data)
        short = {"draws": 150, "tune": 150, "chains": 2, "random_seed": 0}
        sampling = QUIET | short | sampling if self.sampled else {"draws": 0}
        options = self.options | sampling | {"region": region, "conditions": self.conditions}
        if self.economy == "formula":
            terms = [f"log({good})" for good in goods] + (["zone"] if self.categories else [])
            formula, prior = f"log(y) ~ {' + '.join(terms)}", pr.FrontierPrior(precision=0)
            return pr.fit_frontier(formula, data, "production", prior=prior, **options)
        if self.economy == "cost frontier":
            return pr.fit_frontier(form, data, "cost", cost="cost", **options)
        if self.is_frontier:
            return pr.fit_frontier(form, data, **options)
        if self.own_model:
            return self._write_out(form, data, region, self._observed(goods), sampling)
        return pr.fit(form, data, sampler=self.sampler, **self._observed(goods), **options)

    def nested(self):
        """Models whose maximum on the same data cannot be higher."""
        changes = []
        if nests := ECONOMIES[self.economy].nests:
            changes.append({"economy": nests})
        if self.errors == "ar1":
            changes.append({"errors": "independent"})
        if self.errors == "truncated-normal":
            kept = None if self.determinant == "inefficiency_mean" else self.determinant
            changes.append({"errors": "half-normal", "determinant": kept})
            if kept != "inefficiency_scale":  # the limit as the mean runs to minus infinity
                changes.append({"errors": "exponential", "determinant": kept})
        if self.inefficiency == "decay":
            changes.append({"inefficiency": "constant"})
        if self.effects == "two-way":
            changes.append({"effects": "fixed"})
        dropped = {"determinant": None, "categories": False, "persistent": False, "mundlak": False}
        # A frontier's fixed effects have a likelihood of other data, and nest no pooled model.
        if self.effects and not (self.is_frontier and self.effects == "fixed"):
            changes.append({"effects": None, "persistent": False, "mundlak": False})
        changes += [{name: value} for name, value in dropped.items() if getattr(self, name)]
        return [self.but(**change) for change in changes]


NOT_REGULAR_EVERYWHERE = [
    *("translog", "leontief profit", "translog profit", "almost ideal", "quadratic almost ideal"),
    *("translog production", "cost frontier", "input distance", "output distance"),
]
NOT_WITH_EFFECTS = [
    ("errors", "two-piece", "splits into noise and inefficiency"),
    ("errors", "truncated-normal", "not supported with effects"),
    ("determinant", "inefficiency_mean", "not supported with effects"),
    ("inefficiency", "constant", "does not go with effects"),
    ("inefficiency", "decay", "does not go with effects"),
]
# Pairs that cannot work, with what the error must say
REFUSED = [
    *(
        ({"economy": economy, "region": "everywhere"}, "Found no coefficients|No restrictions are")
        for economy in NOT_REGULAR_EVERYWHERE
    ),
    ({"errors": "ar1", "cluster": "state"}, "no assumed law"),
    ({"errors": "ar1", "sampling_weights": "expansion"}, "no assumed law"),
    ({"economy": "easi", "region": "everywhere"}, "cannot be imposed"),
    ({"errors": "ar1", "instrumented": True}, "not supported with instruments"),
    ({"errors": "ar1", "economy": "easi"}, "not supported with EASI"),
    *(
        ({"zeros": "censored", name: value}, "not supported with")
        for name, value in [
            *[("errors", "ar1"), ("effects", "fixed"), ("effects", "two-way"), ("economy", "easi")],
            *(("economy", k) for k, each in SYSTEMS.items() if each.observed_as == "quantities"),
        ]
    ),
    ({"economy": "own form", "categories": True}, "a form of your own has no coefficients"),
    *(
        ({"economy": "formula", "region": region}, "A formula has no conditions")
        for region in filter(None, REGIONS)
    ),
    *(
        ({"errors": "two-piece", name: value}, "splits into noise and inefficiency")
        for name, value in [
            ("inefficiency", "constant"),
            ("inefficiency", "decay"),
            ("determinant", "inefficiency_mean"),
            ("determinant", "inefficiency_scale"),
            ("determinant", "noise_scale"),
        ]
    ),
    *(
        ({"errors": law, "determinant": "inefficiency_mean"}, "mean of a truncated normal")
        for law in ("half-normal", "exponential")
    ),
    *(
        ({name: value, "effects": effects}, reason)
        for effects in ("fixed", "random")
        for name, value, reason in NOT_WITH_EFFECTS
    ),
    *(
        ({name: value, "persistent": True}, "needs effects='random'")
        for name, value, _ in [*NOT_WITH_EFFECTS, ("effects", None, ""), ("effects", "fixed", "")]
    ),
]

# The first value of each is the cheapest, and is taken where no pair needs another.
_SHARED = {"region": list(REGIONS), "sampled": [False, True], "categories": [False, True]}
_SHARED |= {"cluster": [None, "state"], "sampling_weights": [None, "expansion"]}
SYSTEM_OPTIONS = {
    "economy": list(SYSTEMS),
    "errors": list(SystemLikelihood.by_name),
    "effects": [None, "fixed", "two-way"],
    "weights": [None, "weight"],
    "instrumented": [False, True],
    "zeros": ["observed", "censored"],
} | _SHARED
FRONTIER_OPTIONS = {
    "economy": list(FRONTIERS),
    "errors": list(FrontierLikelihood.by_name)[::-1],
    "inefficiency": ["independent", "constant", "decay"],
    "determinant": [None, "inefficiency_mean", "inefficiency_scale", "noise_scale"],
    "effects": [None, "fixed", "random"],
    "persistent": [False, True],
} | _SHARED


def _covering(options):
    """Greedily, few choices that hold each pair of values that is not refused."""
    names, sizes = list(options), [len(values) for values in options.values()]
    choices = np.indices(sizes).reshape(len(sizes), -1).T  # the position of each option's value
    for pair, _ in REFUSED:
        if all(value in options.get(name, ()) for name, value in pair.items()):
            held = [choices[:, names.index(k)] == options[k].index(v) for k, v in pair.items()]
            choices = choices[~np.all(held, axis=0)]
    values = choices + np.cumsum([0, *sizes[:-1]])
    first, second = np.triu_indices(len(sizes), 1)
    pairs = values[:, first] * sum(sizes) + values[:, second]
    missing = np.bincount(pairs.ravel()) > 0
    while missing.any():
        best = missing[pairs].sum(axis=1).argmax()
        missing[pairs[best]] = False
        yield Case(
            **{name: options[name][at] for name, at in zip(names, choices[best], strict=True)}
        )


# Options that need a case, but not one for each pair
SINGLES = [
    Case("leontief", "string", sampled=True, sampler="mhara"),
    Case("leontief", "points", sampled=True, sampler="gibbs"),
    Case("leontief", "points", "clustered", sampled=True, sampler="gibbs"),
    Case("translog", "box", equations="shares"),
    Case("translog", "points", equations="cost"),
    Case("leontief", "points", own_condition=True),
    Case("leontief", "string", "ar1", sampled=True, categories=True, own_model=True),
    Case("almost ideal", sampled=True, own_model=True),
    Case("translog", "points", sampled=True, instrumented=True, own_model=True),
    Case("almost ideal", "points", sampled=True, zeros="censored"),
    Case("easi", "points", sampled=True),
    Case("leontief", "string", truth="irregular"),
    Case("leontief", None, truth="irregular", categories=True),
    Case("leontief", "box", sampled=True, truth="at the vertex"),
    Case("cobb-douglas production", "points", "half-normal", truth="irregular"),
    Case("cobb-douglas production", None, "two-piece", truth="irregular", categories=True),
    Case("translog production", "points", "half-normal", True, effects="random", mundlak=True),
]
CASES = [*_covering(SYSTEM_OPTIONS), *_covering(FRONTIER_OPTIONS), *SINGLES]
