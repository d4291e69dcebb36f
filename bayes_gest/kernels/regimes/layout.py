"""Where the passes of a sweep find the parts of a linear model, among flat arrays.

There are p series, m states, k covariates and e known inputs to the states, and q states start
diffuse. Constant noise is GARCH(1, 1) with alpha = beta = 0.

    layout: p, m, k, e, q, the q diffuse states, the state that each input pushes
    row:    the two priors, omega (p), alpha (p), beta (p), coefficients (k, p), effects (e),
            transition (m, m), state_cov (m, m), start_cov (m, m), and corr (p, p) if p > 1
    data:   y (p), covariates (k), design (p, m), inputs (e)

With one response, the data of a time may instead be a block for each of its rows: the above, and
then the row's marks.
"""

from typing import NamedTuple

from bayes_gest.kernels.jit.compile import Indices, Vector, inlined
from bayes_gest.kernels.regimes.likelihood import HEAD

DIFFUSE_AT = 5
ROW_MARKS = 4
WEIGHT, SIDE, SERIES, IS_FIRST = range(ROW_MARKS)
"""A row's weight, the side on which it is censored, whose GARCH variance it has, and whether that
variance starts at its time. The rows of a series at one time pass on their weighted mean square."""


class SweepLayout(NamedTuple):
    """The five sizes, then where each part begins: in a row, in the data, and in the layout."""

    series: int
    states: int
    covariates: int
    inputs: int
    diffuse: int
    slopes_at: int
    effects_at: int
    transition_at: int
    state_cov_at: int
    start_cov_at: int
    corr_at: int
    design_at: int
    inputs_at: int
    data_size: int
    pushed_at: int


@inlined
def read_layout(layout: Indices) -> SweepLayout:
    """Work the places out from the sizes."""
    p = layout[0]
    m = layout[1]
    k = layout[2]
    e = layout[3]
    q = layout[4]
    slopes_at = HEAD + 3 * p
    effects_at = slopes_at + k * p
    transition_at = effects_at + e
    inputs_at = p + k + p * m
    return SweepLayout(
        p,
        m,
        k,
        e,
        q,
        slopes_at,
        effects_at,
        transition_at,
        transition_at + m * m,
        transition_at + 2 * m * m,
        transition_at + 3 * m * m,
        p + k,
        inputs_at,
        inputs_at + e,
        DIFFUSE_AT + q,
    )


@inlined
def garch_coefficients(row: Vector, series: int, i: int) -> tuple[float, float, float]:
    """Return omega, alpha and beta of one of the series."""
    return row[HEAD + i], row[HEAD + series + i], row[HEAD + 2 * series + i]


@inlined
def less_fixed_effects(row: Vector, data_row: Vector, places: SweepLayout, i: int) -> float:
    """Return the response of series i, less its fixed effects."""
    y: float = data_row[i]
    for j in range(places.covariates):
        y -= data_row[places.series + j] * row[places.slopes_at + j * places.series + i]
    return y


@inlined
def next_variance(
    t: int, coefficients: tuple[float, float, float], square: float, variance: float
) -> float:
    """Return the variance of time t, from the squared error and the variance before it."""
    omega, alpha, beta = coefficients
    if t == 0:
        return omega / (1.0 - alpha - beta)
    return omega + alpha * square + beta * variance


@inlined
def with_square(mean: float, seen: float, square: float, weight: float) -> float:
    """Add a row's square to the mean of its time's, whose weights so far add up to ``seen``."""
    return (seen * mean + weight * square) / (seen + weight) if seen else square
