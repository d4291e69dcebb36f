"""Fast approximate draws: Student t proposals at the modes, corrected by importance sampling."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import each_draw, take
from bayes_gest.errors import NumericalError
from bayes_gest.inference.mixture import RootMixture
from bayes_gest.inference.optimise import Objective, flat_at_zero
from bayes_gest.inference.pilot import checked_modes
from bayes_gest.inference.records import Likelihood, Sampling, Trace, latent_type
from bayes_gest.inference.weights import smooth_weights
from bayes_gest.parameters import Parameters
from bayes_gest.parameters.densities import batched_log_prior

type Completion = Callable[[Values, np.random.Generator], tuple[float, dict[str, Array]]]
"""Draws latent arrays given parameters, with log p(y, latent | parameters) / their proposal."""

TRUSTED = 0.7
_PILOT_DRAWS = 1000
_PILOT_ROUNDS = 4


class LogPosterior:
    """The log posterior of the unconstrained parameters, with nothing to compile."""

    def __init__(self, parameters: Parameters, likelihood: Likelihood) -> None:
        self.parameters = parameters.within_priors
        self.likelihood = likelihood
        self._prior = batched_log_prior(self.parameters)

    @property
    def objective(self) -> Objective:
        """The density as an `Objective`.

        It is not cached, since the reference cycle would keep each model in memory.
        """
        return Objective(lambda x: self.at(x[None])[0], None, self.at, self.likelihood.cost)

    @np.errstate(all="ignore")
    def at(self, rows: Array, *, prior_only: bool = False) -> Array:
        """Return the log posterior at each row."""
        values, jacobian = self.parameters.constrain(rows)
        likelihood = self.likelihood
        total = self._prior(values) + jacobian + np.zeros(len(rows))
        if prior_only:
            return np.asarray(total)
        draws = self.parameters.broadcast(values, len(rows))
        if likelihood.many:
            return np.asarray(total + likelihood.many(draws))
        return np.asarray(total + each_draw(likelihood.evaluate, draws))  # type: ignore[arg-type]


def resampled(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the indices of ``count`` draws, by systematic resampling.

    Repeats stay together, so that ArviZ's effective sample size counts them.
    """
    quantiles = (rng.random() + np.arange(count)) / count
    return np.minimum(np.searchsorted(np.cumsum(weights), quantiles), len(weights) - 1)


class _Proposals(NamedTuple):
    """Unconstrained draws, their latent arrays, and their smoothed weights with Pareto k."""

    x: Array
    latent: dict[str, Array]
    weights: Array
    k: float
    all_possible: bool

    @property
    def effective(self) -> float:
        return float(1 / (self.weights**2).sum())


def sample_approximately(
    parameters: Parameters,
    likelihood: Likelihood,
    sampling: Sampling,
    completion: Callable[[Values], Completion] | None = None,
    prepared: Callable[[Draws], Draws] = dict,
) -> Trace:
    """Draw around the modes of prior times ``likelihood``, after matching the weighted moments.

    With latent states, ``completion`` fits their proposal, and ``likelihood``, to given values.
    ``prepared`` adds to some draws whatever is quicker to compute for all of them at once.
    """
    if sampling.tune is not None:
        raise ValueError('method="laplace" has no warm-up, so leave `tune` out.')
    density = LogPosterior(parameters, likelihood)
    rng = np.random.default_rng(sampling.seed)
    parameters = density.parameters
    complete = None

    def refit(x: Array) -> None:
        nonlocal complete
        complete = completion and completion(parameters.constrain(x)[0])

    @np.errstate(all="ignore")
    def propose(count: int, *, normal: bool = False) -> _Proposals:
        x = proposal.draw(count, rng, normal=normal)
        latent = dict[str, Array]()
        log_ratios = density.at(x, prior_only=bool(complete)) - proposal.log_density(x)
        if complete:
            draws = prepared(parameters.draws_at(x))
            for index in range(count):
                log_weight, arrays = complete(take(draws, index), rng)
                log_ratios[index] += log_weight
                for name, array in arrays.items():
                    if not index:
                        sampling.check_room(len(array))
                        shape = count, len(array)
                        latent[name] = np.empty(shape, latent_type(count * len(array)))
                    latent[name][index] = array
        possible = np.isfinite(log_ratios)
        largest = log_ratios.max(where=possible, initial=-np.inf)
        floor = largest - 700
        log_weights, k = smooth_weights(np.where(possible, np.maximum(log_ratios, floor), floor))
        return _Proposals(x, latent, np.exp(log_weights), k, bool(possible.all()))

    modes = checked_modes(density.objective, parameters, refit if completion else None)
    proposal = RootMixture.of(modes, flat_at_zero(parameters))
    last_effective = 0.0
    for done in range(_PILOT_ROUNDS if parameters.size else 0):
        pilot = propose(_PILOT_DRAWS)
        if pilot.effective < 5 * parameters.size + 10 and (done or complete):
            break
        proposal = proposal.fitted(pilot.x, pilot.weights, split=done > 0)
        has_stalled = complete and pilot.effective < 1.2 * last_effective
        if pilot.effective > 0.6 * _PILOT_DRAWS or has_stalled:
            break
        last_effective = pilot.effective
    count = sampling.chains * sampling.draws
    attrs = dict[str, str]()
    proposals = propose(count * sampling.thin)
    k = proposals.k
    if k <= TRUSTED:
        chosen = resampled(proposals.weights, count, rng)
    else:
        del proposals
        proposals = propose(count, normal=True)
        chosen = np.arange(count)
        if not proposals.all_possible:
            raise NumericalError('Some approximate draws are impossible. Use method="nuts".')
        attrs["problems"] = (
            f"Pareto k is {k:.2f}, above {TRUSTED}, so the approximation could not be corrected "
            'and these draws may be far from the posterior. Use method="nuts".'
        )
    chosen = chosen.reshape(sampling.chains, sampling.draws)
    free = parameters.free_values(proposals.x[chosen])
    latent = take(proposals.latent, chosen)
    return Trace(free, {"proposal": chosen}, latent, {"pareto_k": k, **attrs})
