"""The exact GARCH model's likelihood for `mle`: a search on cheap sums, and then on finer ones."""

import numpy as np

from bayes_gest.arrays import Values
from bayes_gest.draws import as_draw
from bayes_gest.engines.garch.filters import GaussianSum
from bayes_gest.engines.garch.resolution import LADDER, PASSES, Surveys, particles_of
from bayes_gest.filtering.accuracy import FIT_SLACK
from bayes_gest.filtering.correction import particle_likelihood
from bayes_gest.inference.likelihood import objective_of
from bayes_gest.inference.optimise import EDGE, longest_steps
from bayes_gest.inference.records import Likelihood, Verdict
from bayes_gest.kernels.garch.volatility import GARCH
from bayes_gest.parameters import Parameters

QUADRATURE = "quadrature"

_MOST_LOSS = 0.25
"""In tolerances: how far below the true maximum an estimate may lie."""
_ROUGHNESS = 0.002
"""A sum of several cells jumps by about this many nats, as improbable branches come and go."""
_RIPPLE = 0.005
"""A sum's error ripples by about this share of itself, as the cells move with the parameters."""
# Estimated seconds: for a run that is maximised finely, and at most for a gradient.
_QUICK_RUN = 0.005
_SLOWEST_GRADIENT = 20.0


class GarchLikelihoods:
    """The likelihoods of one model, each with a check that leads to the next."""

    def __init__(self, surveys: Surveys, parameters: Parameters) -> None:
        self.surveys = surveys
        self.parameters = parameters
        self.example = surveys.filter_at(parameters.constrain(parameters.start())[0])

    def of_sum(self, resolution: GaussianSum = LADDER[0], error: float = 0.0) -> Likelihood:
        """Return the likelihood by one Gaussian sum, which is about ``error`` nats out."""
        seconds = self.example.seconds(resolution)
        # EGARCH and APARCH depend on the absolute error, which has a kink at 0.
        is_rough = self.example.variances.kind != GARCH or seconds > _QUICK_RUN
        noise = float(np.clip(_RIPPLE * error, _ROUGHNESS, 0.3))
        return Likelihood(
            lambda values: self.surveys.filter_at(values).total(resolution),
            cost=1e6 * seconds,
            exact=False,
            tolerance=3e-3 if is_rough else 1e-5,
            noise=noise if resolution.cells > 1 else 0.0,
            check=lambda values: self._check(resolution, values),
            terms=lambda values: self.surveys.filter_at(values).run(resolution)[0].log_density,
            refined=self._refined_verdict,
        )

    def of_particles(self) -> Likelihood:
        """Return the particle filter's likelihood."""
        particles = particles_of(self.surveys.filter_at, self.example)
        rows = ~np.isnan(self.example.y).all(axis=1)
        return particle_likelihood(particles, rows, lambda _: 0.0, self.of_sum())

    def _out_of_time(self, likelihood: Likelihood) -> Verdict:
        """Explain a search that found no maximum, if it was too slow to go far."""
        if 2e-6 * self.parameters.size * likelihood.cost < _SLOWEST_GRADIENT / 20:
            return Verdict()
        return Verdict(
            problem="The likelihood was still rising when the time for its search ran out. Fix "
            "some parameters in `priors`, or use `fit()`, which needs no such search."
        )

    def _is_affordable(self, resolution: GaussianSum) -> bool:
        """Tell whether a search can use a sum. One series can always have a few cells."""
        if resolution.cells ** self.example.y.shape[1] <= 9:
            return True
        return 2 * self.parameters.size * self.example.seconds(resolution) <= _SLOWEST_GRADIENT

    def _loss(self, coarse: GaussianSum, fine: GaussianSum, values: Values) -> float:
        """Estimate what the finer sum would gain by leaving the maximum of the coarser one.

        That is half the sum of the squared changes in their difference, over a standard error of
        each parameter in turn.
        """
        parameters = self.parameters
        coarse_objective, fine_objective = (
            objective_of(parameters, self.of_sum(resolution)) for resolution in (coarse, fine)
        )
        x = np.nan_to_num(parameters.unconstrain(values), nan=0.0, posinf=EDGE, neginf=-EDGE)
        maximum = coarse_objective.at(x)
        difference = fine_objective.at(x) - maximum
        loss = 0.0
        steps = 0.1 * np.diag(parameters.scale())
        for step, longest in zip(steps, longest_steps(parameters), strict=True):
            curvature = max(
                2 * maximum - coarse_objective.at(x + step) - coarse_objective.at(x - step), 1e-12
            )
            moved = x + step * min(curvature**-0.5, longest / 3 / step.max())
            loss += 0.5 * (fine_objective.at(moved) - coarse_objective.at(moved) - difference) ** 2
        return loss

    def _refined_verdict(self, values: Values) -> Verdict:
        survey = self.surveys.at(as_draw(values))
        return Verdict(value=survey.total, problem=survey.choice.problem)

    def _check(self, resolution: GaussianSum, values: Values | None) -> Verdict:
        """Judge whether a sum has placed the maximum well."""
        is_first = resolution == LADDER[0]
        finer = _next_finer(resolution)
        if values is None:
            if finer.cells <= 9 and self._is_affordable(finer):
                return Verdict(self.of_sum(finer))
            return self._out_of_time(self.of_sum(resolution))
        survey = self.surveys.at(as_draw(values))
        if finer not in survey.densities:
            survey.settle()
        errors = survey.errors
        loss = 0.0
        if finer in errors and errors[resolution] > PASSES * survey.allowed:
            if is_first and self._is_affordable(finer):
                # Three cells are little better than one, and serve only if five are too slow.
                if LADDER[2] in errors and self._is_affordable(LADDER[2]):
                    finer = LADDER[2]
                return Verdict(self.of_sum(finer, errors[finer]))
            # The finer sum shows only a part of the error, and so only a part of its gradient.
            share_shown = np.clip(1 - errors[finer] / errors[resolution], 0.5, 1.0)
            loss = self._loss(resolution, finer, values) / share_shown**2
            if loss > _MOST_LOSS * survey.allowed and self._is_affordable(finer):
                return Verdict(self.of_sum(finer, errors[finer]))

        verdict = self._refined_verdict(values)
        # Particles are too noisy for a cheap gradient, so the size of their correction decides.
        particle_correction = abs(survey.total - survey.finest.sum())
        is_far = particle_correction > FIT_SLACK * survey.allowed
        particles = self.of_particles()
        if is_far and 2e-6 * self.parameters.size * particles.cost <= _SLOWEST_GRADIENT / 2:
            return Verdict(particles)
        if verdict.problem or not (is_far or loss > survey.allowed):
            return verdict
        error = errors[resolution] + particle_correction
        problem = (
            "The finest filter that could be maximised in the time allowed is about "
            f"{error:.0f} nats out, which is enough to move the maximum. The "
            "log-likelihood that is reported has been corrected. `fit()` needs no such filter."
        )
        return verdict._replace(problem=problem)


def _next_finer(resolution: GaussianSum) -> GaussianSum:
    return min((each for each in LADDER if each > resolution), default=resolution)
