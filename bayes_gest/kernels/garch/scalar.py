"""The GARCH filter for one series and one state, y[t] = a[t] + z[t], and its adjoint.

``system`` is (transition, start mean, start variance). A state of no variance leaves plain GARCH.
"""

import math

import numpy as np

from bayes_gest.kernels.garch import expected_news
from bayes_gest.kernels.jit.compile import Matrix, Stack, Stacks, Vector, kernel
from bayes_gest.kernels.kalman.steps import LOG_2PI, update_scalar
from bayes_gest.kernels.linalg.sparse import at


@kernel
def garch_scalar(
    y: Matrix,
    system: Vector,
    state_cov: Stack,
    diffuse: bool,
    level: Matrix,
    weights: Stacks,
    pending: Matrix,
    asymmetric: bool,
) -> tuple[Vector, Matrix, Matrix, Matrix, Vector, Matrix, Matrix]:
    """Return the first six results of `garch_filter`, and each time's filtered mean and variance.

    A diffuse state must have a transition of 1.
    """
    n = len(y)
    log_density = np.zeros(n)
    innovation = np.empty((n, 1))
    variance = np.empty((n, 1))
    error_variances = expected_news.start_variances(level, pending, n)
    error = error_var = 0.0
    updated = np.empty((n, 2))
    transition = system[0]
    mean = system[1]
    cov = system[2]
    for t in range(n):
        noise = error_variances[t, 0]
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
        expected_news.add_news(error_variances, weights, t, 0, (error, error_var), asymmetric)
        updated[t, 0] = mean
        updated[t, 1] = cov
        mean *= transition
        cov = transition * transition * cov + state_cov[at(len(state_cov), t), 0, 0]
    final = np.empty((2, 1))
    final[0, 0] = math.nan if diffuse else cov
    final[1, 0] = mean
    last_square = np.full(1, error * error + error_var)
    return log_density, innovation, variance, error_variances, last_square, final, updated


@kernel
def garch_scalar_adjoint(
    log_density_bar: Vector,
    system: Vector,
    state_cov: Stack,
    level: Matrix,
    weights: Stacks,
    asymmetric: bool,
    innovation: Matrix,
    variance: Matrix,
    error_variances: Matrix,
    updated: Matrix,
) -> tuple[Matrix, Vector, Stack, Matrix, Stacks, Matrix]:
    """Return the gradients for y, system, state_cov, level, weights and pending."""
    n = len(innovation)
    transition = system[0]
    y_bar = np.zeros((n, 1))
    state_cov_bar = np.zeros(state_cov.shape)
    variances_bar = np.zeros(error_variances.shape)
    weights_bar = np.zeros(weights.shape)
    bars = variances_bar, weights_bar
    mean_bar = cov_bar = transition_bar = 0.0
    for t in range(n - 1, -1, -1):
        state_cov_bar[at(len(state_cov), t), 0, 0] += cov_bar
        transition_bar += mean_bar * updated[t, 0] + 2.0 * cov_bar * transition * updated[t, 1]
        mean_bar = transition * mean_bar
        cov_bar = transition * transition * cov_bar
        noise = error_variances[t, 0]
        if variance[t, 0] < math.inf:
            precision = 1.0 / variance[t, 0]
            noise_share = noise * precision
            score = innovation[t, 0] * precision
            error_bar, error_var_bar = expected_news.add_news_adjoint(
                error_variances, weights, bars, t, 0, (noise * score, updated[t, 1]), asymmetric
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
            noise_bar = expected_news.add_news_adjoint(
                error_variances, weights, bars, t, 0, (0.0, noise), asymmetric
            )[1]
            if variance[t, 0] == math.inf:
                y_bar[t, 0] = mean_bar
                noise_bar = noise_bar + cov_bar
                mean_bar = cov_bar = 0.0
        variances_bar[t, 0] += noise_bar
    system_bar = np.empty(3)
    system_bar[0] = transition_bar
    system_bar[1] = mean_bar
    system_bar[2] = cov_bar
    level_bar, pending_bar = expected_news.start_variances_adjoint(variances_bar, level, n)
    return y_bar, system_bar, state_cov_bar, level_bar, weights_bar, pending_bar
