"""One-step distributions with unknown change points integrated out, as states are.

A draw's change points, its number of regimes and its later regimes' values were all learnt from
the future. So only its shared parameters are given, and its first regime's values, which count as
static parameters just as the states' starting values do.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtr, softmax
from scipy.stats import norm

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.draws import count_draws, each_draw, take
from bayes_gest.engines.regimes.engine import RegimeEngine
from bayes_gest.engines.regimes.family import FamilyRegimes
from bayes_gest.engines.regimes.nodes import Nodes, RegimeQuadrature
from bayes_gest.filtering.accuracy import in_words, scored_times, spaced, tolerance
from bayes_gest.kernels.kalman.gaussian import apply
from bayes_gest.kernels.regimes.forward import forward_independent, forward_linear
from bayes_gest.structure import Engine, OneStep, Paths, Resolved
from bayes_gest.structure.filtered import WIDER, draw_each

_FEWEST_NODES = 64
_NODES_PER_COMPONENT = 8
_MOST_NODES = 16_384
_LONGEST_PASS = 3e6
"""The microseconds that the finest rule may take for one draw."""
_SCORING_TIME = 1.5e6
_FEWEST_DRAWS = 60
_MOST_DRAWS = 1000


class ForwardPass(NamedTuple):
    """One draw's pass of the forward algorithm. The first three are as the kernels return them."""

    log_density: Array
    staying: Array
    drawn: Array
    node_values: Draws
    """One regime's parameters at each node."""
    log_weights: Array
    details: tuple[Array, ...] = ()

    def predicted(self) -> Array:
        """Return each node's probability (n, J) given the earlier times."""
        changing = np.maximum(1 - self.staying.sum(axis=1, keepdims=True), 0.0)
        return np.asarray(self.staying + changing * np.exp(self.log_weights))

    def continuing(self) -> Array:
        """Return the same given that no regime starts at that time, unless one must."""
        total = self.staying.sum(axis=1, keepdims=True)
        return np.where(total > 1e-12, self.staying / np.maximum(total, 1e-12), self.predicted())


class Integrated(ABC):
    """The part of an `Engine` that scores, residuals and filtered paths read.

    The mean and variance of a `OneStep` are given that no regime starts at that very time. Far
    tails of the prior would otherwise decide them.
    """

    def __init__(self, given: RegimeEngine, quadrature: RegimeQuadrature, nodes: Nodes) -> None:
        self.given = given
        self._quadrature = quadrature
        self._nodes = nodes
        self.observations = given.observations
        self.parameters = given.parameters
        self.parts = given.parts
        self.mu = given.mu
        self.scored = given.scored
        changes = given.parameters.changes
        self.chain = changes.chain(len(given.observations))
        self._min_length = changes.min_length

    def rule(self, values: Values) -> tuple[Draws, Array]:
        """Return one regime's parameters at each node, and the nodes' log weights, for a draw."""
        return self._quadrature.rule(self._nodes, values)

    @property
    def cost(self) -> float:
        """Roughly the microseconds that one draw takes."""
        cell = 0.012 * (self.chain.shape[-1] + self._min_length)
        size = self.mu.size + self.mu.p
        per_node = cell + 0.05 * size + 0.004 * size**2
        return 1000 + len(self.observations) * len(self._nodes.points) * per_node

    @abstractmethod
    def _forward(self, values: Values, uniforms: Array, *, in_full: bool = False) -> ForwardPass:
        """Run the forward algorithm for one draw."""

    @abstractmethod
    def _mixture(self, forward: ForwardPass) -> Array:
        """Return the fields (4, n, p) of a `OneStep`, from a pass ``in_full``."""

    @abstractmethod
    def _drawn_paths(self, forward: ForwardPass, rng: Rng) -> Paths:
        """Draw the paths (n, p) at the nodes that a pass drew."""

    def one_step_density(self, draws: Draws) -> Array:
        """Return log p(y[t] | y[:t], shared parameters, first regime's values), (S, n)."""
        unused = np.zeros(len(self.observations))
        return each_draw(lambda values: self._forward(values, unused).log_density, draws)

    @np.errstate(all="ignore")
    def one_step(self, draws: Draws) -> OneStep:
        """Return the one-step predictive distributions."""
        unused = np.zeros(len(self.observations))
        fields = each_draw(lambda x: self._mixture(self._forward(x, unused, in_full=True)), draws)
        mean, variance, below, cdf = fields.swapaxes(0, 1)
        return OneStep(mean, variance, np.minimum(below, 1.0), np.minimum(cdf, 1.0))

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        """Draw each path at each time, given the data up to that time."""

        def draw(values: Values) -> Paths:
            forward = self._forward(values, rng.random(len(self.observations)))
            switching = {
                k: forward.node_values[k][forward.drawn] for k in self.parameters.switching
            }
            return self._drawn_paths(forward, rng) | self.given.parameter_paths(switching)

        return self.observations.stack_paths(draw, draws)


