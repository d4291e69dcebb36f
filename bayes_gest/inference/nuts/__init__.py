"""NUTS: the posterior as it sees it, the changes of variable behind that, and its two samplers."""

from bayes_gest.inference.nuts.posterior import Posterior, Sites, sample_static

__all__ = ["Posterior", "Sites", "sample_static"]
