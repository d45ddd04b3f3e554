"""Are the data consistent with economic theory?"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import arviz as az
import numpy as np
import pandas as pd
from scipy.stats import chi2

from pymc_regularity.base.arrays import Array, chunks, smallest_eigenvalue, with_progress
from pymc_regularity.base.columns import as_frame
from pymc_regularity.base.printing import Printable, format_table
from pymc_regularity.economics.cost.local import Local, Site
from pymc_regularity.model.steps.steps import require_count
from pymc_regularity.model.target.target import Target
from pymc_regularity.numerics.chains.reflection import ReflectingChain
from pymc_regularity.numerics.inference.bootstrap import (
    count_binding,
    nearby_walls,
    ratio_and_wald,
    simulate_statistics,
)
from pymc_regularity.numerics.inference.splitting import SMALLEST, Splitting
from pymc_regularity.numerics.optimisation.densities import Start
from pymc_regularity.numerics.walls.domain import Domain

if TYPE_CHECKING:
    from pymc_regularity.workflows.fitting import Fit

DRAWS, ENOUGH_HITS, REPLICATES = 4_000, 100, 16
MAX_TABLE_VALUES = 4_000_000  # draws times points


class TheoryTest(Printable):
    """The result of ``fit.test()``. Each part is computed when first used; printing uses all."""

    def __init__(self, fit: Fit, replications: int, at: pd.DataFrame, random_seed: Any) -> None:
        require_count("replications", replications)
        self._fit, self._system, self._replications = fit, fit._system, replications
        self._index, self._z = as_frame(at).index, fit.form.read(at, "the points")
        self._rngs = np.random.default_rng(random_seed).spawn(3)
        self._mode, self._projector = fit._system.mode(fit._domain)

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """The likelihood ratio, plain and with Bartlett's correction, Wald and F, with p-values.

        The correction and F only rescale the other two, so they share their p-values.
        """
        system, mode, projector = self._system, self._mode, self._projector.copy()
        rows, equations, count = system.rows, len(system.equations), len(mode)
        scale = system.standard_errors(mode)
        wald = ratio_and_wald(system.linearize(system.estimate), system.estimate, mode)[1]
        ratio = max(0.0, 2 * (system.log_likelihood(system.estimate) - system.log_likelihood(mode)))
        binding = count_binding([cut.wall for cut in projector.walls(mode, scale)])
        bartlett = 1 - (count / equations + (equations - binding / equations + 1) / 2) / rows
        if not binding and ratio == 0:
            p_values, method = np.ones(2), "the unrestricted estimate is regular"
        elif chi2.sf(min(ratio, wald) * bartlett / 3, count) < 1e-6:
            p_values = chi2.sf([ratio * bartlett, wald * bartlett], count)
            method = f"upper bounds, as if all {count} coefficients were restricted"
        else:
            walls = nearby_walls(projector, mode, scale, self._rngs[0])
            regression = system.linearize(mode).substitute(mode, scale)
            simulated = simulate_statistics(regression, walls, self._replications, self._rngs[0])
            p_values = (1 + np.sum(simulated >= [ratio, wald], axis=0)) / (1 + self._replications)
            method = f"parametric bootstrap, {self._replications} replications"
        f = wald / max(1, binding) * (1 - count / (rows * equations))
        table = pd.DataFrame(
            {"statistic": [ratio, ratio * bartlett, wald, f], "p_value": np.repeat(p_values, 2)},
            index=["likelihood ratio", "likelihood ratio, Bartlett", "Wald", "F"],
        )
        table.attrs.update(method=method, binding=binding)
        return table

    @property
    def p_value(self) -> float:
        """Of the likelihood ratio, against the null that the technology is regular."""
        return float(self.statistics["p_value"].iloc[0])

    @cached_property
    def _unrestricted(self) -> tuple[ReflectingChain, Array]:
        system, rng, x = self._system, self._rngs[1], self._system.estimate
        model = self._fit.model
        density = system.regression or Target(model, model.value_vars, {"beta": x}).density()
        chain = ReflectingChain(density, Domain(), Start(x, system.standard_errors(x), []))
        draws = [x := chain.step(x, rng, index < 500)[0] for index in range(500 + DRAWS)]
        return chain, np.array(draws[500:])

    @cached_property
    def _probability(self) -> tuple[float, float]:
        (chain, draws), domain = self._unrestricted, self._fit._domain
        inside = domain.contains_each(draws).astype(float)
        if inside.all():
            return 1.0, 1 / DRAWS
        if inside.sum() >= ENOUGH_HITS:
            return float(inside.mean()), float(np.squeeze(az.mcse(inside.reshape(4, -1))))
        walls, estimates = [cut.wall for cut in self._projector.cuts], []
        for particles in with_progress(np.split(draws, REPLICATES), "Probability of regularity"):
            run = Splitting(chain, domain, particles, self._rngs[2])
            estimates.append(run.run(walls))
            if len(estimates) == 2 and max(estimates) <= SMALLEST:
                return 0.0, SMALLEST
        return float(np.mean(estimates)), float(np.std(estimates, ddof=1) / np.sqrt(REPLICATES))

    @property
    def probability(self) -> float:
        """The unrestricted posterior probability of regularity; 0 stands for under 1e-15."""
        return self._probability[0]

    @property
    def probability_error(self) -> float:
        """The Monte Carlo standard error of ``probability``."""
        return self._probability[1]

    @cached_property
    def violations(self) -> pd.DataFrame:
        """For each point, the unrestricted probability that each condition fails there.

        With it go the mean and standard deviation of the largest eigenvalue of
        ``p_i p_j H_ij / cost``, which is zero where cost is concave.
        """
        form, conditions, draws = self._fit.form, self._fit.conditions, self._unrestricted[1]
        draws = draws[: max(200, MAX_TABLE_VALUES // len(self._z))]
        blocks = []
        for part in with_progress(
            chunks(len(self._z), len(draws) * len(form.inputs) ** 2), "Violations"
        ):
            local = Local(Site(form, self._z[part]), draws)
            failing = [1 - np.all(c.margins(local) >= 0, axis=2).mean(axis=0) for c in conditions]
            largest = np.maximum(0.0, -smallest_eigenvalue(-local.curvature)).round(12)
            blocks.append(np.column_stack([*failing, largest.mean(axis=0), largest.std(axis=0)]))
        names = [*(c.name for c in conditions), "largest_eigenvalue", "largest_eigenvalue_sd"]
        return pd.DataFrame(np.vstack(blocks), self._index, names)

    def __str__(self) -> str:
        table, names = self.statistics, [c.name for c in self._fit.conditions]
        verdict = "reject" if self.p_value <= 0.05 else "do not reject"
        probability = f"{self.probability:.3g} (Monte Carlo error {self.probability_error:.1g})"
        worst = self.violations.loc[:, names].max(axis=1).to_numpy().argsort()[::-1][:5]
        return "\n".join(
            [
                f"Test of {', '.join(names)} on {self._fit.region!r}",
                f"The data {verdict} the theory at the 5% level.",
                format_table(table),
                f"p-values: {table.attrs['method']}. Binding restrictions: "
                f"{table.attrs['binding']}.",
                "Unrestricted posterior probability of regularity: "
                + (probability if self.probability else f"under {SMALLEST:g}"),
                "Probability of a violation, at the points where it is highest",
                format_table(self.violations.iloc[worst]),
            ]
        )
