"""The exact GARCH model's rungs on the ladder of checks.

Gaussian-sum filters ("sums") with more and more cells are run at a few draws, until their log
densities converge. Cells describe only the latest error of each series, so particles check the
result where there is more to describe.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import count_draws, distinct, each_draw, take
from bayes_gest.engines.garch.filters import (
    ExactFilter,
    GarchResolution,
    GaussianSum,
    ParticleSettings,
)
from bayes_gest.filtering.accuracy import spaced, tolerance
from bayes_gest.filtering.checks import SCORING_SECONDS, Choice, Densities, Run, check
from bayes_gest.filtering.correction import Correction, Particles, find_correction
from bayes_gest.filtering.particles import RUNS

type FilterAt = Callable[[Values], ExactFilter]

LADDER = (
    GaussianSum(cells=1, reach=1.0, branches=2, nodes=5, least=0.0),
    GaussianSum(cells=3, reach=2.0, branches=3, nodes=5, least=1e-9),
    GaussianSum(cells=5, reach=2.5, branches=3, nodes=5, least=1e-9),
    GaussianSum(cells=9, reach=3.0, branches=3, nodes=7, least=1e-9),
    GaussianSum(cells=15, reach=4.0, branches=3, nodes=9, least=1e-10),
    GaussianSum(cells=25, reach=5.0, branches=3, nodes=13, least=1e-12),
    GaussianSum(cells=41, reach=6.0, branches=3, nodes=19, least=1e-16),
    GaussianSum(cells=67, reach=7.0, branches=3, nodes=27, least=1e-24),
    GaussianSum(cells=109, reach=9.0, branches=3, nodes=41, least=1e-40),
)

PASSES = 0.5
"""A sum passes if it is within this many tolerances of the finest, which has an error too."""

# A sum's error falls as the square of its cells, so about this share of its last change is left.
_REMAINING_SHARE = 0.8
# In tolerances: the error left at which no finer sum is tried, and at which the slowest are.
_SETTLED = 0.2
_NEARLY_FAILS = 0.7
# Sums with fewer cells may agree by luck.
_TRUSTED_CELLS = 9
_MOST_NUMBERS = 2e7
_CHECKED_DRAWS = 3
_LAST_DRAWS = 64
# Seconds as `ExactFilter.seconds` estimates them, so that a result does not depend on the machine.
_QUICK_SECONDS = 0.1
_DRAW_SECONDS = 1.0
_FREE_SECONDS = 3.0
_LAST_DRAW_SECONDS = 2.5
_CHECK_SECONDS = 10.0
_LAST_SECONDS = 30.0


def _error_size(errors: Array) -> float:
    """Measure the errors (draws, n) of log densities, which may cancel by luck in their sum."""
    sizes = np.maximum(np.abs(errors.sum(axis=1)), np.linalg.norm(errors, axis=1))
    return float(np.nan_to_num(sizes.mean(), nan=np.inf))


def unchecked(filter_: ExactFilter) -> GaussianSum:
    """Return a sum that is fine enough for most data, for an engine that has not been checked."""
    return _finest_within(filter_, _QUICK_SECONDS, LADDER[:5])


def _finest_within(
    filter_: ExactFilter, seconds: float, sums: tuple[GaussianSum, ...]
) -> GaussianSum:
    return max(
        [sums[0], *(resolution for resolution in sums if filter_.seconds(resolution) <= seconds)]
    )


def particles_of(filter_at: FilterAt, example: ExactFilter) -> Particles:
    """Return the particle filter as `find_correction` takes it."""

    def run(values: Values, count: int, seed: int) -> Array:
        filter_ = filter_at(values)
        swarms = [ParticleSettings(count, RUNS * seed + index) for index in range(RUNS)]
        return np.array([filter_.run(swarm)[0].log_density for swarm in swarms])

    return Particles(run, example.seconds(ParticleSettings(1)))


class Survey:
    """The Gaussian sums, run at a few draws until they converge. Slow ones wait for `settle`.

    Attributes
    ----------
    densities : dict
        The one-step log densities (draws, n) by each sum that was tried.
    remaining_error : float
        The error, in nats, that is left in the finest of them.
    """

    def __init__(self, filter_at: FilterAt, draws: Draws) -> None:
        few = spaced(draws, _CHECKED_DRAWS)
        filters = [filter_at(take(few, index)) for index in range(count_draws(few))]
        self.filter_at = filter_at
        self.draws = draws
        self.example = filters[0]
        self.rows = ~np.isnan(self.example.y).all(axis=1)
        self.allowed = tolerance(int(self.rows.sum()))
        self.is_gaussian = all(filter_.is_gaussian for filter_ in filters)
        self.densities: dict[GaussianSum, Array] = {}
        self.remaining_error = 0.0 if self.is_gaussian else np.inf
        self._filters = filters
        self._refine(_DRAW_SECONDS)

    @np.errstate(all="ignore")
    def _refine(self, seconds: float) -> None:
        """Go on to finer sums, up to those that take ``seconds`` for a run."""
        for resolution in LADDER[len(self.densities) :]:
            if self.densities and not self._is_worth_trying(resolution, seconds):
                break
            densities = np.array(
                [filter_.run(resolution)[0].log_density for filter_ in self._filters]
            )
            if self.densities:
                self.remaining_error = _REMAINING_SHARE * _error_size(densities - self.finest)
            self.densities[resolution] = densities

    def settle(self) -> None:
        """Go on to the slow sums too, if the quick ones have not converged."""
        self._refine(_CHECK_SECONDS)
        if self.remaining_error > _NEARLY_FAILS * self.allowed:
            self._refine(_LAST_SECONDS)

    def _is_worth_trying(self, resolution: GaussianSum, most_seconds: float) -> bool:
        seconds = self.example.seconds(resolution)
        if self.is_gaussian or seconds > most_seconds:
            return False
        if self.example.memory_size(resolution) > _MOST_NUMBERS:
            return False
        if seconds < _QUICK_SECONDS and resolution.cells <= 25:
            return True
        if resolution.cells <= _TRUSTED_CELLS and seconds < _DRAW_SECONDS:
            return True
        return self.remaining_error > _SETTLED * self.allowed

    @property
    def finest(self) -> Array:
        """The log densities by the finest sum."""
        return self.densities[max(self.densities)]

    @property
    def errors(self) -> dict[GaussianSum, float]:
        """How far each sum is from the finest, in nats."""
        return {
            resolution: _error_size(densities - self.finest)
            for resolution, densities in self.densities.items()
        }

    @property
    def total(self) -> float:
        """The most exact log-likelihood that can be had, averaged over the few draws."""
        return float(self.choice.terms.sum(axis=1).mean())

    def _runs(self) -> list[Run[GaussianSum]]:
        """List the sums that may be chosen. Residuals have no correction, so a poor one may not."""
        quick = _finest_within(self.example, _QUICK_SECONDS, tuple(self.densities))
        errors = self.errors
        runs = [
            Run(resolution, terms, self.example.seconds(resolution), confirms=False)
            for resolution, terms in self.densities.items()
            if resolution >= quick or errors[resolution] <= PASSES * self.allowed
        ]
        runs[-1] = runs[-1]._replace(
            confirms=self.is_gaussian or runs[-1].resolution.cells >= _TRUSTED_CELLS,
            error=self.remaining_error,
            leaves_doubt=self.example.needs_particle_check and not self.is_gaussian,
        )
        return runs

    def _densities(self, resolution: GaussianSum, draws: Draws) -> Array:
        return each_draw(lambda x: self.filter_at(x).run(resolution)[0].log_density, draws)

    def _by_particles(self, resolution: GaussianSum, densities: Densities) -> Correction:
        if not np.isfinite(self.finest).all():
            return Correction(is_precise=True)  # Particles cannot mend a likelihood of 0.
        particles = particles_of(self.filter_at, self.example)
        return find_correction(particles, densities, self.draws, self.rows)

    @cached_property
    def choice(self) -> Choice[GaussianSum]:
        """The sum for all the draws. It is always corrected by the finest, which costs nothing."""
        self.settle()
        # Three draws can miss an error, so a finer sum is taken if it can score all quickly.
        quick_seconds = min(_FREE_SECONDS / count_draws(self.draws), _DRAW_SECONDS)
        choice = check(
            self._runs(),
            self.rows,
            self._densities,
            self._by_particles,
            share=0.0,
            quick_seconds=quick_seconds,
            most_seconds=_LAST_DRAW_SECONDS,
        )
        if self.example.seconds(choice.resolution) > _DRAW_SECONDS:
            return choice._replace(most_draws=_LAST_DRAWS)
        return choice

    @property
    def distributions(self) -> GarchResolution:
        """The filter for residuals, filtered states and forecasts: particles, if the sums fail."""
        choice = self.choice
        if not abs(self.total - self.finest.sum(axis=1).mean()) > self.allowed:
            return choice.resolution
        seconds = _DRAW_SECONDS if len(self.finest) == 1 else SCORING_SECONDS / choice.most_draws
        size = np.clip(seconds / self.example.seconds(ParticleSettings(1)), 1000, 50_000)
        return ParticleSettings(int(size))


def _are_equal(one: Draws, other: Draws) -> bool:
    return one.keys() == other.keys() and all(np.array_equal(one[k], other[k]) for k in one)


class Surveys:
    """Makes surveys, and caches the last one of a single draw, which an estimate asks for again."""

    def __init__(self, filter_at: FilterAt) -> None:
        self.filter_at = filter_at
        self._last: Survey | None = None

    def at(self, draws: Draws) -> Survey:
        """Return the survey of these draws."""
        draws = distinct(draws)
        if count_draws(draws) > 1:
            return Survey(self.filter_at, draws)
        last = self._last
        if last is None or not _are_equal(last.draws, draws):
            self._last = last = Survey(self.filter_at, draws)
        return last
