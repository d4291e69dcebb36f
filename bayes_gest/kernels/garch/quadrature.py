"""Nodes over a standardised error e, given its sum with a normal signal.

The next variance is about calm (1 + (e / knee)^2). Where e is far more uncertain than ``knee``, as
the first error is under a flat start, that turns sharply at 0. Panels then shrink towards 0.
"""

import math

import numpy as np

from bayes_gest.kernels.garch.problem import LOG_CDF, LOG_DENSITY, look_up
from bayes_gest.kernels.jit.compile import Matrix, Vector, inlined, step
from bayes_gest.kernels.kalman.steps import LOG_2PI

PLACE, MASS, _LOG = range(3)
COLUMNS = 3

# Panels end at so many standard deviations of the error, of the signal, and of it given both.
_ERROR = np.array([-40.0, -12.0, -5.0, -2.5, -1.0, 0.0, 1.0, 2.5, 5.0, 12.0, 40.0])
_SIGNAL = np.array([-7.0, -4.0, -2.0, 0.0, 2.0, 4.0, 7.0])
_BOTH = np.array([-6.0, -2.5, 0.0, 2.5, 6.0])
_NORMAL = np.array([-6.5, -3.8, -1.8, 0.0, 1.8, 3.8, 6.5])
_KNEES = 2.0 * 5.0 ** np.arange(6)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# Panels take over from Gauss-Hermite nodes as the sd of e grows between so many knees.
_FIRST_KNEES = 2.0
_LAST_KNEES = 4.0

ENDS = len(_ERROR) + len(_SIGNAL) + len(_BOTH) + 2 * len(_KNEES)
MOST_NODES = len(_NODES) * ENDS


@inlined
def _insert(ends: Vector, count: int, end: float) -> int:
    """Add an end between the first and the last of ``count`` sorted ones. Returns their number."""
    if not ends[0] < end < ends[count - 1]:
        return count
    j = count
    while ends[j - 1] > end:
        ends[j] = ends[j - 1]
        j -= 1
    ends[j] = end
    return count + 1


@inlined
def _lay_nodes(ends: Vector, count: int, nodes: Matrix) -> int:
    """Put Gauss-Legendre nodes in each panel. Returns their number."""
    for panel in range(count - 1):
        half = 0.5 * (ends[panel + 1] - ends[panel])
        for j in range(len(_NODES)):
            nodes[len(_NODES) * panel + j, PLACE] = ends[panel] + half * (1.0 + _NODES[j])
            nodes[len(_NODES) * panel + j, MASS] = half * _WEIGHTS[j]
    return len(_NODES) * (count - 1)


@step
def normal_nodes(
    mean: float, spread: float, knee: float, hermite: Matrix, ends: Vector, nodes: Matrix
) -> int:
    """Lay nodes over a normal e, whose masses sum to 1. Returns their number."""
    share = min((spread / knee - _FIRST_KNEES) / (_LAST_KNEES - _FIRST_KNEES), 1.0)
    count = 0
    if share > 0.0:
        for i in range(len(_NORMAL)):
            ends[i] = mean + spread * _NORMAL[i]
        count = _insert(ends, len(_NORMAL), 0.0)
        for size in _KNEES:
            if size * knee < 2.0 * spread:
                count = _insert(ends, count, -size * knee)
                count = _insert(ends, count, size * knee)
        count = _lay_nodes(ends, count, nodes)
        total = 0.0
        for k in range(count):
            nodes[k, MASS] *= math.exp(-0.5 * ((nodes[k, PLACE] - mean) / spread) ** 2)
            total += nodes[k, MASS]
        for k in range(count):
            nodes[k, MASS] *= share / total
    if share < 1.0:
        for k in range(len(hermite)):
            nodes[count + k, PLACE] = mean + spread * hermite[k, PLACE]
            nodes[count + k, MASS] = (1.0 - max(share, 0.0)) * hermite[k, MASS]
        count += len(hermite)
    return count


@step
def tabulated_nodes(
    gap: float, signal: float, sd: float, knee: float, table: Matrix, ends: Vector, nodes: Matrix
) -> tuple[int, float, float]:
    """Lay nodes over an e of any distribution, where ``gap`` = Normal(0, ``signal``) + sd e.

    The masses sum to 1. Returns their number, the log density of the gap, and its cdf if the table
    has that of e. The panels are in the signal, which keeps its digits however small that is.
    """
    signal = max(signal, 1e-18 * sd * sd)
    width = math.sqrt(signal)
    share = signal / (signal + sd * sd)
    both = math.sqrt(share) * sd
    ends[0] = min(_SIGNAL[0] * width, share * gap + _BOTH[0] * both)
    ends[1] = max(_SIGNAL[-1] * width, share * gap + _BOTH[-1] * both)
    count = 2
    for size in _SIGNAL:
        count = _insert(ends, count, size * width)
    for size in _BOTH:
        count = _insert(ends, count, share * gap + size * both)
    for size in _ERROR:
        count = _insert(ends, count, gap + size * sd)
    for size in _KNEES:
        if size * knee < 0.5 * math.sqrt(share):
            count = _insert(ends, count, gap - size * knee * sd)
            count = _insert(ends, count, gap + size * knee * sd)
    count = _lay_nodes(ends, count, nodes)

    below = whole = total = 0.0
    top = -math.inf
    for k in range(count):
        place = nodes[k, PLACE]
        e = (gap - place) / sd
        log_prior = -0.5 * place * place / signal
        if len(table) > LOG_CDF:
            mass = nodes[k, MASS] * math.exp(log_prior)
            below += mass * math.exp(look_up(table, LOG_CDF, e))
            whole += mass
        nodes[k, PLACE] = e
        nodes[k, _LOG] = log_prior + look_up(table, LOG_DENSITY, e)
        top = max(top, nodes[k, _LOG])
    for k in range(count):
        nodes[k, MASS] *= math.exp(nodes[k, _LOG] - top)
        total += nodes[k, MASS]
    for k in range(count):
        nodes[k, MASS] /= total
    log_density = top + math.log(total / (sd * width)) - 0.5 * LOG_2PI
    return count, log_density, below / whole if whole else 0.0
