"""The state-space model as one joint Gaussian: slow, plain, and independent of any filter."""

import numpy as np
from scipy.linalg import block_diag

from tests.support.kernels import covariance


def _each(value, n, ndim):
    value = np.asarray(value, float)
    return np.broadcast_to(value, (n, *value.shape[-ndim:]))


def dense_posterior(y, *, design, obs_cov, transition, state_cov, **optional):
    """Return the log-likelihood and the states' means (n, m) and joint covariance."""
    y = np.asarray(y, float).reshape(len(y), -1)
    n, m = len(y), np.shape(transition)[-1]
    design, obs_cov, transition, state_cov = (
        _each(matrix, n, 2) for matrix in (design, obs_cov, transition, state_cov)
    )
    reach = np.eye(n * m)  # states = reach @ (start, shocks)
    for t in range(1, n):
        reach[t * m : (t + 1) * m] += transition[t - 1] @ reach[(t - 1) * m : t * m]
    drift = _each(optional.get("state_intercept", np.zeros(m)), n, 1)[:-1]
    mean = reach @ np.r_[optional.get("initial_mean", np.zeros(m)), drift.ravel()]
    start_cov = optional.get("initial_cov", np.zeros((m, m)))
    cov = reach @ block_diag(start_cov, *state_cov[:-1]) @ reach.T
    flat = reach[:, :m][
        :, np.broadcast_to(optional.get("diffuse", "initial_cov" not in optional), m)
    ]

    seen = ~np.isnan(y.ravel())
    view = block_diag(*design)[seen]
    gap = (y - optional.get("obs_intercept", 0.0)).ravel()[seen] - view @ mean
    total = view @ cov @ view.T + block_diag(*obs_cov)[np.ix_(seen, seen)]
    inverse, regressors = np.linalg.inv(total), view @ flat
    information = regressors.T @ inverse @ regressors
    estimate = np.linalg.solve(information, regressors.T @ inverse @ gap)
    gap = gap - regressors @ estimate
    loglik = -0.5 * (
        (seen.sum() - flat.shape[1]) * np.log(2 * np.pi)
        + np.linalg.slogdet(total)[1]
        + np.linalg.slogdet(information)[1]
        + gap @ inverse @ gap
    )
    gain = cov @ view.T @ inverse
    effect = flat - gain @ regressors
    posterior = cov - gain @ view @ cov + effect @ np.linalg.solve(information, effect.T)
    return loglik, (mean + flat @ estimate + gain @ gap).reshape(n, m), posterior


def time_blocks(cov, m):
    """Return the diagonal (m, m) blocks of a joint covariance."""
    return np.stack([cov[t : t + m, t : t + m] for t in range(0, len(cov), m)])


def random_problem(seed, n=14, p=2, m=3, varying=False, gaps=0.2):
    """Return y, whose last m rows are complete, and the arguments of `dense_posterior`."""
    rng = np.random.default_rng(seed)
    lead = (n,) if varying else ()
    y = rng.normal(size=(n, p))
    y[:-m][rng.random((n - m, p)) < gaps] = np.nan
    return y, {
        "design": rng.normal(size=(*lead, p, m)),
        "obs_cov": covariance(rng, *lead, p),
        "transition": 0.9 * np.linalg.qr(rng.normal(size=(*lead, m, m)))[0],
        "state_cov": covariance(rng, *lead, m),
        "obs_intercept": rng.normal(size=(*lead, p)),
        "state_intercept": rng.normal(size=(*lead, m)),
        "initial_mean": rng.normal(size=m),
        "initial_cov": covariance(rng, m),
    }


def rescaled(y, matrices, scale):
    """Return a `random_problem` in other units."""
    powers = {"design": 0, "transition": 0, "obs_cov": 2, "state_cov": 2, "initial_cov": 2}
    return y * scale, {name: x * scale ** powers.get(name, 1) for name, x in matrices.items()}
