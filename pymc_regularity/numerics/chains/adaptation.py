"""What a chain learns in tuning: a step size, a metric, and how many moves make a draw."""

from math import exp

import numpy as np

from pymc_regularity.base.arrays import Array

WINDOW_ENDS = (60, 110, 200, 400, 850)  # then doubling


class StepSize:
    """Stochastic approximation toward a target acceptance rate."""

    def __init__(self, value: float, target: float, largest: float = np.inf) -> None:
        self.value, self.target, self.largest, self._count = value, target, largest, 0

    def update(self, acceptance: float, moves: int = 1) -> None:
        """Take in the mean acceptance of some moves."""
        self._count += moves
        gain = min(1.5, moves * max(0.02, 1.5 * self._count**-0.6))
        self.value = min(self.largest, self.value * exp(gain * (acceptance - self.target)))

    def loosen(self) -> None:
        """Adapt faster again, after the metric has changed."""
        self._count = min(self._count, 20)


def lag_one(series: Array) -> Array:
    centered = series - series.mean(axis=0)
    total = (centered**2).sum(axis=0)
    return np.where(
        total > 0, (centered[1:] * centered[:-1]).sum(axis=0) / np.maximum(total, 1e-300), 1.0
    )


def refined_scale(draws: Array, scale: Array) -> Array:
    """``scale``, moved toward the draws' covariance as far as their number supports."""
    u = np.linalg.solve(scale, (draws - draws.mean(axis=0)).T).T
    count, k = u.shape
    correlation = np.clip(lag_one(u).mean(), 0.0, 0.999)
    effective = count * (1 - correlation**2) / (1 + correlation**2)
    values, vectors = np.linalg.eigh(u.T @ u / count)
    if effective < 2 * k + 3:
        weight = effective / (effective + 2 * k + 3)
        values = weight * values + (1 - weight) * max(values.mean(), 0.25)
    else:
        # Noise alone spreads the eigenvalues' logs this far (Marchenko and Pastur).
        noise = 2 * np.log1p(np.sqrt(k / effective))
        level = np.log(np.maximum(values, 1e-12))
        spread = level - np.median(level)
        kept = np.maximum(np.abs(spread) - 0.7 * noise, 0.4 * np.abs(spread))
        values = np.exp(np.median(level) + np.sign(spread) * kept)
    return scale @ (vectors * np.sqrt(values))


def moves_per_draw(draws: Array, most: int) -> int:
    """How many moves make successive draws nearly independent, in location and in spread."""
    correlations = np.concatenate([lag_one(draws), lag_one(np.abs(draws - np.median(draws, 0)))])
    slowest = np.clip(correlations.max() - 1 / np.sqrt(len(draws)), 0.01, 0.999)
    return int(min(most, np.ceil(np.log(0.15) / np.log(slowest))))


class Windows:
    """Collects tuning moves in windows of growing length, without knowing when tuning ends."""

    def __init__(self) -> None:
        self.iteration = 0
        self._moves: list[Array] = []
        self.latest: Array | None = None

    def add(self, *moves: Array) -> None:
        self._moves += moves

    def discard(self) -> None:
        self._moves = []

    def advance(self, iterations: int = 1) -> Array | None:
        """Count tuning iterations. Returns the window's moves if that closes it."""
        self.iteration += iterations
        doublings = np.log2(self.iteration / WINDOW_ENDS[-1])
        if self.iteration == 15:
            self.discard()  # the way in from the start says little of the covariance
        if self.iteration in WINDOW_ENDS or (doublings > 0 and doublings % 1 == 0):
            self.latest, self._moves = np.array(self._moves), []
            return self.latest
        return None

    def recent(self) -> Array | None:
        """The longer of the open window and the last closed one."""
        if len(self._moves) > max(20, 0 if self.latest is None else len(self.latest)):
            return np.array(self._moves)
        return self.latest
