"""Check a user's system matrices, and put them in the form that the kernels take."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from bayes_gest.arrays import Array, Tensor, is_symbolic, namespace
from bayes_gest.kernels.kalman.gaussian import LinearSystem


def is_known(value: Any) -> bool:
    """Tell whether a value, or nested lists of values, holds no PyTensor variable."""
    if isinstance(value, list | tuple):
        return all(is_known(item) for item in value)
    return not is_symbolic(value)


def as_float(value: Any) -> Tensor:
    """Return an array or a variable of doubles, with NaN for what is masked."""
    if is_known(value):
        return np.asarray(np.ma.filled(np.ma.asarray(value, float), np.nan))
    if isinstance(value, list | tuple):
        return pt.stack([as_float(item) for item in value])
    return value.astype("float64")


def _length(value: Tensor, axis: int) -> Any:
    """Return a length as an integer where the type tells it, and otherwise as a variable."""
    known = value.type.shape[axis] if is_symbolic(value) else value.shape[axis]
    return value.shape[axis] if known is None else known


def read_argument(name: str, given: Any, shape: tuple[Any, ...], times: Any = None) -> Tensor:
    """Check one argument. Kernels check no bounds, so unknown lengths are checked at run time."""
    if given is None:
        given = np.zeros([k if isinstance(k, int) else 1 for k in shape])
    value = as_float(given)
    expected = "(" + ", ".join(str(k) if isinstance(k, int) else "?" for k in shape) + ")"
    message = f"`{name}` must have shape {expected}"
    message += "." if times is None else ", after an optional axis with an entry for each time."
    if times is not None and value.ndim == len(shape):
        value = value[None]
    if value.ndim != len(shape) + (times is not None):
        raise ValueError(message)
    tests = [(_length(value, axis), shape[axis]) for axis in range(-len(shape), 0)]
    checks = [pt.eq(a, b) if is_symbolic(a, b) else a == b for a, b in tests]
    if times is not None:
        count = _length(value, 0)
        if is_symbolic(count) or count != 1:
            late = is_symbolic(count, times)
            checks.append(pt.eq(count, 1) | pt.eq(count, times) if late else count == times)
    if not all(is_symbolic(check) or check for check in checks):
        raise ValueError(message)
    if not is_symbolic(value):
        _check_numbers(name, value)
    if late_checks := [check for check in checks if is_symbolic(check)]:
        value = CheckAndRaise(ValueError, message)(pt.as_tensor(value), *late_checks)
        value = pt.specify_shape(value, [None] * (value.ndim - len(shape)) + list(shape))
    return value


def _check_numbers(name: str, value: Array) -> None:
    if not np.isfinite(value).all():
        raise ValueError(f"`{name}` must be finite.")
    if name.endswith("_cov") and value.size:
        size = np.abs(value).max()
        skew = np.abs(value - np.swapaxes(value, -1, -2)).max()
        if skew > 1e-8 * size or np.linalg.eigvalsh(value).min() < -1e-8 * size:
            raise ValueError(f"`{name}` must be symmetric and positive semi-definite.")


def _static(name: str, value: Tensor, axis: int) -> int | None:
    if value.ndim < 2:
        raise ValueError(f"`{name}` must be a matrix, such as [[1.0]] for one state.")
    length = _length(value, axis)
    return None if is_symbolic(length) else int(length)


def read_matrices(
    y: Any,
    *,
    design: Any,
    obs_cov: Any,
    transition: Any,
    state_cov: Any,
    obs_intercept: Any = None,
    state_intercept: Any = None,
    initial_mean: Any = None,
    initial_cov: Any = None,
    diffuse: Any = None,
) -> tuple[Tensor, LinearSystem, int]:
    """Return y less its intercept, the system, and the number of the user's states."""
    data = as_float(y)
    if data.ndim not in (1, 2) or (is_known(data) and (np.isinf(data).any() or not data.size)):
        raise ValueError("`y` must have shape (n,) or (n, p), be non-empty and hold no infinity.")
    data = data[:, None] if data.ndim == 1 else data
    design, obs_cov, transition, state_cov = map(as_float, (design, obs_cov, transition, state_cov))
    m = (
        _static("design", design, -1)
        or _static("transition", transition, -1)
        or _static("state_cov", state_cov, -1)
    )
    p = _static("y", data, 1) or _static("design", design, -2) or _static("obs_cov", obs_cov, -1)
    if not m or not p:
        raise ValueError(
            "The numbers of series and states must be positive and known when the graph is "
            "built: give `design` a static shape, with pt.specify_shape."
        )
    n = _length(data, 0)
    flags = np.asarray(initial_cov is None if diffuse is None else diffuse)
    if flags.dtype != bool or flags.shape not in ((), (m,)):
        raise ValueError(f"`diffuse` must be True, False or {m} of them, one for each state.")
    if is_symbolic(data):
        data = pt.specify_shape(data, (None, p))
    system = LinearSystem(
        read_argument("design", design, (p, m), n),
        None,
        read_argument("transition", transition, (m, m), n),
        read_argument("state_cov", state_cov, (m, m), n),
        read_argument("state_intercept", state_intercept, (m,), n),
        read_argument("initial_mean", initial_mean, (m,)),
        read_argument("initial_cov", initial_cov, (m, m)),
        np.flatnonzero(np.broadcast_to(flags, m)),
    )
    if obs_intercept is not None:
        offset = read_argument("obs_intercept", obs_intercept, (p,), n)
        data = data - offset
    return data, with_noise(system, read_argument("obs_cov", obs_cov, (p, p), n), p, m), m


