"""The exact diffuse start, as a regression on the unknown starting states.

The filter carries one extra mean for each diffuse state d[j], so an innovation is
v + sum_j V[j] d[j]. Rows (V, v) / sqrt(F) are rotated into a triangular ``root`` = [R | r], and
the flat prior leaves d ~ N(-R^-1 r, (R'R)^-1). Once R is well conditioned, d is folded into the
state. Unlike the recursion on an infinite covariance, this keeps its digits when the first
observations are nearly collinear, as they are for a yearly cycle in daily data.
"""

import math

from bayes_gest.kernels.jit.compile import Matrix, Stacks, Vector, step
from bayes_gest.kernels.linalg.rows import add_row, dot_rows

# Layout of the tape `start[t, i]`. The last column holds v, F and the new pivot (-1 for none).
INNOVATIONS = 0
COSINES = 1
SINES = 2
# A direction counts as observed if its loading exceeds this share of the design row.
RANK_TOLERANCE = 1e-11


@step
def absorb(
    root: Matrix, row: Vector, floor: float, start: Stacks, t: int, i: int
) -> tuple[float, bool]:
    """Rotate a row into the root, by Givens rotations.

    Returns the factor by which the density of the observation shrinks, and whether the row
    revealed a new direction. If not, ``row[-1]`` is left as the standardised innovation.
    """
    count = root.shape[0]
    factor = 1.0
    start[t, i, SINES, count] = -1.0
    for j in range(count):
        cosine = 1.0
        sine = 0.0
        if root[j, j] > 0.0 or abs(row[j]) > floor:
            is_new = root[j, j] == 0.0
            radius = math.hypot(root[j, j], row[j])
            cosine = root[j, j] / radius
            sine = row[j] / radius
            root[j, j] = radius
            for k in range(j + 1, count + 1):
                old = root[j, k]
                root[j, k] = cosine * old + sine * row[k]
                row[k] = cosine * row[k] - sine * old
            if is_new:
                start[t, i, COSINES, j] = cosine
                start[t, i, SINES, j] = sine
                start[t, i, SINES, count] = j
                return factor / radius, True
            factor *= cosine
        start[t, i, COSINES, j] = cosine
        start[t, i, SINES, j] = sine
    return factor, False


@step
def absorb_adjoint(
    root: Matrix,
    root_bar: Matrix,
    row: Vector,
    row_bar: Vector,
    later_weights: Vector,
    weight: float,
    start: Stacks,
    t: int,
    i: int,
) -> None:
    """Undo `absorb`, and pull ``root_bar`` and the step's ``weight`` back to ``row_bar``.

    On entry ``row`` and ``row_bar`` are zero but for the standardised innovation's place.
    ``later_weights[j]`` is the weight of the next step to touch pivot j: the logs of a pivot
    telescope.
    """
    count = root.shape[0]
    pivot = int(start[t, i, SINES, count])
    for j in range(count - 1 if pivot < 0 else pivot, -1, -1):
        radius = root[j, j]
        if radius == 0.0:
            continue
        cosine = start[t, i, COSINES, j]
        sine = start[t, i, SINES, j]
        radius_bar = root_bar[j, j] + (later_weights[j] - weight) / radius
        later_weights[j] = weight
        angle_bar = 0.0
        for k in range(j + 1, count + 1):
            new = root[j, k]
            new_bar = root_bar[j, k]
            angle_bar += new_bar * row[k] - row_bar[k] * new
            root[j, k] = cosine * new - sine * row[k]
            row[k] = sine * new + cosine * row[k]
            root_bar[j, k] = cosine * new_bar - sine * row_bar[k]
            row_bar[k] = sine * new_bar + cosine * row_bar[k]
        root[j, j] = cosine * radius
        row[j] = sine * radius
        root_bar[j, j] = cosine * radius_bar - sine * angle_bar / radius
        row_bar[j] = sine * radius_bar + cosine * angle_bar / radius


