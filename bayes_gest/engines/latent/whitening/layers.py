"""A panel's shocks as a function of standard normals, layer after layer.

Each layer is whitened given the earlier ones. The last one's sites are those of the observations;
in a Gaussian model it is integrated out instead. An earlier layer's sites must also stand for what
the later layers can absorb, which sites on single rows cannot quite do. So its normals are first
stretched along the directions where the pilot's exact curvature differs most from theirs, and
shifted with the coefficients. Any sites give the exact posterior.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep, namespace
from bayes_gest.engines.base.unrounding import Unrounding
from bayes_gest.engines.gest.integration import noise_power
from bayes_gest.engines.latent.layers.layer import LayerChain
from bayes_gest.engines.latent.layers.predictors import Layered
from bayes_gest.engines.latent.layers.solver import Solver
from bayes_gest.engines.latent.structure import PanelStructure
from bayes_gest.engines.latent.whitening.following import measure_scale
from bayes_gest.engines.panel.laplace import PanelConditional, PanelGaussian
from bayes_gest.errors import NumericalError
from bayes_gest.inference.nuts import Sites
from bayes_gest.ops.panel import CHAIN_FILTER, CHAIN_WHITEN
from bayes_gest.structure.sites import follow, not_following

_MOST_DIRECTIONS = 48


class Drawn(NamedTuple):
    """The predictors that z gives, its log prior, and each whitened layer's shocks by key."""

    predictors: dict[str, Tensor]
    log_prior: Tensor
    shocks: dict[str, Tensor]


