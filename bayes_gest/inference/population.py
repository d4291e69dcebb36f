"""The likelihood with the values that differ by group integrated out, as random effects are.

On its unconstrained scale a group's value is u = typical + between z, for a standard normal z. The
log-likelihood is expanded to second order in u, and in u with the other parameters. At any values
of those, the expansion gives a normal approximation q to the posterior of z, and

    log L = E_q[log p(y | u) - z'z / 2] + dim(z) / 2 + log |root of q's covariance|.

The expectation is over a few antithetic points one standard deviation out in every direction. This
is exact for the coefficients of a Gaussian model, and otherwise as good as Laplace's method.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from bayes_gest.arrays import Array, Values
from bayes_gest.inference.likelihood import find_highest, find_mode, maximise, objective_of
from bayes_gest.inference.optimise import Objective, bfgs
from bayes_gest.inference.records import Likelihood, Maximum, Verdict
from bayes_gest.parameters import Parameters
from bayes_gest.parameters.pooled import Pooled

_PAIRS = 4
_MOST_EXPANSIONS = 10
_SETTLED = 1e-3
"""The change in the maximum, in nats, below which the expansion is not made again."""
_REACH = 5.0
"""How many plausible steps in a parameter the expansion is trusted for."""
_CRITICAL = 1.959964


class _Expansion(NamedTuple):
    """The log-likelihood's derivatives at ``unconstrained`` and the groups' ``values``."""

    unconstrained: Array
    values: Array
    gradient: Array
    precision: Array
    cross: Array
    """Minus the derivative of ``gradient`` in ``unconstrained``."""


def shared_parameters(parameters: Parameters, values: Values) -> Parameters:
    """Return the parameters that an estimate maximises over, with each group's own values fixed."""
    if parameters.marginal_size == parameters.size:
        return parameters
    return Parameters(
        replace(item, prior=np.asarray(values[name]), domain=item.domain.base)
        if isinstance(item.domain, Pooled)
        else item
        for name, item in parameters.items()
    )


