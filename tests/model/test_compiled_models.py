"""The fast paths for a user's own model give what the plain ones do."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import toposort
from simulations import two_inputs

import pymc_regularity as pr
from pymc_regularity.calculus.interpreter import Interpreter
from pymc_regularity.model.target.folding import fold_affine_parts
from pymc_regularity.numerics.chains.chain import Problem
from pymc_regularity.numerics.chains.reflection import ReflectingChain
from pymc_regularity.numerics.optimisation.starts import Start
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.working_set import WorkingSet

# Each takes and gives a vector of four
OPERATIONS = [
    lambda v, w, rng: pt.dot(rng.normal(size=(4, 4)), v),
    lambda v, w, rng: pt.dot(v.reshape((2, 2)), rng.normal(size=(2, 2))).T.reshape((4,)),
    lambda v, w, rng: pt.dot(v, rng.normal(size=(4, 4))) / 3 - w,
    lambda v, w, rng: pt.concatenate([v[[3, 0]], w[:2] + 1e6]) - np.array([0, 0, 1e6, 1e6]),
    lambda v, w, rng: pt.set_subtensor(v[1:3], w.sum()),
    lambda v, w, rng: pt.stack([v[0], w[1], -v[2], pt.constant(2.0, dtype="float64")]),
    lambda v, w, rng: v * w,
    lambda v, w, rng: 2.0 / (1 + v**2),
    lambda v, w, rng: pt.dot(v, w) + v,
    lambda v, w, rng: v[pt.argsort(w)],
    lambda v, w, rng: pt.maximum(v, 0),
]


def test_folding_keeps_the_value_of_random_graphs():
    rng = np.random.default_rng(0)
    saved = 0
    for _ in range(150):
        x = pt.tensor("x", dtype="float64", shape=(4,))
        made = [x]
        for choice in rng.integers(len(OPERATIONS), size=6):
            made.append(OPERATIONS[choice](made[-1], made[rng.integers(len(made))], rng))
        graph = pt.sin(made[-1]).sum()
        point = rng.normal(size=4)
        expected = Interpreter([x], graph)(point)
        folded = fold_affine_parts(graph)
        assert_allclose(Interpreter([x], folded)(point), expected, atol=1e-6)
        saved += len(list(toposort([folded]))) < len(list(toposort([graph])))
    assert saved > 10


@pytest.mark.slow
@pytest.mark.parametrize("bent", [False, True])
def test_machine_code_makes_the_same_moves_as_python(bent):
    form = pr.GeneralizedLeontief(["p1", "p2"])
    data = two_inputs(np.random.default_rng(0))
    with pm.Model() as model:
        scale = pm.LogNormal("scale", -1, 0.3)
        z = pm.Normal("z", shape=3)
        beta = np.array([1, -0.2, 1]) + (scale * z if bent else z)
        pm.Normal("y", form.symbolic(beta, data).demands, scale, observed=data[["x1", "x2"]])
        pr.RegularityConstraint("regular", form, beta, pr.Points(data))
        problem = pr.Reflect(model.free_RVs, compile_kwargs={"mode": "NUMBA"}).problem
    assert problem.density.machine_code() is not None
    chain = ReflectingChain(problem)
    rng = np.random.default_rng(0)
    x = problem.start.point
    for _ in range(200):
        x = chain.step(x, rng, tuning=True)[0]

    def moves(density):
        chain.density = density
        chain.set_metric(chain.center, chain.scale)
        return chain.run(np.tile(x, (200, 1)), 200, np.random.default_rng(0))

    compiled = moves(problem.density)
    plain = moves(lambda x: problem.density(x))
    assert compiled.bounces.sum() > 20
    assert_allclose(compiled.ends, plain.ends, atol=1e-7)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_in_a_density_comes_out_of_the_integrator(error):
    def density(x):
        if x.any():
            raise error
        return 0.0, -x

    domain = Domain()
    chain = ReflectingChain(
        Problem(density, domain, Start(np.zeros(2), np.eye(2), WorkingSet(domain)))
    )
    with pytest.raises(error):
        chain.run(np.zeros((1, 2)), 1, np.random.default_rng(0))
