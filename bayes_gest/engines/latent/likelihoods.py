"""A GEST's likelihoods, and the checks that lead from each to the next.

Laplace's approximation is checked against a Gaussian sum, and that against finer sums and then
particles. The filters start from a proper prior, and Laplace's approximation from a flat one.
`flat_gain` is the difference that this makes to the log-likelihood.
"""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Self

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import as_draw, each_draw
from bayes_gest.engines.gest import resolution
from bayes_gest.engines.gest.particles import particles_of
from bayes_gest.engines.gest.predictive import PredictiveFilter, Resolution
from bayes_gest.engines.latent.importance import ImportanceSampler
from bayes_gest.engines.latent.laplace import Conditional, Gaussian
from bayes_gest.engines.latent.series import Structure, widening
from bayes_gest.errors import NumericalError
from bayes_gest.filtering.accuracy import LAPLACE_SLACK, laplace_words, tolerance
from bayes_gest.filtering.correction import PARTICLES, measure, particle_likelihood
from bayes_gest.inference.records import AUTO, Likelihood, Verdict
from bayes_gest.parameters import Parameters
from bayes_gest.structure.wide_start import WideStartLikelihoods
from bayes_gest.terms.cycles import Seasonal

GAUSSIAN_SUM = "gaussian_sum"

_LAPLACE_ADVICE = (
    "Laplace's method needs a smooth density, which the laplace family is not, nor a power "
    "exponential below a power of 2: for those, leave `method` out. "
)
_FLAT_ADVICE = (
    "A flat start needs data that bound it, which they do not when all counts are 0, or for a walk "
    "in a tail parameter. `fit()` has a proper start."
)
_SAME = 0.05
"""Laplace and one Gaussian agree within so many tolerances only where both are nearly exact."""
_ROUGHNESS = 0.005
"""By about so many nats a Gaussian sum jumps, as windows and nodes come and go."""


class Likelihoods(WideStartLikelihoods):
    """The likelihoods of one structure. ``parameters`` give values at which to look ahead."""

    def __init__(self, structure: Structure, parameters: Parameters) -> None:
        self.structure = structure
        self.rows = ~np.isnan(structure.response.y)
        self.start = parameters.constrain(parameters.start())[0]

    def by_name(self) -> Mapping[str, Callable[[], Likelihood]]:
        """Return them as `Engine.likelihoods` does."""
        return {
            AUTO: self.automatic,
            "laplace": self.laplace,
            "importance": self.importance,
            GAUSSIAN_SUM: self.gaussian_sum,
            PARTICLES: self.particles,
        }

    def _start_squares(self, values: Values) -> Array:
        structure = self.structure
        mu = self.structure.parts["mu"]
        if not len(mu.diffuse) or widening(structure.response, "mu") > 1:
            return np.zeros(0)
        conditional = Conditional(structure, values)
        try:
            gaussian = conditional.approximation()
        except NumericalError:
            return np.zeros(0)
        states = np.arange(structure.size)[structure.places["mu"]][mu.diffuse]
        view = np.linalg.solve(mu.wide[mu.diffuse], np.eye(structure.size)[states])
        variances = np.diag(conditional.covariances(gaussian, view[None])[0])
        return np.asarray((view @ gaussian.states[0]) ** 2 + variances)

    def _stretched(self, factor: float) -> Self:
        widened = copy.copy(self)
        mu = copy.copy(self.structure.parts["mu"])
        mu.wide = factor * mu.wide
        widened.structure = Structure(self.structure.response, {**self.structure.parts, "mu": mu})
        return widened

    def automatic(self) -> Likelihood:
        """Return Laplace's approximation, with a check that may lead on from it."""
        advice = _closed_season(self.structure) or _FLAT_ADVICE
        return self.laplace()._replace(check=self._check_laplace, advice=advice)

    def laplace(self) -> Likelihood:
        """Return Laplace's approximation. Each search for the mode starts from the last."""
        structure = self.structure
        last: Gaussian | None = None

        def evaluate(values: Values) -> float:
            nonlocal last
            try:
                last, value = Conditional(structure, values).mode(last)
            except NumericalError:
                return np.nan
            return value

        return Likelihood(
            evaluate,
            advice=_closed_season(structure) or _LAPLACE_ADVICE + _FLAT_ADVICE,
            cost=2000 + structure.n * (5 + 0.05 * structure.size**2),
            exact=False,
            method="laplace",
        )

    def importance(self) -> Likelihood:
        """Return the importance-sampling estimate."""
        sampler = ImportanceSampler(self.structure)
        return Likelihood(
            lambda values: sampler.estimate(values)[0],
            rough=self.laplace(),
            error=lambda values: sampler.estimate(values)[1],
        )

    def gaussian_sum(
        self, chosen: Resolution | None = None, *, goes_on: bool = False
    ) -> Likelihood:
        """Return a sum whose check refines it. If it ``goes_on``, particles may follow."""
        structure = self.structure
        if chosen is None:
            chosen = resolution.ladder(structure.names)[0]

        def many(draws: Draws) -> Array:
            totals = PredictiveFilter(structure, draws, chosen).log_density().sum(axis=1)
            return np.asarray(totals + each_draw(partial(flat_gain, structure), draws))

        def check(values: Values | None) -> Verdict:
            if values is None:
                return Verdict(self.particles() if goes_on else None)
            choice = resolution.choose(structure, as_draw(values), self.rows)
            if choice.correction is not None and goes_on:
                return Verdict(self.particles(values))
            ladder = [Resolution(), *resolution.ladder(structure.names)]
            if ladder.index(choice.resolution) > ladder.index(chosen):
                return Verdict(self.gaussian_sum(choice.resolution, goes_on=goes_on))
            if choice.correction is None:
                return Verdict(problem=choice.problem)
            error = -choice.correction.sum()
            if abs(error) <= tolerance(self.rows.sum()):
                return Verdict()
            return Verdict(problem=laplace_words(error, self.rows.sum(), "The Gaussian sum"))

        seconds = resolution.run(structure, as_draw(self.start), self.rows, chosen).seconds
        likelihood = Likelihood(
            lambda values: float(many(as_draw(values))[0]),
            rough=self.laplace(),
            many=many,
            cost=1e6 * seconds + self.laplace().cost,
            exact=False,
            noise=_ROUGHNESS,
            check=check,
            method=GAUSSIAN_SUM,
        )
        return self._widening(
            likelihood, lambda wider, _: wider.gaussian_sum(chosen, goes_on=goes_on)
        )

    def particles(self, near: Values | None = None) -> Likelihood:
        """Return the particle filter's likelihood."""
        gain = partial(flat_gain, self.structure)
        filter_ = particles_of(self.structure)
        likelihood = particle_likelihood(filter_, self.rows, gain, self.laplace(), near)
        return self._widening(likelihood, Likelihoods.particles)

    def laplace_error(self, values: Values) -> float:
        """Return Laplace's log-likelihood less a filter's; NaN if the states have no mode."""
        laplace_value = self.laplace().evaluate(values)
        if not np.isfinite(laplace_value):
            return np.nan
        structure = self.covering(values).structure
        draw = as_draw(values)
        laplace_value -= flat_gain(structure, values)
        allowed = tolerance(self.rows.sum())
        gap = laplace_value - resolution.run(structure, draw, self.rows, Resolution()).terms.sum()
        if abs(gap) <= _SAME * allowed:
            return float(gap)
        filter_ = particles_of(structure)
        measured = measure(filter_, values, self.rows, filter_.first, 0)
        error = laplace_value - measured.terms.sum()
        # Particles can share Laplace's choice among several modes, which a filter does not.
        is_clear = abs(error) > allowed or abs(gap) < allowed
        if is_clear and measured.noise < 0.2 * max(allowed, abs(error)):
            return float(error)
        return float(laplace_value - resolution.choose(structure, draw, self.rows).terms.sum())

    def _check_laplace(self, values: Values | None) -> Verdict:
        error = np.nan if values is None else self.laplace_error(values)
        if abs(error) <= LAPLACE_SLACK * tolerance(self.rows.sum()):
            return Verdict()
        if np.isnan(error) and not _is_start_bounded(self.structure, self.start):
            return Verdict()
        covering = self if values is None else self.covering(values)
        return Verdict(covering.gaussian_sum(goes_on=True))


