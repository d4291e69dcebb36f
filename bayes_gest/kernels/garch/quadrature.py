"""Nodes over a standardised error e, given its sum with a normal signal.

The next variance is about (1 + (e / knee)^2) times what an error of 0 would give. Where e is far
more uncertain than ``knee``, as the first error is under a flat start, that turns sharply at 0.
Panels then shrink towards 0.
"""

import math

import numpy as np

from bayes_gest.kernels.garch.problem import LOG_CDF, log_likelihood, look_up
from bayes_gest.kernels.jit.compile import Matrix, Vector, inlined, step
from bayes_gest.kernels.kalman.steps import LOG_2PI

PLACE, MASS, _LOG = range(3)
COLUMNS = 3

# Where panels end, in standard deviations of the error, of the signal, and of its posterior.
_ERROR = np.array([-40.0, -12.0, -5.0, -2.5, -1.0, 0.0, 1.0, 2.5, 5.0, 12.0, 40.0])
_SIGNAL = np.array([-7.0, -4.0, -2.0, 0.0, 2.0, 4.0, 7.0])
_BOTH = np.array([-6.0, -2.5, 0.0, 2.5, 6.0])
_NORMAL = np.array([-6.5, -3.8, -1.8, 0.0, 1.8, 3.8, 6.5])
_KNEES = 2.0 * 5.0 ** np.arange(6)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# Panels take over from Gauss-Hermite nodes as sd(e) / knee grows from the first to the last.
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
    innovation: float,
    signal_var: float,
    sd: float,
    knee: float,
    table: Matrix,
    weight: float,
    side: float,
    ends: Vector,
    nodes: Matrix,
) -> tuple[int, float, float]:
    """Lay nodes over an e of any distribution, where innovation = Normal(0, signal_var) + sd e.

    The masses sum to 1. Returns their number, the log density of the innovation, and its cdf if the
    table has that of e. The panels are in the signal, which keeps its digits however small that is.
    ``weight`` and ``side`` are the row's, as in `Variances`.
    """
    signal_var = max(signal_var, 1e-18 * sd * sd)
    signal_sd = math.sqrt(signal_var)
    log_sd = math.log(sd)
    noise_var = sd * sd / weight
    share = signal_var / (signal_var + noise_var)
    posterior_sd = math.sqrt(share * noise_var)
    ends[0] = min(_SIGNAL[0] * signal_sd, share * innovation + _BOTH[0] * posterior_sd)
    ends[1] = max(_SIGNAL[-1] * signal_sd, share * innovation + _BOTH[-1] * posterior_sd)
    count = 2
    for size in _SIGNAL:
        count = _insert(ends, count, size * signal_sd)
    for size in _BOTH:
        count = _insert(ends, count, share * innovation + size * posterior_sd)
    for size in _ERROR:
        count = _insert(ends, count, innovation + size * sd)
    for size in _KNEES:
        if size * knee < 0.5 * math.sqrt(share):
            count = _insert(ends, count, innovation - size * knee * sd)
            count = _insert(ends, count, innovation + size * knee * sd)
    count = _lay_nodes(ends, count, nodes)

    cdf_sum = prior_sum = total = 0.0
    max_log = -math.inf
    for k in range(count):
        signal = nodes[k, PLACE]
        e = (innovation - signal) / sd
        log_prior = -0.5 * signal * signal / signal_var
        if len(table) > LOG_CDF:
            mass = nodes[k, MASS] * math.exp(log_prior)
            cdf_sum += mass * math.exp(look_up(table, LOG_CDF, e))
            prior_sum += mass
        nodes[k, PLACE] = e
        nodes[k, _LOG] = log_prior + log_likelihood(table, e, log_sd, weight, side)
        max_log = max(max_log, nodes[k, _LOG])
    for k in range(count):
        nodes[k, MASS] *= math.exp(nodes[k, _LOG] - max_log)
        total += nodes[k, MASS]
    for k in range(count):
        nodes[k, MASS] /= total
    log_density = max_log + math.log(total / signal_sd) - 0.5 * LOG_2PI
    return count, log_density, cdf_sum / prior_sum if prior_sum else 0.0
