"""A latent model as the filters take it: a `LatentGaussianModel`."""

from functools import cached_property

import numpy as np

from bayes_gest.arrays import Array, Draws, Values
from bayes_gest.draws import count_draws, take
from bayes_gest.engines.latent.importance import ImportanceSampler
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.layers.layer import Layer
from bayes_gest.engines.latent.series import widening
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.errors import NumericalError
from bayes_gest.filtering.model import BlockMatrices, LatentSystem, StateBlock
from bayes_gest.structure import States

NEARLY_FLAT = 1e3
"""For a Gaussian response, a start this many times as wide as a sampler's stands for a flat one."""


class LatentSteps:
    """Each layer is a block. One series has its matrices from its terms, for all draws at once."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.response = structure.response
        self.is_gaussian = structure.is_gaussian
        self.times = structure.table.steps

    @cached_property
    def blocks(self) -> list[StateBlock]:
        """The layout of the layers."""
        structure = self.structure
        return [
            StateBlock(
                predictor=name,
                scale=float(scale),
                size=layer.size,
                moves=layer.moves,
                is_diffuse=bool(layer.diffuse),
                row_unit=layer.levels.codes,
                row_step=layer.step,
                unit=layer.unit,
                time=layer.time,
                kind=layer.kind,
            )
            for (name, part), scale in zip(structure.dynamic.items(), structure.sizes, strict=True)
            for layer in part.layers
        ]

    def state_space(self, draws: Draws, wider: float | None = None) -> LatentSystem:
        """Return the matrices, as `LatentGaussianModel.state_space` does."""
        structure = self.structure
        series = structure.series
        if wider is not None:
            parts = [*structure.layers, *(series.dynamic.values() if series else ())]
            start_keys = {part.start_key for part in parts}
            draws = {name: x for name, x in draws.items() if name not in start_keys}
        by_draw = [] if series else [take(draws, index) for index in range(count_draws(draws))]
        matrices = []
        for name, part in structure.dynamic.items():
            width = wider or (NEARLY_FLAT if self.is_gaussian else widening(self.response, name))
            if series is not None:
                matrices.append(_series_matrices(part.states, draws, width, structure.n))
                continue
            centres = zip(*map(part.centres, by_draw), strict=True)
            for layer, layer_centres in zip(part.layers, centres, strict=True):
                matrices.append(_layer_matrices(layer, by_draw, list(layer_centres), width))
        noise = np.array(list(map(structure.noise, by_draw))) if self.is_gaussian else None
        return LatentSystem(self._offsets(draws), matrices, noise)

    @np.errstate(divide="ignore")  # A Gaussian response may have a sigma of 0.
    def _offsets(self, draws: Draws) -> dict[str, Array]:
        structure = self.structure
        offsets = {}
        for name, link in self.response.family.links.items():
            if name in structure.parts:
                offset = structure.parts[name].offsets(draws, slice(None))
            elif draws[name].ndim == 1:
                offset = link.forward(draws[name])[:, None]
            else:
                offset = link.forward(draws[name])[:, structure.groups.codes]
            offsets[name] = np.broadcast_to(offset, (count_draws(draws), structure.n))
        return offsets

    def sites(self, values: Values) -> tuple[Array, Array] | None:
        """Return the weights and shifts (N, k) that imitate the data, or None."""
        conditional = Conditional(self.structure, values, "wide")
        try:
            # A panel's solves are dear, and its series need not all favour the same side.
            is_series = self.structure.series is not None
            gaussian = conditional.matched_from_both_sides() if is_series else conditional.matched()
        except NumericalError:
            return None
        weight = gaussian.sites.own_weights.copy()
        if is_series and self.structure.names[-1] == "mu":
            # What the mean can absorb of an observation says nothing about the other parameters.
            leverage = weight[:, -1] * gaussian.variances[:, -1]
            weight[:, :-1] *= (1 - leverage[:, None]) ** 2
        return weight, gaussian.pull + weight * gaussian.predictors

    def importance(self, values: Values) -> tuple[float, float]:
        """Estimate the log-likelihood from a sampler's start, with a standard error; or NaN."""
        return ImportanceSampler(self.structure, "wide").estimate(values)


def _series_matrices(part: States, draws: Draws, wider: float, n_rows: int) -> BlockMatrices:
    """Return the matrices of one series, with a kind for its first step and one for the rest."""
    count = count_draws(draws)
    m = part.size
    transition, loading, _ = part.dynamics(draws)
    transition = transition.reshape(-1, m, m)
    mean, root = part.proper_start_moments(draws, wider)
    covs = [np.broadcast_to(factor @ factor.mT, (count, m, m)) for factor in (root, loading)]

    def inputs(steps: Array) -> Array:
        pushes = [part.pushes(draws, step) for step in steps.tolist()]
        return np.stack(np.broadcast_arrays(*pushes), axis=1)

    is_open = len(part.diffuse) == 1 and part.start_key not in draws
    return BlockMatrices(
        np.broadcast_to(part.design[:, 0], (1, n_rows, m)),
        np.stack([np.zeros(transition.shape), transition], axis=1),
        np.stack(covs, axis=1),
        np.broadcast_to(mean, (count, m))[:, None],
        inputs if part.has_drift else None,
        wider if is_open else 1.0,
    )


def _layer_matrices(
    layer: Layer, by_draw: list[dict[str, Array]], centres: list[Array], wider: float
) -> BlockMatrices:
    """Return a layer's matrices. ``centres`` are each draw's shocks at the wide start's mean."""
    chains = [layer.chain(values, flat=False) for values in by_draw]
    n_diffuse = len(layer.diffuse)
    n_starts = layer.kind[layer.is_first].max() + 1
    loading = np.array([chain.loading for chain in chains])
    start = np.array([centre[layer.flat_places, 0] for centre in centres]) @ layer.wide.T
    is_given = layer.start_key in by_draw[0]
    loading[:, :n_starts, :, :n_diffuse] *= 0.0 if is_given else wider
    cov = loading @ loading.mT
    if is_given:
        start[..., layer.diffuse] = [values[layer.start_key] for values in by_draw]
        lead = np.array([layer.lead(values) for values in by_draw])
        cov[:, :n_starts] += lead @ lead.mT
    design = np.array([x.design for x in (chains if layer.has_free_design else chains[:1])])
    transition = np.array([chain.transition for chain in chains])
    is_open = n_diffuse == 1 and not is_given
    return BlockMatrices(design, transition, cov, start, None, wider if is_open else 1.0)
