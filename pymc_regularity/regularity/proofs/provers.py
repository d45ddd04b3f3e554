"""Deciding one family of walls on points and on lines."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.provers.chebyshev import DEGREE, expand, no_expansions
from pymc_regularity.numerics.provers.matrices import (
    FAILS,
    HOLDS,
    ROUNDING,
    UNDECIDED,
    Claim,
    depth_at,
    search_points,
)
from pymc_regularity.numerics.provers.screening import Screen
from pymc_regularity.numerics.provers.segments import Segments, chord_error_bounds, search_segments
from pymc_regularity.regularity.conditions.decider import Decider
from pymc_regularity.regularity.proofs.families import Family
from pymc_regularity.regularity.regions.shapes import Star

FEWEST_SCREENED = 4  # fewer draws are decided faster one by one
MANY_NODES = 500  # with these, even one draw is screened first
MAX_RATIO = 3.0  # between a segment's ends, beyond which bounds on its curvature get loose
MANY_TERMS = 12  # fewer seldom cancel enough to repay their Chebyshev expansions
MAX_EXPANSION_VALUES = 5_000_000
# A violation within this factor of the deepest makes as good a wall, and is found far sooner.
DEEPER = 1.3
SLACKEST = 1e3  # rows are scaled to about 1, so no violation is much deeper


class Prover(Decider):
    """Decides one family of walls on a piece.

    Subclasses call ``_prepare``, and write ``search``.
    """

    def _prepare(self, family: Family, nodes: Array, method: str) -> Array:
        """Set up the claim for a family, and return its features at the nodes."""
        self.family = family
        self.name = family.name
        self.nodes = nodes
        self.method = method
        features = family.features(nodes)
        typical = np.abs(features).mean(axis=0)
        self._claim = Claim(family.terms.weights, typical, family.size, family.negatives)
        # Features, and their chord errors if any, at which being positive definite is a proof
        self._screened: tuple[Array, Array] | None = None
        self._latest: tuple[bytes, tuple[int, Array | None]] | None = None
        return features

    @abstractmethod
    def search(self, beta: Array, slack: float = 0.0) -> tuple[int, Array | None]:
        """The verdict, and a point unless the family holds.

        ``slack`` is added to the matrix's diagonal, so that only deeper violations count.
        """

    @cached_property
    def _screen(self) -> Screen | None:
        if self._screened is None or self.family.negatives:
            return None
        return Screen.of(self._claim, *self._screened)

    def _passes_alone(self, beta: Array) -> bool:
        screen = self._screen if len(self.nodes) >= MANY_NODES else None
        return screen is not None and bool(screen.passes(beta[None])[0])

    def _outcome(self, beta: Array) -> tuple[int, Array | None]:
        """What ``search`` gives with no slack.

        The latest is kept, because a projection asks up to three times about a point that it
        rejects, and an undecided search spends its whole budget each time.
        """
        key, latest = beta.tobytes(), self._latest
        if latest is None or latest[0] != key:
            outcome = (HOLDS, None) if self._passes_alone(beta) else self.search(beta)
            latest = self._latest = key, outcome
        return latest[1]

    def verdict(self, beta: Array) -> int:
        """HOLDS, FAILS or UNDECIDED, for one coefficient vector."""
        return self._outcome(beta)[0]

    def verdicts(self, betas: Array) -> Array:
        """The verdict for each draw. A quick screen proves most of them, and spares a search."""
        verdicts = np.full(len(betas), HOLDS)
        doubtful = np.arange(len(betas))
        if (len(betas) >= FEWEST_SCREENED or len(self.nodes) >= MANY_NODES) and self._screen:
            doubtful = doubtful[~self._screen.passes(betas)]
        for draw in doubtful:
            verdicts[draw] = self.search(betas[draw])[0]
        return verdicts

    def _depth(self, z: Array, beta: Array) -> float:
        return depth_at(self._claim, self.family.features(z[None]), beta)

    def witness(self, beta: Array) -> Array | None:
        """A point where the family fails nearly worst, or is undecided; None if it holds.

        It bisects the log slack, between what the worst point so far needs and what suffices.
        """
        verdict, worst = self._outcome(beta)
        if worst is None or verdict == UNDECIDED:
            return worst
        needed = max(self._depth(worst, beta), ROUNDING)
        enough = max(SLACKEST, 2 * DEEPER * needed)
        slack = DEEPER * needed  # most often the first is the worst
        while slack < enough:
            verdict, z = self.search(beta, slack)
            if verdict == FAILS and z is not None:
                worst = z
                needed = max(slack, self._depth(z, beta))
            else:
                enough = slack
            slack = max(DEEPER * needed, np.sqrt(needed * enough))
        return worst


class PointProver(Prover):
    """Decides a family at finitely many points.

    ``exact`` says whether they decide the whole piece, as vertices can, or only sample it.
    """

    def __init__(self, family: Family, nodes: Array, method: str, exact: bool = True) -> None:
        self._features = self._prepare(family, nodes, method)
        self._screened = self._features, self._features[:0]
        self.exact = exact

    def search(self, beta: Array, slack: float = 0.0) -> tuple[int, Array | None]:
        """The verdict on the nodes, and the first that fails, if any does."""
        verdict, index = search_points(self._claim, self._features, beta, slack)
        return verdict, None if verdict == HOLDS else self.nodes[index]


class Lines(NamedTuple):
    """Straight segments between pairs of nodes."""

    nodes: Array
    ends: Array  # segment, its two nodes


def short_segments(star: Star, singular: Array, ratio: float = MAX_RATIO) -> Lines:
    """Along which no variable with a root or a log changes by more than ``ratio``."""
    nodes = star.vertices()
    ends = np.column_stack([np.zeros(len(star.ends), int), np.arange(1, len(nodes))])
    while True:
        ratios = np.abs(np.diff(np.log(nodes[:, singular])[ends], axis=1))[:, 0]
        long = np.flatnonzero(ratios.max(axis=1, initial=0.0) > np.log(ratio))
        if not len(long):
            return Lines(nodes, ends)
        middles = len(nodes) + np.arange(len(long))
        nodes = np.vstack([nodes, nodes[ends[long]].mean(axis=1)])
        ends = np.vstack([ends, np.column_stack([middles, ends[long, 1]])])
        ends[long, 1] = middles


def _chord_errors(starts: Array, ends: Array, powers: Array, logs: Array) -> Array:
    """On many segments, a feature at a time: each then skips the variables that it lacks."""
    parts = np.split(np.arange(len(powers)), len(powers) if len(starts) >= MANY_NODES else 1)
    return np.hstack([chord_error_bounds(starts, ends, powers[m], logs[m]) for m in parts])


class SegmentProver(Prover):
    """Proves a family along a ``Star`` or short ``Lines``, by bounds on second derivatives."""

    def __init__(self, family: Family, piece: Star | Lines) -> None:
        powers, logs = family.exponents()
        singular = logs.any(axis=0) | (powers % 1 != 0).any(axis=0)
        nodes, ends = short_segments(piece, singular) if isinstance(piece, Star) else piece
        features = self._prepare(family, nodes, "curvature bounds on each line")
        standard = family.standardize(nodes)
        lines = standard[ends[:, 0]], standard[ends[:, 1]], powers, logs
        chord_errors = _chord_errors(*lines)
        may_cancel = (
            len(powers) >= MANY_TERMS and chord_errors.size * DEGREE <= MAX_EXPANSION_VALUES
        )
        expansions = expand(family.terms.features, *lines) if may_cancel else no_expansions()
        self._lines = Segments(standard, features, ends, chord_errors, powers, logs, expansions)
        # A third of a segment has a ninth of its chord error, which spares most draws a search.
        parts = 3 if len(ends) < 500 else 1
        along = np.linspace(0, 1, parts + 1)[:, None, None]
        points = (1 - along) * nodes[ends[:, 0]] + along * nodes[ends[:, 1]]
        self._screened = (
            family.features(points.reshape(-1, nodes.shape[1])),
            np.tile(chord_errors / parts**2, (parts + 1, 1)),
        )
        self._at_nodes = PointProver(family, nodes, self.method)

    def witness(self, beta: Array) -> Array | None:
        """A failing node if there is one, and else the point that a full search finds.

        A node makes a good enough wall, and is found far sooner.
        """
        node = self._at_nodes.witness(beta)
        return super().witness(beta) if node is None else node

    def search(self, beta: Array, slack: float = 0.0) -> tuple[int, Array | None]:
        """The verdict on the lines, and a point of one unless the family holds."""
        verdict, segment, along = search_segments(self._claim, self._lines, beta, slack)
        if verdict == HOLDS:
            return verdict, None
        start, end = self.nodes[self._lines.ends[segment]]
        return verdict, (1 - along) * start + along * end
