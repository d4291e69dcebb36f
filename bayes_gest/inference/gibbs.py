"""Gibbs samplers: Metropolis moves on blocks of parameters, between a model's own exact draws."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice, pairwise

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values
from bayes_gest.inference.modes import start_apart
from bayes_gest.inference.optimise import Mode
from bayes_gest.inference.records import Sampling
from bayes_gest.inference.target import Target
from bayes_gest.parameters import Correlation, Parameters
from bayes_gest.progress import progress
from bayes_gest.steps.ffbs_conjugate import ConjugateMoves, Point
from bayes_gest.steps.ffbs_metropolis import TUNE, Metropolis


class ParameterBlock:
    """A block of parameters, with their log posterior given some vectors of fixed lengths."""

    def __init__(
        self, parameters: Parameters, names: Iterable[str], likelihood: Callable[..., Tensor]
    ) -> None:
        self.parameters = parameters
        self._likelihood = likelihood
        slices = parameters.slices
        self.places = np.r_[*(slices[name] for name in names if name in slices), 0:0].astype(int)
        self._target: Target | None = None

    def _graph(self, ends: Array, x: Tensor, hold: Hold) -> Tensor:
        """Return the log posterior and the log prior.

        ``x`` joins the unconstrained parameters and the given vectors, which stop at ``ends``.
        """
        parameters = self.parameters
        unconstrained = pt.specify_shape(x[: parameters.size], (parameters.size,))
        values, jacobian = parameters.constrain(unconstrained, hold)
        given = [x[first:last] for first, last in pairwise(hold("", end) for end in ends)]
        prior = parameters.log_prior(values, hold)
        return pt.stack([prior + jacobian + self._likelihood(values, hold, *given), prior])

    def _log_posterior_and_prior(self, x: Array, given: Sequence[Array]) -> Array:
        if self._target is None:
            ends = np.cumsum([len(vector) for vector in (x, *given)])
            self._target = Target(partial(self._graph, ends), int(ends[-1]), gradient=False)
        return self._target.values(np.concatenate([x, *given]))

    def at(self, x: Array, given: Sequence[Array] = ()) -> float:
        """Return the log posterior, or minus infinity where it cannot be computed."""
        value = float(self._log_posterior_and_prior(x, given)[0])
        return value if abs(value) < np.inf else -np.inf

    def point(self, x: Array) -> Point:
        """Evaluate x as a `Point` for `ConjugateMoves`, in a block that is given no vectors."""
        parameters = self.parameters
        total, prior = self._log_posterior_and_prior(x, ())
        for name, domain in parameters.domains.items():
            if isinstance(domain, Correlation):  # from the matrix to its partial correlations
                powers = (domain.order - 2 - np.tril_indices(domain.order, -1)[1]) / 2
                prior -= 2 * powers @ np.log(np.cosh(x[parameters.slices[name]]))
        return Point(x, total, prior, parameters.constrain(x)[0])

    def conjugate_moves(self) -> ConjugateMoves:
        """Let every free standard deviation and correlation take conjugate draws."""
        parameters = self.parameters
        places = {}
        forward = dict[str, Callable[[Array], Array]]()
        for name, domain in parameters.domains.items():
            key = f"{name}_partial" if isinstance(domain, Correlation) else name
            places[key] = parameters.slices[name]
            forward[key] = partial(domain.unconstrain, values={})
            if key != name:
                forward[key] = lambda share: np.arctanh(2 * share - 1)
        return ConjugateMoves(self.point, places, forward, parameters.fixed)


class Chain:
    """One chain's unconstrained parameters ``x``, and the proposals learnt while ``tuning``."""

    def __init__(self, modes: Sequence[Mode], rng: Rng) -> None:
        self.rng = rng
        self.tuning = True
        self._mode = modes[0]
        self.x = start_apart(modes, rng) if len(modes[0].x) else np.zeros(0)
        self._proposals: dict[ParameterBlock, Metropolis] = {}

    def move(self, block: ParameterBlock, given: Sequence[Array] = ()) -> tuple[float, float]:
        """Make Metropolis moves on a block. Returns the acceptance rate of each kind."""
        x = self.x.copy()
        indices = block.places
        if not len(indices):
            return np.nan, np.nan
        if block not in self._proposals:
            centre = self._mode.x[indices]
            root = self._mode.basis[indices]
            self._proposals[block] = Metropolis(centre, np.linalg.cholesky(root @ root.T))

        def log_density(block_x: Array) -> float:
            x[indices] = block_x
            return block.at(x, given)

        x[indices], independent_rate, walk_rate = self._proposals[block].sweep(
            x[indices], log_density, self.rng, tune=self.tuning
        )
        self.x = x
        return independent_rate, walk_rate


@np.errstate(all="ignore")
def run_chains(
    sweeps: Callable[[Chain], Iterator[Values]], modes: Sequence[Mode], sampling: Sampling
) -> tuple[Array, dict[str, Array]]:
    """Return the unconstrained draws (chain, draw, size), and whatever else ``sweeps`` yields.

    A sweep holds the GIL, so the chains run one after another. They start no process.
    """
    tune = sampling.tune or TUNE
    shape = (sampling.chains, sampling.draws)
    length = tune + sampling.draws
    kept = dict[str, Array]()
    with progress("Sampling", sampling.chains * length, sampling.progressbar) as report:
        for index, rng in enumerate(np.random.default_rng(sampling.seed).spawn(sampling.chains)):
            chain = Chain(modes, rng)
            records = sweeps(chain)
            for draw in range(-tune, sampling.draws):
                chain.tuning = draw < 0
                skipped = 0 if chain.tuning else sampling.thin - 1
                record = next(islice(records, skipped, None))
                if not chain.tuning:
                    for name, value in {**record, "": chain.x}.items():
                        if name not in kept:
                            sampling.check_room(np.size(value))
                            dtype = np.asarray(value).dtype
                            kept[name] = np.empty((*shape, *np.shape(value)), dtype)
                        kept[name][index, draw] = value
                report(index * length + tune + draw + 1)
    return kept.pop(""), kept
