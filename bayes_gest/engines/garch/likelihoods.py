"""The exact GARCH model's likelihood for `mle`: a search on cheap sums, and then on finer ones."""

import numpy as np

from bayes_gest.arrays import Values
from bayes_gest.draws import as_draw
from bayes_gest.engines.garch.filters import GaussianSum, Swarm
from bayes_gest.engines.garch.resolution import LADDER, PASSES, Survey, Surveys, particles_of
from bayes_gest.inference.records import Likelihood, Verdict
from bayes_gest.kernels.garch.news import GARCH
from bayes_gest.parameters import Parameters
from bayes_gest.statespace.accuracy import FIT_SLACK
from bayes_gest.statespace.correction import particle_likelihood

QUADRATURE = "quadrature"

_SEARCH_SLACK = 2.0
"""A sum within so many tolerances places the maximum, since its error changes slowly."""
_ROUGHNESS = 0.002
"""By about so many nats a sum of several cells jumps, as faint branches come and go."""
# Seconds of counted work for a round of Newton's method: one that is quick, and the most allowed.
_QUICK_ROUND = 4.0
_LONGEST_ROUND = 15.0


class Likelihoods:
    """The likelihoods of one model, each with a check that leads to the next."""

    def __init__(self, surveys: Surveys, parameters: Parameters) -> None:
        self.surveys = surveys
        self.size = parameters.size
        self.example = surveys.filter_at(parameters.constrain(parameters.start())[0])

    def of_sum(self, resolution: GaussianSum = LADDER[0]) -> Likelihood:
        """Return the likelihood by one Gaussian sum."""
        return Likelihood(
            lambda values: self.surveys.filter_at(values).total(resolution),
            cost=1e6 * self.example.seconds(resolution),
            exact=False,
            # The size of an error, which EGARCH and APARCH feel, has a kink at 0.
            tolerance=1e-6 if self.example.variances.kind == GARCH else 3e-3,
            noise=_ROUGHNESS if resolution.cells > 1 else 0.0,
            check=lambda values: self._check(resolution, values),
        )

    def of_particles(self) -> Likelihood:
        """Return the particle filter's likelihood."""
        particles = particles_of(self.surveys.filter_at, self.example)
        rows = ~np.isnan(self.example.y).all(axis=1)
        return particle_likelihood(particles, rows, lambda _: 0.0, self.of_sum())

    def _round(self, resolution: GaussianSum) -> float:
        return (2 * self.size + 1) * self.example.seconds(resolution)

    def _is_affordable(self, resolution: GaussianSum) -> bool:
        """One series can always have five cells, however long it is."""
        is_small = resolution.cells ** self.example.y.shape[1] <= 5
        return bool(is_small or self._round(resolution) <= _LONGEST_ROUND)

    def _next_sum(self, resolution: GaussianSum, survey: Survey) -> GaussianSum | None:
        """Return the sum that a search should go on to, if this one will not do."""
        errors = survey.errors
        # A search that has gone on stays until it is clearly out, and so does not go on by chance.
        slack = PASSES if resolution == LADDER[0] else 1.5 * _SEARCH_SLACK
        finer = [k for k in errors if k > resolution and self._is_affordable(k)]
        if not finer or errors.get(resolution, 0.0) <= slack * survey.allowed:
            return None
        good = [k for k in finer if k.cells >= 5 and errors[k] <= _SEARCH_SLACK * survey.allowed]
        target = min(good, default=max(finer))
        quick = [k for k in finer if k <= target and self._round(k) <= _QUICK_ROUND]
        return max(quick, default=min(finer))

    def _check(self, resolution: GaussianSum, values: Values | None) -> Verdict:
        if values is None:
            return Verdict(self.of_sum(LADDER[2]) if resolution == LADDER[0] else None)
        survey = self.surveys.at(as_draw(values))
        if finer := self._next_sum(resolution, survey):
            return Verdict(self.of_sum(finer))
        error = abs(survey.total - self.of_sum(resolution).evaluate(values))
        problem = survey.choice.problem
        if error > FIT_SLACK * survey.allowed:
            if isinstance(survey.choice.distributions, Swarm):
                return Verdict(self.of_particles())
            problem = problem or (
                "The finest filter that could be maximised in the time allowed is about "
                f"{error:.0f} nats out, so a maximum found with it may be misplaced. The value of "
                "the log-likelihood, and the posterior from `fit()`, do not depend on it."
            )
        return Verdict(value=survey.total, problem=problem)
