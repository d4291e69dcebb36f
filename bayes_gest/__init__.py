"""Bayesian time series on PyMC: counts, skewness, heavy tails, volatility and regimes."""

from bayes_gest import datasets, families, ops, steps
from bayes_gest.errors import (
    BayesGestWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    NumericalError,
)
from bayes_gest.families import Family
from bayes_gest.models import (
    GEST,
    GLARMA,
    GammaBetaSSM,
    GarchSSM,
    GaussianSSM,
    MarkovSSM,
    RegimeSSM,
)
from bayes_gest.priors import Prior
from bayes_gest.results import Estimate, Fit
from bayes_gest.workflows import Ensemble, auto, backtest, compare, fit_many, impact, load, stack

__all__ = [
    "GEST",
    "GLARMA",
    "BayesGestWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Ensemble",
    "Estimate",
    "Family",
    "Fit",
    "FormulaError",
    "GammaBetaSSM",
    "GarchSSM",
    "GaussianSSM",
    "MarkovSSM",
    "NumericalError",
    "Prior",
    "RegimeSSM",
    "auto",
    "backtest",
    "compare",
    "datasets",
    "families",
    "fit_many",
    "impact",
    "load",
    "ops",
    "stack",
    "steps",
]
