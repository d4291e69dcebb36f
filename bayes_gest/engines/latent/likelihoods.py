"""The ways to integrate the states out, and the checks that lead from each to the next.

A Gaussian model's likelihood is exact. Any other's begins with Laplace's approximation, and where
that fails its check, goes on to the first of these that passes its own:

1. quadrature, where each unit has one random effect;
2. importance sampling, in a panel: on a long series its weights degenerate;
3. the mixture filter, as fine as it needs to be;
4. particles.

The filters start from a proper prior, and the rest from a flat one. `flat_gain` is the difference
that this makes to the log-likelihood.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import as_draw, each_draw
from bayes_gest.engines.latent.gaussians.interface import Quadratic
from bayes_gest.engines.latent.importance import ImportanceSampler
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.open_start import (
    FLAT_ADVICE,
    OPEN_START,
    closed_season,
    flat_gain,
    is_start_bounded,
    needed_stretch,
)
from bayes_gest.engines.latent.steps import LatentSteps
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.errors import NumericalError
from bayes_gest.filtering.accuracy import LAPLACE_SLACK, laplace_words, tolerance
from bayes_gest.filtering.choice import choose, draw_seconds, searched_filter, sums_of
from bayes_gest.filtering.correction import PARTICLES, measure, particle_likelihood
from bayes_gest.filtering.grid import has_one_effect, log_likelihood_on_grid, needed_nodes
from bayes_gest.filtering.latent_particles import particles_of
from bayes_gest.filtering.resolution import Resolution
from bayes_gest.inference.records import AUTO, Likelihood, Verdict
from bayes_gest.parameters import Parameters

GAUSSIAN_SUM = "gaussian_sum"

_LAPLACE_ADVICE = (
    "Laplace's method needs a smooth density, which the laplace family is not, nor a power "
    "exponential below a power of 2: for those, leave `method` out. "
)
_SAME = 0.05
"""Laplace and one Gaussian agree within so many tolerances only where both are nearly exact."""
_ROUGHNESS = 0.005
"""By about so many nats a filter's likelihood jumps, as windows and nodes come and go."""
_NOISIEST = 0.3
"""Importance sampling is trusted while its standard error is below this."""
_NOISIEST_OF_SEVERAL = 0.15
"""Several predictors are drawn apart, so their weights have heavier tails than the error shows."""
_MOST_BATCHES = 8
_MOST_STRETCH = 12.0
"""A start that has widened by more, and is still too narrow, is running away."""


def likelihoods_of(
    structure: Structure, parameters: Parameters
) -> Mapping[str, Callable[[], Likelihood]]:
    """Return them as `Engine.likelihoods` does."""
    if structure.is_exact:
        return {"exact": partial(_exact, structure)}
    return Likelihoods(structure, parameters).by_name()


def _exact(structure: Structure) -> Likelihood:
    def without_states(values: Values) -> float:
        return float(structure.response.log_density(structure.offsets(values)).sum())

    def by_kalman_filter(values: Values) -> float:
        mu = structure.parts["mu"]
        solver = mu.solver(mu.chains(values, flat=True), structure.noise(values))
        return solver.log_likelihood(structure.response.y - mu.offset(values)) + mu.volume

    if structure.layers:
        return Likelihood(by_kalman_filter, cost=structure.solve_cost)
    return Likelihood(without_states, cost=500 + 0.3 * structure.n)


