"""Projections on curved walls."""

import numpy as np
import pytest

from pymc_regularity.numerics.linear.stacks import pack
from pymc_regularity.numerics.optimisation.projection import Projector
from pymc_regularity.numerics.walls.mapped import Preimage
from pymc_regularity.numerics.walls.wall import Wall
from pymc_regularity.numerics.walls.wall_domain import WallDomain

pytestmark = pytest.mark.no_model


class Exponential:
    __call__ = each = staticmethod(np.exp)


@pytest.mark.parametrize("negatives", [0, 1])
def test_a_tangent_that_leads_to_overflow_finds_nothing(negatives):
    """The set is ``exp(x) >= 1``, whose tangent at -10 reaches zero at 22,000."""
    wall = Wall(np.column_stack([pack(-np.eye(3)), pack(np.eye(3))]), negatives)
    projector = Projector(Preimage(WallDomain([wall]), Exponential()))
    with np.errstate(all="ignore"):
        assert projector.project(np.array([-10.0]), np.eye(1), 1e-3) is None
    assert projector.project(np.array([-0.01]), np.eye(1), 1e-3) == pytest.approx(0, abs=0.002)
