"""A PyMC model of the user's own, as far as a ``Fit`` can show it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import pandas as pd
import pymc as pm

from pymc_regularity.base.types import Array, Record
from pymc_regularity.economics.common.form import Form
from pymc_regularity.estimation.likelihood import BETA, Draws, FittedModel, Likelihood, SummaryParts
from pymc_regularity.estimation.systems.system import SystemLikelihood
from pymc_regularity.numerics.optimisation.pressure import Load
from pymc_regularity.numerics.walls.domain import Domain


class Reading(NamedTuple):
    """What ``as_fit`` read from a model and its draws. Unlike the model, it can be saved.

    ``variables`` maps ``beta``, the parameters of any built-in likelihood and a key for each other
    variable to its name in the posterior. ``entries`` has the labels of all those but ``beta``.
    """

    variables: dict[str, str]
    entries: dict[str, list[str]]
    monitored: list[str]
    heading: str
    remarks: list[str]  # for the summary, before its account of regularity
    why_not_built_in: str
    why_no_loo: str
    mass_elsewhere: float


class Live(NamedTuple):
    """The model itself, which no file or pickle holds."""

    model: pm.Model
    find_mode: Callable[[], Array]
    find_loads: Callable[[], list[Load]]


class OwnModel(FittedModel):
    """``system`` is its ``DemandSystem``'s likelihood, if that is as ``fit`` would build it."""

    saved_name = "own_model"
    default_settings = dict.fromkeys([*Reading._fields, "system"])
    default_estimate = "posterior mean"  # it may have no mode, and that search needs the model
    form: Form[Any]

    def __init__(
        self,
        form: Form[Any],
        data: pd.DataFrame,
        reading: Reading,
        system: SystemLikelihood | None,
        live: Live | None = None,
    ) -> None:
        self.form = form
        self.data = data
        self.coefficient_names = form.coefficient_names
        self.why_no_loo = reading.why_no_loo
        self._reading = reading
        self._system = system
        self._live = live

    @property
    def parameters(self) -> dict[str, list[str]]:
        return self._reading.entries

    def variable_name(self, name: str) -> str:
        return self._reading.variables[name]

    @property
    def monitored(self) -> list[str]:
        return self._reading.monitored

    def settings(self) -> Record:
        return self._reading._asdict() | {"system": self._system and self._system.settings()}

    @classmethod
    def from_settings(cls, form: Form[Any] | None, data: pd.DataFrame, settings: Record) -> Self:
        if form is None:
            raise ValueError("a model of the user's own needs a form")
        reading = Reading(
            variables={str(key): str(name) for key, name in settings["variables"].items()},
            entries={str(key): list(map(str, each)) for key, each in settings["entries"].items()},
            monitored=list(map(str, settings["monitored"])),
            heading=str(settings["heading"]),
            remarks=list(map(str, settings["remarks"])),
            why_not_built_in=str(settings["why_not_built_in"]),
            why_no_loo=str(settings["why_no_loo"]),
            mass_elsewhere=float(settings["mass_elsewhere"]),
        )
        system = None
        if settings["system"] is not None:
            given = SystemLikelihood.default_settings | settings["system"]
            system = SystemLikelihood.from_settings(form, data, given)
        return cls(form, data, reading, system)

    def _require_live(self) -> Live:
        if self._live is None:
            raise ValueError(
                "This needs your PyMC model, which a saved or pickled fit does not hold. Build the "
                "model again, and call pr.as_fit(fit.idata, model)."
            )
        return self._live

    def model(self, domain: Domain) -> pm.Model:
        return self._require_live().model

    def mode(self, domain: Domain) -> Array:
        return self._require_live().find_mode()

    def loads(self, domain: Domain) -> list[Load]:
        if self._system is None:
            return self._require_live().find_loads()
        return self._system.loads(domain)

    @property
    def likelihood(self) -> Likelihood | None:
        return self._system

    def mass_elsewhere(self, domain: Domain) -> float:
        return self._reading.mass_elsewhere

    def built_in(self, purpose: str) -> Likelihood:
        if self._system is None:
            raise ValueError(
                f"{purpose} needs a built-in likelihood, and {self._reading.why_not_built_in}. Use "
                "PyMC on your model, as with pm.sample_posterior_predictive; or pr.fit."
            )
        return self._system

    def center(self) -> pd.DataFrame:
        if not len(self.data):
            raise ValueError(
                "This needs the data's mean, and the model does not say what the data are. Give "
                "the points, or call pr.as_fit(idata, model, data=...)."
            )
        return super().center()

    def summary_parts(self, domain: Domain, draws: Draws | None) -> SummaryParts:
        system = self._system
        entries = [entry for each in self.parameters.values() for entry in each]
        doubts = [] if system is None else system.doubts()
        if system is not None and draws is not None:
            doubts = system.stray_draws(draws[BETA]) + doubts
        return SummaryParts(
            heading=self._reading.heading,
            diagnostics=doubts + self._reading.remarks,
            notes=[f"LOO does not apply: {self.why_no_loo}."] if self.why_no_loo else [],
            title=f"Coefficients ({self.variable_name(BETA)}) and other variables",
            estimates=pd.DataFrame(index=[*self.coefficient_names, *entries]),
            tables={} if system is None else system.equations.overview(),
        )
