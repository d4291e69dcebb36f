"""A quadrature rule for the prior of one regime's values.

The data pick out small parts of that prior. So the nodes are quasi-random points of a mixture, with
a component for the prior and one for each regime that the posterior holds. A node's weight is the
prior's density over the mixture's. The posterior therefore decides only where the rule is fine, and
tells it nothing of what values the regimes will take.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import count_draws, take
from bayes_gest.filtering.accuracy import spaced
from bayes_gest.parameters.densities import batched_log_prior
from bayes_gest.processes.switching.change_parameters import RegimeParameters
from bayes_gest.processes.switching.layout import in_regime
from bayes_gest.processes.switching.new_regimes import draw_new_regimes

_DRAWS = 600
_MOST_SEGMENTS = 2500
_PRIOR_DRAWS = 256
_SAME_REGIME = 0.5
"""Two segments stand for one regime if they share this much of the times that either covers."""
_PRIOR_SHARE = 0.25
_DEGREES_OF_FREEDOM = 5
_WIDENED = 1.15


class ProposalComponent(NamedTuple):
    """Unconstrained values ``centre + root @ z``, where z is independent Student t variables."""

    share: float
    centre: Array
    root: Array

    def points(self, count: int, rng: np.random.Generator) -> Array:
        """Return a Hammersley set, (count, dimensions)."""
        uniforms = (np.arange(count)[:, None] + 0.5) / count
        if len(self.centre) > 1:
            others = stats.qmc.Halton(len(self.centre) - 1, seed=rng).random(count)
            uniforms = np.hstack([uniforms, others])
        return np.asarray(self.centre + stats.t.ppf(uniforms, _DEGREES_OF_FREEDOM) @ self.root.T)

    def log_density(self, points: Array) -> Array:
        """Return the log density at some points, up to a constant that all components share."""
        z = np.linalg.solve(self.root, (points - self.centre).T)
        terms = -0.5 * (_DEGREES_OF_FREEDOM + 1) * np.log1p(z**2 / _DEGREES_OF_FREEDOM)
        return np.asarray(terms.sum(axis=0) - np.log(np.diag(self.root)).sum())


class Nodes(NamedTuple):
    """Unconstrained switching values (J, dimensions), and the mixture's log density at each."""

    points: Array
    log_density: Array


