"""From a user's arguments to an error structure."""

from typing import NamedTuple

import pandas as pd

from pymc_regularity.estimation.layout import Layout
from pymc_regularity.estimation.systems.errors.autoregressive import Autoregressive
from pymc_regularity.estimation.systems.errors.clustered import Clustered
from pymc_regularity.estimation.systems.errors.normal import Independent

STRUCTURES = {structure.name: structure for structure in (Independent, Autoregressive, Clustered)}


class Dependence(NamedTuple):
    entity: str | None = None
    time: str | None = None
    effects: str | None = None
    errors: str = Independent.name
    weights: str | None = None

    def on(self, frame: pd.DataFrame) -> Independent:
        if self.errors not in STRUCTURES:
            raise ValueError(f"errors must be one of {list(STRUCTURES)}, not {self.errors!r}.")
        if self.effects not in (None, "fixed"):
            raise ValueError(f"effects must be None or 'fixed', not {self.effects!r}.")
        layout = Layout(frame, self.entity, self.time, self.weights)
        return STRUCTURES[self.errors](layout, self.effects is not None)
