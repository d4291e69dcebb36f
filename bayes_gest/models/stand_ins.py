"""Values in place of the censored ones, from which default priors and starts are sized.

A column that is mostly its limit has far too small a spread, and its centre at the limit. So the
family is fitted with constant parameters, by the censored likelihood, and the censored rows are
spread over the quantiles of the tails that they lie in.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import optimize, stats

from bayes_gest.arrays import Array
from bayes_gest.structure.response import Response

_FEW_EXACT = 32
_GOLDEN = (np.sqrt(5) - 1) / 2
_MOST_DISTINCT = 2000
"""The fit takes no more distinct rows than this of either kind, exact or censored."""
_MOST_SEARCH_STEPS = 36
"""The most steps in bracketing a quantile, and again in bisecting the bracket."""


def completed(response: Response) -> Array:
    """Return the responses (n,) that defaults are sized by, as they might be with no censoring."""
    if not response.is_censored or response.is_sized_as_recorded:
        return response.y
    return _stand_ins(response)


def is_extrapolated(response: Response) -> bool:
    """Tell whether `completed` is mostly extrapolated from a few exact measurements."""
    if response.sides is None or response.family.discrete or response.is_sized_as_recorded:
        return False
    exact_count = np.count_nonzero(~response.has_mass[response.rows])
    return bool(exact_count < min(_FEW_EXACT, np.count_nonzero(response.sides) / 2))


@lru_cache(maxsize=1)  # Each parameter of a model asks for the same ones.
@np.errstate(all="ignore")
def _stand_ins(response: Response) -> Array:
    """Return the responses (n,), with a value past its limit in place of each censored one."""
    assert response.sides is not None
    unweighted = replace(response, weights=None, intervals=None)
    # Sorted, so that neither the fit nor the values depend on the order of the rows.
    trials = np.zeros(len(unweighted.y)) if unweighted.trials is None else unweighted.trials
    rows = response.rows[np.lexsort((trials[response.rows], unweighted.y[response.rows]))]
    parameters = _fit_constants(unweighted, rows)
    values = response.y.copy()
    for side in (-1, 1):
        censored = rows[response.sides[rows] == side]
        if len(censored):
            # Evenly spaced shares of the tail. The golden-ratio sequence permutes them, so that
            # they have no trend along the sorted limits.
            ranks = stats.rankdata(np.arange(len(censored)) * _GOLDEN % 1)
            shares = (ranks - 0.5) / len(censored)
            values[censored] = _tail_quantiles(unweighted, parameters, censored, side, shares)
    return values


def _distinct(response: Response, rows: Array) -> Response:
    """Return the distinct rows, each weighted by the number that it stands for."""
    assert response.sides is not None
    trials = np.zeros(len(response.y)) if response.trials is None else response.trials
    kept = []
    weights = []
    for subset in (rows[response.sides[rows] == 0], rows[response.sides[rows] != 0]):
        keys = np.column_stack([response.sides[subset], response.y[subset], trials[subset]])
        _, first, counts = np.unique(keys, return_index=True, return_counts=True, axis=0)
        if len(first) > _MOST_DISTINCT:
            first = ((np.arange(_MOST_DISTINCT) + 0.5) * len(subset) / _MOST_DISTINCT).astype(int)
            counts = np.full(_MOST_DISTINCT, len(subset) / _MOST_DISTINCT)
        kept.append(subset[first])
        weights.append(counts)
    return replace(response.at(np.concatenate(kept)), weights=np.concatenate(weights).astype(float))


def _fit_constants(response: Response, rows: Array) -> dict[str, Array]:
    """Maximise the censored likelihood, with a ridge penalty for what the data leave open.

    The unknowns are each parameter's distance from its start, on the link scale, in units of its
    `Family.size`. Returns the parameters on their natural scale.
    """
    family = response.family
    data = (response.y, response.trials)
    start = response.linked(family.start(*data))
    names = [name for name in family.parameters if name not in family.fixed]
    sizes = np.array([family.size(*data)[name] for name in names])
    penalty_sds = np.array([_penalty_sd(response, name) for name in names])
    distinct = _distinct(response, rows)

    def predictors(steps: Array) -> dict[str, Array]:
        shifts = zip(names, steps * sizes, strict=True)
        return start | {name: np.asarray(start[name] + shift) for name, shift in shifts}

    @lru_cache(maxsize=1)
    def objective(point: tuple[float, ...]) -> tuple[float, Array, Array]:
        """Return minus the penalised log-likelihood, its gradient and its Hessian."""
        steps = np.array(point)
        log_likelihood, gradient, curvature = distinct.derivatives(predictors(steps), names)
        cost = 0.5 * np.sum((steps / penalty_sds) ** 2) - log_likelihood
        cost_gradient = steps / penalty_sds**2 - gradient.sum(axis=0) * sizes
        hessian = np.diag(penalty_sds**-2) + curvature.sum(axis=0) * np.outer(sizes, sizes)
        if not np.isfinite(cost + cost_gradient.sum() + hessian.sum()):
            return np.inf, np.zeros(len(names)), np.eye(len(names))
        return cost, cost_gradient, hessian

    optimum = optimize.minimize(
        lambda steps: objective(tuple(steps))[:2],
        np.zeros(len(names)),
        jac=True,
        hess=lambda steps: objective(tuple(steps))[2],
        method="trust-exact",
        options={"gtol": 1e-8, "maxiter": 100},
    )
    return response.natural(predictors(optimum.x))


def _penalty_sd(response: Response, name: str) -> float:
    """Return how many times its size a parameter may lie from a start that took limits as data."""
    if name not in ("mu", "sigma"):
        return 1.0
    # With 99% of a normal sample clipped, the mean is 50 of the clipped sds from the limit.
    has_units = response.family.links[name].slope is not None
    if has_units:
        return 100.0
    return 5.0 if name == "mu" else 2.0


def _tail_quantiles(
    response: Response, parameters: dict[str, Array], rows: Array, side: int, shares: Array
) -> Array:
    """Return each row's quantile, at its share, of the distribution truncated to past its limit."""
    family = response.family
    support = response.family.support
    arguments = response.arguments(parameters, rows)
    limits = response.y[rows]
    below, up_to = response.cdfs(arguments, rows)
    if side < 0:
        below = below * response.excludes_end[rows]
    else:
        up_to = np.where(response.excludes_end[rows], up_to, 1.0)
    probabilities = below + shares * (up_to - below)

    def is_past(values: Array) -> Array:
        """Mark the values that lie as far from their limits as the quantiles, or farther."""
        reaches = family.cdf(values, **arguments) >= probabilities
        return np.asarray(reaches if side > 0 else ~reaches)

    # Bracket each quantile between `near` and `far`, then bisect.
    near = limits - float(family.discrete and side > 0)
    reach = np.full(len(rows), np.nanstd(response.y) or abs(limits[0]) or 1.0)
    for _ in range(_MOST_SEARCH_STEPS):
        has_passed = is_past(near + side * reach)
        if has_passed.all():
            break
        reach = np.where(has_passed, reach, 4 * reach)
    far = np.clip(near + side * reach, support.lower - family.discrete, support.upper)
    for _ in range(_MOST_SEARCH_STEPS):
        middle = (near + far) / 2
        has_passed = is_past(middle)
        near = np.where(has_passed, near, middle)
        far = np.where(has_passed, middle, far)
        if family.discrete and np.abs(far - near).max() < 0.5:
            break
    values = np.maximum(near, far)
    values = np.floor(values) if family.discrete else values
    for atom in support.atoms:
        is_atom = (family.cdf_below(atom, **arguments) < probabilities) & (
            probabilities <= family.cdf(atom, **arguments)
        )
        values = np.where(is_atom, atom, values)
    # A limit so far out that its tail has no probability left in a float stays as it is.
    is_usable = (up_to - below > 1e-12) & support.contains(values, response.trials_at(rows))
    return np.where(is_usable, values, limits)
