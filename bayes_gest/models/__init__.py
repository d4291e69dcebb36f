"""The builders. Each states a model, and leaves the computing to an engine."""

from bayes_gest.models.discovery import import_terms
from bayes_gest.models.gamma_beta import GammaBetaSSM
from bayes_gest.models.garch_ssm import GarchSSM
from bayes_gest.models.gaussian_ssm import GaussianSSM
from bayes_gest.models.gest import GEST
from bayes_gest.models.glarma import GLARMA
from bayes_gest.models.markov.builder import MarkovSSM
from bayes_gest.models.model import Model, restore
from bayes_gest.models.regimes.builder import RegimeSSM

import_terms()

__all__ = [
    "GEST",
    "GLARMA",
    "GammaBetaSSM",
    "GarchSSM",
    "GaussianSSM",
    "MarkovSSM",
    "Model",
    "RegimeSSM",
    "restore",
]
