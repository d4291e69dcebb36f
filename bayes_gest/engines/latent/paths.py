"""Draws of a panel's shocks, and the paths that they give."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.draws import count_draws, distinct, take
from bayes_gest.engines.latent.layers.layer import Layer, LayerChain
from bayes_gest.engines.latent.layers.solver import Shocks, Solver, signal_of
from bayes_gest.engines.latent.split_hmc import sample_shocks
from bayes_gest.engines.latent.structure import PanelStructure
from bayes_gest.engines.panel.laplace import PanelConditional
from bayes_gest.engines.panel.predictive import start_key
from bayes_gest.kernels.kalman.gaussian import square_root
from bayes_gest.structure import Paths


class Batch(NamedTuple):
    """Some draws of each predictor's shocks, at one value of the parameters."""

    values: Values
    size: int
    chains: Mapping[str, list[LayerChain]]
    shocks: Mapping[str, Shocks]


def _values(draws: Draws) -> Iterator[tuple[Values, int]]:
    """Yield each draw, or if they are all the same, the first with their number."""
    unique = distinct(draws)
    for index in range(count_draws(unique)):
        yield take(unique, index), count_draws(draws) // count_draws(unique)


def _from_given_start(layer: Layer, values: Values) -> LayerChain:
    """Return a layer's chain whose diffuse states are known one step before their first."""
    chain = layer.chain(values, flat=False)
    if not layer.diffuse:
        return chain
    lead = layer.lead(values)[:, layer.diffuse]
    loading = np.array(chain.loading)
    loading[: len(lead), layer.diffuse, : len(layer.diffuse)] = square_root(lead @ lead.mT)
    return chain._replace(loading=loading)


