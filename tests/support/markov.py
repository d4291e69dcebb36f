"""Markov-switching models the slow way: a sum over every path of the regimes."""

from itertools import product

import numpy as np
from scipy import stats

import bayes_gest as bg
from bayes_gest.inference.records import Maximum
from bayes_gest.models.markov.results import MarkovEstimate


def at(model, params):
    """A result that stands at given parameters."""
    kind = MarkovEstimate if isinstance(model, bg.MarkovSSM) else bg.Estimate
    return kind(model, Maximum(model.engine.parameters.complete(params), 0.0, "known", {}, {}))


def stationary(matrix):
    return np.linalg.matrix_power(np.asarray(matrix), 2**14)[0]


def all_paths(moves, n):
    """Every path (P, n), and its log prior. ``moves[t]`` leads into time t."""
    moves = np.broadcast_to(moves, (n, *np.shape(moves)[-2:]))
    paths = np.array(list(product(range(moves.shape[-1]), repeat=n)))
    steps = moves[np.arange(1, n), paths[:, :-1], paths[:, 1:]]
    return paths, np.log(stationary(moves[0])[paths[:, 0]]) + np.log(steps).sum(axis=1)


def autoregression_density(y, path, mean, phi, sd, sigma):
    """log p(y | path) for a switching mean, plus an AR(1) that starts stationary, plus noise."""
    n, seen = len(y), ~np.isnan(y)
    root = np.zeros((n, n))
    root[0, 0] = sd[path[0]] / np.sqrt(1 - phi[path[0]] ** 2)
    for t in range(1, n):
        root[t] = phi[path[t]] * root[t - 1]
        root[t, t] = sd[path[t]]
    cov = root @ root.T + np.diag(sigma[path] ** 2)
    return stats.multivariate_normal.logpdf(y[seen], mean[path][seen], cov[seen][:, seen])
