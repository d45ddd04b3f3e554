"""The PyMC model of a linear frontier with composed errors.

It needs the dims ``coefficient`` and ``row``. The free variables come in the order of the state of
``numerics.likelihoods.composed_posterior``, whose density it also has.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import normal_lcdf

from pymc_regularity.base.types import Graph
from pymc_regularity.estimation.frontiers.composed_posterior import ComposedPosterior
from pymc_regularity.estimation.frontiers.options import EXPONENTIAL, MEAN, NOISE, SCALE, TRUNCATED
from pymc_regularity.estimation.frontiers.prior import add_prior
from pymc_regularity.numerics.chains.frontier_gibbs import FrontierArrays

LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


def _log_integral(precision: Graph, pull: Graph) -> Graph:
    """Of ``exp(pull u - precision u ** 2 / 2)`` over positive ``u``."""
    shape = pull / pt.sqrt(precision)
    return LOG_ROOT_TWO_PI - pt.log(precision) / 2 + shape**2 / 2 + normal_lcdf(0, 1, shape)


def add_law(posterior: ComposedPosterior, sigma: Graph) -> Graph:
    """The law's parameters, with a deterministic for each that users read."""
    errors = posterior.errors
    setup = posterior.setup
    fraction = pm.Uniform("inefficiency_fraction")
    extras = pm.Normal("standardized", shape=posterior.extras) if posterior.extras else pt.zeros(0)
    spread = 1.0 if errors.options.errors == EXPONENTIAL else np.sqrt(1 - 2 / np.pi)
    if errors.options.errors == TRUNCATED:
        shape = pt.dot(setup.typical_shape, extras)
        hazard = pt.exp(-_log_integral(1.0, shape))
        spread = pt.sqrt(1 - hazard * (shape + hazard))
    sigma_u = pm.Deterministic("sigma_u", sigma * fraction / spread)
    sigma_v = pm.Deterministic("sigma_v", sigma * pt.sqrt(1 - fraction**2))
    positions = np.arange(len(setup.to_law))
    law = pt.dot(setup.to_law, extras) if posterior.extras else np.zeros(len(positions))
    law = law * pt.switch(positions < setup.mean_terms, sigma_u, 1.0)
    law += 2 * pt.log(sigma_u) * (positions == setup.mean_terms)
    law += 2 * pt.log(sigma_v) * (positions == setup.mean_terms + setup.scale_terms)
    model = pm.modelcontext(None)
    for role, determinants in errors.determinants.items():
        part = errors.part(role)
        values = law[part.start - posterior.count : part.stop - posterior.count]
        if determinants.text is not None:
            model.add_coord(f"{role}_term", determinants.names)
            pm.Deterministic(role, values, dims=f"{role}_term")
        elif role == MEAN:
            pm.Deterministic("mu", values[0])
    if errors.decays:
        pm.Deterministic("eta", law[-1])
    return law


def add_composed(posterior: ComposedPosterior, arrays: FrontierArrays) -> Graph:
    """Add the prior and the observed variable ``y`` to the model; returns the coefficients."""
    errors = posterior.errors
    design = errors.design
    rows = errors.rows
    groups = rows.groups
    firsts = np.unique(groups, return_index=True)[1]
    is_exponential = errors.options.errors == EXPONENTIAL
    beta, sigma = add_prior(arrays, "sigma")

    def unpack(law: Graph) -> tuple[Graph, Graph, Graph, Graph]:
        """The normal's mean and scale for each entity; the noise's scale and ``h`` for each row."""
        parameters = pt.concatenate([pt.zeros(posterior.count), law])
        mean, scale, noise = (
            (rows.terms[role] * parameters[errors.part(role)]).sum(axis=1)
            for role in (MEAN, SCALE, NOISE)
        )
        return (
            mean[firsts],
            pt.exp(scale[firsts] / 2),
            pt.exp(noise / 2),
            pt.exp(law[-1] * rows.lags),
        )

    def by_entity(values: Graph) -> Graph:
        return (
            pt.inc_subtensor(pt.zeros(len(firsts))[groups], values) if errors.in_panel else values
        )

    def draw(frontier: Graph, law: Graph, size: Graph) -> Graph:
        mean, sigma_u, sigma_v, loadings = unpack(law)
        tail = pt.log(pm.Uniform.dist(shape=len(firsts)))
        unit = -tail
        if not is_exponential:
            kept = pt.exp(tail + normal_lcdf(0, 1, mean / sigma_u))
            unit = mean / sigma_u + np.sqrt(2) * pt.erfcinv(2 * kept)
        return pm.Normal.dist(frontier, sigma_v) + errors.sign * loadings * (sigma_u * unit)[groups]

    def logp(value: Graph, frontier: Graph, law: Graph) -> Graph:
        mean, sigma_u, sigma_v, loadings = unpack(law)
        excess = errors.sign * (value - frontier) / sigma_v
        precision = 0.0 if is_exponential else sigma_u**-2
        pull = -1 / sigma_u if is_exponential else mean * precision
        prior = pt.log(sigma_u) if is_exponential else _log_integral(precision, pull)
        given = _log_integral(
            precision + by_entity((loadings / sigma_v) ** 2),
            pull + by_entity(loadings * excess / sigma_v),
        )
        # In a panel it is one for each entity, which pm.compute_log_likelihood passes on.
        return given - prior - by_entity(LOG_ROOT_TWO_PI + pt.log(sigma_v) + excess**2 / 2)

    pm.CustomDist(
        "y",
        design.offset + pt.dot(design.matrix, beta),
        add_law(posterior, sigma),
        dist=draw,
        logp=logp,
        signature="(n),(k)->(n)" if errors.in_panel else "(),(k)->()",
        observed=design.observed,
        dims="row",
    )
    return beta
