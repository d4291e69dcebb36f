"""The builders. Each states a model, and leaves the computing to an engine."""

from bayes_gest.models.garch_ssm import GarchSSM
from bayes_gest.models.gaussian_ssm import GaussianSSM
from bayes_gest.models.gest import GEST
from bayes_gest.models.model import Model, restore

__all__ = ["GEST", "GarchSSM", "GaussianSSM", "Model", "restore"]
