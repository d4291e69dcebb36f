"""The GARCH state-space model with sampled states, and the true likelihood of their residuals."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pymc as pm

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values
from bayes_gest.draws import extended, stack_draws, take
from bayes_gest.engines.garch.conditionals import smooth_by_sampling
from bayes_gest.engines.garch.engine import GarchEngine
from bayes_gest.engines.garch.errors import two_piece_moments
from bayes_gest.engines.garch.extended import PREMIUM
from bayes_gest.engines.garch.integrated import IntegratedGarchEngine
from bayes_gest.engines.garch.moves import PathMoves
from bayes_gest.engines.garch.sampler import GarchPosterior
from bayes_gest.engines.garch.schedule import PoorMixing
from bayes_gest.inference.nuts import Sites
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.ops.kalman import checked_filter
from bayes_gest.structure import Paths, Reweighting, States
from bayes_gest.structure.observed import new_model, observe
from bayes_gest.structure.sites import in_proportion
from bayes_gest.structure.unknown import Unknown
from bayes_gest.structure.updating import update_states
from bayes_gest.structure.whitened import WhitenedStates

_REWEIGHTINGS = 8
_WIDE_SIGMA = 0.15
"""If the sd of the log of a typical error is above this, the sites' variances scale with that
error's square, which avoids a funnel."""
_NARROW_POWER = 0.8
"""Otherwise they scale with this power of it: a burst's variances depend little on omega."""


