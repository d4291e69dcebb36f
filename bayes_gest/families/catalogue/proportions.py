"""Families of proportions."""

from bayes_gest.families import algebra as xp
from bayes_gest.families.definition import Distribution, define
from bayes_gest.families.distributions.constructions import LocationScale
from bayes_gest.families.distributions.modified import OneAdjusted, ZeroAdjusted
from bayes_gest.families.distributions.proportions import Beta, Simplex, Squashed
from bayes_gest.families.distributions.skewed import LogitBeta
from bayes_gest.families.distributions.symmetric import Normal
from bayes_gest.families.roles import Role, magnitude, probability, scale, shape
from bayes_gest.families.support import (
    PROPORTIONS,
    PROPORTIONS_AND_ENDS,
    PROPORTIONS_AND_ONE,
    PROPORTIONS_AND_ZERO,
)
from bayes_gest.families.values import ONE, Logged, Value, from_logit


def _interior(role: Role) -> Role:
    return role.on(lambda sample: sample.without(0.0, 1.0))


def _odds(end: float) -> Role:
    return magnitude(
        f"odds of {end:g} against a value between", lambda s: s.share(end) / s.share_between
    )


def _by_precision(mu: Value, precision: Value) -> Beta:
    return Beta(mu * precision, mu.complement * precision)


def _beta(mu: Value, sigma: Value) -> Beta:
    """Return the beta distribution with mean mu and variance sigma^2 mu (1 - mu)."""
    return _by_precision(mu, Logged(sigma.complement.log + xp.log1p(sigma.value) - 2 * sigma.log))


def _with_zero(mu: Value, sigma: Value, odds: Value) -> Distribution:
    return ZeroAdjusted(_beta(mu, sigma), from_logit(odds.log), 0.5)


def _generalised_beta(mu: Value, sigma: Value, nu: Value, tau: Value) -> Distribution:
    beta = _beta(mu, sigma)
    return Squashed(LocationScale(LogitBeta(beta.a, beta.b), nu.log, ONE), tau)


MEAN = probability("mean", lambda s: s.proportion)
RELATIVE_SD = probability("sd / sqrt(mu (1 - mu))", lambda s: s.relative_sd)
INTERIOR_MEAN = _interior(probability("BE's mu", MEAN.start))
INTERIOR_SD = _interior(probability("BE's sigma", RELATIVE_SD.start))
INTERIOR = INTERIOR_MEAN, INTERIOR_SD
PRECISION = _interior(magnitude("precision a + b", lambda s: s.precision))

FAMILIES = (
    define("beta", "BE", PROPORTIONS, _beta, MEAN, RELATIVE_SD),
    define("beta_original", "BEo", PROPORTIONS, Beta,
           magnitude("shape a", lambda s: s.proportion * s.precision),
           magnitude("shape b", lambda s: (1 - s.proportion) * s.precision)),
    define("generalized_beta_1", "GB1", PROPORTIONS, _generalised_beta, *INTERIOR,
           shape("odds factor", 1.0), shape("power", 1.0)),
    define("logit_normal", "LOGITNO", PROPORTIONS,
           lambda mu, sigma: Squashed(LocationScale(Normal(), (mu / mu.complement).log, sigma)),
           probability("median", lambda s: s.median or 0.5),
           scale("sd of logit y", lambda s: s.logit_sd)),
    define("simplex", "SIMPLEX", PROPORTIONS, Simplex, MEAN,
           scale("dispersion", lambda s: s.logit_sd / (s.proportion * (1 - s.proportion)) ** 0.5)),
    define("beta_inflated", "BEINF", PROPORTIONS_AND_ENDS,
           lambda mu, sigma, nu, tau: OneAdjusted(
               _with_zero(mu, sigma, nu), from_logit(tau.log - xp.softplus(nu.log))),
           *INTERIOR, _odds(0.0), _odds(1.0)),
    define("beta_inflated_0", "BEINF0", PROPORTIONS_AND_ZERO, _with_zero, *INTERIOR, _odds(0.0)),
    define("beta_inflated_1", "BEINF1", PROPORTIONS_AND_ONE,
           lambda mu, sigma, nu: OneAdjusted(_beta(mu, sigma), from_logit(nu.log)), *INTERIOR,
           _odds(1.0)),
    define("zero_inflated_beta", "BEZI", PROPORTIONS_AND_ZERO,
           lambda mu, sigma, nu: ZeroAdjusted(_by_precision(mu, sigma), nu, 0.5), INTERIOR_MEAN,
           PRECISION, probability("probability of 0", lambda s: s.share(0.0))),
    define("one_inflated_beta", "BEOI", PROPORTIONS_AND_ONE,
           lambda mu, sigma, nu: OneAdjusted(_by_precision(mu, sigma), nu), INTERIOR_MEAN,
           PRECISION, probability("probability of 1", lambda s: s.share(1.0))),
)  # fmt: skip
