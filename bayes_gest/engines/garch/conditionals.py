"""Draws of a GARCH model's states given its parameters, with no gradient and no graph.

They serve `FFBS`, and the smoothed paths of an estimate.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.engines.base.gibbs import Conditionals
from bayes_gest.engines.garch.moves import Conditioning
from bayes_gest.engines.garch.schedule import SWEEPS_PER_PLAN, PoorMixing, Schedule
from bayes_gest.engines.garch.states import GarchStates
from bayes_gest.inference.nuts import Sites
from bayes_gest.steps.ffbs_metropolis import accepts
from bayes_gest.structure import Paths

type LogDensity = Callable[[Array], float]

_ACCEPTANCE = 0.3
_SLOW = 1 / 30
"""The data determine less than this share of the shocks of a state with a long memory."""
_WARM_UP = 60
_LEAST_DRAWS = 200
_MOST_DRAWS = 1000
_MOST_NUMBERS = 2e6


class GarchStateSweeps:
    """One chain's moves of z: bumps, and then proposals from the Gaussian model of the sites.

    Fresh standard normals z are a draw of that model by forward filtering and backward sampling.
    A proposal rotates z towards such a draw, by an angle that is learnt in the warm-up (the
    preconditioned Crank-Nicolson move). A second rotates only the start and the slow states.
    """

    def __init__(
        self, states: GarchStates, sites: Sites, values: Values, trouble: PoorMixing
    ) -> None:
        self._states = states
        self._sites = sites
        self._moves = states.moves()
        whitened = states.whitened
        everywhere = np.ones((whitened.n, whitened.states.shocks), bool)
        self._schedule = Schedule(self._moves, self.conditioning(values), everywhere, trouble)
        is_slow = np.tile(self._schedule.determined < _SLOW, whitened.n - 1)
        slow = np.r_[np.arange(whitened.first), whitened.first + np.flatnonzero(is_slow)]
        self._groups = np.arange(whitened.size), slow
        self._angles = np.full(2, 0.5)
        self._count = 0

    def conditioning(self, values: Values) -> Conditioning:
        """Return what the moves need of the parameters."""
        return self._moves.conditioning(self._states.with_sigma(values), self._sites)

    def sweep(
        self, values: Values, z: Array, log_density: LogDensity, rng: Rng, *, tune: bool
    ) -> Array:
        """Move z under ``log_density``, which may hold more terms than the model's own."""
        return self.sweep_given(self.conditioning(values), z, log_density, rng, tune=tune)

    def sweep_given(
        self, given: Conditioning, z: Array, log_density: LogDensity, rng: Rng, *, tune: bool
    ) -> Array:
        """Do as `sweep`, with the parameters' `conditioning`."""
        if self._count % SWEEPS_PER_PLAN == 0:
            self._plan = self._schedule.draw(rng)
        self._count += 1
        current = log_density(z)
        proposal, bump_log_ratio = self._moves.sweep(given, z, self._plan, rng)
        proposed = log_density(proposal)
        if accepts(proposed - current - bump_log_ratio, rng):
            z = proposal
            current = proposed

        for index, group in enumerate(self._groups):
            angle = self._angles[index]
            proposal = z.copy()
            fresh = rng.standard_normal(len(group))
            proposal[group] = np.cos(angle) * z[group] + np.sin(angle) * fresh
            proposed = log_density(proposal)
            is_accepted = accepts(proposed - current + 0.5 * (proposal @ proposal - z @ z), rng)
            if is_accepted:
                z = proposal
                current = proposed
            if tune:
                angle *= np.exp(2 * (is_accepted - _ACCEPTANCE) / np.sqrt(self._count))
                self._angles[index] = min(angle, np.pi / 2)
        return z


class GarchConditionals(Conditionals):
    """What `FFBS` needs of a built model whose states are its variable ``latent``."""

    def __init__(
        self, states: GarchStates, sites: Sites, trouble: PoorMixing, typical: Array
    ) -> None:
        super().__init__(states.engine)
        self._states = states
        self.sites = sites
        self._trouble = trouble
        self.latent = states.name
        self.typical = typical

    def sweeps(self, values: Values) -> GarchStateSweeps:
        """Return a new chain's moves of the states, to suit parameters near these."""
        return GarchStateSweeps(self._states, self.sites, values, self._trouble)


def _draw_normals(
    states: GarchStates,
    values: Values,
    sites: Sites,
    trouble: PoorMixing,
    count: int,
    seed: int = 0,
) -> Sequence[Array]:
    """Return successive draws of z at one value of the parameters."""
    sweeps = GarchStateSweeps(states, sites, values, trouble)
    moves = states.moves()
    given = sweeps.conditioning(values)

    def log_density(z: Array) -> float:
        path = moves.whiten(given, z)
        log_likelihood = states.total({**values, "mu": given.mean + path.signal})
        return float(log_likelihood - 0.5 * path.shocks @ path.shocks)

    rng = np.random.default_rng(seed)
    draws = []
    z = rng.standard_normal(states.size)
    for index in range(-_WARM_UP, count):
        z = sweeps.sweep_given(given, z, log_density, rng, tune=index < 0)
        draws.append(z.astype(np.float32))
    return draws[_WARM_UP:]


def _tuned(states: GarchStates, values: Values) -> tuple[Sites, PoorMixing]:
    """Return sites that suit a pilot's draws, and where those mixed poorly."""
    sites = states.match_sites(values)
    pilot = _draw_normals(states, values, sites, PoorMixing.none(states.whitened.n), _WARM_UP)
    return states.sites_along([values] * len(pilot), np.array(pilot, float), sites)


@np.errstate(all="ignore")
def sample_states(states: GarchStates, values: Values, count: int, rng: Rng) -> Array:
    """Return successive draws of the states at one value, as a fit stores them."""
    sites, trouble = _tuned(states, values)
    normals = _draw_normals(states, values, sites, trouble, count, int(rng.integers(2**63)))
    stored = (states.stored(values, {states.name: z.astype(float)}, sites) for z in normals)
    return np.array([arrays[states.whitened.key] for arrays in stored])


@np.errstate(all="ignore")
def smooth_by_sampling(states: GarchStates, values: Values) -> tuple[Paths, Paths]:
    """Return the paths' means (n, p) given all the data, and their standard deviations.

    The volatility is the root of the mean variance. The draws always have the same seed.
    """
    sites, trouble = _tuned(states, values)
    count = int(np.clip(_MOST_NUMBERS / states.size, _LEAST_DRAWS, _MOST_DRAWS))
    means = dict[str, Array]()
    squares = dict[str, Array]()
    for number, z in enumerate(_draw_normals(states, values, sites, trouble, count), 1):
        for name, path in states.paths_of(values, z.astype(float), sites).items():
            deviation = path - means.setdefault(name, path)  # Welford's update
            means[name] = means[name] + deviation / number
            squares[name] = squares.get(name, 0.0) + deviation * (path - means[name])
    errors = {name: np.sqrt(total / (count - 1)) for name, total in squares.items()}
    means["volatility"] = np.sqrt(means["volatility"] ** 2 + squares["volatility"] / count)
    del errors["volatility"]
    return means, errors
