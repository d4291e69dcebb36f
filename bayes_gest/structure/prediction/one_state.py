"""Draws of one state's path for many parameters at once: filter forwards, and sample backwards.

A call of the smoother for each draw would cost several times its arithmetic.
"""

import numpy as np

from bayes_gest.arrays import Array, Rng


def draw_one_state(y: Array, system: list[Array], rng: Rng, *, is_diffuse: bool) -> Array:
    """Draw the state (n, S) given y (n, 1 or S), which is the state plus noise, or else NaN.

    ``system`` has each draw's noise variance, transition, shock variance and start variance. A
    diffuse state is a random walk.
    """
    noise_var, transition, shock_var, predicted_var = system
    is_seen = ~np.isnan(y[:, 0])
    first = int(is_seen.argmax()) if is_diffuse else 0
    means = np.zeros((len(y), len(noise_var)))
    variances = np.zeros(means.shape)
    squared = transition**2
    # With no noise and no shocks, a variance of 0 would be divided by itself.
    least_noise = np.maximum(noise_var, 1e-300)
    predicted = np.zeros(len(noise_var))
    for t in range(first, len(y)):
        if is_diffuse and t == first:
            means[t] = y[t]
            variances[t] = noise_var
        elif is_seen[t]:
            gain = predicted_var / (predicted_var + least_noise)
            np.add(predicted, gain * (y[t] - predicted), out=means[t])
            np.multiply(gain, noise_var, out=variances[t])
        else:
            means[t] = predicted
            variances[t] = predicted_var
        predicted = transition * means[t]
        predicted_var = squared * variances[t] + shock_var

    # a[t] given a[t + 1] has the mean pull a[t + 1] + kept mean[t], and kept times the variance.
    next_var = np.maximum(squared * variances + shock_var, 1e-300)
    pull = transition * variances / next_var
    kept = 1 - transition * pull
    kept[-1] = 1.0
    variances *= np.maximum(kept, 0.0)
    pull[:first] = 1.0
    variances[:first] = shock_var
    states = kept * means + np.sqrt(variances) * rng.standard_normal(means.shape)
    for t in range(len(y) - 2, -1, -1):
        states[t] += pull[t] * states[t + 1]
    return np.asarray(states)
