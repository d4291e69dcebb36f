"""Families on the real line."""

from collections.abc import Callable

from bayes_gest.families.law import Definition, Law, define
from bayes_gest.families.laws.constructions import LocationScale, Standardised, TwoPiece
from bayes_gest.families.laws.symmetric import Normal, StudentT
from bayes_gest.families.roles import Role, degrees, location, scale, shape
from bayes_gest.families.support import REAL_LINE
from bayes_gest.families.values import Value

MEAN = location("mean", lambda s: s.mean, lambda s: s.sd)
SD = scale("sd", lambda s: s.sd)
CENTRE = location("location", lambda s: s.median, lambda s: s.sd)
SCALE = scale("scale", lambda s: s.robust_sd)


def _shifted(
    name: str, code: str, base: Callable[..., Law], *roles: Role
) -> Definition:
    def law(mu: Value, sigma: Value, *shapes: Value) -> Law:
        return LocationScale(base(*shapes), mu.value, sigma)

    return define(name, code, REAL_LINE, law, *roles)


FAMILIES = (
    _shifted("normal", "NO", Normal, MEAN, SD),
    _shifted("student_t", "TF", StudentT, CENTRE, SCALE, degrees()),
    _shifted(
        "student_t_sd",
        "TF2",
        lambda nu: Standardised(StudentT(nu)),
        CENTRE,
        SCALE,
        degrees(above=2),
    ),
    _shifted(
        "skew_t",
        "SST",
        lambda nu, tau: Standardised(TwoPiece(StudentT(tau), nu)),
        CENTRE,
        SCALE,
        shape("skewness", 1.0),
        degrees(above=2),
    ),
)
