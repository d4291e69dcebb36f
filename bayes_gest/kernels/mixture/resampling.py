"""Systematic resampling: the parents are where an even comb falls among the cumulative weights."""

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Places, Vector, kernel, step


@step
def resample(cumulative: Vector, uniform: float, parents: Indices) -> None:
    """Fill in the parents, in order. The weights need not add up to 1."""
    count = len(parents)
    last = len(cumulative) - 1
    spacing = cumulative[last] / count
    parent = 0
    for child in range(count):
        while parent < last and cumulative[parent] < (child + uniform) * spacing:
            parent += 1
        parents[child] = parent


@kernel
def resample_runs(cumulative: Matrix, uniforms: Vector, count: int) -> Places:
    """Pick so many parents in each row, by their places among all the rows' particles."""
    runs, size = cumulative.shape
    parents = np.empty((runs, count), np.int64)
    for run in range(runs):
        resample(cumulative[run], uniforms[run], parents[run])
        for child in range(count):
            parents[run, child] += run * size
    return parents
