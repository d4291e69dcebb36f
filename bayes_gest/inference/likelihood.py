"""Maximum likelihood, with standard errors from the Hessian on the unconstrained scale."""

import numpy as np
import pytensor.tensor as pt
from scipy.stats import norm

from bayes_gest.arrays import Array, Values, interpret
from bayes_gest.errors import ConvergenceWarning, NumericalError, warn
from bayes_gest.inference.multistart import Coordinates, explore, may_be_zero, scatter
from bayes_gest.inference.optimise import (
    EDGE,
    Mode,
    Objective,
    best_start,
    longest_steps,
    maximise_locally,
)
from bayes_gest.inference.records import AUTO, Likelihood, Maximum, Verdict
from bayes_gest.inference.stencil import newton_on_stencils
from bayes_gest.parameters import Interval, Parameters

_GAIN = 1e-7
# exp() of this is exactly 0, and unlike minus infinity it can be added to and scaled.
_ZERO = -1e4
# A likelihood that takes so many microseconds is searched only near a cheaper one's maximum.
_COSTLY = 1.5e5
_CRITICAL = float(norm.ppf(0.975))


def objective_of(parameters: Parameters, likelihood: Likelihood) -> Objective:
    """Return the log-likelihood as a function of the unconstrained parameters."""
    objective = Objective(
        lambda x: likelihood.evaluate(parameters.constrain(x)[0]),
        cost=likelihood.cost,
        tolerance=likelihood.tolerance,
        noise=likelihood.noise,
    )
    if (terms := likelihood.terms) is not None:
        objective = objective._replace(terms=lambda x: terms(parameters.constrain(x)[0]))
    if (many := likelihood.many) is not None:
        objective = objective._replace(many=lambda rows: many(parameters.draws_at(rows)))
    # A graph run through NumPy takes about as long as this, however short the series.
    differences_are_quicker = many is not None and 2 * parameters.size * likelihood.cost < 2000
    if likelihood.graph is None or not parameters.size or differences_are_quicker:
        return objective
    unconstrained = pt.tensor("free", shape=(parameters.size,))
    total = likelihood.graph(parameters.constrain(unconstrained)[0])
    gradient = pt.grad(total, unconstrained, disconnected_inputs="ignore")
    return objective._replace(with_gradient=interpret([unconstrained], [total, gradient]))


def find_highest(parameters: Parameters, objective: Objective, *, exact: bool) -> Mode:
    """Maximise from the usual start, and from others all over the parameters' ranges.

    An approximation that never stops rising has broken down there, and so that start is dropped.
    """
    mode = find_mode(parameters, objective)
    x = np.where(mode.x == _ZERO, parameters.start() - EDGE, mode.x)
    maxima, values = explore(objective, parameters, x, folded=True, tolerance=3e-4)
    for maximum, value in zip(maxima[:2], values, strict=False):
        if value > mode.value + 1e-4:
            other = find_mode(parameters, objective, maximum)
            mode = max(mode, other, key=lambda found: (exact or found.converged, found.value))
    return mode


def find_mode(parameters: Parameters, objective: Objective, origin: Array | None = None) -> Mode:
    """Maximise, allowing for standard deviations whose best value is 0.

    The likelihood is flat in the log of a small standard deviation, so an optimiser neither reaches
    0 nor leaves its neighbourhood. Each is therefore tried at 0, and over a grid of sizes.
    """
    origin = best_start(objective, parameters) if origin is None else origin
    steps = parameters.steps()
    longest = longest_steps(parameters)
    sds = np.flatnonzero(may_be_zero(parameters)).tolist()
    start = parameters.start()

    def search(x: Array, tolerance: float) -> Mode:
        moving = x != _ZERO
        return maximise_locally(
            objective, x, steps[:, moving], tolerance=tolerance, longest=longest
        )

    def with_element(x: Array, index: int, value: float) -> Array:
        return np.where(np.arange(len(x)) == index, value, x)

    rough = max(1e-4, objective.tolerance)
    mode = search(origin, rough)
    for _ in range(2 * len(sds)):
        grid = np.log(10.0) * np.arange(-4, 1.1, 0.5)
        trials = [with_element(mode.x, i, start[i] + shift) for i in sds for shift in grid]
        values = objective.at_each(np.array(trials))
        if max(values) < mode.value + 1e-4:
            break
        mode = search(trials[int(np.argmax(values))], rough)
    for _ in range(2):
        x = mode.x
        for index in sds:
            if objective.at(with_element(x, index, _ZERO)) >= objective.at(x) - _GAIN:
                x = with_element(x, index, _ZERO)
        if x is mode.x:
            mode = maximise_locally(
                objective, x, mode.basis, tolerance=objective.tolerance, longest=longest
            )
        else:
            mode = search(x, objective.tolerance)
    return mode


