"""The definition of a family from a user's PyMC distribution or log-density."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm

from bayes_gest.errors import FormulaError, suggest
from bayes_gest.families.definition import PARAMETERS, Definition, Distribution
from bayes_gest.families.distributions.graph import Graph, TracedContinuous, TracedDiscrete
from bayes_gest.families.links import REAL, UNIT, Link, get_link
from bayes_gest.families.roles import Role, location, magnitude, probability
from bayes_gest.families.sample import ResponseValues
from bayes_gest.families.support import (
    ABOVE_ZERO,
    COUNTS,
    PROPORTIONS,
    REAL_LINE,
    SUCCESSES,
    Support,
)
from bayes_gest.families.values import Value

SUPPORTS = {
    "real": REAL_LINE,
    "positive": ABOVE_ZERO,
    "unit": PROPORTIONS,
    "counts": COUNTS,
    "trials": SUCCESSES,
}


def define_custom(
    name: str,
    distribution: Callable[..., Any] | None,
    logp: Callable[..., Any] | None,
    links: Mapping[str, str],
    support: str | None,
    start: Mapping[str, float] | None,
) -> Definition:
    """Check the arguments of `Family`, and trace the user's function."""
    if not isinstance(name, str) or not name:
        raise FormulaError(f"A family's first argument is its name, a string, not {name!r}.")
    if (distribution is None) == (logp is None):
        raise FormulaError(f"Give the {name} family either `distribution` or `logp`.")
    if support is not None and (not isinstance(support, str) or support not in SUPPORTS):
        raise FormulaError(f"There is no support `{support}`. {suggest(support, SUPPORTS)}")
    checked_links = _checked_links(links)
    given_start = _checked_start(start or {}, checked_links)
    names = [*checked_links, *(["trials"] if support == "trials" else [])]
    try:
        graph = Graph(names, getattr(distribution, "dist", distribution), logp)
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        wanted = "a PyTensor log-density" if logp else "`pm.Something.dist(...)`"
        arguments = ", ".join((["y"] if logp else []) + names)
        raise FormulaError(
            f"The {name} family's function must take ({arguments}) and return {wanted}, but "
            f"tracing it failed: {error}"
        ) from error
    checked_support = _checked_support(name, support, graph.variable)

    def at_values(*given: Any) -> Distribution:
        numbers = tuple(item.value if isinstance(item, Value) else item for item in given)
        if checked_support.discrete:
            return TracedDiscrete(graph, numbers)
        return TracedContinuous(graph, numbers, (checked_support.lower, checked_support.upper))

    def starting(sample: ResponseValues) -> dict[str, float]:
        return _best_start(name, graph, checked_links, given_start, sample)

    roles = {
        parameter: _role(parameter, link, starting) for parameter, link in checked_links.items()
    }
    return Definition(name, name, checked_support, at_values, roles)


def _checked_links(links: Mapping[str, str]) -> dict[str, Link]:
    if not isinstance(links, Mapping) or "mu" not in links:
        raise FormulaError('`links` must give each parameter a link, as in {"mu": "log"}.')
    for parameter in links:
        if parameter not in PARAMETERS:
            raise FormulaError(
                f"A parameter cannot be called `{parameter}`: use mu, sigma, nu and tau, and pass "
                "them on under the distribution's own names."
            )
    return {parameter: get_link(links[parameter]) for parameter in PARAMETERS if parameter in links}


def _checked_start(start: Mapping[str, float], links: dict[str, Link]) -> dict[str, float]:
    if not isinstance(start, Mapping):
        raise FormulaError(f'`start` must be a dict such as {{"mu": 1.0}}, not {start!r}.')
    for parameter, value in start.items():
        if parameter not in links:
            raise FormulaError(f"`start` names `{parameter}`. {suggest(parameter, links)}")
        lower, upper = links[parameter].range
        if not isinstance(value, Real) or not lower < value < upper:
            raise FormulaError(
                f"`start` gives `{parameter}` the value {value!r}, but its link needs a number "
                f"between {lower:g} and {upper:g}."
            )
    return dict(start)


