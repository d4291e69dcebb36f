"""The Kalman update and its adjoint, for every filter that takes a row an element at a time.

With z = design[tz, i], the noise's variance H and the innovation v = y - z a:

    M = P z',   F = z M + H,   a += M v / F,   P -= M M' / F

``means`` has a row for each diffuse state, and then a itself at q. The rows from ``first`` are in
use: all of them in the diffuse period, and only a once `fold` has ended it.

Some filters keep an update of their own. `chandrasekhar` never forms P, `robust` pools a grid of
noise variances in one update, and the exact GARCH filters observe with no noise.
"""

import math

from bayes_gest.kernels.jit.compile import Matrix, Stack, Stacks, Vector, inlined, step
from bayes_gest.kernels.kalman import diffuse
from bayes_gest.kernels.kalman.diffuse import COSINES, INNOVATIONS, RANK_TOLERANCE, SINES
from bayes_gest.kernels.linalg.rows import add_row, dot_rows

LOG_2PI = math.log(2.0 * math.pi)
_LONG_ROW = 8

type Element = tuple[int, int, int, int]
"""The time, the time in ``design``, the time in ``gain``, and the series."""


@inlined
def update_scalar(
    mean: float, cov: float, z: float, noise: float, innovation: float
) -> tuple[float, float, float, float]:
    """Return the updated mean and variance of a single state, with F and 1 / F."""
    variance = z * z * cov + noise
    precision = 1.0 / variance
    return mean + z * cov * precision * innovation, cov * noise * precision, variance, precision


@inlined
def project(cov: Matrix, design: Stack, gain: Stack, element: Element) -> float:
    """Record M in ``gain``, and return z M."""
    _, tz, t, i = element
    for k in range(len(cov)):
        gain[t, i, k] = 0.0
    for k in range(len(cov)):
        if design[tz, i, k] != 0.0:
            add_row(gain, (t, i), design[tz, i, k], cov, (k,))
    return dot_rows(gain, (t, i), design, (tz, i))


@inlined
def update_cov(cov: Matrix, gain: Stack, element: Element, precision: float) -> None:
    """Do P -= M M' / F."""
    _, _, t, i = element
    for k in range(len(cov)):
        add_row(cov, (k,), -gain[t, i, k] * precision, gain, (t, i))


@inlined
def update_means(
    means: Matrix,
    rows: tuple[int, int, int],
    y: float,
    design: Stack,
    gain: Stack,
    element: Element,
    precision: float,
    innovations: Vector,
) -> None:
    """Do a += M v / F and record v, for the rows from ``first`` to ``last``. Only row q sees y."""
    first, q, last = rows
    _, tz, t, i = element
    for j in range(first, last):
        innovations[j] = (y if j == q else 0.0) - dot_rows(means, (j,), design, (tz, i))
        add_row(means, (j,), innovations[j] * precision, gain, (t, i))


@step
def diffuse_update(
    root: Matrix, row: Vector, variance: float, design: Stack, m: int, start: Stacks, at: Element
) -> tuple[float, float, float]:
    """Take the innovations ``row`` into the regression on the diffuse states.

    Returns the log-density, the innovation and its variance, given the earlier elements. Those are
    0 and infinity where the element is the first to reveal some direction of the ``m`` states.
    """
    t, tz, _, i = at
    q = len(root)
    scale = math.sqrt(1.0 / variance)
    length = 0.0
    start[t, i, COSINES, q] = variance
    for j in range(q + 1):
        start[t, i, INNOVATIONS, j] = row[j]
        row[j] *= scale
    for k in range(m):
        length += abs(design[tz, i, k])
    factor, is_new = diffuse.absorb(root, row, RANK_TOLERANCE * length * scale, start, t, i)
    factor *= scale
    if is_new:
        return math.log(factor), 0.0, math.inf
    return math.log(factor) - 0.5 * (LOG_2PI + row[q] * row[q]), row[q] / factor, 1.0 / factor**2