def _away_from_edges(parameters: Parameters, x: Array) -> Array:
    """Move x in from the edges of the parameters' ranges, where a likelihood is flat."""
    start = parameters.start()
    x = np.where(np.isfinite(x), x, start)
    return np.where(parameters.by_number("is_bounded") > 0, np.clip(x, start - 5, start + 4), x)


def _first_basis(
    parameters: Parameters, coordinates: Coordinates, x: Array, earlier: Mode, moving: Array
) -> Array:
    """Carry an earlier maximum's standard errors into folded coordinates, where they hold."""
    usual = np.full(len(x), 0.3)
    kept = (x == earlier.x) & earlier.basis.any(axis=1) & earlier.converged
    root = earlier.basis / coordinates.slopes(coordinates.points(x))[:, None]
    lengths = np.linalg.norm(root, axis=1)
    kept &= np.isfinite(lengths) & ((lengths < 1.0) | (parameters.by_number("is_bounded") == 0))
    root = np.where(kept[:, None], root, 0.0)
    columns = np.hstack([root, np.diag(usual * ~kept)])[moving]
    return np.eye(len(x))[:, moving] @ np.linalg.qr(columns.T, mode="r").T


def find_rough_mode(
    parameters: Parameters, objective: Objective, earlier: Mode, *, is_near: bool
) -> tuple[Mode, Array]:
    """Maximise a noisy likelihood from an ``earlier`` one's maximum. Also returns the curvature.

    The search is in folded coordinates, where the likelihood is smooth across an sd of 0. Unless
    that maximum ``is_near``, other starts are tried too. If it is, the parameters that it put at
    an edge stay there.
    """
    if not parameters.size:
        return Mode(earlier.x, objective.at(earlier.x), earlier.basis, True), np.zeros((0, 0))
    coordinates = Coordinates(parameters, folded=True)
    start = parameters.start()
    is_bounded = parameters.by_number("is_bounded") > 0
    is_at_edge = is_bounded & (np.abs(earlier.x - start) > 10)
    is_held = is_near & is_at_edge & ~coordinates.zero & (coordinates.ends == 0)
    x = np.where(is_held, earlier.x, _away_from_edges(parameters, earlier.x))
    if not is_near:
        # An approximation that has failed may have its maximum anywhere.
        scattered = scatter(parameters, start, int(min(3e6 / objective.cost, 16)))
        starts = np.vstack([x, start, (x + start) / 2, scattered])
        x = starts[objective.at_each(starts).argmax()]

    @np.errstate(all="ignore")
    def terms(points: Array) -> Array:
        assert objective.terms is not None
        found = np.array([objective.terms(row) for row in coordinates.unconstrained(points)])
        return np.where(np.isfinite(found), found, -np.inf)

    is_folded = coordinates.ends + coordinates.zero > 0
    longest_if_bounded = np.where(is_folded, 1.0, 3.0 / coordinates.unit)
    optimum = newton_on_stencils(
        lambda points: objective.at_each(coordinates.unconstrained(points)),
        coordinates.points(x),
        _first_basis(parameters, coordinates, x, earlier, ~is_held),
        noise=objective.noise,
        cost=objective.cost,
        terms=terms if objective.terms else None,
        longest=np.where(is_bounded, longest_if_bounded, 1e6),
    )
    x = coordinates.unconstrained(optimum.x)
    value = optimum.value
    errors = np.linalg.norm(optimum.basis, axis=1)
    for index in np.flatnonzero(coordinates.zero & (np.abs(optimum.x) < errors)):
        at_zero = np.where(np.arange(len(x)) == index, _ZERO, x)
        value_at_zero = objective.at(at_zero)
        if value_at_zero >= value - objective.noise:
            x = at_zero
            value = value_at_zero
    # Back on the unconstrained scale, a direction is flat if its error exceeds the longest step.
    derivatives = coordinates.slopes(optimum.x)
    lengths = np.minimum(longest_steps(parameters), 10 * errors * np.abs(derivatives))
    basis = np.diag(np.where(is_held, 1.0, lengths))[:, x != _ZERO]
    columns = np.linalg.solve(optimum.basis[~is_held], (basis / derivatives[:, None])[~is_held])
    eigenvalues, eigenvectors = np.linalg.eigh(columns.T @ (optimum.curvatures[:, None] * columns))
    shrinkage = np.sqrt(np.maximum(eigenvalues, 1.0))
    mode = Mode(x, value, basis @ eigenvectors / shrinkage, optimum.converged)
    return mode, np.diag(eigenvalues / shrinkage**2)


