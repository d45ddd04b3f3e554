"""A system's posterior under flat priors, as the chains take it.

The state is the coefficients, and then logit rho if the errors have one.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from pymc_regularity.estimation.systems.errors.autoregressive import RHO_GRID, SerialProfile
from pymc_regularity.estimation.systems.nonlinear import tangent_rows
from pymc_regularity.estimation.systems.system import System
from pymc_regularity.numerics.optimisation.likelihoods import nearest_peak
from pymc_regularity.numerics.optimisation.starts import Start, start_near
from pymc_regularity.numerics.walls.domain import Domain
from pymc_regularity.numerics.walls.mapped import AffineMap, Preimage


def state_domain(system: System[object], domain: Domain) -> Domain:
    count = system.form.n_coefficients
    if not system.errors.has_rho:
        return domain
    return Preimage(domain, AffineMap.selecting(slice(count), count + 1))


def system_start(system: System[object], domain: Domain, over_state: Domain) -> Start:
    """At the highest peak. ``over_state`` is ``domain``, as a set of states."""
    peak = system.peaks(domain)[0]
    count = len(peak.point)
    selection = np.eye(count, count + system.errors.has_rho)
    if not system.errors.has_rho:
        start = start_near(system.objective.linearize(peak.point), peak)
        return start._replace(known=start.known.through(selection, over_state))
    # Most of the mass can lie far from the most likely rho, so start at its posterior mean.
    profile = system.errors.profile(tangent_rows(system.equations, peak.point))
    assert isinstance(profile, SerialProfile)
    weights = profile.marginal_rho()
    logits = 2 * np.arctanh(RHO_GRID)
    logit = weights @ logits
    spread = np.sqrt(weights @ (logits - logit) ** 2 + np.diff(logits)[0] ** 2 / 12)
    regression = profile.given_rho(np.tanh(logit / 2))
    if system.equations.terms is not None:
        peak = nearest_peak(regression, peak.point, peak.projector.copy())
    start = start_near(regression, peak)
    known = start.known.through(selection, over_state)
    return Start(np.append(start.point, logit), block_diag(start.scale, spread), known)
