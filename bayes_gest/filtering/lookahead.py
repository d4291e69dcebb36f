"""The particle filter's steps for the signals of linear Gaussian states, steered by later data.

Given the signals so far the states are Gaussian, with one covariance for all the particles, so a
particle is a mean m. At each row

    signals = design m + root x,    m <- m + gains' x,    x standard normal.

Gaussian sites, which imitate the observations, give each mean a lookahead
psi(m) = exp(b' m - m' A m / 2) for the rows to come.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.filtering.particles import RUNS, Proposal


class Move(NamedTuple):
    """One step of some states: a <- transition a + push + noise of covariance ``cov``."""

    states: slice
    transition: Array
    cov: Array
    push: Array


class Stage(NamedTuple):
    """The moves that lead to an observed row, and its signals' weights (k, m) on the states."""

    row: int
    moves: Sequence[Move]
    design: Array


class Observed(NamedTuple):
    """A row's log density of its signals (k, N), and perhaps a better site for the last of them."""

    log_density: Callable[[Array, float], Array]
    """Also takes the last signal's standard deviation, given the others."""
    last_site: Callable[[Array, float], tuple[Array, Array]] | None = None
    """Takes the same, but reads only the other signals. Gives a centre and a width, (N,) each."""


class _Plan(NamedTuple):
    """What all the particles share at a stage. The leading axis of 4 is the proposal."""

    root: Array
    gains: Array
    ahead_weight: Array
    ahead_shift: Array
    factors: Array
    """(4, k, k), lower triangular: ``factors @ x - pulls + slopes @ m`` is standard normal."""
    pulls: Array
    slopes: Array


def _factorise(stages: Sequence[Stage], size: int) -> list[tuple[Array, Array]]:
    """Run the covariance forwards, and return each stage's root (k, k) and gains (k, m)."""
    cov = np.zeros((size, size))
    result = []
    for stage in stages:
        for states, transition, noise, _ in stage.moves:
            cov[states] = transition @ cov[states]
            cov[:, states] = cov[:, states] @ transition.T
            cov[states, states] += noise
        cov = (cov + cov.T) / 2
        remaining = cov
        gains = np.zeros(stage.design.shape)
        for j, weights in enumerate(stage.design):
            variance = weights @ remaining @ weights
            if variance > 0:
                gains[j] = remaining @ weights / np.sqrt(variance)
            remaining = remaining - np.outer(gains[j], gains[j])
        result.append((np.tril(stage.design @ gains.T), gains))
        cov = remaining
    return result


def _plan(stages: Sequence[Stage], size: int, weight: Array, shift: Array) -> list[_Plan]:
    """Gather the sites backwards into each stage's lookahead and proposals."""
    ahead_weight = np.zeros((size, size))
    ahead_shift = np.zeros(size)
    plans = []
    for stage, (root, gains) in zip(stages[::-1], _factorise(stages, size)[::-1], strict=True):
        site_weight = (stage.design.T * weight[stage.row]) @ stage.design
        site_shift = shift[stage.row] @ stage.design
        later_slopes = gains @ ahead_weight
        later_pull = gains @ ahead_shift
        site_slopes = gains @ site_weight
        site_pull = gains @ site_shift
        slopes = np.array([0 * site_slopes, site_slopes, later_slopes, site_slopes + later_slopes])
        pulls = np.array([0 * site_pull, site_pull, later_pull, site_pull + later_pull])
        eigenvalues, eigenvectors = np.linalg.eigh(slopes @ gains.T)
        # Rounding can leave a lookahead that is slightly convex.
        roots = np.sqrt(1.0 + np.maximum(eigenvalues, 0.0))[..., None]
        # In triangular form, the last row is the last signal's distribution given the others.
        rotation, upper = np.linalg.qr((roots * eigenvectors.mT)[..., ::-1])
        factors = upper[:, ::-1, ::-1]
        standardising = rotation.mT[:, ::-1] @ (eigenvectors.mT / roots)
        slopes = standardising @ slopes
        pulls = standardising @ pulls[..., None]
        ahead_weight = ahead_weight + site_weight - slopes[-1].T @ slopes[-1]
        ahead_shift = ahead_shift + site_shift - slopes[-1].T @ pulls[-1, :, 0]
        plans.append(_Plan(root, gains, ahead_weight, ahead_shift, factors, pulls, slopes))
        ahead_weight = (ahead_weight + ahead_weight.T) / 2
        ahead_shift = ahead_shift.copy()
        for states, transition, _, push in stage.moves[::-1]:
            ahead_shift -= ahead_weight[:, states] @ push
            ahead_shift[states] = ahead_shift[states] @ transition
            ahead_weight[states] = transition.T @ ahead_weight[states]
            ahead_weight[:, states] = ahead_weight[:, states] @ transition
    return plans[::-1]


