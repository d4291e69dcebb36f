"""The log prior at many draws, with nothing to compile."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from scipy.stats import norm

from bayes_gest.arrays import Array, Draws, interpret, is_symbolic, keep
from bayes_gest.parameters.domains import Domain, Interval
from bayes_gest.parameters.joint import Conditional
from bayes_gest.parameters.table import Parameters
from bayes_gest.priors import Prior

type Factors = Callable[[Draws], dict[str, Array]]


def _normal(x: Array, sigma: Array, mu: Array | float = 0.0) -> Array:
    return np.asarray(-0.5 * ((x - mu) / sigma) ** 2 - np.log(np.sqrt(2 * np.pi) * sigma))


# A graph costs more than a short series' likelihood does, so the commonest priors do without.
_FORMULAS: dict[tuple[str, ...], Callable[..., Array]] = {
    ("Normal", "mu", "sigma"): _normal,
    ("HalfNormal", "sigma"): lambda x, sigma: _normal(x, sigma) + np.log(2),
    ("Uniform", "lower", "upper"): lambda x, lower, upper: 0 * x - np.log(upper - lower),
}


def _formula(prior: Prior, domain: Domain) -> Callable[[Array], Array] | None:
    """Return the log density of each element within the prior's support, if it has a formula."""
    formula = _FORMULAS.get((prior.distribution, *sorted(prior.arguments)))
    if formula is None or type(domain) is not Interval:
        return None
    return partial(formula, **{name: np.asarray(own) for name, own in prior.arguments.items()})


def _factors(parameters: Parameters, skipped: Collection[str] = ()) -> Factors:
    """Make a function of draws that gives `Parameters.log_priors` for each."""
    own = parameters.own_priors
    plain = {k: formula for k in own if (formula := _formula(own[k], parameters[k].domain))}
    one = {p.name: pt.tensor(shape=p.shape) for p in parameters.free}
    values = {**parameters.fixed, **one}
    graphs = {
        k: parameters[k].domain.log_prior(own[k], one[k], keep) for k in own if k not in plain
    }
    graphs |= parameters.tied_log_priors(values)
    graphs = {k: graph for k, graph in graphs.items() if k not in skipped and is_symbolic(graph)}
    many = {p.name: pt.tensor(shape=(None, *p.shape)) for p in parameters.free}
    run = None
    if graphs:
        outputs = vectorize_graph(list(graphs.values()), {one[k]: many[k] for k in one})
        run = interpret(list(many.values()), outputs)

    @np.errstate(all="ignore")
    def factors(draws: Draws) -> dict[str, Array]:
        found = {
            name: formula(draws[name]).reshape(len(draws[name]), -1).sum(axis=1)
            for name, formula in plain.items()
        }
        if run is not None:
            found |= zip(graphs, run(*(draws[name] + 0.0 for name in many)), strict=True)
        return found

    return factors


def batched_log_prior(parameters: Parameters) -> Callable[[Draws], Array]:
    """Make a function that gives `Parameters.log_prior` for each of some draws."""
    factors = _factors(parameters)
    return lambda draws: np.asarray(sum(factors(draws).values()))


def log_prior_densities(parameters: Parameters, draws: Draws) -> dict[str, Array]:
    """Return the factors (S,) of the log prior, by name, leaving out any truncation's constant.

    Only the top of a hierarchy counts. The law of effects given their own parameters is a part of
    the model, as that of the states is.
    """
    if not parameters.free:
        return {}
    count = len(next(iter(draws.values())))
    each = _factors(parameters, parameters.jointly)(draws)
    found = {name: np.broadcast_to(own, count).copy() for name, own in each.items()}
    for law in parameters.conditionals:
        if isinstance(law, Conditional):
            each = law.split(norm.logpdf(law.residuals(draws), law.mean, law.sd))
            found |= {name: own.reshape(count, -1).sum(axis=1) for name, own in each.items()}
    return {name: found[name] for name in parameters if name in found}
