"""The exact GARCH model's likelihood for `mle`: a search on cheap sums, and then on finer ones."""

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.draws import as_draw
from bayes_gest.engines.garch.filters import GaussianSum, Swarm
from bayes_gest.engines.garch.resolution import (
    LADDER,
    PASSES,
    Choice,
    FilterAt,
    choose,
    particles_of,
)
from bayes_gest.inference.records import Likelihood, Verdict
from bayes_gest.kernels.garch.news import GARCH
from bayes_gest.parameters import Parameters
from bayes_gest.statespace.accuracy import FIT_SLACK, tolerance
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

    def __init__(self, filter_at: FilterAt, parameters: Parameters) -> None:
        self.filter_at = filter_at
        self.size = parameters.size
        self.example = filter_at(parameters.constrain(parameters.start())[0])
        self.rows: Array = ~np.isnan(self.example.y).all(axis=1)
        self.allowed = tolerance(int(self.rows.sum()))
        self._last: tuple[Values, Choice] | None = None

    def of_sum(self, resolution: GaussianSum = LADDER[0]) -> Likelihood:
        """Return the likelihood by one Gaussian sum."""
        return Likelihood(
            lambda values: self.filter_at(values).total(resolution),
            cost=1e6 * self.example.seconds(resolution),
            exact=False,
            # The size of an error, which EGARCH and APARCH feel, has a kink at 0.
            tolerance=1e-6 if self.example.variances.kind == GARCH else 3e-3,
            noise=_ROUGHNESS if resolution.cells > 1 else 0.0,
            check=lambda values: self._check(resolution, values),
        )

    def _choice(self, values: Values) -> Choice:
        if self._last is None or self._last[0] is not values:
            self._last = values, choose(self.filter_at, as_draw(values))
        return self._last[1]

    def _round(self, resolution: GaussianSum) -> float:
        return (2 * self.size + 1) * self.example.seconds(resolution)

    def _check(self, resolution: GaussianSum, values: Values | None) -> Verdict:
        is_first = resolution == LADDER[0]
        if values is None:
            return Verdict(self.of_sum(LADDER[2]) if is_first else None)
        choice = self._choice(values)
        passed = Verdict(value=choice.total, problem=choice.problem)
        error = choice.errors.get(resolution, 0.0)
        slack = PASSES if is_first else 1.5 * _SEARCH_SLACK
        if error <= slack * self.allowed or not np.isfinite(choice.total):
            return passed

        finer = [k for k in choice.errors if k > resolution and self._round(k) <= _LONGEST_ROUND]
        # Particles may have found an error that every sum shares, and that more cells cannot mend.
        enough = _SEARCH_SLACK * self.allowed + min(choice.errors.values())
        if finer and (is_first or error > enough):
            good = [k for k in finer if choice.errors[k] <= enough and k.cells >= 5]
            target = min(good, default=max(finer))
            quick = [k for k in finer if k <= target and self._round(k) <= _QUICK_ROUND]
            return Verdict(self.of_sum(max(quick, default=min(finer))))
        if error <= FIT_SLACK * self.allowed:
            return passed
        if isinstance(choice.distributions, Swarm):
            particles = particles_of(self.filter_at, self.example)
            rough = self.of_sum(resolution)
            return Verdict(particle_likelihood(particles, self.rows, lambda _: 0.0, rough))
        problem = (
            f"The finest filter that could be maximised in the time allowed is about {error:.0f} "
            "nats out, so the maximum may lie elsewhere. `fit()` does not depend on it."
        )
        return Verdict(value=choice.total, problem=choice.problem or problem)