class Likelihoods:
    """The approximate likelihoods of a structure, whose wide start is ``stretch`` times its own."""

    def __init__(self, structure: Structure, parameters: Parameters, stretch: float = 1.0) -> None:
        self.structure = structure
        self.parameters = parameters
        self.stretch = stretch
        self.rows = ~np.isnan(structure.response.y)
        self.count = int(self.rows.sum())
        self.allowed = tolerance(self.count)
        self._noisiest = _NOISIEST if len(structure.names) == 1 else _NOISIEST_OF_SEVERAL
        self._steps = LatentSteps(structure)
        self._particles = particles_of(self._steps)
        self._sums = sums_of(self._steps)

    @cached_property
    def _start(self) -> Values:
        """Values at which to look ahead."""
        return self.parameters.constrain(self.parameters.start())[0]

    @cached_property
    def _sampler(self) -> ImportanceSampler:
        return ImportanceSampler(self.structure)

    def by_name(self) -> Mapping[str, Callable[[], Likelihood]]:
        """Return those that can serve, the default first."""
        choices: dict[str, Callable[[], Likelihood]] = {
            AUTO: self.automatic,
            "laplace": self.laplace,
            "importance": self.importance,
            "filter": self.filter,
        }
        if has_one_effect(self._steps):
            choices["quadrature"] = self.quadrature
        if self._sums:
            choices[GAUSSIAN_SUM] = self.gaussian_sum
        if self._particles is not None:
            choices[PARTICLES] = self.particles
        return choices

    # The rungs.

    def automatic(self) -> Likelihood:
        """Return Laplace's approximation, with a check that may lead on from it."""
        advice = closed_season(self.structure) or FLAT_ADVICE
        return self.laplace()._replace(check=self._check_laplace, advice=advice)

    def laplace(self) -> Likelihood:
        """Return Laplace's approximation. Each search for the mode starts from the last."""
        structure = self.structure
        last: Quadratic | None = None

        def evaluate(values: Values) -> float:
            nonlocal last
            try:
                gaussian, value = Conditional(structure, values).mode(last)
            except NumericalError:
                return np.nan
            last = gaussian.sites
            return value

        return Likelihood(
            evaluate,
            advice=closed_season(structure) or _LAPLACE_ADVICE + FLAT_ADVICE,
            cost=8 * structure.solve_cost,
            exact=False,
            method="laplace",
        )

    def quadrature(self, nodes: int = 201) -> Likelihood:
        """Return the integral over each unit's one effect, whose check may take more nodes."""

        def check(values: Values | None) -> Verdict:
            needed = 0 if values is None else needed_nodes(self._steps, values)
            if needed == np.inf:  # an effect far out in its prior's tail
                return Verdict(self.importance(error=0.05))
            return Verdict(self.quadrature(int(2 * needed)) if needed > nodes else None)

        return Likelihood(
            partial(log_likelihood_on_grid, self._steps, nodes=nodes),
            rough=self.laplace(),
            cost=500 + 0.05 * nodes * self.structure.n,
            check=check,
            method="quadrature",
        )

    def importance(self, batches: int = 1, error: float | None = None) -> Likelihood:
        """Return importance sampling, which is smooth in the parameters.

        `automatic` gives the standard ``error`` that it found. The search then stops at that
        precision, and the filter may follow.
        """
        goes_on = error is not None
        # The same normals serve all values, so most of the error is shared between them.
        noise = 0.0 if error is None else max(0.3 * error, _ROUGHNESS)
        sampler = self._sampler

        def check(values: Values | None) -> Verdict:
            if values is None:
                return Verdict(self._finest_filter() if goes_on else None)
            value, error = sampler.estimate(values, batches)
            if error > self._noisiest:
                value, error = sampler.estimate(values, 4 * _MOST_BATCHES)
            if error <= self._noisiest:
                return Verdict(error=error, value=value)
            if goes_on:
                return Verdict(self._finest_filter())
            problem = (
                f"The log-likelihood has a Monte Carlo error of at least {error:.2g}: a few draws "
                "carry nearly all the weight. Leave `method` out, and one that passes its check is "
                "chosen."
            )
            return Verdict(error=error, problem=problem, value=value)

        return Likelihood(
            lambda values: sampler.estimate(values, batches)[0],
            rough=self.laplace(),
            cost=batches * sampler.cost + 30 * self.structure.solve_cost,
            exact=False,
            noise=noise,
            check=check,
            method="importance",
        )

    def gaussian_sum(self) -> Likelihood:
        """Return the coarsest Gaussian sum, whose check refines it."""
        return self.filter(self._sums[0])

    def _finest_filter(self) -> Likelihood:
        """Return the filter that `automatic` goes on to."""
        return self.filter(self._sums[0] if self._sums else None, goes_on=True)

    def filter(self, resolution: Resolution | None = None, *, goes_on: bool = False) -> Likelihood:
        """Return a filter's likelihood: by default, that of the one which keeps a single Gaussian.

        If it ``goes_on``, particles may follow.
        """
        structure = self.structure
        filter_ = searched_filter(self._steps, resolution)

        def many(draws: Draws) -> Array:
            totals = filter_.totals(draws).sum(axis=1)
            return np.asarray(totals + each_draw(partial(flat_gain, structure), draws))

        def check(values: Values | None) -> Verdict:
            has_next = goes_on and self._particles is not None
            if values is None:
                return Verdict(self.particles() if has_next else None)
            draw = as_draw(values)
            choice = choose(self._steps, draw, self.rows)
            if choice.correction is not None and has_next:
                return Verdict(self.particles(values))
            if self._rank(choice.resolution) > self._rank(resolution) >= 0:
                return Verdict(self.filter(choice.resolution, goes_on=goes_on))
            error = filter_.totals(draw).sum() - choice.terms.sum()
            if abs(error) <= self.allowed:
                return Verdict(problem=choice.problem if choice.correction is None else None)
            name = "The filter" if resolution is None else "The Gaussian sum"
            return Verdict(problem=laplace_words(error, self.count, name))

        likelihood = Likelihood(
            lambda values: float(many(as_draw(values))[0]),
            rough=self.laplace(),
            many=many,
            cost=1e6 * draw_seconds(filter_, as_draw(self._start)) + self.laplace().cost,
            exact=False,
            noise=_ROUGHNESS,
            check=check,
            method="filter" if resolution is None else GAUSSIAN_SUM,
        )
        return self._widening(
            likelihood, lambda wider, _: wider.filter(resolution, goes_on=goes_on)
        )

    def _rank(self, resolution: Resolution | None) -> int:
        """Place a resolution among the Gaussian sums, or return -1 if it is not one."""
        return self._sums.index(resolution) if resolution in self._sums else -1

    def particles(self, near: Values | None = None) -> Likelihood:
        """Return the particle filter's likelihood."""
        assert self._particles is not None
        gain = partial(flat_gain, self.structure)
        likelihood = particle_likelihood(self._particles, self.rows, gain, self.laplace(), near)
        return self._widening(likelihood, Likelihoods.particles)

    # The width of the filters' start.

    def covering(self, values: Values) -> "Likelihoods":
        """Return these likelihoods, with the start widened if these values need that."""
        factor = needed_stretch(self.structure, values)
        if factor == 1:
            return self
        return Likelihoods(self.structure.stretched(factor), self.parameters, factor * self.stretch)

    def _widening(
        self, likelihood: Likelihood, remake: Callable[["Likelihoods", Values], Likelihood]
    ) -> Likelihood:
        """Make a likelihood's check first see that its start is wide enough."""

        def check(values: Values | None) -> Verdict:
            assert likelihood.check is not None
            if values is None or (widened := self.covering(values)) is self:
                return likelihood.check(values)
            if self.stretch > _MOST_STRETCH:
                return Verdict(problem=OPEN_START)
            return Verdict(remake(widened, values))

        return likelihood._replace(check=check)

    # The check of Laplace's approximation.

    def laplace_error(self, values: Values) -> float:
        """Return Laplace's log-likelihood less a more exact one; NaN if the states have no mode."""
        laplace = self.laplace().evaluate(values)
        return self._measured(values, laplace)[0] if np.isfinite(laplace) else np.nan

    def _check_laplace(self, values: Values | None) -> Verdict:
        laplace = np.nan if values is None else self.laplace().evaluate(values)
        if values is not None and np.isfinite(laplace):
            error, allowed, finer = self._measured(values, laplace)
            return Verdict(None if abs(error) <= LAPLACE_SLACK * allowed else finer())
        if has_one_effect(self._steps):
            return Verdict(self.quadrature())
        if not is_start_bounded(self.structure, self._start):
            return Verdict()
        return Verdict((self if values is None else self.covering(values))._finest_filter())

    def _measured(
        self, values: Values, laplace: float
    ) -> tuple[float, float, Callable[[], Likelihood]]:
        """Return Laplace's error, the error that is allowed, and the likelihood to go on to."""
        structure = self.structure
        nodes = needed_nodes(self._steps, values) if has_one_effect(self._steps) else np.inf
        if nodes < np.inf:
            finer = partial(self.quadrature, int(2 * nodes))
            # Quadrature is cheap, and Laplace's error biases the spread with any number of units.
            return laplace - finer().evaluate(values), 1.0, finer
        if structure.series is None:
            value, error, batches = self._sampled_precisely(values)
            if error <= self._noisiest:
                finer = partial(self.importance, batches, error)
                return laplace - value, self.allowed, finer
        covering = self.covering(values)
        return covering._error_by_filters(values, laplace), self.allowed, covering._finest_filter

    def _sampled_precisely(self, values: Values) -> tuple[float, float, int]:
        """Take more batches, if a few would be enough. Returns the estimate, its error and them."""
        value, error = self._sampler.estimate(values)
        needed = (error / self._noisiest) ** 2
        if not 1 < needed < _MOST_BATCHES:
            return value, error, 1
        batches = min(int(2 * needed) + 1, _MOST_BATCHES)
        return *self._sampler.estimate(values, batches), batches

    def _error_by_filters(self, values: Values, laplace: float) -> float:
        """Return Laplace's error by the cheapest filter that can tell it."""
        structure = self.structure
        draw = as_draw(values)
        laplace -= flat_gain(structure, values)
        gap = float(laplace - searched_filter(self._steps).totals(draw).sum())
        if abs(gap) <= _SAME * self.allowed:
            return gap
        if self._particles is not None:
            measured = measure(self._particles, values, self.rows, self._particles.first, 0)
            error = float(laplace - measured.terms.sum())
            # Particles can share Laplace's choice among several modes, which a filter does not.
            is_clear = abs(error) > self.allowed or abs(gap) < self.allowed
            if is_clear and measured.noise < 0.2 * max(self.allowed, abs(error)):
                return error
        return float(laplace - choose(self._steps, draw, self.rows).terms.sum())