def _search(parameters: Parameters, likelihood: Likelihood, origin: Array | None) -> Mode:
    """Maximise a smooth likelihood."""
    objective = objective_of(parameters, likelihood)
    if origin is not None:
        return find_mode(parameters, objective, origin)
    if likelihood.rough is not None:
        rough = _search(parameters, likelihood.rough, None)
        if rough.converged:
            longest = longest_steps(parameters)
            return maximise_locally(
                objective, rough.x, rough.basis, tolerance=1e-7, longest=longest
            )
    return find_highest(parameters, objective, exact=likelihood.exact)


def _failure(parameters: Parameters, objective: Objective, mode: Mode) -> str | None:
    """Say why the point where a search ended is not a maximum, or return None if it is one."""
    if not np.isfinite(mode.value):
        return "The likelihood cannot be computed at the starting values."
    if mode.converged:
        return None
    value, gradient = objective.along(mode.x, mode.basis)
    if gradient @ gradient < 1e-3 and np.isfinite(value):
        return None
    name = parameters.owner(np.abs(mode.basis @ gradient / parameters.scale()).argmax())
    return (
        "The likelihood has no maximum that could be found: it was still rising in "
        f"`{name}`, which `priors` can fix."
    )


def maximise(
    parameters: Parameters, likelihood: Likelihood, method: str, origin: Array | None = None
) -> Maximum:
    """Find the maximum likelihood estimates. Priors play no part, but fixed values hold.

    A model that has made its own search gives the ``origin`` that it found. While a likelihood
    fails its check at its maximum, the search goes on with the finer one that the check names.
    """
    objective = objective_of(parameters, likelihood)
    curvature = None
    if likelihood.noise:
        assert likelihood.rough is not None
        mode = _search(parameters, likelihood.rough, origin)
        mode, curvature = find_rough_mode(
            parameters, objective, mode, is_near=mode.converged and likelihood.cost > _COSTLY
        )
    else:
        mode = _search(parameters, likelihood, origin)
    while True:
        failure = _failure(parameters, objective, mode)
        found = parameters.constrain(mode.x)[0]
        values = {name: np.asarray(found[name]) for name in parameters}
        verdict = _verdict(likelihood, None if failure else values)
        if verdict.finer is None:
            break
        is_near = not failure and (bool(likelihood.noise) or verdict.finer.cost > _COSTLY)
        likelihood = verdict.finer
        objective = objective_of(parameters, likelihood)
        earlier = mode._replace(converged=not failure)
        if likelihood.noise:
            mode, curvature = find_rough_mode(parameters, objective, earlier, is_near=is_near)
        else:
            restart = None if failure else _away_from_edges(parameters, mode.x)
            mode = find_mode(parameters, objective, restart)
            curvature = None
    if verdict.refusal:
        raise NumericalError(verdict.refusal)
    # A check may excuse a search that ran out of time.
    if failure and not (verdict.problem and np.isfinite(mode.value)):
        raise NumericalError(f"{failure} {likelihood.advice}")
    if verdict.problem:
        warn(f"This estimate may be unreliable. {verdict.problem}", ConvergenceWarning)
    return Maximum(
        values,
        mode.value if verdict.value is None else verdict.value,
        likelihood.method or method,
        *uncertainty(parameters, objective, mode, curvature),
        monte_carlo_error=verdict.error,
        is_automatic=method == AUTO,
    )


