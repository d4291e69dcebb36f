"""One-step distributions with unknown change points integrated out, as states are.

A draw's change points, its number of regimes and its later regimes' values were all learnt from
the future. So only its shared parameters are given, and its first regime's values, which count as
static parameters just as the states' starting values do.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.draws import count_draws, each_draw, take
from bayes_gest.engines.regimes.engine import RegimeEngine
from bayes_gest.engines.regimes.family import FamilyRegimes
from bayes_gest.engines.regimes.linear import GaussianRegimes
from bayes_gest.engines.regimes.nodes import Nodes, RegimeQuadrature
from bayes_gest.filtering.accuracy import in_words, scored_times, spaced, tolerance
from bayes_gest.kernels.regimes.forward import forward_independent, forward_linear
from bayes_gest.kernels.regimes.layout import SERIES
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
    """An engine for scores, residuals and filtered paths. All else is that of the ``given`` one.

    The mean and variance of a `OneStep` are given that no regime starts at that very time. Far
    tails of the prior would otherwise decide them.
    """

    def __init__(self, given: RegimeEngine, quadrature: RegimeQuadrature, nodes: Nodes) -> None:
        self.given = given
        self.quadrature = quadrature
        self.nodes = nodes
        changes = given.parameters.changes
        self.chain = changes.chain(given.parameters.n)
        self._min_length = changes.min_length
        self._times = given.observations.table.steps
        self._first_rows = np.searchsorted(self._times, np.arange(given.parameters.n + 1))

    def __getattr__(self, name: str) -> Any:
        if name == "given":  # a copy asks before it has any attribute
            raise AttributeError(name)
        return getattr(self.given, name)

    def rule(self, values: Values) -> tuple[Draws, Array]:
        """Return one regime's parameters at each node, and the nodes' log weights, for a draw."""
        return self.quadrature.rule(self.nodes, values)

    @property
    def cost(self) -> float:
        """Roughly the microseconds that one draw takes."""
        per_time = 0.012 * (self.chain.shape[-1] + self._min_length)
        size = self.mu.size + self.mu.p
        per_row = 0.05 * size + 0.004 * size**2
        per_node = self.parameters.n * per_time + len(self._times) * per_row
        return float(1000 + len(self.nodes.points) * per_node)

    @abstractmethod
    def _forward(
        self, values: Values, uniforms: Array | None = None, *, in_full: bool = False
    ) -> ForwardPass:
        """Run the forward algorithm for one draw. The uniforms draw a node at each time."""

    @abstractmethod
    def _log_densities(self, forward: ForwardPass, *, by_time: bool) -> Array:
        """Return each element's log density (n, J, p) at each node, from a pass ``in_full``."""

    @abstractmethod
    def _node_steps(self, forward: ForwardPass, *, by_time: bool) -> Sequence[Array]:
        """Return the fields (n, J, p) of a `OneStep` at each node, from such a pass."""

    @abstractmethod
    def _drawn_paths(self, forward: ForwardPass, rng: Rng) -> Paths:
        """Draw the paths (n, p) at the nodes that a pass drew."""

    def _or_zeros(self, uniforms: Array | None) -> Array:
        return np.zeros(self.parameters.n) if uniforms is None else uniforms

    def _log_evidence(self, log_densities: Array, *, by_time: bool) -> Array:
        """Sum the log densities (n, J, p) of what comes before each element in its time.

        Those are the earlier series of its row, and unless it is ``by_time``, the earlier rows.
        """
        evidence = np.zeros_like(log_densities)
        evidence[..., 1:] = log_densities[..., :-1].cumsum(axis=-1)
        ranks = np.arange(len(self._times)) - self._first_rows[self._times]
        for rank in range(1, 1 if by_time else ranks.max() + 1):
            rows = np.flatnonzero(ranks == rank)
            evidence[rows] = evidence[rows - 1] + log_densities[rows - 1]
        return evidence

    def _node_weights(self, by_time: Array, log_evidence: Array) -> Array:
        """Take the nodes' probabilities at each time to each element, given that evidence."""
        return np.asarray(softmax(np.log(by_time)[self._times, :, None] + log_evidence, axis=1))

    @np.errstate(all="ignore")
    def _row_densities(self, values: Values, *, by_time: bool) -> Array:
        if not self.steps.has_repeats:
            return np.asarray(self._forward(values).log_density[self._times])
        forward = self._forward(values, in_full=True)
        log_densities = self._log_densities(forward, by_time=by_time)
        evidence = self._log_evidence(log_densities, by_time=by_time)
        log_joint = np.log(forward.predicted())[self._times, :, None] + evidence
        return np.asarray(logsumexp(log_joint + log_densities, 1) - logsumexp(log_joint, 1))[:, 0]

    def one_step_density(self, draws: Draws) -> Array:
        """Return log p(y[t] | y[:t], shared parameters, first regime's values), (S, n)."""
        return each_draw(partial(self._row_densities, by_time=False), draws)

    def density_by_time(self, draws: Draws) -> Array:
        """Do the same, but give no row the other rows of its time."""
        return each_draw(partial(self._row_densities, by_time=True), draws)

    @np.errstate(all="ignore")
    def _mixed_steps(self, draws: Draws, *, by_time: bool) -> OneStep:
        def fields(values: Values) -> Array:
            forward = self._forward(values, in_full=True)
            means, variances, below, cdf = self._node_steps(forward, by_time=by_time)
            log_densities = self._log_densities(forward, by_time=by_time)
            evidence = self._log_evidence(log_densities, by_time=by_time)
            predicted = self._node_weights(forward.predicted(), evidence)
            continuing = self._node_weights(forward.continuing(), evidence)
            mean = _average(continuing, means)
            variance = _average(continuing, variances + (means - mean[:, None]) ** 2)
            return np.array([mean, variance, _average(predicted, below), _average(predicted, cdf)])

        mean, variance, below, cdf = each_draw(fields, draws).swapaxes(0, 1)
        return OneStep(mean, variance, np.clip(below, 0.0, 1.0), np.clip(cdf, 0.0, 1.0))

    def one_step(self, draws: Draws) -> OneStep:
        """Return the one-step predictive distributions."""
        return self._mixed_steps(draws, by_time=False)

    def one_step_by_time(self, draws: Draws) -> OneStep:
        """Return those whose densities are `density_by_time`."""
        return self._mixed_steps(draws, by_time=True)

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        """Draw each path at each time, given the data up to that time."""

        def draw(values: Values) -> Paths:
            forward = self._forward(values, rng.random(self.parameters.n))
            nodes = forward.drawn[self._times]
            switching = {k: forward.node_values[k][nodes] for k in self.parameters.switching}
            shown = self.parameters.shown(switching, nodes, self.mu.p)
            return self._drawn_paths(forward, rng) | shown

        return self.observations.stack_paths(draw, draws)

    def filtered_means(self, values: Values) -> tuple[Paths, Paths] | None:
        """Return none: they have no closed form."""
        return None

    def interventions(self, draws: Draws) -> tuple[Array, Array] | None:
        """Return none: they are exact only given the change points."""
        return None


