"""The GARCH filter for one series and one state, y[t] = a[t] + z[t], and its adjoint.

``system`` is (transition, start mean, start variance). A state of no variance leaves plain GARCH.
"""

import math

import numpy as np

from bayes_gest.kernels.garch import recursion
from bayes_gest.kernels.garch.recursion import VARIANCE
from bayes_gest.kernels.jit.compile import Matrix, Stack, Vector, kernel
from bayes_gest.kernels.kalman.steps import LOG_2PI, update_scalar
from bayes_gest.kernels.linalg.sparse import at


@kernel
def garch_scalar(
    y: Matrix,
    system: Vector,
    state_cov: Stack,
    diffuse: bool,
    omega: Matrix,
    alpha: Stack,
    gamma: Stack,
    beta: Stack,
    memory: Stack,
) -> tuple[Vector, Matrix, Matrix, Stack, Matrix, Matrix]:
    """Return the first five results of `garch_filter`, and each time's filtered mean and variance.

    A diffuse state must have a transition of 1.
    """
    n = len(y)
    lags = len(memory)
    asymmetric = gamma.shape[2] > 0
    log_density = np.zeros(n)
    innovation = np.empty((n, 1))
    variance = np.empty((n, 1))
    history = recursion.new_history(memory, n)
    updated = np.empty((n, 2))
    transition = system[0]
    mean = system[1]
    cov = system[2]
    for t in range(n):
        noise = recursion.next_variance(history, t, 0, omega, alpha, gamma, beta)
        error = 0.0
        error_var = noise
        if math.isnan(y[t, 0]):
            innovation[t, 0] = variance[t, 0] = math.nan
        elif diffuse:
            innovation[t, 0] = 0.0
            variance[t, 0] = math.inf
            mean = y[t, 0]
            cov = noise
            diffuse = False
        else:
            v = y[t, 0] - mean
            mean, cov, innovation_var, precision = update_scalar(mean, cov, 1.0, noise, v)
            innovation[t, 0] = v
            variance[t, 0] = innovation_var
            error = noise * v * precision
            error_var = cov
            log_density[t] = -0.5 * (LOG_2PI + math.log(innovation_var) + v * v * precision)
            if not (noise > 0.0 and innovation_var < math.inf):
                log_density[t] = -math.inf
        recursion.record_error(history, lags + t, 0, error, error_var, asymmetric)
        updated[t, 0] = mean
        updated[t, 1] = cov
        mean *= transition
        cov = transition * transition * cov + state_cov[at(len(state_cov), t), 0, 0]
    final = np.empty((2, 1))
    final[0, 0] = math.nan if diffuse else cov
    final[1, 0] = mean
    return log_density, innovation, variance, history, final, updated


@kernel
def garch_scalar_adjoint(
    log_density_bar: Vector,
    system: Vector,
    state_cov: Stack,
    omega: Matrix,
    alpha: Stack,
    gamma: Stack,
    beta: Stack,
    innovation: Matrix,
    variance: Matrix,
    history: Stack,
    updated: Matrix,
) -> tuple[Matrix, Vector, Stack, Matrix, Stack, Stack, Stack, Stack]:
    """Return the gradients for y, system, state_cov, omega, alpha, gamma, beta and memory."""
    n = len(innovation)
    asymmetric = gamma.shape[2] > 0
    lags = len(history) - n
    transition = system[0]
    y_bar = np.zeros((n, 1))
    state_cov_bar = np.zeros(state_cov.shape)
    history_bar = np.zeros(history.shape)
    weights = alpha, gamma, beta
    bars = np.zeros(omega.shape), np.zeros(alpha.shape), np.zeros(gamma.shape), np.zeros(beta.shape)
    mean_bar = cov_bar = transition_bar = 0.0
    for t in range(n - 1, -1, -1):
        state_cov_bar[at(len(state_cov), t), 0, 0] += cov_bar
        transition_bar += mean_bar * updated[t, 0] + 2.0 * cov_bar * transition * updated[t, 1]
        mean_bar = transition * mean_bar
        cov_bar = transition * transition * cov_bar
        noise = history[lags + t, 0, VARIANCE]
        if variance[t, 0] < math.inf:
            precision = 1.0 / variance[t, 0]
            noise_share = noise * precision
            score = innovation[t, 0] * precision
            error_bar, error_var_bar = recursion.record_error_adjoint(
                history_bar, lags + t, 0, noise * score, updated[t, 1], asymmetric
            )
            error_bar = error_bar - mean_bar
            error_var_bar = error_var_bar + cov_bar
            innovation_var_bar = 0.5 * log_density_bar[t] * (score * score - precision)
            v_bar = error_bar * noise_share - log_density_bar[t] * score
            noise_bar = innovation_var_bar + (1.0 - noise_share) * (
                error_bar * score + error_var_bar * (1.0 - noise_share)
            )
            y_bar[t, 0] = mean_bar + v_bar
            mean_bar = -v_bar
            cov_bar = innovation_var_bar + noise_share * (
                error_var_bar * noise_share - error_bar * score
            )
        else:
            noise_bar = recursion.record_error_adjoint(
                history_bar, lags + t, 0, 0.0, noise, asymmetric
            )[1]
            if variance[t, 0] == math.inf:
                y_bar[t, 0] = mean_bar
                noise_bar = noise_bar + cov_bar
                mean_bar = cov_bar = 0.0
        history_bar[lags + t, 0, VARIANCE] += noise_bar
        recursion.next_variance_adjoint(history, history_bar, t, 0, weights, bars)
    system_bar = np.empty(3)
    system_bar[0] = transition_bar
    system_bar[1] = mean_bar
    system_bar[2] = cov_bar
    memory_bar = history_bar[:lags].copy()
    return y_bar, system_bar, state_cov_bar, bars[0], bars[1], bars[2], bars[3], memory_bar
