"""The particle filter of a `LatentGaussianModel`, which makes no Gaussian approximation.

Independent units are filtered one after another, in the same few states. Otherwise the state
holds every unit of every block. A row's density is given all the earlier rows.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.draws import as_draw
from bayes_gest.filtering.correction import Particles
from bayes_gest.filtering.lookahead import LookaheadSteps, Move, Observed, Stage
from bayes_gest.filtering.model import (
    LatentGaussianModel,
    LatentSystem,
    count_series,
    independent_units,
    predictor_names,
)
from bayes_gest.filtering.noise import ScaleFloor, spike_width
from bayes_gest.filtering.particles import particle_filter
from bayes_gest.filtering.tails import row_log_density
from bayes_gest.structure.response import Response

# The filter keeps a matrix of the states for each row, and takes the rows one at a time.
_MOST_NUMBERS = 3e7
_MOST_ROWS = 20_000


class Observer:
    """What particles see of each row. ``offsets`` (n,) are the predictors without their states.

    Where the mean moves beside its scale, its site follows each particle's scale. A rounded value
    is then drawn from its interval, since the mean of its density there is the row's.
    """

    def __init__(self, response: Response, names: Sequence[str], offsets: Values, rng: Rng) -> None:
        self.response = response
        self.names = names
        self.offsets = offsets
        self.rng = rng
        self._follows = np.zeros(len(response.y), bool)
        if "sigma" in names and names[-1] == "mu" and not response.family.discrete:
            is_plain = response.weights_at(slice(None)) == 1
            self._follows = np.isfinite(response.anchors[0]) & ~response.has_mass & is_plain
            self._floor = ScaleFloor(response)

    def __call__(self, row: int, count: int) -> Observed:
        response = self.response
        at_row = {k: offset[row] for k, offset in self.offsets.items()}

        def predictors(signals: Array) -> dict[str, Array]:
            return at_row | {k: at_row[k] + x for k, x in zip(self.names, signals, strict=True)}

        if not self._follows[row]:
            return Observed(lambda signals, _: row_log_density(response, row, predictors(signals)))
        y = response.y[row]
        if response.intervals is not None and response.is_rounded[row]:
            y = self.rng.uniform(
                response.intervals.lower[row], response.intervals.upper[row], count
            )
        anchor = response.anchor_of(y)

        def log_density(signals: Array, sd: float, **given: Array) -> Array:
            floored = self._floor.applied(predictors(signals), row, sd)
            return response.family.log_density(y, floored | given)

        def site(signals: Array, sd: float) -> tuple[Array, Array]:
            width = spike_width(log_density(signals, sd, mu=anchor), response.anchors[1][row])
            return anchor - at_row["mu"], width

        return Observed(log_density, site)


def particles_of(model: LatentGaussianModel, wider: float | None = None) -> Particles | None:
    """Return the particle filter, or None for a panel that is too large for it.

    It starts as the mixture filter of the same ``wider`` does.
    """
    rows = len(model.response.rows)
    size = sum(_widths(model))
    is_large = rows > _MOST_ROWS or rows * size**2 > _MOST_NUMBERS
    if is_large and count_series(model) != 1:
        return None
    k = len(predictor_names(model))
    row_seconds = 1e-7 * (0.5 + 2 * k) + 1e-8 * size + 1e-10 * size**2
    return Particles(partial(_run, model, wider), row_seconds * rows)


def _widths(model: LatentGaussianModel) -> list[int]:
    """Count each block's states."""
    if independent_units(model) is not None:
        return [block.size for block in model.blocks]
    return [block.size * block.n_units for block in model.blocks]


def _stages(model: LatentGaussianModel, state_space: LatentSystem) -> list[Stage]:
    """List the observed rows in order, one unit after another if units are independent."""
    names = predictor_names(model)
    rows = model.response.rows
    units = independent_units(model)
    if units is not None:
        rows = rows[np.argsort(units[rows], kind="stable")]
    starts = np.cumsum([0, *_widths(model)])
    designs = np.zeros((len(rows), len(names), starts[-1]))
    moves: list[list[Move]] = [[] for _ in rows]
    for block, matrices, start in zip(model.blocks, state_space.matrices, starts, strict=False):
        signal = names.index(block.predictor)
        drift = matrices.drift(block, np.arange(len(block.unit)))[0]
        # The next step of each unit, which is taken only when a row needs it.
        pending = block.firsts.copy()
        for index, row in enumerate(rows):
            unit = block.row_unit[row]
            first = start + (unit * block.size if units is None else 0)
            states = slice(first, first + block.size)
            designs[index, signal, states] = matrices.design[0, row]
            for step in range(pending[unit], block.row_step[row] + 1):
                kind = block.kind[step]
                move = Move(
                    states, matrices.transition[0, kind], matrices.cov[0, kind], drift[step]
                )
                moves[index].append(move)
            pending[unit] = block.row_step[row] + 1
    return list(map(Stage, rows.tolist(), moves, designs))


@np.errstate(all="ignore")
def _run(
    model: LatentGaussianModel, wider: float | None, values: Values, particles: int, seed: int
) -> Array:
    names = predictor_names(model)
    state_space = model.state_space(as_draw(values), wider)
    offsets = {name: offset[0] for name, offset in state_space.offsets.items()}
    n_rows = len(model.times)
    weight, shift = model.sites(values) or np.zeros((2, n_rows, len(names)))
    signal_shift = shift - weight * np.column_stack([offsets[name] for name in names])
    rng = np.random.default_rng(seed)
    observer = Observer(model.response, names, offsets, rng)
    steps = LookaheadSteps(_stages(model, state_space), (weight, signal_shift), observer)
    return particle_filter(steps, n_rows, particles, rng)
