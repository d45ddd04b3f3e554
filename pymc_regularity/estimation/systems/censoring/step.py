"""The default step of a censored ``fit``, whose latent shares never enter the PyMC model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_regularity.model.steps.base import Variables
from pymc_regularity.model.steps.steps import Reflect
from pymc_regularity.model.target.vector import FlatVector, Point
from pymc_regularity.numerics.chains.augmented import AugmentedChain, Completion
from pymc_regularity.numerics.chains.chain import Problem
from pymc_regularity.numerics.chains.reflection import ReflectingChain
from pymc_regularity.numerics.optimisation.survey import Survey


class AugmentedReflect(Reflect):
    """Samples the ``whole`` problem, of the state, by moves for the ``inner`` of the coefficients.

    Each chain gets a fresh ``completion``.
    """

    name = "augmented_reflect"
    takes_further_moves = False  # a jump would need the latent shares to jump too

    def __init__(
        self,
        vars: Variables,
        *,
        whole: Problem,
        inner: Problem,
        completion: Callable[[], Completion],
        survey: Survey,
        **kwargs: Any,
    ) -> None:
        self.problem = whole
        self.inner = inner
        self.completion = completion
        self.survey = survey
        super().__init__(vars, **kwargs)

    def _prepare(self, point: Point) -> None:
        self.vector = FlatVector(self.model, self.vars, point)

    def _new_chain(self, problem: Problem) -> AugmentedChain:  # type: ignore[override]
        completion = self.completion()
        density = completion.redraw(problem.start.point, np.random.default_rng(0))
        inner = self.inner._replace(density=density, conditional=True)
        return AugmentedChain(
            ReflectingChain(inner, self.target_accept, self.moves or 1), completion
        )