def _average(weights: Array, values: Array) -> Array:
    """Average over the nodes on axis 1, ignoring whatever those with no weight hold."""
    return np.asarray(np.where(weights > 0, weights * values, 0.0).sum(axis=1))


def _possible(log_densities: Array) -> Array:
    """Rule out a node at which a density is not a number, or is infinite."""
    return np.where(log_densities < np.inf, log_densities, -np.inf)


class IntegratedFamily(Integrated):
    """Given its node, each response is independent of the others."""

    given: FamilyRegimes

    @np.errstate(all="ignore")
    def _forward(
        self, values: Values, uniforms: Array | None = None, *, in_full: bool = False
    ) -> ForwardPass:
        node_values, log_weights = self.rule(values)
        by_row = _possible(self.response.log_density(self.given.predictors_of(node_values))).T
        emission = by_row
        if not self.steps.is_plain:
            emission = np.zeros((self.parameters.n, len(log_weights)))
            times, firsts = np.unique(self._times, return_index=True)
            emission[times] = np.add.reduceat(by_row, firsts)
        log_density, staying, drawn = forward_independent(
            emission, log_weights, self.chain, self._min_length, self._or_zeros(uniforms)
        )
        return ForwardPass(log_density, staying, drawn, node_values, log_weights, (by_row,))

    def _log_densities(self, forward: ForwardPass, *, by_time: bool) -> Array:
        return forward.details[0][..., None]

    def _natural(self, node_values: Draws) -> Paths:
        """Return the family's parameters (J, n) at each node."""
        natural = self.response.natural(self.given.predictors_of(node_values))
        shape = count_draws(node_values), len(self.observations)
        return {name: np.broadcast_to(value, shape) for name, value in natural.items()}

    def _node_steps(self, forward: ForwardPass, *, by_time: bool) -> Sequence[Array]:
        at_nodes = self.given.one_step_given(self._natural(forward.node_values))
        return [field.swapaxes(0, 1) for field in at_nodes]

    def _drawn_paths(self, forward: ForwardPass, rng: Rng) -> Paths:
        nodes = forward.drawn[self._times]
        rows = np.arange(len(nodes))
        return {k: x[nodes, rows, None] for k, x in self._natural(forward.node_values).items()}


