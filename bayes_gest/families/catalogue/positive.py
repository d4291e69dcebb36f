"""Families of positive numbers."""

from collections.abc import Callable
from dataclasses import replace

from bayes_gest.families import algebra as xp
from bayes_gest.families.catalogue.zeros import with_zeros
from bayes_gest.families.definition import Definition, Distribution, define
from bayes_gest.families.distributions.bounded import Exponential
from bayes_gest.families.distributions.constructions import LocationScale, LogLocationScale
from bayes_gest.families.distributions.modified import ZeroAdjusted
from bayes_gest.families.distributions.positive import (
    BoxCox,
    BoxCoxNormal,
    Gamma,
    Hyperbolic,
    InverseGaussian,
    LogGamma,
)
from bayes_gest.families.distributions.skewed import Gumbel, LogitBeta
from bayes_gest.families.distributions.symmetric import Normal, PowerExponential, StudentT
from bayes_gest.families.roles import (
    Role,
    degrees,
    fixed,
    location,
    magnitude,
    scale,
    shape,
    signed_shape,
)
from bayes_gest.families.special import LOG_TWO
from bayes_gest.families.support import ABOVE_ONE, ABOVE_ZERO, FROM_ZERO
from bayes_gest.families.values import ONE, Logged, Value

MEAN = replace(magnitude("mean", lambda s: s.size), size=lambda s: s.sd)
MEDIAN = replace(MEAN, meaning="median", start=lambda s: s.geometric_mean)
SCALE = replace(MEAN, meaning="scale")
VARIATION = scale("sd / mean", lambda s: s.variation)
LOG_SD = scale("sd of log y", lambda s: s.log_sd)
RELATIVE_SCALE = replace(LOG_SD, meaning="relative scale")
# The cap keeps y^sigma finite at every observation, whatever the units.
WEIBULL_SHAPE = magnitude("shape", lambda s: min(1 / s.log_sd, 10.0))


def _positive(
    name: str, code: str, distribution: Callable[..., Distribution], *roles: Role
) -> Definition:
    return define(name, code, ABOVE_ZERO, distribution, *roles)


def _weibull(factor: Value, shape: Value) -> Distribution:
    return LogLocationScale(Gumbel(), factor, shape**-1)


def _lomax(factor: Value, index: Value) -> Distribution:
    return LogLocationScale(LogitBeta(ONE, index), factor)


def _generalised_inverse_gaussian(mu: Value, sigma: Value, nu: Value) -> Distribution:
    base = Hyperbolic(sigma**2, nu.value)
    return LogLocationScale(base, Logged(mu.log - base.log_mgf(1.0)))


def _box_cox(
    name: str, code: str, base: Callable[..., Normal | StudentT | PowerExponential], *tails: Role
) -> tuple[Definition, Definition]:
    """Define a Box-Cox family twice, as gamlss does: mu has the identity link, then the log."""

    def distribution(mu: Value, sigma: Value, nu: Value, *tau: Value) -> Distribution:
        return LocationScale(BoxCox(base(*tau), sigma, nu.value), 0.0, mu)

    centre = replace(MEDIAN, meaning="about the median")
    others = RELATIVE_SCALE, signed_shape("Box-Cox power", 0.5), *tails
    return (
        _positive(name, code, distribution, replace(centre, link="identity"), *others),
        _positive(f"{name}_original", f"{code}o", distribution, centre, *others),
    )


GAMMA = _positive("gamma", "GA", Gamma, MEAN, VARIATION)
INVERSE_GAUSSIAN = _positive(
    "inverse_gaussian",
    "IG",
    InverseGaussian,
    MEAN,
    scale("sd / mu^(3/2)", lambda s: max(s.variation, s.log_sd) / s.geometric_mean**0.5),
)
TAIL_INDEX = shape("tail index", 3.0, 1.0)
LOMAX_SCALE = magnitude("scale", lambda s: 3 * s.geometric_mean)

