"""Learn a mixture from which a chain can propose independent points.

An orbit creeps along the thin arms of a small posterior, and a mixture that has a component on
each arm reaches them in one move. The mixture starts from the warm-up's draws. In each round it is
refitted to weighted trials, and gains components where it falls furthest short of the posterior.
A poor one would cost time, and never change the posterior.
"""

import numpy as np
from scipy.special import softmax

from bayes_gest.arrays import Array, Rng
from bayes_gest.inference.mixture import DEGREES, StudentMixture
from bayes_gest.inference.target import Target
from bayes_gest.kernels.walnuts import Proposals

_POWERS = (0.3, 0.3, 0.4, 0.5, 0.65, 0.85)
"""Each round fits this power of the posterior. A low one leads the trials out along its arms."""
_ROUND_TRIALS = 500
TRIALS = len(_POWERS) * _ROUND_TRIALS
_NEW_COMPONENTS = 2
_NEW_WEIGHT = 0.13
_WIDEST = 15.0
"""The limit on a new component's width, in the draws' standard deviations."""
_LEAST_ACCEPTANCE = 0.15
_MOST_FITTED = 1000
_EACH = 3
"""How many proposals make one transition."""
_NO_DENSITY = ArithmeticError, ValueError
"""What a kernel raises at a point that it cannot take."""

NO_PROPOSALS = Proposals(
    np.zeros((0, 0, 0)), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0, 0)), DEGREES
)


def propose(mixture: StudentMixture, scale: Array, count: int, rng: Rng) -> Proposals:
    """Draw the points of ``count`` transitions, for a chain that works in units of ``scale``."""
    points = mixture.draw(count * _EACH, rng).reshape(count, _EACH, len(scale))
    inverse_roots = np.linalg.inv(mixture.roots) * scale
    centres = mixture.centres / scale
    return Proposals(points / scale, mixture.log_constants, centres, inverse_roots, DEGREES)


def _log_densities(target: Target, points: Array) -> Array:
    """Return each point's log density. As in an orbit, it has none where a kernel fails."""
    values = np.full(len(points), -np.inf)
    for k, point in enumerate(points):
        try:
            values[k] = target.values(point).item()
        except _NO_DENSITY:
            continue
    return np.where(np.isfinite(values), values, -np.inf)


def learn_proposal(target: Target, draws: Array, rng: Rng) -> StudentMixture | None:
    """Return a mixture whose points would often replace the ``draws`` (S, size), or else None."""
    cov = np.atleast_2d(np.cov(draws.T))
    sds = np.sqrt(np.diag(cov) + 1e-12)
    root = np.linalg.cholesky(cov + 1e-3 * np.diag(sds**2))
    mixture = StudentMixture(np.ones(1), draws.mean(axis=0)[None], root[None])
    used = list[StudentMixture]()
    trials = np.zeros((0, draws.shape[1]))
    log_densities = np.zeros(0)
    log_proposed = np.zeros(0)
    for done, power in enumerate(_POWERS, 1):
        latest = _widened(mixture, 0.2)
        new = latest.draw(_ROUND_TRIALS, rng)
        log_densities = np.concatenate([log_densities, _log_densities(target, new)])
        if not np.isfinite(log_densities).any():
            return None
        # The trials of all rounds are one sample, from the average of their mixtures.
        log_proposed = np.logaddexp(log_proposed, latest.log_density(trials))
        used.append(latest)
        of_new = np.logaddexp.reduce([each.log_density(new) for each in used])
        log_proposed = np.concatenate([log_proposed, of_new])
        trials = np.concatenate([trials, new])
        weights = np.minimum(softmax(power * log_densities - log_proposed), len(trials) ** -0.5)
        kept, weights = _thinned(weights, rng)
        mixture = mixture.fitted(trials[kept], weights, rounds=2)
        for _ in range(_NEW_COMPONENTS if done < len(_POWERS) else 0):
            shortfalls = power * log_densities - _widened(mixture, 0.1).log_density(trials)
            centre = trials[shortfalls.argmax()]
            mixture = _added(mixture, _NEW_WEIGHT, centre, _local_root(target, centre, sds))
    proposal = _widened(mixture, 0.1)
    return proposal if _acceptance(target, proposal, draws, rng) > _LEAST_ACCEPTANCE else None


def _thinned(weights: Array, rng: Rng) -> tuple[Array, Array]:
    """Mark some of the trials, with all the heavy ones, and weight them to stand for the rest."""
    least = weights.sum() / _MOST_FITTED
    kept = weights > least * rng.random(len(weights))
    raised = np.maximum(weights[kept], least)
    return kept, raised / raised.sum()


@np.errstate(all="ignore")
def _local_root(target: Target, x: Array, sds: Array) -> Array:
    """Return a root a little wider than the posterior is around x, which need not be a mode."""
    step = 0.3
    try:
        changes = np.array([target(x - h)[1] - target(x + h)[1] for h in np.diag(step * sds)])
    except _NO_DENSITY:
        return np.diag(sds)
    curvature = np.nan_to_num(changes * sds / (2 * step), posinf=0.0, neginf=0.0)
    eigenvalues, eigenvectors = np.linalg.eigh(curvature / 2 + curvature.T / 2)
    widths = np.clip(np.abs(eigenvalues) ** -0.5, 0.1, _WIDEST)
    return np.asarray(1.3 * sds[:, None] * eigenvectors * widths)


def _added(mixture: StudentMixture, weight: float, centre: Array, root: Array) -> StudentMixture:
    return StudentMixture(
        np.append((1 - weight) * mixture.weights, weight),
        np.vstack([mixture.centres, centre]),
        np.concatenate([mixture.roots, [root]]),
    )


def _widened(mixture: StudentMixture, weight: float) -> StudentMixture:
    """Add a component that is wider than all the others together, for what they have missed."""
    weights, centres, roots = mixture
    centre = weights @ centres
    gaps = centres - centre
    cov = (gaps.T * weights) @ gaps + np.tensordot(weights, roots @ roots.mT, axes=1)
    return _added(mixture, weight, centre, 1.5 * np.linalg.cholesky(cov))


def _acceptance(target: Target, proposal: StudentMixture, draws: Array, rng: Rng) -> float:
    """Estimate how often a proposal would replace a draw."""
    old = draws[rng.integers(len(draws), size=100)]
    new = proposal.draw(100, rng)
    old_weights, new_weights = (
        _log_densities(target, points) - proposal.log_density(points) for points in (old, new)
    )
    return float(np.exp(np.minimum(new_weights - old_weights[:, None], 0.0)).mean())
