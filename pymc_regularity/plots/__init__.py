"""Plots. Each draws on ``ax``, or on a new figure, and returns the axes."""

from pymc_regularity.plots.calibration import cone, simplex
from pymc_regularity.plots.conditions import free_against_regular
from pymc_regularity.plots.estimates import (
    efficiency,
    elasticity_along,
    elasticity_densities,
    engel_curves,
    residuals,
)
from pymc_regularity.plots.growth import productivity
from pymc_regularity.plots.regions import irregular_map, region

__all__ = [
    "cone",
    "efficiency",
    "elasticity_along",
    "elasticity_densities",
    "engel_curves",
    "free_against_regular",
    "irregular_map",
    "productivity",
    "region",
    "residuals",
    "simplex",
]
