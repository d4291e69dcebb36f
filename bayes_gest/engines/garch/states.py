"""The states of the exact GARCH model, whitened by Gaussian sites that suit its volatility."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values, keep
from bayes_gest.draws import as_draw, extended
from bayes_gest.engines.garch.engine import GarchEngine
from bayes_gest.engines.garch.moves import PathMoves
from bayes_gest.engines.garch.observed import GarchGivenStates
from bayes_gest.engines.garch.schedule import PoorMixing
from bayes_gest.inference.nuts import Sites
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.ops.garch import GarchFiltered, garch_filter, no_states
from bayes_gest.processes.recursions.variance.moments import t_shape, two_piece_moments
from bayes_gest.processes.recursions.variance.recursion import PREMIUM
from bayes_gest.structure import Paths
from bayes_gest.structure.density import Expanded, JointDensity, LatentVariables, Normals
from bayes_gest.structure.sites import in_proportion
from bayes_gest.structure.unknown import Unknown
from bayes_gest.structure.whitened import WhitenedStates

_WIDE_SIGMA = 0.15
"""If the sd of the log of a typical error is above this, the sites' variances scale with that
error's square, which avoids a funnel."""
_NARROW_POWER = 0.8
"""Otherwise they scale with this power of it: a burst's variances depend little on omega."""


def _common_scaling(sigma: Array, power: float = 2.0) -> Sites:
    """Scale every site with sigma by one factor, which a graph then computes only once."""
    return {"share": np.ones(1), "pilot": sigma * np.ones(1), "power": np.array(power)}


