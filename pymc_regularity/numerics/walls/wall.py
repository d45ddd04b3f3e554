"""A wall: a symmetric matrix, affine in ``x``, with a limit on its negative eigenvalues."""

from __future__ import annotations

from statistics import median
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.linear.stacks import diagonal_entries, pack, packed_size, unpack


class Wall(NamedTuple):
    """``rows @ [1, *x]`` is a packed matrix that may have ``negatives`` negative eigenvalues.

    With none allowed this is a linear matrix inequality, and with one entry a half-space. With
    some allowed, the set is not convex.
    """

    rows: Array
    negatives: int = 0

    @property
    def size(self) -> int:
        """The order of the matrix."""
        return packed_size(len(self.rows))

    @property
    def matrices(self) -> Array:
        """The constant matrix, then the slope in each variable."""
        return unpack(self.rows.T)

    def at(self, x: Array) -> Array:
        """The full matrix at the point ``x``."""
        return unpack(self.rows[:, 0] + self.rows[:, 1:] @ x)

    def substitute(self, center: Array, scale: Array) -> Wall:
        """The wall in ``u``, where ``x = center + scale @ u``."""
        slopes = self.rows[:, 1:]
        rows = np.column_stack([self.rows[:, 0] + slopes @ center, slopes @ scale])
        return Wall(rows, self.negatives)

    def normalized(self) -> Wall:
        """The same inequality, with each diagonal entry measuring distance from zero."""
        diagonal = self.rows[diagonal_entries(self.size)]
        lengths = np.sqrt(np.einsum("ij,ij->i", diagonal[:, 1:], diagonal[:, 1:]))
        moving = lengths > 0
        # A constant entry has no distance. It gets at least 1, so that margins never use it up.
        if not moving.all():
            typical = median(lengths[moving].tolist()) if moving.any() else np.inf
            constants = np.minimum(typical, np.abs(diagonal[:, 0]))
            lengths = np.where(moving, lengths, np.where(constants > 0, constants, 1.0))
        return Wall(self.rows / pack(np.sqrt(np.outer(lengths, lengths)))[:, None], self.negatives)

    def lowered(self, amount: float) -> Wall:
        """This wall with ``amount`` taken off every eigenvalue, which shrinks its inside."""
        rows = self.rows.copy()
        rows[diagonal_entries(self.size), 0] -= amount
        return Wall(rows, self.negatives)

    def convex_part(self) -> Wall:
        """A convex wall inside this one, which agrees with it to first order at ``x = 0``.

        A matrix that is positive semidefinite across ``k`` directions has at most ``k`` negative
        eigenvalues (Courant and Fischer). The directions are its lowest eigenvectors at 0.
        """
        if not self.negatives:
            return self
        matrices = self.matrices
        kept = np.linalg.eigh(matrices[0])[1][:, self.negatives :]
        return Wall(pack(kept.T @ matrices @ kept).T)

    def same_as(self, other: Wall) -> bool:
        """Whether the two walls have exactly the same rows."""
        return np.array_equal(self.rows, other.rows)
