"""The log prior at many draws, with nothing to compile."""

from collections.abc import Callable, Collection

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from scipy.special import betaln, xlog1py, xlogy
from scipy.stats import norm

from bayes_gest.arrays import Array, Draws, interpret, is_symbolic, keep
from bayes_gest.parameters.domains import Domain, Interval
from bayes_gest.parameters.joint import ConditionalNormal
from bayes_gest.parameters.table import Parameters
from bayes_gest.priors import Prior

type LogPriors = Callable[[Draws], dict[str, Array]]


def _normal(x: Array, sigma: Array, mu: Array | float = 0.0) -> Array:
    return np.asarray(-0.5 * ((x - mu) / sigma) ** 2 - np.log(np.sqrt(2 * np.pi) * sigma))


def _beta(x: Array, alpha: Array, beta: Array) -> Array:
    return np.asarray(xlogy(alpha - 1, x) + xlog1py(beta - 1, -x) - betaln(alpha, beta))


# A graph costs more than a short series' likelihood does, so the commonest priors do without.
_FORMULAS: dict[tuple[str, ...], Callable[..., Array]] = {
    ("Normal", "mu", "sigma"): _normal,
    ("HalfNormal", "sigma"): lambda x, sigma: _normal(x, sigma) + np.log(2),
    ("Uniform", "lower", "upper"): lambda x, lower, upper: 0 * x - np.log(upper - lower),
    ("Beta", "alpha", "beta"): _beta,
}


def _formula(prior: Prior, domain: Domain) -> Callable[[Array], Array] | None:
    """Return the log density of each element within the prior's support, if it has a formula."""
    formula = _FORMULAS.get((prior.distribution, *sorted(prior.arguments)))
    # A domain that is no plain interval may say which of its elements have the prior.
    elements = np.asarray if type(domain) is Interval else getattr(domain, "prior_elements", None)
    if formula is None or elements is None:
        return None
    arguments = {name: np.asarray(argument) for name, argument in prior.arguments.items()}
    return lambda x: formula(elements(x), **arguments)


def _factors(parameters: Parameters, skipped: Collection[str] = ()) -> LogPriors:
    """Make a function of draws that gives `Parameters.log_priors` for each."""
    priors = parameters.own_priors
    plain = {
        name: formula
        for name in priors
        if (formula := _formula(priors[name], parameters[name].domain))
    }
    one = {p.name: pt.tensor(shape=p.shape) for p in parameters.free}
    values = {**parameters.fixed, **one}
    graphs = {
        name: parameters[name].domain.log_prior(priors[name], one[name], keep)
        for name in priors
        if name not in plain
    }
    graphs |= parameters.tied_log_priors(values)
    graphs = {
        name: graph for name, graph in graphs.items() if name not in skipped and is_symbolic(graph)
    }
    many = {p.name: pt.tensor(shape=(None, *p.shape)) for p in parameters.free}
    run = None
    if graphs:
        outputs = vectorize_graph(list(graphs.values()), {one[name]: many[name] for name in one})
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

    Only the top of a hierarchy counts. The distribution of effects given their own parameters is a
    part of the model, as that of the states is.
    """
    if not parameters.free:
        return {}
    count = len(next(iter(draws.values())))
    each = _factors(parameters, parameters.jointly)(draws)
    found = {name: np.broadcast_to(factor, count).copy() for name, factor in each.items()}
    for conditional in parameters.conditionals:
        if isinstance(conditional, ConditionalNormal):
            each = conditional.split(
                norm.logpdf(conditional.residuals(draws), conditional.mean, conditional.sd)
            )
            found |= {name: terms.reshape(count, -1).sum(axis=1) for name, terms in each.items()}
    return {name: found[name] for name in parameters if name in found}
