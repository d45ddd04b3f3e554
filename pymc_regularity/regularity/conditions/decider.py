"""What decides one condition on one piece of a region."""

from abc import ABC, abstractmethod

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.walls.domain import Cut


class Decider(ABC):
    """Decides whether one condition holds on one piece of a region, for given coefficients.

    ``method`` says how, for reports. ``exact`` says whether HOLDS speaks for the whole piece, or
    only for the points ``nodes``.
    """

    name: str  # the condition's
    method: str
    nodes: Array
    exact = True

    @abstractmethod
    def verdicts(self, betas: Array) -> Array:
        """HOLDS, FAILS or UNDECIDED, for each draw."""

    def verdict(self, beta: Array) -> int:
        """HOLDS, FAILS or UNDECIDED, for one coefficient vector."""
        return int(self.verdicts(beta[None])[0])

    @abstractmethod
    def witness(self, beta: Array) -> Array | None:
        """A point where the condition fails worst, or else is undecided; None if it holds."""


class Walled(Decider):
    """Linear walls of a form's own, behind which its conditions hold on one piece."""

    @abstractmethod
    def cuts(self, beta: Array) -> list[Cut]:
        """Some walls that ``beta`` is past; none if it holds."""

    def witness(self, beta: Array) -> Array | None:
        """The point of the first of those."""
        return next((cut.point for cut in self.cuts(beta)), None)
