"""The Kalman filter as a PyTensor Op, and the smoothers that go with it."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arguments import whole_number
from bayes_gest.arrays import Array, Tensor, is_symbolic
from bayes_gest.compiler.kernel import KernelOp
from bayes_gest.errors import NumericalError
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.chandrasekhar import continue_filter, continue_filter_adjoint
from bayes_gest.kernels.kalman.filter import kalman_adjoint, kalman_filter
from bayes_gest.kernels.kalman.gaussian import Filtered, LinearSystem
from bayes_gest.kernels.kalman.scalar import kalman_scalar, kalman_scalar_adjoint
from bayes_gest.ops.matrices import is_known, read_matrices

_GRADIENTS = ("y", *LinearSystem._fields[:-1])
_FILTER = KernelOp(kalman_filter, Filtered._fields, kalman_adjoint, _GRADIENTS)
_CONTINUE = KernelOp(
    continue_filter,
    ["log_density", "scalars", "gains", "changes", "updated", "marks"],
    continue_filter_adjoint,
    ["head", "final", "y", "obs_var", "transition", "state_cov", "drift"],
)
_SCALAR = KernelOp(
    kalman_scalar, ["log_density", "record"], kalman_scalar_adjoint, ["y", *_GRADIENTS[2:]]
)


def scalar_density(y: Tensor, system: LinearSystem) -> Tensor:
    """Return `filter_density` for one series and one state."""
    return _SCALAR.run(y, *system)[0]


def quick_density(y: Tensor, system: LinearSystem, free: Array, handover: Tensor) -> Tensor:
    """Return `filter_density` for a system that suits `continue_filter`, from ``handover`` on."""
    if is_symbolic(handover):
        y = pt.as_tensor(y)
    head = Filtered(*_FILTER.run(y[:handover], *system, free, False))
    return _CONTINUE.run(head.log_density, head.final, y, *system[:5], free)[0]


def filter_density(y: Tensor, system: LinearSystem, free: Array, *, design: bool = False) -> Tensor:
    """Return each time's log-density.

    The gradient covers the transition in the rows and columns ``free``, and the design on request.
    """
    return _FILTER.run(y, *system, free, design)[0]


def kalman_loglik(y: Any, **matrices: Any) -> Tensor:
    """Return log p(y[t] | y[:t]) for each time of a linear Gaussian state-space model.

    ::

        y[t] = design a[t] + obs_intercept + e[t],              e[t] ~ N(0, obs_cov)
        a[t + 1] = transition a[t] + state_intercept + u[t],    u[t] ~ N(0, state_cov)

    Each of these six may have a leading axis of n times, and each may be a PyTensor variable. The
    result is differentiable in all of them, in ``y`` and in the start.

    Parameters
    ----------
    y : (n,) or (n, p)
        NaN is missing; a row may be partly missing.
    design : (p, m)
    obs_cov : (p, p)
        It may be singular or zero.
    transition, state_cov : (m, m)
    obs_intercept : (p,), optional
    state_intercept, initial_mean : (m,), optional
    initial_cov : (m, m), optional
        The covariance of a[0], apart from its diffuse states.
    diffuse : bool or (m,) of bool, optional
        The states that start with a flat prior: by default all of them without ``initial_cov``,
        and none with it. A step in their diffuse period has no 2 pi term.

    Returns
    -------
    TensorVariable, (n,)
        0 at a missing time, and minus infinity where an observation has no variance.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     sd = pm.HalfNormal("sd", shape=2)
    ...     density = kalman_loglik(
    ...         [1.0, 1.5, np.nan, 0.7],
    ...         design=[[1.0]],
    ...         obs_cov=[[sd[0] ** 2]],
    ...         transition=[[1.0]],
    ...         state_cov=[[sd[1] ** 2]],
    ...     )
    ...     _ = pm.Potential("likelihood", density.sum())
    """
    data, system, count = read_matrices(y, **matrices)
    free = np.arange(0 if is_known(matrices["transition"]) else count)
    density = filter_density(data, system, free, design=not is_known(matrices["design"]))
    return pt.specify_shape(density, pt.as_tensor(data).type.shape[:1])


def _filtered(y: Any, matrices: dict[str, Any]) -> tuple[Array, LinearSystem, Filtered, int]:
    if not is_known([y, *matrices.values()]):
        raise TypeError("The smoothers take NumPy arrays, such as one posterior draw's matrices.")
    data, system, count = read_matrices(y, **matrices)
    return data, system, checked_filter(data, system), count


def checked_filter(y: Array, system: LinearSystem) -> Filtered:
    """Run the filter for a smoother, which needs every state to have a proper posterior."""
    filtered = gaussian.run_filter(y, system)
    if not np.isfinite(filtered.log_density).all():
        first = int(np.argmin(np.isfinite(filtered.log_density)))
        raise NumericalError(
            f"The observation at position {first} has no finite, positive variance."
        )
    if not filtered.identified:
        raise NumericalError("The observations do not determine every diffuse state.")
    return filtered


def kalman_smoother(y: Any, **matrices: Any) -> tuple[Array, Array]:
    """Return the mean (n, m) and the covariance (n, m, m) of the states given all of y.

    The arguments are those of `kalman_loglik`, as NumPy arrays.

    Examples
    --------
    >>> level = dict(design=[[1.0]], obs_cov=[[1.0]], transition=[[1.0]], state_cov=[[0.0]])
    >>> mean, cov = kalman_smoother([1.0, 3.0], **level)
    >>> mean[:, 0].round(6), cov[:, 0, 0].round(6)
    (array([2., 2.]), array([0.5, 0.5]))
    """
    data, system, filtered, count = _filtered(y, matrices)
    cov = gaussian.smooth_covariances(data, system)
    return gaussian.smooth_means(system, filtered)[:, :count], cov[:, :count, :count]


def simulation_smoother(
    y: Any, *, draws: int = 1, random_seed: Any = None, **matrices: Any
) -> Array:
    """Draw whole paths of the states given all of y, as (draws, n, m).

    The other arguments are those of `kalman_loglik`, as NumPy arrays.

    Examples
    --------
    >>> level = dict(design=[[1.0]], obs_cov=[[1.0]], transition=[[1.0]], state_cov=[[0.1]])
    >>> simulation_smoother([1.0, 3.0, 2.0], draws=5, random_seed=1, **level).shape
    (5, 3, 1)
    """
    draws = whole_number(draws, "draws")
    data, system, _, count = _filtered(y, matrices)
    rng = np.random.default_rng(random_seed)
    factors = gaussian.square_root(system.start_cov), gaussian.square_root(system.state_cov)
    paths = [gaussian.draw_states(data, system, rng, factors)[:, :count] for _ in range(draws)]
    return np.stack(paths)
