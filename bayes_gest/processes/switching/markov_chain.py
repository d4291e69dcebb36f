"""The hidden chain: its transition matrix, covariates' effects, and its stationary distribution."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, logit

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values, keep, namespace
from bayes_gest.errors import FormulaError
from bayes_gest.parameters import Domain, Interval, Parameter
from bayes_gest.parameters.domains import Shape, log_sigmoid
from bayes_gest.priors import Prior
from bayes_gest.processes.switching.layout import is_constant

TRANSITION = "transition"
REGIME = "regime"
"""The name of the path of regimes, and of a sampler's latent array of them."""


def move_places(count: int) -> Array:
    """Number the off-diagonal transitions, row by row, in a matrix with a diagonal of 0."""
    places = np.zeros((count, count), np.int64)
    places[~np.eye(count, dtype=bool)] = np.arange(count * (count - 1))
    return places


def move_labels(count: int) -> list[str]:
    """Name the off-diagonal transitions, in the order of `move_places`."""
    return [f"{i} to {j}" for i in range(count) for j in range(count) if i != j]


def _transition_matrix(stay: Tensor, leave: Tensor, shares: list[Tensor]) -> Tensor:
    """Build a transition matrix from the probabilities (..., K) of staying and of leaving.

    ``shares`` divides the probability of leaving among the other regimes.
    """
    count = len(shares) + 1
    rows = namespace(stay, leave).stack([stay, *(leave * share for share in shares)], axis=-1)
    row, column = np.indices((count, count))
    return rows[..., row, np.where(row == column, 0, column + (column < row))]