class PanelWhitening:
    """The layers of every predictor. A Gaussian model's starts are flat, and the others' wide.

    If the response is rounded and the mean has layers, z ends with the normals of an `Unrounding`.
    """

    def __init__(self, structure: PanelStructure, *, samples_values: bool = False) -> None:
        self.structure = structure
        self.flat = structure.is_gaussian
        self.layers = structure.layers[: -1 if self.flat else None]
        self.size = sum(layer.count for layer in self.layers)
        response = structure.response
        dynamic = structure.dynamic
        self._states = self.size
        self._unrounding = None
        if "mu" in dynamic and response.is_rounded.any():
            self._unrounding = Unrounding(
                response,
                samples_values=samples_values and dynamic["mu"].layers[-1].moves,
                series=structure.groups.codes,
            )
            self.size += self._unrounding.size
        family = response.family
        is_scale = "sigma" in family.parameters and family.bounds("sigma") == (0, np.inf)
        self._follows = is_scale and "mu" in dynamic and not self.flat
        self._power = 0.0
        if {"mu", "sigma"} <= dynamic.keys() and dynamic["sigma"].predictor.level.any():
            self._power = noise_power(response)
        self._last: dict[str, PanelGaussian] | None = None

    def _count_earlier(self, part: Layered) -> int:
        """Count the shocks of all of a predictor's layers but the last."""
        return sum(layer.count for layer in part.layers[:-1])

    def no_sites(self) -> Sites:
        n = len(self.structure.response.y)
        sites = dict[str, Array]()
        for name, part in self.structure.dynamic.items():
            for layer in (layer for layer in part.layers if layer in self.layers):
                # A flat start needs some weight.
                sites[f"{layer.key} weight"] = np.full(
                    n, self.flat / part.predictor.scale.size[0] ** 2
                )
                sites[f"{layer.key} shift"] = (
                    sites[f"{layer.key} weight"] * part.predictor.scale.centre[0]
                )
            if size := self._count_earlier(part):
                count = min(size, _MOST_DIRECTIONS)
                slopes = len(part.coefficients)
                sites |= {
                    f"{name} directions": np.zeros((size, count)),
                    f"{name} stretch": np.zeros(count),
                }
                if slopes:
                    sites[f"{name} response"] = np.zeros((size, slopes))
                    sites[f"{name} pilot"] = np.zeros(slopes)
        if self._follows:
            sites |= not_following(n)
        return sites

    def match_sites(self, values: Values) -> Sites:
        structure = self.structure
        sites = dict(self.no_sites())
        if self._unrounding:
            structure = replace(structure, response=self._unrounding.exact)
        conditional = PanelConditional(structure, values, flat=self.flat)
        sds: dict[str, Array] = {}
        if self.flat:
            found = {"mu": conditional.exact()}
        else:
            found, sds = conditional.matched(self._last)
        self._last = found
        centre = conditional.predictors({k: x.shocks for k, x in found.items()})
        absorbed = 0.0
        for name, gaussian in reversed(found.items()):
            part = structure.dynamic[name]
            solver = gaussian.solver
            score = solver.precision_times(gaussian.y[:, None])[:, 0]
            weights = [
                self._effective_weights(part, i, solver) for i in range(len(part.layers) - 1)
            ]
            if not self.flat:
                weights.append(
                    np.divide(1.0, solver.noise, np.zeros(len(score)), where=solver.seen)
                )
            if name == "mu" and self._follows:
                sites |= measure_scale(structure.response, centre, weights[-1])
            # What the mean can absorb of an observation says nothing about the other parameters.
            unabsorbed = (1 - absorbed) ** 2
            reached = conditional.offsets[name]
            for layer, chain, shocks, weight in zip(
                part.layers, solver.chains, gaussian.shocks, weights, strict=False
            ):
                reached = reached + chain.signals(shocks)[:, 0]
                weight = weight * unabsorbed * np.maximum(unabsorbed, 0.3)
                sites |= {
                    f"{layer.key} weight": weight,
                    f"{layer.key} shift": score + weight * reached,
                }
            if name == "mu" and not self.flat:
                absorbed = np.minimum(weights[-1] * sds["mu"] ** 2, 0.9)
            if len(part.layers) > 1:
                sites |= self._correction(part, solver, values, sites)
        if self._unrounding:
            keys = [f"{self.layers[-1].key} {field}" for field in ("weight", "shift")]
            weight, shift, following = self._unrounding.widened(
                sites[keys[0]], sites[keys[1]], sites
            )
            sites |= {keys[0]: weight, keys[1]: shift, **following}
        if not all(np.isfinite(site).all() for site in sites.values()):
            raise NumericalError("the states have no finite posterior at the pilot's values")
        return sites

    def _effective_weights(self, part: Layered, index: int, whole: Solver) -> Array:
        """Scale each unit's weights until its fluctuations meet the precision that is left."""
        layer = part.layers[index]
        chain = whole.chains[index]
        rng = np.random.default_rng(0)
        later = Solver(whole.chains[index + 1 :], np.where(whole.seen, whole.noise, np.nan))
        weight = whole.precisions + 1e-3 * whole.precisions.mean() * whole.seen
        codes = layer.levels.codes
        for _ in range(3):
            normals = rng.standard_normal((6, layer.count))
            probes = np.transpose(
                [CHAIN_WHITEN.run(z, 0 * weight, weight, *chain)[0] for z in normals]
            )
            real = np.bincount(codes, (probes * later.precision_times(probes)).sum(axis=1))
            assumed = np.bincount(codes, weight * (probes**2).sum(axis=1))
            weight = weight * np.clip(real / np.maximum(assumed, 1e-300), 0.03, 5.0)[codes]
        return np.asarray(weight)

    def _correction(self, part: Layered, solver: Solver, values: Values, sites: Sites) -> Sites:
        """Compare the earlier layers' whitening with their exact posterior."""
        size = self._count_earlier(part)
        name = part.name
        n = len(solver.noise)

        def change(z: Array, offset: Array) -> Array:
            weights = [sites[f"{layer.key} weight"] for layer in part.layers[:-1]]
            steps = _in_turn(part, solver.others, z, offset, [(x, 0.0) for x in weights], keep)
            return np.concatenate([shocks for _, _, shocks in steps])

        root = np.transpose([change(z, np.zeros(n)) for z in np.eye(size)])
        if not np.isfinite(root.sum() + solver.hessian.sum()):
            raise NumericalError("the states have no finite posterior at the pilot's values")
        eigenvalues, directions = eigh(root.T @ solver.hessian @ root)
        eigenvalues = np.maximum(eigenvalues, 1e-10)
        kept = np.argsort(-np.abs(np.log(eigenvalues)))[:_MOST_DIRECTIONS]
        result = {
            f"{name} directions": directions[:, kept],
            f"{name} stretch": eigenvalues[kept] ** -0.5 - 1,
        }
        if part.coefficients:
            matrix = part.matrix(centred=not self.flat)
            whitened = np.transpose([change(np.zeros(size), column) for column in matrix.T])
            exact = np.concatenate(solver.regress(-matrix)[0])
            result[f"{name} response"] = np.linalg.solve(root, exact - whitened)
            result[f"{name} pilot"] = np.array([values[k] for k in part.coefficients])
        return result

    def _corrected(
        self, part: Layered, z: Tensor, values: Values, sites: Sites, hold: Hold
    ) -> Tensor:
        def held(what: str) -> Tensor:
            return hold(f"{part.name} {what}", sites[f"{part.name} {what}"])

        directions = held("directions")
        xp = namespace(z)
        z = z + xp.dot(directions, held("stretch") * xp.dot(z, directions))
        if not part.coefficients:
            return z
        return z + xp.dot(
            held("response"), xp.stack([values[k] for k in part.coefficients]) - held("pilot")
        )

    def draw(self, values: Values, z: Tensor, sites: Sites, hold: Hold = keep) -> Drawn:
        """Map z to the predictors, as numbers or as a graph. A marginalised layer is left out."""
        structure = self.structure
        first = 0
        terms = []
        shocks = {}
        predictors = structure.offsets(values, hold, centred=not self.flat)
        for name, part in structure.dynamic.items():
            layers = [layer for layer in part.layers if layer in self.layers]
            last_count = 0 if self.flat else part.layers[-1].count
            ends = first + np.cumsum([0, self._count_earlier(part), last_count])
            earlier, normals = (z[hold("", ends[i]) : hold("", ends[i + 1])] for i in range(2))
            if len(part.layers) > 1:
                earlier = self._corrected(part, earlier, values, sites, hold)
                normals = earlier if self.flat else namespace(z).concatenate([earlier, normals])
            held = [
                tuple(hold(k, sites[k]) for k in (f"{x.key} weight", f"{x.key} shift"))
                for x in layers
            ]
            if name == "mu" and self._follows:
                sigma = structure.response.family.links["sigma"].inverse(predictors["sigma"])
                weight, shift = held[-1]
                weight, shift = follow(sigma, sites, hold, weight[:, None, None], shift[:, None])
                held[-1] = weight[:, 0, 0], shift[:, 0]
            if name == "mu" and self._unrounding:
                weight, shift = held[-1]
                displacement = self._unrounding.moves(z[hold("", np.array(self._states)) :], hold)
                held[-1] = weight, shift + weight * displacement
            chains = [layer.chain(values, hold, flat=self.flat) for layer in layers]
            for layer, step in zip(
                layers, _in_turn(part, chains, normals, predictors[name], held, hold), strict=True
            ):
                predictors[name], term, shocks[layer.key] = step
                terms.append(term)
            first = ends[-1]
        if self._power:
            terms.append(
                self._power
                * predictors["sigma"].sum()
                / hold("", np.array(float(len(structure.response.y))))
            )
        return Drawn(predictors, sum(terms), shocks)

    def density(self, values: Values, predictors: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        """Return the log-density (N,) of a Gaussian response, given those predictors."""
        layer = self.structure.layers[-1]
        noise = self.structure.noise(values, hold)
        chain = layer.chain(values, hold, flat=True)
        return CHAIN_FILTER.run(y - predictors["mu"], noise, layer.is_free, *chain)[0]

    def log_joint(self, values: Values, z: Tensor, sites: Sites, hold: Hold) -> Tensor:
        drawn = self.draw(values, z, sites, hold)
        response = self.structure.response
        if self.flat:
            return (
                drawn.log_prior
                + self.density(values, drawn.predictors, hold("", response.y), hold).sum()
            )
        if self._unrounding:
            normals = z[hold("", np.array(self._states)) :]
            return drawn.log_prior + self._unrounding.log_density(drawn.predictors, normals, hold)
        return drawn.log_prior + response.graph(drawn.predictors, hold).sum()

    def latent(self, values: Values, z: Array, sites: Sites) -> dict[str, Array]:
        shocks = self.draw(values, z, sites).shocks
        if self.flat:
            return shocks
        for part in self.structure.dynamic.values():
            for layer, centre in zip(part.layers, part.centres(values), strict=True):
                shocks[layer.key] += centre[:, 0]
        return shocks


def _in_turn(
    part: Layered,
    chains: Sequence[LayerChain],
    z: Tensor,
    predictor: Tensor,
    sites: Sequence[tuple[Tensor, ...]],
    hold: Hold,
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Whiten some layers. Yields the predictor so far, and each one's log prior and shocks."""
    ends = np.cumsum([0, *(layer.count for layer in part.layers)])
    for i, (chain, (weight, shift)) in enumerate(zip(chains, sites, strict=True)):
        normals = z[hold("", ends[i]) : hold("", ends[i + 1])]
        signal, term, shocks, *_ = CHAIN_WHITEN.run(
            normals, shift - weight * predictor, weight, *chain
        )
        predictor = predictor + signal
        yield predictor, term, shocks
