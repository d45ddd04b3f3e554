"""How many restrictions bind at a point. Walls are in ``u``: standard errors from that point."""

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.walls.wall import Wall

TIGHT = 1e-3  # standard errors; a mode clears its walls by far less


def modes_of(wall: Wall) -> tuple[Array, Array, Array]:
    """At ``u = 0``: a wall's eigenvalues, eigenvectors, and its slopes in that basis."""
    matrices = wall.matrices
    values, vectors = np.linalg.eigh(matrices[0])
    return values, vectors, vectors.T @ matrices[1:] @ vectors


def count_binding(walls: list[Wall]) -> int:
    """How many independent restrictions hold with equality at ``u = 0``."""
    normals = []
    for values, _, slopes in map(modes_of, walls):
        tight = np.flatnonzero(values < TIGHT)
        normals += [slopes[:, i, j] for i in tight for j in tight]
    return int(np.linalg.matrix_rank(np.array(normals), tol=1e-2)) if normals else 0
