"""The Kalman filter for one series and one state, and its adjoint.

The arguments are those of `kalman_filter`, whose loops over states would be most of the cost here.
"""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Vector, kernel
from bayes_gest.kernels.kalman.steps import LOG_2PI, update_scalar
from bayes_gest.kernels.linalg.sparse import at

ERROR, PRECISION, GAIN, MEAN, VARIANCE = range(5)


@kernel
def kalman_scalar(
    y: Matrix,
    design: Stack,
    obs_var: Matrix,
    transition: Stack,
    state_cov: Stack,
    drift: Matrix,
    start_mean: Vector,
    start_cov: Matrix,
    diffuse: Indices,
) -> tuple[Vector, Matrix]:
    """Return log p(y[t] | y[:t]), and a record (n, 5) of each time.

    That is the prediction error, its precision, the gain, and the filtered mean and variance.
    The precision is NaN where y is missing, and 0 on the diffuse step.
    """
    log_density = np.zeros(len(y))
    record = np.empty((len(y), 5))
    mean = start_mean[0]
    cov = start_cov[0, 0]
    flat = 1.0 if len(diffuse) else 0.0  # what multiplies the flat start in the state
    last_variance = constant = math.nan
    last_inputs = update = math.nan, math.nan, math.nan
    for t in range(len(y)):
        z = design[at(len(design), t), 0, 0]
        noise = obs_var[at(len(obs_var), t), 0]
        error = y[t, 0] - z * mean
        precision = math.nan
        gain = 0.0
        # The steady state reuses the last update, so the next time need not wait for a division.
        if (cov, z, noise) != last_inputs:
            last_inputs = (cov, z, noise)
            update = update_scalar(mean, cov, z, noise, error)[1:]
        if math.isnan(y[t, 0]):
            pass
        elif flat * z != 0.0:
            log_density[t] = -math.log(abs(flat * z))
            precision = 0.0
            mean = y[t, 0] / z
            cov = noise / (z * z)
            flat = 0.0
        elif 0.0 < update[1] < math.inf:
            gain = z * cov * update[2]
            mean = mean + gain * error
            cov, variance, precision = update
            if variance != last_variance:
                last_variance = variance
                constant = LOG_2PI + math.log(variance)
            log_density[t] = -0.5 * (constant + error * error * precision)
        else:
            log_density[t] = -math.inf
        record[t, ERROR] = error
        record[t, PRECISION] = precision
        record[t, GAIN] = gain
        record[t, MEAN] = mean
        record[t, VARIANCE] = cov
        phi = transition[at(len(transition), t), 0, 0]
        mean = phi * mean + drift[at(len(drift), t), 0]
        flat = phi * flat
        cov = phi * phi * cov + state_cov[at(len(state_cov), t), 0, 0]
    return log_density, record


@kernel
def kalman_scalar_adjoint(
    log_density_bar: Vector,
    design: Stack,
    obs_var: Matrix,
    transition: Stack,
    state_cov: Stack,
    drift: Matrix,
    record: Matrix,
) -> tuple[Matrix, Matrix, Stack, Stack, Matrix, Vector, Matrix]:
    """Return the gradients for y, obs_var, transition, state_cov, drift and the start's moments."""
    y_bar = np.zeros((len(record), 1))
    obs_var_bar = np.zeros(obs_var.shape)
    transition_bar = np.zeros(transition.shape)
    state_cov_bar = np.zeros(state_cov.shape)
    drift_bar = np.zeros(drift.shape)
    mean_bar = cov_bar = log_flat_bar = 0.0
    for t in range(len(record) - 1, -1, -1):
        when = at(len(transition), t)
        row = at(len(obs_var), t)
        phi = transition[when, 0, 0]
        z = design[at(len(design), t), 0, 0]
        drift_bar[at(len(drift), t), 0] += mean_bar
        state_cov_bar[at(len(state_cov), t), 0, 0] += cov_bar
        phi_bar = mean_bar * record[t, MEAN] + 2.0 * cov_bar * phi * record[t, VARIANCE]
        transition_bar[when, 0, 0] += phi_bar + (log_flat_bar / phi if log_flat_bar else 0.0)
        mean_bar = phi * mean_bar
        cov_bar = phi * phi * cov_bar
        precision = record[t, PRECISION]
        weight = log_density_bar[t]
        if precision == 0.0:
            y_bar[t, 0] = mean_bar / z
            obs_var_bar[row, 0] += cov_bar / (z * z)
            mean_bar = 0.0
            cov_bar = 0.0
            log_flat_bar = -weight
        elif precision > 0.0:
            # With K the gain, the update keeps the share 1 - K z = H / F of the prediction.
            kept = obs_var[row, 0] * precision
            score = record[t, ERROR] * precision
            gain = record[t, GAIN]
            variance_bar = 0.5 * weight * (score * score - precision)
            y_bar[t, 0] = mean_bar * gain - weight * score
            obs_var_bar[row, 0] += variance_bar + gain * (cov_bar * gain - mean_bar * score)
            cov_bar = z * z * variance_bar + kept * (cov_bar * kept + mean_bar * z * score)
            mean_bar -= z * y_bar[t, 0]
    start_bar = np.full(1, mean_bar)
    start_cov_bar = np.full((1, 1), cov_bar)
    return y_bar, obs_var_bar, transition_bar, state_cov_bar, drift_bar, start_bar, start_cov_bar


@kernel
def scalar_ends(y: Matrix, system: Matrix, diffuse: bool) -> Matrix:
    """Return the variance and the mean (2, S) of the state one step past the end, for S draws.

    y is (n, 1 or S). The rows of ``system`` are each draw's noise variance, transition, shock
    variance and start variance. The draws run side by side, in vector instructions.
    """
    count = system.shape[1]
    cov = system[3].copy()
    mean = np.zeros(count)
    responses = np.empty(count)
    for t in range(len(y)):
        if y.shape[1] == 1:
            responses[:] = y[t, 0]
        else:
            for s in range(count):
                responses[s] = y[t, s]
        if math.isnan(responses[0]):
            pass
        elif diffuse:
            for s in range(count):
                mean[s] = responses[s]
                cov[s] = system[0, s]
            diffuse = False
        else:
            for s in range(count):
                updated = update_scalar(mean[s], cov[s], 1.0, system[0, s], responses[s] - mean[s])
                mean[s] = updated[0]
                cov[s] = updated[1]
        for s in range(count):
            mean[s] = system[1, s] * mean[s]
            cov[s] = system[1, s] ** 2 * cov[s] + system[2, s]
    ends = np.empty((2, count))
    for s in range(count):
        ends[0, s] = cov[s]
        ends[1, s] = mean[s]
    return ends
