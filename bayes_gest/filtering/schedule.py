"""The order in which a filter takes the steps of independent series, and their joint matrices.

Independent series need not wait for each other's times, so turn i takes the i-th step of each. The
series are ranked from the longest down, and those still running are then always the first few.
A *cell* is one step of one series. Cells are numbered by turn, and within a turn by rank.
"""

from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.filtering.model import LatentGaussianModel, LatentSystem, predictor_names


class TurnSchedule:
    """The cells of a model, in which all its blocks are joined into one state of ``size``.

    Attributes
    ----------
    turns
        The cells of each turn.
    places
        Where each block lies in the joint state.
    unit, step, row
        Each cell's unit, its step in the blocks that move, and its row or else -1.
    is_observed, is_opening
        Mark the cells that have a response, and the first such of each series.
    kind
        Each cell's place among the joint matrices.
    """

    def __init__(self, model: LatentGaussianModel) -> None:
        self.blocks = model.blocks
        self.names = predictor_names(model)
        ends = np.cumsum([0, *(block.size for block in self.blocks)]).tolist()
        self.places = [slice(*ends[i : i + 2]) for i in range(len(self.blocks))]
        self.size = int(ends[-1])

        step_unit, step_row = _steps(model)
        lengths = np.bincount(step_unit)
        step_turn = np.arange(len(step_unit)) - (lengths.cumsum() - lengths)[step_unit]
        rank = np.argsort(np.argsort(-lengths, kind="stable"))
        self.n_series = len(lengths)
        self.step = np.lexsort((rank[step_unit], step_turn))
        self.unit = step_unit[self.step]
        self.row = step_row[self.step]
        ends = np.cumsum([0, *np.bincount(step_turn)]).tolist()
        self.turns = [slice(*ends[i : i + 2]) for i in range(len(ends) - 1)]

        self.is_observed = (self.row >= 0) & ~np.isnan(model.response.y[self.row])
        observed = np.flatnonzero(self.is_observed)
        self.is_opening = np.zeros(len(self.step), bool)
        self.is_opening[observed[np.unique(self.unit[observed], return_index=True)[1]]] = True

        # After its start, a block that does not move takes a step of kind -1, which is no step.
        is_start = step_turn[self.step] == 0
        kinds = [
            block.kind[self.step] if block.moves else np.where(is_start, block.kind[self.unit], -1)
            for block in self.blocks
        ]
        self._block_kinds, self.kind = np.unique(kinds, return_inverse=True, axis=1)

    def join(self, state_space: LatentSystem) -> "JointMatrices":
        """Put the blocks' matrices together. One more kind, the last, is each block's own last."""
        matrices = state_space.matrices
        m = self.size
        n_kinds = self._block_kinds.shape[1] + 1
        n_rows = matrices[0].design.shape[1]
        transition = np.zeros((n_kinds, max(len(x.transition) for x in matrices), m, m))
        cov = np.zeros((n_kinds, max(len(x.cov) for x in matrices), m, m))
        design = np.zeros((n_rows, max(len(x.design) for x in matrices), len(self.names), m))
        parts = zip(self.blocks, matrices, self.places, self._block_kinds, strict=True)
        for block, block_matrices, place, used in parts:
            kinds = np.append(used, block_matrices.cov.shape[1] - 1 if block.moves else -1)
            transition[:, :, place, place] = block_matrices.transition[:, kinds].swapaxes(0, 1)
            transition[kinds < 0, :, place, place] = np.eye(block.size)
            cov[:, :, place, place] = block_matrices.cov[:, kinds].swapaxes(0, 1)
            cov[kinds < 0, :, place, place] = 0.0
            signal = self.names.index(block.predictor)
            design[:, :, signal, place] = block_matrices.design.swapaxes(0, 1)
        return JointMatrices(transition, cov, design)

    def drift(self, state_space: LatentSystem, cells: slice) -> Array:
        """Return the joint drift (1 or series, 1 or S, m) at a turn."""
        is_start = cells.start == 0
        if not (is_start or any(x.inputs for x in state_space.matrices)):
            return np.zeros((1, 1, self.size))
        drift = np.zeros((cells.stop - cells.start, state_space.n_draws, self.size))
        for block, x, place in zip(self.blocks, state_space.matrices, self.places, strict=True):
            if block.moves or is_start:
                steps = self.step[cells] if block.moves else self.unit[cells]
                drift[..., place] = x.drift(block, steps).swapaxes(0, 1)
        return drift


class JointMatrices(NamedTuple):
    """The matrices of all the blocks together. The second axis of each has 1 or S draws."""

    transition: Array
    """(kinds, 1 or S, m, m), as is ``cov``."""
    cov: Array
    design: Array
    """(N, 1 or S, k, m)"""


def _steps(model: LatentGaussianModel) -> tuple[Array, Array]:
    """Return the unit of each step, and its row or -1. If nothing moves, each row is a step."""
    moving = next((block for block in model.blocks if block.moves), None)
    if moving is None:
        row_unit = model.blocks[0].row_unit
        rows = np.argsort(row_unit, kind="stable")
        return row_unit[rows], rows
    rows = np.full(len(moving.unit), -1)
    rows[moving.row_step] = np.arange(len(moving.row_step))
    return moving.unit, rows
