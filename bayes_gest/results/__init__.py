"""Fits and estimates, written once against `Engine`."""

from bayes_gest.results.estimate import Estimate
from bayes_gest.results.fit import Fit, check_convergence
from bayes_gest.results.simulated import to_dataset

__all__ = ["Estimate", "Fit", "check_convergence", "to_dataset"]
