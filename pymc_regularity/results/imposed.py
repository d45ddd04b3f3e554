"""The conditions that a fit imposes, and what its summary says of them."""

from functools import cached_property

from pymc_regularity.economics.common.technology import BoundForm
from pymc_regularity.estimation.likelihood import NO_CONDITIONS, FittedModel
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.regularity.conditions.shaped import Conditions, Requirement, resolve_conditions
from pymc_regularity.regularity.regions.regions import Points, Region
from pymc_regularity.regularity.regular_set import RegularSet


class Imposed:
    """Conditions on a region, for a model's form. With no region they are only reported on."""

    def __init__(self, fitted: FittedModel, region: Region | None, conditions: Conditions) -> None:
        if fitted.form is None and (region is not None or conditions):
            raise ValueError(
                "A formula has no conditions to impose. Give a form, such as TranslogProduction."
            )
        self._form = fitted.form
        self._data = fitted.data
        self.region = region
        self.conditions: list[Requirement] = (
            [] if self._form is None else resolve_conditions(self._form, conditions)
        )

    def regular_set(self, region: Region, conditions: Conditions) -> RegularSet:
        """Of the form, for any region and conditions."""
        assert self._form is not None
        typical = self._form.read(self._data).mean(axis=0) if len(self._data) else None
        return RegularSet(self._form, region, conditions, typical)

    @cached_property
    def domain(self) -> Domain:
        """The coefficients that the fit allows."""
        if self.region is None:
            return NO_CONDITIONS
        return self.regular_set(self.region, self.conditions)

    def _at_the_data(self, estimate: BoundForm, conditions: Conditions) -> list[str]:
        if not len(self._data):
            return ["There are no data to check them at."]
        return [str(estimate.check(Points(self._data), conditions))]

    def lines(self, estimate: BoundForm) -> list[str]:
        """The proof, and then the theory's conditions that were not imposed."""
        if self.region is None:
            return ["No conditions were imposed.", *self._at_the_data(estimate, self.conditions)]
        lines = [str(estimate.check(self.region, self.conditions))]
        imposed = [condition.name for condition in self.conditions]
        if omitted := [name for name in estimate.form.default_conditions if name not in imposed]:
            lines.append(f"Not imposed: {', '.join(omitted)}. At the data:")
            lines += self._at_the_data(estimate, omitted)
        return lines
