"""Families of positive numbers."""

from bayes_gest.families.law import define
from bayes_gest.families.laws.positive import Gamma
from bayes_gest.families.roles import magnitude, scale
from bayes_gest.families.support import ABOVE_ZERO

FAMILIES = (
    define(
        "gamma",
        "GA",
        ABOVE_ZERO,
        Gamma,
        magnitude("mean", lambda s: s.size),
        scale("sd / mean", lambda s: s.variation),
    ),
)