class Drawer:
    """Draws the shocks of the layers that a sampler did not, and turns all shocks into paths."""

    def __init__(self, structure: PanelStructure) -> None:
        self.structure = structure
        self._last_sampled: tuple[Values, Draws] | None = None

    def _chains(self, values: Values) -> dict[str, list[LayerChain]]:
        return {
            name: part.chains(values, flat=True) for name, part in self.structure.dynamic.items()
        }

    def extended(self, draws: Draws, earlier: PanelStructure, rng: Rng) -> dict[str, Array]:
        """Lengthen the shocks that some draws hold for the earlier rows."""
        pairs = zip(self.structure.layers, earlier.layers, strict=True)
        return {
            layer.key: layer.extended(old, draws[layer.key].T, rng).T.astype(draws[layer.key].dtype)
            for layer, old in pairs
            if layer.key in draws
        }

    def with_shocks(self, draws: Draws, rng: Rng) -> Draws:
        """Add shocks to draws of the parameters alone, unless the model is Gaussian."""
        if self.structure.is_gaussian or all(x.key in draws for x in self.structure.layers):
            return draws
        by_draw = []
        for values, count in _values(draws):
            sampled = self._sampled(values)
            chosen = rng.random(count) * count_draws(sampled)
            by_draw.append(take(sampled, chosen.astype(np.int64)))
        return {**draws, **{key: np.concatenate([x[key] for x in by_draw]) for key in by_draw[0]}}

    def _sampled(self, values: Values) -> Draws:
        """Sample the shocks once for an estimate, however many chunks of paths it then draws."""
        if self._last_sampled is not None:
            last_values, shocks = self._last_sampled
            if all(np.array_equal(x, last_values.get(k, ())) for k, x in values.items()):
                return shocks
        shocks = sample_shocks(self.structure, values)
        self._last_sampled = values, shocks
        return shocks

    def posterior(
        self, draws: Draws, rng: Rng, earlier: PanelStructure | None = None
    ) -> Iterator[Batch]:
        """Complete some draws, whose shocks may be those of ``earlier`` rows."""
        structure = self.structure
        if earlier:
            draws = {**draws, **self.extended(draws, earlier, rng)}
        else:
            draws = self.with_shocks(draws, rng)
        keys = [layer.key for layer in structure.layers if layer.key in draws]
        first = 0
        for values, count in _values({k: x for k, x in draws.items() if k not in keys}):
            chains = self._chains(values)
            held = {key: draws[key][first : first + count].T for key in keys}
            first += count
            shocks = {
                name: [
                    np.array(held[x.key], float, order="C") for x in part.layers if x.key in held
                ]
                for name, part in structure.dynamic.items()
            }
            if structure.is_gaussian:
                known = len(shocks["mu"])
                y = structure.response.y - structure.parts["mu"].offset(values)
                y = y[:, None] - signal_of(chains["mu"][:known], shocks["mu"])
                solver = Solver(chains["mu"][known:], structure.noise(values))
                shocks["mu"] += solver.draw(y, count, rng)
            yield Batch(values, count, chains, shocks)

    def prior(self, draws: Draws, rng: Rng) -> Iterator[Batch]:
        """Draw the shocks afresh."""
        for values, count in _values(draws):
            chains = self._chains(values)
            shocks = {
                name: [
                    centre + rng.standard_normal((len(centre), count)) * ~chain.is_flat[:, None]
                    for chain, centre in zip(
                        chains[name], part.simulated_centres(values), strict=True
                    )
                ]
                for name, part in self.structure.dynamic.items()
            }
            yield Batch(values, count, chains, shocks)

    def paths(self, batches: Iterable[Batch], first: int = 0) -> Paths:
        """Return each term's path and each distribution parameter's, from row ``first`` on."""
        by_batch = [self._paths(batch, first) for batch in batches]
        return {name: np.concatenate([paths[name] for paths in by_batch]) for name in by_batch[0]}

    def _paths(self, batch: Batch, first: int) -> Paths:
        structure = self.structure
        paths = dict[str, Array]()
        n = len(self.structure.response.y)
        for name, link in structure.response.family.links.items():
            if part := structure.parts.get(name):
                if part.layers:
                    paths |= part.paths(batch.chains[name], batch.shocks[name], first)
                else:
                    paths[name] = np.zeros(())
                predictor = paths[name] + part.offset(batch.values)[first:]
                # A row that lacks a lag is never shown, but must lie in the family's range.
                stand_in = part.predictor.scale.centre[0]
                natural = link.inverse(np.where(part.predictor.usable[first:], predictor, stand_in))
            else:
                natural = np.broadcast_to(structure.natural(name, batch.values), n)[first:]
            paths[name] = np.broadcast_to(natural, (batch.size, n - first))
        return paths

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        """Return the paths at the mode of the states, and their standard errors."""
        structure = self.structure
        errors = dict[str, Array]()
        conditional = PanelConditional(structure, values, flat=True)
        found = conditional.best()
        shocks = {name: gaussian.shocks for name, gaussian in found.items()}
        batch = Batch(values, 1, conditional.chains, shocks)
        paths = {name: path[0] for name, path in self._paths(batch, 0).items()}
        for name, gaussian in found.items():
            for root in gaussian.solver.roots():
                deviations = structure.parts[name].paths(
                    gaussian.solver.chains, root, 0, level=False
                )
                for path, deviation in deviations.items():
                    norm = np.linalg.norm(deviation, axis=0)
                    errors[path] = np.hypot(errors.get(path, 0.0), norm)
            link = structure.response.family.links[name]
            step = 1e-3 * errors[name]
            above, below = (link.inverse(link.forward(paths[name]) + h) for h in (step, -step))
            errors[name] = np.abs(above - below) / 2e-3
        return paths, errors

    def smoother_trace(self, values: Values) -> float:
        """Return the trace of the matrix that smooths the working responses."""
        total = 0.0
        for solver, *_ in PanelConditional(self.structure, values, flat=True).best().values():
            variance = sum(
                (signal_of(solver.chains, root) ** 2).sum(axis=1) for root in solver.roots()
            )
            total += np.divide(
                variance, solver.noise, solver.seen * 1.0, where=solver.noise > 0
            ).sum()
        return float(total)

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        """Draw the diffuse states' starting values, which stand one step before their first."""
        layers = [
            (k, i, x)
            for k, part in self.structure.dynamic.items()
            for i, x in enumerate(part.layers)
            if x.diffuse
        ]
        found: dict[str, list[Array]] = {start_key(layer): [] for _, _, layer in layers}
        if not layers:
            return {}
        for batch in self.posterior(draws, rng):
            for name, index, layer in layers:
                first = layer.wide @ batch.shocks[name][index][layer.flat_places]
                lead = layer.lead(batch.values)
                first = first - lead @ rng.standard_normal((len(first), lead.shape[-1], batch.size))
                found[start_key(layer)].append(np.moveaxis(first[:, layer.diffuse], -1, 0))
        return {key: np.concatenate(parts) for key, parts in found.items()}

    def start_volume(self, values: Values) -> float:
        """Return the log of the likelihood's integral over the starting values, over its peak.

        That is the ratio of two Gaussian integrals with the same noise: from a flat start, and from
        a given one.
        """
        total = 0.0
        for name, found in PanelConditional(self.structure, values, flat=True).best().items():
            part = self.structure.dynamic[name]
            flat = found.solver
            chains = [_from_given_start(layer, values) for layer in part.layers]
            given = Solver(chains, np.where(flat.seen, flat.noise, np.nan))
            total += flat.normaliser + part.volume - given.normaliser
        return total

    def standardised_starts(self, draws: Draws) -> dict[str, Array]:
        """Return each predictor's wide starts as standard normals, where a sampler drew them."""
        if self.structure.is_gaussian:
            return {}
        result = {}
        for name, part in self.structure.dynamic.items():
            if any(layer.diffuse for layer in part.layers):
                thinned = [take(draws, s) for s in range(0, count_draws(draws), 10)]
                rows = [
                    [
                        (values[layer.key] - centre[:, 0])[layer.flat_places].ravel()
                        for layer, centre in zip(part.layers, part.centres(values), strict=True)
                    ]
                    for values in thinned
                ]
                result[name] = np.array(list(map(np.concatenate, rows)))
        return result

    def new_responses(self, values: Values, rng: Rng) -> Array:
        """Draw a Gaussian model's last layer given the data less ``mu``, then responses (N, 1)."""
        structure = self.structure
        chain = structure.layers[-1].chain(values, flat=True)
        noise = structure.noise(values)
        y = structure.response.y - values["mu"]
        (shocks,) = Solver([chain], noise).draw(y[:, None], 1, rng)
        errors = np.sqrt(noise) * rng.standard_normal(len(noise))
        return np.asarray(chain.signals(shocks) + (values["mu"] + errors)[:, None])
