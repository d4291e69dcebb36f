"""Hamilton's filter for a hidden Markov chain, its adjoint, and the backward passes.

A history is the present regime and the ones before it that a density reads, written as a number in
base K with the present regime first. Of M histories, h is followed by j M / K + h // K with
probability ``transitions[t, h // (M / K), j]``. The transition matrices are (1 or n, K, K),
and matrix t leads into time t.
"""

import math

import numpy as np
from numpy.typing import NDArray

from bayes_gest.kernels.jit.compile import Indices, Matrix, Stack, Vector, inlined, kernel, step
from bayes_gest.kernels.linalg.sparse import at


@step
def pick(weights: Vector, uniform: float) -> int:
    """Draw a position in proportion to some weights."""
    remaining = 0.0
    last = 0
    for weight in weights:
        remaining += weight
    remaining *= uniform
    for i in range(len(weights)):
        if weights[i] > 0.0:
            remaining = remaining - weights[i]
            last = i
            if remaining < 0.0:
                break
    return last


@inlined
def predict_histories(
    t: int,
    filtered: Matrix,
    predicted: Matrix,
    transitions: Stack,
    start: Vector,
    present: NDArray[np.uintp],
    kept: NDArray[np.uintp],
) -> None:
    """Fill in row t of ``predicted``. A history h has ``present`` h // (M / K), ``kept`` h // K."""
    size = filtered.shape[1]
    k = len(start)
    when = at(len(transitions), t)
    rest = size // k
    for j in range(k):
        if not t:
            predicted[0, j * rest] = start[j]
        for h in range(size if t else 0):
            probability = filtered[t - 1, h] * transitions[when, present[h], j]
            predicted[t, np.uintp(j * rest) + kept[h]] += probability


@inlined
def weigh_histories(t: int, emission: Vector, predicted: Matrix, filtered: Matrix) -> float:
    """Fill in row t of ``filtered``, and return that time's log-density."""
    size = len(emission)
    max_log = -math.inf
    total = 0.0
    for h in range(size):
        if predicted[t, h] > 0.0:
            max_log = max(max_log, emission[h])
    for h in range(size):
        gap = emission[h] - max_log
        filtered[t, h] = predicted[t, h] * (1.0 if gap >= 0.0 else math.exp(gap))
        total += filtered[t, h]
    scale = 1.0 / total
    for h in range(size):
        filtered[t, h] *= scale
    return max_log + math.log(total)


@step
def _filter_two(
    emission: Matrix,
    place: Indices,
    transitions: Stack,
    start: Vector,
    results: tuple[Vector, Matrix, Matrix],
) -> None:
    """Fill in the results of `hamilton_filter` for two histories, which are kept in registers."""
    log_density, filtered, predicted = results
    first = start[0]
    second = start[1]
    for t in range(len(place)):
        if t:
            when = at(len(transitions), t)
            first, second = (
                first * transitions[when, 0, 0] + second * transitions[when, 1, 0],
                first * transitions[when, 0, 1] + second * transitions[when, 1, 1],
            )
        predicted[t, 0] = first
        predicted[t, 1] = second
        row = place[t]
        if row >= 0:
            gap = emission[row, 1] - emission[row, 0]
            if second > 0.0 and (gap > 0.0 or first == 0.0):
                max_log = emission[row, 1]
                first *= math.exp(-gap) if first else 1.0
            else:
                max_log = emission[row, 0]
                second *= math.exp(gap) if second else 1.0
            total = first + second
            log_density[t] = max_log + math.log(total)
            first /= total
            second /= total
        filtered[t, 0] = first
        filtered[t, 1] = second


@step
def _adjoint_two(
    log_density_bar: Vector,
    place: Indices,
    transitions: Stack,
    filtered: Matrix,
    predicted: Matrix,
    gradients: tuple[Matrix, Stack, Vector],
) -> None:
    """Fill in the results of `hamilton_adjoint` for two histories."""
    emission_bar, transitions_bar, start_bar = gradients
    first_bar = second_bar = 0.0
    for t in range(len(place) - 1, -1, -1):
        row = place[t]
        if row >= 0:
            shift = log_density_bar[t] - first_bar * filtered[t, 0] - second_bar * filtered[t, 1]
            first_bar += shift
            second_bar += shift
            emission_bar[row, 0] = first_bar * filtered[t, 0]
            emission_bar[row, 1] = second_bar * filtered[t, 1]
            first_bar *= filtered[t, 0] / predicted[t, 0] if predicted[t, 0] > 0.0 else 0.0
            second_bar *= filtered[t, 1] / predicted[t, 1] if predicted[t, 1] > 0.0 else 0.0
        if t:
            when = at(len(transitions), t)
            for h in range(2):
                transitions_bar[when, h, 0] += first_bar * filtered[t - 1, h]
                transitions_bar[when, h, 1] += second_bar * filtered[t - 1, h]
            first_bar, second_bar = (
                first_bar * transitions[when, 0, 0] + second_bar * transitions[when, 0, 1],
                first_bar * transitions[when, 1, 0] + second_bar * transitions[when, 1, 1],
            )
    start_bar[0] = first_bar
    start_bar[1] = second_bar