def _verdict(likelihood: Likelihood, values: Values | None) -> Verdict:
    """Run a likelihood's check, if it has one."""
    return Verdict() if likelihood.check is None else likelihood.check(values)


def checked_at(likelihood: Likelihood, values: Values) -> tuple[Likelihood, Verdict]:
    """Go on from a likelihood to the first that passes its check at these values, or the last."""
    while (verdict := _verdict(likelihood, values)).finer is not None:
        likelihood = verdict.finer
    return likelihood, verdict


def log_likelihood_at(likelihood: Likelihood, values: Values) -> float:
    """Evaluate the likelihood that `checked_at` ends on, and warn if it fails its check."""
    with np.errstate(all="ignore"):
        if likelihood.refined is not None:
            verdict = likelihood.refined(values)
        else:
            likelihood, verdict = checked_at(likelihood, values)
        value = float(likelihood.evaluate(values) if verdict.value is None else verdict.value)
    if verdict.problem and np.isfinite(value):
        warn(verdict.problem, ConvergenceWarning)
    return value


def uncertainty(
    parameters: Parameters, objective: Objective, mode: Mode, curvature: Array | None = None
) -> tuple[dict[str, Array], dict[str, Array], Array]:
    """Return standard errors by the delta method, intervals, and the unconstrained covariance.

    ``curvature`` is minus the Hessian in the mode's basis, if the search has measured it.
    """
    if curvature is None:
        curvature = objective.curvature(mode.x, mode.basis)
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    # `maximise_locally` scaled every curved direction to 1, so these are the flat ones.
    flat = eigenvalues < 1e-2
    root = mode.basis @ eigenvectors[:, ~flat] / np.sqrt(eigenvalues[~flat])
    loose = np.abs(mode.basis @ eigenvectors[:, flat] / parameters.scale()[:, None])
    unknown = ~mode.basis.any(axis=1) | (loose > 0.1 * loose.max(axis=0, initial=0.0)).any(axis=1)
    errors = {}
    intervals = {}
    estimates, above, below = (
        parameters.constrain(mode.x + step)[0] for step in (0.0, 1e-4 * root.T, -1e-4 * root.T)
    )
    for item in parameters.free:
        place = parameters.slices[item.name]
        estimate = np.asarray(estimates[item.name])

        def value(x: Array, name: str = item.name) -> Array:
            return np.asarray(parameters.constrain(x)[0][name])

        derivatives = (above[item.name] - below[item.name]) / 2e-4
        error = np.sqrt((derivatives**2).sum(axis=0))
        if isinstance(item.domain, Interval):
            if item.name in parameters.jointly:
                ends = item.domain.around(estimate, _CRITICAL * error)
            elif item.name in parameters.centred:  # an sd: symmetric on the log scale
                ends = np.exp(item.domain.around(np.log(estimate), _CRITICAL * error / estimate))
            else:
                half_width = np.zeros(len(mode.x))
                half_width[place] = _CRITICAL * np.linalg.norm(root[place], axis=1)
                ends = np.sort([value(mode.x - half_width), value(mode.x + half_width)], axis=0)
            missing = unknown[place].reshape(item.shape)
        else:
            ends = item.domain.around(estimate, _CRITICAL * error)
            missing = item.domain.sharing(unknown[place], item.shape)
        errors[item.name] = np.where(missing, np.nan, error)
        intervals[item.name] = np.where(missing, np.nan, ends)
    if flat.any():
        places = np.flatnonzero(unknown & mode.basis.any(axis=1)).tolist()
        names = dict.fromkeys(f"`{parameters.owner(index)}`" for index in places)
        warn(
            f"The likelihood is flat in {', '.join(names)}, so there is no standard error: the "
            "best value is at the edge of its range, or the data say nothing about it.",
            ConvergenceWarning,
        )
    return errors, intervals, root @ root.T
