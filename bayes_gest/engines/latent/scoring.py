"""What a latent model reads from its filter, beyond densities."""

from dataclasses import replace

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.engines.latent.one_chain import OneChainFilter
from bayes_gest.engines.latent.steps import LatentSteps
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.families import get
from bayes_gest.filtering.mixture import MixtureFilter
from bayes_gest.filtering.resolution import Resolution
from bayes_gest.parameters import Parameters
from bayes_gest.structure import Paths
from bayes_gest.structure.response import Response


def filtered_paths(
    structure: Structure, resolution: Resolution, draws: Draws, rng: Rng, wider: float | None = None
) -> Paths:
    """Draw each moving term's path and each predictor with states, given the rows so far."""
    filter_ = MixtureFilter(LatentSteps(structure), resolution, wider)
    states, predictors = filter_.filtered(draws, rng)
    if structure.series is not None:
        return structure.series.paths(draws, dict(zip(structure.names, states, strict=True)))
    paths = {name: predictors[name] for name in structure.names}
    by_layer = (np.moveaxis(drawn, 0, -1) for drawn in states)
    for part in structure.dynamic.values():
        paths |= part.shown([next(by_layer) for _ in part.layers], moving=True)
    return paths


def diffuse_rows(structure: Structure, parameters: Parameters) -> Array:
    """Mark a panel's rows whose predictors, given the earlier times, still widen with the start."""
    marks = np.zeros(structure.n, bool)
    if not structure.has_diffuse_start:
        return marks
    draw = parameters.draws_at(parameters.start()[None])
    normal = Response(get("normal"), structure.response.y * 0.0)
    for part in structure.dynamic.values():
        gaussian = replace(structure, response=normal, parts={"mu": part}, is_gaussian=True)
        values = {**draw, "sigma": part.predictor.scale.size}
        filters = (
            OneChainFilter.of(gaussian, wider)
            or MixtureFilter(LatentSteps(gaussian), Resolution(correlated=False), wider)
            for wider in (1e2, 1e3)
        )
        narrow, wide = (x.one_step(values, structure.n).variance[0, :, 0] for x in filters)
        marks |= wide > 10 * narrow
    return marks
