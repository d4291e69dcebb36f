"""The Gibbs sampler of a switching linear model. The states are integrated out of every step.

A sweep redraws the regimes given the parameters, and the parameters given the regimes. Where the
data say little, the regimes and the transition matrix depend so strongly on each other that this
mixes slowly. So the parameters also take a non-centred step: given only the uniforms ("ranks") that
drive the chain, so that the regimes change with them.
"""

import copy
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from bayes_gest.arrays import Hold, Tensor, Values, keep, namespace
from bayes_gest.compiler.kernel import KernelOp
from bayes_gest.engines.markov.switched import Switched
from bayes_gest.inference.gibbs import Chain, ParameterBlock, run_chains
from bayes_gest.inference.laplace import LogPosterior
from bayes_gest.inference.pilot import checked_modes, first_guess
from bayes_gest.inference.records import Likelihood, Sampling, Trace
from bayes_gest.kernels.markov.hamilton import follow_ranks, ranks_of
from bayes_gest.processes.switching.labels import MarkovParameters
from bayes_gest.processes.switching.markov_chain import REGIME, log_path_prior

_SWEEPS_PER_DRAW = 2
_FOLLOW = KernelOp(follow_ranks)


class SwitchedModel(Protocol):
    """What the sampler needs of an engine."""

    def total(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the log-likelihood given the path of regimes that the values hold."""

    def chain_by_time(self, values: Values, hold: Hold = keep) -> tuple[Tensor, Tensor]:
        """Return the transition matrix into each time, and the first regime's distribution."""

    def switched(self, values: Values) -> Switched:
        """Return each regime's system."""

    def searched(self) -> Likelihood:
        """Return a quick likelihood with the regimes summed out."""


def sample_by_gibbs(
    engine: SwitchedModel, parameters: MarkovParameters, sampling: Sampling
) -> Trace:
    """Run the chains, and keep the regimes as a latent array."""
    parameters = parameters.within_priors

    def likelihood(values: Values, hold: Hold, given: Tensor, are_ranks: Tensor) -> Tensor:
        """``given`` is the regimes, or else their ranks. One graph serves both, to compile once."""
        xp = namespace(given)
        chain = engine.chain_by_time(values, hold)
        regimes = xp.where(are_ranks[0], _FOLLOW(given, *chain), given)
        log_prior = xp.where(are_ranks[0], 0.0, log_path_prior(regimes, *chain, parameters.count))
        return engine.total({**values, REGIME: regimes}, hold) + log_prior

    centred = ParameterBlock(parameters, parameters, likelihood)
    non_centred = copy.copy(centred)  # a copy adapts its own proposals
    modes = [first_guess(parameters)]
    if parameters.size:
        modes = checked_modes(LogPosterior(parameters, engine.searched()).objective, parameters)

    def sweeps(chain: Chain) -> Iterator[Values]:
        system = engine.switched(parameters.constrain(chain.x)[0])
        rng = chain.rng
        regimes = system.guess()
        while True:
            regimes = system.move(regimes, rng)
            if parameters.size:
                chain.move(centred, [regimes.astype(float), np.zeros(1)])
                regime_chain = engine.chain_by_time(parameters.constrain(chain.x)[0])
                ranks = ranks_of(regimes, *regime_chain, rng.random(len(regimes)))
                chain.move(non_centred, [ranks, np.ones(1)])
                system = engine.switched(parameters.constrain(chain.x)[0])
                regimes = follow_ranks(ranks, system.transitions_by_time, system.start)
            yield {REGIME: regimes.astype(np.int8)}

    thinned = sampling._replace(thin=_SWEEPS_PER_DRAW * sampling.thin)
    x, latent = run_chains(sweeps, modes, thinned)
    return Trace(parameters.free_values(x), {}, latent)
