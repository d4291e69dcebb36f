"""NUTS, started and scaled by a pilot fit.

The pilot finds the static parameters' modes and their curvature. The sampler then works on
x, which is uncorrelated and of unit scale: unconstrained parameters = heaviest mode + basis @ x.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Protocol

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, linear_map
from bayes_gest.draws import take
from bayes_gest.errors import ConvergenceWarning, NumericalError, warn
from bayes_gest.inference.modes import Mixed, mix_modes, start_apart
from bayes_gest.inference.nuts.exchanges import exchange
from bayes_gest.inference.nuts.reparametrisation import Reparametrisation
from bayes_gest.inference.nuts.walnuts import NutsRun, run_walnuts
from bayes_gest.inference.optimise import Mode, Objective
from bayes_gest.inference.pilot import check_mode, first_guess, run_pilot, tethered, travel
from bayes_gest.inference.records import Sampling, Trace, latent_type
from bayes_gest.inference.target import Target
from bayes_gest.parameters import Parameters
from bayes_gest.parameters.pooled import Pooled

# After a pilot that found the mode, warm-up has little more to do than choose a step size.
_SHORT_TUNE = 200
_TUNE = 400
_FEW_DRAWS = 50
"""No more draws than this repay the recording of a tape."""

type Sites = Mapping[str, Array]
"""The arrays that shape a whitening, by the names under which its graph holds them."""


class Whitening(Protocol):
    """Latent states, as a map from standard normals z that is exact for any sites."""

    @property
    def size(self) -> int:
        """The length of z."""

    def no_sites(self) -> Sites:
        """Return the sites of no data, which give the non-centred states."""

    def match_sites(self, values: Values) -> Sites:
        """Return sites that make z nearly standard normal here, or raise `NumericalError`."""

    def log_joint(self, values: Values, z: Tensor, sites: Sites, hold: Hold) -> Tensor:
        """Return the graph of log p(y, z | parameters), up to a constant."""

    def latent(self, values: Values, z: Array, sites: Sites) -> dict[str, Array]:
        """Turn one draw of z into arrays that do not depend on the sites."""


class Posterior:
    """A posterior, compiled, with its pilot fit.

    ``likelihood`` is the graph of the log-likelihood given ``hold``, or else a `Whitening`.
    """

    def __init__(
        self,
        parameters: Parameters,
        likelihood: Callable[[Values, Hold], Tensor] | None = None,
        whitening: Whitening | None = None,
        prepared: Callable[[Draws], Draws] = dict,
    ) -> None:
        self.parameters = parameters.within_priors
        self.whitening = whitening
        self._likelihood = likelihood
        self._prepared = prepared
        self.size = parameters.size
        self.latent_size = whitening.size if whitening else 0
        self.sites: Sites = whitening.no_sites() if whitening else {}
        self._reparametrisation = Reparametrisation(
            self.parameters, has_states=whitening is not None
        )
        self.target = Target(self._log_density, self.size + self.latent_size)
        self.modes = self._pilot()
        self.mode = self.modes[0]
        self.target.verify(np.r_[self.mode.x, np.cos(np.arange(self.latent_size))])
        check_mode(self.mode.value, travel(self.parameters, self.mode.x))
        objective = self._objective()
        self._valley = self._reparametrisation.straighten(
            self.mode, tethered(objective, self.parameters)
        )
        self.mode = self._valley or self.mode
        self._crossing = self._reparametrisation.crossing(self.mode, objective)

    def _log_density(self, x: Tensor, hold: Hold) -> Tensor:
        centre = np.zeros(self.size)
        offsets = pt.specify_shape(x[: self.size], (self.size,))
        if self.size:
            offsets = linear_map(np.eye(self.size), offsets, hold, "basis")
            centre = hold("centre", centre)
        values, jacobian = self._reparametrisation.constrain(centre, offsets, hold)
        total = self.parameters.log_prior(values, hold) + jacobian
        if self._likelihood is not None:
            total += self._likelihood(values, hold)
        if self.whitening is not None:
            total += self.whitening.log_joint(values, x[self.size :], self.sites, hold)
        return total

    def _objective(self) -> Objective:
        """Average over a few fixed z. That is a variational bound, where z = 0 would overfit."""
        half = np.random.default_rng(0).standard_normal((2, self.latent_size))
        points = [*half, *-half] if self.latent_size else half[:1]

        def with_gradient(unconstrained: Array) -> tuple[float, Array]:
            results = [self.target(np.concatenate([unconstrained, z])) for z in points]
            value = sum(value for value, _ in results) / len(points)
            return value, np.mean([gradient[: self.size] for _, gradient in results], axis=0)

        cost = len(points) * (30 + 0.1 * self.latent_size)
        return Objective(lambda x: with_gradient(x)[0], with_gradient, cost=cost)

    def recentred(self) -> Parameters:
        """Return the parameters, with the pooled ones standardised by what the pilot has found."""
        parameters = self.parameters
        x = self.mode.x
        objective = self._objective()
        items = dict(parameters)
        values = parameters.constrain(x)[0]

        def gradient(place: slice, part: Array) -> Array:
            assert objective.with_gradient is not None
            return objective.with_gradient(np.r_[x[: place.start], part, x[place.stop :]])[1][place]

        for name, place in parameters.slices.items():
            if isinstance(domain := items[name].domain, Pooled):
                domain = domain.measured(values, partial(gradient, place))
                items[name] = replace(items[name], domain=domain, start=values[name])
        return Parameters(items.values())

    def _pilot(self) -> list[Mode]:
        parameters = self.parameters
        objective = self._objective()
        whitening = self.whitening
        if whitening is None:
            return run_pilot(objective, parameters)

        def match_sites(unconstrained: Array) -> None:
            self.sites = whitening.match_sites(parameters.constrain(unconstrained)[0])
            self.target.update(self.sites)

        try:
            modes = run_pilot(objective, parameters, match_sites)
            if not np.isfinite(objective.at(modes[0].x)):
                raise NumericalError("the density at its optimum is not finite")
        except NumericalError as error:
            warn(
                f"The pilot fit failed ({str(error).rstrip('.')}), so the states are sampled "
                "non-centred. The posterior is the same, but sampling may be slow.",
                ConvergenceWarning,
            )
            self.sites = whitening.no_sites()
            modes = [first_guess(parameters)]
            self.target.update(self.sites)
        return modes

    def _basis(self, crossing: Array) -> Array:
        """Return a root of the pilot's covariance that keeps each coordinate near one parameter.

        The sampler's own diagonal scaling can then still widen a parameter with a long tail.
        """
        sds = np.linalg.norm(self.mode.basis, axis=1)
        corr = (self.mode.basis @ self.mode.basis.T) / np.outer(sds, sds)
        # Once reflected at 0, a standard deviation has the opposite correlations.
        corr = np.where(crossing | crossing[:, None], np.eye(self.size), corr)
        eigenvalues, eigenvectors = np.linalg.eigh(corr)
        return np.asarray(
            sds[:, None] * (eigenvectors * np.sqrt(np.maximum(eigenvalues, 1e-16))) @ eigenvectors.T
        )

    def sample(self, sampling: Sampling) -> Trace:
        """Run NUTS."""
        mirror = sampling.thin > 1 or self._needs_mirror
        basis = self._basis(self._crossing & mirror)
        if self.size:
            changes = self._reparametrisation.fit(self.mode.x, self.mode.basis, mirror=mirror)
            self.target.update({"basis": basis, "centre": self.mode.x, **changes})

        def start(seed: int) -> Array:
            rng = np.random.default_rng(seed)
            modes = [self._valley] if self._valley else self.modes
            x = np.linalg.solve(basis, start_apart(modes, rng) - self.mode.x)
            return np.r_[x, rng.choice([-1.0, 1.0], self.latent_size)]

        x, z, stats = self._run(start, basis, sampling)
        x = self._reparametrisation.unconstrained(self.mode.x, x @ basis.T)
        if self.size:  # From here on the target takes unconstrained parameters.
            plain = {"basis": np.eye(self.size), "centre": np.zeros(self.size)}
            self.target.update(plain | self._reparametrisation.unfitted)
        x, problem = self._mix(x, z, sampling.seed)
        free = self.parameters.free_values(x)
        latent = self._latent(x, free, z) if self.whitening else {}
        return Trace(free, stats, latent, {"problems": problem} if problem else {})

    def _run(self, start: Callable[[int], Array], basis: Array, sampling: Sampling) -> NutsRun:
        """Run the chains on x."""
        if sampling.tune is None:
            is_easy = self.mode.converged and sampling.thin == 1
            sampling = sampling._replace(tune=_SHORT_TUNE if is_easy else _TUNE)
        return run_walnuts(self.target, self.size, self.latent_size, start, sampling)

    @property
    def _needs_mirror(self) -> bool:
        """Whether chains are quicker to pass through a standard deviation of 0 than to near it."""
        shared = self._crossing & self._reparametrisation.sharing(self.mode)
        # Standard deviations that share one variance lie on a shell, whose inner wall is steep.
        is_shell = self._crossing.sum() > 1 and not self.latent_size
        return bool(is_shell or len(self.modes) > 1 or shared.any())

    def _mix(self, x: Array, z: list[Array], seed: int) -> Mixed:
        """Move draws (chain, draw, size) between the modes, each with its own z."""
        twins = self.parameters.twins()
        if len(self.modes) < 2 and not twins.any():
            return Mixed(x)

        def log_density(rows: Array) -> Array:
            pairs = zip(rows, chain.from_iterable(z), strict=True)
            logp = np.array([self.target(np.concatenate(pair))[0] for pair in pairs])
            return np.where(np.isfinite(logp), logp, -np.inf)

        rows = x.reshape(-1, self.size)
        rng = np.random.default_rng(seed)
        if twins.any():
            rows = exchange(log_density, rows, twins, rng)
        mixed = mix_modes(log_density, rows, self.modes, self.parameters, rng)
        return mixed._replace(x=mixed.x.reshape(x.shape))

    def _latent(self, x: Array, free: Draws, z: list[Array]) -> dict[str, Array]:
        """Turn z into latent arrays. Each chain's z, which is as large, is freed once used."""
        shape = (len(z), len(z[0]))
        dtype = latent_type(shape[0] * shape[1] * self.latent_size)
        result: dict[str, Array] = {}
        for index, chain_x in enumerate(x):
            draws = self._prepared(self.parameters.broadcast(take(free, index), shape[1]))
            for rows, arrays in self._latent_of_chain(chain_x, draws, z.pop(0)):
                for name, array in arrays.items():
                    if name not in result:
                        result[name] = np.empty((*shape, *array.shape[1:]), dtype)
                    result[name][index, rows] = array
        return result

    def _latent_of_chain(self, x: Array, draws: Draws, z: Array) -> Iterator[tuple[slice, Draws]]:
        """Yield some of a chain's draws at a time, and their latent arrays.

        The density's own tape takes a fifth of the time, if it has them all as by-products.
        """
        assert self.whitening is not None
        by_products = self.target.by_products
        for draw in range(len(z)):
            arrays = self.whitening.latent(take(draws, draw), z[draw], self.sites)
            yield slice(draw, draw + 1), {name: array[None] for name, array in arrays.items()}
            if draw == 0 and len(z) > _FEW_DRAWS and arrays.keys() == by_products.keys():
                found = self.target.by_products_at(np.hstack([x, z]))
                if found is not None:
                    yield slice(None), {k: by_products[k].complete(draws, found[k]) for k in found}
                    return


def sample_static(
    parameters: Parameters, likelihood: Callable[[Values, Hold], Tensor], sampling: Sampling
) -> Trace:
    """Sample a model with no latent states. With every parameter fixed there is nothing to do."""
    if not parameters.size:
        return Trace({}, {"diverging": np.zeros((sampling.chains, sampling.draws), bool)})
    return Posterior(parameters, likelihood).sample(sampling)
