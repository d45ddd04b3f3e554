"""A frontier's posterior on arrays, in the coordinates that its chains move."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

from pymc_regularity.base.types import Array
from pymc_regularity.numerics.chains.chain import Problem
from pymc_regularity.numerics.optimisation.peaks import Density, Peak
from pymc_regularity.numerics.optimisation.starts import start_near
from pymc_regularity.numerics.optimisation.survey import Survey, survey


class StatePosterior(ABC):
    """The *state* is the ``count`` coefficients, then the other variables, transformed."""

    count: int

    @abstractmethod
    def density(self, x: Array) -> tuple[float, Array]:
        """The log density of a state up to a constant, and its gradient."""

    @abstractmethod
    def density_with(self, weights: Array) -> Density:
        """The prior, times the likelihood of each row or entity to the power of its weight."""

    @abstractmethod
    def by_unit(self, x: Array) -> Array:
        """The log likelihood of each row or entity."""

    @property
    @abstractmethod
    def peaks(self) -> list[Peak]:
        """Inside the conditions, highest first."""

    def shifted(self, x: Array, direction: float) -> Array:
        """From a state to the model's variables (+1), or back (-1)."""
        return x

    @cached_property
    def problem(self) -> Problem:
        """With a start near the highest peak."""
        best = self.peaks[0]
        return Problem(self.density, best.projector.domain, start_near(self.density, best))

    @cached_property
    def survey(self) -> Survey:
        """Where else its mass lies."""
        return survey(self.density, self.peaks, self.problem.start)