class GarchStates(LatentVariables):
    """The map from standard normals z to the states, and the errors that a path of them leaves.

    Given the path, one series' errors are those of ``given_states``. For several it is None, and
    their correlated density is that of Omar's filter with no states, which is exact.
    """

    def __init__(self, engine: GarchEngine, given_states: GarchGivenStates | None) -> None:
        self.engine = engine
        self.given_states = given_states
        self.recursion = engine.recursion
        self.y = engine.observations.values
        self.whitened = WhitenedStates(
            engine.mu,
            follows_sigma=engine.mu.p == 1,
            lifted_by=PREMIUM if self.recursion.in_mean else None,
        )
        self.size = self.whitened.size
        self.name = self.whitened.variable_name("z", engine.parameters)
        self._potential = self.whitened.variable_name("whitening", engine.parameters)

    # The errors, at values that hold the predictor ``mu`` (n, p) beside the parameters.

    def _filter_errors(self, given: Values, y: Tensor, hold: Hold = keep) -> GarchFiltered:
        equation = self.engine.equation(given, hold)
        system = no_states(self.engine.mu.p)
        asymmetric = self.recursion.is_asymmetric
        return garch_filter(y - given["mu"], system, equation, asymmetric=asymmetric)

    def density(self, given: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        """Return the log density (n,) of some responses."""
        if self.given_states is None:
            return self._filter_errors(given, y, hold).log_density
        return self.given_states.density(given, y, hold)

    def total(self, given: Values, hold: Hold = keep) -> Tensor:
        """Return the log density of the data."""
        if self.given_states is None:
            return self.density(given, hold("", self.y), hold).sum()
        return self.given_states.total(given, hold)

    def volatility(self, values: Values, mu: Tensor) -> Tensor:
        """Return the errors' standard deviations (n, p) around a path."""
        given = {**values, "mu": mu}
        if self.given_states is None:
            return self._filter_errors(given, self.y).volatility
        return self.given_states.volatility(given)

    def pending(self, values: Values, mu: Array) -> Array:
        """Return the terms (p, L) that a path leaves pending after the last row."""
        given = {**values, "mu": mu}
        if self.given_states is None:
            return self._filter_errors(given, self.y).pending
        return self.given_states.pending(given)

    def _draw_responses(self, given: Values, rng: Rng) -> Array:
        sd = self.volatility(given, given["mu"])
        paths = {"mu": given["mu"] + self.recursion.premium(given, sd), "volatility": sd}
        paths = self.engine.observations.as_paths(as_draw(paths))
        return np.asarray(self.engine.replicate(as_draw(given), paths, rng)[0])

    # The change of variables.

    def joint_density(self) -> JointDensity:
        """Return the density of the parameters, z and the responses."""
        engine = self.engine
        return JointDensity(
            engine.observations,
            engine.parameters,
            self.density,
            self._draw_responses,
            latent=self,
            total=self.total,
            prepared=engine.prepared,
        )

    @property
    def variables(self) -> Sequence[Normals]:
        return [Normals(self.name, self.size, self._potential)]

    def expand(self, values: Values, variables: Values, sites: Sites, hold: Hold) -> Expanded:
        z = variables[self.name]
        mu, log_prior = self.whitened.graph(self.with_sigma(values), z, sites, hold)
        return Expanded({**values, "mu": mu}, {self._potential: log_prior})

    def shown(self, given: Values) -> Mapping[str, Tensor]:
        mean = given["mu"]
        if self.recursion.in_mean:
            mean = mean + self.recursion.premium(given, self.volatility(given, mean))
        path = self.engine.observations.as_path(mean)
        return {"mu": Unknown.of(self.engine).hidden_graph("mu", path)}

    def stored(self, values: Values, variables: Values, sites: Sites) -> dict[str, Array]:
        latent = self.whitened.draw(self.with_sigma(values), variables[self.name], sites)[2]
        return {self.whitened.key: latent}

    def path(self, values: Values) -> tuple[Array, Array]:
        """Return the states (n, m) of one stored draw, and the volatility around them."""
        states = self.whitened.path(values)
        return states, self.volatility(values, self.engine.mu.paths(values, states)["mu"])

    def paths_of(self, values: Values, z: Array, sites: Sites) -> Paths:
        """Return the paths (n, p) that one draw of z stands for."""
        stored = self.stored(values, {self.name: z}, sites)
        states, sd = self.path(extended(values, stored))
        paths = self.engine.mu.paths(values, states)
        return paths | {"mu": paths["mu"] + self.recursion.premium(values, sd), "volatility": sd}

    def moves(self) -> PathMoves:
        """Return the local moves of z."""
        return PathMoves(self.engine, self.whitened)

    # The sites.

    def no_sites(self) -> Sites:
        sites = self.whitened.no_sites()
        return {**sites, **_common_scaling(np.ones(1))} if self.whitened.follows_sigma else sites

    def match_sites(self, values: Values) -> Sites:
        y, cov, sd = self.engine.pseudo_observations(values)
        weight = self._precisions(cov)
        shift = gaussian.apply(weight, np.nan_to_num(y + self.recursion.premium(values, sd)))
        return self._sites(weight, shift, sd, self._site_scale(values))

    def _precisions(self, cov: Array) -> Array:
        """Invert each time's covariance of the observed errors. The others get zeros.

        So does a censored one, whose limit is no guess at its value. A weight multiplies the rest.
        """
        seen = ~np.isnan(self.y)
        both_seen = seen[:, :, None] & seen[:, None, :]
        precisions = np.linalg.inv(np.where(both_seen, cov, np.eye(self.engine.mu.p))) * both_seen
        response = self.engine.response
        if response is not None:
            shares = response.weights_at(slice(None)) * (self.engine.observations.sides == 0)
            precisions *= np.nan_to_num(shares)[:, None, None]
        return np.asarray(precisions)

    def _sites(
        self, weight: Array, shift: Array, sd: Array, sigma: Array, power: float = 2.0
    ) -> Sites:
        """Complete sites that suit this volatility, when the errors' typical size is ``sigma``."""
        sites = self.whitened.sites(weight, shift)
        if not self.whitened.follows_sigma:
            return sites
        anchor = shift[:, 0] / np.where(weight[:, 0, 0] > 0, weight[:, 0, 0], 1.0)
        lift = {"lift": sd / sigma} if self.recursion.in_mean else {}
        return {**sites, **lift, **in_proportion(anchor, sigma), **_common_scaling(sigma, power)}

    def sites_along(
        self, draws: Sequence[Values], z: Array, sites: Sites
    ) -> tuple[Sites, PoorMixing]:
        """Return the mean of the sites that some draws of the path call for.

        Also returns where those draws, which are in order, show poor mixing.
        """
        y = self.y
        sigmas = np.array([self._site_scale(values) for values in draws])
        sigma = np.exp(np.log(sigmas).mean(axis=0))
        power = 2.0 if np.log(sigmas).std(axis=0).max() > _WIDE_SIGMA else _NARROW_POWER
        sizes = (sigmas / sigma) ** (power / 2) if self.whitened.follows_sigma else np.ones(len(z))
        weight = np.zeros((*y.shape, self.engine.mu.p))
        shift, volatility, squares, precision = np.zeros((4, *y.shape))
        paths = np.array(
            [
                self.whitened.draw(self.with_sigma(values), normals, sites)[0]
                for values, normals in zip(draws, z, strict=True)
            ]
        )
        for values, mu, size in zip(draws, paths, sizes, strict=True):
            sd = self.volatility(values, mu)
            error = np.nan_to_num(y - mu - self.recursion.premium(values, sd))
            centre = y
            scale = sd
            shape = t_shape(self.recursion.family, values)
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
        sigma = self.recursion.typical_sd(values)
        shape = t_shape(self.recursion.family, values)
        if shape is None:
            return sigma
        return sigma * (1 - 2 / shape[1]) ** 0.5

    def with_sigma(self, values: Values) -> Values:
        """Add the errors' typical size, for the sites to scale with as it shrinks towards 0."""
        return extended(values, {"sigma": self._site_scale(values)})
