"""Find the mode of a smooth function, and its curvature there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from bayes_gest.arrays import Array
from bayes_gest.inference.stencil import newton_on_stencils, stencil_width
from bayes_gest.parameters import Interval, Parameter, Parameters

EDGE = 25.0
"""A log or a logit that has moved this far has run to the edge of its range."""


class Objective(NamedTuple):
    """A function to maximise. Without ``with_gradient``, central differences stand in."""

    value: Callable[[Array], float]
    with_gradient: Callable[[Array], tuple[float, Array]] | None = None
    many: Callable[[Array], Array] | None = None
    """``value`` at each row of an array, if that is quicker than a loop."""
    cost: float = 100.0
    """Roughly the microseconds that one value takes, reckoned from sizes and never measured."""
    tolerance: float = 1e-10
    noise: float = 0.0
    terms: Callable[[Array], Array] | None = None
    """These three are as for `Likelihood`."""

    def at(self, x: Array) -> float:
        """Return the value, or minus infinity where it cannot be computed."""
        with np.errstate(all="ignore"):
            value = float(self.value(x))
        return value if np.isfinite(value) else -np.inf

    def at_each(self, rows: Array) -> Array:
        """Apply `at` to each row."""
        if self.many is None or not len(rows):
            return np.array([self.at(x) for x in rows], float)
        with np.errstate(all="ignore"):
            values = self.many(rows)
        return np.where(np.isfinite(values), values, -np.inf)

    def along(self, x: Array, basis: Array) -> tuple[float, Array]:
        """Return the value, and the derivative along each column of ``basis``."""
        with np.errstate(all="ignore"):
            if self.with_gradient is not None:
                value, gradient = self.with_gradient(x)
                slopes = gradient @ basis
            else:
                step = stencil_width(self.noise) if self.noise else 1e-4
                values = self.at_each(np.vstack([x, x + step * basis.T, x - step * basis.T]))
                value = values[0]
                slopes = np.subtract(*values[1:].reshape(2, -1)) / (2 * step)
        if not (np.isfinite(value) and np.isfinite(slopes).all()):
            return -np.inf, np.zeros(basis.shape[1])
        return float(value), slopes

    def curvature(self, x: Array, basis: Array, step: float = 1e-2) -> Array:
        """Return minus the Hessian in the coordinates of ``basis``."""
        if self.with_gradient is None:
            return self._second_differences(x, step * basis.T) / step**2
        rows = [self.along(x - h, basis)[1] - self.along(x + h, basis)[1] for h in step * basis.T]
        matrix = np.reshape(rows, (basis.shape[1],) * 2) / (2 * step)
        return np.asarray((matrix + matrix.T) / 2)

    def _second_differences(self, x: Array, steps: Array) -> Array:
        rows, columns = np.tril_indices(len(steps))
        shifts = steps[rows] + steps[columns] * (rows != columns)[:, None]
        values = self.at_each(np.vstack([x, x + shifts, x - shifts]))
        matrix = np.empty((len(steps), len(steps)))
        with np.errstate(invalid="ignore"):
            differences = 2 * values[0] - values[1:].reshape(2, -1).sum(axis=0)
            diagonal = differences[rows == columns]
            mixed = (differences - diagonal[rows] - diagonal[columns]) / 2
            entries = np.where(rows == columns, differences, mixed)
        matrix[rows, columns] = matrix[columns, rows] = entries
        return np.where(np.isfinite(matrix), matrix, 0.0)


class Mode(NamedTuple):
    """Where a search ended. The columns of ``basis`` are about one standard error long."""

    x: Array
    value: float
    basis: Array
    converged: bool

    @property
    def log_mass(self) -> float:
        """Laplace's estimate of the log of the integral around it, up to a constant."""
        return self.value + float(np.linalg.slogdet(self.basis)[1])


