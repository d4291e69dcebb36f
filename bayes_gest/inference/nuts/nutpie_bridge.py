"""Hand a compiled `Target` to nutpie, which then never returns to Python.

nutpie's own compiler would build the graph, an initial point and two C callbacks anew for every
fit. The callbacks here read their function and data from a table of addresses, so they are
compiled once and cached on disk. This relies on the private fields of nutpie's compiled model.
Where those differ, nutpie calls the same density through Python.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import cache
from itertools import batched
from typing import Any, NamedTuple, cast

import numba
import numpy as np
import nutpie
import pandas as pd
import pyarrow
from numba import types
from nutpie.compiled_pyfunc import from_pyfunc
from pytensor.link.numba.cache import compile_numba_function_src

from bayes_gest.arrays import Array
from bayes_gest.errors import NumericalError, warn
from bayes_gest.inference.records import Sampling
from bayes_gest.inference.target import Target
from bayes_gest.kernels.jit.cache import cached, cached_if_possible
from bayes_gest.kernels.jit.linking import by_address, pointer
from bayes_gest.ops.compiler.keys import cache_key

_DOUBLES = types.CPointer(types.double)
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}

# A positive return code tells nutpie to reject the point and go on.
_LOG_DENSITY = """
def log_density(size, x, gradient, value, data):
    table = numba.carray(data, {length}, np.int64)
    try:
        logp, logp_gradient = call(table[1], {arguments})
    except Exception:
        return 1
    value[0] = total = logp.item()
    for i in range(size):
        gradient[i] = logp_gradient[i]
        total += logp_gradient[i]
    return 0 if math.isfinite(total) else 3
"""


class Run(NamedTuple):
    """Static parameters (chain, draw, static), and each chain's standard normals (draw, latent)."""

    x: Array
    z: list[Array]
    stats: dict[str, Array]


@cache
def _log_density_callback(signature: Any) -> Any:
    arguments = ["numba.carray(x, np.int64(size))"]
    offset = 2
    for kind in signature.args[1:]:
        shape = "".join(f"table[{offset + 1 + axis}], " for axis in range(kind.ndim))
        dtype = "bool_" if kind.dtype == types.boolean else kind.dtype
        arguments.append(f"numba.carray(pointer(table[{offset}]), ({shape}), np.{dtype})")
        offset += 1 + kind.ndim
    # Python builds a long tuple through a list, which Numba cannot type.
    tuples = " + ".join(f"({', '.join(some)},)" for some in batched(arguments, 25))
    source = _LOG_DENSITY.format(length=offset, arguments=tuples)
    scope = {"__name__": __name__, "numba": numba, "np": np, "math": math}
    scope |= {"pointer": pointer, "call": by_address(signature)}
    key = cache_key(__name__, source, signature)
    function = compile_numba_function_src(source, "log_density", scope, cache_key=key)
    kind = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
    return cached_if_possible(numba.cfunc, function, kind)


def in_c(target: Target, static: int = 0) -> tuple[Any, Array]:
    """Return a target's C callback, and the table that must be kept for it to read."""
    table = [static, target.compiled.address]
    for argument in target.arguments:
        table += [argument.ctypes.data, *argument.shape]
    return _log_density_callback(target.compiled.signature), np.array(table, np.int64)


def _store(size: int, width: int, x: Any, out: Any, data: Any) -> int:
    """Keep a draw: static parameters whole, and whitened states in single precision.

    Those are standard normal, so seven digits lose nothing, and they are most of a fit's memory.
    """
    static = numba.carray(data, 1, np.int64)[0]
    packed = numba.carray(out, np.int64(width)).view(np.float32)
    packed[-1] = 0.0
    for i in range(static):
        out[i] = x[i]
    for i in range(static, np.int64(size)):
        packed[static + i] = x[i]
    return 0


@cache
def _store_callback() -> Any:
    kind = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
    return cached(numba.cfunc, _store, kind)