def _average(weights: Array, values: Array) -> Array:
    """Average over the nodes on axis 1, ignoring whatever those with no weight hold."""
    return np.asarray(np.where(weights > 0, weights * values, 0.0).sum(axis=1))


def _moments(weights: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    mean = _average(weights, means)
    return mean, _average(weights, variances + (means - mean[:, None]) ** 2)


def mix_normal_steps(
    y: Array, forward: ForwardPass, errors: Array, variances: Array, cdfs: Array
) -> Array:
    """Return the fields (4, n, p) of a `OneStep`, from each node's innovations (n, J, p)."""
    # Each series is predicted given the earlier series of its row, which reweight the nodes.
    evidence = np.nan_to_num(norm.logpdf(errors, scale=np.sqrt(variances)), nan=0.0)
    earlier = np.zeros_like(evidence)
    earlier[..., 1:] = evidence[..., :-1].cumsum(axis=-1)
    predicted = softmax(np.log(forward.predicted())[..., None] + earlier, axis=1)
    continuing = softmax(np.log(forward.continuing())[..., None] + earlier, axis=1)
    error, variance = _moments(continuing, errors, variances)
    cdf = _average(predicted, cdfs)
    return np.array([y - error, variance, cdf, cdf])


class IntegratedFamily(Integrated):
    """Given its node, each response is independent of the others."""

    given: FamilyRegimes

    @np.errstate(all="ignore")
    def _forward(self, values: Values, uniforms: Array, *, in_full: bool = False) -> ForwardPass:
        node_values, log_weights = self.rule(values)
        emission = self.given.response.log_density(self.given.predictors_of(node_values))
        emission = np.where(emission < np.inf, emission, -np.inf).T
        outputs = forward_independent(emission, log_weights, self.chain, self._min_length, uniforms)
        return ForwardPass(outputs[0], outputs[1], outputs[2], node_values, log_weights)

    def _natural(self, node_values: Draws) -> Paths:
        """Return the family's parameters (J, n) at each node."""
        natural = self.given.response.natural(self.given.predictors_of(node_values))
        shape = count_draws(node_values), len(self.observations)
        return {name: np.broadcast_to(value, shape) for name, value in natural.items()}

    def _mixture(self, forward: ForwardPass) -> Array:
        at_nodes = self.given.one_step_given(self._natural(forward.node_values))
        means, variances, below, cdf = (field.swapaxes(0, 1) for field in at_nodes)
        predicted = forward.predicted()[..., None]
        moments = _moments(forward.continuing()[..., None], means, variances)
        return np.array([*moments, _average(predicted, below), _average(predicted, cdf)])

    def _drawn_paths(self, forward: ForwardPass, rng: Rng) -> Paths:
        rows = np.arange(len(self.observations))
        return {
            k: x[forward.drawn, rows, None] for k, x in self._natural(forward.node_values).items()
        }


class IntegratedLinear(Integrated):
    """Each node has a Kalman filter. GARCH variances follow the expected squared errors."""

    def _offsets(self, node_values: Draws) -> Array:
        """Return each node's fixed effects, (n, J, p)."""
        offsets = self.mu.predictor.distinct_offsets(node_values).swapaxes(0, 1)
        return np.broadcast_to(offsets, (len(offsets), count_draws(node_values), self.mu.p))

    def _drift(self, node_values: Draws) -> Array:
        """Return what known inputs add to the states, (1 or J, 1 or n, m)."""
        effects = {item.name for term in self.mu.terms for item in term.effects().values()}
        count = 1 if effects.isdisjoint(self.parameters.switching) else count_draws(node_values)
        return np.array([self.mu.drift(take(node_values, node)) for node in range(count)])

    def _garch(self, node_values: Draws) -> Array:
        """Return omega, alpha and beta, (J, p, 3). Constant noise has alpha = beta = 0."""
        if "omega" in node_values:
            weights = [node_values["omega"], node_values["alpha"], node_values["beta"]]
        else:
            weights = [
                node_values["sigma"] ** 2,
                0 * node_values["sigma"],
                0 * node_values["sigma"],
            ]
        return np.stack(weights, axis=-1).reshape(count_draws(node_values), self.mu.p, 3)

    @np.errstate(all="ignore")
    def _forward(self, values: Values, uniforms: Array, *, in_full: bool = False) -> ForwardPass:
        mu = self.mu
        node_values, log_weights = self.rule(values)
        transition, loading, _ = mu.dynamics(node_values)
        transition = transition if transition.ndim == 3 else transition[None]
        loading = loading if loading.ndim == 3 else loading[None]
        start = {k: values[k] for k in [mu.start_key] if k in values}
        mean, root = mu.proper_start_moments(take(node_values, 0) | start, WIDER)

        # Correlated noise is p more states.
        extra = mu.p if mu.p > 1 else 0
        pad_both = (0, 0), (0, extra), (0, extra)
        pad_last = (0, 0), (0, 0), (0, extra)
        noise = np.broadcast_to(np.eye(mu.p, extra), (len(mu.design), mu.p, extra))
        outputs = forward_linear(
            self.observations.values[:, None] - self._offsets(node_values),
            np.concatenate([mu.design, noise], axis=-1),
            np.pad(transition, pad_both),
            np.pad(loading @ loading.mT, pad_both),
            np.pad(self._drift(node_values), pad_last),
            np.vstack([np.pad(root @ root.T, (0, extra)), np.pad(mean, (0, extra))]),
            self._garch(node_values),
            node_values.get("sigma_corr", np.ones((1, 1, 1))),
            log_weights,
            self.chain,
            self._min_length,
            uniforms,
            in_full,
        )
        return ForwardPass(
            outputs[0], outputs[1], outputs[2], node_values, log_weights, outputs[3:]
        )

    def _mixture(self, forward: ForwardPass) -> Array:
        errors, variances = np.moveaxis(forward.details[0], -1, 0)
        cdfs = ndtr(errors / np.sqrt(variances))
        return mix_normal_steps(self.observations.values, forward, errors, variances, cdfs)

    def _drawn_paths(self, forward: ForwardPass, rng: Rng) -> Paths:
        mu = self.mu
        _, state_moments, variances = forward.details
        states = draw_each(state_moments, rng)[:, : mu.size]
        paths = {name: apply(view, states) + level for name, (view, level) in mu.views.items()}
        offsets = self._offsets(forward.node_values)[np.arange(len(states)), forward.drawn]
        paths["mu"] = offsets + apply(mu.design, states)
        paths["volatility" if "omega" in forward.node_values else "sigma"] = np.sqrt(variances)
        return paths


def integrated(given: RegimeEngine, quadrature: RegimeQuadrature, size: int) -> Integrated:
    """Integrate an engine's change points out, on about ``size`` nodes."""
    kind = IntegratedFamily if isinstance(given, FamilyRegimes) else IntegratedLinear
    return kind(given, quadrature, quadrature.nodes(size))


def resolve_integrated(checked: Resolved, quadrature: RegimeQuadrature, draws: Draws) -> Resolved:
    """Double the nodes until two more doublings leave the log-likelihood of two draws alone."""
    given = cast(RegimeEngine, checked.engine)
    rows = scored_times(given, draws, [given.mu.start_key])
    few = spaced(draws, 2)
    allowed = tolerance(rows.sum())
    size = max(_FEWEST_NODES, _NODES_PER_COMPONENT * len(quadrature.components))
    engines: list[Integrated] = []
    totals: list[Array] = []
    while True:
        engines.append(integrated(given, quadrature, size))
        totals.append(engines[-1].one_step_density(few)[:, rows].sum(axis=1))
        size *= 2
        if len(engines) < 3:
            continue
        errors = np.array(totals[-3:-1]) - totals[-1]
        if np.abs(errors).mean(axis=1).max() < 0.4 * allowed:
            engine = engines[-3]
            problem = None
            break
        if size > _MOST_NODES or 2 * engines[-1].cost > _LONGEST_PASS:
            engine = engines[-2]
            problem = _convergence_warning(errors[-1], rows.sum())
            break
    most_draws = int(np.clip(_SCORING_TIME / engine.cost, _FEWEST_DRAWS, _MOST_DRAWS))
    return Resolved(
        cast(Engine, engine), min(most_draws, checked.most_draws), problem or checked.problem
    )


def _convergence_warning(errors: Array, times: int) -> str | None:
    if np.abs(errors).mean() <= tolerance(times):
        return None
    return (
        "So many values switch that the integral over new regimes has not settled: its "
        f"log-likelihood is {in_words(errors, times)}, against a rule twice as fine. Do not rank "
        'models on a smaller difference, or use ic="lfo". The posterior does not depend on it.'
    )