def flat_gain(structure: Structure, values: Values) -> float:
    """Return what the log-likelihood gains when a flat start replaces the filters' wide one.

    It is that of Gaussian sites that imitate the data. Their errors all but cancel, since either
    start is much wider than what the data allow.
    """
    parts = structure.dynamic
    if not any(len(part.diffuse) for part in parts.values()):
        return 0.0
    conditional = Conditional(structure, values, proper=True)
    try:
        sites = conditional.approximation(steps=6)
    except NumericalError:
        return np.nan
    precisions = list[float]()
    volume = 0.0
    for name, part in parts.items():
        wider = widening(structure.response, name)
        precisions += [1.0] * part.start_shocks + [wider**-2] * len(part.diffuse)
        volume += part.start_volume(wider)
    flat = structure.joint(values, proper=False).start_precision
    wide = np.array(precisions)
    return conditional.evidence(sites, flat) - conditional.evidence(sites, wide) + volume


def _is_start_bounded(structure: Structure, values: Values) -> bool:
    """Tell whether the states settle under a flat start, or else drift without end."""
    conditional = Conditional(structure, values)
    try:
        first = conditional.approximation(steps=40)
        second = conditional.approximation(first, steps=10)
    except NumericalError:
        return False
    changes = np.abs(second.predictors - first.predictors) / conditional.sds(second)
    return bool(changes.max() < 1.0)


def _closed_season(structure: Structure) -> str | None:
    """Name a season with a time whose counts are all 0, or all successes."""
    response = structure.response
    mu = structure.parts["mu"]
    seasons = [term for term in mu.terms if isinstance(term, Seasonal) and term.is_dummy]
    edges = {"0": 0.0} | ({} if response.trials is None else {"all of its trials": response.trials})
    if not response.family.discrete:
        return None
    for season in seasons:
        table = mu.predictor.table
        rows = response.rows
        phase = season.part(table)[rows]
        for words, edge in edges.items():
            closed = ~np.isin(phase, phase[(response.y != edge)[rows]])
            if closed.any() and not closed.all():
                return (
                    f"The response is {words} at {table.axis.label(rows[closed.argmax()])} and at "
                    f"that time of every season of `{season.context.text}`, so the effect of that "
                    "time has no finite maximum. Use `fit()`, or drop those rows."
                )
    return None
