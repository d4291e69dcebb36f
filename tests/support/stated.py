"""Results that stand at stated values of the parameters, and so need no sampler or optimiser."""

import numpy as np

import bayes_gest as bg
from bayes_gest.inference.records import Maximum, Trace
from tests.support.fits import quietly


def fit_at(model, params, draws=50, chains=1):
    """For models whose states are integrated out, so that a draw has no latent arrays."""
    values = model.engine.parameters.complete(params)
    free = {
        item.name: np.broadcast_to(values[item.name], (chains, draws, *values[item.name].shape))
        for item in model.engine.parameters.free
    }
    trace = Trace(free, {"lp": np.zeros((chains, draws))}, attrs={"method": "laplace", "seed": 0})
    return model.fit_class(model, trace)


def estimate_at(model, params):
    return bg.Estimate(model, Maximum(model.engine.parameters.complete(params), 0.0, "", {}, {}))


def cheapest_log_likelihood(model, params):
    """Name the cheap approximation, if there is one, so that no finer one is run."""
    methods = [name for name in ("laplace", "filter") if name in model.engine.likelihoods]
    return quietly(model.log_likelihood, params, method=methods[0] if methods else None)