FAMILIES = (
    _positive("exponential", "EXP", lambda mu: _weibull(mu, ONE), MEAN),
    GAMMA,
    _positive("gamma_power_variance", "GAF",
              lambda mu, sigma, nu: Gamma(mu, sigma * mu ** (0.5 * nu.value - 1)), MEAN,
              magnitude("sd / mu^(nu/2)", lambda s: s.variation, 3.0),
              signed_shape("variance power", 2.0)),
    _positive("generalized_gamma", "GG",
              lambda mu, sigma, nu: LogLocationScale(LogGamma(sigma.value * nu.value), mu, sigma),
              SCALE, RELATIVE_SCALE, signed_shape("power", 0.5)),
    _positive("inverse_gamma", "IGAMMA",
              lambda mu, sigma: LogLocationScale(
                  LogGamma(-sigma.value), Logged(mu.log + xp.softplus(2 * sigma.log)), sigma),
              replace(MEDIAN, meaning="mode"), RELATIVE_SCALE),
    INVERSE_GAUSSIAN,
    _positive("generalized_inverse_gaussian", "GIG", _generalised_inverse_gaussian, MEAN,
              RELATIVE_SCALE, signed_shape("order", -0.5, 2.0)),
    _positive("lognormal", "LOGNO",
              lambda mu, sigma: LogLocationScale(Normal(), Logged(mu.value), sigma),
              location("mean of log y", lambda s: s.logs.mean, lambda _: 1.0), LOG_SD),
    _positive("lognormal_median", "LOGNO2", lambda mu, sigma: LogLocationScale(Normal(), mu, sigma),
              MEDIAN, LOG_SD),
    _positive("lognormal_box_cox", "LNO",
              lambda mu, sigma, nu: BoxCoxNormal(mu.value, sigma, nu.value),
              location("mean of (y^nu - 1) / nu", lambda s: s.powers.mean, lambda s: s.power_size),
              scale("its sd", lambda s: s.powers.sd if s.varies else s.power_size),
              fixed(signed_shape("Box-Cox power"))),
    _positive("weibull", "WEI", _weibull, SCALE, WEIBULL_SHAPE),
    _positive("weibull_hazard", "WEI2", lambda mu, sigma: _weibull(mu**-sigma.reciprocal, sigma),
              magnitude("hazard factor", lambda s: s.size ** -WEIBULL_SHAPE.start(s), 10.0),
              WEIBULL_SHAPE),
    _positive("weibull_mean", "WEI3",
        lambda mu, sigma: _weibull(Logged(mu.log - Gumbel().log_mgf(sigma.reciprocal)), sigma),
              MEAN, WEIBULL_SHAPE),
    _positive("rayleigh", "RAY", lambda mu: _weibull(Logged(mu.log + LOG_TWO / 2), Logged(LOG_TWO)),
              replace(MEAN, meaning="mode")),
    _positive("generalized_beta_2", "GB2",
              lambda mu, sigma, nu, tau: LogLocationScale(LogitBeta(nu, tau), mu, sigma**-1),
              replace(MEDIAN, meaning="scale"), magnitude("power", lambda s: 1.8 / s.log_sd),
              shape("left shape", 1.0, 1.0), shape("right shape", 1.0, 1.0)),
    _positive("generalized_pareto", "GP", _lomax, LOMAX_SCALE, TAIL_INDEX),
    define("pareto", "PARETO", ABOVE_ONE, lambda mu: LocationScale(_lomax(ONE, mu), 1.0, ONE),
           magnitude("tail index", lambda s: 1 / s.logs.size)),
    _positive("pareto_1", "PARETO1", lambda mu: _lomax(ONE, mu),
              magnitude("tail index", lambda s: 1 / xp.log1p(s.geometric_mean))),
    _positive("pareto_1_original", "PARETO1o",
              lambda mu, sigma: LogLocationScale(Exponential(), mu, sigma**-1),
              fixed(magnitude("lower bound", lambda s: (1 - 1e-9) * s.least or 1.0)),
              magnitude("tail index", lambda s: 1 / s.log_sd)),
    _positive("pareto_2", "PARETO2", lambda mu, sigma: _lomax(mu, sigma**-1), LOMAX_SCALE,
              shape("1 / tail index", 1 / 3, 1.0)),
    _positive("pareto_2_original", "PARETO2o", _lomax, LOMAX_SCALE, TAIL_INDEX),
    *_box_cox("box_cox_normal", "BCCG", Normal),
    *_box_cox("box_cox_power_exponential", "BCPE", PowerExponential.standardised,
              shape("tail power", 2.0)),
    *_box_cox("box_cox_t", "BCT", StudentT, degrees()),
    with_zeros("adjusted", "ZAGA", GAMMA, ZeroAdjusted, FROM_ZERO),
    with_zeros("adjusted", "ZAIG", INVERSE_GAUSSIAN, ZeroAdjusted, FROM_ZERO),
)  # fmt: skip