def _propose(
    plan: _Plan, mean: Array, predicted: Array, observed: Observed, counts: Array, rng: Rng
) -> tuple[Array, Array]:
    """Draw x (k, RUNS * N), ``counts`` of each run from each proposal, one signal at a time.

    Also returns each proposal's log density, (4, RUNS * N).
    """
    k, total = predicted.shape
    proposal = np.tile(np.repeat(np.arange(len(counts)), counts), RUNS)
    drawn_from = proposal * total + np.arange(total)
    pulls = plan.pulls - plan.slopes @ mean
    x = np.zeros((k, total))
    log_proposals = np.zeros((len(counts), 1))
    for j in range(k):
        diagonal = plan.factors[:, j, j, None]
        centres = (pulls[:, j] - np.dot(plan.factors[:, j, :j], x[:j])) / diagonal
        sharpness = np.abs(diagonal)
        sd = plan.root[j, j]
        if j == k - 1 and observed.last_site is not None and sd > 0:
            signals = predicted + np.dot(plan.root, x)
            site, width = observed.last_site(signals, sd)
            weight = np.nan_to_num((sd / width) ** 2, posinf=0.0)
            precision = sharpness[::2] ** 2 + weight
            gap = np.nan_to_num((site - signals[j]) / sd) - centres[::2]
            centres[1::2] = centres[::2] + gap * weight / precision
            sharpness = np.repeat(sharpness, total, axis=1)
            sharpness[1::2] = np.sqrt(precision)
        chosen = sharpness.take(drawn_from if sharpness.shape[1] > 1 else proposal)
        x[j] = centres.take(drawn_from) + rng.standard_normal(total) / chosen
        log_proposals = (
            log_proposals + np.log(sharpness) - 0.5 * (sharpness * (x[j] - centres)) ** 2
        )
    return x, log_proposals


class LookaheadSteps:
    """The `ParticleSteps` of some stages, whose states start at 0.

    ``sites`` are a weight of 0 or more and a shift, (N, k) each, for the signals. ``observe`` takes
    a row and the number of particles in all.
    """

    # The prior, this row's site, the later rows' sites, and all the sites.
    proposals = (
        Proposal(1),
        Proposal(2),
        Proposal(1, looks_ahead=True),
        Proposal(4, looks_ahead=True),
    )

    def __init__(
        self,
        stages: Sequence[Stage],
        sites: tuple[Array, Array],
        observe: Callable[[int, int], Observed],
    ) -> None:
        self.rows = [stage.row for stage in stages]
        self._size = stages[0].design.shape[1]
        self._stages = stages
        self._plans = _plan(stages, self._size, *sites)
        self._observe = observe

    def start(self, total: int, rng: Rng) -> None:
        """Give every particle a mean of 0."""
        self._mean = np.zeros((self._size, total))

    def predict(self, index: int) -> Array:
        """Move the means, and return their log psi."""
        mean = self._mean
        plan = self._plans[index]
        for states, transition, _, push in self._stages[index].moves:
            mean[states] = np.dot(transition, mean[states]) + push[:, None]
        pull = plan.ahead_shift[:, None] - np.dot(0.5 * plan.ahead_weight, mean)
        return np.nan_to_num(np.einsum("in,in->n", pull, mean))

    def update(self, index: int, parents: Array, counts: Array, rng: Rng) -> tuple[Array, Array]:
        """Draw each child's signals, and condition its mean on them."""
        stage = self._stages[index]
        plan = self._plans[index]
        mean = self._mean.take(parents, axis=1)
        predicted = np.dot(stage.design, mean)
        observed = self._observe(stage.row, len(parents))
        x, log_proposals = _propose(plan, mean, predicted, observed, counts, rng)
        self._mean = mean + np.dot(plan.gains.T, x)
        log_density = observed.log_density(predicted + np.dot(plan.root, x), plan.root[-1, -1])
        return log_density - 0.5 * np.einsum("in,in->n", x, x), log_proposals
