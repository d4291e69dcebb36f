"""Learn a mixture from which a chain can propose independent points.

An orbit creeps along the thin arms of a small posterior, and a mixture that has a component on
each arm reaches them in one move. The mixture starts from the warm-up's draws, and is refitted to
weighted trials. A poor one would cost time, and never change the posterior.
"""

import numpy as np
from scipy.special import softmax

from bayes_gest.arrays import Array, Rng
from bayes_gest.inference.mixture import DEGREES, StudentMixture
from bayes_gest.inference.target import Target
from bayes_gest.kernels.walnuts import Proposals

_COMPONENTS = 8
_POWERS = (0.6, 0.6, 0.7, 0.85)
"""Each round fits this power of the posterior, which leads the trials out along its arms."""
_ROUND_TRIALS = 1000
TRIALS = len(_POWERS) * _ROUND_TRIALS
_WIDE_WEIGHT = 0.1
_LEAST_ACCEPTANCE = 0.15
_MOST_FITTED = 1000
_EACH = 3
"""How many proposals make one transition."""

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
        except (ArithmeticError, ValueError):
            continue
    return np.where(np.isfinite(values), values, -np.inf)


def learn_proposal(target: Target, draws: Array, rng: Rng) -> StudentMixture | None:
    """Return a mixture whose points would often replace the ``draws`` (S, size), or else None."""
    mixture = _around(draws, rng)
    used = list[StudentMixture]()
    trials = np.zeros((0, draws.shape[1]))
    log_densities = np.zeros(0)
    log_proposed = np.zeros(0)
    for power in _POWERS:
        latest = _widened(mixture)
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
        mixture = mixture.fitted(trials[kept], weights)
    proposal = _widened(mixture)
    return proposal if _acceptance(target, proposal, draws, rng) > _LEAST_ACCEPTANCE else None


def _thinned(weights: Array, rng: Rng) -> tuple[Array, Array]:
    """Mark some of the trials, with all the heavy ones, and weight them to stand for the rest."""
    least = weights.sum() / _MOST_FITTED
    kept = weights > least * rng.random(len(weights))
    raised = np.maximum(weights[kept], least)
    return kept, raised / raised.sum()


def _around(draws: Array, rng: Rng) -> StudentMixture:
    """Fit a mixture to draws, from centres that lie far apart among them."""
    centres = draws[rng.integers(len(draws), size=1)]
    for _ in range(_COMPONENTS - 1):
        distances = ((draws[:, None] - centres) ** 2).sum(axis=-1).min(axis=1) + 1e-12
        centres = np.vstack([centres, rng.choice(draws, p=distances / distances.sum())])
    cov = np.atleast_2d(np.cov(draws.T))
    root = np.linalg.cholesky(cov + 1e-3 * np.diag(np.diag(cov) + 1e-6))
    weights = np.full(_COMPONENTS, 1 / _COMPONENTS)
    mixture = StudentMixture(weights, centres, np.tile(root, (_COMPONENTS, 1, 1)))
    return mixture.fitted(draws, np.full(len(draws), 1 / len(draws)), rounds=5)


def _widened(mixture: StudentMixture) -> StudentMixture:
    """Add a component that is wider than all the others together, for what they have missed."""
    weights, centres, roots = mixture
    centre = weights @ centres
    gaps = centres - centre
    cov = (gaps.T * weights) @ gaps + np.tensordot(weights, roots @ roots.mT, axes=1)
    return StudentMixture(
        np.append((1 - _WIDE_WEIGHT) * weights, _WIDE_WEIGHT),
        np.vstack([centres, centre]),
        np.concatenate([roots, [1.5 * np.linalg.cholesky(cov)]]),
    )


def _acceptance(target: Target, proposal: StudentMixture, draws: Array, rng: Rng) -> float:
    """Estimate how often a proposal would replace a draw."""
    old = draws[rng.integers(len(draws), size=100)]
    new = proposal.draw(100, rng)
    old_weights, new_weights = (
        _log_densities(target, points) - proposal.log_density(points) for points in (old, new)
    )
    return float(np.exp(np.minimum(new_weights - old_weights[:, None], 0.0)).mean())