def bfgs(
    objective: Objective,
    origin: Array,
    basis: Array,
    *,
    least_slope: float,
    most_steps: int | None = None,
) -> tuple[Array, float]:
    """Maximise over ``origin + basis @ step``, and return the point and its value.

    The search ends when the derivative along every column of ``basis`` is below ``least_slope``.
    """
    if not basis.shape[1]:
        return origin, objective.at(origin)

    def negative(step: Array) -> tuple[float, Array]:
        value, gradient = objective.along(origin + basis @ step, basis)
        return -value, -gradient

    options = {"gtol": least_slope, "maxiter": most_steps}
    with np.errstate(all="ignore"):
        found = minimize(
            negative, np.zeros(basis.shape[1]), jac=True, method="BFGS", options=options
        )
    return origin + basis @ found.x, -float(found.fun)


def maximise_locally(
    objective: Objective,
    x: Array,
    basis: Array,
    *,
    tolerance: float,
    longest: Array,
    rounds: int = 12,
) -> Mode:
    """Maximise over ``x + basis @ step``, until less than ``tolerance`` is left to gain.

    Each round is BFGS in coordinates that the last round's Hessian whitened, so that covariates
    on any scale, and nearly collinear ones, converge alike. Where the function is flat, a column
    of the basis grows to no more than ``longest``, which has a length for each element of x.
    """
    if objective.noise:
        optimum = newton_on_stencils(
            objective.at_each, x, basis, noise=objective.noise, cost=objective.cost, longest=longest
        )
        return Mode(optimum.x, optimum.value, optimum.basis, optimum.converged)
    value = objective.at(x)
    converged = not basis.shape[1]
    if converged or not np.isfinite(value):
        return Mode(x, float(value), basis, converged)
    least_slope = 0.1 * np.sqrt(tolerance)
    most_steps = 30 + 5 * basis.shape[1]
    for _ in range(rounds):
        best, best_value = bfgs(objective, x, basis, least_slope=least_slope, most_steps=most_steps)
        if best_value > value:
            x = best
            value = best_value
        eigenvalues, eigenvectors = np.linalg.eigh(objective.curvature(x, basis))
        basis = basis @ eigenvectors
        shortest = np.abs(basis / longest[:, None]).max(axis=0)
        basis = basis / np.maximum(np.sqrt(np.abs(eigenvalues)), shortest)
        gradient = objective.along(x, basis)[1]
        with np.errstate(over="ignore"):
            converged = bool(gradient @ gradient < 2 * tolerance)
        if converged:
            break
    return Mode(x, float(value), basis, converged)


def best_start(objective: Objective, parameters: Parameters) -> Array:
    """Return the parameters' start, improved by trying each one's other starts in turn."""
    best = parameters.start()
    best_value = objective.at(best)
    for item in parameters.free:
        place = parameters.slices[item.name]
        trials = np.tile(best, (len(item.other_starts), 1))
        for trial, other in zip(trials, item.other_starts, strict=True):
            trial[place] = parameters.start(**{item.name: other})[place]
        values = objective.at_each(trials)
        if values.max(initial=-np.inf) > best_value:
            best = trials[values.argmax()]
            best_value = values.max()
    return best


def longest_steps(parameters: Parameters) -> Array:
    """Bound a standard error: a few units for a log or a logit, and loosely otherwise."""
    return np.where(parameters.by_number("is_bounded"), 3.0, 1e6 * parameters.scale())


def flat_at_zero(parameters: Parameters) -> Array:
    """Mark the unconstrained parameters that are logarithms with a long tail towards 0."""
    marks = [np.full(p.size, _is_flat_at_zero(p, parameters)) for p in parameters.free]
    return np.concatenate([np.zeros(0, bool), *marks])


def _is_flat_at_zero(item: Parameter, parameters: Parameters) -> bool:
    """Tell whether a parameter is positive, with a prior that neither avoids 0 nor favours it."""
    kind = getattr(item.prior, "distribution", "")
    domain = parameters.domains[item.name]
    is_positive = isinstance(domain, Interval) and not (np.any(domain.lower) or domain.ends)
    return is_positive and (kind.startswith("Half") or kind == "Exponential")
