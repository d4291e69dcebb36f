"""The log prior of each parameter, at many draws."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from scipy.stats import norm

from bayes_gest.arrays import Array, Draws, interpret, is_symbolic
from bayes_gest.parameters.joint import Conditional
from bayes_gest.parameters.table import Parameters


def log_prior_densities(parameters: Parameters, draws: Draws) -> dict[str, Array]:
    """Return the factors (S,) of the log prior, by name, leaving out any truncation's constant.

    Only the top of a hierarchy counts. The law of effects given their own parameters is a part of
    the model, as that of the states is.
    """
    if not parameters.free:
        return {}
    one = {p.name: pt.tensor(shape=p.shape) for p in parameters.free}
    many = {p.name: pt.tensor(shape=(None, *p.shape)) for p in parameters.free}
    graphs = {
        name: graph
        for name, graph in parameters.log_priors({**parameters.fixed, **one}).items()
        if name not in parameters.jointly and is_symbolic(graph)
    }
    found, count = {}, len(next(iter(draws.values())))
    if graphs:
        outputs = vectorize_graph(list(graphs.values()), {one[k]: many[k] for k in one})
        with np.errstate(all="ignore"):
            values = interpret(list(many.values()), outputs)(*(draws[k] + 0.0 for k in many))
        found = {k: np.broadcast_to(v, count).copy() for k, v in zip(graphs, values, strict=True)}
    for law in parameters.conditionals:
        if isinstance(law, Conditional):
            each = law.split(norm.logpdf(law.residuals(draws), law.mean, law.sd))
            found |= {name: own.reshape(count, -1).sum(axis=1) for name, own in each.items()}
    return {name: found[name] for name in parameters if name in found}
