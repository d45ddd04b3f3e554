"""The PyMC model of a linear frontier with effects.

It needs the dims ``coefficient`` and ``row``. The free variables come in the order of the state of
``numerics.likelihoods.heterogeneous_posterior``, whose density it also has.
"""

from __future__ import annotations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_regularity.base.types import Array, Graph
from pymc_regularity.estimation.frontiers.composed_model import add_law
from pymc_regularity.estimation.frontiers.effects.posterior import EffectsPosterior
from pymc_regularity.estimation.frontiers.effects.sample import EFFECT, PERSISTENT, EffectsSample
from pymc_regularity.estimation.frontiers.options import NOISE, SCALE
from pymc_regularity.estimation.frontiers.prior import add_prior
from pymc_regularity.model.compat import run_in_python_under_numba
from pymc_regularity.model.terms.flat import Flat
from pymc_regularity.numerics.chains.frontier_gibbs import FrontierArrays
from pymc_regularity.numerics.likelihoods.heterogeneous import Panel, evaluate
from pymc_regularity.numerics.likelihoods.heterogeneous_posterior import unit_moments

MUNDLAK = "mundlak"


class _OfPanel(Op):
    """Takes vectors, of which the first two are the sorted errors and the law; gives vectors."""

    results: int

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        run_in_python_under_numba(_OfPanel)

    def make_node(self, *vectors: Graph) -> Apply:
        return Apply(self, list(vectors), [pt.dvector() for _ in range(self.results)])

    def _checked(self, inputs: list[Array]) -> list[Array]:
        """The kernel does not check its indices."""
        if len(inputs[0]) != self.panel.starts[-1]:
            raise ValueError("A frontier with effects has a density only for the rows it fitted.")
        return [np.array(each, dtype=float) for each in inputs]


class _Slopes(_OfPanel):
    """Of a weighted sum of the entities' log likelihoods, in the errors and in the law."""

    results = 2

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        errors, law, weights = self._checked(inputs)
        result = evaluate(self.panel._replace(weights=weights), errors, law)
        outputs[0][0], outputs[1][0] = result.error_slopes, result.law_slopes


class _ByEntity(_OfPanel):
    """The entities' log likelihoods."""

    results = 1

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = evaluate(self.panel, *self._checked(inputs)).by_entity

    def pullback(
        self, inputs: list[Graph], outputs: list[Graph], cotangents: list[Graph]
    ) -> list[Graph]:
        return list(_Slopes(self.panel)(*inputs, cotangents[0]))

    L_op = pullback


def _add_effects(sample: EffectsSample, sigma: Graph) -> list[Graph]:
    """The log variances of the lasting components."""
    if not sample.is_random:
        return []
    tau = pm.HalfCauchy("sigma_lasting", sigma)
    scales = {EFFECT: 1.0 * tau}
    if PERSISTENT in sample.parts:
        fraction = pm.Uniform("persistent_fraction")
        unit_spread = unit_moments(sample.panel.exponential)[1]
        scales = {EFFECT: tau * pt.sqrt(1 - fraction**2), PERSISTENT: tau * fraction / unit_spread}
    return [2 * pt.log(pm.Deterministic(name, scale))[None] for name, scale in scales.items()]


def add_heterogeneous(
    posterior: EffectsPosterior, arrays: FrontierArrays, mean_names: list[str]
) -> Graph:
    """Add the prior and the observed variable ``y`` to the model; returns the coefficients."""
    sample, design = posterior.effects, posterior.errors.design
    rows, sign, entities = sample.rows, sample.sign, len(sample.sizes)
    beta, sigma = add_prior(arrays, "sigma")
    law = pt.concatenate([add_law(posterior, sigma), *_add_effects(sample, sigma)])
    frontier = design.offset + pt.dot(design.matrix, beta)
    if mean_names:
        pm.modelcontext(None).add_coord(f"{MUNDLAK}_term", mean_names)
        slopes = Flat(MUNDLAK, shape=len(mean_names), dims=f"{MUNDLAK}_term")
        frontier += pt.dot(rows.means, slopes)

    def scale_of(law: Graph, role: str) -> Graph:
        part = posterior.errors.part(role)
        entries = law[part.start - sample.count : part.stop - sample.count]
        return pt.exp((rows.law.terms[role] * entries).sum(axis=1) / 2)

    def excess(frontier: Graph, law: Graph) -> Graph:
        """The errors less mean transient inefficiency."""
        mean = unit_moments(sample.panel.exponential)[0] * scale_of(law, SCALE)
        return sign * (design.observed - frontier) - mean

    def inefficiencies(count: int) -> Graph:
        kind = pm.Exponential if sample.panel.exponential else pm.HalfNormal
        return kind.dist(1.0, shape=count)

    def draw(frontier: Graph, law: Graph, size: Graph) -> Graph:
        """Fixed effects have no law, so each keeps its estimate."""
        if sample.is_random:
            scale = pt.exp(law[sample.parts[EFFECT].start - sample.count] / 2)
            effects = pm.Normal.dist(0.0, scale, shape=entities)
        else:
            sums = pt.inc_subtensor(pt.zeros(entities)[rows.law.groups], excess(frontier, law))
            effects = sums / sample.sizes
        if PERSISTENT in sample.parts:
            effects += pt.exp(law[-1] / 2) * inefficiencies(entities)
        transient = scale_of(law, SCALE) * inefficiencies(len(rows.response))
        noisy = pm.Normal.dist(frontier, scale_of(law, NOISE))
        return noisy + sign * (effects[rows.law.groups] + transient)

    def logp(value: Graph, frontier: Graph, law: Graph) -> Graph:
        return _ByEntity(sample.panel)((sign * (value - frontier))[sample.order], law)

    if precision := sample.levelled.level_precision:
        total = excess(frontier, law).sum()
        pm.Potential("level", -precision * total**2 / (2 * len(rows.response)))
    pm.CustomDist(
        "y",
        frontier,
        law,
        dist=draw,
        logp=logp,
        signature="(n),(k)->(n)",
        observed=design.observed,
        dims="row",
    )
    return beta
