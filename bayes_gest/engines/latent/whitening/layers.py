"""A predictor's layers as a function of standard normals, layer after layer.

Each layer is whitened given the earlier ones. The last one's sites are those of the observations;
in a Gaussian model it is integrated out instead, and so are the others if they are few. An earlier
layer's sites must also stand for what the later layers can absorb, which sites on single rows
cannot quite do. So its normals are first stretched along the directions where the pilot's exact
curvature differs most from theirs, and shifted with the coefficients. Any sites give the exact
posterior.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep, namespace, stack_last
from bayes_gest.engines.latent.gaussians.layered import LEAST_WEIGHT
from bayes_gest.engines.latent.layers.layer import LayerChain
from bayes_gest.engines.latent.layers.predictors import Layered
from bayes_gest.engines.latent.layers.solver import Solver
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.engines.latent.whitening.curvature import EarlierLayers
from bayes_gest.inference.nuts import Sites
from bayes_gest.inference.target import ByProduct, Holder
from bayes_gest.ops.panel import CHAIN_WHITEN
from bayes_gest.structure.whitened import Whitened

_MOST_DIRECTIONS = 48


class WhitenedLayers(Whitened):
    """Its latent array is the layers' shocks. A Gaussian model's starts are flat; others' wide."""

    def __init__(
        self,
        structure: Structure,
        name: str,
        *,
        follows_sigma: bool = False,
        follows_shapes: Sequence[str] = (),
    ) -> None:
        self.structure = structure
        self.part = structure.parts[name]
        predictor = self.part.predictor
        super().__init__(predictor, follows_sigma=follows_sigma, follows_shapes=follows_shapes)
        self.flat = structure.is_gaussian
        self.earlier = self.part.sampled_if_gaussian if self.flat else self.part.layers[:-1]
        self.layers = self.earlier if self.flat else self.part.layers
        self.size = sum(layer.count for layer in self.layers)
        self._earlier_size = sum(layer.count for layer in self.earlier)

    def no_sites(self) -> Sites:
        sites = {} if self.flat else dict(super().no_sites())
        if not self.earlier:
            return sites
        scale = self.part.predictor.scale
        # A flat start needs some weight.
        weight = np.full(self.n, scale.size[0] ** -2 if self.flat else 0.0)
        for layer in self.earlier:
            sites[f"{layer.key} weight"] = weight
            sites[f"{layer.key} shift"] = weight * scale.centre[0]
        count = min(self._earlier_size, _MOST_DIRECTIONS)
        sites[f"{self.name} directions"] = np.zeros((self._earlier_size, count))
        sites[f"{self.name} stretch"] = np.zeros(count)
        if slopes := len(self.part.coefficients):
            sites[f"{self.name} response"] = np.zeros((self._earlier_size, slopes))
            sites[f"{self.name} pilot"] = np.zeros(slopes)
        return sites

    def settled(self, values: Values, sites: Sites) -> Sites:
        """Add the sites of the earlier layers, from those of the last."""
        if not self.earlier:
            return sites
        reached = self.part.offset(values, centred=not self.flat)
        y, noise = self._observations(values, sites, reached)
        chains = self.part.chains(values, flat=self.flat)
        solver = self.part.solver(chains, noise)
        last = Solver(chains[-1:], noise)
        score = solver.precision_times(y[:, None])[:, 0]
        means = solver.means(y[:, None])
        result = dict(sites)
        weights = []
        for index, layer in enumerate(self.earlier):
            reached = reached + chains[index].signals(means[index])[:, 0]
            weight = self._effective_weights(index, chains, last)
            weights.append(weight)
            result[f"{layer.key} weight"] = weight
            result[f"{layer.key} shift"] = score + weight * reached
        return {**result, **self._correction(EarlierLayers(chains[:-1], weights, last), values)}

    def _observations(self, values: Values, sites: Sites, offset: Array) -> tuple[Array, Array]:
        """Return the noisy signals (N,) that the data or the sites amount to, and their noise."""
        y = self.structure.response.y
        if self.flat:
            return y - offset, self.structure.noise(values)
        weight, shift = (sites[name].ravel() for name in self._site_names)
        least = LEAST_WEIGHT / self.part.predictor.scale.size[0] ** 2
        noise = np.where(np.isnan(y), np.nan, 1 / np.maximum(weight, least))
        return (shift - weight * offset) * noise, noise

    def _effective_weights(self, index: int, chains: Sequence[LayerChain], last: Solver) -> Array:
        """Scale each unit's weights until its fluctuations meet the precision that is left."""
        layer = self.earlier[index]
        chain = chains[index]
        rng = np.random.default_rng(0)
        later = self.part.solver(chains[index + 1 :], np.where(last.seen, last.noise, np.nan))
        weight = last.precisions + 1e-3 * last.precisions.mean() * last.seen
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

    def _correction(self, earlier: EarlierLayers, values: Values) -> Sites:
        """Compare the earlier layers' whitening with their exact posterior."""
        part = self.part
        name = self.name
        eigenvalues, directions = earlier.curvatures
        kept = np.argsort(-np.abs(np.log(eigenvalues)))[:_MOST_DIRECTIONS]
        result = {
            f"{name} directions": directions[:, kept],
            f"{name} stretch": eigenvalues[kept] ** -0.5 - 1,
        }
        if part.coefficients:
            matrix = part.matrix(centred=not self.flat)
            result[f"{name} response"] = np.transpose(list(map(earlier.mean, matrix.T)))
            result[f"{name} pilot"] = np.array([values[k] for k in part.coefficients])
        return result

    def _corrected(self, z: Tensor, values: Values, sites: Sites, hold: Hold) -> Tensor:
        """Stretch and shift the normals of the earlier layers."""

        def held(what: str) -> Tensor:
            return hold(f"{self.name} {what}", sites[f"{self.name} {what}"])

        directions = held("directions")
        xp = namespace(z)
        z = z + xp.dot(directions, held("stretch") * xp.dot(z, directions))
        if not self.part.coefficients:
            return z
        coefficients = stack_last([values[name] for name in self.part.coefficients])
        return z + xp.dot(held("response"), coefficients - held("pilot"))

    def _layer_sites(self, values: Values, sites: Sites, hold: Hold) -> list[tuple[Tensor, ...]]:
        """Return each whitened layer's weights and shifts, (N,) each."""
        held = [
            tuple(hold(key, sites[key]) for key in (f"{layer.key} weight", f"{layer.key} shift"))
            for layer in self.earlier
        ]
        if self.flat:
            return held
        weight, shift = self._followed(values, sites, hold)
        if self.moves_key in values:
            shift = shift + weight[:, 0] * values[self.moves_key]
        return [*held, (weight[:, 0, 0], shift[:, 0])]

    def _whiten(
        self, values: Values, z: Tensor, sites: Sites, hold: Hold
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Return the predictor (N, 1), the log prior of z and each layer's shocks."""
        if self.earlier:
            end = hold("", np.array(self._earlier_size))
            corrected = self._corrected(z[:end], values, sites, hold)
            z = corrected if self.flat else namespace(z).concatenate([corrected, z[end:]])
        chains = [layer.chain(values, hold, flat=self.flat) for layer in self.layers]
        offset = self.part.offset(values, hold, centred=not self.flat)
        held = self._layer_sites(values, sites, hold)
        steps = _in_turn(self.part, chains, z, offset, held, hold)
        predictors, log_priors, shocks = zip(*steps, strict=True)
        return predictors[-1][:, None], sum(log_priors), list(shocks)

    def graph(
        self, values: Values, z: Tensor, sites: Sites, hold: Hold = keep
    ) -> tuple[Tensor, Tensor]:
        predictor, log_prior, shocks = self._whiten(values, z, sites, hold)
        if isinstance(hold, Holder):
            for index, layer in enumerate(self.layers):
                centred = partial(self._centred, index)
                hold.by_products[layer.key] = ByProduct(shocks[index], layer.count, centred)
        return predictor, log_prior

    def _centred(self, index: int, values: Values, shocks: Array) -> Array:
        """Add the mean of a wide start to a layer's shocks, in place, for one value or draws."""
        layer = self.layers[index]
        if layer.diffuse and not self.flat:
            shocks[..., layer.flat_places] += self.part.start_shocks(index, values)[..., None, :]
        return shocks

    def draw(self, values: Values, z: Array, sites: Sites) -> tuple[Array, float, Array]:
        predictor, log_prior, shocks = self._whiten(values, z, sites, keep)
        centred = [self._centred(index, values, x) for index, x in enumerate(shocks)]
        return predictor, float(log_prior), np.concatenate(centred)

    def stored(self, latent: Array) -> dict[str, Array]:
        ends = np.cumsum([layer.count for layer in self.layers])
        keys = [layer.key for layer in self.layers]
        return dict(zip(keys, np.split(latent, ends[:-1]), strict=True))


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
