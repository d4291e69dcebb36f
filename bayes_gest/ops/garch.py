"""The filter for GARCH observation errors as a PyTensor Op."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Tensor, is_symbolic, namespace
from bayes_gest.compiler.kernel import KernelOp
from bayes_gest.kernels.garch import filter as general
from bayes_gest.kernels.garch.scalar import garch_scalar, garch_scalar_adjoint
from bayes_gest.kernels.garch.volatility import VarianceEquation
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.ops.matrices import as_float, is_known, read_argument, read_matrices


class GarchFiltered(NamedTuple):
    """What the filters return, apart from their records. The first three are a Kalman filter's."""

    log_density: Tensor
    innovation: Tensor
    variance: Tensor
    error_variances: Tensor
    """(n + L, p): each error's variance given the past, and then the pending terms."""
    last_square: Tensor
    """(p,): the expected square of the last time's errors."""
    final: Tensor
    """The states' covariance one step past the end, stacked on their mean."""

    @property
    def volatility(self) -> Array:
        """The errors' standard deviations (n, p) given the past."""
        return np.asarray(np.sqrt(self.error_variances[: len(self.log_density)]))

    @property
    def pending(self) -> Array:
        """The terms (p, L) that resume the recursion."""
        return np.asarray(self.error_variances[len(self.log_density) :].T)


_SCALAR = KernelOp(
    garch_scalar,
    [*GarchFiltered._fields, "updated"],
    garch_scalar_adjoint,
    ["y", "system", "state_cov", "level", "weights", "pending"],
)
_RECORD = ("errors", "gain", "fold_time", "start", "root", "folded", "updated", "predicted")
_GENERAL = KernelOp(
    general.garch_filter,
    [*GarchFiltered._fields, *_RECORD],
    general.garch_filter_adjoint,
    ["y", "design", *LinearSystem._fields[2:-1], "level", "weights", "pending", "corr"],
)
_NONE = np.zeros(0, np.int64)


def _shape(value: Tensor) -> tuple[Any, ...]:
    return tuple(value.type.shape if is_symbolic(value) else value.shape)


def _lags(weights: Tensor) -> int:
    return int(_shape(weights)[-1])


def at_rest(
    omega: Tensor, alpha: Tensor, gamma: Tensor, beta: Tensor, corr: Tensor
) -> VarianceEquation:
    """Lay out a GARCH equation that starts at the unconditional variance of the first time.

    ``omega`` is (times, p), and the next three are (times, p, lags) with any numbers of lags. Row t
    sets the variance of time t.
    """
    given = alpha, gamma, beta
    xp = namespace(omega, *given)
    lags = max(map(_lags, given))
    zero: Tensor = 0.0 * sum(x[..., 0] for x in given if _lags(x))
    by_lag: list[list[Tensor]] = [
        [x[..., j] + zero if j < _lags(x) else zero for x in given] for j in range(lags)
    ]
    persistence = [a + g / 2 + b for a, g, b in by_lag]
    unconditional = omega[0] / (1 - sum(share[0] for share in persistence))

    def ahead(rows: Tensor, steps: int) -> Tensor:
        """Return the rows of so many times later. The last row stands for the times after it."""
        if _shape(rows)[0] == 1 or not steps:
            return rows
        return rows[xp.minimum(xp.arange(rows.shape[0]) + steps, rows.shape[0] - 1)]

    weights = [
        ahead(xp.stack([a, g, b, a + g / 2], axis=-1), j + 1) for j, (a, g, b) in enumerate(by_lag)
    ]
    pending = [unconditional * ahead(sum(persistence[j:]), j)[0] for j in range(lags)]
    return VarianceEquation(omega, xp.stack(weights, axis=-1), xp.stack(pending, axis=-1), corr)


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
    y: Tensor,
    system: LinearSystem,
    equation: VarianceEquation,
    free: Array = _NONE,
    *,
    asymmetric: bool = False,
    design: bool = False,
) -> GarchFiltered:
    """Filter y (n, p), as numbers or as a graph. ``system.obs_var`` is not read.

    Nor is gamma, unless ``asymmetric``. The gradient covers the transition in the rows and columns
    ``free``, and the design on request.
    """
    recursion = equation.level, equation.weights, equation.pending
    if not _is_scalar(system):
        results = _GENERAL.run(
            y, system.design, *system[2:], *recursion, equation.corr, asymmetric, free, design
        )
        return GarchFiltered(*results[: len(GarchFiltered._fields)])
    stateless = is_known(system.start_mean) and not len(system.start_mean)
    scalar_system = np.zeros(3)
    state_cov = np.zeros((1, 1, 1))
    if not stateless:
        parts = system.transition[0, 0, 0], system.start_mean[0], system.start_cov[0, 0]
        scalar_system = namespace(*parts).stack(parts)
        state_cov = system.state_cov
    diffuse = bool(len(system.diffuse))
    *results, _ = _SCALAR.run(y, scalar_system, state_cov, diffuse, *recursion, asymmetric)
    result = GarchFiltered(*results)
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

    equation = at_rest(omega, alpha, gamma, beta, corr[None])
    free = np.arange(0 if is_known(matrices["transition"]) else m)
    has_free_design = not is_known(matrices["design"])
    filtered = garch_filter(
        data, system, equation, free, asymmetric=_lags(gamma) > 0, design=has_free_design
    )
    density = pt.specify_shape(filtered.log_density, pt.as_tensor(data).type.shape[:1])
    return pt.switch(valid, density, -np.inf)
