"""`whiten` for one state that is its own signal: an AR(1) or a random walk, kept in registers."""

import math

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Vector, kernel


@kernel
def whiten_scalar(
    z: Vector, shift: Vector, weight: Vector, system: Vector
) -> tuple[Vector, Vector, Vector, Matrix]:
    """Map z to states, for ``system`` = (transition, loading, start) and a proper start.

    Returns the states, the two terms and the shocks of `whiten`, and (W, w, 1 / pivot) by time.
    """
    n = len(z)
    phi = system[0]
    states = np.empty(n)
    shocks = np.empty(n)
    terms = np.zeros(2)
    record = np.empty((3, n))
    matrix = vector = 0.0
    product = 1.0
    for t in range(n - 1, -1, -1):
        sd = system[1] if t else system[2]
        matrix += weight[t]
        vector += shift[t]
        shock_variance = 1.0 / (1.0 + sd * sd * matrix)
        record[0, t] = matrix
        record[1, t] = vector
        record[2, t] = shock_variance
        matrix = (phi * phi * matrix) * shock_variance
        vector = (phi * vector) * shock_variance
        product *= shock_variance
        if product < 1e-150 or t == 0:  # one logarithm serves many steps
            terms[1] += 0.5 * math.log(product)
            product = 1.0
    for t in range(n):
        record[2, t] = math.sqrt(record[2, t])
    state = squares = 0.0
    for t in range(n):
        sd = system[1] if t else system[2]
        inverse_pivot = record[2, t]
        gain = sd * inverse_pivot * inverse_pivot
        intercept = gain * record[1, t] + z[t] * inverse_pivot
        slope = gain * record[0, t] * phi
        shocks[t] = intercept - slope * state
        states[t] = state = sd * intercept + (phi - sd * slope) * state
        squares += shocks[t] * shocks[t]
    terms[0] = -0.5 * squares
    return states, terms, shocks, record


@kernel
def whiten_scalar_adjoint(
    states_bar: Vector,
    terms_bar: Vector,
    z: Vector,
    system: Vector,
    states: Vector,
    shocks: Vector,
    record: Matrix,
) -> tuple[Vector, Vector, Vector, Vector]:
    """Return the gradients for z, shift, weight and system."""
    n = len(z)
    phi = system[0]
    z_bar = np.empty(n)
    shift_bar = np.empty(n)
    weight_bar = np.empty(n)
    system_bar = np.zeros(3)
    state_bar = phi_bar = sd_bar = 0.0
    for t in range(n - 1, -1, -1):
        sd = system[1] if t else system[2]
        inverse_pivot = record[2, t]
        state_bar += states_bar[t]
        prior = terms_bar[0] * shocks[t]
        z_bar[t] = (sd * state_bar - prior) * inverse_pivot
        if t:
            sd_bar += state_bar * shocks[t]
            # The cotangent of the prediction phi a[t - 1].
            shock_variance = inverse_pivot * inverse_pivot
            predicted_bar = shock_variance * state_bar + shock_variance * sd * record[0, t] * prior
            phi_bar += predicted_bar * states[t - 1]
            state_bar = phi * predicted_bar
    system_bar[2] = state_bar * shocks[0]
    matrix_bar = vector_bar = 0.0
    for t in range(n):
        sd = system[1] if t else system[2]
        inverse_pivot = record[2, t]
        matrix = record[0, t]
        vector = record[1, t]
        shock_variance = inverse_pivot * inverse_pivot
        predicted = phi * states[t - 1] if t else 0.0
        gap = vector - matrix * predicted
        scaled_bar = z_bar[t] * inverse_pivot
        carried = phi * matrix * matrix_bar
        phi_bar += shock_variance * (2.0 * carried + vector * vector_bar)
        # The cotangent of pivot^2 = 1 + sd^2 W.
        square_bar = -shock_variance * shock_variance * phi * (carried + vector * vector_bar)
        square_bar -= (
            scaled_bar * (shocks[t] - 0.5 * z[t] * inverse_pivot)
            + 0.5 * terms_bar[1] * shock_variance
        )
        sd_term = scaled_bar * gap + 2.0 * sd * matrix * square_bar
        if t:
            sd_bar += sd_term
        else:
            system_bar[2] += sd_term
        matrix_bar = phi * phi * shock_variance * matrix_bar + sd * (
            sd * square_bar - scaled_bar * predicted
        )
        weight_bar[t] = matrix_bar
        shift_bar[t] = vector_bar = phi * shock_variance * vector_bar + scaled_bar * sd
    system_bar[0] = phi_bar
    system_bar[1] = sd_bar
    return z_bar, shift_bar, weight_bar, system_bar
