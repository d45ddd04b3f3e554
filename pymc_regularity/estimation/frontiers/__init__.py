"""Stochastic frontiers. Importing a law of their errors offers it under its names."""

from pymc_regularity.estimation.frontiers import composed, two_piece
from pymc_regularity.estimation.frontiers.effects import likelihood
