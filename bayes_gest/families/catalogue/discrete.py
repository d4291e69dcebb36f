"""Families of counts and categories."""

from bayes_gest.families.law import define
from bayes_gest.families.laws.counts import Binomial, NegativeBinomial, Poisson
from bayes_gest.families.roles import magnitude, probability, scale
from bayes_gest.families.support import COUNTS, SUCCESSES

RATE = magnitude("mean", lambda s: s.rate)
FAMILIES = (
    define("poisson", "PO", COUNTS, Poisson, RATE),
    define(
        "negative_binomial",
        "NBI",
        COUNTS,
        NegativeBinomial,
        RATE,
        scale("dispersion", lambda s: s.dispersion, least=1.0),
    ),
    define(
        "binomial",
        "BI",
        SUCCESSES,
        Binomial,
        probability("probability", lambda s: s.success),
    ),
)
