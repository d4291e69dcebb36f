"""Draws of a panel's shocks, and the paths that they give."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import batched, pairwise
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.draws import count_draws, each_draw, run_starts, stack_draws, take
from bayes_gest.engines.latent.bridge import states_of
from bayes_gest.engines.latent.end_to_end import NUMBERS_AT_ONCE, draw_each
from bayes_gest.engines.latent.gaussians.layered import LayeredGaussian
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.layers.continuation import Continuation
from bayes_gest.engines.latent.layers.layer import Layer, LayerChain
from bayes_gest.engines.latent.layers.solver import Shocks, signal_of
from bayes_gest.engines.latent.split_hmc import sample_shocks
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.errors import DataError
from bayes_gest.structure import Paths
from bayes_gest.structure.forecasting.common_numbers import CommonNumbers

_MOST_STATES = 2**21
"""How many future states to hold at once, unless the paths of one draw have more."""


class Batch(NamedTuple):
    """Some draws of each predictor's shocks, at one value of the parameters."""

    values: Values
    size: int
    chains: Mapping[str, list[LayerChain]]
    shocks: Mapping[str, Shocks]


def _runs(draws: Draws) -> list[tuple[Values, slice]]:
    """List the values of each run of equal draws, and where it lies."""
    edges = [*np.flatnonzero(run_starts(draws)).tolist(), count_draws(draws)]
    return [(take(draws, start), slice(start, stop)) for start, stop in pairwise(edges)]


def _values(draws: Draws) -> Iterator[tuple[Values, int]]:
    """Yield the values of each run of equal draws, and its length."""
    return ((values, run.stop - run.start) for values, run in _runs(draws))


def _completed(
    structure: Structure, draws: Draws, pieces: Iterable[Paths], first: int = 0
) -> Paths:
    """Join the layers' paths, which come a few draws at a time, and add all that is no state."""
    by_name = defaultdict[str, list[Array]](list)
    for piece in pieces:
        for name, path in piece.items():
            by_name[name].append(path)
    linked = {name: np.concatenate(paths) for name, paths in by_name.items()}
    for name, part in structure.dynamic.items():
        linked[name] += part.offsets(draws, slice(first, None))
    return structure.with_parameter_paths(draws, linked, first)


def refuse_new_starts(structure: Structure, earlier: Structure) -> None:
    """Refuse a unit that the ``earlier`` rows lack, if its start is diffuse."""
    for layer, old in zip(structure.layers, earlier.layers, strict=True):
        if layer.diffuse and len(layer.firsts) > len(old.firsts):
            term = next(component.text for component in layer.components if component.diffuse)
            raise DataError(
                f"{layer.name_of(len(old.firsts))} is new, but each path of `{term}` has a "
                "start of its own, with no population to draw one from. Add a shared term like "
                "it, or give it start='random'."
            )