def _checked_support(name: str, support: str | None, variable: Any) -> Support:
    is_discrete = variable is not None and np.dtype(variable.dtype).kind in "iu"
    if support is None and variable is not None:
        support = _evident_support(variable)
    if support is None:
        raise FormulaError(
            f"Say which values the {name} family takes, with `support`. {suggest('', SUPPORTS)}"
        )
    if variable is not None and is_discrete != SUPPORTS[support].discrete:
        kind = "discrete" if is_discrete else "continuous"
        raise FormulaError(f'The {name} family is {kind}, so its support cannot be "{support}".')
    return SUPPORTS[support]


def _evident_support(variable: Any) -> str | None:
    kinds = pm.distributions.continuous
    op = variable.owner.op
    if isinstance(op, pm.Poisson | pm.NegativeBinomial):
        return "counts"
    if isinstance(op, kinds.PositiveContinuous):
        return "positive"
    if isinstance(op, kinds.UnitContinuous):
        return "unit"
    limited = isinstance(op, kinds.BoundedContinuous | kinds.CircularContinuous)
    return "real" if isinstance(op, kinds.Continuous) and not limited else None


def _candidates(parameter: str, link: Link, sample: ResponseValues) -> list[float]:
    """Return the values that a parameter would take under the commonest meanings."""
    lower = link.range[0]
    leading = parameter in ("mu", "sigma")
    if link.range == UNIT:
        shares = [sample.success, sample.mean] if parameter == "mu" else []
        return [share for share in (0.5, *shares, 0.1, 0.9) if 0 < share < 1]
    if link.range == REAL:
        logs = [sample.logs.mean] if np.all(sample.y > 0) else []
        return [sample.median, *logs, 0.0, 1.0] if leading else [0.0, 1.0]
    sizes = [sample.size, sample.sd, sample.variation, sample.sd**2] if leading else [5.0]
    return [lower + size for size in (1.0, *sizes, *(1 / size for size in sizes))]


def _best_start(
    name: str,
    graph: Graph,
    links: dict[str, Link],
    given_start: dict[str, float],
    sample: ResponseValues,
) -> dict[str, float]:
    """Return the candidates that best fit the values as an independent sample."""
    options = [
        [given_start[p]] if p in given_start else _candidates(p, links[p], sample) for p in links
    ]
    points = np.array(list(product(*options)), dtype=float)
    ranks = np.linspace(0, sample.y.size - 1, min(sample.y.size, 100), dtype=int)
    rows = np.argsort(sample.y)[ranks]
    trials = [sample.trials[rows]] if "trials" in graph.names else []
    log_likelihoods = graph.log_density(sample.y[rows], *points.T[..., None], *trials).sum(axis=-1)
    if not np.isfinite(log_likelihoods).any():
        raise FormulaError(
            f"The {name} family gives these data no finite density at any starting value tried. "
            "Check its `support`, or give it `start`."
        )
    best = np.argmax(np.where(np.isfinite(log_likelihoods), log_likelihoods, -np.inf))
    return dict(zip(links, points[best].tolist(), strict=True))


def _role(
    parameter: str, link: Link, starting: Callable[[ResponseValues], dict[str, float]]
) -> Role:
    leading = parameter in ("mu", "sigma")

    def start(sample: ResponseValues) -> float:
        return starting(sample)[parameter]

    def size(sample: ResponseValues) -> float:
        # A parameter that starts among the data is taken to be in their units.
        is_among_data = leading and abs(start(sample) - sample.median) <= sample.sd
        return sample.sd if is_among_data else max(1.0, abs(start(sample)) / 5)

    if link.range == REAL:
        role = location(parameter, start, size)
    elif link.range == UNIT:
        role = probability(parameter, start)
    else:
        role = magnitude(parameter, start, 2.0 if leading else 1.0)
    return replace(role, link=link.name, bounds=link.range, relative_size=1.0 if leading else 0.5)
