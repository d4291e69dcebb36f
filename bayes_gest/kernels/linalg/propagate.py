"""The state equation run forwards, a[t + 1] = transition[t] a[t] + push[t + 1], and its adjoint."""

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, Stack, kernel
from bayes_gest.kernels.linalg.rows import add_row
from bayes_gest.kernels.linalg.sparse import at, nonzeros


@kernel
def propagate(transition: Stack, push: Matrix) -> Matrix:
    """Return the states (n, m) that start at ``push[0]`` and gain ``push[t]`` at each step."""
    rows, columns, values = nonzeros(transition)
    states = np.zeros((push.shape[0], push.shape[1]))
    for t in range(len(push)):
        add_row(states, (t,), 1.0, push, (t,))
        if t:
            when = at(len(transition), t - 1)
            for e in range(values.shape[1]):
                states[t, rows[e]] += values[when, e] * states[t - 1, columns[e]]
    return states


@kernel
def propagate_adjoint(
    states_bar: Matrix, transition: Stack, states: Matrix
) -> tuple[Stack, Matrix]:
    """Return the gradients for the transition and the pushes."""
    n, m = states.shape
    rows, columns, values = nonzeros(transition)
    transition_bar = np.zeros((len(transition), m, m))
    push_bar = np.zeros((n, m))
    for t in range(n - 1, -1, -1):
        add_row(push_bar, (t,), 1.0, states_bar, (t,))
        if t:
            when = at(len(transition), t - 1)
            for e in range(values.shape[1]):
                push_bar[t - 1, columns[e]] += values[when, e] * push_bar[t, rows[e]]
            for k in range(m):
                add_row(transition_bar, (when, k), push_bar[t, k], states, (t - 1,))
    return transition_bar, push_bar
