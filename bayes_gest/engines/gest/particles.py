"""A GEST's one-step densities by particles of its predictors, with no Gaussian approximation."""

from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.draws import as_draw
from bayes_gest.engines.gest.laplace import Conditional
from bayes_gest.engines.gest.predictive import PredictiveFilter, Resolution
from bayes_gest.engines.gest.structure import Structure
from bayes_gest.errors import NumericalError
from bayes_gest.statespace.correction import Particles
from bayes_gest.statespace.lookahead import Move, Stage, lookahead_filter


def particles_of(structure: Structure) -> Particles:
    """Return the particle filter, which starts as `PredictiveFilter` does."""
    each = 1e-7 * (1 + len(structure.names)) + 1e-8 * structure.size + 2e-10 * structure.size**2
    return Particles(partial(_run, structure), each * len(structure.response.rows))


def _stages(plain: PredictiveFilter) -> list[Stage]:
    transition, state_cov, start, start_cov = (x[0] for x in plain.equation)
    stages, moves = [], [Move(slice(None), transition, start_cov, start)]
    for t, value in enumerate(plain.response.y):
        if t:
            moves.append(Move(slice(None), transition, state_cov, plain.pushes(t)[0]))
        if not np.isnan(value):
            stages.append(Stage(t, moves, plain.design(t)))
            moves = []
    return stages


def _run(structure: Structure, values: Values, particles: int, seed: int) -> Array:
    plain = PredictiveFilter(structure, as_draw(values), Resolution())
    static = {name: offset[:, 0] for name, offset in plain.offsets().items()}
    offsets = np.column_stack([static.pop(name) for name in structure.names])
    try:
        found = Conditional(structure, values, proper=True).best_approximation()
        weight = np.einsum("tii->ti", found.weight)
        sites = weight, found.shift - weight * offsets
    except NumericalError:
        sites = np.zeros(offsets.shape), np.zeros(offsets.shape)

    def log_density(t: int, signals: Array) -> Array:
        moving = dict(zip(structure.names, signals + offsets[t, :, None], strict=True))
        return structure.response.log_density_at(t, moving | {k: x[t] for k, x in static.items()})

    rng = np.random.default_rng(seed)
    return lookahead_filter(_stages(plain), sites, log_density, particles, rng)
