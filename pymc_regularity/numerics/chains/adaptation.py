"""What a chain learns in tuning: a step size, a metric, and how many moves make a draw."""

from math import exp

import numpy as np

from pymc_regularity.base.types import Array

# Tuning iterations at which the metric is renewed; then at each doubling. The last leaves 150 of
# PyMC's default 1,000 for the step size to settle.
WINDOW_ENDS = (60, 110, 200, 400, 850)
WAY_IN = 15  # iterations from the start, which say little of the covariance
INDEPENDENT = 0.15  # the correlation between stored draws that counts as none


class StepSize:
    """Robbins and Monro's stochastic approximation, toward a target acceptance rate.

    The log of the value moves by ``gain * (acceptance - target)``. The gain decays as
    ``count ** -0.6``, slowly enough to get anywhere, and stops at 0.02 to follow a changing chain.
    """

    def __init__(
        self, value: float, target: float, smallest: float = 0.0, largest: float = np.inf
    ) -> None:
        self.value = value
        self.target = target
        self.smallest = smallest
        self.largest = largest
        self._count = 0

    def update(self, acceptance: float, moves: int = 1) -> None:
        """Take in the mean acceptance of some moves."""
        self._count += moves
        gain = min(1.5, moves * max(0.02, 1.5 * self._count**-0.6))
        value = self.value * exp(gain * (acceptance - self.target))
        self.value = min(self.largest, max(self.smallest, value))

    def loosen(self) -> None:
        """Adapt faster again, after the metric has changed."""
        self._count = min(self._count, 20)


def lag_one(series: Array) -> Array:
    """Each column's correlation with its previous value; 1 for a column that never moves."""
    centered = series - series.mean(axis=0)
    total = (centered**2).sum(axis=0)
    products = (centered[1:] * centered[:-1]).sum(axis=0)
    return np.where(total > 0, products / np.maximum(total, 1e-300), 1.0)


def refined_scale(draws: Array, scale: Array) -> Array:
    """``scale``, moved toward the draws' covariance as far as their number supports.

    In the old metric the covariance should be near the identity, so its eigenvalues are shrunk
    together. With lag-one correlation ``r``, ``n`` draws tell as much of a variance as
    ``n (1 - r ** 2) / (1 + r ** 2)`` independent ones.
    """
    u = np.linalg.solve(scale, (draws - draws.mean(axis=0)).T).T
    count, dimensions = u.shape
    correlation = np.clip(lag_one(u).mean(), 0.0, 0.999)
    effective = count * (1 - correlation**2) / (1 + correlation**2)
    values, vectors = np.linalg.eigh(u.T @ u / count)
    prior_draws = 2 * dimensions + 3  # with fewer, the smallest eigenvalues are mostly noise
    if effective < prior_draws:
        weight = effective / (effective + prior_draws)
        # A chain that has barely moved may narrow the metric by half at most.
        values = weight * values + (1 - weight) * max(values.mean(), 0.25)
    else:
        # Noise alone spreads the eigenvalues' logs this far (Marchenko and Pastur). Most of that
        # much is taken off each, but never over 60% of its distance from the median.
        noise = 2 * np.log1p(np.sqrt(dimensions / effective))
        level = np.log(np.maximum(values, 1e-12))
        spread = level - np.median(level)
        kept = np.maximum(np.abs(spread) - 0.7 * noise, 0.4 * np.abs(spread))
        values = np.exp(np.median(level) + np.sign(spread) * kept)
    return scale @ (vectors * np.sqrt(values))


def slowest_correlation(draws: Array) -> float:
    """The largest lag-one correlation, in location or in spread, less one standard error."""
    correlations = np.concatenate([lag_one(draws), lag_one(np.abs(draws - np.median(draws, 0)))])
    return float(np.clip(correlations.max() - 1 / np.sqrt(len(draws)), 0.01, 0.999))


def moves_per_draw(draws: Array, most: int) -> int:
    """How many moves make successive draws nearly independent, if correlations are geometric."""
    return int(min(most, np.ceil(np.log(INDEPENDENT) / np.log(slowest_correlation(draws)))))


class Windows:
    """Collects tuning moves in windows of growing length, without knowing when tuning ends."""

    def __init__(self) -> None:
        self.iteration = 0
        self._moves: list[Array] = []
        self.latest: Array | None = None

    def add(self, *moves: Array) -> None:
        """Record positions of the chain in the open window."""
        self._moves += moves

    def discard(self) -> None:
        """Empty the open window."""
        self._moves = []

    def advance(self, iterations: int = 1) -> Array | None:
        """Count tuning iterations. Returns the window's moves if that closes it."""
        self.iteration += iterations
        doublings = np.log2(self.iteration / WINDOW_ENDS[-1])
        if self.iteration == WAY_IN:
            self.discard()
        if self.iteration in WINDOW_ENDS or (doublings > 0 and doublings % 1 == 0):
            self.latest = np.array(self._moves)
            self.discard()
            return self.latest
        return None

    def recent(self) -> Array | None:
        """The longer of the open window and the last closed one."""
        if len(self._moves) > max(20, 0 if self.latest is None else len(self.latest)):
            return np.array(self._moves)
        return self.latest
