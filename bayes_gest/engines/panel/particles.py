"""A panel's one-step densities by particles of its predictors, with no Gaussian approximation.

Independent units are filtered one after another, in the same few states. Otherwise the state
holds every unit of every layer.
"""

from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.draws import as_draw
from bayes_gest.engines.gest.particles import Observer
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.engines.panel.predictive import PanelFilter
from bayes_gest.errors import NumericalError
from bayes_gest.filtering.correction import Particles
from bayes_gest.filtering.lookahead import Move, Stage, lookahead_filter

# The filter keeps a matrix of the states for each row, and takes the rows one at a time.
_MOST_NUMBERS = 3e7
_MOST_ROWS = 20_000


def _widths(structure: Structure) -> list[int]:
    """Count each layer's states."""
    if structure.units is not None:
        return [layer.size for layer in structure.layers]
    return [layer.size * len(layer.firsts) for layer in structure.layers]


def particles_of(structure: Structure, wider: float | None = None) -> Particles | None:
    """Return the particle filter, or None if the panel is too large for it.

    A row's density is given all the earlier rows. ``wider`` is as for `PanelFilter`: at 1, the
    states have the sampler's start.
    """
    rows = len(structure.response.rows)
    size = sum(_widths(structure))
    if rows > _MOST_ROWS or rows * size**2 > _MOST_NUMBERS:
        return None
    row_seconds = 1.5e-7 * (1 + len(structure.dynamic)) + 1e-8 * size + 1e-10 * size**2
    return Particles(partial(_run, structure, wider=wider), row_seconds * rows)


def _order(structure: Structure) -> Array:
    """Return the observed rows in order, one unit after another if units are independent."""
    rows = structure.response.rows
    if structure.units is None:
        return rows
    return np.asarray(rows[np.argsort(structure.units[rows], kind="stable")])


def _stages(structure: Structure, gaussian_filter: PanelFilter) -> list[Stage]:
    starts = np.cumsum([0, *_widths(structure)])
    layers = [
        (j, x) for j, by_layer in enumerate(gaussian_filter.equations.values()) for x in by_layer
    ]
    # The next step of each unit's chain, which is taken only when a row needs it.
    pending = [np.flatnonzero(x.layer.is_first) for _, x in layers]

    def stage(row: int) -> Stage:
        moves = []
        design = np.zeros((len(gaussian_filter.equations), starts[-1]))
        for (signal, equations), start, waiting in zip(layers, starts, pending, strict=False):
            layer = equations.layer
            unit = layer.levels.codes[row]
            first = start + (unit * layer.size if structure.units is None else 0)
            states = slice(first, first + layer.size)
            design[signal, states] = equations.design[0, row]
            for step in range(waiting[unit], layer.step[row] + 1):
                kind = layer.kind[step]
                drift = equations.start[0, unit] * layer.is_first[step]
                moves.append(
                    Move(states, equations.transition[0, kind], equations.cov[0, kind], drift)
                )
            waiting[unit] = layer.step[row] + 1
        return Stage(int(row), moves, design)

    return [stage(row) for row in _order(structure)]


def _run(
    structure: Structure, values: Values, particles: int, seed: int, *, wider: float | None
) -> Array:
    gaussian_filter = PanelFilter(structure, as_draw(values), exact=False, wider=wider)
    all_offsets = {name: offset[0] for name, offset in gaussian_filter.offsets.items()}
    offsets = np.column_stack([all_offsets[name] for name in structure.dynamic])
    try:
        sites = Conditional(structure, values, "wide").matched().sites
        weight = sites.own_weights.copy()
        shift = sites.slope_at(offsets)
    except NumericalError:
        weight = np.zeros(offsets.shape)
        shift = np.zeros(offsets.shape)

    stages = _stages(structure, gaussian_filter)
    rng = np.random.default_rng(seed)
    observer = Observer(structure.response, list(structure.dynamic), all_offsets, rng)
    return lookahead_filter(stages, (weight, shift), observer, particles, rng)
