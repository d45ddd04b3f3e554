"""Cost, profit and demand systems. Importing a law of their errors offers it under its name."""

from pymc_regularity.estimation.systems.errors import (
    autoregressive,
    censored,
    clustered,
    clustered_variants,
    normal,
    simultaneous,
)
