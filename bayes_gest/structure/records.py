"""Small records that an engine returns. Shapes use S for draws, n for rows and p for responses."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bayes_gest.arrays import Array, Draws


class OneStep(NamedTuple):
    """The distribution of each element given the past, and the earlier series of its row.

    Every field is (S, n, p), and means nothing where y is missing or the time is not scored.
    """

    mean: Array
    variance: Array
    cdf_below: Array
    """P(Y < y), which differs from ``cdf`` only where y has positive probability."""
    cdf: Array


class Reweighting(NamedTuple):
    """What some new rows do to draws from the posterior of the earlier rows."""

    log_ratios: Array
    """(S,): the log importance ratio of each draw, up to a constant."""
    latent: Draws
    """The latent arrays, lengthened to cover the new rows."""
    memory: Draws
    """Whatever would speed the next call, such as the filter's last state. It may be empty."""


class Serial(NamedTuple):
    """The unconstrained parameters whose value 0 leaves the responses independent."""

    coefficients: tuple[str, ...] = ()
    unidentified: str | None = None
    """What the data could then say nothing about, in words."""


class Place(NamedTuple):
    """Where the entries of a flat path lie: each dimension's labels, and their places there."""

    coords: Mapping[str, Any]
    cells: Sequence[Array]


class SharedStates(NamedTuple):
    """Which rows (n,) read the same latent state."""

    by: tuple[str, ...]
    """The columns of the grouping."""
    units: Array
    """Each row's level of that grouping."""
    states: Array
    """Equal for two rows that read one state."""