class LayerDrawer:
    """Draws the shocks of the layers that a sampler did not, and turns all shocks into paths."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self._last_sampled: tuple[Values, Draws] | None = None

    def _chains(self, values: Values) -> dict[str, list[LayerChain]]:
        return {
            name: part.chains(values, flat=True) for name, part in self.structure.dynamic.items()
        }

    def extended(self, draws: Draws, earlier: Structure, rng: Rng) -> dict[str, Array]:
        """Lengthen the shocks that some draws hold for the earlier rows."""
        pairs = zip(self.structure.layers, earlier.layers, strict=True)
        return {
            layer.key: layer.extended(old, draws[layer.key].T, rng).T.astype(draws[layer.key].dtype)
            for layer, old in pairs
            if layer.key in draws
        }

    def has_shocks(self, draws: Draws) -> bool:
        """Tell whether some draws hold every layer's shocks. Those of an estimate do not."""
        return all(layer.key in draws for layer in self.structure.layers)

    def with_shocks(self, draws: Draws, rng: Rng) -> Draws:
        """Add shocks to draws of the parameters alone, unless the model is Gaussian."""
        if self.structure.is_gaussian or self.has_shocks(draws):
            return draws
        by_draw = []
        for values, count in _values(draws):
            sampled = self._sampled(values)
            chosen = rng.random(count) * count_draws(sampled)
            by_draw.append(take(sampled, chosen.astype(np.int64)))
        return {**draws, **{key: np.concatenate([x[key] for x in by_draw]) for key in by_draw[0]}}

    def with_laplace_shocks(self, draws: Draws, rng: Rng) -> Draws:
        """Do the same from each draw's Laplace approximation, which takes no chain."""
        structure = self.structure
        if structure.is_gaussian or self.has_shocks(draws):
            return draws

        def draw(values: Values) -> Values:
            conditional = Conditional(structure.as_panel(), values)
            gaussian = conditional.matched()
            assert isinstance(gaussian, LayeredGaussian)
            means = gaussian.prior.by_layer(gaussian.shocks)
            shocks: dict[str, Array] = {}
            for name, solver in gaussian.solvers.items():
                deviations = solver.deviations(rng.standard_normal((solver.width, 1)))
                layers = zip(structure.parts[name].layers, means[name], deviations, strict=True)
                shocks |= {layer.key: (mean + deviation)[:, 0] for layer, mean, deviation in layers}
            return shocks

        return {**draws, **stack_draws(draw, draws)}

    def _sampled(self, values: Values) -> Draws:
        """Sample the shocks once for an estimate, however many chunks of paths it then draws."""
        if self._last_sampled is not None:
            last_values, shocks = self._last_sampled
            if all(np.array_equal(x, last_values.get(k, ())) for k, x in values.items()):
                return shocks
        shocks = sample_shocks(self.structure, values)
        self._last_sampled = values, shocks
        return shocks

    def posterior(self, draws: Draws, rng: Rng) -> Iterator[Batch]:
        """Complete some draws with the shocks that they lack."""
        structure = self.structure
        held = self._held(self.with_shocks(draws, rng))
        if not structure.is_gaussian:
            yield from held
            return
        mu = structure.parts["mu"]
        last = mu.layers[-1]
        numbers = max(structure.n, len(last.unit)) * last.size
        keys = [layer.key for layer in mu.layers]
        parameters = {name: x for name, x in draws.items() if name not in keys}
        parameters = take(parameters, run_starts(parameters))
        shape = count_draws(parameters), structure.n
        adjusted = iter(
            np.broadcast_to(structure.response.y - mu.offsets(parameters, slice(None)), shape)
        )
        for group in batched(held, max(NUMBERS_AT_ONCE // numbers, 1)):
            known = len(group[0].shocks["mu"])
            chains = [batch.chains["mu"][known:] for batch in group]
            noises = [structure.noise(batch.values) for batch in group]
            responses = [
                next(adjusted)[:, None] - signal_of(batch.chains["mu"][:known], batch.shocks["mu"])
                for batch in group
            ]
            if len(group) > 1 and len(chains[0]) == 1 and all(x.size == 1 for x in group):
                drawn = [[x] for x in draw_each([x[0] for x in chains], responses, noises, rng)]
            else:
                problems = zip(group, chains, noises, responses, strict=True)
                drawn = [
                    mu.solver(x, noise).draw(y, batch.size, rng) for batch, x, noise, y in problems
                ]
            for batch, shocks in zip(group, drawn, strict=True):
                yield batch._replace(shocks={"mu": batch.shocks["mu"] + shocks})

    def _held(self, draws: Draws) -> Iterator[Batch]:
        """Yield the chains, and the shocks that some draws hold."""
        structure = self.structure
        keys = [layer.key for layer in structure.layers if layer.key in draws]
        for values, run in _runs({k: x for k, x in draws.items() if k not in keys}):
            chains = self._chains(values)
            held = {key: draws[key][run].T for key in keys}
            shocks = {
                name: [
                    np.array(held[x.key], float, order="C") for x in part.layers if x.key in held
                ]
                for name, part in structure.dynamic.items()
            }
            yield Batch(values, run.stop - run.start, chains, shocks)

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

    def paths(self, draws: Draws, rng: Rng) -> Paths:
        """Draw each term's path and each distribution parameter's, given all the data."""
        return self.paths_of(draws, self.posterior(draws, rng))

    def paths_after(
        self, later: Structure, draws: Draws, fill: Callable[[Draws, Rng], Draws], rng: Rng
    ) -> Paths:
        """Draw them at the rows that ``later`` adds. ``fill`` adds new series' parameters."""
        structure = self.structure
        refuse_new_starts(later, structure)
        keys = [layer.key for layer in structure.layers]
        filled = fill({name: x for name, x in draws.items() if name not in keys}, rng)
        if not keys:
            return later.with_parameter_paths(filled, {}, structure.n)
        pairs = zip(structure.layers, later.layers, strict=True)
        continuations = {old: Continuation(old, layer) for old, layer in pairs}
        last = self._states_at({x: continuations[x].sources for x in continuations}, draws, rng)
        shocks = {x: continuations[x].shocks(last[x], rng) for x in continuations}
        runs = _runs(filled)
        longest = max(run.stop - run.start for _, run in runs)
        size = _MOST_STATES // (longest * sum(x.size for x in continuations.values()))
        pieces = (
            later.parts[name].paths_after(
                structure.n,
                [continuations[layer] for layer in part.layers],
                [shocks[layer] for layer in part.layers],
                group,
            )
            for name, part in structure.dynamic.items()
            for group in batched(runs, max(size, 1))
        )
        return _completed(later, filled, pieces, structure.n)

    def _states_at(
        self, steps: Mapping[Layer, Array], draws: Draws, rng: Rng
    ) -> dict[Layer, Array]:
        """Draw each layer's states (steps, m, S) at some steps, given all the data."""
        structure = self.structure
        draws = self.with_shocks(draws, rng)
        is_new = run_starts(draws)
        columns: Array | slice = slice(None)
        if not structure.is_gaussian:  # The repeats of a draw have the same states.
            draws = take(draws, is_new)
            columns = is_new.cumsum() - 1
        elif is_new[1:].any():
            # No solve then has an axis of all the paths, and no other axis may be stratified.
            rng = CommonNumbers(rng)
        found = defaultdict[Layer, list[Array]](list)
        for batch in self.posterior(draws, rng):
            for name, part in structure.dynamic.items():
                given = zip(part.layers, batch.chains[name], batch.shocks[name], strict=True)
                for layer, chain, shocks in given:
                    found[layer].append(states_of(chain, shocks)[steps[layer]])
        return {layer: np.concatenate(x, axis=-1)[..., columns] for layer, x in found.items()}

    def paths_of(self, draws: Draws, batches: Iterable[Batch]) -> Paths:
        """Return the paths of all the rows, where ``batches`` has the draws' shocks."""
        dynamic = self.structure.dynamic
        if not dynamic:
            return self.structure.with_parameter_paths(draws, {})
        pieces = (
            part.paths(batch.chains[name], batch.shocks[name])
            for batch in batches
            for name, part in dynamic.items()
        )
        return _completed(self.structure, draws, pieces)

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        """Draw the diffuse states' starting values, which stand one step before their first."""
        layers = [
            (k, i, x)
            for k, part in self.structure.dynamic.items()
            for i, x in enumerate(part.layers)
            if x.diffuse
        ]
        found: dict[str, list[Array]] = {layer.start_key: [] for _, _, layer in layers}
        for batch in self.posterior(draws, rng):
            for name, index, layer in layers:
                first = layer.wide @ batch.shocks[name][index][layer.flat_places]
                lead = layer.lead(batch.values)
                first = first - lead @ rng.standard_normal((len(first), lead.shape[-1], batch.size))
                found[layer.start_key].append(np.moveaxis(first[:, layer.diffuse], -1, 0))
        starts = {key: np.concatenate(parts) for key, parts in found.items()}
        if (series := self.structure.series) is None:
            return starts
        return {series.parts[name].start_key: starts[x.start_key][:, 0] for name, _, x in layers}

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

    def log_ratios(self, draws: Draws, earlier: Structure) -> Array:
        """Score a Gaussian model's rows after the ``earlier`` ones, given each draw's shocks."""
        structure = self.structure
        mu = structure.parts["mu"]

        def log_ratio(values: Values) -> float:
            chains = mu.chains(values, flat=True)
            shocks = [values[layer.key][:, None] for layer in mu.layers if layer.key in values]
            y = structure.response.y - mu.offset(values)
            if shocks:
                y = y - signal_of(chains[: len(shocks)], shocks)[:, 0]
            noise = structure.noise(values)
            earlier_noise = np.where(np.arange(structure.n) < earlier.n, noise, np.nan)
            whole = mu.solver(chains[len(shocks) :], noise)
            before = mu.solver(chains[len(shocks) :], earlier_noise)
            return whole.log_likelihood(y) - before.log_likelihood(y)

        return each_draw(log_ratio, draws)

    def new_responses(self, values: Values, rng: Rng) -> Array:
        """Draw a Gaussian model's filtered layers given the data less ``mu``, and responses."""
        structure = self.structure
        mu = structure.parts["mu"]
        chains = mu.chains(values, flat=True)[len(mu.sampled_if_gaussian) :]
        noise = structure.noise(values)
        y = structure.response.y - values["mu"]
        shocks = mu.solver(chains, noise).draw(y[:, None], 1, rng)
        errors = np.sqrt(noise) * rng.standard_normal(len(noise))
        return np.asarray(signal_of(chains, shocks) + (values["mu"] + errors)[:, None])