class IntegratedLinear(Integrated):
    """Each node has a Kalman filter. GARCH variances follow the expected squared errors."""

    given: GaussianRegimes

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
    def _forward(
        self, values: Values, uniforms: Array | None = None, *, in_full: bool = False
    ) -> ForwardPass:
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
            self._first_rows,
            self.given.row_marks,
            np.pad(transition, pad_both),
            np.pad(loading @ loading.mT, pad_both),
            np.pad(self._drift(node_values), pad_last),
            np.vstack([np.pad(root @ root.T, (0, extra)), np.pad(mean, (0, extra))]),
            self._garch(node_values),
            node_values.get("sigma_corr", np.ones((1, 1, 1))),
            log_weights,
            self.chain,
            self._min_length,
            self._or_zeros(uniforms),
            in_full,
        )
        return ForwardPass(
            outputs[0], outputs[1], outputs[2], node_values, log_weights, outputs[3:]
        )

    def _innovations(self, forward: ForwardPass, *, by_time: bool) -> Array:
        """Return each element's innovation, its variance and its log density, (3, n, J, p)."""
        innovations, given_earlier_times = forward.details[:2]
        if by_time and self.steps.has_repeats:
            innovations = given_earlier_times[:, :, None]
        return np.moveaxis(innovations, -1, 0)

    def _log_densities(self, forward: ForwardPass, *, by_time: bool) -> Array:
        log_densities = _possible(self._innovations(forward, by_time=by_time)[2])
        return np.where(np.isnan(self.observations.values[:, None]), 0.0, log_densities)

    def _node_steps(self, forward: ForwardPass, *, by_time: bool) -> Sequence[Array]:
        errors, variances, _ = self._innovations(forward, by_time=by_time)
        cdfs = ndtr(errors / np.sqrt(variances))
        return self.observations.values[:, None] - errors, variances, cdfs, cdfs

    def _drawn_paths(self, forward: ForwardPass, rng: Rng) -> Paths:
        mu = self.mu
        times = self._times
        state_moments, variances = forward.details[2:]
        states = draw_each(state_moments, rng)[times, : mu.size]
        offsets = self._offsets(forward.node_values)[np.arange(len(times)), forward.drawn[times]]
        series = self.given.row_marks[:, SERIES].astype(int)
        variances = variances.reshape(len(variances), -1, mu.p)[times, series]
        paths: Paths = self.state_paths(offsets, states)
        return paths | {self.noise_path: np.sqrt(variances)}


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