class _Marginal:
    """The likelihood of ``outer``, the parameters that groups share, expanded near ``values``."""

    def __init__(self, parameters: Parameters, conditional: Likelihood, values: Values) -> None:
        self.conditional = conditional
        self._parameters = parameters
        self.domains = {p.name: p.domain for p in parameters.free if isinstance(p.domain, Pooled)}
        self.outer = shared_parameters(parameters, values)
        precisions = np.concatenate([domain.precision for domain in self.domains.values()])
        self._errors = precisions**-0.5
        self._signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PAIRS, len(precisions)))
        self._expansion = self._expand(values)

    def _population(self, values: Values) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of each group's unconstrained value."""
        means = []
        sds = []
        for name, domain in self.domains.items():
            ones = np.ones(len(domain.precision))
            means.append(ones * domain.inward(np.asarray(values[f"{name}_typical"])))
            sds.append(ones * values[f"{name}_between"])
        return np.concatenate(means), np.concatenate(sds)

    def natural(self, unconstrained: Array) -> dict[str, Array]:
        """Name the groups' values, on their own scales."""
        parts = np.split(unconstrained, len(self.domains))
        pairs = zip(self.domains.items(), parts, strict=True)
        return {name: np.asarray(domain.outward(part)) for (name, domain), part in pairs}

    def _unconstrained(self, values: Values) -> Array:
        """Return the unconstrained parameters, with any at an edge brought just inside."""
        start = self.outer.start()
        reach = 10 * self.outer.scale()
        unconstrained = self.outer.unconstrain(values)
        return np.where(
            np.isfinite(unconstrained),
            unconstrained,
            np.clip(unconstrained, start - reach, start + reach),
        )

    def _expand(self, values: Values) -> _Expansion:
        """Expand the log-likelihood about the groups' most probable values."""
        likelihood = self.conditional.rough or self.conditional
        unconstrained = self._unconstrained(values)
        mean, sd = self._population(values)

        def log_likelihood(point: Array) -> float:
            shared = self.outer.constrain(point[: len(unconstrained)])[0]
            return likelihood.evaluate(shared | self.natural(point[len(unconstrained) :]))

        joint = Objective(log_likelihood)
        posterior = Objective(
            lambda z: joint.at(np.r_[unconstrained, mean + sd * z]) - float(z @ z) / 2
        )
        steps = np.diag(1 / np.hypot(1, sd / self._errors))
        z, _ = bfgs(posterior, np.zeros(len(sd)), steps, least_slope=0.05)
        centre = mean + sd * z
        point = np.r_[unconstrained, centre]
        basis = block_diag(self.outer.steps(), np.diag(self._errors))
        sizes = np.diag(basis)
        groups = slice(len(unconstrained), None)
        curvature = joint.curvature(point, basis)[groups]
        eigenvalues, eigenvectors = np.linalg.eigh(curvature[:, groups])
        precision = eigenvectors * np.maximum(eigenvalues, 0.0) @ eigenvectors.T
        return _Expansion(
            unconstrained,
            centre,
            gradient=joint.along(point, basis[:, groups])[1] / self._errors,
            precision=precision / np.outer(self._errors, self._errors),
            cross=curvature[:, : len(unconstrained)]
            / np.outer(self._errors, sizes[: len(unconstrained)]),
        )

    def posterior(self, values: Values) -> tuple[Array, Array]:
        """Return the mean of z under the normal approximation, and a root of its covariance."""
        expansion = self._expansion
        mean, sd = self._population(values)
        reach = _REACH * self.outer.scale()
        moved = reach * np.tanh((self._unconstrained(values) - expansion.unconstrained) / reach)
        gradient = expansion.gradient - expansion.cross @ moved
        gradient = gradient - expansion.precision @ (mean - expansion.values)
        identity = np.eye(len(sd))
        factor = np.linalg.cholesky(identity + np.outer(sd, sd) * expansion.precision)
        root = solve_triangular(factor, identity, lower=True, check_finite=False).T
        return root @ (root.T @ (sd * gradient)), root

    def evaluate(self, values: Values) -> float:
        """Return the log-likelihood with the groups' values integrated out."""
        try:
            centre, root = self.posterior(values)
        except np.linalg.LinAlgError:
            return np.nan
        mean, sd = self._population(values)
        deviations = self._signs @ root.T
        log_joints = [
            self.conditional.evaluate({**values, **self.natural(mean + sd * z)}) - 0.5 * z @ z
            for z in (*(centre + deviations), *(centre - deviations))
        ]
        return float(np.mean(log_joints) + 0.5 * len(sd) + np.log(np.diag(root)).sum())

    @property
    def likelihood(self) -> Likelihood:
        """`evaluate`, with what an optimiser needs to know of it."""
        conditional = self.conditional
        return Likelihood(
            self.evaluate,
            advice=conditional.advice,
            cost=2 * _PAIRS * conditional.cost,
            exact=conditional.exact,
            tolerance=max(conditional.tolerance, 1e-7),
            noise=conditional.noise,
            check=self._check,
            method=conditional.method,
        )

    def _check(self, values: Values | None) -> Verdict:
        """Check the conditional likelihood, at the groups' most probable values."""
        if values is None or self.conditional.check is None:
            return Verdict()
        values = {**values, **self.natural(self.groups(values)[0])}
        verdict = self.conditional.check(values)
        if verdict.finer is None:
            return verdict._replace(value=None)
        return Verdict(_Marginal(self._parameters, verdict.finer, values).likelihood)

    def groups(self, values: Values) -> tuple[Array, Array]:
        """Return the groups' unconstrained values given the data, and their standard errors."""
        mean, sd = self._population(values)
        centre, root = self.posterior(values)
        return mean + sd * centre, sd * np.linalg.norm(root, axis=1)


def marginal_problem(
    parameters: Parameters, likelihood: Likelihood, values: Values
) -> tuple[Parameters, Likelihood]:
    """Return what an estimate maximises, for use near ``values``: no group's own value is free."""
    if parameters.marginal_size == parameters.size:
        return parameters, likelihood
    marginal = _Marginal(parameters, likelihood, values)
    return marginal.outer, marginal.likelihood


def maximise_marginal(parameters: Parameters, likelihood: Likelihood, method: str) -> Maximum:
    """Estimate the populations, and then predict each group's value given those estimates."""
    if likelihood.noise:  # It is too rough to search, so the smooth one leads to it at once.
        assert likelihood.rough is not None
        noisy = likelihood
        likelihood = likelihood.rough._replace(check=lambda _: Verdict(noisy))
    marginal = _Marginal(parameters, likelihood, parameters.constrain(parameters.start())[0])
    outer = marginal.outer
    mode = find_highest(outer, objective_of(outer, marginal.likelihood), exact=False)
    for _ in range(_MOST_EXPANSIONS):
        marginal = _Marginal(parameters, likelihood, outer.constrain(mode.x)[0])
        previous = mode.value
        mode = find_mode(outer, objective_of(outer, marginal.likelihood), mode.x)
        if abs(mode.value - previous) < _SETTLED:
            break
    found = maximise(outer, marginal.likelihood, method, mode.x)
    centres, errors = marginal.groups(found.values)
    lower, upper = (marginal.natural(centres + sign * _CRITICAL * errors) for sign in (-1, 1))
    above, below = (marginal.natural(centres + sign * 1e-3 * errors) for sign in (1, -1))
    return found._replace(
        values={**found.values, **marginal.natural(centres)},
        errors={**found.errors, **{k: np.abs(above[k] - below[k]) / 2e-3 for k in above}},
        intervals={**found.intervals, **{k: np.sort([lower[k], upper[k]], axis=0) for k in lower}},
    )
