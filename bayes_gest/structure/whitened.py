"""One predictor's states as a function of standard normals, shaped by Gaussian sites.

A site (weight, shift) at time t is exp(shift' eta - eta' weight eta / 2) in the predictor eta.
Any sites give the exact posterior; good ones make z nearly independent of everything else.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep, matmul, namespace
from bayes_gest.draws import take
from bayes_gest.inference.nuts import Sites
from bayes_gest.inference.target import ByProduct, Holder
from bayes_gest.kernels.linalg.propagate import propagate
from bayes_gest.ops.states import WHITEN, WHITEN_SCALAR
from bayes_gest.ops.whitening import Pattern, whiten_unrolled
from bayes_gest.structure.sites import follow, follow_shapes, not_following, not_following_shapes
from bayes_gest.structure.states import Dynamics, States
from bayes_gest.terms.predictor import Predictor


class Given(NamedTuple):
    """What the parameters fix: a proper start, and sites on the predictor less its mean."""

    dynamics: Dynamics
    mean: Tensor
    shift: Tensor
    weight: Tensor
    seen: Tensor
    """The mean, as the sites see it."""


class Moving(NamedTuple):
    """The states that go through the recursion, as `States` describes them."""

    design: Array
    free: Array
    first: int
    """The columns of their proper start."""
    examples: Callable[[], tuple[Array, Array]]


class Whitened(ABC):
    """A map from ``size`` standard normals z to a predictor (n, p) with states.

    Its sites may follow sigma and some shape parameters, as `structure.sites` describes. If the
    values have a ``moves_key``, (n, p), each site is moved along the predictor by as much.
    """

    size: int

    def __init__(
        self, predictor: Predictor, *, follows_sigma: bool, follows_shapes: Sequence[str]
    ) -> None:
        self.follows_sigma = follows_sigma
        self.follows_shapes = follows_shapes
        self.name = predictor.name
        self.n, self.p = predictor.observed.shape
        self.moves_key = f"{self.name} site moves"
        self._site_names = f"{self.name}_weight", f"{self.name}_shift"

    def sites(self, weight: Array, shift: Array) -> Sites:
        """Name the weights (n, p, p) and the shifts (n, p)."""
        return dict(zip(self._site_names, (weight, shift), strict=True))

    def no_sites(self) -> Sites:
        """Return the sites of no data."""
        sites = self.sites(np.zeros((self.n, self.p, self.p)), np.zeros((self.n, self.p)))
        following = not_following(self.n) if self.follows_sigma else {}
        return {**sites, **following, **not_following_shapes(self.follows_shapes, self.n)}

    def settled(self, values: Values, sites: Sites) -> Sites:
        """Add to matched sites whatever else is fixed at the pilot's values."""
        return sites

    def _followed(self, values: Values, sites: Sites, hold: Hold) -> tuple[Tensor, Tensor]:
        """Return the weights and the shifts, once they have followed the other predictors."""
        weight, shift = (hold(name, sites[name]) for name in self._site_names)
        if self.follows_sigma:
            weight, shift = follow(values["sigma"], sites, hold, weight, shift)
        shapes = {name: values[f"{name} predictor"] for name in self.follows_shapes}
        return weight, follow_shapes(shapes, sites, hold, shift)

    @abstractmethod
    def graph(
        self, values: Values, z: Tensor, sites: Sites, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        """Return the predictor (n, p), and the log prior of z up to a constant."""

    @abstractmethod
    def draw(self, values: Values, z: Array, sites: Sites) -> tuple[Array, float, Array]:
        """Return what `graph` does, as numbers, and a latent array that no site affects."""

    @abstractmethod
    def stored(self, latent: Array) -> dict[str, Array]:
        """Name that array as a fit keeps it."""

    def variable_name(self, role: str, parameters: Container[str]) -> str:
        """Name a PyMC variable. It gives way to the coefficient of a covariate such as ``z``."""
        name = f"{self.name}_{role}"
        while name in parameters:
            name += "_states"
        return name


class WhitenedStates(Whitened):
    """The map to the states of one series. Diffuse states get their wide proper start.

    Its latent array is the starting state, followed by each later time's shocks. The sites may
    see the predictor plus a parameter that it is ``lifted_by``, times sigma and the array "lift".
    """

    def __init__(
        self,
        states: States,
        *,
        follows_sigma: bool = False,
        follows_shapes: Sequence[str] = (),
        lifted_by: str | None = None,
    ) -> None:
        predictor = states.predictor
        super().__init__(predictor, follows_sigma=follows_sigma, follows_shapes=follows_shapes)
        self.lifted_by = lifted_by
        self.states = states
        self.first = states.start_shocks + len(states.diffuse)
        self.size = self.first + (self.n - 1) * states.shocks
        self.key = f"{self.name}_shocks"
        self._moving = Moving(states.design, states.free, self.first, states.examples)

    @property
    def _is_scalar(self) -> bool:
        design = self._moving.design
        return design.shape[-1] == self.states.shocks == 1 and bool((design == 1).all())

    def no_sites(self) -> Sites:
        lift = {"lift": np.zeros((self.n, self.p))} if self.lifted_by else {}
        return {**super().no_sites(), **lift}

    def stored(self, latent: Array) -> dict[str, Array]:
        return {self.key: latent}

    def given(self, values: Values, sites: Sites, hold: Hold) -> Given:
        """Return what the parameters fix, as numbers or as a graph."""
        states = self.states
        transition, loading, start = states.dynamics(values)
        start = states.proper_start(start, hold)
        mean = states.mean(values, transition, hold)
        weight, shift = self._followed(values, sites, hold)
        seen = mean
        if self.lifted_by:
            seen = mean + values[self.lifted_by] * values["sigma"] * hold("lift", sites["lift"])
        if self.moves_key in values:
            seen = seen - values[self.moves_key]
        pull = weight[:, 0] * seen if states.p == 1 else (weight * seen[:, None, :]).sum(axis=-1)
        return Given(Dynamics(transition, loading, start), mean, shift - pull, weight, seen)

    def _whiten(self, given: Given, z: Tensor, hold: Hold) -> tuple[Tensor, Tensor, Tensor]:
        """Return the signal, the sum of the two terms of `whiten`, and the shocks."""
        (transition, loading, start), _, shift, weight, _ = given
        if self._is_scalar:
            system = namespace(z).stack([transition[0, 0], loading[0, 0], start[0, 0]])
            signal, terms, shocks, _ = WHITEN_SCALAR.run(z, shift[:, 0], weight[:, 0, 0], system)
            return signal[:, None], terms.sum(), shocks
        signal, terms, shocks, *_ = WHITEN.run(
            z,
            shift,
            weight,
            hold("", self._moving.design),
            transition[None],
            loading,
            start,
            np.ones(self._moving.first),
            self._moving.free,
        )
        return signal, terms.sum(), shocks

    def graph(
        self, values: Values, z: Tensor, sites: Sites, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        given = self.given(values, sites, hold)
        predictor, log_prior, shocks = self._graph(given, z, hold)
        if isinstance(hold, Holder):
            size = self.states.size + self.size - self.first
            uncentred = self._uncentred(given, shocks)
            hold.by_products[self.key] = ByProduct(uncentred, size, self._centred)
        return predictor, log_prior

    def _uncentred(self, given: Given, shocks: Tensor) -> Tensor:
        """Return the latent array, with the starting state less its prior mean."""
        start = matmul(given.dynamics.start, shocks[: self.first])
        return namespace(shocks).concatenate([start, shocks[self.first :]])

    def _centred(self, values: Values, latent: Array) -> Array:
        """Add that mean in place, for one value or for draws."""
        latent[..., : self.states.size] += self.states.start_centre(values)
        return latent

    def _graph(self, given: Given, z: Tensor, hold: Hold) -> tuple[Tensor, Tensor, Tensor]:
        moving = self._moving
        pattern = None if self._is_scalar else Pattern.of(*moving.examples(), moving.design)
        if pattern is None:
            signal, log_prior, shocks = self._whiten(given, z, hold)
        else:
            site = given.shift, given.weight[:, 0]
            design = np.broadcast_to(moving.design, (self.n, *moving.design.shape[1:]))
            signal, log_prior, shocks = whiten_unrolled(
                pattern, z, site, design, given.dynamics, moving.first, hold
            )
        predictor = given.mean + pt.specify_shape(signal, (None, self.states.p))
        return predictor, log_prior, shocks

    def draw(self, values: Values, z: Array, sites: Sites) -> tuple[Array, float, Array]:
        given = self.given(values, sites, keep)
        signal, log_prior, shocks = self._whiten(given, z, keep)
        latent = self._centred(values, self._uncentred(given, shocks))
        return given.mean + signal, float(log_prior), latent

    def path(self, values: Values) -> Array:
        """Return the states (..., n, m) of one draw or of many, from their latent array."""
        states = self.states
        latent = values[self.key]
        m = self.states.size
        transition, loading, _ = states.dynamics(values)
        shocks = latent[..., m:].reshape(*latent.shape[:-1], self.n - 1, states.shocks)
        pushed = shocks * loading.mT if states.shocks == 1 else shocks @ loading.mT
        path = np.concatenate([latent[..., None, :m], pushed], axis=-2, dtype=float)
        if path.ndim == 2:
            return np.asarray(propagate(transition[None], path + states.push(values)))
        for index, draw_transition in enumerate(np.broadcast_to(transition, (len(path), m, m))):
            if states.has_drift:
                path[index] += states.push(take(values, index))
            path[index] = propagate(draw_transition[None], path[index])
        return path

    def starts(self, draws: Draws, rng: Rng) -> dict[str, Array]:
        """Draw the diffuse states' starting values, as `Engine.starts` does."""
        states = self.states
        if not len(states.diffuse):
            return {}
        return {states.start_key: states.draw_start(draws, draws[self.key][:, : states.size], rng)}

    def standardised_start(self, draws: Draws) -> Array:
        """Return the diffuse states (S, diffuse) of some draws, as their wide prior's normals."""
        states = self.states
        diffuse = self.states.diffuse
        gaps = (draws[self.key][:, : states.size] - states.start_centre(draws))[:, diffuse]
        return np.linalg.solve(states.wide[diffuse], gaps.T).T

    def next_state(self, values: Values, rng: Rng) -> Array:
        """Draw the state (..., m) one step past the end, before that time's known inputs."""
        transition, loading, _ = self.states.dynamics(values)
        last = self.path(values)[..., -1:, :]
        shocks = rng.standard_normal((*last.shape[:-1], self.states.shocks))
        return np.asarray(last @ transition.mT + shocks @ loading.mT)[..., 0, :]
