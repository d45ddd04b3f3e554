"""Maximum likelihood for a frontier with effects, inside a domain and from several starts.

The error has two *levels*: noise and transient inefficiency in each row, and the effect and
persistent inefficiency of each entity. Only a level's skew splits its variance, so the maximum is
often on an edge where a component is absent. A climb that nears one goes on with that component
left out. An edge wins unless a point with more components beats it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pymc_regularity.base.types import Array
from pymc_regularity.estimation.frontiers.composed_edges import NO_NOISE, running_off
from pymc_regularity.estimation.frontiers.composed_maximum import TIE
from pymc_regularity.estimation.frontiers.determinants import from_unit_terms
from pymc_regularity.estimation.frontiers.effects.least_squares import (
    Estimate,
    normal_estimates,
    pooled_estimate,
)
from pymc_regularity.estimation.frontiers.effects.sample import (
    EFFECT,
    PERSISTENT,
    ROW_NOISE,
    TRANSIENT,
    EffectsSample,
)
from pymc_regularity.estimation.frontiers.inefficiency import NO_LOG_VARIANCE
from pymc_regularity.estimation.frontiers.maximum import (
    LAW_STEP,
    FrontierPeak,
    coefficients_of_one,
    highest_of,
    peaks_from,
    with_rivals,
)
from pymc_regularity.estimation.frontiers.options import NOISE, SCALE
from pymc_regularity.numerics.likelihoods.heterogeneous_posterior import unit_moments
from pymc_regularity.numerics.linear.stacks import triangular_factor
from pymc_regularity.numerics.linear.threads import one_blas_thread
from pymc_regularity.numerics.optimisation.peaks import Density, Peak, is_known
from pymc_regularity.numerics.walls.domain import Domain

PARTNERS = {TRANSIENT: ROW_NOISE, PERSISTENT: EFFECT}  # each level's inefficiency, and its noise
FRACTIONS = (0.05, 0.15, 0.3, 0.45, 0.6, 0.75, 0.85, 0.93, 0.98)  # sd(inefficiency) over a level's
ALMOST_ALL = 0.9999  # a fraction from which a climb goes down toward no noise
FAR_FRACTIONS = (0.4, 0.99)  # of further starts
SMALL_EFFECTS = (0.03, 0.1, 0.3, 1.0)  # next to the error of an entity's mean
VANISHING = 0.01  # a ratio of scales at which a component changes the likelihood no more
# With little noise the likelihood has near kinks, at which Newton's steps stall. So the noise is
# held at each of these fractions of the error in turn, as a barrier is in an interior point method.
LITTLE_NOISE = (0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6)
KINK_MARGIN = 2.0
WELL_FIXED = 0.1  # a standard error of a log scale, which leaves its edge far below
MOST_ROUNDS = 4
EDGES = {
    TRANSIENT: "there is no transient inefficiency (sigma_u is 0)",
    ROW_NOISE: NO_NOISE,
    EFFECT: "the entities have no random effects (sigma_w is 0)",
    PERSISTENT: "there is no persistent inefficiency (sigma_h is 0)",
}


class _Found(NamedTuple):
    """The end of a climb, in which the components that are ``held`` did not move."""

    point: Array
    held: frozenset[str]
    free: Array  # a mask of the point
    density: Density  # of the free entries, as is the peak
    peak: Peak

    @property
    def height(self) -> float:
        return self.peak.height

    @property
    def scale(self) -> Array:
        """With rows of zeros for what was held."""
        return np.eye(len(self.point))[:, self.free] @ self.peak.scale


def _best_of(found: Sequence[_Found]) -> _Found:
    top = max(each.height for each in found)
    tied = [each for each in found if each.height > top - TIE]
    return max(tied, key=lambda each: (len(each.held), each.peak.converged, each.height))


def from_least_squares(sample: EffectsSample, estimate: Estimate) -> tuple[Array, Array]:
    """A point with no inefficiency, and a metric whose law has unit changes in its terms."""
    point = np.zeros(sample.size)
    is_linear = np.ones(sample.size, dtype=bool)
    is_linear[sample.law] = False
    point[is_linear] = estimate.coefficients
    scales = dict.fromkeys(PARTNERS, 0.0)
    scales |= {ROW_NOISE: estimate.sigma, EFFECT: estimate.ratio * estimate.sigma}
    terms = sample.panel.scale_terms, sample.panel.noise_terms
    units = np.eye(sample.size)
    end = sample.parts[ROW_NOISE].stop
    units[sample.count : end, sample.count : end] = block_diag(*map(from_unit_terms, terms))
    units[np.ix_(is_linear, is_linear)] = estimate.root
    return sample.with_scales(point, {part: scales[part] for part in sample.parts}), units


class EffectsSearch:
    """The maxima of one sample in one domain."""

    def __init__(self, sample: EffectsSample, domain: Domain) -> None:
        self.sample, self.domain = sample, domain
        starts = [from_least_squares(sample, each) for each in normal_estimates(sample)]
        self._normal_starts = [point for point, _ in starts]
        self._units = starts[0][1]
        self._quietest: dict[frozenset[str], _Found] = {}  # by the components that are absent
        self._intercept = coefficients_of_one(sample.regression.columns.T)
        self._levels = [part for part in PARTNERS if part in sample.parts]
        self._unit_mean, self._unit_spread = unit_moments(sample.panel.exponential)

    # Moves that keep the error's mean and variance

    def _spread(self, scales: dict[str, float], level: str) -> float:
        return float(np.hypot(scales[PARTNERS[level]], self._unit_spread * scales[level]))

    def _mean_error(self, scales: dict[str, float]) -> float:
        """The standard error of an entity's mean."""
        return float(self._spread(scales, TRANSIENT) / np.sqrt(self.sample.sizes.mean()))

    def _changed(self, point: Array, changes: dict[str, float]) -> Array:
        before = self.sample.scales(point)
        added = sum(changes[part] - before[part] for part in changes if part in PARTNERS)
        point = self.sample.with_scales(point, changes)
        point[: self.sample.count] -= self._unit_mean * added * self._intercept
        return point

    def _split(self, point: Array, level: str, fraction: float) -> Array:
        """With this fraction of a level's standard deviation in its inefficiency."""
        scales = self.sample.scales(point)
        spread = max(self._spread(scales, level), SMALL_EFFECTS[1] * self._mean_error(scales))
        changes = {level: fraction * spread / self._unit_spread}
        return self._changed(point, changes | {PARTNERS[level]: np.sqrt(1 - fraction**2) * spread})

    def _without(self, point: Array, part: str) -> Array:
        if part in PARTNERS:
            return self._split(point, part, 0.0)
        if PERSISTENT in self.sample.parts and not self.sample.is_absent(PERSISTENT, point):
            return self._split(point, PERSISTENT, 1.0)
        return self._changed(point, {EFFECT: 0.0})

    def _highest(self, points: Sequence[Array]) -> tuple[Array, float]:
        heights = np.nan_to_num([self.sample.density(point)[0] for point in points], nan=-np.inf)
        return points[int(heights.argmax())], heights.max()

    # Climbs

    def _vanishing(self, point: Array, held: frozenset[str]) -> list[str]:
        scales = self.sample.scales(point)
        of_row, of_mean = self._spread(scales, TRANSIENT), self._mean_error(scales)
        limits = {TRANSIENT: VANISHING * of_row, ROW_NOISE: LITTLE_NOISE[0] * of_row}
        limits[EFFECT] = VANISHING * of_mean
        limits[PERSISTENT] = VANISHING * float(np.hypot(of_mean, scales[EFFECT]))
        return [p for p in self.sample.parts if p not in held and scales[p] < limits[p]]

    def _climb(self, start: Array, held: frozenset[str], unwatched: str = "") -> _Found:
        """It stops early if a component vanishes, other than one that is ``unwatched``."""
        free = np.ones(len(start), dtype=bool)
        for part in held:
            free[self.sample.parts[part]] = False

        def whole(x: Array) -> Array:
            point = start.copy()
            point[free] = x
            return point

        def density(x: Array) -> tuple[float, Array]:
            height, gradient = self.sample.density(whole(x))
            return height, gradient[free]

        def is_futile(x: Array, known: Sequence[Peak]) -> bool:
            return bool(self._vanishing(whole(x), held | {unwatched}))

        scale = self._units.copy()
        scale[self.sample.law] *= LAW_STEP
        scale = scale[np.ix_(free, free)]
        count = self.sample.count
        peak = peaks_from(density, [start[free]], scale, self.domain, count, is_futile)[0]
        return _Found(whole(peak.point), held, free, density, peak)

    def _settle(self, start: Array, held: frozenset[str], unwatched: str = "") -> _Found:
        """Climb, and go on along any edge that the climb comes to."""
        held |= {part for part in self.sample.parts if self.sample.is_absent(part, start)}
        found = self._climb(start, held, unwatched)
        vanishing = self._vanishing(found.point, held | {unwatched})
        if gone := {part: 0.0 for part in vanishing if part != ROW_NOISE}:
            return self._settle(self._changed(found.point, gone), held, unwatched)
        return self._with_less_noise(found) if vanishing else found

    def _with_less_noise(self, found: _Found) -> _Found:
        """The best point with little or no noise, and the other components that ``found`` has."""
        if found.held not in self._quietest:
            self._quietest[found.held] = self._toward_no_noise(found)
        return self._quietest[found.held]

    def _toward_no_noise(self, found: _Found) -> _Found:
        """That edge is a peak of its own, as noise smooths kinks that the edge's maximum lies on.

        Each coefficient can make one kink, which costs about an entity's rows times the noise's
        fraction. The descent is given up when removing all of that could not make it the best.
        """
        spread = self._spread(self.sample.scales(found.point), TRANSIENT)
        kinks = KINK_MARGIN * (1 + self.sample.size) * self.sample.sizes.max()
        steps = [found]
        for at, fraction in enumerate(LITTLE_NOISE):
            last = steps[-1].point
            starts = [last]
            if at > 1 and steps[-1].held == steps[-2].held:  # the path is about linear in the noise
                before, previous = LITTLE_NOISE[at - 2 : at]
                ahead = last + (last - steps[-2].point) * (previous - fraction) / (
                    before - previous
                )
                starts += [ahead] if self.domain.contains(ahead[: self.sample.count]) else []
            noise = {ROW_NOISE: fraction * spread}
            start = self._highest([self.sample.with_scales(each, noise) for each in starts])[0]
            steps.append(self._settle(start, steps[-1].held | {ROW_NOISE}))
            if steps[-1].height + kinks * fraction < max(step.height for step in steps):
                break
        best = max(reversed(steps), key=lambda step: step.height + TIE * (step is steps[-1]))
        if best is steps[-1]:
            return best
        return self._settle(best.point, best.held - {ROW_NOISE}, ROW_NOISE)

    def _is_loose(self, found: _Found, part: str) -> bool:
        is_free = part not in found.held
        return is_free and not self.sample.relative_error(part, found.scale) < WELL_FIXED

    def _may_lack_noise(self, found: _Found) -> bool:
        return TRANSIENT not in found.held and self._is_loose(found, ROW_NOISE)

    def _starts_inside(self, found: _Found) -> Iterator[Array]:
        """From an edge, any higher point that has one of the missing components."""
        point, scales = found.point, self.sample.scales(found.point)
        lines = [
            [self._split(point, level, fraction) for fraction in FRACTIONS]
            for level in self._levels
            if found.held & {level, PARTNERS[level]}
        ]
        if EFFECT in found.held:
            sizes = self._mean_error(scales) * np.array(SMALL_EFFECTS)
            lines.append([self._changed(point, {EFFECT: size}) for size in sizes])
        for start, height in map(self._highest, lines):
            if height > found.height + TIE:
                yield start

    def _neighbours(self, found: _Found) -> Iterator[_Found]:
        if self._may_lack_noise(found):
            yield self._with_less_noise(found)
        for part in self.sample.parts:
            if part != ROW_NOISE and self._is_loose(found, part):
                yield self._settle(self._without(found.point, part), frozenset())
        for start in self._starts_inside(found):
            yield self._settle(start, frozenset())

    def _from_plain_model(self) -> list[Array]:
        """The maximum with no determinants, and beside it a point that has inefficiency."""
        sample = self.sample
        terms = sample.rows.law.terms
        if terms[SCALE].shape[1] + terms[NOISE].shape[1] == 2:
            return []
        law = sample.rows.law._replace(terms={role: each[:, :1] for role, each in terms.items()})
        plain = EffectsSample(sample.rows._replace(law=law), sample.options, sample.sign)
        nested = EffectsSearch(plain, self.domain).point
        point = np.zeros(sample.size)
        point[: sample.count + 1] = nested[: sample.count + 1]
        point[sample.parts[ROW_NOISE].start] = nested[sample.count + 1]
        point[sample.parts[ROW_NOISE].stop :] = nested[sample.count + 2 :]
        return [point]

    def _pooled(self) -> list[_Found]:
        """The maximum with no effects at all, and any beside it with no noise."""
        start = from_least_squares(self.sample, pooled_estimate(self.sample))[0]
        start = self._highest([self._split(start, TRANSIENT, each) for each in FRACTIONS])[0]
        starts = start, self._split(start, TRANSIENT, ALMOST_ALL)
        return [self._settle(each, frozenset()) for each in starts]

    def _from_random_effects(self) -> Array:
        """The maximum with no persistent inefficiency."""
        sample = self.sample
        smaller = EffectsSample(sample.rows, sample.options._replace(persistent=False), sample.sign)
        point = EffectsSearch(smaller, self.domain).point
        return np.insert(point, sample.parts[PERSISTENT].start, NO_LOG_VARIANCE)

    @cached_property
    def _found(self) -> list[_Found]:
        starts = []
        for start in self._normal_starts:
            for level in self._levels:
                start = self._highest([self._split(start, level, each) for each in FRACTIONS])[0]
            starts.append(start)
        found = [self._settle(start, frozenset()) for start in starts + self._from_plain_model()]
        first = _best_of(found)
        is_three_components = self.sample.is_random and PERSISTENT not in self.sample.parts
        if is_three_components and (first.held or self._is_loose(first, EFFECT)):
            found += self._pooled()
        for level in self._levels:
            parts = {level, PARTNERS[level]}
            if parts & first.held or any(self._is_loose(first, part) for part in parts):
                far = [self._split(starts[0], level, fraction) for fraction in FAR_FRACTIONS]
                if level == PERSISTENT:
                    far.append(self._from_random_effects())
                found += [self._settle(start, frozenset()) for start in far]
        for _ in range(MOST_ROUNDS):
            best = _best_of(found)
            found += self._neighbours(best)
            if (new := _best_of(found)).held == best.held and new.height < best.height + TIE:
                break
        return found

    @cached_property
    def _best(self) -> _Found:
        with np.errstate(all="ignore"), one_blas_thread():
            return _best_of(self._found)

    def _peak_of(self, found: _Found) -> FrontierPeak:
        peak = highest_of(found.density, [found.peak], self.domain, self.sample.count)
        return peak._replace(point=found.point, scale=found.scale)

    # Results

    @property
    def point(self) -> Array:
        """That of the maximum."""
        return self._best.point

    def maximum(self, names: Sequence[str]) -> FrontierPeak:
        """``names`` are those of the law's parameters, for a boundary that must name one."""
        best, count = self._best, self.sample.count
        peak = self._peak_of(best)
        others = [each for each in self._found if each is not best]
        peak = peak._replace(others=tuple(each.point for each in others))
        edges = [edge for part, edge in EDGES.items() if part in best.held]
        runs_off = running_off(peak, self._units)[count : self.sample.parts[ROW_NOISE].stop]
        if runs_off.any():
            loose = list(compress(names, runs_off))
            edges.append(f"the likelihood has no finite best value of {loose}")
        peak = peak._replace(boundary="; and ".join(edges))
        if runs_off.any() or ROW_NOISE in best.held:
            metric = triangular_factor(self._units[:count].T).T if count else np.eye(0)
            return peak.without_curvature(peak.boundary, peak._replace(coefficient_scale=metric))
        if edges:
            return peak
        interior = [best.peak]
        for each in others:
            is_peak = not each.held and each.peak.converged and not is_known(each.point, interior)
            if is_peak and not running_off(self._peak_of(each), self._units).any():
                interior.append(each.peak)
        return with_rivals(peak, best.density, interior)

    def ratio_against(self, part: str) -> float:
        """Twice the log likelihood that a component adds; infinite if it plainly adds much."""
        best = self._best
        heights = [each.height for each in self._found if part in each.held]
        return max(0.0, 2 * (best.height - max(heights, default=-np.inf)))

    def without_inefficiency(self) -> FrontierPeak:
        """The maximum with noise and normal effects alone."""
        with np.errstate(all="ignore"):
            found = [self._settle(start, frozenset()) for start in self._normal_starts]
        return self._peak_of(_best_of(found))
