"""Static parameters: their names, ranges and priors."""

from bayes_gest.parameters.domains import (
    POSITIVE,
    REAL,
    SPREAD,
    Correlation,
    Domain,
    Interval,
    Stationary,
)
from bayes_gest.parameters.joint import JointNormal, Marginal
from bayes_gest.parameters.parameter import Parameter, Persistence, correlation, spread
from bayes_gest.parameters.table import STEP_SHARE, Parameters

__all__ = [
    "POSITIVE",
    "REAL",
    "SPREAD",
    "STEP_SHARE",
    "Correlation",
    "Domain",
    "Interval",
    "JointNormal",
    "Marginal",
    "Parameter",
    "Parameters",
    "Persistence",
    "Stationary",
    "correlation",
    "spread",
]
