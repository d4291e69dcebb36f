"""Draws of a built model that need no sampler."""

import arviz as az
import numpy as np
from pymc.backends.arviz import find_constants, find_observations
from pymc.initial_point import make_initial_point_fn

from bayes_gest.arrays import interpret


def draws_by_hand(model, rng, count=3):
    """Return what `pm.sample` would, had its chain stood at a few points near its start."""
    start = make_initial_point_fn(model=model, jitter_rvs=set(), return_transformed=True)(0)
    named = [*model.free_RVs, *model.deterministics]
    outputs = [*model.replace_rvs_by_values(named), *model.logp(model.observed_RVs, sum=False)]
    function = interpret(model.value_vars, outputs)
    draws = []
    for _ in range(count):
        point = [
            value + 0.1 * rng.standard_normal(value.shape) if value.dtype.kind == "f" else value
            for value in (start[variable.name] for variable in model.value_vars)
        ]
        draws.append(function(*point))
    *arrays, log_densities = (np.array(values) for values in zip(*draws, strict=True))
    posterior = {v.name: values[None] for v, values in zip(named, arrays, strict=True)}
    groups = {
        "posterior": posterior,
        "constant_data": find_constants(model),
        "observed_data": find_observations(model),
    }
    return az.from_dict(groups), log_densities