@step
def is_well_conditioned(root: Matrix) -> bool:
    """Tell whether R, with its columns scaled to length 1, has an inverse of modest size.

    The pivots alone cannot show that, so this solves R'x = +-1 with the signs that make x
    grow most. The zeros under the diagonal hold x meanwhile.
    """
    count = root.shape[0]
    if count and root[count - 1, count - 1] == 0.0:
        return False
    largest = 0.0
    for j in range(count):
        length = root[j, j] ** 2
        total = 0.0
        for i in range(j):
            length += root[i, j] ** 2
            total += root[i, j] * root[count - 1, i]
        x = -(total + math.copysign(math.sqrt(length), total)) / root[j, j]
        largest = max(largest, abs(x)) if root[j, j] > 0.0 else math.inf
        if j < count - 1:
            root[count - 1, j] = x
    for j in range(count - 1):
        root[count - 1, j] = 0.0
    return largest < 100.0 * math.sqrt(count + 1.0)


@step
def fold(root: Matrix, means: Matrix, cov: Matrix, folded: Matrix) -> None:
    """Fold d into the state: with G = R^-T A, a -= G' r and P += G' G. ``folded`` gets G."""
    count, size = folded.shape
    for j in range(count):
        add_row(folded, (j,), 1.0 / root[j, j], means, (j,))
        for i in range(j):
            add_row(folded, (j,), -root[i, j] / root[j, j], folded, (i,))
        add_row(means, (count,), -root[j, count], folded, (j,))
        for k in range(size):
            add_row(cov, (k,), folded[j, k], folded, (j,))


@step
def fold_adjoint(
    root: Matrix, root_bar: Matrix, means_bar: Matrix, cov_bar: Matrix, folded: Matrix
) -> None:
    """Pull the cotangents of the folded state back to the root and the extra means."""
    count, size = folded.shape
    for j in range(count - 1, -1, -1):
        root_bar[j, count] = -dot_rows(folded, (j,), means_bar, (count,))
        add_row(means_bar, (j,), -root[j, count] / root[j, j], means_bar, (count,))
        for k in range(size):
            add_row(means_bar, (j,), 2.0 * folded[j, k] / root[j, j], cov_bar, (k,))
        for k in range(j + 1, count):
            add_row(means_bar, (j,), -root[j, k] / root[j, j], means_bar, (k,))
        for i in range(j + 1):
            root_bar[i, j] = -dot_rows(folded, (i,), means_bar, (j,))


@step
def average(root: Matrix, means: Matrix, place: int, shares: Vector) -> tuple[float, float]:
    """Return what `fold` would add to one state's mean and variance. ``shares`` gets its G.

    A direction that no observation has reached cannot have moved the state.
    """
    count = root.shape[0]
    mean_shift = 0.0
    added_var = 0.0
    for j in range(count):
        share = means[j, place]
        for k in range(j):
            share -= root[k, j] * shares[k]
        shares[j] = share = share / root[j, j] if root[j, j] > 0.0 else 0.0
        mean_shift = mean_shift - share * root[j, count]
        added_var = added_var + share * share
    return mean_shift, added_var


@step
def average_adjoint(
    root: Matrix,
    root_bar: Matrix,
    means_bar: Matrix,
    place: int,
    shares: Vector,
    mean_shift_bar: float,
    added_var_bar: float,
) -> None:
    """Pull the cotangents of `average`'s results back to the root and the extra means."""
    count = root.shape[0]
    for j in range(count - 1, -1, -1):
        if root[j, j] > 0.0:
            root_bar[j, count] -= mean_shift_bar * shares[j]
            total = 2.0 * added_var_bar * shares[j] - mean_shift_bar * root[j, count]
            for k in range(j + 1, count):
                total -= root[j, k] * means_bar[k, place]
            means_bar[j, place] = total / root[j, j]
            for k in range(j + 1):
                root_bar[k, j] -= means_bar[j, place] * shares[k]
