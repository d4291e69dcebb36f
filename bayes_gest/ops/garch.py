"""The filter for GARCH observation errors as a PyTensor Op."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Tensor, is_symbolic, namespace
from bayes_gest.kernels.garch import filter as general
from bayes_gest.kernels.garch.recursion import garch_recursion, garch_recursion_adjoint
from bayes_gest.kernels.garch.scalar import garch_scalar, garch_scalar_adjoint
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.ops.compiler.kernel import KernelOp
from bayes_gest.ops.matrices import as_float, is_known, read_argument, read_matrices


class Garch(NamedTuple):
    """The coefficients as the kernels take them, each with a leading axis of 1 or n times."""

    omega: Tensor
    """(times, p)"""
    alpha: Tensor
    """(times, p, lags), as are ``gamma`` and ``beta``, which may have no lags."""
    gamma: Tensor
    beta: Tensor
    corr: Tensor
    memory: Tensor
    """The history (lags, p, 3) before the first time."""


class GarchFiltered(NamedTuple):
    """What the filters return, apart from their records."""

    log_density: Tensor
    innovation: Tensor
    variance: Tensor
    history: Tensor
    final: Tensor


_WEIGHTS = Garch._fields[:4]
_RECURSION = KernelOp(
    garch_recursion, ["history"], garch_recursion_adjoint, ["z", *_WEIGHTS, "memory"]
)
_SCALAR = KernelOp(
    garch_scalar,
    [*GarchFiltered._fields, "updated"],
    garch_scalar_adjoint,
    ["y", "system", "state_cov", *_WEIGHTS, "memory"],
)
_RECORD = ("errors", "gain", "fold_time", "start", "root", "folded", "updated", "predicted")
_GENERAL = KernelOp(
    general.garch_filter,
    [*GarchFiltered._fields, *_RECORD],
    general.garch_filter_adjoint,
    ["y", "design", *LinearSystem._fields[2:-1], *Garch._fields],
)
_NONE = np.zeros(0, np.int64)


def _shape(value: Tensor) -> tuple[Any, ...]:
    return tuple(value.type.shape if is_symbolic(value) else value.shape)


def _lags(weights: Tensor) -> int:
    return int(_shape(weights)[-1])


def at_rest(omega: Tensor, alpha: Tensor, gamma: Tensor, beta: Tensor, corr: Tensor) -> Garch:
    """Start the recursion at the unconditional variance of the first time's coefficients."""
    memory = resting_memory(omega[0], alpha[0], gamma[0], beta[0])
    return Garch(omega, alpha, gamma, beta, corr, memory)


def resting_memory(omega: Tensor, alpha: Tensor, gamma: Tensor, beta: Tensor) -> Tensor:
    """Return the history (..., lags, p, 3) at the unconditional variance. omega is (..., p)."""
    parts = [(1.0, alpha), (0.5, gamma), (1.0, beta)]
    level = omega / (1 - sum(share * x.sum(axis=-1) for share, x in parts if _lags(x)))
    shares = np.tile([1.0, 0.5, 1.0], (max(_lags(alpha), _lags(beta)), 1, 1))
    return level[..., None, :, None] * shares


def garch_history(z: Tensor, garch: Garch) -> Tensor:
    """Return the history (lags + n, p, 3) of known errors (n, p)."""
    return _RECURSION.run(z, *garch[:4], garch.memory, False)


def no_states(p: int) -> LinearSystem:
    """Return the system of errors that are observed directly."""
    design = np.zeros((1, p, 0))
    empty = np.zeros((1, 0, 0))
    return LinearSystem(design, None, empty, empty, np.zeros((1, 0)), np.zeros(0), empty[0], _NONE)


def _is_scalar(system: LinearSystem) -> bool:
    """Tell whether the scalar kernel serves: one series, and no state or one plain one."""

    def equals(value: Tensor, number: float) -> bool:
        return is_known(value) and value.size == 1 and value.item() == number

    if is_known(system.start_mean) and not len(system.start_mean):
        return _shape(system.design)[1] == 1
    constant = _shape(system.transition)[0] == 1
    steady = equals(system.transition, 1.0) if len(system.diffuse) else constant
    return equals(system.design, 1.0) and equals(system.drift, 0.0) and steady


def garch_filter(
    y: Tensor, system: LinearSystem, garch: Garch, free: Array = _NONE, *, design: bool = False
) -> GarchFiltered:
    """Filter y (n, p), as numbers or as a graph. ``system.obs_var`` is not read.

    The gradient covers the transition in the rows and columns ``free``, and the design on request.
    """
    if not _is_scalar(system):
        return GarchFiltered(*_GENERAL.run(y, system.design, *system[2:], *garch, free, design)[:5])
    stateless = is_known(system.start_mean) and not len(system.start_mean)
    scalar_system = np.zeros(3)
    state_cov = np.zeros((1, 1, 1))
    if not stateless:
        parts = system.transition[0, 0, 0], system.start_mean[0], system.start_cov[0, 0]
        scalar_system = namespace(*parts).stack(parts)
        state_cov = system.state_cov
    diffuse = bool(len(system.diffuse))
    result = GarchFiltered(
        *_SCALAR.run(y, scalar_system, state_cov, diffuse, *garch[:4], garch.memory)[:5]
    )
    return result._replace(final=np.zeros((1, 0))) if stateless else result


