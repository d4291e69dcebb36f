"""The states of every predictor, each whitened by sites of its own, as latent variables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values, keep
from bayes_gest.draws import extended
from bayes_gest.engines.base.unrounding import Unrounding
from bayes_gest.engines.latent.gaussians.interface import Quadratic
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.layers.predictors import diffuse_terms
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.engines.latent.whitening.collapsed import collapsed_sites
from bayes_gest.engines.latent.whitening.following import measure_scale, measure_shapes
from bayes_gest.engines.latent.whitening.layers import WhitenedLayers
from bayes_gest.errors import NumericalError
from bayes_gest.inference.laplace import Completion
from bayes_gest.inference.nuts import Sites
from bayes_gest.parameters import Parameters
from bayes_gest.structure.density import Expanded, LatentVariables, Normals
from bayes_gest.structure.response import Response
from bayes_gest.structure.split import SplitStates, can_split
from bayes_gest.structure.unknown import Unknown
from bayes_gest.structure.whitened import Whitened, WhitenedStates

_UNROUNDED = "unrounded z"
_SHORT = 250
"""On so few rows the parameters are vague, and a spline's states had better follow them."""


def whitened_parts(structure: Structure, parameters: Parameters) -> dict[str, Whitened]:
    """Choose the map of each predictor that has states to sample.

    A table that is one series for good takes the kernels of one series, which are quicker.
    """
    is_unknown = "sigma" in parameters.slices or "sigma" in structure.parts
    is_scale = is_unknown and structure.response.family.bounds("sigma") == (0, np.inf)
    shapes = [name for name in structure.names if name in ("nu", "tau")]
    parts = dict[str, Whitened]()
    for name, part in structure.dynamic.items():
        follows_sigma = is_scale and name == "mu" and not structure.is_gaussian
        follows_shapes = shapes if name == "sigma" else []
        if structure.table.is_series:
            follows_path = follows_sigma and "sigma" in parts
            is_split = (follows_path or structure.n > _SHORT) and can_split(part.states)
            kind = SplitStates if is_split else WhitenedStates
            parts[name] = kind(
                part.states, follows_sigma=follows_sigma, follows_shapes=follows_shapes
            )
        else:
            parts[name] = WhitenedLayers(
                structure, name, follows_sigma=follows_sigma, follows_shapes=follows_shapes
            )
    return {name: part for name, part in parts.items() if part.size}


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


def _tilt(structure: Structure) -> Array | None:
    """Return the weights (N,) on sigma's predictor that add that factor to the log prior.

    The mean is over the rows that the model was stated on, so later rows leave the prior as it is.
    """
    if not {"mu", "sigma"} <= structure.dynamic.keys():
        return None
    levels = [term for term in diffuse_terms(structure.parts["sigma"].layers) if term.has_level]
    if not levels or not (power := noise_power(structure.response)):
        return None
    rows = min(len(levels[0].context.table), structure.n)
    return np.asarray(power * (np.arange(structure.n) < rows) / rows)


def unrounding_of(structure: Structure, *, samples_values: bool) -> Unrounding | None:
    """Return the change of variables for rounded values, if the mean has states."""
    if "mu" not in structure.dynamic or not structure.response.is_rounded.any():
        return None
    moves = structure.parts["mu"].layers[-1].moves
    series = structure.groups.codes
    return Unrounding(structure.response, samples_values=samples_values and moves, series=series)


