"""Adaptive importance sampling of a few parameters, with no search for their modes.

A wide proposal is matched to its own weighted draws until their weights are even. Each round is
one call of the likelihood, so this takes a tenth of the time of a search from many starts.
"""

import numpy as np
from scipy.special import softmax

from bayes_gest.arrays import Array
from bayes_gest.inference.laplace import TRUSTED, LogPosterior, resampled
from bayes_gest.inference.mixture import RootMixture
from bayes_gest.inference.optimise import Mode, flat_at_zero, longest_steps, maximise_locally
from bayes_gest.inference.records import Likelihood, Trace
from bayes_gest.inference.weights import smooth_weights
from bayes_gest.parameters import Parameters

_ROUNDS = 16
_PILOT_DRAWS = 120
_LEAST_EFFECTIVE = 100


def sample_adaptively(
    parameters: Parameters,
    likelihood: Likelihood,
    draws: int,
    seed: int,
    *,
    is_narrow: bool = False,
) -> Trace | None:
    """Return one chain of resampled draws, or None if their weights cannot be trusted.

    The standard deviations must have half-normal priors of about the right size. A posterior that
    ``is_narrow`` relative to them would take many rounds to locate, so it is maximised first.
    """
    density = LogPosterior(parameters, likelihood)
    rng = np.random.default_rng(seed)
    parameters = density.parameters
    proposal = RootMixture.of([_first_proposal(density, is_narrow)], flat_at_zero(parameters))

    def propose(count: int) -> tuple[Array, Array]:
        x = proposal.draw(count, rng)
        return x, density.objective.at_each(x) - proposal.log_density(x)

    count = max(_PILOT_DRAWS, 20 * parameters.size)
    for _ in range(_ROUNDS):
        x, log_ratios = propose(count)
        if not np.isfinite(log_ratios.max()):
            return None
        # Tempering keeps enough draws in play to estimate a covariance.
        tempered = (softmax(log_ratios * 0.7**k) for k in range(80))
        weights = next(
            (candidate for candidate in tempered if _effective_size(candidate) > 0.2 * count), None
        )
        if weights is None:
            return None
        proposal = proposal.fitted(x, weights, split=False)
        if _effective_size(softmax(log_ratios)) > 0.3 * count:
            break
    x, log_ratios = propose(draws)
    for _ in range(4):
        log_weights, k = smooth_weights(np.maximum(log_ratios, log_ratios.max() - 700))
        if k <= TRUSTED and _effective_size(np.exp(log_weights)) >= _LEAST_EFFECTIVE:
            chosen = resampled(np.exp(log_weights), draws, rng)[None]
            attrs: dict[str, str | float] = {"method": "laplace", "seed": seed, "pareto_k": k}
            return Trace(parameters.free_values(x[chosen]), {"proposal": chosen}, {}, attrs)
        proposal = proposal.fitted(x, np.exp(log_weights), split=True)
        x, log_ratios = propose(2 * draws)
    return None


def _first_proposal(density: LogPosterior, is_narrow: bool) -> Mode:
    """Cover the priors, or find a rough mode if they are far too wide, as for coefficients."""
    parameters = density.parameters
    starting_sds = {
        item.name: 0.4 * item.prior.arguments["sigma"]  # type: ignore[union-attr]
        for item in parameters.free
        if getattr(item.prior, "distribution", "") == "HalfNormal"
    }
    x = parameters.start(**starting_sds)
    is_logit = parameters.by_number("ends") > 0
    x[is_logit] = 0.0
    if parameters.by_number("is_bounded").all() and not is_narrow:
        return Mode(x, 0.0, np.diag(np.where(is_logit, 1.5, 0.8)), False)
    longest = longest_steps(parameters)
    return maximise_locally(
        density.objective, x, parameters.steps(), tolerance=0.05, longest=longest, rounds=4
    )


def _effective_size(weights: Array) -> float:
    return float(1 / (weights @ weights))