def _read_lags(name: str, given: Any, p: int) -> Tensor:
    """Return (1, p, lags) from a number, or from an axis of series, of lags, or of both."""
    if given is None:
        return np.zeros((1, p, 0))
    value = as_float(given)
    if value.ndim == 0:
        value = value * np.ones((p, 1))
    elif value.ndim == 1:
        value = value[None] if p == 1 else value[:, None]
    lags = _shape(value)[-1]
    if lags is None:
        raise ValueError(f"`{name}` needs a static number of lags: use pt.specify_shape.")
    return read_argument(name, value, (p, lags))[None]


def _check_weights(omega: Tensor, alpha: Tensor, gamma: Tensor, beta: Tensor) -> Tensor:
    """Refuse numbers outside the stationary region, and return the test for variables."""
    persistence = alpha.sum(axis=-1) + 0.5 * gamma.sum(axis=-1) + beta.sum(axis=-1)
    tests = {
        "`omega` must be positive": omega > 0,
        "`alpha` must be 0 or more": alpha >= 0,
        "`alpha` + `gamma` must be 0 or more": (alpha + gamma if _lags(gamma) else alpha) >= 0,
        "`beta` must be 0 or more": beta >= 0,
        "`alpha` + `gamma` / 2 + `beta` must be below 1": persistence < 1,
    }
    for message, test in tests.items():
        if not (is_symbolic(test) or test.all()):
            raise ValueError(f"{message}.")
    return pt.all([pt.all(test) for test in tests.values()])


def garch_loglik(
    y: Any,
    *,
    omega: Any,
    alpha: Any,
    beta: Any = None,
    gamma: Any = None,
    corr: Any = None,
    **matrices: Any,
) -> Tensor:
    """Return log p(y[t] | y[:t]) under Omar's filter for a state-space model with GARCH errors.

    ::

        y[t] = design a[t] + obs_intercept + z[t]
        variance of z[t] = omega + (alpha + gamma [z[t - 1] < 0]) z[t - 1]^2 + beta variance[t - 1]

    The recursion starts at the unconditional variance, and takes the expectation of z^2 given the
    observations so far. The result is differentiable in every argument.

    Parameters
    ----------
    y : (n,) or (n, p)
        NaN is missing; a row may be partly missing.
    omega : number or (p,)
    alpha, beta, gamma : number, or (lags,) for one series, or (p,) or (p, lags) for several
        ``beta`` and ``gamma`` are optional. ``gamma`` has as many lags as ``alpha``.
    corr : (p, p), optional
        The constant correlation of the errors.
    **matrices
        The arguments of `kalman_loglik` but for ``obs_cov``. With none, y is the error itself.

    Returns
    -------
    TensorVariable, (n,)
        0 at a missing time, and minus infinity outside the stationary region.

    Examples
    --------
    >>> import pymc as pm
    >>> level = dict(design=[[1.0]], transition=[[1.0]], state_cov=[[0.1]])
    >>> with pm.Model() as model:
    ...     alpha = pm.Uniform("alpha", 0.0, 0.3)
    ...     density = garch_loglik([1.0, 1.5, 0.7], omega=0.2, alpha=alpha, beta=0.7, **level)
    ...     _ = pm.Potential("likelihood", density.sum())
    """
    if "obs_cov" in matrices:
        raise TypeError("`obs_cov` does not apply: the GARCH recursion gives the errors' variance.")
    data = as_float(y)
    p = 1 if data.ndim < 2 else _shape(data)[1]
    if p is None:
        raise ValueError("`y` needs a static number of series: use pt.specify_shape.")
    if not matrices:
        zero = np.zeros((1, 1))
        matrices = dict.fromkeys(["transition", "state_cov", "initial_cov"], zero)
        matrices["design"] = np.ones((p, 1))
    data, system, m = read_matrices(data, obs_cov=np.zeros((p, p)), **matrices)

    omega = as_float(omega)
    omega = read_argument("omega", omega * np.ones(p) if omega.ndim == 0 else omega, (p,))[None]
    given = {"alpha": alpha, "gamma": gamma, "beta": beta}
    alpha, gamma, beta = (_read_lags(name, value, p) for name, value in given.items())
    if not _lags(alpha) or _lags(gamma) not in (0, _lags(alpha)):
        raise ValueError("`alpha` needs at least one lag, and `gamma` as many as `alpha`.")
    valid = _check_weights(omega, alpha, gamma, beta)
    corr = read_argument("corr", np.eye(p) if corr is None else corr, (p, p))
    if is_known(corr) and not (
        np.allclose(corr, corr.T)
        and np.allclose(np.diag(corr), 1)
        and np.linalg.eigvalsh(corr)[0] > 0
    ):
        raise ValueError("`corr` must be a positive definite correlation matrix.")

    garch = at_rest(omega, alpha, gamma, beta, corr[None])
    free = np.arange(0 if is_known(matrices["transition"]) else m)
    density = garch_filter(data, system, garch, free, design=not is_known(matrices["design"]))[0]
    density = pt.specify_shape(density, pt.as_tensor(data).type.shape[:1])
    return pt.switch(valid, density, -np.inf)