@dataclass(frozen=True, eq=False)
class Stochastic(Domain):
    """A transition matrix. Its prior is on the diagonal, and shares the rest uniformly.

    A row's unconstrained parameters are the logit of staying, and then the stick-breaking logits
    that divide the probability of leaving among the other regimes.
    """

    count: int
    stays: Interval = Interval(0.0, 1.0)  # noqa: RUF009 (it is frozen)
    ends = 2.0

    def size(self, shape: Shape) -> int:
        return self.count * (self.count - 1)

    def constrain(
        self, free: Tensor, shape: Shape, values: Values, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        xp = namespace(free)
        width = self.count - 1
        logs = [(log_sigmoid(free[..., j::width]), log_sigmoid(-free[..., j::width]))
                for j in range(width)]  # fmt: skip
        lower, upper = (hold("", np.asarray(x)) for x in (self.stays.lower, self.stays.upper))
        stay, leave = ((upper - lower) * xp.exp(log) for log in logs[0])
        log_jacobian = logs[0][0] + logs[0][1]
        log_remaining = 0.0
        shares = []
        for log_taken, log_passed in logs[1:]:
            shares.append(xp.exp(log_remaining + log_taken))
            log_jacobian = log_jacobian + log_remaining + log_taken + log_passed
            log_remaining = log_remaining + log_passed
        matrix = _transition_matrix(
            lower + stay, 1 - upper + leave, [*shares, xp.exp(log_remaining)]
        )
        return matrix, log_jacobian.sum(axis=-1)

    @np.errstate(all="ignore")
    def unconstrain(self, value: Array, values: Values) -> Array:
        others = value[~np.eye(self.count, dtype=bool)].reshape(self.count, -1)
        remaining = np.cumsum(others[:, ::-1], axis=1)[:, ::-1]
        stay_odds = (np.diag(value) - self.stays.lower) / (remaining[:, 0] - (1 - self.stays.upper))
        return np.log(np.column_stack([stay_odds, others[:, :-1] / remaining[:, 1:]])).ravel()

    def contains(self, value: Array, shape: Shape, values: Values) -> Array:
        rows = (value >= 0).all(axis=-1) & (np.abs(value.sum(axis=-1) - 1) < 1e-8)
        return np.asarray(rows.all(axis=-1))

    def describe(self) -> str:
        return "a matrix of probabilities, with a row that sums to 1 for each regime that is left"

    def sharing(self, marked: Array, shape: Shape) -> Array:
        rows = marked.reshape(self.count, -1)
        return np.where(np.eye(self.count, dtype=bool), rows[:, :1], rows.any(axis=1)[:, None])

    def around(self, value: Array, reach: Array) -> Array:
        inside = np.clip(value, 1e-15, 1 - 1e-15)
        return np.asarray(expit(super().around(logit(inside), reach / (inside * (1 - inside)))))

    def under(self, prior: Prior, name: str) -> "Stochastic":
        if any(np.ndim(argument) > 1 for argument in prior.arguments.values()):
            raise FormulaError(
                f"The prior of `{name}` is that of staying in a regime, so each argument of "
                f"{prior} must be one number, or one for each regime."
            )
        return replace(self, stays=self.stays.under(prior, name))

    def prior_elements(self, value: Tensor) -> Tensor:
        """Return the probabilities of staying, for one matrix or for draws."""
        return value[..., *np.diag_indices(self.count)]

    def log_prior(self, prior: Prior, value: Tensor, hold: Hold) -> Tensor:
        self.under(prior, TRANSITION)
        return super().log_prior(prior, self.prior_elements(value), hold)

    def propose(self, prior: Prior, shape: Shape, count: int, rng: Rng) -> Array:
        stay = prior.draw((count, self.count), rng)
        shares = rng.dirichlet(np.ones(self.count - 1), stay.shape)
        return np.asarray(_transition_matrix(stay, 1 - stay, list(np.moveaxis(shares, -1, 0))))

    def variable(self, name: str, prior: Prior, shape: Shape, dims: Any, values: Values) -> Tensor:
        stay = self.stays.variable(f"{name}_stay", prior, shape[:1], dims[:1], values)
        shares = pt.ones((2, 1))
        if self.count > 2:
            shares = pm.Dirichlet(f"{name}_shares", np.ones((self.count, self.count - 1)))
        columns = [shares[:, j] for j in range(self.count - 1)]
        return pm.Deterministic(name, _transition_matrix(stay, 1 - stay, columns), dims=dims)


def transition_parameter(count: int) -> Parameter:
    """Make the transition matrix, with a prior that expects regimes to last."""
    start = 0.9 * np.eye(count) + 0.1 * (1 - np.eye(count)) / (count - 1)
    coords = {"regime": range(count), "next_regime": range(count)}
    prior = Prior("Beta", alpha=4.0, beta=1.0)
    return Parameter(TRANSITION, prior, start, Stochastic(count), coords)


def shifted(matrix: Tensor, effects: Tensor, count: int) -> Tensor:
    """Add effects (..., K (K - 1)) to the log odds of each transition against staying."""
    xp = namespace(matrix, effects)
    log_odds_shift = effects[..., move_places(count)] * (1 - np.eye(count))
    odds = matrix * xp.exp(xp.minimum(log_odds_shift, 200.0))
    return odds / odds.sum(axis=-1, keepdims=True)


def stationary(matrix: Tensor, count: int) -> Tensor:
    """Return the stationary distribution (..., K), by Grassmann, Taksar and Heyman's elimination.

    It subtracts nothing, and so stays accurate however rarely the regime changes.
    """
    # Adding 1e-30 keeps the distribution unique when some regimes never communicate.
    reduced = {(i, j): matrix[..., i, j] + 1e-30 for i, j in np.ndindex(count, count) if i != j}
    for last in range(count - 1, 0, -1):
        leaving = sum(reduced[last, j] for j in range(last))
        for i in range(last):
            reduced[i, last] = reduced[i, last] / leaving
            for j in set(range(last)) - {i}:
                reduced[i, j] = reduced[i, j] + reduced[i, last] * reduced[last, j]
    xp = namespace(matrix)
    weights = [xp.ones_like(reduced[0, 1])]
    for j in range(1, count):
        weights.append(sum(weights[i] * reduced[i, j] for i in range(j)))
    distribution = xp.stack(weights, axis=-1)
    return distribution / distribution.sum(axis=-1, keepdims=True)


def log_path_prior(path: Tensor, transitions: Tensor, start: Tensor, count: int) -> Tensor:
    """Return the graph of a path's log probability. Matrix t, of 1 or n, leads into time t."""
    is_in = pt.eq(path[:, None], np.arange(count)).astype(float)
    later = transitions if is_constant(transitions) else transitions[1:]
    predicted = (is_in[:-1, :, None] * later).sum(axis=1)
    return pt.log((predicted * is_in[1:]).sum(axis=1)).sum() + pt.log((is_in[0] * start).sum())


def draw_regime(probabilities: Array, rng: Rng) -> Array:
    """Draw an index along the last axis by inverting the cdf, with one uniform for each draw."""
    cumulative = probabilities.cumsum(axis=-1)
    passed = cumulative[..., :-1] <= cumulative[..., -1:] * rng.random((*cumulative.shape[:-1], 1))
    return np.asarray(passed.sum(axis=-1))