class WhitenedPredictors(LatentVariables):
    """A vector of normals for each predictor, and one for the values that an `Unrounding` samples.

    They expand to every predictor on its link scale. In a Gaussian model they expand to the
    parameters, and to mu without the layers that the response's density integrates out.
    """

    def __init__(
        self,
        structure: Structure,
        parameters: Parameters,
        unknown: Callable[[], Unknown],
        unrounding: Unrounding | None = None,
    ) -> None:
        self.structure = structure
        self.parts = whitened_parts(structure, parameters)
        self._normals = {
            name: Normals(
                part.variable_name("z", parameters),
                part.size,
                part.variable_name("whitening", parameters),
            )
            for name, part in self.parts.items()
        }
        self._unknown = unknown
        self._unrounding = unrounding
        self._tilt = _tilt(structure)
        self._last: Quadratic | None = None

    @property
    def variables(self) -> Sequence[Normals]:
        normals = list(self._normals.values())
        if self._unrounding is not None and self._unrounding.size:
            normals.append(Normals(_UNROUNDED, self._unrounding.size, _UNROUNDED))
        return normals

    # The sites.

    def no_sites(self) -> Sites:
        return {k: v for part in self.parts.values() for k, v in part.no_sites().items()}

    def match_sites(self, values: Values) -> Sites:
        structure = self.structure
        sites = self.no_sites()
        if not structure.is_gaussian:
            if self._unrounding is not None:
                structure = replace(structure, response=self._unrounding.exact)
            conditional = Conditional(structure, values, "wide")
            sites = self._widened({**sites, **self._matched_apart(conditional)})
            # A cavity needs exact variances, which only the solver of one series has.
            if self._follows_sigma and "sigma" in self.parts and structure.series is not None:
                weight, shift, sigma = collapsed_sites(conditional, sites)
                collapsed = self.parts["sigma"].sites(weight[:, None, None], shift[:, None])
                sites = {**sites, **collapsed}
                values = extended(values, {"sigma": sigma})
        for part in self.parts.values():
            sites = part.settled(values, sites)
        if not all(np.isfinite(site).all() for site in sites.values()):
            raise NumericalError("the states have no finite posterior at the pilot's values")
        return sites

    @property
    def _follows_sigma(self) -> bool:
        return "mu" in self.parts and self.parts["mu"].follows_sigma

    def _matched_apart(self, conditional: Conditional) -> Sites:
        """Match each predictor's sites beside an independent Gaussian for each of the others."""
        gaussian = conditional.matched(self._last)
        self._last = gaussian.sites
        weights = gaussian.sites.own_weights.copy()
        sites = dict[str, Array]()
        if self._follows_sigma:
            centre = conditional.named(gaussian.predictors)
            sites |= measure_scale(conditional.response, centre, weights[:, -1])
            # What the mean can absorb of an observation says nothing about the other parameters.
            leverage = weights[:, -1] * gaussian.variances[:, -1]
            # It says less still where sigma is lower than here, and weak sites do less harm.
            retained = (1 - leverage[:, None]) ** 2
            weights[:, :-1] *= retained * np.maximum(retained, 0.3)
        if "sigma" in self.parts:
            sites |= measure_shapes(self.parts["sigma"].follows_shapes, conditional, gaussian)
        shifts = gaussian.pull + weights * gaussian.predictors
        for i, part in enumerate(self.parts.values()):
            sites |= part.sites(weights[:, i, None, None], shifts[:, [i]])
        return sites

    def _widened(self, sites: Sites) -> Sites:
        """Widen the mean's sites at the rounded values that keep their intervals."""
        if self._unrounding is None:
            return sites
        weight, shift, following = self._unrounding.widened(
            sites["mu_weight"][:, 0, 0], sites["mu_shift"][:, 0], sites
        )
        widened = self.parts["mu"].sites(weight[:, None, None], shift[:, None])
        return {**sites, **widened, **following}

    # The change of variables.

    def _in_turn(
        self,
        values: Values,
        variables: Values,
        whiten: Callable[[Whitened, Values, Tensor], tuple[Tensor, Tensor]],
        hold: Hold,
    ) -> Expanded:
        """Whiten each predictor given the earlier ones, which its sites may follow."""
        structure = self.structure
        if structure.is_gaussian:
            given = {**values, "mu": structure.offset("mu", values, hold)}
        else:
            given = structure.static(values, hold)
        if self._unrounding is not None and self._unrounding.size:
            given[_UNROUNDED] = variables[_UNROUNDED]
            moves = self._unrounding.moves(variables[_UNROUNDED], hold)
            values = extended(values, {self.parts["mu"].moves_key: moves[:, None]})
        log_priors = {}
        for name, part in self.parts.items():
            if part.follows_sigma:
                values = extended(values, {"sigma": self._sigma(values, given, hold)})
            normals = self._normals[name]
            predictor, log_prior = whiten(part, values, variables[normals.name])
            given[name] = predictor[:, 0]
            if name == "sigma" and self._tilt is not None:
                log_prior = log_prior + (hold("", self._tilt) * given[name]).sum()
            log_priors[normals.potential] = log_prior
            values = extended(values, {f"{name} predictor": given[name]})
        return Expanded(given, log_priors)

    def _sigma(self, values: Values, predictors: Values, hold: Hold) -> Tensor:
        """Return sigma on its own scale: a number, or (1 or N,)."""
        if "sigma" in self.structure.parts:
            return self.structure.response.family.links["sigma"].inverse(predictors["sigma"])
        return self.structure.natural("sigma", values, hold)

    def expand(self, values: Values, variables: Values, sites: Sites, hold: Hold) -> Expanded:
        def whiten(part: Whitened, values: Values, z: Tensor) -> tuple[Tensor, Tensor]:
            return part.graph(values, z, sites, hold)

        return self._in_turn(values, variables, whiten, hold)

    def _drawn(
        self, values: Values, variables: Values, sites: Sites
    ) -> tuple[Expanded, dict[str, Array]]:
        """Return what `expand` does, as numbers, and the latent arrays."""
        stored = dict[str, Array]()

        def whiten(part: Whitened, values: Values, z: Array) -> tuple[Array, float]:
            predictor, log_prior, latent = part.draw(values, z, sites)
            stored.update(part.stored(latent))
            return predictor, log_prior

        return self._in_turn(values, variables, whiten, keep), stored

    def stored(self, values: Values, variables: Values, sites: Sites) -> dict[str, Array]:
        return self._drawn(values, variables, sites)[1]

    def shown(self, given: Values) -> Mapping[str, Tensor]:
        if self.structure.is_gaussian:
            return {}
        links = self.structure.response.family.links
        unknown = self._unknown()
        shape = (self.structure.n,)
        paths = {k: links[k].inverse(pt.specify_shape(given[k], shape)) for k in self.parts}
        return {name: unknown.hidden_graph(name, path) for name, path in paths.items()}

    # The response's density, given what the variables expand to.

    def row_densities(self, given: Values, y: Tensor, hold: Hold) -> Tensor:
        """Return the graph of the log densities (N,) of responses (N, 1)."""
        structure = self.structure
        response = structure.response
        if not structure.is_gaussian:
            return pt.zeros(structure.n)[response.rows].set(response.graph(given, hold, y[:, 0]))
        noise = structure.noise(given, hold)
        return structure.parts["mu"].log_densities(given, y[:, 0] - given["mu"], noise, hold)

    def total(self, given: Values, hold: Hold) -> Tensor:
        """Return the graph of their sum at the data, with that of any unrounded values."""
        response = self.structure.response
        if self.structure.is_gaussian:
            return self.row_densities(given, hold("", response.y[:, None]), hold).sum()
        predictors = {name: given[name] for name in response.family.links}
        if _UNROUNDED in given:
            assert self._unrounding is not None
            return self._unrounding.log_density(predictors, given[_UNROUNDED], hold)
        return response.graph(predictors, hold).sum()

    # Importance sampling of the parameters and the states together.

    def bound(self, values: Values) -> float:
        """Return the variational bound under the sites that were last matched."""
        assert self._last is not None
        return Conditional(self.structure, values, "wide").bound(self._last)

    def completion(self, mode: Values) -> Completion:
        """Propose states for any parameters from the sites that suit the mode."""
        sites = self.match_sites(mode)

        def complete(values: Values, rng: Rng) -> tuple[float, dict[str, Array]]:
            variables = {z.name: rng.standard_normal(z.size) for z in self.variables}
            (predictors, log_priors), latent = self._drawn(values, variables, sites)
            density = self.structure.response.log_density(predictors).sum()
            log_proposal = -0.5 * sum(z @ z for z in variables.values())
            return float(density + sum(log_priors.values()) - log_proposal), latent

        return complete
