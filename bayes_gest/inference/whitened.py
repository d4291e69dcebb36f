"""One predictor's states as a function of standard normals, shaped by Gaussian sites.

A site (weight, shift) at time t is exp(shift' eta - eta' weight eta / 2) in the predictor eta.
Any sites give the exact posterior; good ones make z nearly independent of everything else.
"""

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep, namespace
from bayes_gest.inference.following import follow, not_following
from bayes_gest.inference.nuts import Sites
from bayes_gest.inference.states import States
from bayes_gest.kernels.gaussian import apply
from bayes_gest.ops.states import PROPAGATE, WHITEN, WHITEN_SCALAR


class WhitenedStates:
    """The map from z to a predictor's states. Diffuse states get their wide proper start.

    Its latent array is the starting state, followed by each later time's shocks.
    """

    def __init__(self, states: States, *, follows_sigma: bool = False) -> None:
        self.follows_sigma = follows_sigma
        self.states, self.name = states, states.predictor.name
        self.n = len(states.predictor.table)
        self.first = states.start_shocks + len(states.diffuse)
        self.size = self.first + (self.n - 1) * states.shocks
        self._site_names = f"{self.name}_weight", f"{self.name}_shift"
        self.key = f"{self.name}_shocks"
        self._is_scalar = states.size == states.shocks == 1 and bool((states.design == 1).all())

    def sites(self, weight: Array, shift: Array) -> Sites:
        """Name the weights (n, p, p) and the shifts (n, p)."""
        return dict(zip(self._site_names, (weight, shift), strict=True))

    def no_sites(self) -> Sites:
        """Return the sites of no data."""
        p = self.states.p
        sites = self.sites(np.zeros((self.n, p, p)), np.zeros((self.n, p)))
        return {**sites, **not_following(self.n)} if self.follows_sigma else sites

    def _whiten(
        self, values: Values, z: Tensor, sites: Sites, hold: Hold
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the predictor, the two terms of `whiten`, the shocks and the start's factor."""
        states = self.states
        transition, loading, start = states.dynamics(values)
        start, mean = states.proper_start(start, hold), states.mean(values, transition, hold)
        weight, shift = (hold(name, sites[name]) for name in self._site_names)
        if self.follows_sigma:
            weight, shift = follow(values["sigma"], sites, hold, weight, shift)
        if self._is_scalar:
            system = namespace(z).stack([transition[0, 0], loading[0, 0], start[0, 0]])
            weight, mean = weight[:, 0, 0], mean[:, 0]
            signal, terms, shocks, _ = WHITEN_SCALAR.run(
                z, shift[:, 0] - weight * mean, weight, system
            )
            return (mean + signal)[:, None], terms, shocks, start
        signal, terms, shocks, *_ = WHITEN.run(
            z,
            shift - (weight * mean[:, None, :]).sum(axis=-1),
            weight,
            hold("", states.design),
            transition[None],
            loading,
            start,
            np.ones(self.first),
            states.free,
        )
        return mean + signal, terms, shocks, start

    def graph(
        self, values: Values, z: Tensor, sites: Sites, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        """Return the predictor (n, p), and the log prior of z up to a constant."""
        predictor, terms, _, _ = self._whiten(values, z, sites, hold)
        return pt.specify_shape(predictor, (None, self.states.p)), terms.sum()

    def draw(self, values: Values, z: Array, sites: Sites) -> tuple[Array, float, Array]:
        """Return what `graph` does, as numbers, and the latent array."""
        predictor, terms, shocks, start = self._whiten(values, z, sites, keep)
        latent = np.concatenate([start @ shocks[: self.first], shocks[self.first :]])
        return predictor, float(terms.sum()), latent

    def path(self, values: Values, latent: Array) -> Array:
        """Return the states (n, m) of one draw, from its latent array."""
        states = self.states
        transition, loading, _ = states.dynamics(values)
        shocks = latent[states.size :].reshape(self.n - 1, states.shocks)
        push = np.concatenate([latent[None, : states.size], apply(loading[None], shocks)])
        return np.asarray(PROPAGATE.run(transition[None], push + states.push(values)))

    def next_state(self, values: Values, latent: Array, rng: np.random.Generator) -> Array:
        """Draw the state one step past the end, before that time's known inputs."""
        transition, loading, _ = self.states.dynamics(values)
        last = self.path(values, latent)[-1]
        return np.asarray(transition @ last + loading @ rng.standard_normal(self.states.shocks))
