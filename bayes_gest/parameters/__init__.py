"""Static parameters: their names, ranges and priors."""

from bayes_gest.parameters.domains import (
    POSITIVE,
    REAL,
    SD,
    Correlation,
    Domain,
    Interval,
    Stationary,
)
from bayes_gest.parameters.joint import JointNormal, Marginal
from bayes_gest.parameters.parameter import Parameter, correlation, sd_parameter
from bayes_gest.parameters.table import STEP_SHARE, Parameters
from bayes_gest.parameters.tied import TiedPrior

__all__ = [
    "POSITIVE",
    "REAL",
    "SD",
    "STEP_SHARE",
    "Correlation",
    "Domain",
    "Interval",
    "JointNormal",
    "Marginal",
    "Parameter",
    "Parameters",
    "Stationary",
    "TiedPrior",
    "correlation",
    "sd_parameter",
]