def _common_scaling(sigma: Array, power: float = 2.0) -> Sites:
    """Scale every site with sigma by one factor, which a graph then computes only once."""
    return {"share": np.ones(1), "pilot": sigma * np.ones(1), "power": np.array(power)}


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

    def _error_variances(self, values: Values) -> Array:
        # They only shape proposals, and the exact filter of several series is slow.
        if self.mu.p > 1:
            return GarchEngine._error_variances(self, values)
        return super()._error_variances(values)

    def _approximation(self, values: Values) -> tuple[Array, Array, Array]:
        """Return normal pseudo-observations: their values, covariances and volatility.

        A t error gets the variance that its expected square calls for, so outliers count little.
        """
        mu = self.mu
        shape = self.errors.shape(values)
        y, cov, sd = super()._approximation(values)
        if shape is None:
            return y, cov, sd
        skew, degrees = shape
        skew_mean, skew_sd = two_piece_moments(skew, degrees)
        y = y + sd * skew_mean / skew_sd
        system = mu.system(values)
        variance = cov[:, 0]
        centred = y - mu.predictor.offset(values)
        for _ in range(_REWEIGHTINGS):
            system = system._replace(obs_var=variance)
            states = gaussian.smooth_means(system, checked_filter(centred, system))
            state_cov = gaussian.smooth_covariances(centred, system)
            signal_var = (mu.design @ state_cov * mu.design).sum(axis=-1)
            z = np.nan_to_num(centred - gaussian.apply(mu.design, states))
            scale = sd / skew_sd * skew ** np.sign(z)
            variance = (degrees * scale**2 + z**2 + np.maximum(signal_var, 0.0)) / (degrees + 1)
        return y, variance[:, :, None], sd

    def no_sites(self) -> Sites:
        """Return the sites of no data."""
        sites = self.whitened.no_sites()
        return {**sites, **_common_scaling(np.ones(1))} if self.whitened.follows_sigma else sites

    def match_sites(self, values: Values) -> Sites:
        """Return the sites of the normal pseudo-observations."""
        y, cov, sd = self._approximation(values)
        weight = self._precisions(cov)
        shift = gaussian.apply(weight, np.nan_to_num(y + self.errors.premium(values, sd)))
        return self._sites(weight, shift, sd, self._site_scale(values))

    def _precisions(self, cov: Array) -> Array:
        """Invert each time's covariance of the observed errors. The others get zeros."""
        seen = ~np.isnan(self.observations.values)
        both_seen = seen[:, :, None] & seen[:, None, :]
        return np.asarray(np.linalg.inv(np.where(both_seen, cov, np.eye(self.mu.p))) * both_seen)

    def _sites(
        self, weight: Array, shift: Array, sd: Array, sigma: Array, power: float = 2.0
    ) -> Sites:
        """Complete sites that suit this volatility, when the errors' typical size is ``sigma``."""
        sites = self.whitened.sites(weight, shift)
        if not self.whitened.follows_sigma:
            return sites
        anchor = shift[:, 0] / np.where(weight[:, 0, 0] > 0, weight[:, 0, 0], 1.0)
        lift = {"lift": sd / sigma} if self.errors.in_mean else {}
        return {**sites, **lift, **in_proportion(anchor, sigma), **_common_scaling(sigma, power)}

    def sites_along(
        self, draws: Sequence[Values], z: Array, sites: Sites
    ) -> tuple[Sites, PoorMixing]:
        """Return the mean of the sites that some draws of the path call for.

        Also returns where those draws, which are in order, show poor mixing.
        """
        y = self.observations.values
        errors = self.errors
        sigmas = np.array([self._site_scale(values) for values in draws])
        sigma = np.exp(np.log(sigmas).mean(axis=0))
        power = 2.0 if np.log(sigmas).std(axis=0).max() > _WIDE_SIGMA else _NARROW_POWER
        sizes = (sigmas / sigma) ** (power / 2) if self.whitened.follows_sigma else np.ones(len(z))
        weight = np.zeros((*y.shape, self.mu.p))
        shift, volatility, squares, precision = np.zeros((4, *y.shape))
        paths = np.array(
            [
                self.whitened.draw(self.with_sigma(values), normals, sites)[0]
                for values, normals in zip(draws, z, strict=True)
            ]
        )
        for values, mu, size in zip(draws, paths, sizes, strict=True):
            sd = self._volatility(values, mu)
            error = np.nan_to_num(y - mu - errors.premium(values, sd))
            centre = y
            scale = sd
            shape = errors.shape(values)
            if shape is not None:
                skew, degrees = shape
                skew_mean, skew_sd = two_piece_moments(skew, degrees)
                centre = y + sd * skew_mean / skew_sd
                from_mode = error + sd * skew_mean / skew_sd
                scale = sd / skew_sd * skew ** np.sign(from_mode)
                scale = np.sqrt((degrees * scale**2 + from_mode**2) / (degrees + 1))
            cov = scale[:, :, None] * values.get("sigma_corr", 1.0) * scale[:, None, :]
            draw_weight = self._precisions(cov / size**2) / len(draws)
            weight += draw_weight
            shift += gaussian.apply(draw_weight, np.nan_to_num(centre))
            volatility += sd / size / len(draws)
            squares += (error / size) ** 2 / len(draws)
            precision += (size / sd) ** 2 / len(draws)
        sites = self._sites(weight, shift, volatility, sigma, power)
        semivariance = 0.5 * (np.diff(paths, axis=0) ** 2).mean(axis=0)
        slowness = paths.var(axis=0) / np.where(semivariance > 0, semivariance, np.inf) - 1
        return sites, PoorMixing((squares * precision).max(axis=1), slowness.max(axis=1))

    def _site_scale(self, values: Values) -> Tensor:
        """Return a typical error's size. A t's is its scale: its sd has no bound near 2 degrees."""
        sigma = self.errors.typical(values)
        shape = self.errors.shape(values)
        if shape is None:
            return sigma
        return sigma * (1 - 2 / shape[1]) ** 0.5

    def with_sigma(self, values: Values) -> Values:
        """Add the errors' typical size, for the sites to scale with as it shrinks towards 0."""
        return extended(values, {"sigma": self._site_scale(values)})

    def log_joint(self, values: Values, z: Tensor, sites: Sites, hold: Hold) -> Tensor:
        """Return the graph of log p(y, z | parameters)."""
        mu, log_prior = self.whitened.graph(self.with_sigma(values), z, sites, hold)
        residual = hold("", self.observations.values) - mu
        return log_prior + self.errors.density(values, residual, self.observations.rows, hold).sum()

    def latent(self, values: Values, z: Array, sites: Sites) -> dict[str, Array]:
        """Return the start and the shocks of one draw."""
        return {self.whitened.key: self.whitened.draw(self.with_sigma(values), z, sites)[2]}

    def path_moves(self) -> PathMoves:
        """Return the local moves of the whitened states."""
        return PathMoves(self.whitened, self.errors, self.observations.values)

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        return {
            "nuts": lambda sampling: GarchPosterior(self).sample(sampling),
            "gibbs": lambda sampling: GarchPosterior(self, always_gibbs=True).sample(sampling),
        }

    def build(self) -> pm.Model:
        observations = self.observations
        errors = self.errors
        conditionals = GarchPosterior(self).conditionals()

        def draw(given: Values, rng: Rng) -> Array:
            sd = self._volatility(given, given["mu"])
            paths = {"mu": given["mu"] + errors.premium(given, sd), "volatility": sd}
            draws = {name: np.asarray(value)[None] for name, value in given.items()}
            paths = {name: np.asarray(path)[None] for name, path in paths.items()}
            return np.asarray(self.replicate(draws, observations.as_paths(paths), rng)[0])

        with new_model(observations, self.parameters.coords) as model:
            values = self.parameters.variables()
            mu = self.whitened.variable(self.with_sigma(values), conditionals.sites)
            mean = mu
            if errors.in_mean:
                mean = mu + errors.premium(values, self._volatility(values, mu))
            path = Unknown.of(self).hidden_graph("mu", observations.as_path(mean))
            pm.Deterministic("mu", path, dims=("time", *observations.series))
            observe(
                observations,
                values | {"mu": mu},
                lambda given, y: errors.density(given, y - given["mu"], self.observations.rows),
                draw,
            )
        return conditionals.attach(model)

    def _history(self, values: Values, mu: Array) -> Array:
        return self.errors.history(values, self.observations.values - mu)

    def _volatility(self, values: Values, mu: Array) -> Array:
        return self.errors.variances(self._history(values, mu)) ** 0.5

    def _draw_states(self, values: Values, rng: Rng) -> tuple[Array, Array]:
        states = self.whitened.path(values)
        return states, self._volatility(values, self.mu.paths(values, states)["mu"])

    def paths_of(self, values: Values, z: Array, sites: Sites) -> Paths:
        """Return the paths (n, p) that one draw of z stands for."""
        states = self.whitened.path(extended(values, self.latent(values, z, sites)))
        sd = self._volatility(values, self.mu.paths(values, states)["mu"])
        return self._paths(values, states, sd)

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        if self.exact_filter(values).is_gaussian:
            return super().smooth(values)
        prepared = take(self.prepared({name: x[None] for name, x in values.items()}), 0)
        means, errors = smooth_by_sampling(self, prepared)
        return self.observations.as_paths(means), self.observations.as_paths(errors)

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
