"""The ways to integrate a GEST's states out or to sample them, and its effective size."""

from collections.abc import Callable, Mapping

import numpy as np

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values, keep
from bayes_gest.draws import extended
from bayes_gest.engines.latent.laplace import Conditional, Gaussian
from bayes_gest.engines.latent.series import Structure
from bayes_gest.engines.latent.whitening.collapsed import collapsed_sites
from bayes_gest.engines.latent.whitening.following import measure_scale, measure_shapes
from bayes_gest.errors import NumericalError
from bayes_gest.inference.laplace import Completion
from bayes_gest.inference.nuts import Sites
from bayes_gest.structure.response import Response
from bayes_gest.structure.whitened import WhitenedStates


def best_gaussian(conditional: Conditional) -> Gaussian:
    """Return the expansion at the mode, or the matched Gaussian if a kink hides the mode."""
    try:
        return conditional.mode()[0]
    except NumericalError:
        return conditional.approximation(steps=40, tolerance=1e-6)


def smoother_trace(structure: Structure, values: Values) -> float:
    """Return the trace of the matrix that smooths the working responses, sum_t tr(V[t] W[t])."""
    conditional = Conditional(structure, values)
    gaussian = best_gaussian(conditional)
    return float((conditional.covariances(gaussian) * gaussian.weight).sum())


def noise_power(response: Response) -> float:
    """Return the power of sigma's geometric mean by which to multiply the wide prior of its level.

    A moving mean can take the place of the noise, so the likelihood is flat as the noise vanishes.
    A prior that is flat in log sigma would put most of the posterior there. This one is flat in the
    noise itself, as that of a constant sigma is.
    """
    if response.family.links["sigma"].name != "log":
        return 0.0
    start = response.family.start(response.y, response.trials)
    arguments = response.arguments(start, response.rows[0])
    with np.errstate(all="ignore"):
        low, high = (
            response.family.variance(**{**arguments, "sigma": factor * arguments["sigma"]})
            for factor in (0.9, 1.0)
        )
    return -1.0 if high < low else 1.0


class GestWhitening:
    """The states of every predictor, each whitened by sites of its own."""

    def __init__(self, structure: Structure, parts: Mapping[str, WhitenedStates]) -> None:
        self.structure = structure
        self.parts = parts
        self.ends = np.cumsum([0, *(part.size for part in parts.values())])
        self.size = int(self.ends[-1])
        self._last: Gaussian | None = None
        levels = [t for t in getattr(structure.dynamic.get("sigma"), "terms", ()) if t.has_level]
        if levels and "mu" in parts:
            power = noise_power(structure.response)
            if power:
                self.parts = {**parts, "sigma": parts["sigma"].tilted(power)}

    def no_sites(self) -> Sites:
        return {k: v for part in self.parts.values() for k, v in part.no_sites().items()}

    def match_sites(self, values: Values) -> Sites:
        conditional = Conditional(self.structure, values, proper=True)
        sites = self._matched_apart(conditional)
        both_move = "mu" in self.parts and "sigma" in self.parts
        if not (both_move and self.parts["mu"].follows_sigma):
            return sites
        weight, shift, sigma = collapsed_sites(conditional, sites)
        sites = {**sites, **self.parts["sigma"].sites(weight[:, None, None], shift[:, None])}
        return self.parts["mu"].settled(extended(values, {"sigma": sigma}), sites)

    def _matched_apart(self, conditional: Conditional) -> Sites:
        """Match each predictor's sites beside an independent Gaussian for each of the others."""
        response = self.structure.response
        self._last = gaussian = conditional.approximation(self._last)
        weights = np.einsum("tii->ti", gaussian.weight).copy()
        sites = dict[str, Array]()
        if "mu" in self.parts and self.parts["mu"].follows_sigma:
            sites |= measure_scale(response, conditional.named(gaussian.predictors), weights[:, -1])
            # What the mean can absorb of an observation says nothing about the other parameters.
            leverage = weights[:, -1] * conditional.covariances(gaussian)[:, -1, -1]
            # It says less still where sigma is lower than here, and weak sites do less harm.
            retained = (1 - leverage[:, None]) ** 2
            weights[:, :-1] *= retained * np.maximum(retained, 0.3)
        if "sigma" in self.parts:
            sites |= measure_shapes(self.parts["sigma"].follows_shapes, conditional, gaussian)
        weight_changes = weights - np.einsum("tii->ti", gaussian.weight)
        shifts = gaussian.shift + weight_changes * gaussian.predictors
        for i, part in enumerate(self.parts.values()):
            sites |= part.sites(weights[:, i, None, None], shifts[:, [i]])
        return sites

    def predictors(
        self,
        values: Values,
        make: Callable[[int, WhitenedStates, Values], Tensor],
        hold: Hold = keep,
    ) -> dict[str, Tensor]:
        """Return every predictor, calling ``make`` for each with states. mu's comes last."""
        predictors = self.structure.static(values, hold)
        for i, (name, part) in enumerate(self.parts.items()):
            if part.follows_sigma and "sigma" in self.structure.parts:
                link = self.structure.response.family.links["sigma"]
                values = extended(values, {"sigma": link.inverse(predictors["sigma"])})
            predictors[name] = make(i, part, values)[:, 0]
            values = extended(values, {f"{name} predictor": predictors[name]})
        return predictors

    def log_joint(self, values: Values, z: Tensor, sites: Sites, hold: Hold) -> Tensor:
        terms = []

        def make(i: int, part: WhitenedStates, values: Values) -> Tensor:
            ends = hold("", self.ends[i]), hold("", self.ends[i + 1])
            part_z = z if len(self.parts) == 1 else z[ends[0] : ends[1]]
            predictor, log_prior = part.graph(values, part_z, sites, hold)
            terms.append(log_prior)
            return predictor

        return self._log_density(self.predictors(values, make, hold), z, hold) + sum(terms)

    def _log_density(self, predictors: Values, z: Tensor, hold: Hold) -> Tensor:
        """Return the graph of the responses' log density."""
        return self.structure.response.graph(predictors, hold).sum()

    def _draw(
        self, values: Values, z: Array, sites: Sites
    ) -> tuple[Values, float, dict[str, Array]]:
        """Return the predictors, the log prior of z and the latent arrays, as numbers."""
        terms = []
        latent = {}

        def make(i: int, part: WhitenedStates, values: Values) -> Array:
            part_z = z[self.ends[i] : self.ends[i + 1]]
            predictor, log_prior, latent[part.key] = part.draw(values, part_z, sites)
            terms.append(log_prior)
            return predictor

        return self.predictors(values, make), sum(terms), latent

    def latent(self, values: Values, z: Array, sites: Sites) -> dict[str, Array]:
        return self._draw(values, z, sites)[2]

    def bound(self, values: Values) -> float:
        """Return the variational bound under the sites that were last matched."""
        assert self._last is not None
        return Conditional(self.structure, values, proper=True).bound(self._last)

    def completion(self, mode: Values) -> Completion:
        """Propose states for any parameters from the sites that suit the mode."""
        sites = self.match_sites(mode)

        def complete(values: Values, rng: Rng) -> tuple[float, dict[str, Array]]:
            z = rng.standard_normal(self.size)
            predictors, log_prior, latent = self._draw(values, z, sites)
            density = self.structure.response.log_density(predictors).sum()
            return float(density + log_prior + 0.5 * z @ z), latent

        return complete
