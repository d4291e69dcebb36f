"""The likelihood of the response and the covariates together, with the missing values integrated.

    log p(y, observed x) = log p(observed x) + log p(y | u = centre) + the expansion's evidence

The middle term is any likelihood of the response's engine. An estimate maximises all three, and
reports the last two, which other models of the same response can be compared with.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import as_draw, count_draws, take
from bayes_gest.engines.imputing.covariates import MissingValues
from bayes_gest.engines.imputing.expansion import Expansion
from bayes_gest.engines.imputing.integral import Integral
from bayes_gest.engines.imputing.particles import correct
from bayes_gest.engines.imputing.probes import Anchor
from bayes_gest.errors import NumericalError
from bayes_gest.filtering.accuracy import FIT_SLACK
from bayes_gest.inference.records import Likelihood, Verdict

_MOST_ROUNDS = 3
_MOVED = 0.3
"""The search goes on if a new anchor changes the maximum by so many tolerances."""
_ROUGHNESS = 1e-3
_FARTHEST = 8.0
"""How many of its standard deviations a value may move from the anchor."""
_REFUSAL = (
    "`mle` takes the missing values to be nearly normal given the response, and here they are too "
    "far from that for its estimates to hold. A strong effect through a curve, such as a square or "
    "a hinge, does that. Use `fit()`, which samples them."
)


@dataclass(eq=False)
class Integrated:
    """One of those likelihoods. It keeps one anchor, so that it is smooth in the parameters.

    With no ``anchor`` it takes that of the first values that it meets. Unless it ``is_joint`` it
    leaves out the covariates' own density. One that ``is_rough`` is searched only near the maximum
    of the likelihood at the missing values' expectations.
    """

    integral: Integral
    given: Likelihood
    method: str
    is_joint: bool
    is_rough: bool
    anchor: Anchor | None = None
    rounds: int = 0

    def likelihood(self) -> Likelihood:
        """Return it as an optimiser takes it."""
        given = self.given
        quick = given.rough or given
        extra_cost = 500 + 0.3 * self.integral.n
        rough = Likelihood(
            partial(self._at_expectations, quick), cost=quick.cost + extra_cost, exact=quick.exact
        )
        checked = Likelihood(
            partial(self._at_expectations, given),
            rough=rough if given.rough else None,
            advice=given.advice,
            cost=given.cost + extra_cost,
            exact=given.exact,
            noise=given.noise,
            check=self._check,
            method=self.method,
        )
        if not self.integral.covariates.size:
            return checked
        return checked._replace(
            evaluate=lambda values: float(self._totals(as_draw(values))[0]),
            rough=rough,
            many=self._totals,
            cost=given.cost + 1e6 * self.integral.seconds(self.anchor),
            exact=False,
            tolerance=1e-8,
            noise=max(given.noise, _ROUGHNESS * self.is_rough),
        )

    def _completed(self, values: Values, u: Array) -> Values:
        return {**values, **self.integral.covariates.imputed(u)}

    def _at_expectations(self, given: Likelihood, values: Values) -> float:
        try:
            u, log_evidence = self.integral.covariates.expected(values)
        except np.linalg.LinAlgError:
            return np.nan
        return given.evaluate(self._completed(values, u)) + log_evidence * self.is_joint

    def _totals(self, draws: Draws) -> Array:
        totals = np.full(count_draws(draws), np.nan)
        if self.anchor is None:
            with suppress(NumericalError):
                self.anchor = self.integral.settled(take(draws, 0))[0]
        if self.anchor is None:
            return totals
        for index, expansion in enumerate(self.integral.expand(draws, self.anchor)):
            values = take(draws, index)
            with suppress(NumericalError, np.linalg.LinAlgError):
                prior = self.integral.covariates.prior(values)
                posterior = expansion.posterior(prior)
                if self._holds(expansion, posterior):
                    given = self.given.evaluate(self._completed(values, expansion.centre))
                    covariate_evidence = prior.log_evidence * self.is_joint
                    totals[index] = given + posterior.log_evidence + covariate_evidence
        return totals

    def _holds(self, expansion: Expansion, posterior: MissingValues) -> bool:
        """Tell whether u stays near the anchor. Far from it a quadratic may rise without limit."""
        if self.integral.is_exact:
            return True
        assert self.anchor is not None
        is_near = (np.abs(posterior.mean - self.anchor.centre) < _FARTHEST * self.anchor.sds).all()
        return bool(is_near and expansion.convexity < _FARTHEST * len(posterior.mean))

    def _check(self, values: Values | None) -> Verdict:
        """Check the response's own likelihood and then the anchor. Give the response's value."""
        integral = self.integral
        anchor = self.anchor
        centre = integral.covariates.typical
        gain = 0.0
        if values is not None and integral.covariates.size:
            anchor, posterior = integral.settled(values, anchor)
            centre = anchor.centre
            gain = posterior.log_evidence
        completed = None if values is None else self._completed(values, centre)
        verdict = Verdict() if self.given.check is None else self.given.check(completed)
        if verdict.finer is not None:
            method = verdict.finer.method or self.method
            finer = replace(self, given=verdict.finer, method=method, anchor=anchor)
            return Verdict(finer.likelihood())
        if values is None or completed is None:
            return verdict
        at_centre = self.given.evaluate(completed)
        value = gain + (at_centre if verdict.value is None else verdict.value)
        if anchor is None:
            return verdict._replace(value=value)
        if self.anchor is not None and self.rounds < _MOST_ROUNDS:
            earlier = replace(self, is_joint=False)._totals(as_draw(values))[0]
            if not abs(at_centre + gain - earlier) < _MOVED * integral.allowed:
                return Verdict(replace(self, anchor=anchor, rounds=self.rounds + 1).likelihood())
        correction = correct(integral, values, anchor)
        error = 0.0 if correction.terms is None else float(correction.terms.sum())
        problem = verdict.problem or correction.problem
        is_near = abs(error) <= FIT_SLACK * integral.allowed
        return verdict._replace(
            value=value + error, problem=problem, refusal=None if is_near else _REFUSAL
        )