class RegimeQuadrature:
    """Makes rules of any size from the posterior ``draws`` of a model with unknown changes."""

    def __init__(self, parameters: RegimeParameters, draws: Draws) -> None:
        self._parameters = parameters
        self._single = parameters.single.within_priors
        self._log_prior = batched_log_prior(self._single)
        self._switches = np.zeros(self._single.size, bool)
        for name in parameters.switching:
            self._switches[self._single.slices[name]] = True
        draws = spaced(draws, _DRAWS)
        prior = self._prior_component(draws)
        self.components = [prior, *self._posterior_components(draws, np.diag(prior.root))]

    @np.errstate(all="ignore")
    def _unconstrain(self, values: Values) -> Array:
        free = self._single.unconstrain(values)
        return np.nan_to_num(free, posinf=37.0, neginf=-37.0)  # a logit that has rounded to an end

    def _prior_component(self, draws: Draws) -> ProposalComponent:
        rows = np.arange(_PRIOR_DRAWS) * count_draws(draws) // _PRIOR_DRAWS
        prior = draw_new_regimes(self._parameters, take(draws, rows), np.random.default_rng(0))
        free = np.array([self._unconstrain(take(prior, i)) for i in range(_PRIOR_DRAWS)])
        low, high = np.quantile(free[:, self._switches], [0.1, 0.9], axis=0)
        scale = np.where(high > low, (high - low) / 2.56, 1.0)  # a normal's sd
        return ProposalComponent(_PRIOR_SHARE, (low + high) / 2, np.diag(scale))

    def _posterior_components(self, draws: Draws, prior_scale: Array) -> list[ProposalComponent]:
        parameters = self._parameters
        segments = []
        for index in range(count_draws(draws)):
            values = take(draws, index)
            edges = [0, *parameters.points(values)[: parameters.count(values) - 1], parameters.n]
            segments += [(index, r, edges[r], edges[r + 1]) for r in range(len(edges) - 1)]
        kept = np.random.default_rng(0).permutation(segments)[:_MOST_SEGMENTS].astype(np.int64)
        regime_values = (in_regime(take(draws, i), parameters.switching, r) for i, r in kept[:, :2])
        free = np.array([self._unconstrain(values) for values in regime_values])[:, self._switches]
        groups = _group_segments(kept[:, 2], kept[:, 3], max(5, len(kept) // 300))
        shares = np.sqrt([len(group) for group in groups])
        shares *= (1 - _PRIOR_SHARE) / shares.sum()
        return [
            _fit_component(share, free[group], prior_scale)
            for share, group in zip(shares, groups, strict=True)
        ]

    def nodes(self, size: int) -> Nodes:
        """Return about ``size`` nodes."""
        rng = np.random.default_rng(size)
        counts = [max(round(size * component.share), 1) for component in self.components]
        allotted = list(zip(self.components, counts, strict=True))
        points = np.vstack([component.points(count, rng) for component, count in allotted])
        log_terms = [np.log(count) + component.log_density(points) for component, count in allotted]
        return Nodes(points, logsumexp(log_terms, axis=0))

    @np.errstate(all="ignore")
    def rule(self, nodes: Nodes, values: Values) -> tuple[Draws, Array]:
        """Return one regime's parameters at each node, and the nodes' log weights.

        The shared parameters are those of one draw, ``values``. A node with no weight is put in
        front, and holds that draw's first regime.
        """
        first = in_regime(values, self._parameters.switching, 0)
        free = np.tile(self._unconstrain(first), (1 + len(nodes.points), 1))
        free[1:, self._switches] = nodes.points
        constrained, log_jacobian = self._single.constrain(free)
        node_values = self._single.broadcast(constrained, len(free))
        log_weights = self._log_prior(node_values) + log_jacobian - np.r_[np.inf, nodes.log_density]
        is_kept = np.isfinite(log_weights)
        for item in self._single.free:
            is_kept &= item.domain.contains(node_values[item.name], item.shape, node_values)
        log_weights = np.r_[-np.inf, log_weights[is_kept]]
        is_kept[0] = True
        return take(node_values, is_kept), log_weights - logsumexp(log_weights)


def _group_segments(starts: Array, stops: Array, fewest: int) -> list[Array]:
    """Gather segments that cover much the same times, the largest group first.

    What is left when no group would have ``fewest`` members makes one more.
    """
    overlap = np.minimum.outer(stops, stops) - np.maximum.outer(starts, starts)
    spanned = np.maximum.outer(stops, stops) - np.minimum.outer(starts, starts)
    is_near = overlap >= _SAME_REGIME * spanned
    neighbours = is_near.sum(axis=1)
    is_ungrouped = np.ones(len(starts), bool)
    groups = []
    while (neighbours * is_ungrouped).max() >= fewest:
        group = np.flatnonzero(is_near[(neighbours * is_ungrouped).argmax()] & is_ungrouped)
        groups.append(group)
        is_ungrouped[group] = False
        neighbours -= is_near[group].sum(axis=0)
    if is_ungrouped.any():
        groups.append(np.flatnonzero(is_ungrouped))
    return groups


def _fit_component(share: float, points: Array, prior_scale: Array) -> ProposalComponent:
    """Match the moments of some points, trusting their correlations less if they are few."""
    count, dimensions = points.shape
    centre = points.mean(axis=0)
    cov = (points - centre).T @ (points - centre) / max(count - 1, 1)
    variances = np.where(np.ptp(points, axis=0) > 0, np.diag(cov), prior_scale**2)
    shrinkage = dimensions / (count + dimensions)
    cov = (1 - shrinkage) * cov + shrinkage * np.diag(variances)
    return ProposalComponent(share, centre, _WIDENED * np.linalg.cholesky(cov))
