"""NUTS: the compiled posterior, its reparametrisation, and the sampler."""

from bayes_gest.inference.nuts.posterior import Posterior, Sites, sample_static

__all__ = ["Posterior", "Sites", "sample_static"]