@kernel
def hamilton_filter(
    emission: Matrix, place: Indices, transitions: Stack, start: Vector
) -> tuple[Vector, Matrix, Matrix]:
    """Return each time's log-density, and its filtered and predicted probabilities (n, M).

    ``emission[place[t], h]`` is the log-density of y[t] given the history h, and a negative place
    marks a missing time. ``start`` is the distribution of the first regime.
    """
    n = len(place)
    size = emission.shape[1]
    k = len(start)
    log_density = np.zeros(n)
    filtered = np.empty((n, size))
    predicted = np.zeros((n, size))
    if size == 2:
        _filter_two(emission, place, transitions, start, (log_density, filtered, predicted))
        return log_density, filtered, predicted
    rest = size // k
    present = np.empty(size, np.uintp)
    kept = np.empty(size, np.uintp)
    for h in range(size):
        present[h] = h // rest
        kept[h] = h // k
    for t in range(n):
        predict_histories(t, filtered, predicted, transitions, start, present, kept)
        if place[t] >= 0:
            log_density[t] = weigh_histories(t, emission[place[t]], predicted, filtered)
            continue
        for h in range(size):
            filtered[t, h] = predicted[t, h]
    return log_density, filtered, predicted


@kernel
def hamilton_adjoint(
    log_density_bar: Vector,
    emission: Matrix,
    place: Indices,
    transitions: Stack,
    filtered: Matrix,
    predicted: Matrix,
) -> tuple[Matrix, Stack, Vector]:
    """Return the gradients for emission, transitions and start."""
    n, size = filtered.shape
    k = transitions.shape[1]
    emission_bar = np.zeros(emission.shape)
    transitions_bar = np.zeros(transitions.shape)
    earlier_bar = np.zeros(size)
    current_bar = np.zeros(size)
    if size == 2:
        gradients = emission_bar, transitions_bar, current_bar
        _adjoint_two(log_density_bar, place, transitions, filtered, predicted, gradients)
        return gradients
    rest = size // k
    present = np.empty(size, np.uintp)
    kept = np.empty(size, np.uintp)
    for h in range(size):
        present[h] = h // rest
        kept[h] = h // k
    for t in range(n - 1, -1, -1):
        when = at(len(transitions), t)
        row = place[t]
        shift = log_density_bar[t]
        for h in range(size):
            current_bar[h] = earlier_bar[h]
            earlier_bar[h] = 0.0
            shift -= current_bar[h] * filtered[t, h]
        for h in range(size if row >= 0 else 0):
            emission_bar[row, h] = log_joint_bar = (current_bar[h] + shift) * filtered[t, h]
            current_bar[h] = log_joint_bar / predicted[t, h] if predicted[t, h] > 0.0 else 0.0
        for j in range(k if t else 0):
            for h in range(size):
                successor_bar = current_bar[np.uintp(j * rest) + kept[h]]
                earlier_bar[h] += successor_bar * transitions[when, present[h], j]
                transitions_bar[when, present[h], j] += successor_bar * filtered[t - 1, h]
    return emission_bar, transitions_bar, current_bar[::rest].copy()


@kernel
def smooth_histories(filtered: Matrix, predicted: Matrix, transitions: Stack) -> Matrix:
    """Return each history's probability (n, M) given all the data."""
    n, size = filtered.shape
    k = transitions.shape[1]
    smoothed = filtered.copy()
    rest = size // k
    for t in range(n - 1, 0, -1):
        for h in range(size):
            total = 0.0
            for j in range(k):
                successor = j * rest + h // k
                if predicted[t, successor] > 0.0:
                    joint = filtered[t - 1, h] * transitions[at(len(transitions), t), h // rest, j]
                    total += joint / predicted[t, successor] * smoothed[t, successor]
            smoothed[t - 1, h] = total
    return smoothed


@kernel
def draw_histories(filtered: Matrix, transitions: Stack, uniforms: Vector) -> Indices:
    """Draw the histories (n,) given all the data, by backward sampling."""
    n, size = filtered.shape
    k = transitions.shape[1]
    path = np.empty(n, np.int64)
    weights = np.empty(k)
    rest = size // k
    path[n - 1] = pick(filtered[n - 1], uniforms[n - 1])
    for t in range(n - 1, 0, -1):
        first = path[t] % rest * k
        now = path[t] // rest
        for i in range(k):
            probability = transitions[at(len(transitions), t), (first + i) // rest, now]
            weights[i] = filtered[t - 1, first + i] * probability
        path[t - 1] = first + pick(weights, uniforms[t - 1])
    return path


@kernel
def ranks_of(regimes: Indices, transitions: Stack, start: Vector, uniforms: Vector) -> Vector:
    """Draw the uniforms (n,) from which `follow_ranks` would make these regimes."""
    ranks = np.zeros(len(regimes))
    for t in range(len(regimes)):
        for j in range(regimes[t] + 1):
            probability = transitions[at(len(transitions), t), regimes[t - 1], j] if t else start[j]
            ranks[t] += probability * (uniforms[t] if j == regimes[t] else 1.0)
    return ranks


@kernel
def follow_ranks(ranks: Vector, transitions: Stack, start: Vector) -> Indices:
    """Run the chain, with each regime the quantile of its distribution at that time's rank."""
    regimes = np.empty(len(ranks), np.int64)
    regimes[0] = pick(start, ranks[0])
    for t in range(1, len(ranks)):
        regimes[t] = pick(transitions[at(len(transitions), t), regimes[t - 1]], ranks[t])
    return regimes
