"""The fast paths for large problems, against closed forms and LAPACK."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_regularity.numerics.linear.lanes import WIDTH, in_blocks
from pymc_regularity.numerics.linear.stacks import pack, triangular_factor, unpack
from pymc_regularity.numerics.linear.symmetric import definite_lanes
from pymc_regularity.numerics.optimisation import conic
from pymc_regularity.numerics.walls.motion import Walls
from pymc_regularity.numerics.walls.wall import Wall

pytestmark = pytest.mark.no_model


@pytest.fixture
def without_clarabel(monkeypatch):
    monkeypatch.setattr(conic, "LARGE", 0)
    monkeypatch.setattr(conic, "_by_clarabel", lambda *arguments: None)


@pytest.mark.parametrize("distance", [0.1, 1, 100])
def test_the_nearest_definite_matrices_have_their_eigenvalues_clipped(distance, without_clarabel):
    """Walls on orthonormal directions are projected on one by one (Higham 1988)."""
    rng, margin = np.random.default_rng(0), 0.01
    axes = np.linalg.qr(rng.normal(size=(60, 60)))[0]
    target, walls, moves = distance * rng.normal(size=60), [], []
    for size in (5, 1, 3, 5, 1, 2):
        lengths = pack(np.where(np.eye(size), 1.0, np.sqrt(2)))
        own, axes = np.split(axes, [len(lengths)])
        walls.append(Wall(np.column_stack([np.zeros(len(own)), own / lengths[:, None]])))
        values, vectors = np.linalg.eigh(walls[-1].at(target))
        moves.append(lengths * pack(vectors * np.maximum(margin - values, 0) @ vectors.T) @ own)
    nearest = conic.nearest_inside(walls, target, margin)
    assert_allclose(nearest.point, target + sum(moves), atol=1e-4 * max(1, distance))
    assert_allclose(nearest.pushes, moves, atol=1e-4 * max(1, distance))


@pytest.mark.parametrize("seed", range(5))
def test_the_dense_method_agrees_with_clarabel_on_overlapping_walls(seed, monkeypatch, request):
    rng = np.random.default_rng(seed)
    shared, target = rng.normal(size=(10, 30)), 20 * rng.normal(size=30)
    walls = [
        Wall(np.column_stack([pack(np.eye(4)), shared + 0.05 * rng.normal(size=(10, 30))]))
        for _ in range(12)
    ]
    walls.append(Wall(pack(np.eye(3))[:, None] * np.c_[np.ones(6), rng.normal(size=(6, 30))]))
    monkeypatch.setattr(conic, "LARGE", np.inf)
    theirs = conic.nearest_inside(walls, target).point
    request.getfixturevalue("without_clarabel")
    ours = conic.nearest_inside(walls, target).point
    assert min(np.linalg.eigvalsh(wall.at(ours))[0] for wall in walls) > -1e-7
    assert np.linalg.norm(ours - target) < np.linalg.norm(theirs - target) + 1e-5
    assert np.linalg.norm(ours - theirs) < 0.01


def test_the_dense_method_gives_no_point_where_walls_contradict(without_clarabel):
    rows = np.column_stack([pack(-np.eye(3)), np.eye(6)])
    opposed = [Wall(rows), Wall(rows * np.append(1, -np.ones(6)))]
    assert conic.nearest_inside(opposed, np.ones(6)) is None


@pytest.mark.parametrize("smallest", [1, 1e-2, 1e-4, 1e-9])
def test_a_large_triangular_factor_keeps_its_smallest_direction(smallest):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 40)))[0] for rows in (2_000, 40))
    singular, units = np.append(np.ones(39), smallest), 10.0 ** rng.integers(-8, 8, 40)
    factor = triangular_factor(left * singular @ right * units)
    assert not np.tril(factor, -1).any()
    found = np.linalg.svd(factor / units, compute_uv=False)
    assert_allclose(found, singular, rtol=1e-11 + 1e-14 / smallest)


@pytest.mark.parametrize("size", [1, 2, 7])
def test_matrices_side_by_side_are_definite_as_lapack_says(size):
    rng = np.random.default_rng(size)
    packed = rng.normal(size=(WIDTH, size * (size + 1) // 2))
    lowest = np.linalg.eigvalsh(unpack(packed))[:, 0]
    wanted = rng.choice([-1e-9, 1e-9], WIDTH)
    packed += np.outer(wanted - lowest, pack(np.eye(size)))
    packed[0, -1], wanted[0] = np.nan, -1
    mask = definite_lanes(in_blocks(np.pad(packed, ((0, 0), (0, 2 * size))))[0], size)
    assert [bool(mask >> lane & 1) for lane in range(WIDTH)] == list(wanted > 0)


def test_walls_share_a_slope_only_if_each_entry_agrees():
    slopes = np.array([[1e16, 1, 2], [3e16, 3, 6], [1e16, 2, 1], [0, 0, 0]])
    walls = Walls.stack([Wall(np.append(0, row)[None]) for row in slopes], 3)
    assert walls.which.tolist() == [0, 0, 1, 2]
    assert_allclose(walls.multiples[:, None] * walls.distinct.T[walls.which], slopes, rtol=1e-12)
