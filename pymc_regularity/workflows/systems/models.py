"""The PyMC model of a fit."""

import numpy as np
import pymc as pm

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.systems.demand_system import add_system
from pymc_regularity.estimation.systems.system import System
from pymc_regularity.model.terms.constraint import Coefficients, add_constraint
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.regularity.regular_set import RegularSet


def flat_prior_model(system: System[object], domain: Domain) -> pm.Model:
    with pm.Model(model=None) as model:
        beta = Coefficients("beta", system.form)
        add_system("x", system, beta)
        if isinstance(domain, RegularSet):
            add_constraint("regular", domain, beta)
    return model


def point_at(model: pm.Model, beta: Array) -> dict[str, Array]:
    """With any rho at zero. PyMC's own initial point would need compiling."""
    return {value.name: np.zeros(()) for value in model.value_vars} | {"beta": beta}