@inlined
def density_adjoint(
    weight: float,
    record: tuple[Matrix, Matrix, Stacks],
    regression: tuple[Matrix, Matrix, Vector],
    first: int,
    element: Element,
    row: Vector,
    row_bar: Vector,
) -> float:
    """Recover an element's innovations and their cotangents from its density. Returns 1 / F."""
    innovation, variance, start = record
    root, root_bar, later_weights = regression
    t, _, _, i = element
    q = len(root)
    if first == q:
        precision = 1.0 / variance[t, i]
        row[q] = innovation[t, i]
        row_bar[q] = -weight * row[q] * precision
        return float(precision)
    precision = 1.0 / start[t, i, COSINES, q]
    for j in range(q + 1):
        row[j] = row_bar[j] = 0.0
    if start[t, i, SINES, q] < 0.0:
        row[q] = innovation[t, i] / math.sqrt(variance[t, i])
        row_bar[q] = -weight * row[q]
    diffuse.absorb_adjoint(root, root_bar, row, row_bar, later_weights, weight, start, t, i)
    for j in range(q + 1):
        row[j] = start[t, i, INNOVATIONS, j]
        row_bar[j] *= math.sqrt(precision)
    return float(precision)


@inlined
def update_means_adjoint(
    bars: tuple[Matrix, Matrix, Matrix, Stack],
    record: tuple[Stack, Stack, Stacks],
    first: int,
    element: Element,
    precision: float,
    row: Vector,
    row_bar: Vector,
) -> float:
    """Pull the means' cotangents back, and return what they add to that of F."""
    means_bar, _, gain_bar, design_bar = bars
    design, gain, predicted = record
    t, tz, origin, i = element
    variance_bar = 0.0
    for j in range(first, len(means_bar)):
        innovation_bar = dot_rows(means_bar, (j,), gain, (origin, i)) * precision
        variance_bar -= (innovation_bar + 0.5 * row_bar[j]) * row[j] * precision
        add_row(gain_bar, (i,), row[j] * precision, means_bar, (j,))
        row_bar[j] += innovation_bar
        add_row(means_bar, (j,), -row_bar[j], design, (tz, i))
        if len(predicted):
            add_row(design_bar, (tz, i), -row_bar[j], predicted, (t, i, gain.shape[2] + j))
    return variance_bar


@inlined
def update_cov_adjoint(
    bars: tuple[Matrix, Matrix, Matrix, Stack],
    record: tuple[Stack, Stack, Stacks],
    element: Element,
    precision: float,
    variance_bar: float,
) -> float:
    """Pull the cotangents of P, M and F back to P, and clear that of M. Returns that of H."""
    _, cov_bar, gain_bar, design_bar = bars
    design, gain, predicted = record
    t, tz, _, i = element
    m = len(cov_bar)
    for k in range(m):
        projected_bar = dot_rows(cov_bar, (k,), gain, (t, i)) * precision
        variance_bar += projected_bar * gain[t, i, k] * precision
        gain_bar[i, k] -= 2.0 * projected_bar
    add_row(gain_bar, (i,), variance_bar, design, (tz, i))
    if len(predicted):
        add_row(design_bar, (tz, i), variance_bar, gain, (t, i))
        for k in range(m):
            add_row(design_bar, (tz, i), gain_bar[i, k], predicted, (t, i, k))
    # A design with few zeros, such as a spline's, is quicker by rows than by columns.
    is_dense = m >= _LONG_ROW and design[tz, i, m // 2] * design[tz, i, m // 2 + 1] != 0.0
    for k in range(m):
        share = 0.5 * design[tz, i, k]
        if share != 0.0:
            add_row(cov_bar, (k,), share, gain_bar, (i,))
        if is_dense:
            add_row(cov_bar, (k,), 0.5 * gain_bar[i, k], design, (tz, i))
        elif share != 0.0:
            for j in range(m):
                cov_bar[j, k] += share * gain_bar[i, j]
    for k in range(m):
        gain_bar[i, k] = 0.0
    return variance_bar