def _compiled_model(
    target: Target, static: int, latent: int, width: int, start: Callable[[int], Array]
) -> Any:
    """Fill nutpie's own record of a compiled model; None if that is not the record we know."""
    callback, table = in_c(target, static)
    fields = dict(  # noqa: C408
        _n_dim=static + latent,
        dims={"x": ("element",)},
        _coords={"element": pd.RangeIndex(width)},
        _shapes={"x": (width,)},
        compiled_logp_func=callback,
        compiled_expand_func=_store_callback(),
        initial_point_func=start,
        shared_data=dict(enumerate(target.arguments)),
        shared_var_keys={},
        user_data=table,
        n_expanded=width,
        shape_info=(["x"], [slice(0, width)], [(width,)]),
        logp_func=target.compiled.function,
        expand_func=None,
        reparameterized_names=[],
    )
    model_class: Any = getattr(getattr(nutpie, "compile_pymc", None), "CompiledPyMCModel", None)
    if not dataclasses.is_dataclass(model_class):
        return None
    known = {field.name for field in dataclasses.fields(model_class)} - {"_transform_adapt_args"}
    return cast(Any, model_class)(**fields) if known == set(fields) else None


def _python_model(
    target: Target, static: int, latent: int, width: int, start: Callable[[int], Array]
) -> Any:
    """Give nutpie the same density and the same stored draws by its public route."""

    def log_density(x: Array) -> tuple[float, Array]:
        try:
            value, gradient = target(x)
        except (ArithmeticError, ValueError):
            return -np.inf, np.zeros(len(x))
        return value if np.isfinite(gradient).all() else -np.inf, np.ascontiguousarray(gradient)

    def store(x: Array) -> dict[str, Array]:
        packed = np.zeros(width)
        packed[:static] = x[:static]
        packed[static:].view(np.float32)[:latent] = x[static:]
        return {"x": packed}

    return from_pyfunc(
        static + latent,
        lambda: log_density,
        lambda *_: store,
        [np.dtype(float)],
        [(width,)],
        ["x"],
        make_initial_point_fn=start,
    )


def run_nuts(
    target: Target, static: int, latent: int, start: Callable[[int], Array], sampling: Sampling
) -> Run:
    """Sample ``static`` parameters followed by ``latent`` standard normals."""
    sampling.check_room(static + latent)
    width = static + (latent + 1) // 2
    model = _compiled_model(target, static, latent, width, start)
    if model is None:
        warn(
            f"nutpie {nutpie.__version__} holds compiled models in a way that this release of "
            "bayes-gest does not know, so it calls the density through Python. The posterior is "
            "the same, but sampling is slower. Upgrade bayes-gest, or install nutpie 0.16.11."
        )
        model = _python_model(target, static, latent, width, start)
    running = nutpie.sample(
        model,
        draws=sampling.length,
        tune=sampling.tune,
        chains=sampling.chains,
        cores=sampling.cores,
        seed=sampling.seed,
        progress_bar=sampling.progressbar,
        target_accept=sampling.target_accept,
        return_raw_trace=True,
        blocking=False,
    )
    try:
        draws, stats = running.wait().get_arrow_trace()
    except KeyboardInterrupt:
        running.cancel()
        raise
    except RuntimeError as error:
        raise NumericalError(f"The sampler could not run: {str(error).splitlines()[0]}") from error
    if any(chain.num_rows < sampling.length + (sampling.tune or 0) for chain in draws):
        raise NumericalError("The sampler found no starting point with a finite density.")
    kept = slice(-sampling.length, None, sampling.thin)
    rows = [
        pyarrow.array(c.column("x")).flatten().to_numpy().reshape(-1, width)[kept] for c in draws
    ]
    return Run(
        np.stack([chain[:, :static] for chain in rows]),
        [chain[:, static:].view(np.float32)[:, :latent] for chain in rows],
        sampling.thinned(
            {
                name: np.stack([c.column(key).to_numpy()[-sampling.length :] for c in stats])
                for key, name in _STATS.items()
            }
        ),
    )