def _is_constant(stack: Tensor) -> bool:
    length = _length(stack, 0)
    return not is_symbolic(length) and length == 1


def with_noise(system: LinearSystem, obs_cov: Tensor, p: int, m: int) -> LinearSystem:
    """Give a system its observation covariance (1 or n, p, p).

    The filter takes a row one element at a time, which needs independent noise. Correlated noise
    becomes p more states, so that partly missing rows and singular covariances need no care.
    """
    if p == 1:
        return system._replace(obs_var=obs_cov[:, 0])
    if not is_symbolic(obs_cov) and not (obs_cov * (1 - np.eye(p))).any():
        return system._replace(obs_var=np.diagonal(obs_cov, axis1=1, axis2=2))

    def place(block: Tensor, *noise: bool) -> Tensor:
        """Embed the last axes of a block in zeros of length m + p, as states or as noise."""
        xp = namespace(block)
        count = len(noise)
        lead = [_length(block, axis) for axis in range(block.ndim - count)]
        index = (..., *(slice(m, None) if is_noise else slice(m) for is_noise in noise))
        result = xp.zeros((*lead, *[m + p] * count))
        if xp is pt:
            return result[index].set(block)
        result[index] = block
        return result

    # The noise of time t + 1 enters with the state shock of time t.
    xp = namespace(obs_cov)
    ahead = obs_cov if _is_constant(obs_cov) else xp.concatenate([obs_cov[1:], obs_cov[-1:]])
    state_cov = place(system.state_cov, False, False)
    noise = place(ahead, True, True)
    if is_symbolic(state_cov, noise) and not (_is_constant(state_cov) or _is_constant(noise)):
        times = pt.maximum(state_cov.shape[0], noise.shape[0])
        state_cov, noise = (
            pt.as_tensor(part)[pt.arange(times) % part.shape[0]] for part in (state_cov, noise)
        )
    return LinearSystem(
        place(system.design, False) + place(np.eye(p)[None], True),
        np.zeros((1, p)),
        place(system.transition, False, False),
        state_cov + noise,
        place(system.drift, False),
        place(system.start_mean, False),
        place(system.start_cov, False, False) + place(obs_cov[0], True, True),
        system.diffuse,
    )
