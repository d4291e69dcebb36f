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


class Block:
    """Some parameters, and their log posterior given some vectors, whose lengths never change."""

    def __init__(
        self, parameters: Parameters, names: Iterable[str], likelihood: Callable[..., Tensor]
    ) -> None:
        self.parameters = parameters
        self._likelihood = likelihood
        slices = parameters.slices
        self.places = np.r_[*(slices[name] for name in names if name in slices), 0:0].astype(int)
        self._target: Target | None = None

    def _graph(self, ends: Array, x: Tensor, hold: Hold) -> Tensor:
        """Return the log posterior and the log prior, from the free numbers and then the rest."""
        own = self.parameters
        values, jacobian = own.constrain(pt.specify_shape(x[: own.size], (own.size,)), hold)
        given = [x[first:last] for first, last in pairwise(hold("", end) for end in ends)]
        prior = own.log_prior(values, hold)
        return pt.stack([prior + jacobian + self._likelihood(values, hold, *given), prior])

    def _both(self, x: Array, given: Sequence[Array]) -> Array:
        if self._target is None:
            ends = np.cumsum([len(own) for own in (x, *given)])
            self._target = Target(partial(self._graph, ends), int(ends[-1]), gradient=False)
        return self._target.values(np.concatenate([x, *given]))

    def at(self, x: Array, given: Sequence[Array] = ()) -> float:
        """Return the log posterior, or minus infinity where it cannot be computed."""
        value = float(self._both(x, given)[0])
        return value if abs(value) < np.inf else -np.inf

    def point(self, x: Array) -> Point:
        """Describe some free numbers for `ConjugateMoves`, in a block that is given nothing."""
        own = self.parameters
        total, prior = self._both(x, ())
        for name, domain in own.domains.items():
            if isinstance(domain, Correlation):  # from the matrix to its partial correlations
                powers = (domain.order - 2 - np.tril_indices(domain.order, -1)[1]) / 2
                prior -= 2 * powers @ np.log(np.cosh(x[own.slices[name]]))
        return Point(x, total, prior, own.constrain(x)[0])

    def conjugate_moves(self) -> ConjugateMoves:
        """Let every free standard deviation and correlation take conjugate draws."""
        own = self.parameters
        places = {}
        forward = dict[str, Callable[[Array], Array]]()
        for name, domain in own.domains.items():
            key = f"{name}_partial" if isinstance(domain, Correlation) else name
            places[key], forward[key] = own.slices[name], partial(domain.unconstrain, values={})
            if key != name:
                forward[key] = lambda share: np.arctanh(2 * share - 1)
        return ConjugateMoves(self.point, places, forward, own.fixed)


class Chain:
    """The free numbers ``x`` of one chain, and the proposals that it learns while ``tuning``."""

    def __init__(self, modes: Sequence[Mode], rng: Rng) -> None:
        self.rng = rng
        self.tuning = True
        self._mode = modes[0]
        self.x = start_apart(modes, rng) if len(modes[0].x) else np.zeros(0)
        self._proposals: dict[Block, Metropolis] = {}

    def move(self, block: Block, given: Sequence[Array] = ()) -> tuple[float, float]:
        """Make Metropolis moves on a block. Returns the acceptance rate of each kind."""
        x = self.x.copy()
        at = block.places
        if not len(at):
            return np.nan, np.nan
        if block not in self._proposals:
            centre = self._mode.x[at]
            root = self._mode.basis[at]
            self._proposals[block] = Metropolis(centre, np.linalg.cholesky(root @ root.T))

        def log_density(own: Array) -> float:
            x[at] = own
            return block.at(x, given)

        x[at], jumps, walks = self._proposals[block].sweep(
            x[at], log_density, self.rng, tune=self.tuning
        )
        self.x = x
        return jumps, walks


@np.errstate(all="ignore")
def run_chains(
    sweeps: Callable[[Chain], Iterator[Values]], modes: Sequence[Mode], sampling: Sampling
) -> tuple[Array, dict[str, Array]]:
    """Return the free numbers (chain, draw, size), and what else ``sweeps`` yields of a chain.

    A sweep holds Python's lock, so the chains take turns. They start no process.
    """
    tune = sampling.tune or TUNE
    shape = (sampling.chains, sampling.draws)
    length = tune + sampling.draws
    kept = dict[str, Array]()
    with progress("Sampling", sampling.chains * length, sampling.progressbar) as report:
        for index, rng in enumerate(np.random.default_rng(sampling.seed).spawn(sampling.chains)):
            made = sweeps(chain := Chain(modes, rng))
            for draw in range(-tune, sampling.draws):
                chain.tuning = draw < 0
                record = next(islice(made, 0 if chain.tuning else sampling.thin - 1, None))
                for name, value in () if chain.tuning else {**record, "": chain.x}.items():
                    if name not in kept:
                        sampling.check_room(np.size(value))
                        kept[name] = np.empty((*shape, *np.shape(value)), np.asarray(value).dtype)
                    kept[name][index, draw] = value
                report(index * length + tune + draw + 1)
    return kept.pop(""), kept
