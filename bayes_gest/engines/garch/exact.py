"""The GARCH state-space model with sampled states, and the true likelihood of their residuals."""

from collections.abc import Callable, Mapping

import numpy as np
import pymc as pm

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values
from bayes_gest.draws import extended, stack_draws
from bayes_gest.engines.garch.errors import two_piece_moments
from bayes_gest.engines.garch.integrated import IntegratedGarchEngine
from bayes_gest.engines.garch.news import PREMIUM
from bayes_gest.inference.nuts import Posterior, Sites
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.ops.kalman import checked_filter
from bayes_gest.statespace import Reweighting, States
from bayes_gest.statespace.observed import new_model, observe
from bayes_gest.statespace.sites import in_proportion
from bayes_gest.statespace.unknown import Unknown
from bayes_gest.statespace.updating import update_states
from bayes_gest.statespace.whitened import WhitenedStates

_REWEIGHTINGS = 8


class ExactGarchEngine(IntegratedGarchEngine):
    """Its draws hold the states. It is also the `Whitening` that NUTS samples them through."""

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        self.whitened = WhitenedStates(
            self.mu,
            follows_sigma=self.mu.p == 1,
            lifted_by=PREMIUM if self.errors.in_mean else None,
        )
        self.size = self.whitened.size

    def describe(self) -> list[str]:
        return [*super().describe(), "The states are sampled, under the exact likelihood."]

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        if self.whitened.key in draws:
            return self.whitened.starts(draws, rng)
        return super().starts(draws, rng)

    def _approximation(self, values: Values) -> tuple[Array, Array, Array]:
        """Return normal stand-ins for the observations: values, covariances and volatility.

        A t error gets the variance that its expected square calls for, so outliers count little.
        """
        mu, shape, (y, cov, sd) = self.mu, self.errors.shape(values), super()._approximation(values)
        if shape is None:
            return y, cov, sd
        skew, degrees = shape
        mean, width = two_piece_moments(skew, degrees)
        y, system, variance = y + sd * mean / width, mu.system(values), cov[:, 0]
        gap = y - mu.predictor.offset(values)
        for _ in range(_REWEIGHTINGS):
            system = system._replace(obs_var=variance)
            states = gaussian.smooth_means(system, checked_filter(gap, system))
            signal_var = (mu.design @ gaussian.smooth_covariances(gap, system) * mu.design).sum(
                axis=-1
            )
            z = np.nan_to_num(gap - gaussian.apply(mu.design, states))
            scale = sd / width * skew ** np.sign(z)
            variance = (degrees * scale**2 + z**2 + np.maximum(signal_var, 0.0)) / (degrees + 1)
        return y, variance[:, :, None], sd

    def no_sites(self) -> Sites:
        """Return the sites of no data."""
        return self.whitened.no_sites()

    def match_sites(self, values: Values) -> Sites:
        """Return the sites of the normal stand-ins."""
        y, cov, sd = self._approximation(values)
        y = y + self.errors.premium(values, sd)
        seen = ~np.isnan(y)
        both = seen[:, :, None] & seen[:, None, :]
        weight = np.linalg.inv(np.where(both, cov, np.eye(self.mu.p))) * both
        sites = self.whitened.sites(weight, gaussian.apply(weight, np.nan_to_num(y)))
        if not self.whitened.follows_sigma:
            return sites
        sigma = self.errors.typical(values)
        lift = {"lift": sd / sigma} if self.errors.in_mean else {}
        return {**sites, **lift, **in_proportion(np.nan_to_num(y[:, 0]), sigma)}

    def _with_sigma(self, values: Values) -> Values:
        """Add the errors' typical size, for the sites to follow as it shrinks towards nothing."""
        return extended(values, {"sigma": self.errors.typical(values)})

    def log_joint(self, values: Values, z: Tensor, sites: Sites, hold: Hold) -> Tensor:
        """Return the graph of log p(y, z | parameters)."""
        mu, log_prior = self.whitened.graph(self._with_sigma(values), z, sites, hold)
        residual = hold("", self.observations.values) - mu
        return log_prior + self.errors.density(values, residual, self.observations.rows, hold).sum()

    def latent(self, values: Values, z: Array, sites: Sites) -> dict[str, Array]:
        """Return the start and the shocks of one draw."""
        return {self.whitened.key: self.whitened.draw(self._with_sigma(values), z, sites)[2]}

    def _posterior(self) -> Posterior:
        return Posterior(self.parameters, whitening=self, prepared=self.prepared)

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {"nuts": lambda options: self._posterior().sample(options)}

    def build(self) -> pm.Model:
        observations, errors = self.observations, self.errors
        sites = self._posterior().sites

        def draw(own: Values, rng: Rng) -> Array:
            sd = self._volatility(own, own["mu"])
            paths = {"mu": own["mu"] + errors.premium(own, sd), "volatility": sd}
            draws, paths = ({k: np.asarray(v)[None] for k, v in x.items()} for x in (own, paths))
            return np.asarray(self.replicate(draws, observations.as_paths(paths), rng)[0])

        with new_model(observations, self.parameters.coords) as model:
            values = self.parameters.variables()
            mu = self.whitened.variable(self._with_sigma(values), sites)
            mean = (
                mu + errors.premium(values, self._volatility(values, mu)) if errors.in_mean else mu
            )
            path = Unknown.of(self).hidden_graph("mu", observations.as_path(mean))
            pm.Deterministic("mu", path, dims=("time", *observations.series))
            observe(
                observations,
                values | {"mu": mu},
                lambda own, y: errors.density(own, y - own["mu"], self.observations.rows),
                draw,
            )
        return model

    def _history(self, values: Values, mu: Array) -> Array:
        return self.errors.history(values, self.observations.values - mu)

    def _volatility(self, values: Values, mu: Array) -> Array:
        return self.errors.variances(self._history(values, mu)) ** 0.5

    def _draw_states(self, values: Values, rng: Rng) -> tuple[Array, Array]:
        states = self.whitened.path(values)
        return states, self._volatility(values, self.mu.paths(values, states)["mu"])

    def _ends(self, draws: Draws, rng: Rng) -> Draws:
        def end(values: Values) -> Values:
            mu = self.mu.paths(values, self.whitened.path(values))["mu"]
            history = self._history(values, mu)[-self.errors.lags :]
            return {"mu": self.whitened.next_state(values, rng), "history": history}

        if self.whitened.key not in draws:
            return super()._ends(draws, rng)
        return stack_draws(end, self.prepared(draws))

    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        return update_states(self, [self.whitened], start, draws, rng)
